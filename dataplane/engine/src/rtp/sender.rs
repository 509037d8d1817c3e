//! The stream that a bearer sends: its numbers, and how a source's are turned into them.

use nbgw_wire::ids::{Dscp, PayloadType, Port};

use crate::base::{
    BearerId, BearerSpec, Content, DropReason, Frame, GroupId, Media, NetworkId, Outbound, Peer,
    SourceId,
};
use crate::shared::SharedBearer;
use crate::up::Framing;

/// How a bearer's packets are multiplexed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MuxRoute {
    pub group: GroupId,
    /// The peer's RTP port, kept here so that multiplexing reads one cache line.
    pub remote_port: Port,
    pub full: bool,
    pub compressed: bool,
}

#[derive(Debug)]
pub(crate) struct Sender {
    pub id: BearerId,
    pub ssrc: u32,
    /// The source being followed, and what turns its numbers into ours.
    pub source: SourceId,
    pub timestamp_offset: u32,
    pub sequence_offset: u16,
    pub frame_number_offset: u8,
    pub next_sequence: u16,
    /// The size of the 64 kbit/s frames that are sent as they come. Zero is any.
    pub passes: u16,
    pub full_headers_due: u8,
    /// While this is set, `next_sequence` lags behind the run.
    pub in_run: bool,
    pub mux: Option<MuxRoute>,
    pub framing: Framing,
    pub media: Media,
    pub payload_type: PayloadType,
    pub clock_khz: u8,
    pub network: NetworkId,
    pub local_port: Port,
    pub dscp: Dscp,
}

impl Sender {
    /// TS 29.414 6.4.2.4: "at least the first two RTP packets".
    pub(super) const FULL_HEADERS: u8 = 2;

    pub(super) fn new(
        id: BearerId,
        (network, local_port): (NetworkId, Port),
        spec: &BearerSpec,
    ) -> Self {
        Self {
            id,
            ssrc: spec.origin.ssrc,
            source: SourceId::NONE,
            timestamp_offset: 0,
            sequence_offset: 0,
            frame_number_offset: 0,
            next_sequence: spec.origin.sequence,
            passes: spec.packet_octets.unwrap_or(0),
            full_headers_due: Self::FULL_HEADERS,
            in_run: false,
            mux: None,
            framing: if spec.up.is_some() { Framing::Uninitialised } else { Framing::Plain },
            media: Media::of(spec.codec),
            payload_type: spec.sent_payload_type(),
            clock_khz: spec.clock_khz(),
            network,
            local_port,
            dscp: spec.dscp,
        }
    }

    /// The stream goes on where it was. The caller restores `framing` and `mux`.
    pub(super) fn modify(&mut self, spec: &BearerSpec) {
        let new = Self::new(self.id, (self.network, self.local_port), spec);
        let old = std::mem::replace(self, new);
        self.next_sequence = old.next_sequence;

        if (old.media, old.clock_khz) == (self.media, self.clock_khz) {
            (self.source, self.timestamp_offset) = (old.source, old.timestamp_offset);
            (self.sequence_offset, self.frame_number_offset) =
                (old.sequence_offset, old.frame_number_offset);
        }
    }

    /// Turns to a new source, and gives the timestamp of its first frame.
    pub(super) fn take_source(
        &mut self,
        source: SourceId,
        frame_samples: u32,
        shared: &SharedBearer,
        clock: u64,
    ) -> u32 {
        self.source = source;
        if shared.packets_sent.get() >= Self::FULL_HEADERS.into() {
            self.full_headers_due = Self::FULL_HEADERS;
        }
        self.timestamp_now(frame_samples, shared, clock)
    }

    /// Takes the numbers back from a run.
    #[inline(always)]
    pub(super) fn end_run(&mut self, shared: &SharedBearer) {
        if self.in_run {
            self.in_run = false;
            self.next_sequence = shared.outgoing.next_sequence.get();
            shared.outgoing.key.set(0);
        }
    }

    /// Whatever comes next is joined to the end of what was sent.
    pub(super) fn forget_source(&mut self) {
        if self.source != SourceId::NONE {
            self.source = SourceId::FORGOTTEN;
        }
    }

    /// A frame that we do not send takes no sequence number (RFC 3550 5.1).
    #[cold]
    pub(super) fn withhold(&mut self, reason: DropReason) -> DropReason {
        self.forget_source();
        reason
    }

    /// Joins a new source's stream to the end of what was sent, so that the peer sees one stream.
    /// Says whether that leaves a pause in 64 kbit/s media (RFC 3551 4.1).
    #[cold]
    pub(super) fn follow(
        &mut self,
        frame: Frame<'_>,
        ticks: u32,
        shared: &SharedBearer,
        clock: u64,
    ) -> bool {
        let frame_samples = if matches!(frame.content, Content::Octets(_)) {
            frame.payload.len() as u32
        } else {
            160
        };
        let next_frame_number = match self.source {
            SourceId::NONE => 0,
            _ => (self.next_sequence.wrapping_sub(self.sequence_offset) as u8)
                .wrapping_add(self.frame_number_offset),
        };
        self.frame_number_offset = next_frame_number.wrapping_sub(frame.sequence as u8);
        self.sequence_offset = self.next_sequence.wrapping_sub(frame.sequence);
        let timestamp = self.take_source(frame.source, frame_samples, shared, clock);
        self.timestamp_offset = timestamp.wrapping_sub(ticks);
        matches!(frame.content, Content::Octets(_))
            && timestamp.wrapping_sub(shared.last_sent_timestamp.get()) > frame_samples
    }

    /// The last timestamp sent plus the time since, in whole frames and at least one.
    pub(super) fn timestamp_now(
        &self,
        frame_samples: u32,
        shared: &SharedBearer,
        clock: u64,
    ) -> u32 {
        let last = shared.last_sent_timestamp.get();
        if shared.packets_sent.get() == 0 {
            return last;
        }
        let passed = (clock as u32).wrapping_sub(shared.last_sent_clock.get());
        let frames = passed.saturating_add(frame_samples / 2).checked_div(frame_samples);
        let samples = u64::from(frames.unwrap_or(0).max(1)) * u64::from(frame_samples);
        last.wrapping_add((samples * u64::from(self.clock_khz) / 8) as u32)
    }

    #[inline]
    pub(super) fn envelope(&self, local_port: Port, peer: &Peer) -> Outbound<'static> {
        Outbound {
            network: self.network,
            local_port,
            remote: peer.address(),
            dscp: self.dscp,
            payload: &[],
        }
    }
}
