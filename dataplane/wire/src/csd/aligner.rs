//! Finds frames at any bit offset of a stream.
//!
//! A-TRAU and V.110 frames both start with a run of zeros and a one, which their data cannot
//! imitate. So one sighting is enough to move to, and the search starts at the first frame missed.

use super::{word_at, zero_runs};

/// What is left of a 40-octet frame that cannot be judged yet, and the next 40 octets.
const CAPACITY: usize = 84;
/// A sync pattern that starts in a frame's last bit ends within this many octets after it.
const LOOKAHEAD: usize = 3;
/// The octets of a word in which a whole sync pattern can start.
const SEARCH_STRIDE: usize = 5;

/// What the stream holds where a frame is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot<'a, const OCTETS: usize> {
    /// It starts with the zeros and the one. Nothing else has been checked.
    Frame(&'a [u8; OCTETS]),
    /// About a frame's time has passed without one.
    Missing,
    /// The frame comes less than half a frame late.
    Moved,
}

/// For frames of `OCTETS`, at most 40, that start with `ZEROS` zeros.
#[derive(Clone, Debug)]
#[repr(C)]
pub struct Aligner<const OCTETS: usize, const ZEROS: u32> {
    length: u8,
    /// The bits of the first octet held that belong to the frame before.
    shift: u8,
    held: [u8; CAPACITY],
}

impl<const OCTETS: usize, const ZEROS: u32> Default for Aligner<OCTETS, ZEROS> {
    fn default() -> Self {
        Self { length: 0, shift: 0, held: [0; _] }
    }
}

