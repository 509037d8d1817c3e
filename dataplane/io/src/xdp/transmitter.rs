//! The sending half of an AF_XDP socket.
#![allow(unsafe_code)]

use std::sync::Arc;

use nbgw_engine::DropReason;

use super::BATCH;
use super::ring::Ring;
use super::socket::{Socket, TRANSMIT_FRAMES};

/// The kernel's `TX_BATCH_SIZE`.
const FRAMES_PER_KICK: u32 = 32;

pub(crate) struct Transmitter {
    pub(super) socket: Arc<Socket>,
    transmit: Ring<libc::xdp_desc>,
    completion: Ring<u64>,
    /// A stack, so that the frames in use stay in the cache.
    free: Vec<u64>,
    /// Frames queued since the last flush.
    queued: u32,
    /// Whether the kernel left frames in the ring at the last flush.
    behind: bool,
    refused: u64,
    pub(super) zero_copy: bool,
    /// As [`super::Receiver::busy_polled`].
    pub(super) busy_polled: bool,
}

impl Transmitter {
    pub(super) fn new(
        socket: Arc<Socket>,
        transmit: Ring<libc::xdp_desc>,
        completion: Ring<u64>,
    ) -> Self {
        let first = socket.geometry.receive_frames;
        let free =
            (first..first + TRANSMIT_FRAMES).map(|frame| socket.frame_address(frame)).collect();
        Self {
            socket,
            transmit,
            completion,
            free,
            queued: 0,
            behind: false,
            refused: 0,
            zero_copy: false,
            busy_polled: false,
        }
    }

    /// Queues the frame that `write` makes in place and gives the length of.
    #[inline]
    pub(crate) fn send(
        &mut self,
        write: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Result<(), DropReason> {
        let address = self.take_frame().ok_or(DropReason::TxRingFull)?;
        // Frames are a power of two apart. Staggered, their starts do not crowd a few cache sets.
        let address = address + (address >> 5 & 0xc0);
        let room = self.socket.geometry.room();
        // SAFETY: a frame from the free stack is in no ring, so nothing else touches it.
        let Some(length) = write(unsafe { &mut *self.socket.locate(address, room) }) else {
            self.free.push(self.socket.frame_start(address));
            return Err(DropReason::TooLong);
        };
        self.queue(libc::xdp_desc { addr: address, len: length as u32, options: 0 });
        Ok(())
    }

    /// Queues a received frame, and gives a free one to take its place.
    #[inline]
    pub(super) fn exchange(&mut self, frame: libc::xdp_desc) -> Option<u64> {
        let spare = self.take_frame();
        match spare {
            Some(_) => self.queue(frame),
            None => self.refused += 1,
        }
        spare
    }

    #[inline(always)]
    fn take_frame(&mut self) -> Option<u64> {
        if self.queued >= BATCH || self.free.is_empty() {
            self.flush_now();
        }
        self.free.pop()
    }

    #[inline(always)]
    fn queue(&mut self, frame: libc::xdp_desc) {
        self.transmit.push(frame);
        self.queued += 1;
    }

    /// Gives the kernel what is queued.
    #[inline]
    pub(crate) fn flush(&mut self) {
        if self.queued > 0 || self.behind {
            self.flush_now();
        }
    }

    /// Whether another flush is needed soon, even if nothing more is sent.
    pub(crate) fn is_behind(&self) -> bool {
        self.behind
    }

    /// Frames that are neither free nor waiting to be reclaimed.
    pub(crate) fn frames_in_use(&self) -> u32 {
        TRANSMIT_FRAMES.saturating_sub(self.free.len() as u32 + self.completion.available())
    }

    /// How many frames were queued but then dropped, since this was last asked.
    pub(crate) fn take_refused(&mut self) -> u64 {
        std::mem::take(&mut self.refused)
    }

    fn flush_now(&mut self) {
        self.queued = 0;
        self.transmit.publish();
        if !self.zero_copy {
            self.kick_until_sent();
        } else if self.transmit.untaken() > 0 {
            let _ = self.socket.kick_transmit();
            if self.busy_polled && self.transmit.untaken() > 0 {
                self.socket.wake_transmit();
            }
        }
        self.behind = self.transmit.untaken() > 0;
        self.reclaim();
    }

    /// In copy mode nothing leaves without a kick, and one kick sends only so many frames.
    fn kick_until_sent(&mut self) {
        let mut kicks = self.transmit.untaken().div_ceil(FRAMES_PER_KICK);
        while kicks > 0 && self.transmit.untaken() > 0 {
            match self.socket.kick_transmit().map_err(|error| error.raw_os_error()) {
                Err(Some(libc::EAGAIN)) => kicks -= 1,
                // The driver dropped one frame, which ended the kick.
                Err(Some(libc::EBUSY)) => self.refused += 1,
                _ => break,
            }
        }
    }

    fn reclaim(&mut self) {
        let count = self.completion.available();
        for place in 0..count {
            self.free.push(self.socket.frame_start(self.completion.peek(place)));
        }
        self.completion.release(count);
    }
}
