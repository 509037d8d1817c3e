//! The receiving half of an AF_XDP socket.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nbgw_engine::Nanos;

use super::ring::Ring;
use super::socket::Socket;
use super::{BATCH, Transmitter};
use crate::sys::prefetch;

pub(crate) struct Receiver {
    pub(super) socket: Arc<Socket>,
    received: Ring<libc::xdp_desc>,
    fill: Ring<u64>,
    /// Whether the driver runs only when asked to.
    pub(super) busy_polled: bool,
}

/// Frames that have arrived. Dropping this gives them back to the kernel.
pub(crate) struct Batch<'a> {
    receiver: &'a mut Receiver,
    count: u32,
}

impl Receiver {
    pub(super) fn new(
        socket: Arc<Socket>,
        received: Ring<libc::xdp_desc>,
        mut fill: Ring<u64>,
    ) -> Self {
        (0..socket.geometry.receive_frames)
            .for_each(|frame| fill.push(socket.frame_address(frame)));
        fill.publish();
        Self { socket, received, fill, busy_polled: false }
    }

    #[inline]
    pub(crate) fn receive(&mut self) -> Batch<'_> {
        let count = self.available();
        Batch { receiver: self, count }
    }

    #[inline]
    fn available(&mut self) -> u32 {
        if self.busy_polled && self.received.available() < BATCH {
            self.socket.busy_poll();
        }
        self.received.available().min(BATCH)
    }

    /// If more than a batch is waiting, when the first frame after the next batch arrived.
    #[inline]
    pub(crate) fn backlog_since(&self, about: Nanos) -> Option<Nanos> {
        (self.received.available() > BATCH).then(|| arrival(self.frame(BATCH), about))
    }

    /// The frame at `place`, which must be among those that wait.
    #[inline(always)]
    fn frame(&self, place: u32) -> &[u8] {
        let frame = self.received.peek(place);
        // SAFETY: the frame is ours until it goes back to the fill ring, which takes `&mut self`.
        unsafe { &*self.socket.locate(frame.addr, frame.len as usize) }
    }

    /// Frames that the kernel has taken, and has not been given again.
    pub(crate) fn frames_in_use(&self) -> u32 {
        self.socket.geometry.receive_frames.saturating_sub(self.fill.untaken())
    }

    pub(crate) fn overruns(&self) -> u64 {
        self.socket.overruns()
    }

    /// Lets `change` rewrite each frame of a batch, and sends it from where it lies, on the same
    /// socket's other half. Gives the number of frames.
    pub(crate) fn bounce(
        &mut self,
        transmitter: &mut Transmitter,
        change: impl Fn(&mut [u8]),
    ) -> u32 {
        assert!(Arc::ptr_eq(&self.socket, &transmitter.socket));
        let count = self.available();
        (0..count).for_each(|place| self.prefetch(place));
        for place in 0..count {
            let frame = self.received.peek(place);
            // SAFETY: the frame is ours until it is put in another ring.
            change(unsafe { &mut *self.socket.locate(frame.addr, frame.len as usize) });
            let spare = transmitter.exchange(frame).unwrap_or(frame.addr);
            self.fill.push(self.socket.frame_start(spare));
        }
        self.finish(count);
        count
    }

    #[inline(always)]
    fn prefetch(&self, place: u32) {
        let frame = self.received.peek(place);
        let start = self.socket.locate(frame.addr, 0).cast::<u8>();
        (0..frame.len as usize).step_by(64).for_each(|line| prefetch(start.wrapping_add(line)));
    }

    #[inline]
    fn finish(&mut self, count: u32) {
        if count > 0 {
            self.received.release(count);
            self.fill.publish();
        }
    }
}

/// When the XDP program saw `frame`. It wrote 48 bits of the time in place of the destination MAC;
/// the rest are those of `about`, any time within a day of it.
#[inline(always)]
pub(crate) fn arrival(frame: &[u8], about: Nanos) -> Nanos {
    let Some(start) = frame.first_chunk() else { return about };
    let later = (u64::from_le_bytes(*start).wrapping_sub(about.0) << 16).cast_signed() >> 16;
    Nanos(about.0.saturating_add_signed(later))
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Batch<'_> {
    #[inline(always)]
    pub(crate) fn len(&self) -> u32 {
        self.count
    }

    #[inline(always)]
    pub(crate) fn frame(&self, place: u32) -> &[u8] {
        assert!(place < self.count);
        self.receiver.frame(place)
    }

    /// Starts fetching a frame, if the batch goes that far.
    #[inline(always)]
    pub(crate) fn prefetch(&self, place: u32) {
        if place < self.count {
            self.receiver.prefetch(place);
        }
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        let Receiver { socket, received, fill, .. } = &mut *self.receiver;
        (0..self.count).for_each(|place| fill.push(socket.frame_start(received.peek(place).addr)));
        self.receiver.finish(self.count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_right_across_its_wrap() {
        let wrap = 5_u64 << 48;
        for (stamp, about) in [(wrap - 7, wrap + 9), (wrap + 7, wrap - 9), (1000, 900)] {
            let frame = [&stamp.to_le_bytes()[..6], &[0xab; 8]].concat();
            assert_eq!(arrival(&frame, Nanos(about)), Nanos(stamp));
        }
    }
}
