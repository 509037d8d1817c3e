//! The receiving half of a bearer: from an RTP packet, full or compressed, to its place in the stream.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::mux::{CompressedHeader, Form};
use nbgw_wire::rtp::{Header, Packet};
use nbgw_wire::up::{Cause, ErrorEvent, Pdu, Procedure};

use super::Bearer;
use crate::base::{
    BLOCK, BearerSpec, Content, DropReason, ErroneousSdus, Frame, Media, Peer, SourceId,
};
use crate::context::Context;
use crate::payload::{Payload, Received, Transport, trim_sdu};
use crate::shared::SharedBearer;
use crate::source::{Break, Marks, Stream, Timeline};
use crate::up::{fault, judge_sdu};

/// No RFCI has this value.
const NO_RFCI: u8 = 0xff;

#[derive(Debug)]
pub(crate) struct Receiver {
    pub stream: Stream,
    pub timeline: Timeline,
    /// The last RFCI looked up, and the octets of its SDU.
    pub rfci: u8,
    pub sdu_octets: u16,
    pub media: Media,
    pub payload_type: PayloadType,
    /// Present in support mode.
    pub erroneous_sdus: Option<ErroneousSdus>,
    pub accepts_mux: bool,
    /// While this is set, the stream and the timeline lag behind the run.
    pub in_run: bool,
}

impl Receiver {
    pub(super) fn new(source: SourceId, spec: &BearerSpec) -> Self {
        Self {
            stream: Stream::new(source, spec.clock_khz()),
            timeline: Timeline::default(),
            rfci: NO_RFCI,
            sdu_octets: 0,
            media: Media::of(spec.codec),
            payload_type: spec.payload_type,
            erroneous_sdus: spec.up.map(|up| up.erroneous_sdus),
            accepts_mux: spec.accepts_mux,
            in_run: false,
        }
    }

    pub(super) fn modify(&mut self, spec: &BearerSpec) {
        let new = Self::new(self.stream.source, spec);
        let same_framing = self.erroneous_sdus.is_some() == spec.up.is_some();
        if same_framing && (new.media, new.stream.clock_khz) == (self.media, self.stream.clock_khz)
        {
            *self = Self { stream: self.stream, timeline: self.timeline, ..new };
        } else {
            *self = new;
        }
    }

    pub(crate) fn expects_sdus_of(&self, octets: usize) -> bool {
        self.rfci != NO_RFCI && usize::from(self.sdu_octets) == octets
    }

    /// Gives the stream and the timeline the frames that a run has counted.
    #[inline(always)]
    pub(super) fn end_run(&mut self, shared: &SharedBearer) {
        if self.in_run {
            std::hint::cold_path();
            let (run, sequence) = (&shared.incoming, shared.highest_sequence.get() as u16);
            let (timestamp, time) = (run.timestamp.get(), run.time.get().wrapping_sub(BLOCK));
            let octets = self.timeline.catch_up(sequence, timestamp, time);
            self.stream.catch_up(octets / BLOCK, timestamp, run.transit.get());
            run.peer.set(0);
            self.in_run = false;
        }
    }

    /// The RFCI table has changed.
    pub(super) fn forget_rfci(&mut self) {
        self.rfci = NO_RFCI;
    }

    #[inline(always)]
    fn expand<'a>(&self, pdu: &'a [u8], shared: &SharedBearer, clock: u64) -> Option<Packet<'a>> {
        let form = if self.erroneous_sdus.is_some() { Form::Bicc } else { Form::SipI };
        let (compressed, payload) = CompressedHeader::parse(form, pdu)?;
        let frame_ticks = || match (self.media, form) {
            (Media::Octets(_), Form::Bicc) => 2 * u32::from(self.sdu_octets),
            (Media::Octets(_), Form::SipI) => payload.len() as u32,
            _ => 0,
        };
        let (sequence, timestamp) = self.stream.expand(compressed, shared, clock, frame_ticks);
        let (marker, payload_type) = compressed.sip_i.unwrap_or((false, self.payload_type));
        let header = Header { marker, payload_type, sequence, timestamp, ssrc: 0 };
        Some(Packet { header, extension: &[], payload })
    }

    #[inline(always)]
    fn track(
        &mut self,
        packet: &Packet<'_>,
        compressed: bool,
        shared: &SharedBearer,
        clock: u64,
    ) -> Result<(), DropReason> {
        let header = packet.header;
        if self.stream.follows(&header, compressed, shared) {
            self.stream.advance(1, header.timestamp, shared);
        } else {
            let (change, verdict) = self.stream.examine(header, compressed, shared, clock);
            match change {
                Some(Break::NewSource) => self.timeline = Timeline::default(),
                Some(Break::Renumbered(correction)) => self.timeline.correct(correction),
                None => {}
            }
            verdict?;
        }
        self.stream.record(header.timestamp, packet.payload.len(), shared, clock);
        Ok(())
    }
}

