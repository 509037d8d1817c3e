//! The receiving half of a bearer: from an RTP packet, full or compressed, to a frame.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::mux::{CompressedHeader, Form};
use nbgw_wire::rtp::{Header, Packet};
use nbgw_wire::up::{self, Cause, DataHeader, Fqc, Pdu};

use super::Bearer;
use super::cell::SharedBearer;
use super::stream::{Break, Stream};
use super::timeline::Timeline;
use crate::context::Context;
use crate::frame::{Content, Frame, SourceId};
use crate::peer::Peer;
use crate::{BearerSpec, DropReason, ErroneousSdus};

/// No RFCI has this value.
const NO_RFCI: u8 = 0xff;

#[derive(Debug)]
pub(super) struct Receiver {
    pub stream: Stream,
    pub timeline: Timeline,
    /// The last RFCI looked up, and the octets of its SDU.
    pub rfci: u8,
    pub sdu_octets: u16,
    pub content: Content,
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
            content: Content::of(spec.codec),
            payload_type: spec.payload_type,
            erroneous_sdus: spec.up.map(|up| up.erroneous_sdus),
            accepts_mux: spec.accepts_mux,
            in_run: false,
        }
    }

    pub(super) fn modify(&mut self, spec: &BearerSpec) {
        let new = Self::new(self.stream.source, spec);
        let same_framing = self.erroneous_sdus.is_some() == spec.up.is_some();
        if same_framing
            && (new.content, new.stream.clock_khz) == (self.content, self.stream.clock_khz)
        {
            *self = Self { stream: self.stream, timeline: self.timeline, ..new };
        } else {
            *self = new;
        }
    }

    pub(super) fn knows_rfci(&self) -> bool {
        self.rfci != NO_RFCI
    }

    /// The RFCI table has changed.
    pub(super) fn forget_rfci(&mut self) {
        self.rfci = NO_RFCI;
    }

    #[inline(always)]
    pub(super) fn expand<'a>(
        &self,
        pdu: &'a [u8],
        cell: &SharedBearer,
        clock: u64,
    ) -> Option<Packet<'a>> {
        let form = if self.erroneous_sdus.is_some() { Form::Bicc } else { Form::SipI };
        let (compressed, payload) = CompressedHeader::parse(form, pdu)?;
        let frame_ticks = || match (self.content, form) {
            (Content::Octets(_), Form::Bicc) => 2 * u32::from(self.sdu_octets),
            (Content::Octets(_), Form::SipI) => payload.len() as u32,
            _ => 0,
        };
        let (sequence, timestamp) = self.stream.expand(compressed, cell, clock, frame_ticks);
        let (marker, payload_type) = compressed.sip_i.unwrap_or((false, self.payload_type));
        let header = Header { marker, payload_type, sequence, timestamp, ssrc: 0 };
        Some(Packet { header, extension: &[], payload })
    }

    #[inline(always)]
    pub(super) fn track(
        &mut self,
        packet: &Packet<'_>,
        compressed: bool,
        cell: &SharedBearer,
        clock: u64,
    ) -> Result<(), DropReason> {
        let header = packet.header;
        if self.stream.follows(&header, compressed, cell) {
            self.stream.advance(1, header.timestamp, cell);
        } else {
            let (change, verdict) = self.stream.examine(header, compressed, cell, clock);
            match change {
                Some(Break::NewSource) => self.timeline = Timeline::default(),
                Some(Break::Renumbered(correction)) => self.timeline.correct(correction),
                None => {}
            }
            verdict?;
        }
        self.stream.record(header.timestamp, packet.payload.len(), cell, clock);
        Ok(())
    }
}

impl Bearer {
    /// Takes a control frame out of the count of data frames. One that comes late leaves a gap,
    /// since the frames after it have their numbers.
    #[cold]
    pub(super) fn skip_control(
        &mut self,
        sequence: u16,
        fresh: Result<(), DropReason>,
        cell: &SharedBearer,
    ) {
        let highest = cell.highest_sequence.get();
        if let Some(parts) =
            self.parts.as_mut().filter(|_| fresh.is_ok() && sequence == highest as u16)
        {
            self.receiver.timeline.skip();
            parts.control_frames.add(highest);
        }
    }

    /// A data frame's place in the count, in which no control frame that overtook it has a part.
    #[inline(always)]
    pub(super) fn number(&self, sequence: u16, cell: &SharedBearer) -> u16 {
        let (number, highest) =
            (self.receiver.timeline.number(sequence), cell.highest_sequence.get());
        match ((highest as u16).wrapping_sub(sequence), &self.parts) {
            (behind @ 1.., Some(parts)) => {
                number.wrapping_add(parts.control_frames.ahead_of(highest, behind))
            }
            _ => number,
        }
    }