impl<const OCTETS: usize, const ZEROS: u32> Aligner<OCTETS, ZEROS> {
    /// Whether nothing is held, so that a frame in the next octets needs no [`Self::push`].
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Takes the stream's next octets, and gives `found` each slot that they complete.
    #[inline]
    pub fn push(&mut self, mut octets: &[u8], mut found: impl FnMut(Slot<'_, OCTETS>)) {
        let mut shifted = [0; OCTETS];
        loop {
            // Frames that fall on the caller's own boundaries are never copied.
            let whole = octets.split_first_chunk().filter(|_| self.length == 0);
            if let Some((frame, rest)) = whole.filter(|(frame, _)| Self::starts_frame(frame)) {
                octets = rest;
                found(Slot::Frame(frame));
            } else if let Some(slot) = self.next_slot(&mut octets, &mut shifted) {
                found(slot);
            } else {
                return;
            }
            if octets.is_empty() && usize::from(self.length) < OCTETS {
                return;
            }
        }
    }

    #[inline(always)]
    fn starts_frame(frame: &[u8; OCTETS]) -> bool {
        word_at(frame, 0) >> (63 - ZEROS) == 1
    }

    /// `None` only once `octets` is used up.
    fn next_slot<'a>(
        &mut self,
        octets: &mut &[u8],
        frame: &'a mut [u8; OCTETS],
    ) -> Option<Slot<'a, OCTETS>> {
        let held = usize::from(self.length);
        let new = octets.split_off(..octets.len().min(CAPACITY - held))?;
        self.held[held..][..new.len()].copy_from_slice(new);
        let length = held + new.len();
        self.length = length as u8;
        if length < OCTETS + usize::from(self.shift != 0) {
            return None;
        }
        // Each word gives seven whole octets, whatever the shift.
        for (at, to) in frame.chunks_mut(7).enumerate() {
            let word = word_at(&self.held, 7 * at) << self.shift;
            to.copy_from_slice(&word.to_be_bytes()[..to.len()]);
        }
        if Self::starts_frame(frame) {
            self.consume(8 * OCTETS);
            return Some(Slot::Frame(frame));
        }
        if length < OCTETS + LOOKAHEAD {
            return None;
        }
        let skipped = self.search().unwrap_or(8 * OCTETS);
        self.consume(skipped);
        Some(if skipped < 4 * OCTETS { Slot::Moved } else { Slot::Missing })
    }

    /// The bits before the first sync pattern that starts within a frame's length.
    fn search(&self) -> Option<usize> {
        let first = (0..OCTETS).step_by(SEARCH_STRIDE).find_map(|at| {
            let word = word_at(&self.held, at) << self.shift;
            let offset = (zero_runs::<ZEROS>(word) & word << ZEROS).leading_zeros() as usize;
            (offset < 8 * SEARCH_STRIDE).then_some(8 * at + offset)
        });
        first.filter(|bits| *bits < 8 * OCTETS)
    }

    fn consume(&mut self, bits: usize) {
        let bits = bits + usize::from(self.shift);
        self.held.copy_within(bits / 8..usize::from(self.length), 0);
        self.length -= (bits / 8) as u8;
        self.shift = (bits % 8) as u8;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::csd::atrau::{Control, Frame, RateCode};
    use crate::csd::{bits, octets, sparse, v110};

    /// The frames found in `line`, with `None` for each that is missing.
    fn found<const OCTETS: usize, const ZEROS: u32>(
        line: &[u8],
        piece: usize,
    ) -> Vec<Option<[u8; OCTETS]>> {
        let (mut aligner, mut slots) = (Aligner::<OCTETS, ZEROS>::default(), Vec::new());
        for piece in octets(&[line, &[1; 7]].concat()).chunks(piece) {
            aligner.push(piece, |slot| match slot {
                Slot::Frame(frame) => slots.push(Some(*frame)),
                Slot::Missing => slots.push(None),
                Slot::Moved => {}
            });
        }
        slots
    }

    fn atrau(data: [u8; 36]) -> [u8; 40] {
        let control = Control { rate: RateCode::K57_6, c5: true, m1: false, m2: false };
        Frame { control, data }.emit()
    }

    #[test]
    fn frames_are_found_at_every_bit_offset() {
        // The zeros that end each frame make the run before the next one longer.
        let frames = [[0x80; 36], [0; 36], [0x55; 36]].map(atrau);
        let small = [0, 1, 2].map(|e_bits| v110::Frame { e_bits, bits: 0 }.emit());
        for offset in 0..700 {
            let line = [vec![1; offset], bits(frames.as_flattened())].concat();
            assert!(found::<40, 16>(&line, 40).into_iter().flatten().eq(frames), "{offset}");
            let line = [vec![1; offset], bits(small.as_flattened())].concat();
            assert!(found::<10, 8>(&line, 5).into_iter().flatten().eq(small), "{offset}");
        }
    }

    #[test]
    fn a_gap_gives_one_missing_slot_for_each_frame_in_it() {
        let frame = atrau([7; 36]);
        for offset in [0, 3, 8, 100] {
            let line = [vec![1; offset], bits(&frame), vec![1; 5 * 320], bits(&frame)].concat();
            let expected = [Some(frame), None, None, None, None, None, Some(frame)];
            assert_eq!(found::<40, 16>(&line, 40), expected);
        }
    }

    proptest! {
        #[test]
        fn a_slip_costs_no_frame_beyond_those_it_touches_and_the_next(
            data in prop::collection::vec(sparse(), 7),
            at in 320..640_usize,
            removed in 0..320_usize,
            inserted in prop::collection::vec(0..2_u8, 0..320),
            piece in 1..200_usize,
        ) {
            let frames: Vec<_> = data.into_iter().map(atrau).collect();
            let mut line = bits(frames.as_flattened());
            line.splice(at..at + removed, inserted);
            let found: Vec<_> = found::<40, 16>(&line, piece).into_iter().flatten().collect();
            prop_assert_eq!(found[0], frames[0]);
            prop_assert!(found.ends_with(&frames[4..]));
        }

        #[test]
        fn noise_is_got_through(noise in sparse::<400>(), piece in 1..200_usize) {
            let frames = [[1; 36], [2; 36], [3; 36]].map(atrau);
            let line = bits(&[&noise, frames.as_flattened()].concat());
            prop_assert_eq!(found::<40, 16>(&line, piece).pop(), Some(Some(frames[2])));
        }
    }
}