impl Bearer {
    /// Takes a packet from the bearer's peer. A UP control frame ends here.
    #[inline(always)]
    pub(crate) fn receive<'a>(
        &mut self,
        octets: &'a [u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<Option<Received<'a>>, DropReason> {
        let (shared, receiver) = (cx.directory.shared_bearer(self.sender.id), &mut self.receiver);
        receiver.end_run(shared);
        let packet = match compressed {
            true => receiver.expand(octets, shared, cx.clock),
            false => Packet::parse(octets),
        };
        let packet = packet.ok_or(DropReason::RtpMalformed)?;
        let Packet { header, extension, mut payload } = packet;
        let other = match header.payload_type == receiver.payload_type {
            true => None,
            false => self.other_content(header.payload_type, cx)?,
        };
        let fresh = self.receiver.track(&packet, compressed, shared, cx.clock);
        let mut up = None;
        if let Some(erroneous_sdus) = self.receiver.erroneous_sdus {
            let Ok(Pdu::Data(data, sdu)) = Pdu::parse(payload) else {
                return self.receive_other_pdu(header.sequence, payload, fresh, cx).map(|()| None);
            };
            fresh?;
            (up, payload) = (Some(judge_sdu(data, sdu, erroneous_sdus)?), sdu);
        }
        fresh?;
        let (Receiver { stream, timeline, .. }, sequence) = (&self.receiver, header.sequence);
        let mut number = timeline.number(sequence);
        if up.is_some()
            && sequence != shared.highest_sequence.get() as u16
            && let Some(parts) = &self.parts
        {
            number = number.wrapping_add(
                parts.control_received.after(sequence, shared.packets_received.get()),
            );
        }
        let timestamp = timeline.by_timestamp(header.timestamp);
        let marks = Marks { source: stream.source, sequence, number, timestamp };
        Ok(Some(Received { marks, marker: header.marker, other, up, extension, payload }))
    }

    /// A PDU that is not data. A repeated request is answered again, even under its old number.
    #[cold]
    fn receive_other_pdu(
        &mut self,
        sequence: u16,
        pdu: &[u8],
        fresh: Result<(), DropReason>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let pdu = Pdu::parse(pdu).map_err(|cause| {
            // A frame with a bad header CRC may itself have been an Error Event.
            if let Some((Payload::Speech(_), mut outlet)) =
                self.split(cx).filter(|_| cause != Cause::HEADER_CRC)
            {
                outlet.send_error_event(ErrorEvent::local(cause));
            }
            fault(cause)
        })?;
        // One that comes late leaves a gap in the count, since the frames after it have their numbers.
        let shared = cx.directory.shared_bearer(self.sender.id);
        if fresh.is_ok()
            && sequence == shared.highest_sequence.get() as u16
            && let Some(parts) = &mut self.parts
        {
            self.receiver.timeline.skip();
            parts.control_received.add(sequence, shared.packets_received.get());
        }
        self.receive_control(pdu, self.peer, cx)
    }

    /// A peer may have to be initialised before it tells anyone its address.
    #[cold]
    pub(crate) fn receive_from_stranger(
        &mut self,
        octets: &[u8],
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let packet = Packet::parse(octets).filter(|_| self.receiver.erroneous_sdus.is_some());
        match Pdu::parse(packet.ok_or(DropReason::NoRemote)?.payload) {
            Ok(pdu @ Pdu::Control(header, _)) if header.procedure == Procedure::INITIALISATION => {
                self.receive_control(pdu, from, cx)
            }
            _ => Err(DropReason::NoRemote),
        }
    }

    /// The frame of a packet that holds 64 kbit/s media, or a codec that is relayed.
    #[inline(always)]
    pub(crate) fn unpack_octets<'a>(
        &mut self,
        packet: Received<'a>,
    ) -> Result<Frame<'a>, DropReason> {
        let (Received { marks, marker, extension, payload, .. }, receiver) =
            (packet, &mut self.receiver);
        let own = if let Media::Octets(law) = receiver.media {
            Content::Octets(law)
        } else {
            Content::Relayed
        };
        let mut frame = Frame::new(
            packet.other.unwrap_or(own),
            marks.source,
            marks.number,
            marks.timestamp,
            payload,
        );
        let Some(data) = packet.up else { return Ok(Frame { marker, extension, ..frame }) };
        if data.rfci.get() != receiver.rfci {
            let link = self.parts.as_ref().and_then(|parts| parts.up.as_ref());
            let bits = link.ok_or(DropReason::UpNotInitialised)?.sdu_bits(data.rfci)?;
            (receiver.rfci, receiver.sdu_octets) = (data.rfci.get(), bits.div_ceil(8) as u16);
        }
        (frame.quality, frame.payload_crc) = (data.fqc, data.payload_crc);
        if payload.len() != usize::from(receiver.sdu_octets) {
            frame.payload = trim_sdu(payload, receiver.sdu_octets.into())?;
            frame.payload_crc = data.payload_crc.filter(|_| frame.payload.len() == payload.len());
        }
        Ok(Frame { time: receiver.timeline.place(marks, frame.payload.len()), ..frame })
    }
}
