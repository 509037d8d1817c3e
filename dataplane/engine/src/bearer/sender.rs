//! The sending half of a bearer: from a frame to an RTP packet, alone or in a multiplex.

use nbgw_wire::ids::{Dscp, PayloadType, Port};
use nbgw_wire::mux::{self, CompressedHeader, Form};
use nbgw_wire::rtp::{self, Header};
use nbgw_wire::up::{self, DataHeader, Rfci};

use super::cell::SharedBearer;
use super::stream::{MAX_DROPOUT, MAX_MISORDER};
use crate::context::Context;
use crate::frame::{Content, Frame, SourceId, copy_payload};
use crate::multiplexer::GroupId;
use crate::peer::Peer;
use crate::{BearerId, BearerSpec, DropReason, NetworkId, Outbound};

/// TS 29.414 6.4.2.4: "at least the first two RTP packets".
const FULL_HEADERS: u8 = 2;
/// Steps that a peer can rebuild from SN and TS with room to spare, whatever its method.
const SAFE_TICKS: u32 = 1 << 14;
const SAFE_SEQUENCE_STEP: u16 = 64;
const SAFE_PAUSE_SAMPLES: u32 = 8000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Plain,
    /// Support mode, before its Initialisation is complete.
    Uninitialised,
    Support {
        rfci: Rfci,
        payload_crc: bool,
    },
}

/// How a bearer's packets are multiplexed.
#[derive(Clone, Copy, Debug)]
pub(super) struct MuxRoute {
    pub group: GroupId,
    /// The peer's RTP port, kept here so that multiplexing reads one cache line.
    pub remote_port: Port,
    pub full: bool,
    pub compressed: bool,
}

/// The RTP header of a packet whose sequence number is simply the next.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    /// Sequence numbers to leave out before it.
    pub lost: u16,
    pub timestamp: u32,
    pub marker: bool,
    /// If it is not the agreed one.
    pub payload_type: Option<PayloadType>,
}

/// What follows the RTP header: the UP header in support mode, and the payload.
#[derive(Clone, Copy)]
struct Body<'a> {
    up_header: [u8; up::HEADER_OCTETS],
    up_octets: usize,
    payload: &'a [u8],
}

impl Body<'_> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.up_octets + self.payload.len()
    }

    #[inline(always)]
    fn write(&self, to: &mut [u8]) {
        // All four octets go first, so that no copy has to be of a length that varies.
        match to.first_chunk_mut() {
            Some(header) if self.up_octets > 0 => *header = self.up_header,
            _ => to
                .iter_mut()
                .zip(&self.up_header[..self.up_octets])
                .for_each(|(to, from)| *to = *from),
        }
        let payload = &mut to[self.up_octets..];
        copy_payload(payload, self.payload);
    }
}

#[derive(Debug)]
pub(super) struct Sender {
    pub id: BearerId,
    ssrc: u32,
    /// The source being followed, and what turns its numbers into ours.
    pub source: SourceId,
    pub timestamp_offset: u32,
    pub sequence_offset: u16,
    pub frame_number_offset: u8,
    pub next_sequence: u16,
    /// The sequence number of our last control frame, and roughly when it was sent.
    control_sequence: u16,
    control_era: u16,
    pub full_headers_due: u8,
    /// While this is set, `next_sequence` lags behind the run.
    pub in_run: bool,
    pub mux: Option<MuxRoute>,
    pub framing: Framing,
    pub content: Content,
    payload_type: PayloadType,
    pub clock_khz: u8,
    pub network: NetworkId,
    pub local_port: Port,
    pub dscp: Dscp,
}

