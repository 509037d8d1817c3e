//! What control asks of the engine, as plain values that control has already validated.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use nbgw_wire::csd::assumed::RateCodes;
use nbgw_wire::csd::{Framing, Service};
use nbgw_wire::ids::{Dscp, PayloadType, Port, Timeslots};
use nbgw_wire::speech::Format;

use super::{Nanos, NetworkId, WorkerId};

/// The largest UDP payload that the engine sends.
pub const MAX_DATAGRAM: usize = 9000;

/// The longest playout delay that a jitter buffer can aim for.
pub const MAX_JITTER: Nanos = Nanos::from_millis(200);

/// Everything that sizes the tables. It is fixed while the gateway runs.
#[derive(Clone, Debug)]
pub struct Layout {
    pub networks: Vec<NetworkSpec>,
    pub workers: u8,
    pub max_circuits: u16,
    /// The longest that a PDU waits for others to fill its multiplex (TS 29.414 6.4.2.3).
    pub mux_hold: Nanos,
    pub transcoding: TranscodingLayout,
}

/// The default has no room for a processor.
#[derive(Clone, Copy, Debug, Default)]
pub struct TranscodingLayout {
    pub threads: u8,
    /// Of all processors together. A transcoder has two.
    pub ports: u32,
}

impl Layout {
    /// They are numbered on from the workers, and are sent records as workers are.
    pub fn codec_threads(&self) -> impl Iterator<Item = WorkerId> + use<> {
        (self.workers..self.workers + self.transcoding.threads).map(WorkerId)
    }
}

/// The even ports, one after another, at which a network takes multiplexes. Each call announces
/// its worker's (TS 29.414 6.4.3.3), and any of them serves every call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MuxPorts {
    first: Port,
    count: u8,
}

impl MuxPorts {
    /// `None` unless they are all even ports.
    pub fn new(first: Port, count: u8) -> Option<Self> {
        let fits = usize::from(first.0) + 2 * usize::from(count) <= 1 << u16::BITS;
        (first.is_rtp() && first.0 != 0 && fits).then_some(Self { first, count })
    }

    pub fn first(self) -> Option<Port> {
        self.iter().next()
    }

    pub fn iter(self) -> impl Iterator<Item = Port> {
        (0..u16::from(self.count)).map(move |place| Port(self.first.0 + 2 * place))
    }

    #[inline]
    pub fn contains(self, port: Port) -> bool {
        port.is_rtp() && port.0.wrapping_sub(self.first.0) / 2 < u16::from(self.count)
    }

    pub fn of(self, worker: WorkerId) -> Option<Port> {
        self.iter().nth(worker.0.checked_rem(self.count)?.into())
    }
}

#[derive(Clone, Debug)]
pub struct NetworkSpec {
    pub address: IpAddr,
    /// RTP and RTCP ports: from an even one to an odd one.
    pub ports: RangeInclusive<Port>,
    /// Outside `ports`.
    pub mux_ports: MuxPorts,
    /// The MTU less the IP and UDP headers: 512 to [`MAX_DATAGRAM`].
    pub max_payload: usize,
}

/// What a termination carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Codec {
    /// 64 kbit/s, never converted (RFC 4040).
    #[default]
    Clearmode,
    Pcma,
    Pcmu,
    /// Passed between two plain RTP bearers without being read.
    Relayed {
        clock_khz: u8,
    },
    /// AMR, AMR-WB or EVS.
    Speech(Format),
    /// In support mode: whatever the Initialisation lists.
    Sdus,
}

impl Codec {
    /// Whether its media comes in frames that must stay whole.
    pub const fn is_framed(self) -> bool {
        matches!(self, Self::Speech(_) | Self::Sdus)
    }
}

