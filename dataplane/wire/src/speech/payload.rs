//! The frames of an RTP payload whose table of contents has been checked against its length.

use super::{Family, FrameBuffer, FrameType, ModeRequest, Modes, SpeechFrame, bits};

/// The most frames that one payload may hold: 640 ms.
pub const MAX_FRAMES: usize = 32;

/// What stands before the frames' bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contents {
    /// Entries of 6 bits, and frames with no padding between them.
    Packed(Family),
    Aligned(Family),
    HeaderFull,
    /// No table: the size says what the one frame is.
    Compact(FrameType),
}

/// One entry of a table of contents.
struct Entry {
    frame_type: FrameType,
    good: bool,
    followed: bool,
}

impl Contents {
    const fn entry_bits(self) -> usize {
        match self {
            Self::Packed(_) => 6,
            Self::Aligned(_) | Self::HeaderFull => 8,
            Self::Compact(_) => 0,
        }
    }

    #[inline]
    const fn frame_bits(self, frame_type: FrameType) -> usize {
        match self {
            Self::Packed(_) | Self::Compact(_) => frame_type.bits(),
            Self::Aligned(_) | Self::HeaderFull => 8 * frame_type.octets(),
        }
    }

    #[inline]
    fn entry(self, octets: &[u8], at: usize) -> Option<Entry> {
        let field = bits::field(octets, at, 8);
        let bit = |mask: u8| field & mask != 0;
        let (frame_type, good, followed) = match self {
            Self::Packed(family) | Self::Aligned(family) => {
                (FrameType::new(family, field >> 3 & 0x0f)?, bit(0x04), bit(0x80))
            }
            Self::HeaderFull if bit(0x80) => return None,
            // Only AMR-WB IO mode has a Q bit.
            Self::HeaderFull if bit(0x20) => {
                (FrameType::new(Family::AmrWb, field & 0x0f)?, bit(0x10), bit(0x40))
            }
            Self::HeaderFull => (FrameType::new(Family::Evs, field & 0x0f)?, true, bit(0x40)),
            Self::Compact(frame_type) => (frame_type, true, false),
        };
        Some(Entry { frame_type, good, followed })
    }
}

#[derive(Clone, Debug)]
pub struct Payload<'a> {
    /// `None` if it has none, or one that is to be ignored.
    pub request: Option<ModeRequest>,
    octets: &'a [u8],
    contents: Contents,
    /// Of the next frame, in bits.
    entry_at: usize,
    frame_at: usize,
    remaining: usize,
}

impl<'a> Payload<'a> {
    /// Reads the table that starts at bit `entry_at`. Also returns the octets after the last frame.
    #[inline]
    pub(super) fn parse(
        octets: &'a [u8],
        entry_at: usize,
        contents: Contents,
        modes: Modes,
    ) -> Option<(Self, &'a [u8])> {
        let (mut frame_at, mut frame_bits) = (entry_at, 0);
        for remaining in 1..=MAX_FRAMES {
            let entry = contents.entry(octets, frame_at).filter(|e| modes.admits(e.frame_type))?;
            frame_at += contents.entry_bits();
            frame_bits += contents.frame_bits(entry.frame_type);
            if !entry.followed {
                let rest = octets.get((frame_at + frame_bits).div_ceil(8)..)?;
                let payload =
                    Self { request: None, octets, contents, entry_at, frame_at, remaining };
                return Some((payload, rest));
            }
        }
        None
    }

    /// How many frames [`Self::next`] has yet to give.
    pub fn remaining(&self) -> usize {
        self.remaining
    }

    /// Leaves out the NO_DATA frames at the end, which a later packet may yet bring as speech
    /// (RFC 4867 4.3.2). Says whether there is anything else; if not, the first stays.
    pub fn trim(&mut self) -> bool {
        let has_data = |index: &usize| {
            let entry = self
                .contents
                .entry(self.octets, self.entry_at + index * self.contents.entry_bits());
            entry.is_some_and(|entry| entry.frame_type != FrameType::NO_DATA)
        };
        let last = (0..self.remaining).rfind(has_data);
        self.remaining = last.map_or(self.remaining.min(1), |index| index + 1);
        last.is_some()
    }

    /// The next frame, with zeros for padding.
    #[inline]
    pub fn next<'b>(&mut self, buffer: &'b mut FrameBuffer) -> Option<SpeechFrame<'b>> {
        self.remaining = self.remaining.checked_sub(1)?;
        let Entry { frame_type, good, .. } = self.contents.entry(self.octets, self.entry_at)?;
        let (at, count) = (self.frame_at, frame_type.bits());
        self.entry_at += self.contents.entry_bits();
        self.frame_at += self.contents.frame_bits(frame_type);
        if self.contents != Contents::Compact(frame_type)
            || frame_type.family() == Some(Family::Evs)
        {
            let bits = bits::extract(self.octets, at, count, buffer);
            return Some(SpeechFrame { frame_type, good, bits });
        }
        // TS 26.445 A.2.1.2: a compact AMR-WB IO frame has its first bit last.
        bits::extract(self.octets, at - 1, count, buffer);
        buffer[0] = buffer[0] & 0x7f | bits::field(self.octets, at + count - 1, 1) << 7;
        Some(SpeechFrame { frame_type, good, bits: &buffer[..frame_type.octets()] })
    }
}
