//! The 80-bit frame of ITU-T V.110, and its modified form that carries RLP (TS 48.020 15.1).
//!
//! An octet of zeros, then nine that each start with a one. The fifth of those holds E1 to E7, and
//! each of the others six data bits and a status bit.

pub const FRAME_OCTETS: usize = 10;
/// The zeros that start a frame.
pub const SYNC_ZEROS: u32 = 8;
/// An RLP frame of 240 bits, which four modified frames carry.
pub const RLP_OCTETS: usize = 30;

const E_OCTET: usize = 5;
const RADIO_BITS: u64 = (1 << 60) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// E1 to E3. In a modified frame, E2 and E3 number the quarters of the RLP frame.
    pub e_bits: u8,
    /// The 60 other bits in their order, which are those of the radio frame (TS 44.021 8.1.2).
    pub bits: u64,
}

impl Frame {
    /// TS 44.021 8.1.6.
    pub const IDLE: Self = Self { e_bits: 0b111, bits: RADIO_BITS };

    /// `None` unless all 17 bits of the sync pattern are right.
    pub fn parse(octets: &[u8; FRAME_OCTETS]) -> Option<Self> {
        let (mut bits, mut ones) = (0, 0x80);
        for (at, octet) in octets.iter().enumerate().skip(1) {
            let width = width(at);
            bits = bits << width | u64::from(octet & ((1 << width) - 1));
            ones &= octet;
        }
        (octets[0] == 0 && ones != 0).then_some(Self { e_bits: octets[E_OCTET] >> 4 & 7, bits })
    }

    pub fn emit(&self) -> [u8; FRAME_OCTETS] {
        let (mut octets, mut bits) = ([0; FRAME_OCTETS], self.bits);
        for (at, octet) in octets.iter_mut().enumerate().skip(1).rev() {
            *octet = 0x80 | bits as u8 & ((1 << width(at)) - 1);
            bits >>= width(at);
        }
        octets[E_OCTET] |= self.e_bits << 4;
        octets
    }

    /// The modified frame that carries `quarter`, 0 to 3, of an RLP frame.
    pub fn of_rlp(rlp: &[u8; RLP_OCTETS], quarter: u8) -> Self {
        let (at, shift) = place(quarter);
        Self { e_bits: quarter, bits: super::word_at(rlp, at) >> shift & RADIO_BITS }
    }

    pub const fn quarter(&self) -> u8 {
        self.e_bits & 3
    }

    /// Writes this modified frame's quarter of an RLP frame.
    pub fn write_rlp(&self, rlp: &mut [u8; RLP_OCTETS]) {
        let (at, shift) = place(self.quarter());
        let word = super::word_at(rlp, at) & !(RADIO_BITS << shift) | self.bits << shift;
        rlp[at..][..8].copy_from_slice(&word.to_be_bytes());
    }

    /// This transparent frame as the IWF sends it to the UE (TS 29.007 tables 5 and 8): X is
    /// CT 106, SB is CT 109, and SA is always ON.
    #[must_use]
    pub const fn towards_ue(self, dce: Dce) -> Self {
        let off = if dce.ct106 { 0 } else { X } | if dce.ct109 { 0 } else { SB };
        Self { bits: self.bits & !(SA | SB | X) | off, ..self }
    }

    /// This transparent frame as the IWF takes it from the UE (tables 5 and 8): SA, SB and X are
    /// ignored, so that CT 105 and CT 133 are always ON.
    #[must_use]
    pub const fn from_ue(self) -> Self {
        Self { bits: self.bits & !(SA | SB | X), ..self }
    }

    /// With X OFF, as a terminal adaptor sends while it has lost sync (V.110 7.1.5).
    #[must_use]
    pub const fn without_x(self) -> Self {
        Self { bits: self.bits | X, ..self }
    }

    /// With ones for data and every status bit OFF. E1 to E3 still give the rate.
    #[must_use]
    pub const fn emptied(self) -> Self {
        Self { bits: RADIO_BITS, ..self }
    }

    /// What a terminal adaptor makes of this frame from the ISDN: X is CT 106, and SB is CT 109.
    pub const fn dce(self) -> Dce {
        Dce { ct106: self.bits & X == 0, ct109: self.bits & SB == 0 }
    }
}

/// The two sides of an IWF.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ue,
    Isdn,
}

impl Side {
    #[must_use]
    pub const fn other(self) -> Self {
        match self {
            Self::Ue => Self::Isdn,
            Self::Isdn => Self::Ue,
        }
    }
}

/// The V.24 circuits that the IWF maps, of its modem or its terminal adaptor. True is ON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dce {
    /// Ready for sending.
    pub ct106: bool,
    /// Received line signal detector.
    pub ct109: bool,
}