/// A termination on RTP: `nb`, `rtp` or `iu`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BearerSpec {
    /// Until this is known nothing is sent, and only an Initialisation is accepted.
    pub remote: Option<SocketAddr>,
    /// Where RTCP goes and comes from, if not the port after `remote` (RFC 3605).
    pub rtcp_remote: Option<SocketAddr>,
    /// The codec's, in what is received.
    pub payload_type: PayloadType,
    /// A second number under which the codec is received.
    pub alias_payload_type: Option<PayloadType>,
    /// The codec's in what is sent, if that is another.
    pub remote_payload_type: Option<PayloadType>,
    /// That of the telephone events (RFC 4733) that are received.
    pub event_payload_type: Option<PayloadType>,
    /// That of the events that are sent. Without it they count among `passed_types`.
    pub remote_event_payload_type: Option<PayloadType>,
    /// The clock of the events' durations, if it is not the codec's.
    pub event_clock_khz: Option<u8>,
    /// The numbers under which other packets are sent as they came.
    pub passed_types: PayloadTypes,
    /// On Iu the payload type that is received means nothing (TS 25.414 5.1.3.3.1.6).
    pub iu: bool,
    /// Whether a frame is dropped rather than sent after a later one (TS 29.414 7.4.9).
    pub keeps_order: bool,
    pub codec: Codec,
    /// Support mode of the UP protocol inside RTP. `None` is plain RTP.
    pub up: Option<UpSpec>,
    /// For the Iu bearer of a data call.
    pub data: Option<DataSpec>,
    /// Octets of 64 kbit/s media in each packet sent, at most 1,280; frames of another size are
    /// repacketised. `None` sends frames at the size they come, which support mode cannot do.
    /// For speech in plain RTP, each 160 stand for one frame.
    pub packet_octets: Option<u16>,
    /// The playout delay while repacketising frames from another bearer. `None` where they come
    /// from a timeslot, in order and paced already.
    pub jitter: Option<Nanos>,
    /// Whether those may be as long as the packets of plain RTP, which takes a larger buffer.
    pub takes_long_packets: bool,
    pub dscp: Dscp,
    /// Whether the bearer takes PDUs from the multiplex port.
    pub accepts_mux: bool,
    /// While `remote` is not known, the first to send RTP becomes the peer.
    pub learns_remote: bool,
    /// Whether the peer is wherever its media comes from, as behind a NAT.
    pub latch: bool,
    /// A modification reads only the SSRC, and leaves the stream continuous.
    pub origin: StreamOrigin,
}

impl BearerSpec {
    /// The rate of the RTP timestamp. In support mode it is 16 kHz (TS 29.414 6.2.3.1.8).
    pub fn clock_khz(&self) -> u8 {
        match (self.up, self.codec) {
            (Some(_), _) => 16,
            _ if self.data.is_some() => 16,
            (None, Codec::Relayed { clock_khz }) => clock_khz,
            (None, Codec::Speech(format)) => format.family.clock_khz(),
            (None, Codec::Clearmode | Codec::Pcma | Codec::Pcmu | Codec::Sdus) => 8,
        }
    }

    /// The payload type under which the codec is sent.
    pub fn sent_payload_type(&self) -> PayloadType {
        self.remote_payload_type.unwrap_or(self.payload_type)
    }

    /// Whether its peer chooses how much 64 kbit/s media a packet has, up to 200 ms (RFC 3551 4.2).
    pub fn gives_long_packets(&self) -> bool {
        self.up.is_none() && matches!(self.codec, Codec::Clearmode | Codec::Pcma | Codec::Pcmu)
    }

    /// Whether the bearer gives and takes 64 kbit/s through a rate adaptor.
    pub fn is_adapted(&self) -> bool {
        self.data.is_some_and(|data| data.adaption.is_some())
    }

    /// Whether a bearer that changes from `old` to this stays initialised. A table that is not this
    /// end's own outlives a change of codec.
    pub fn keeps_table_of(&self, old: &Self) -> bool {
        let rab = |spec: &Self| spec.data.map(|data| DataSpec { adaption: None, ..data });
        let same_media =
            (self.codec, self.packet_octets, rab(self)) == (old.codec, old.packet_octets, rab(old));
        let (Some(up), Some(old_up)) = (self.up, old.up) else { return self.up == old.up };
        let same_role =
            up.init == old_up.init || [up.init, old_up.init].contains(&InitDirection::Relay);
        // Relayed SDUs may be those of any codec.
        let relays = |spec: &Self| spec.codec == Codec::Sdus && rab(self).or(rab(old)).is_none();
        let suits = self.codec.is_framed() && old.codec.is_framed() || relays(self) || relays(old);
        let borrowed = suits && up.init != InitDirection::Out;
        same_role && (same_media || borrowed) && up == UpSpec { init: up.init, ..old_up }
    }
}

/// A set of payload types. The default has all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PayloadTypes([u8; 16]);

impl PayloadTypes {
    pub const ALL: Self = Self([0xff; _]);
    pub const NONE: Self = Self([0; _]);

    pub const fn contains(self, payload_type: PayloadType) -> bool {
        u128::from_le_bytes(self.0) >> payload_type.get() & 1 == 1
    }
}

impl Default for PayloadTypes {
    fn default() -> Self {
        Self::ALL
    }
}