    /// Takes a packet from the bearer's peer, and gives `emit` the frames in it.
    #[inline(always)]
    pub(crate) fn receive<'a>(
        &mut self,
        octets: &'a [u8],
        compressed: bool,
        cell: &SharedBearer,
        cx: &mut Context<'_>,
    ) -> Result<Option<Frame<'a>>, DropReason> {
        self.end_incoming_run(cell);
        let receiver = &mut self.receiver;
        let packet = if compressed {
            receiver.expand(octets, cell, cx.clock)
        } else {
            Packet::parse(octets)
        };
        let packet = packet.ok_or(DropReason::RtpMalformed)?;
        let Packet { header, extension, payload } = packet;
        let agreed = header.payload_type == receiver.payload_type;

        let Some(erroneous_sdus) = receiver.erroneous_sdus else {
            receiver.track(&packet, compressed, cell, cx.clock)?;
            let content = if agreed { receiver.content } else { self.foreign(header.payload_type) };
            let receiver = &self.receiver;
            let (number, time) = (
                receiver.timeline.number(header.sequence),
                receiver.timeline.by_timestamp(header.timestamp),
            );
            let frame = Frame::new(content, receiver.stream.source, number, time, payload);
            return Ok(Some(Frame { marker: header.marker, extension, ..frame }));
        };

        if !agreed {
            return Err(DropReason::PayloadType);
        }
        let fresh = receiver.track(&packet, compressed, cell, cx.clock);
        if let Pdu::Data(data, sdu) = Pdu::parse(payload).map_err(fault)? {
            fresh?;
            let number = self.number(header.sequence, cell);
            return self
                .receive_data((number, header.timestamp), data, sdu, erroneous_sdus)
                .map(Some);
        }
        // A repeated request is answered again, even under its old sequence number.
        self.skip_control(header.sequence, fresh, cell);
        self.receive_control(payload, self.peer, cx).map(|()| None)
    }

    /// What a packet of another payload type than the agreed one holds.
    #[cold]
    pub(super) fn foreign(&self, payload_type: PayloadType) -> Content {
        match self.parts.as_ref().and_then(|parts| parts.spec.event_payload_type) {
            Some(events) if events == payload_type => Content::Event(payload_type),
            _ => Content::Foreign(payload_type),
        }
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
        let payload = packet.ok_or(DropReason::NoRemote)?.payload;
        match Pdu::parse(payload) {
            Ok(Pdu::Control(header, _)) if header.procedure == up::Procedure::INITIALISATION => {
                self.receive_control(payload, from, cx)
            }
            _ => Err(DropReason::NoRemote),
        }
    }

    #[inline(always)]
    fn receive_data<'a>(
        &mut self,
        (number, timestamp): (u16, u32),
        data: DataHeader,
        payload: &'a [u8],
        erroneous_sdus: ErroneousSdus,
    ) -> Result<Frame<'a>, DropReason> {
        if data.rfci.get() != self.receiver.rfci {
            self.receiver.sdu_octets = self.sdu_octets(data.rfci)?;
            self.receiver.rfci = data.rfci.get();
        }
        let DataHeader { fqc: quality, mut payload_crc, .. } =
            judge_sdu(data, payload, erroneous_sdus)?;
        let receiver = &mut self.receiver;
        let mut sdu = payload;
        if payload.len() != usize::from(receiver.sdu_octets) {
            sdu = trim_sdu(payload, receiver.sdu_octets.into())?;
            payload_crc = payload_crc.filter(|_| sdu.len() == payload.len());
        }
        let time = receiver.timeline.place(number, timestamp, sdu.len());
        Ok(Frame {
            quality,
            payload_crc,
            ..Frame::new(receiver.content, receiver.stream.source, number, time, sdu)
        })
    }
}

/// The header that a frame goes on with, as delivery of erroneous SDUs has it.
#[inline(always)]
pub(super) fn judge_sdu(
    mut data: DataHeader,
    payload: &[u8],
    erroneous_sdus: ErroneousSdus,
) -> Result<DataHeader, DropReason> {
    if erroneous_sdus != ErroneousSdus::Unchecked
        && data.payload_crc.is_some_and(|crc| crc != up::payload_crc(payload))
    {
        if erroneous_sdus == ErroneousSdus::Discard {
            return Err(DropReason::UpPayloadCrc);
        }
        (data.fqc, data.payload_crc) = (Fqc::Bad, None);
    }
    if erroneous_sdus == ErroneousSdus::Discard && data.fqc != Fqc::Good {
        return Err(DropReason::UpBadFrame);
    }
    Ok(data)
}

/// Leaves out a spare extension. A 20 ms bearer may have declared only the 5 ms SDU.
#[cold]
fn trim_sdu(payload: &[u8], sdu_octets: usize) -> Result<&[u8], DropReason> {
    let octets = if sdu_octets == 40 && payload.len() >= 160 { 160 } else { sdu_octets };
    payload.get(..octets).ok_or(DropReason::UpMalformed)
}

pub(super) fn fault(cause: Cause) -> DropReason {
    if cause == Cause::HEADER_CRC { DropReason::UpHeaderCrc } else { DropReason::UpMalformed }
}
