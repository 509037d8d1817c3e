//! Between packets of any size and the whole frames that the engine deals in.

use super::geometry::Frames;
use super::{BLOCK_FRAMES, SLACK};

/// The frames that a source gives at a time are a multiple of this.
const SOURCE_STEP: usize = 8;
const SOURCE_MOST: usize = 64;

/// Gathers received octets into blocks of [`BLOCK_FRAMES`] frames. Slips happen here, behind
/// the deframers, which therefore see an unbroken stream and keep their alignment.
#[derive(Debug)]
pub(super) struct Blocks {
    octets: Box<[u8]>,
    len: usize,
    width: usize,
    /// What stands in for frames that are missing.
    pub fill: u8,
    packet_frames: Frames,
    /// The part of a frame by which slips have fallen short of whole packets.
    residue: u32,
    frames_to_drop: usize,
}

impl Blocks {
    pub(super) fn new(width: usize, packet_frames: Frames, fill: u8) -> Self {
        // Twice a packet, as each AAL1 PDU can bring a pointer, and so most of a frame of padding.
        let room = (BLOCK_FRAMES + 2 * packet_frames.whole() + 4) * width + 2 * SLACK;
        let octets = vec![fill; room].into();
        Self { octets, len: 0, width, fill, packet_frames, residue: 0, frames_to_drop: 0 }
    }

    /// Whether a payload of `octets` is a block as it stands, with nothing to go before it.
    #[inline]
    pub(super) fn can_bypass(&self, octets: usize) -> bool {
        octets == BLOCK_FRAMES * self.width && self.len == 0 && self.frames_to_drop == 0
    }

    /// Appends `count` octets, for the caller to write.
    #[inline]
    pub(super) fn append(&mut self, count: usize) -> &mut [u8] {
        self.len += count;
        &mut self.octets[self.len - count..self.len]
    }

    pub(super) fn append_idle(&mut self, count: usize) {
        let fill = self.fill;
        self.append(count).fill(fill);
    }

    /// How many octets of padding would make a frame start `offset` octets from here.
    pub(super) fn misalignment(&self, offset: usize) -> usize {
        (self.width - (self.len + offset) % self.width) % self.width
    }

    pub(super) fn drop_frame(&mut self) {
        self.frames_to_drop += 1;
    }

    /// Adds idle frames for the time of one packet.
    pub(super) fn insert_packet(&mut self) {
        let (residue, carry) = self.residue.overflowing_add(self.packet_frames.0 as u32);
        self.residue = residue;
        self.append_idle((self.packet_frames.whole() + usize::from(carry)) * self.width);
    }

    /// Leaves out frames for the time of one packet.
    pub(super) fn drop_packet(&mut self) {
        let (residue, borrow) = self.residue.overflowing_sub(self.packet_frames.0 as u32);
        self.residue = residue;
        self.frames_to_drop += self.packet_frames.whole() + usize::from(borrow);
    }

    /// Gives `sink` every complete block.
    pub(super) fn drain(&mut self, sink: &mut impl FnMut(&[u8])) {
        let mut start = 0;
        while self.frames_to_drop > 0 && self.len - start >= self.width {
            self.frames_to_drop -= 1;
            start += self.width;
        }
        let block = BLOCK_FRAMES * self.width;
        while self.len - start >= block {
            sink(&self.octets[start..start + block + SLACK]);
            start += block;
        }
        if start > 0 {
            self.octets.copy_within(start..self.len, 0);
            self.len -= start;
        }
    }
}

/// Takes frames from a source in the amounts that it gives, and hands out any number of octets.
#[derive(Debug)]
pub(super) struct Feed {
    octets: Box<[u8]>,
    start: usize,
    end: usize,
    width: usize,
}

impl Feed {
    pub(super) fn new(width: usize, packet_frames: Frames) -> Self {
        let room = (packet_frames.whole() + 2 + 2 * SOURCE_STEP) * width + SLACK;
        Self { octets: vec![0xff; room].into(), start: 0, end: 0, width }
    }

    /// Whether a source can write packets of this many frames by itself.
    pub(super) fn is_needless(packet_frames: Frames) -> bool {
        packet_frames.whole().is_multiple_of(SOURCE_STEP)
    }

    /// The next `count` octets: at most a packet's worth and a frame.
    pub(super) fn take(
        &mut self,
        count: usize,
        source: &mut impl FnMut(usize, &mut [u8]),
    ) -> &[u8] {
        self.octets.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        while self.end < count {
            let steps = (count - self.end).div_ceil(SOURCE_STEP * self.width);
            let frames = (steps * SOURCE_STEP).min(SOURCE_MOST);
            source(frames, &mut self.octets[self.end..][..frames * self.width + SLACK]);
            self.end += frames * self.width;
        }
        self.start = count;
        &self.octets[..count]
    }
}
