//! Consecutive speech frames that wait to share one RTP packet.

use nbgw_wire::speech::{FrameType, SpeechFrame};

use super::outgoing::Slot;
use crate::base::Nanos;

/// 160 ms.
const MAX_FRAMES: usize = 8;
/// As many of the largest AMR-WB frames. With its headers the packet fits the smallest MTU.
const MAX_OCTETS: usize = 480;
/// The room that the payload may take, with its request, table of contents and padding.
pub(super) const PAYLOAD_ROOM: usize = MAX_OCTETS + MAX_FRAMES + 8;

#[derive(Debug)]
pub(super) struct Bundle {
    wanted: usize,
    /// Of the first frame.
    first: Slot,
    count: usize,
    entries: [(FrameType, bool); MAX_FRAMES],
    filled: usize,
    bits: [u8; MAX_OCTETS],
}

impl Bundle {
    pub(super) fn new(frames: usize) -> Self {
        Self {
            wanted: frames.min(MAX_FRAMES),
            first: Slot::default(),
            count: 0,
            entries: [(FrameType::NO_DATA, true); _],
            filled: 0,
            bits: [0; _],
        }
    }

    /// How long the first frame waits: for the others, and one frame's time more for jitter.
    pub(super) fn patience(&self) -> Nanos {
        Nanos::from_millis(20 * self.wanted as u64)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn is_full(&self) -> bool {
        self.count == self.wanted
    }

    pub(super) fn has_room(&self, frame: &SpeechFrame<'_>) -> bool {
        self.filled + frame.frame_type.octets() <= MAX_OCTETS
    }

    pub(super) fn push(&mut self, slot: Slot, frame: &SpeechFrame<'_>) {
        if self.is_empty() {
            self.first = slot;
        }
        let octets = frame.frame_type.octets();
        self.bits[self.filled..][..octets].copy_from_slice(&frame.bits[..octets]);
        self.entries[self.count] = (frame.frame_type, frame.good);
        (self.count, self.filled) = (self.count + 1, self.filled + octets);
    }

    /// Gives `send` the frames, if there are any, and is empty afterwards.
    pub(super) fn drain<T>(
        &mut self,
        send: impl FnOnce(Slot, &[SpeechFrame<'_>]) -> T,
    ) -> Option<T> {
        let (count, mut rest) = (std::mem::take(&mut self.count), &self.bits[..self.filled]);
        self.filled = 0;
        let frames = self.entries.map(|(frame_type, good)| {
            let bits = rest.split_off(..frame_type.octets()).unwrap_or_default();
            SpeechFrame { frame_type, good, bits }
        });
        (count > 0).then(|| send(self.first, &frames[..count]))
    }
}
