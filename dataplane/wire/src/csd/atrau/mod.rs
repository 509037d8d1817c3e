//! The 320-bit A-TRAU frame (TS 48.020 11.1, TR 23.910 10.2.2.2), coded a word at a time.
//!
//! 16 zeros, a one, C1 to C5, M1, M2, then eight groups of a Z bit and a 36-bit field.

#[cfg(target_arch = "x86_64")]
mod avx2;

use super::substitution::{FIELD_BITS, restore, substitute};

pub const FRAME_OCTETS: usize = 40;
pub const DATA_OCTETS: usize = 36;
/// The zeros that start a frame.
pub const SYNC_ZEROS: u32 = 16;

type Octets = [u8; FRAME_OCTETS];
type Data = [u8; DATA_OCTETS];

const FIELDS: usize = 8;
const FIRST_GROUP: u32 = 24;
const GROUP_BITS: u32 = FIELD_BITS + 1;
const TOP_BIT: u64 = 1 << 63;

/// C1 to C4, with C1 as the highest of four bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateCode(pub u8);

impl RateCode {
    /// Only on the A interface, and only from the IWF.
    pub const IDLE: Self = Self(0b0110);
    pub const K14_4: Self = Self(0b0111);
    pub const K28_8: Self = Self(0b1000);
    pub const K33_6: Self = Self(0b1010);
    pub const K57_6: Self = Self(0b1011);
}

/// The third octet of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control {
    pub rate: RateCode,
    /// Always set in A-TRAU'. On the A interface it reports an idle channel or a framing error.
    pub c5: bool,
    /// Set in the second frame of a pair.
    pub m1: bool,
    /// Set where the data is fill.
    pub m2: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub control: Control,
    pub data: [u8; DATA_OCTETS],
}

/// A frame, or its data, as five words.
#[derive(Default)]
struct Words([u64; 5]);

impl Words {
    #[inline(always)]
    fn load(octets: &[u8]) -> Self {
        Self(std::array::from_fn(|word| super::word_at(octets, 8 * word)))
    }

    #[inline(always)]
    fn store<const N: usize>(&self) -> [u8; N] {
        let mut octets = [0; N];
        for (to, word) in octets.chunks_mut(8).zip(self.0) {
            to.copy_from_slice(&word.to_be_bytes()[..to.len()]);
        }
        octets
    }

    #[inline(always)]
    fn of_groups(third: u8, groups: &[u64; FIELDS]) -> Self {
        let mut frame = Self::join(FIRST_GROUP, GROUP_BITS, groups);
        frame.0[0] |= u64::from(third) << (56 - SYNC_ZEROS);
        frame
    }

    #[inline(always)]
    fn of_fields(fields: &[u64; FIELDS]) -> Self {
        Self::join(0, FIELD_BITS, fields)
    }

    /// Pieces of `length` bits from offset `first` on, each at the top of a word.
    #[inline(always)]
    fn split(&self, first: u32, length: u32) -> [u64; FIELDS] {
        std::array::from_fn(|piece| {
            let at = first + piece as u32 * length;
            let (word, shift) = (at as usize / 64, at % 64);
            let rest = if shift + length > 64 { self.0[word + 1] >> (64 - shift) } else { 0 };
            (self.0[word] << shift | rest) & !(u64::MAX >> length)
        })
    }

    /// The reverse of [`Self::split`].
    #[inline(always)]
    fn join(first: u32, length: u32, pieces: &[u64; FIELDS]) -> Self {
        let mut words = Self::default();
        for (piece, bits) in pieces.iter().enumerate() {
            let at = first + piece as u32 * length;
            let (word, shift) = (at as usize / 64, at % 64);
            words.0[word] |= bits >> shift;
            if shift + length > 64 {
                words.0[word + 1] |= bits << (64 - shift);
            }
        }
        words
    }
}

impl Control {
    #[inline(always)]
    pub fn octet(self) -> u8 {
        let Self { rate, c5, m1, m2 } = self;
        0x80 | rate.0 << 3 | u8::from(c5) << 2 | u8::from(m1) << 1 | u8::from(m2)
    }

    /// Writes the frame of these bits and `data`.
    #[inline(always)]
    pub fn emit(self, data: &Data, frame: &mut Octets) {
        #[cfg(target_arch = "x86_64")]
        if avx2::emit(self.octet(), data, frame) {
            return;
        }
        *frame = portable::emit(self.octet(), data);
    }

    /// Reads a frame, and writes its `data`. `None` without the sync pattern, or with a
    /// substitution that cannot be undone.
    #[inline(always)]
    pub fn parse(frame: &Octets, data: &mut Data) -> Option<Self> {
        let [0, 0, third @ 0x80..=0xff, ..] = *frame else { return None };
        let [c5, m1, m2] = [4, 2, 1].map(|bit| third & bit != 0);
        let control = Self { rate: RateCode(third >> 3 & 0x0f), c5, m1, m2 };
        #[cfg(target_arch = "x86_64")]
        if let Some(is_whole) = avx2::parse(frame, data) {
            return is_whole.then_some(control);
        }
        *data = portable::parse(frame)?;
        Some(control)
    }
}