impl Sender {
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
            control_sequence: 0,
            control_era: u16::MAX / 2,
            full_headers_due: FULL_HEADERS,
            in_run: false,
            mux: None,
            framing: if spec.up.is_some() { Framing::Uninitialised } else { Framing::Plain },
            content: Content::of(spec.codec),
            payload_type: spec.payload_type,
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
        (self.ssrc, self.next_sequence) = (old.ssrc, old.next_sequence);
        (self.control_sequence, self.control_era) = (old.control_sequence, old.control_era);
        if (old.content, old.clock_khz) == (self.content, self.clock_khz) {
            (self.source, self.timestamp_offset) = (old.source, old.timestamp_offset);
            (self.sequence_offset, self.frame_number_offset) =
                (old.sequence_offset, old.frame_number_offset);
        }
    }

    /// Sends a frame that is in this bearer's format already.
    #[inline(always)]
    pub(super) fn send_frame(
        &mut self,
        frame: &Frame<'_>,
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let cell = cx.directory.bearer_cell(self.id);
        self.end_run(cell);
        let ticks = match self.framing {
            Framing::Plain => frame.time,
            Framing::Uninitialised => return Err(self.withhold(DropReason::UpNotInitialised)),
            // TS 29.414 6.2.3.1.8: the clock is 16 kHz.
            Framing::Support { .. } => frame.time.wrapping_mul(2),
        };
        let step =
            frame.sequence.wrapping_add(self.sequence_offset).wrapping_sub(self.next_sequence);
        if frame.source != self.source || !(-MAX_MISORDER..MAX_DROPOUT).contains(&(step as i16)) {
            self.follow(*frame, ticks, cell, cx.clock);
        } else if (step as i16) < 0 && self.is_before_control(step.wrapping_neg(), cell) {
            return Err(DropReason::Late);
        }
        let mut header = Header {
            marker: false,
            payload_type: self.payload_type,
            sequence: frame.sequence.wrapping_add(self.sequence_offset),
            timestamp: ticks.wrapping_add(self.timestamp_offset),
            ssrc: self.ssrc,
        };
        let payload = frame.payload;
        if let Framing::Support { rfci, payload_crc } = self.framing {
            let (up_header, up_octets) = DataHeader {
                frame_number: (frame.sequence as u8).wrapping_add(self.frame_number_offset),
                fqc: frame.quality,
                rfci,
                payload_crc: payload_crc
                    .then(|| frame.payload_crc.unwrap_or_else(|| up::payload_crc(payload))),
            }
            .emit();
            return self.send(
                header,
                &[],
                Body { up_header, up_octets, payload },
                Form::Bicc,
                peer,
                cell,
                cx,
            );
        }
        header.marker = frame.marker;
        if let Content::Foreign(payload_type) = frame.content {
            header.payload_type = payload_type;
        }
        self.send(
            header,
            frame.extension,
            Body { up_header: [0; _], up_octets: 0, payload },
            Form::SipI,
            peer,
            cell,
            cx,
        )
    }

    /// Sends a packet of a framed bearer, which keeps its own time.
    #[inline(always)]
    pub(super) fn send_next(
        &mut self,
        stamp: Stamp,
        up_header: Option<DataHeader>,
        payload: &[u8],
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let header = Header {
            marker: stamp.marker,
            payload_type: stamp.payload_type.unwrap_or(self.payload_type),
            sequence: self.next_sequence.wrapping_add(stamp.lost),
            timestamp: stamp.timestamp,
            ssrc: self.ssrc,
        };
        let form = if up_header.is_some() { Form::Bicc } else { Form::SipI };
        let (up_header, up_octets) = up_header.map_or(([0; _], 0), |header| header.emit());
        let cell = cx.directory.bearer_cell(self.id);
        self.send(header, &[], Body { up_header, up_octets, payload }, form, peer, cell, cx)
    }

    /// Turns a framed bearer to a new source, and gives the timestamp of its first frame.
    pub(super) fn take_source(&mut self, source: SourceId, cx: &Context<'_>) -> u32 {
        let cell = cx.directory.bearer_cell(self.id);
        self.source = source;
        if cell.packets_sent.get() >= FULL_HEADERS.into() {
            self.full_headers_due = FULL_HEADERS;
        }
        self.timestamp_now(160, cell, cx.clock)
    }

    /// Sends a UP control frame. It takes the next sequence number, and data goes on after it.
    pub(super) fn send_control(
        &mut self,
        header: up::ControlHeader,
        payload: &[u8],
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let cell = cx.directory.bearer_cell(self.id);
        self.end_run(cell);
        let rtp = Header {
            marker: false,
            payload_type: self.payload_type,
            sequence: self.next_sequence,
            timestamp: self.timestamp_now(0, cell, cx.clock),
            ssrc: self.ssrc,
        };
        let body = Body { up_header: header.emit(payload), up_octets: up::HEADER_OCTETS, payload };
        self.send(rtp, &[], body, Form::Bicc, peer, cell, cx)?;
        self.sequence_offset = self.sequence_offset.wrapping_add(1);
        (self.control_sequence, self.control_era) = (rtp.sequence, era(cell));
        Ok(())
    }

    /// Whether a frame so far `behind` the next belongs before our last control frame, which has
    /// moved the numbers on. It would repeat one.
    #[cold]
    fn is_before_control(&self, behind: u16, cell: &SharedBearer) -> bool {
        era(cell).wrapping_sub(self.control_era) <= 1
            && behind >= self.next_sequence.wrapping_sub(self.control_sequence)
    }

    /// Whatever comes next is joined to the end of what was sent.
    pub(super) fn forget_source(&mut self) {
        if self.source != SourceId::NONE {
            self.source = SourceId::FORGOTTEN;
        }
    }

    /// A frame that we do not send takes no sequence number (RFC 3550 5.1).
    #[cold]
    fn withhold(&mut self, reason: DropReason) -> DropReason {
        self.forget_source();
        reason
    }

    /// Joins a new source's stream to the end of what was sent, so that the peer sees one stream.
    #[cold]
    fn follow(&mut self, frame: Frame<'_>, ticks: u32, cell: &SharedBearer, clock: u64) {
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
        self.timestamp_offset = self.timestamp_now(frame_samples, cell, clock).wrapping_sub(ticks);
        self.source = frame.source;
        if cell.packets_sent.get() >= FULL_HEADERS.into() {
            self.full_headers_due = FULL_HEADERS;
        }
    }

    /// The last timestamp sent plus the time since, in whole frames and at least one.
    fn timestamp_now(&self, frame_samples: u32, cell: &SharedBearer, clock: u64) -> u32 {
        let last = cell.last_sent_timestamp.get();
        if cell.packets_sent.get() == 0 {
            return last;
        }
        let passed = (clock as u32).wrapping_sub(cell.last_sent_clock.get());
        let frames = passed.saturating_add(frame_samples / 2).checked_div(frame_samples);
        let samples = u64::from(frames.unwrap_or(0).max(1)) * u64::from(frame_samples);
        last.wrapping_add((samples * u64::from(self.clock_khz) / 8) as u32)
    }

    #[inline(always)]
    #[allow(clippy::too_many_arguments, reason = "inlined, so that each stays in a register")]
    fn send(
        &mut self,
        header: Header,
        extension: &[u8],
        body: Body<'_>,
        form: Form,
        peer: &Peer,
        cell: &SharedBearer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let step = header.sequence.wrapping_sub(self.next_sequence);
        let ticks = header.timestamp.wrapping_sub(cell.last_sent_timestamp.get());
        let pause = (cx.clock as u32).wrapping_sub(cell.last_sent_clock.get());
        if step.wrapping_add(SAFE_SEQUENCE_STEP) > 2 * SAFE_SEQUENCE_STEP
            || ticks.wrapping_add(SAFE_TICKS) > 2 * SAFE_TICKS
            || pause > SAFE_PAUSE_SAMPLES
        {
            self.full_headers_due = FULL_HEADERS;
        }
        // TS 29.414 7.3.2.4: a header with an extension is never compressed.
        let compressible = self.full_headers_due == 0 && extension.is_empty();
        let length = form.octets() + body.len();
        match self.mux {
            Some(route) if route.compressed && compressible && length <= mux::MAX_PDU_OCTETS => {
                let entry = self.mux_header(route, true).emit(length as u8);
                cx.multiplex(
                    route.group,
                    mux::HEADER_OCTETS + length,
                    rtp::HEADER_OCTETS + body.len(),
                    #[inline(always)]
                    |to| {
                        let (start, rest) = to.split_at_mut(mux::HEADER_OCTETS + form.octets());
                        start[..mux::HEADER_OCTETS].copy_from_slice(&entry);
                        start[mux::HEADER_OCTETS..]
                            .copy_from_slice(&CompressedHeader::emit(&header)[..form.octets()]);
                        body.write(rest);
                    },
                );
            }
            _ => self.send_full(header, extension, body, peer, cx)?,
        }
        if step as i16 >= 0 {
            self.next_sequence = header.sequence.wrapping_add(1);
            cell.last_sent_timestamp.set(header.timestamp);
            cell.last_sent_clock.set(cx.clock as u32);
        }
        cell.count_sent(body.len());
        Ok(())
    }

    #[inline(never)]
    fn send_full(
        &mut self,
        header: Header,
        extension: &[u8],
        body: Body<'_>,
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let length = rtp::HEADER_OCTETS + extension.len() + body.len();
        let write = |to: &mut [u8]| {
            let (fixed, mut rest) = to.split_at_mut(rtp::HEADER_OCTETS);
            fixed.copy_from_slice(&header.emit(!extension.is_empty()));
            if !extension.is_empty() {
                rest[..extension.len()].copy_from_slice(extension);
                rest = &mut rest[extension.len()..];
            }
            body.write(rest);
        };
        match self.mux {
            Some(route) if route.full && length <= mux::MAX_PDU_OCTETS => {
                let entry = self.mux_header(route, false).emit(length as u8);
                cx.multiplex(route.group, mux::HEADER_OCTETS + length, length, |to| {
                    to[..mux::HEADER_OCTETS].copy_from_slice(&entry);
                    write(&mut to[mux::HEADER_OCTETS..]);
                });
            }
            _ if !peer.is_known() => return Err(self.withhold(DropReason::NoRemote)),
            _ if length > cx.directory.network(self.network).max_payload => {
                return Err(DropReason::TooLong);
            }
            route => {
                // What waits in the multiplex is older, and must not be overtaken.
                if let Some(route) = route {
                    cx.flush_multiplex(route.group);
                }
                write(&mut cx.packet[..length]);
                cx.send_packet(self.envelope(self.local_port, peer), length);
            }
        }
        self.full_headers_due = self.full_headers_due.saturating_sub(1);
        Ok(())
    }

    #[inline(always)]
    fn mux_header(&self, route: MuxRoute, compressed: bool) -> mux::Header {
        mux::Header {
            compressed,
            mux_id: route.remote_port.mux_id(),
            source_id: self.local_port.mux_id(),
        }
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

/// The packets sent, in units longer than any reordering, to tell one wrap of the numbers from the next.
fn era(cell: &SharedBearer) -> u16 {
    (cell.packets_sent.get() >> 8) as u16
}