impl Dce {
    pub const OFF: Self = Self { ct106: false, ct109: false };
}

/// S1, S3, S6 and S8. In every status bit, zero is ON.
const SA: u64 = status_bit(1) | status_bit(3) | status_bit(6) | status_bit(8);
/// S4 and S9.
const SB: u64 = status_bit(4) | status_bit(9);
const X: u64 = status_bit(2) | status_bit(7);

/// Where the last bit of `octet` is among the 60.
const fn status_bit(octet: usize) -> u64 {
    1 << (7 * (9 - octet) - if octet < E_OCTET { 3 } else { 0 })
}

/// How many of the 60 bits an octet holds.
const fn width(octet: usize) -> u32 {
    if octet == E_OCTET { 4 } else { 7 }
}

/// The first octet of the word that holds a quarter, and the bits that follow it there.
const fn place(quarter: u8) -> (usize, u32) {
    (quarter as usize * 60 / 8, if quarter.is_multiple_of(2) { 4 } else { 0 })
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::{corpus, hex};
    use proptest::prelude::*;

    use super::*;
    use crate::csd::{bits, sparse};

    #[test]
    fn every_bit_is_where_libosmocore_puts_it() {
        let Some(path) = corpus("csd/v110-frame-bit-positions.txt") else { return };
        let text = std::fs::read_to_string(path).unwrap();
        let names: Vec<u8> = text.split_whitespace().take(80).map(|n| n.parse().unwrap()).collect();
        let set_in = |frame: Frame| -> Vec<u8> {
            let named = names.iter().zip(bits(&frame.emit()));
            named.filter(|(name, bit)| *bit == 1 && **name != 1).map(|(name, _)| *name).collect()
        };
        // 101 is D1, 201 is E1, 211 is S1, and 221 the first X.
        let radio_order: Vec<u8> =
            names.iter().copied().filter(|name| !matches!(name, 0 | 1 | 201..=203)).collect();
        assert_eq!(radio_order.len(), 60);
        for (at, name) in radio_order.into_iter().enumerate() {
            assert_eq!(set_in(Frame { e_bits: 0, bits: 1 << (59 - at) }), [name]);
        }
        assert_eq!(set_in(Frame { e_bits: 0b110, bits: 0 }), [201, 202]);
        assert_eq!(set_in(Frame { e_bits: 0, bits: SA }), [211, 213, 216, 218]);
        assert_eq!(set_in(Frame { e_bits: 0, bits: SB }), [214, 219]);
        assert_eq!(set_in(Frame { e_bits: 0, bits: X }), [221, 222]);
    }

    #[test]
    fn status_bits_follow_tables_5_and_8() {
        for (ct106, ct109, frame) in [
            (true, true, "00 fe fe fe fe ff fe fe fe fe"),
            (false, true, "00 fe ff fe fe ff fe ff fe fe"),
            (true, false, "00 fe fe fe ff ff fe fe fe ff"),
            (false, false, "00 fe ff fe ff ff fe ff fe ff"),
        ] {
            assert_eq!(Frame::IDLE.towards_ue(Dce { ct106, ct109 }).emit()[..], hex(frame));
        }
        assert_eq!(Frame::IDLE.from_ue().emit()[..], hex("00 fe fe fe fe ff fe fe fe fe"));
    }

    #[test]
    fn any_wrong_sync_bit_is_malformed() {
        for bit in (0..8).chain((8..80).step_by(8)) {
            let mut octets = Frame::IDLE.emit();
            octets[bit / 8] ^= 0x80 >> (bit % 8);
            assert_eq!(Frame::parse(&octets), None, "bit {bit}");
        }
    }

    proptest! {
        #[test]
        fn four_frames_carry_an_rlp_frame_and_never_imitate_sync(rlp in sparse(), mut back: [u8; 30]) {
            let frames = [0, 1, 2, 3].map(|quarter| Frame::of_rlp(&rlp, quarter).emit());
            let stream = bits(frames.as_flattened());
            let is_sync = |at: &usize| stream[*at..].starts_with(&[0, 0, 0, 0, 0, 0, 0, 0, 1]);
            prop_assert_eq!((0..320).filter(is_sync).collect::<Vec<_>>(), [0, 80, 160, 240]);

            let carries_rlp = |at: &usize| at % 80 > 8 && !at.is_multiple_of(8) && !(41..44).contains(&(at % 80));
            let carried: Vec<u8> = (0..320).filter(carries_rlp).map(|at| stream[at]).collect();
            prop_assert_eq!(carried, bits(&rlp));
            prop_assert_eq!(frames.map(|frame| frame[5] >> 4), [8, 9, 10, 11]);
            frames.iter().for_each(|frame| Frame::parse(frame).unwrap().write_rlp(&mut back));
            prop_assert_eq!(back, rlp);
        }
    }
}
