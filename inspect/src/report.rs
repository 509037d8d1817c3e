//! What `inspect` finds. The names of the fields are those of its JSON.

use std::fmt;
use std::net::SocketAddr;

use serde::Serialize;

use crate::capture::Flow;
use crate::codec::Format;
use crate::line::Line;

#[derive(Debug, Serialize)]
pub struct Report {
    pub capture: Summary,
    pub streams: Vec<Stream>,
    pub multiplexes: Vec<Multiplex>,
    pub negotiations: Vec<Negotiation>,
    /// Of all streams together.
    #[serde(skip)]
    pub(crate) timeline: Option<Timeline>,
}

/// Each packet of the file is in one of `media`, `rtcp`, `other` and `foreign`.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub packets: u64,
    pub media: u64,
    pub rtcp: u64,
    pub other: u64,
    pub foreign: u64,
    pub out_of_order: u64,
    pub truncated: u64,
    pub cut_short: bool,
    /// Since 1970. Every other time counts from this one.
    pub start_s: f64,
    pub duration_s: f64,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Rtp,
    /// Iu UP or Nb UP, which are the same on the wire.
    Up,
    Cesopsn,
    Satop,
    Tdmoip,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Rtp => "RTP",
            Self::Up => "Iu/Nb UP",
            Self::Cesopsn => "CESoPSN",
            Self::Satop => "SAToP",
            Self::Tdmoip => "TDMoIP",
        })
    }
}

/// One direction of a call or of a pseudowire.
#[derive(Debug, Serialize)]
pub struct Stream {
    pub number: usize,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub kind: Kind,
    pub codec: Option<&'static str>,
    pub fmtp: Option<&'static str>,
    pub payload_type: Option<u8>,
    pub payload_types: Vec<PayloadCount>,
    pub ssrc: Option<u32>,
    pub clock_hz: Option<u32>,
    pub packet_ms: Option<f64>,
    pub start_s: f64,
    pub duration_s: f64,
    pub packets: u64,
    pub lost: u64,
    pub reordered: u64,
    pub duplicates: u64,
    /// How often a new SSRC began, or the sequence numbers began anew.
    pub restarts: u64,
    pub jitter_mean_ms: Option<f64>,
    pub jitter_max_ms: Option<f64>,
    pub gap_max_ms: f64,
    /// `None` where there is no CRC.
    pub crc_errors: Option<u64>,
    pub rtcp_packets: u64,
    /// The number of the multiplex that carried it last.
    pub multiplex: Option<usize>,
    pub multiplexed: u64,
    pub compressed: u64,
    pub up: Option<Up>,
    pub pseudowire: Option<Pseudowire>,
    #[serde(skip)]
    pub(crate) format: Format,
    #[serde(skip)]
    pub(crate) line: Option<Line>,
    #[serde(skip)]
    pub(crate) timeline: Option<Timeline>,
}

#[derive(Debug, Serialize)]
pub struct PayloadCount {
    pub payload_type: u8,
    pub codec: Option<&'static str>,
    pub packets: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Up {
    pub data_frames: u64,
    pub control_frames: u64,
    pub header_crc_errors: u64,
    pub payload_crc_errors: u64,
    /// Data frames whose FQC is not "good".
    pub bad_frames: u64,
    pub initialisations: u64,
    /// The last that this stream sent.
    pub initialisation: Option<Initialisation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Initialisation {
    pub versions: Vec<u8>,
    pub pdu_type: u8,
    pub rfcis: Vec<Rfc>,
    /// `None` if the capture has none.
    pub answer: Option<Answer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Rfc {
    pub rfci: u8,
    pub subflow_bits: Vec<u16>,
    pub ipti: Option<u8>,
    pub mode: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Answer {
    Ack { version: u8 },
    Nack { cause: Option<u8> },
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Pseudowire {
    pub timeslots: u8,
    pub line: Option<&'static str>,
    pub payload_octets: u16,
    /// Packets with the L bit: the sender's circuit has failed.
    pub failed: u64,
    /// Packets with the R bit: the sender is losing packets.
    pub remote_loss: u64,
    pub malformed: u64,
}

/// One direction of a multiplex. Octets are those of IP packets.
#[derive(Debug, Serialize)]
pub struct Multiplex {
    pub number: usize,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub packets: u64,
    pub streams: u64,
    pub pdus: u64,
    pub compressed: u64,
    pub malformed: u64,
    pub octets: u64,
    /// What its PDUs would take as packets of their own, with whole RTP headers.
    pub plain_octets: u64,
    pub saved_percent: f64,
    pub kbit_per_s: Option<f64>,
    pub saved_kbit_per_s: Option<f64>,
}

/// What one end of a bearer last said in RTCP (TS 29.414 6.4.3). The addresses are those of RTP.
#[derive(Debug, Serialize)]
pub struct Negotiation {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub first_s: f64,
    pub packets: u64,
    /// What it is ready to receive, and where.
    pub multiplexing: bool,
    pub compression: bool,
    pub mux_port: u16,
    /// What it says that it sends.
    pub selection: &'static str,
    /// Whether the other end made an offer too.
    pub answered: bool,
}

/// A stretch of time in equal parts.
#[derive(Clone, Debug)]
pub(crate) struct Timeline {
    pub start_s: f64,
    pub part_s: f64,
    pub parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Part {
    pub packets: u32,
    pub lost: u32,
    pub jitter_max_ms: f32,
}

impl Stream {
    pub(crate) fn flow(&self) -> Flow {
        Flow { source: self.source, destination: self.destination }
    }

    pub fn loss_percent(&self) -> f64 {
        100.0 * self.lost as f64 / (self.packets - self.duplicates + self.lost).max(1) as f64
    }
}
