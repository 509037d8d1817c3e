//! The one form in which media passes from any termination to any other.

use nbgw_wire::g711;
use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::FrameType;
use nbgw_wire::up::{Fqc, Rfci};

use super::{Codec, TerminationId};

#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub content: Content,
    /// `sequence` and `time` can be compared only among frames of one source.
    pub source: SourceId,
    /// One more than the source's frame before it, so that a gap is a loss.
    pub sequence: u16,
    /// The sampling instant: in octets for 64 kbit/s media, in 16 kHz ticks from a framed
    /// bearer, else in the source's RTP clock.
    pub time: u32,
    pub marker: bool,
    pub quality: Fqc,
    /// The UP payload CRC that came with the payload, to be passed on rather than made again.
    pub payload_crc: Option<u16>,
    /// An RTP header extension, an [`SduNote`], or nothing.
    pub extension: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// A good frame with nothing beside its payload.
    #[inline]
    pub fn new(
        content: Content,
        source: SourceId,
        sequence: u16,
        time: u32,
        payload: &'a [u8],
    ) -> Self {
        Self {
            content,
            source,
            sequence,
            time,
            marker: false,
            quality: Fqc::Good,
            payload_crc: None,
            extension: &[],
            payload,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// 64 kbit/s media.
    Octets(Law),
    /// The agreed codec of a bearer that only relays it.
    Relayed,
    /// RTP of another payload type than the agreed one, such as a telephone event.
    Foreign(PayloadType),
    /// The same, where the source has agreed that this type is a telephone event (RFC 4733).
    Event { payload_type: PayloadType, clock_khz: u8 },
    /// 20 ms of compressed speech, with its bits in the order of IF1. Such frames come in order.
    Speech(FrameType),
    /// An SDU of support mode whose size is that of no known codec's frame.
    Sdu(Rfci),
    /// Not media, but what one framed bearer tells another.
    Signal(Signal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// The modes and rates that the source's peer wants.
    RateLimit,
    /// The table of the source's Initialisation.
    Table,
    /// An Error Event of the source's peer.
    Error,
}

/// What travels beside a [`Content::Sdu`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct SduNote {
    pub frame_number: u8,
    /// The bits of the last octet that are not the SDU's.
    pub padding_bits: u8,
}

impl SduNote {
    pub(crate) fn pack(self, buffer: &mut [u8]) -> &[u8] {
        buffer[..2].copy_from_slice(&[self.frame_number, self.padding_bits]);
        &buffer[..2]
    }

    pub(crate) fn of(frame: &Frame<'_>) -> Option<Self> {
        let [frame_number, padding_bits] = frame.extension.try_into().ok()?;
        Some(Self { frame_number, padding_bits })
    }
}

impl Content {
    /// The table that turns this content into `wanted`, where the two differ in law.
    #[inline]
    pub(crate) fn conversion(self, wanted: Media) -> Option<(Law, &'static [u8; 256])> {
        match (self, wanted) {
            (Self::Octets(Law::A), Media::Octets(Law::Mu)) => Some((Law::Mu, &g711::A_TO_MU)),
            (Self::Octets(Law::Mu), Media::Octets(Law::A)) => Some((Law::A, &g711::MU_TO_A)),
            _ => None,
        }
    }

    /// For the journey to another worker.
    pub(crate) fn pack(self) -> [u8; 4] {
        match self {
            Self::Octets(law) => [0, law as u8, 0, 0],
            Self::Relayed => [1, 0, 0, 0],
            Self::Foreign(payload_type) => [2, payload_type.get(), 0, 0],
            Self::Event { payload_type, clock_khz } => [3, payload_type.get(), clock_khz, 0],
            Self::Speech(frame_type) => [4, frame_type.index() as u8, 0, 0],
            Self::Sdu(rfci) => [5, rfci.get(), 0, 0],
            Self::Signal(signal) => [6, signal as u8, 0, 0],
        }
    }

    pub(crate) fn unpack(packed: [u8; 4]) -> Option<Self> {
        Some(match packed {
            [0, law, ..] => Self::Octets(*[Law::Clear, Law::A, Law::Mu].get(usize::from(law))?),
            [1, ..] => Self::Relayed,
            [2, payload_type, ..] => Self::Foreign(PayloadType::from_field(payload_type)),
            [3, number, clock_khz, _] => {
                Self::Event { payload_type: PayloadType::from_field(number), clock_khz }
            }
            [4, index, ..] => Self::Speech(FrameType::from_index(index)?),
            [5, rfci, ..] => Self::Sdu(Rfci::from_field(rfci)),
            [6, signal, ..] => Self::Signal(
                *[Signal::RateLimit, Signal::Table, Signal::Error].get(usize::from(signal))?,
            ),
            _ => return None,
        })
    }
}

/// What a termination gives and takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Media {
    Octets(Law),
    Relayed,
    /// Speech frames or SDUs, which each say for themselves what they are.
    Frames,
}

impl Media {
    pub(crate) fn of(codec: Codec) -> Self {
        match codec {
            Codec::Clearmode => Self::Octets(Law::Clear),
            Codec::Pcma => Self::Octets(Law::A),
            Codec::Pcmu => Self::Octets(Law::Mu),
            Codec::Relayed { .. } => Self::Relayed,
            Codec::Speech(_) | Codec::Sdus => Self::Frames,
        }
    }
}

/// What the octets of a 64 kbit/s channel mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Law {
    Clear,
    A,
    Mu,
}

impl Law {
    /// Whether one is A-law and the other mu-law.
    #[inline(always)]
    pub(crate) fn differs_from(self, other: Self) -> bool {
        self as u8 | other as u8 == Self::A as u8 | Self::Mu as u8
    }

    /// What stands in for a lost octet: silence, or the ones of an idle data channel.
    pub(crate) fn fill(self) -> u8 {
        match self {
            Self::Clear => 0xff,
            Self::A => g711::A_LAW_SILENCE,
            Self::Mu => g711::MU_LAW_SILENCE,
        }
    }
}

/// One unbroken stream: a termination, and a count of its restarts in the low eight bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceId(pub u32);

impl SourceId {
    pub const NONE: Self = Self(u32::MAX);
    /// The repacketiser of the bearer that the frame is on its way to.
    pub(crate) const REPACKETISER: Self = Self(u32::MAX - 1);

    /// A source that a bearer has followed, whose numbers no longer follow on.
    pub(crate) const FORGOTTEN: Self = Self(u32::MAX - 0x80);

    pub(crate) fn first_of(termination: TerminationId) -> Self {
        Self(termination.pack() << 8)
    }

    pub(crate) fn termination(self) -> TerminationId {
        TerminationId::unpack(self.0 >> 8)
    }

    pub(crate) fn is_of(self, termination: TerminationId) -> bool {
        self.termination() == termination
    }

    #[must_use]
    pub(crate) fn restarted(self) -> Self {
        Self(self.0 & !0xff | u32::from((self.0 as u8).wrapping_add(1)))
    }
}

/// Copies a payload. The 5 ms frame is common enough to be worth its own instructions.
#[inline(always)]
pub(crate) fn copy_payload(to: &mut [u8], from: &[u8]) {
    match (<&mut [u8; 40]>::try_from(&mut *to), <&[u8; 40]>::try_from(from)) {
        (Ok(to), Ok(from)) => *to = *from,
        _ => to.copy_from_slice(from),
    }
}
