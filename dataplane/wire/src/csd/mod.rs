//! Circuit-switched data: the services of TS 29.007 12.2 and 12.3, and the formats that carry them
//! in a 64 kbit/s channel. The first bit sent is always the top bit of an octet.

mod aligner;
pub mod assumed;
pub mod atrau;
pub mod i460;
mod substitution;
pub mod v110;

pub use aligner::{Aligner, Slot};

/// What the SDUs of a data bearer are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Transparent(UserRate),
    /// With the highest rate that rate control can allow.
    NonTransparent(RlpRate),
    /// On Nb at an IWF: 5 ms of a channel that holds the transparent V.110 frames of this side.
    V110(v110::Side),
}

impl Service {
    /// The largest SDU of any service.
    pub const MAX_SDU_OCTETS: usize = 84;

    /// TS 29.007 12.2 and 12.3.
    pub const fn sdu_octets(self) -> usize {
        match self {
            Self::Transparent(UserRate::K28_8) => 72,
            Self::Transparent(UserRate::K33_6) => 84,
            Self::Transparent(_) => 80,
            Self::NonTransparent(rate) => rate.sdu.octets(),
            Self::V110(_) => crate::interleave::BLOCK_OCTETS,
        }
    }
}

/// The fixed network user rates that Iu mode has for transparent data (TR 23.910 5.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UserRate {
    K28_8,
    K32,
    K33_6,
    K56,
    K64,
}

impl UserRate {
    pub const ALL: [Self; 5] = [Self::K28_8, Self::K32, Self::K33_6, Self::K56, Self::K64];

    pub fn new(bits_per_second: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|rate| rate.bits_per_second() == bits_per_second)
    }

    pub const fn bits_per_second(self) -> u32 {
        match self {
            Self::K28_8 => 28_800,
            Self::K32 => 32_000,
            Self::K33_6 => 33_600,
            Self::K56 => 56_000,
            Self::K64 => 64_000,
        }
    }

    /// The time from one SDU to the next, in octets of a 64 kbit/s channel.
    pub const fn period_samples(self) -> u32 {
        match self {
            Self::K56 | Self::K64 => 80,
            _ => 160,
        }
    }
}

/// The two SDUs of non-transparent data (TS 29.007 12.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RlpSdu {
    /// One RLP frame of 576 bits.
    Single,
    /// Two RLP frames of 240 bits.
    Pair,
}

impl RlpSdu {
    pub const fn octets(self) -> usize {
        match self {
            Self::Single => 72,
            Self::Pair => 60,
        }
    }
}

/// A RAB subflow combination bit rate: each traffic channel carries one SDU in 40 ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RlpRate {
    pub sdu: RlpSdu,
    /// 1 to [`Self::MAX_CHANNELS`].
    pub channels: u8,
}

impl RlpRate {
    pub const MAX_CHANNELS: u8 = 4;

    pub fn all() -> impl Iterator<Item = Self> {
        let of = |sdu| (1..=Self::MAX_CHANNELS).map(move |channels| Self { sdu, channels });
        of(RlpSdu::Pair).chain(of(RlpSdu::Single))
    }

    pub fn new(bits_per_second: u32) -> Option<Self> {
        Self::all().find(|rate| rate.bits_per_second() == bits_per_second)
    }

    pub const fn bits_per_second(self) -> u32 {
        self.sdu.octets() as u32 * 8 * 25 * self.channels as u32
    }
}

/// How a 64 kbit/s channel carries a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// The user's bits as they are; at 56 kbit/s, with the last bit of each octet set.
    Plain,
    /// 32 kbit/s in the first four bits of each octet.
    I460,
    /// TR 23.910 10.2.2.
    AtrauPrime,
    /// A-TRAU'', in the layout of [`assumed`].
    AtrauDoublePrime,
    /// The A interface: A-TRAU frames in 16 kbit/s sub-streams.
    Atrau,
    /// The A interface: V.110 frames in 16 kbit/s sub-streams.
    V110,
    /// The A interface: V.110 frames in 8 kbit/s sub-streams.
    V110Narrow,
}

impl Framing {
    /// Whether the gateway can convert between this framing and the SDUs of `service`.
    pub const fn converts(self, service: Service) -> bool {
        match service {
            Service::Transparent(UserRate::K56 | UserRate::K64) => matches!(self, Self::Plain),
            Service::Transparent(UserRate::K32) => matches!(self, Self::I460),
            Service::Transparent(_) => matches!(self, Self::AtrauPrime),
            Service::NonTransparent(RlpRate { sdu: RlpSdu::Single, .. }) => {
                matches!(self, Self::AtrauPrime | Self::Atrau)
            }
            Service::NonTransparent(RlpRate { sdu: RlpSdu::Pair, channels }) => {
                matches!(self, Self::AtrauDoublePrime | Self::V110)
                    || (matches!(self, Self::V110Narrow) && channels <= 2)
            }
            Service::V110(_) => matches!(self, Self::V110 | Self::V110Narrow),
        }
    }
}

/// The eight octets from `at`, with ones for any past the end.
#[inline(always)]
fn word_at(octets: &[u8], at: usize) -> u64 {
    let rest = &octets[at.min(octets.len())..];
    match rest.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => {
            let mut word = [0xff; 8];
            word[..rest.len()].copy_from_slice(rest);
            u64::from_be_bytes(word)
        }
    }
}

/// Marks each bit of `word` at which a run of `LENGTH` zeros starts. `LENGTH` is a power of two.
#[inline(always)]
const fn zero_runs<const LENGTH: u32>(word: u64) -> u64 {
    let (mut starts, mut length) = (!word, 1);
    while length < LENGTH {
        starts &= starts << length;
        length *= 2;
    }
    starts
}

/// The bits of `octets` in the order sent, for tests that take nothing on trust from the word code.
#[cfg(test)]
fn bits(octets: &[u8]) -> Vec<u8> {
    octets.iter().flat_map(|octet| (0..8).rev().map(move |bit| octet >> bit & 1)).collect()
}

#[cfg(test)]
fn octets(bits: &[u8]) -> Vec<u8> {
    let octet = |bits: &[u8]| bits.iter().fold(0, |octet, bit| octet << 1 | bit);
    bits.chunks_exact(8).map(octet).collect()
}

/// Octets with many long runs of zeros, which uniform ones hardly ever have.
#[cfg(test)]
fn sparse<const N: usize>() -> impl proptest::strategy::Strategy<Value = [u8; N]> {
    use proptest::prelude::*;
    let octet = prop_oneof![Just(0), (0..8).prop_map(|bit| 1_u8 << bit), any::<u8>()];
    prop::collection::vec(octet, N).prop_map(|octets| octets.try_into().unwrap())
}
