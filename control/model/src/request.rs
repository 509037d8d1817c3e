//! Calls and circuits as users describe them, in a file or in any control protocol.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::data::{DataRequest, Framing};
use crate::owner::Owner;

/// A new call, or a change to one.
#[derive(Clone, Debug, Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CallRequest {
    /// Unique, and not all digits.
    pub name: Option<Box<str>>,
    /// In a change, each entry applies to the termination at its position, and entries past the
    /// end are added.
    pub terminations: Vec<TerminationRequest>,
    /// Media flows both ways between any two terminations, unless a link says otherwise.
    pub topology: Vec<Link>,
    /// Isolates terminations whose codecs cannot be joined, in place of refusing the change.
    #[serde(skip)]
    pub isolate_incompatible: bool,
    /// Makes this a data call. In a change it replaces all of the former `data` and `framing`.
    pub data: Option<DataRequest>,
    /// For the 64 kbit/s side of a data call, in place of the one that TS 29.007 prescribes.
    pub framing: Option<Framing>,
}

/// The flow between two terminations, which are named by their positions from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub from: usize,
    pub to: usize,
    pub flow: Flow,
}

/// One format of an SDP media line: a codec, or `telephone-event`, or `CN`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RtpFormat {
    /// As in an `rtpmap`, where the usual clock rate may be left out.
    pub codec: Box<str>,
    /// Left out, the gateway chooses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload_type: Option<u16>,
    /// Left out of `formats`, it is whatever the peer has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fmtp: Option<Box<str>>,
}