impl FromIterator<PayloadType> for PayloadTypes {
    fn from_iter<I: IntoIterator<Item = PayloadType>>(types: I) -> Self {
        Self(types.into_iter().fold(0_u128, |set, each| set | 1 << each.get()).to_le_bytes())
    }
}

/// Circuit-switched data on Iu (TS 29.007 12.2 and 12.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataSpec {
    pub service: Service,
    /// Whether a non-transparent RAB of four traffic channels also has the rate of three.
    pub three_channels: bool,
    /// Needs [`Codec::Sdus`]. Without it, SDUs are relayed.
    pub adaption: Option<Adaption>,
}

/// How an Iu bearer's SDUs become 64 kbit/s for the rest of its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adaption {
    /// One that [converts](Framing::converts) the service.
    pub framing: Framing,
    pub codes: RateCodes,
    /// The playout delay of transparent SDUs.
    pub jitter: Nanos,
    /// How many times 5 ms the bearer gives at once. Only a timeslot takes more than one.
    pub blocks_per_tick: u8,
}

impl Adaption {
    pub(crate) const MAX_BLOCKS_PER_TICK: u8 = 4;
}

/// The random values that an RTP stream starts from (RFC 3550 5.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamOrigin {
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
}

/// Support mode of Nb UP (TS 29.415) or Iu UP (TS 25.415).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UpSpec {
    pub init: InitDirection,
    /// The mode versions offered and accepted: bit 0 is version 1, bit 1 is version 2.
    pub versions: u16,
    /// Whether our own Initialisation asks for PDU type 0, with a payload CRC, or type 1.
    pub payload_crc: bool,
    pub erroneous_sdus: ErroneousSdus,
    /// T_INIT.
    pub init_timeout: Nanos,
    /// N_INIT: how often an Initialisation frame is repeated.
    pub init_repeats: u8,
}

impl UpSpec {
    pub const fn new(init: InitDirection) -> Self {
        Self {
            init,
            versions: 0b11,
            payload_crc: true,
            erroneous_sdus: ErroneousSdus::Deliver,
            init_timeout: Nanos::from_millis(1000),
            init_repeats: 3,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InitDirection {
    /// Wait for the peer's Initialisation.
    In,
    /// Send one as soon as the peer's address is known.
    Out,
    /// Take the peer's, or pass on that of a [partner](crate::Directory::introduce) if it is first.
    Relay,
}

/// The "delivery of erroneous SDUs" attribute.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ErroneousSdus {
    /// "Yes": a frame whose payload CRC fails goes on, marked bad.
    #[default]
    Deliver,
    /// "No": such a frame is dropped, and so is one that arrives marked bad.
    Discard,
    /// "Not applicable": the payload CRC is not checked, and is passed on as it came.
    Unchecked,
}

/// The outcome of RTCP negotiation for one bearer's sending direction (TS 29.414 6.4.3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Multiplexing {
    /// The peer's "Local MUX UDP port".
    pub port: Port,
    /// Whether PDUs with full headers may be multiplexed.
    pub full: bool,
    /// Whether headers may be compressed.
    pub compressed: bool,
}

/// One TDM pseudowire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CircuitSpec {
    pub network: NetworkId,
    /// Outside the network's RTP ports.
    pub local_port: Port,
    pub remote: SocketAddr,
    pub dscp: Dscp,
    pub format: CircuitFormat,
    pub timeslots: Timeslots,
    /// The packet period, 1 to 8. A format of fixed-size units takes the nearest size.
    pub packet_ms: u8,
    /// An exact payload size, within [`Self::payload_limits`], in place of `packet_ms`.
    pub payload_octets: Option<u16>,
    /// The playout delay of both directions.
    pub jitter: Nanos,
    /// With a payload type, packets carry the optional RTP header.
    pub rtp: Option<PayloadType>,
    pub timing: Timing,
    /// Sent in free timeslots, and in place of what a call has lost.
    pub idle_pattern: u8,
    /// Given to the calls in place of a lost packet.
    pub replacement: u8,
    pub origin: StreamOrigin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CircuitFormat {
    /// RFC 5086.
    Cesopsn,
    /// RFC 4553.
    Satop(Line),
    /// RFC 5087, structured AAL1.
    Tdmoip,
}

/// The line that SAToP carries, with its G.704 framing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    /// Basic frames. It also receives from a peer that sends CRC-4.
    E1,
    /// With the CRC-4 multiframe.
    E1Crc4,
    /// The 24-frame multiframe (ESF).
    T1,
    /// The 12-frame multiframe (SF, or D4).
    T1Sf,
}

/// Where a circuit takes its clock from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    Host,
    /// Recovered from the incoming stream.
    Loop,
}