impl Frame {
    /// As [`Control::parse`].
    #[inline]
    pub fn parse(octets: &Octets) -> Option<Self> {
        let mut data = [0; _];
        Some(Self { control: Control::parse(octets, &mut data)?, data })
    }

    #[inline]
    pub fn emit(&self) -> Octets {
        let mut octets = [0; _];
        self.control.emit(&self.data, &mut octets);
        octets
    }
}

mod portable {
    use super::*;

    #[inline(never)]
    pub(super) fn emit(third: u8, data: &Data) -> Octets {
        let groups = Words::load(data)
            .split(0, FIELD_BITS)
            .map(|field| substitute(field).map_or(TOP_BIT | field >> 1, |sent| sent >> 1));
        Words::of_groups(third, &groups).store()
    }

    #[inline(never)]
    pub(super) fn parse(frame: &Octets) -> Option<Data> {
        let mut fields = Words::load(frame).split(FIRST_GROUP, GROUP_BITS);
        for field in &mut fields {
            *field = if *field & TOP_BIT != 0 { *field << 1 } else { restore(*field << 1)? };
        }
        Some(Words::of_fields(&fields).store())
    }
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::{corpus, hex};
    use proptest::prelude::*;

    use super::*;
    use crate::csd::{bits, i460, sparse};

    fn any_frame() -> impl Strategy<Value = Frame> {
        (0..16_u8, any::<[bool; 3]>(), sparse()).prop_map(|(rate, [c5, m1, m2], data)| Frame {
            control: Control { rate: RateCode(rate), c5, m1, m2 },
            data,
        })
    }

    #[test]
    fn the_nokia_frames_decode_to_their_input_and_encode_from_it() {
        let read = |name| corpus(name).map(|path| std::fs::read_to_string(path).unwrap());
        let (Some(recorded), Some(input)) =
            (read("csd/nokia-tcsm2-atrau.hex"), read("csd/d144-ul-input.asc"))
        else {
            return;
        };
        let recorded = hex(&recorded);
        assert_eq!((recorded.len(), input.lines().count()), (4 * 160, 4));
        for (channel, line) in recorded.chunks(160).zip(input.lines()) {
            let (m_bits, data) = line.split_once(' ').unwrap();
            let (m1, m2) = (m_bits.starts_with('1'), m_bits.ends_with('1'));
            let control = Control { rate: RateCode::K14_4, c5: false, m1, m2 };
            let known = Frame { control, data: hex(data).try_into().unwrap() };

            let mut octets = [0; FRAME_OCTETS];
            i460::extract::<2>(channel, 0, &mut octets);
            assert_eq!(Frame::parse(&octets), Some(known));
            let mut sent = [0xff; 160];
            i460::insert::<2>(&known.emit(), 0, &mut sent);
            assert_eq!(sent, channel);
        }
    }

    #[test]
    fn halves_of_zeros_and_of_ones_are_as_computed() {
        let control = Control { rate: RateCode::K57_6, c5: true, m1: false, m2: false };
        let zeros =
            "0000DC41C9D1F9820E4E8FCC1072747E608393A3F3041C9D1F9820E4E8FCC1072747E608393A3F30";
        assert_eq!(Frame { control, data: [0; _] }.emit()[..], hex(zeros));
        let second = Frame { control: Control { m1: true, ..control }, data: [0xff; _] };
        assert_eq!(second.emit()[..], [&hex("0000DE")[..], &[0xff; 37]].concat());
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(1000))]

        #[test]
        fn no_data_imitates_the_sync_pattern(first in any_frame(), second in any_frame()) {
            let stream = bits(&[first.emit(), second.emit()].concat());
            let starts = |pattern: &[u8]| -> Vec<usize> {
                (0..stream.len()).filter(|at| stream[*at..].starts_with(pattern)).collect()
            };
            prop_assert_eq!(starts(&[&[0; 16][..], &[1]].concat()), [0, 320]);
            // GSM 08.20 A.2: among the groups no run exceeds eight.
            prop_assert!(!stream[24..320].windows(9).any(|run| run == [0; 9]));
        }

        #[test]
        fn the_code_for_this_processor_agrees_with_the_portable(frame in any_frame(), bit in 24..320_usize) {
            let mut octets = frame.emit();
            prop_assert_eq!(octets, portable::emit(frame.control.octet(), &frame.data));
            prop_assert_eq!(portable::parse(&octets), Some(frame.data));
            octets[bit / 8] ^= 0x80 >> (bit % 8);
            prop_assert_eq!(Frame::parse(&octets).map(|frame| frame.data), portable::parse(&octets));
        }

        #[test]
        fn any_data_comes_back(frame in any_frame()) {
            prop_assert_eq!(Frame::parse(&frame.emit()), Some(frame));
        }

        #[test]
        fn a_bit_error_in_sync_is_malformed_and_elsewhere_spoils_one_field(
            frame in any_frame(),
            bit in 0..320_usize,
        ) {
            let mut octets = frame.emit();
            octets[bit / 8] ^= 0x80 >> (bit % 8);
            let Some(parsed) = Frame::parse(&octets) else { return Ok(()) };
            prop_assert!(bit > 16);
            let (sent, got) = (bits(&frame.data), bits(&parsed.data));
            prop_assert!(sent.chunks(36).zip(got.chunks(36)).filter(|(a, b)| a != b).count() <= 1);
        }
    }
}