/// Declares an enum that is one lower-case word in files and in JSON.
macro_rules! choices {
    ($($(#[$meta:meta])* $name:ident { $($body:tt)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
        #[serde(rename_all = "lowercase")]
        pub enum $name { $($body)* }
    )*};
}

choices! {
    /// The topology directions of RFC 3525 7.1.18.
    Flow { Bothway, Oneway, Isolate }

    TerminationType { Nb, Iu, Rtp, Tdm }

    /// Which way media passes, as seen from outside: `sendonly` sends to its peer and discards
    /// what the peer sends. `confecho` is `sendrecv` whose peer also hears itself.
    #[derive(Default)]
    Direction { #[default] SendRecv, SendOnly, RecvOnly, Inactive, Loopback, ConfEcho }

    /// Whether the peer (`in`) or the gateway (`out`) sends the UP Initialisation. `relay` takes
    /// the peer's, or passes on that of another termination if it comes first.
    #[derive(Default)]
    Init { #[default] In, Out, Relay }

    /// The mode of Iu UP.
    #[derive(Default)]
    UpMode { #[default] Support, Transparent }

    #[derive(Default)]
    Mux { #[default] Off, On, Compressed }

    /// The "delivery of erroneous SDUs" attribute: yes, no, and not applicable.
    #[derive(Default)]
    Delivery { #[default] Deliver, Discard, Unchecked }

    #[derive(Default)]
    Format { #[default] Cesopsn, Satop, Tdmoip }

    #[derive(Default)]
    LineType { #[default] E1, #[serde(rename = "e1-crc4")] E1Crc4, T1, #[serde(rename = "t1-sf")] T1Sf }

    #[derive(Default)]
    Clock { #[default] Host, Loop }
}

impl Direction {
    pub(crate) const fn sends(self) -> bool {
        matches!(self, Self::SendRecv | Self::SendOnly | Self::ConfEcho)
    }

    pub(crate) const fn receives(self) -> bool {
        matches!(self, Self::SendRecv | Self::RecvOnly | Self::ConfEcho)
    }
}

/// Declares each key once, with the termination types that take it.
macro_rules! termination_keys {
    ($($(#[$meta:meta])* $key:ident: $value:ty => $types:pat,)*) => {
        /// A new termination, or the keys to change in one.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub struct TerminationRequest {
            /// Required for a new termination.
            #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
            pub kind: Option<TerminationType>,
            /// In a change, takes the termination out of its call.
            #[serde(default, skip_serializing)]
            pub remove: bool,
            /// In a change that gives no `remote`, makes the peer unknown again.
            #[serde(skip)]
            pub forget_remote: bool,
            /// Only a signalling front end sets it.
            #[serde(skip)]
            pub owner: Option<Box<Owner>>,
            $($(#[$meta])* #[serde(skip_serializing_if = "Option::is_none")]
            pub $key: Option<$value>,)*
        }

        impl TerminationRequest {
            /// The first key given that a termination of type `kind` does not take.
            pub(crate) fn foreign_key(&self, kind: TerminationType) -> Option<&'static str> {
                use TerminationType::*;
                $(if self.$key.is_some() && !matches!(kind, $types) {
                    return Some(stringify!($key));
                })*
                None
            }

            /// All the keys that a termination of type `kind` does not take.
            pub fn foreign_keys(kind: TerminationType) -> impl Iterator<Item = &'static str> {
                use TerminationType::*;
                [$((!matches!(kind, $types)).then_some(stringify!($key)),)*].into_iter().flatten()
            }

            /// These keys, and for the rest those of `old` that type `kind` takes.
            pub(crate) fn over(&self, old: &Self, kind: TerminationType) -> Self {
                use TerminationType::*;
                let mut keys = Self {
                    kind: Some(kind),
                    remove: false,
                    forget_remote: false,
                    owner: self.owner.clone().or_else(|| old.owner.clone()),
                    $($key: self.$key.as_ref()
                        .or(old.$key.as_ref().filter(|_| matches!(kind, $types)))
                        .cloned(),)*
                };
                if self.forget_remote {
                    keys.remote = self.remote;
                }
                keys
            }
        }
    };
}

termination_keys! {
    direction: Direction => _,
    /// The controller's own note, which the gateway keeps and shows.
    label: Box<str> => _,
    /// `CLEARMODE`, `PCMA`, `PCMU`, `AMR`, `AMR-WB`, `EVS`, or `IUFP` for whatever the UP
    /// Initialisation lists. Between `rtp` terminations any other name is relayed; it
    /// may end in its clock rate, as in `opus/48000`.
    codec: Box<str> => _,
    /// May be left out where there is one network.
    network: Box<str> => Nb | Iu | Rtp,
    /// Even, and in the network's range. Left out, one is allocated.
    local_port: u16 => Nb | Iu | Rtp,
    /// The peer's RTP address and port.
    #[schema(value_type = Option<String>, example = "127.0.0.2:20000")]
    remote: SocketAddr => Nb | Iu | Rtp,
    /// The payload type that the gateway receives.
    payload_type: u16 => Nb | Iu | Rtp,
    /// The one that it sends, where that differs.
    remote_payload_type: u16 => Nb | Iu | Rtp,
    /// What the gateway may receive, best first. It chooses among them at each change of the call.
    formats: Box<[RtpFormat]> => Nb | Iu | Rtp,
    /// What the peer can receive, best first.
    remote_formats: Box<[RtpFormat]> => Nb | Iu | Rtp,
    /// Whether `formats` was not given, and only holds the numbers that the peer's have got.
    #[serde(skip)]
    formats_are_implied: bool => Rtp,
    /// Whether the peer has shown, by sending it, that it has the format in force.
    #[serde(skip)]
    format_is_heard: bool => Rtp,
    /// Where the peer takes RTCP, if not at the port after `remote`.
    #[schema(value_type = Option<String>, example = "127.0.0.2:20003")]
    remote_rtcp: Box<SocketAddr> => Nb | Iu | Rtp,
    /// Milliseconds of media in each packet sent.
    ptime_ms: u16 => Nb | Iu | Rtp,
    /// In place of `ptime_ms`: the nearest packet time that the codec can have.
    ptime_hint_ms: u16 => Rtp,
    /// The longest packet that the peer takes, or 0 for any.
    max_ptime_ms: u16 => Rtp,
    /// In place of `ptime_ms` while the codec is PCMA or PCMU. IPBCP sets it.
    pcm_ptime_ms: u16 => Nb,
    /// The playout delay while repacketising.
    jitter_ms: u16 => Nb | Iu | Rtp,
    dscp: u16 => Nb | Iu | Rtp,
    rtcp: bool => Nb | Iu | Rtp,
    /// Sends a keepalive when the peer becomes known, and unless it is 0, at this interval.
    keepalive_ms: u32 => Nb | Iu | Rtp,
    /// Takes the peer's address and port from its first valid packet, for a peer behind a NAT.
    latch: bool => Nb | Iu | Rtp,
    mux: Mux => Nb | Iu | Rtp,
    mode: UpMode => Iu,
    init: Init => Nb | Iu,
    /// The UP mode versions offered and accepted, of 1 and 2.
    up_versions: Box<[u16]> => Nb | Iu,
    /// What our Initialisation asks for: 0, with a payload CRC, or 1.
    pdu_type: u16 => Nb | Iu,
    erroneous_sdus: Delivery => Nb | Iu,
    /// T_INIT.
    init_timeout_ms: u16 => Nb | Iu,
    /// N_INIT.
    init_repeats: u16 => Nb | Iu,
    /// The codec's SDP format parameters.
    fmtp: Box<str> => Nb | Iu | Rtp,
    /// Speech payloads pass unread while the whole call has one codec and packing.
    passthrough: bool => Rtp,
    /// The payload type of telephone events (RFC 4733).
    dtmf_payload_type: u16 => Rtp,
    /// The one that they are sent under, where that differs.
    remote_dtmf_payload_type: u16 => Rtp,
    /// Whether the payload type uses RTP header extensions, which rule out compression.
    header_extensions: bool => Rtp,
    circuit: Box<str> => Tdm,
    timeslot: u16 => Tdm,
}

impl TerminationRequest {
    pub(crate) fn has_rtcp(&self) -> bool {
        self.rtcp.unwrap_or(true)
    }
}

/// A new circuit, or the keys to change in one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CircuitRequest {
    /// Required for a new circuit, and its id from then on.
    pub name: Option<Box<str>>,
    /// May be left out where there is one network.
    pub network: Option<Box<str>>,
    pub format: Option<Format>,
    pub line: Option<LineType>,
    /// Required for a new circuit. It lies outside the network's RTP ports.
    pub local_port: Option<u16>,
    /// Required for a new circuit.
    #[schema(value_type = Option<String>, example = "127.0.0.2:50000")]
    pub remote: Option<SocketAddr>,
    #[schema(example = "1-15,17-31")]
    pub timeslots: Option<Box<str>>,
    pub packet_ms: Option<u16>,
    /// An exact payload size, in place of `packet_ms`.
    pub payload_octets: Option<u16>,
    /// The playout delay that the buffers aim for.
    pub jitter_ms: Option<u16>,
    pub timing: Option<Clock>,
    /// With it, packets carry the optional RTP header.
    pub rtp_payload_type: Option<u16>,
    /// The octet sent in free timeslots and in place of what was lost.
    pub idle_pattern: Option<u16>,
    pub dscp: Option<u16>,
    /// Left out, the least loaded worker takes the circuit.
    pub worker: Option<u16>,
}

impl CircuitRequest {
    /// These keys, and for the rest those of `old`.
    pub(crate) fn over(self, old: Self) -> Self {
        let keeps_size = self.packet_ms.is_none();
        Self {
            name: self.name.or(old.name),
            network: self.network.or(old.network),
            format: self.format.or(old.format),
            line: self.line.or(old.line),
            local_port: self.local_port.or(old.local_port),
            remote: self.remote.or(old.remote),
            timeslots: self.timeslots.or(old.timeslots),
            packet_ms: self.packet_ms.or(old.packet_ms),
            payload_octets: self.payload_octets.or(old.payload_octets.filter(|_| keeps_size)),
            jitter_ms: self.jitter_ms.or(old.jitter_ms),
            timing: self.timing.or(old.timing),
            rtp_payload_type: self.rtp_payload_type.or(old.rtp_payload_type),
            idle_pattern: self.idle_pattern.or(old.idle_pattern),
            dscp: self.dscp.or(old.dscp),
            worker: self.worker.or(old.worker),
        }
    }
}
