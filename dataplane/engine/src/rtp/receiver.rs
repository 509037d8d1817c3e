//! The receiving half of a bearer: from an RTP packet, full or compressed, to its place in the stream.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::mux::{CompressedHeader, Form};
use nbgw_wire::rtp::{Header, Packet};
use nbgw_wire::up::{Cause, ErrorEvent, Pdu, Procedure};

use super::Bearer;
use crate::base::{
    BLOCK, BearerSpec, Content, DropReason, ErroneousSdus, Frame, Law, Media, Peer, SourceId,
};
use crate::context::Context;
use crate::payload::{Payload, Received, Transport, trim_sdu};
use crate::shared::SharedBearer;
use crate::source::{Arrived, Break, Marks, Pace, Stream, Timeline};
use crate::up::{fault, judge_sdu};

/// No RFCI has this value.
const NO_RFCI: u8 = 0xff;

/// What became of a packet.
pub(crate) enum Taken<'a> {
    Media(Received<'a>),
    /// It has another payload type than the codec's, and has yet to be [placed](Bearer::receive_other).
    Other(Content),
    /// It was a UP control frame.
    Nothing,
}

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

    pub(crate) fn newest(&self, shared: &SharedBearer) -> Marks {
        self.stream.marks(shared.highest_sequence.get() as u16, shared.timestamp.get())
    }

    /// Gives the stream and the timeline the frames that a run has counted.
    #[inline(always)]
    pub(super) fn end_run(&mut self, shared: &SharedBearer) {
        if self.in_run {
            std::hint::cold_path();
            let time = shared.incoming.time.get().wrapping_sub(BLOCK);
            let samples =
                self.timeline.catch_up(self.newest(shared), time, shared.last_received.get());
            self.stream.catch_up(samples / BLOCK, 2 * BLOCK as u16);
            shared.incoming.peer.set(0);
            self.in_run = false;
        }
    }

    /// The RFCI table has changed.
    pub(super) fn forget_rfci(&mut self) {
        self.rfci = NO_RFCI;
    }

    /// The packet, with its header at full width.
    #[inline(always)]
    pub(super) fn parse<'a>(
        &self,
        octets: &'a [u8],
        compressed: bool,
        shared: &SharedBearer,
        clock: u64,
    ) -> Option<Packet<'a>> {
        if !compressed {
            return Packet::parse(octets);
        }
        let form = if self.erroneous_sdus.is_some() { Form::Bicc } else { Form::SipI };
        let (compressed, payload) = CompressedHeader::parse(form, octets)?;
        let (marker, payload_type) = compressed.sip_i.unwrap_or((false, self.payload_type));
        let frame_ticks = || match (self.media, form) {
            _ if payload_type != self.payload_type => 0,
            (Media::Octets(_), Form::Bicc) => 2 * u32::from(self.sdu_octets),
            (Media::Octets(_), Form::SipI) => payload.len() as u32,
            _ => 0,
        };
        let (sequence, timestamp) = self.stream.expand(compressed, shared, clock, frame_ticks);
        let header =
            Header { marker, payload_type, sequence, timestamp, ssrc: shared.remote_ssrc.get() };
        Some(Packet { header, extension: &[], payload })
    }
}

