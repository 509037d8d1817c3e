//! What a payload type stands for.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::{Family, FrameType, Packing};
use nbgw_wire::up::RfcSet;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Codec {
    Pcma,
    Pcmu,
    /// 64 kbit/s of anything.
    Clearmode,
    /// In UP, the packing means nothing.
    Speech(Family, Packing),
    /// Telephone events (RFC 4733).
    Events,
    ComfortNoise,
    /// Known only by its name.
    Named(&'static str),
    #[default]
    Unknown,
}

impl Codec {
    /// The static audio types of RFC 3551 6, with their clock rates.
    pub(crate) fn of_static(payload_type: PayloadType) -> Option<(Self, u32)> {
        let named = |name| (Self::Named(name), 8000);
        Some(match payload_type.get() {
            0 => (Self::Pcmu, 8000),
            3 => named("GSM"),
            4 => named("G723"),
            5 => named("DVI4"),
            7 => named("LPC"),
            8 => (Self::Pcma, 8000),
            9 => named("G722"),
            10 | 11 => (Self::Named("L16"), 44_100),
            12 => named("QCELP"),
            13 => (Self::ComfortNoise, 8000),
            15 => named("G728"),
            18 => named("G729"),
            _ => return None,
        })
    }

    /// What an Initialisation's sizes say. RFCIs are the initiator's choice, and say nothing.
    pub(crate) fn of_table(table: &RfcSet) -> Self {
        let sizes = || table.iter().map(|rfc| rfc.bits()).filter(|bits| *bits > 0);
        let fits = |family: &Family| sizes().all(|bits| family.frame_type_of(bits).is_some());
        match Family::ALL.into_iter().find(fits) {
            _ if sizes().next().is_none() => Self::Unknown,
            Some(family) => Self::in_up(family),
            None if sizes().all(|bits| matches!(bits, 320 | 1280)) => Self::Clearmode,
            None => Self::Unknown,
        }
    }

    pub(crate) fn in_up(family: Family) -> Self {
        Self::Speech(family, Packing::OctetAligned)
    }

    /// As in SDP.
    pub(crate) fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::Pcma => "PCMA",
            Self::Pcmu => "PCMU",
            Self::Clearmode => "CLEARMODE",
            Self::Speech(family, _) => family.name(),
            Self::Events => "telephone-event",
            Self::ComfortNoise => "CN",
            Self::Named(name) => name,
            Self::Unknown => return None,
        })
    }

    /// Whether it only goes along with a stream's real codec.
    pub(crate) fn is_companion(self) -> bool {
        matches!(self, Self::Events | Self::ComfortNoise)
    }
}

/// The frame that an SDU of so many octets is.
pub(crate) fn sdu_frame_type(family: Family, octets: usize) -> Option<FrameType> {
    let found = family.frame_types().find(|it| family.sdu_bits(*it).div_ceil(8) == octets);
    found.or((octets == 0).then_some(FrameType::NO_DATA))
}

/// How the payloads of one payload type are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Format {
    /// They are PDUs of Iu UP or Nb UP, in support mode.
    pub up: bool,
    pub codec: Codec,
    pub clock_hz: Option<u32>,
    /// The shortest step of the timestamp from one packet to the next.
    pub packet_ticks: Option<u32>,
}
