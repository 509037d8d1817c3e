//! The octets that calls carry: cheap to make and to check, yet different for every call,
//! direction and moment.
//!
//! Every stream is one random table, read from some place and XORed with a key octet. A group of
//! 248 calls, which is eight whole circuits, shares the place and differs in key, so the table is
//! read in step and stays in cache. The CRC is linear, so a frame's CRC takes two look-ups.

use std::sync::OnceLock;

use super::up;
use crate::site::Side;

/// 262 s of samples: far more than any delay.
const LENGTH: usize = 1 << 21;
/// The most octets read at once.
const LONGEST: usize = 1280;
const GROUP: u32 = 248;
/// The frame size that CRCs are kept for.
pub(crate) const NB_FRAME: usize = 40;

/// The stream that one far end sends on one call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Voice {
    place: u32,
    pub key: u8,
}

impl Voice {
    #[inline]
    pub(crate) fn new(side: Side, call: u32) -> Self {
        // Reversing the bits puts any number of groups as far apart as they can be.
        let group = call / GROUP * 2 + side as u32;
        let place = group.reverse_bits() >> (u32::BITS - LENGTH.ilog2());
        Self { place, key: (call % GROUP) as u8 }
    }

    /// A number that no other voice has.
    #[inline]
    pub(crate) fn identity(self) -> u32 {
        self.place.reverse_bits() >> (u32::BITS - LENGTH.ilog2()) << 8 | u32::from(self.key)
    }

    #[inline]
    fn index(self, sample: u32) -> usize {
        self.place.wrapping_add(sample) as usize % LENGTH
    }
}

pub(crate) struct Pattern {
    octets: Vec<u8>,
    /// The payload CRC of the frame that starts at each octet.
    crcs: Vec<u16>,
    /// The payload CRC of a frame full of each key.
    key_crcs: [u16; 256],
    /// What each octet adds to the payload CRC at each place in a frame.
    place_crcs: Vec<[u16; 256]>,
}

impl Pattern {
    pub(crate) fn shared() -> &'static Self {
        static PATTERN: OnceLock<Pattern> = OnceLock::new();
        PATTERN.get_or_init(Self::new)
    }

    fn new() -> Self {
        let mut octets = vec![0; LENGTH];
        fastrand::Rng::with_seed(29_414).fill(&mut octets);
        octets.extend_from_within(..LONGEST);

        // The CRC slides along the table: one octet comes in, and the oldest is cancelled.
        let leaving = followed_by_zeros(NB_FRAME);
        let mut crc = up::payload_crc(&octets[..NB_FRAME]);
        let slide = |(old, new): (&u8, &u8)| {
            let next = up::payload_crc_step(crc, *new) ^ leaving[usize::from(*old)];
            std::mem::replace(&mut crc, next)
        };
        let crcs = octets[..LENGTH].iter().zip(&octets[NB_FRAME..]).map(slide).collect();
        let key_crcs = std::array::from_fn(|key| up::payload_crc(&[key as u8; NB_FRAME]));
        let place_crcs = (0..NB_FRAME).rev().map(followed_by_zeros).collect();
        Self { octets, crcs, key_crcs, place_crcs }
    }

    /// The voice's octets from `sample` on, before its key is applied.
    #[inline]
    pub(crate) fn unkeyed(&self, voice: Voice, sample: u32, length: usize) -> &[u8] {
        &self.octets[voice.index(sample)..][..length]
    }

    #[inline]
    pub(crate) fn write(&self, voice: Voice, sample: u32, out: &mut [u8]) {
        let source = self.unkeyed(voice, sample, out.len());
        out.iter_mut().zip(source).for_each(|(out, octet)| *out = octet ^ voice.key);
    }

    /// Has no early exit, so that it compiles to vector code.
    #[inline]
    pub(crate) fn matches(&self, voice: Voice, sample: u32, octets: &[u8]) -> bool {
        let pairs = octets.iter().zip(self.unkeyed(voice, sample, octets.len()));
        pairs.fold(0, |wrong, (got, octet)| wrong | (got ^ octet ^ voice.key)) == 0
    }

    /// How many of `octets`, from the first, are the voice's from `sample` on.
    #[inline]
    pub(crate) fn matching(&self, voice: Voice, sample: u32, octets: &[u8]) -> usize {
        let pairs = octets.iter().zip(self.unkeyed(voice, sample, octets.len()));
        pairs.take_while(|(got, octet)| **got == *octet ^ voice.key).count()
    }

    /// The payload CRC of the [`NB_FRAME`] octets from `sample` on.
    #[inline]
    pub(crate) fn crc(&self, voice: Voice, sample: u32) -> u16 {
        self.crcs[voice.index(sample)] ^ self.key_crcs[usize::from(voice.key)]
    }

    /// The payload CRC of any [`NB_FRAME`] octets, by look-ups that do not wait for each other.
    pub(crate) fn crc_of(&self, frame: &[u8]) -> u16 {
        let parts = frame.iter().zip(&self.place_crcs);
        parts.fold(0, |crc, (octet, crcs)| crc ^ crcs[usize::from(*octet)])
    }
}

/// The payload CRC of each octet with `zeros` after it.
fn followed_by_zeros(zeros: usize) -> [u16; 256] {
    std::array::from_fn(|octet| {
        up::payload_crc(&[&[octet as u8], &[0; NB_FRAME][..zeros]].concat())
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn frame(voice: Voice, sample: u32) -> [u8; NB_FRAME] {
        let mut frame = [0; NB_FRAME];
        Pattern::shared().write(voice, sample, &mut frame);
        frame
    }

    #[test]
    fn looked_up_crcs_equal_computed_ones_also_where_the_table_wraps() {
        for call in [0, 1, 247, 248, 31_999] {
            for sample in [0, 1, 12_345, LENGTH as u32 - 7, u32::MAX] {
                let voice = Voice::new(Side::A, call);
                let computed = up::payload_crc(&frame(voice, sample));
                assert_eq!(Pattern::shared().crc(voice, sample), computed);
                assert_eq!(Pattern::shared().crc_of(&frame(voice, sample)), computed);
            }
        }
    }

    #[test]
    fn no_two_calls_directions_or_periods_share_a_frame() {
        let mut seen = HashSet::new();
        for call in 0..32_000 {
            for (side, sample) in [(Side::A, 0), (Side::B, 0), (Side::A, 40), (Side::B, 2000)] {
                assert!(seen.insert(frame(Voice::new(side, call), sample)));
            }
        }
    }
}