impl Bearer {
    /// Takes a packet from the bearer's peer.
    #[inline(always)]
    pub(crate) fn receive<'a>(
        &mut self,
        octets: &'a [u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<Taken<'a>, DropReason> {
        let (shared, clock) = (cx.directory.shared_bearer(self.sender.id), cx.clock);
        self.receiver.end_run(shared);
        let packet = self.receiver.parse(octets, compressed, shared, clock);
        let Packet { header, extension, mut payload } = packet.ok_or(DropReason::RtpMalformed)?;
        if header.payload_type != self.receiver.payload_type
            && let Some(content) = self.other_content(header.payload_type, cx)?
        {
            return Ok(Taken::Other(content));
        }
        let arrived = Arrived { header, compressed, is_media: true, octets: payload.len(), clock };
        let mut up = None;
        if self.receiver.erroneous_sdus.is_some() {
            let Ok(Pdu::Data(data, sdu)) = Pdu::parse(payload) else {
                return self.receive_other_pdu(arrived, payload, cx).map(|()| Taken::Nothing);
            };
            (up, payload) = (Some(data), sdu);
        }
        let marks = self.track(arrived, shared)?;
        if let (Some(data), Some(erroneous_sdus)) = (&mut up, self.receiver.erroneous_sdus) {
            *data = judge_sdu(*data, payload, erroneous_sdus)?;
        }
        Ok(Taken::Media(Received { marks, marker: header.marker, up, extension, payload }))
    }

    /// Finds a packet's place in the stream.
    #[inline(always)]
    pub(super) fn track(
        &mut self,
        packet: Arrived,
        shared: &SharedBearer,
    ) -> Result<Marks, DropReason> {
        let (stream, header) = (&mut self.receiver.stream, packet.header);
        let overtaken_by =
            if stream.follows(&packet, shared) { 0 } else { self.examine(packet, shared)? };
        let marks = self.receiver.stream.marks(header.sequence, header.timestamp);
        Ok(Marks { number: marks.number.wrapping_add(overtaken_by), ..marks })
    }

    /// For a packet that does not simply follow on. Gives the control frames that overtook it.
    #[cold]
    fn examine(&mut self, packet: Arrived, shared: &SharedBearer) -> Result<u16, DropReason> {
        let (receiver, parts) =
            (&mut self.receiver, self.parts.as_mut().ok_or(DropReason::UnknownPort)?);
        let (change, verdict) = receiver.stream.examine(packet, shared, &mut parts.doubts);
        match change {
            Some(Break::NewSource) => {
                (receiver.timeline, parts.control_received) = Default::default()
            }
            Some(Break::Corrected(ticks)) => receiver.timeline.correct(ticks),
            None => {}
        }
        let after =
            |sequence| parts.control_received.after(sequence, shared.packets_received.get());
        verdict.map(|()| {
            after(packet.header.sequence)
                .saturating_sub(after(shared.highest_sequence.get() as u16))
        })
    }

    /// A PDU that is not data. A repeated request is answered again, even under its old number.
    #[cold]
    fn receive_other_pdu(
        &mut self,
        packet: Arrived,
        pdu: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let shared = cx.directory.shared_bearer(self.sender.id);
        // Under another SSRC it is heeded, but displaces no media.
        let Header { sequence, ssrc, .. } = packet.header;
        let is_fresh = !self.receiver.stream.is_another(ssrc, shared)
            && self.track(Arrived { is_media: false, ..packet }, shared).is_ok();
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
        if is_fresh
            && sequence == shared.highest_sequence.get() as u16
            && let Some(parts) = &mut self.parts
        {
            self.receiver.stream.skip(1);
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
        clock: u32,
    ) -> Result<Frame<'a>, DropReason> {
        let (Received { marks, marker, extension, payload, up }, receiver) =
            (packet, &mut self.receiver);
        let frame = Frame::new(Content::Relayed, marks.source, marks.number, 0, payload);
        let Media::Octets(law) = receiver.media else {
            return Ok(Frame {
                time: receiver.timeline.locate(marks.timestamp),
                marker,
                extension,
                ..frame
            });
        };
        let mut frame = Frame { content: Content::Octets(law), ..frame };
        let pace = Pace { is_up: up.is_some(), is_speech: law != Law::Clear };
        let Some(data) = up else {
            let (time, _) = receiver.timeline.place(marks, payload.len() as u16, pace, clock);
            return Ok(Frame { time, marker, extension, ..frame });
        };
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
        (frame.time, frame.marker) =
            receiver.timeline.place(marks, frame.payload.len() as u16, pace, clock);
        Ok(frame)
    }
}
