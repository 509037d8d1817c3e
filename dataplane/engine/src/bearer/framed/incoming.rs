//! From a framed bearer's packets to frames.

use nbgw_wire::rtp::{Header, Packet};
use nbgw_wire::speech::{self, Family, FrameBuffer, FrameType, ModeRequest, Payload};
use nbgw_wire::up::{Cause, DataHeader, ErrorEvent, Fqc, Pdu};

use super::DAMAGED;
use super::cadence::{Marks, Place};
use crate::bearer::Bearer;
use crate::bearer::receiver::{fault, judge_sdu};
use crate::context::Context;
use crate::frame::{Content, Frame, SduNote};
use crate::switch::Switch;
use crate::{BearerId, DropReason, TerminationId};

/// What a packet held.
enum Held<'a> {
    Nothing,
    One(Frame<'a>),
    /// The frame has all but the content of the first. The rest follow it by 20 ms each.
    Several(Frame<'a>, Payload<'a>),
}

impl Switch {
    #[inline(never)]
    pub(crate) fn receive_framed(
        &mut self,
        id: BearerId,
        octets: &[u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        if self.bearers[id.index()].is_adapted() {
            return self.bearers[id.index()].receive_adapted(octets, compressed, cx);
        }
        let buffer = &mut [0; _];
        let held = self.bearers[id.index()].unpack(octets, compressed, buffer, cx);
        // A request is passed on ahead of the frames that it came with.
        self.announce(id, cx);
        match held? {
            Held::Nothing => Ok(()),
            Held::One(frame) => self.forward_framed(id, &frame, cx),
            Held::Several(first, payload) => {
                self.forward_payload(id, &first, payload, cx);
                Ok(())
            }
        }
    }

    fn forward_payload(
        &mut self,
        id: BearerId,
        first: &Frame<'_>,
        mut payload: Payload<'_>,
        cx: &mut Context<'_>,
    ) {
        let (buffer, mut marker) = (&mut [0; _], first.marker);
        let mut place = Place { sequence: first.sequence, time: first.time };
        while let Some(speech) = payload.next(buffer) {
            let content = Content::Speech(speech.frame_type);
            let frame = Frame::new(content, first.source, place.sequence, place.time, speech.bits);
            let quality = if speech.good { Fqc::Good } else { DAMAGED };
            let forwarded = self.forward_framed(id, &Frame { marker, quality, ..frame }, cx);
            cx.count(forwarded);
            (place, marker) = (place.after(1), false);
        }
    }

    #[inline(never)]
    fn forward_framed(
        &mut self,
        id: BearerId,
        frame: &Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        self.forward(TerminationId::Bearer(id), self.bearers[id.index()].route, frame, cx)
    }
}

impl Bearer {
    fn unpack<'a>(
        &mut self,
        octets: &'a [u8],
        compressed: bool,
        buffer: &'a mut FrameBuffer,
        cx: &mut Context<'_>,
    ) -> Result<Held<'a>, DropReason> {
        let (receiver, cell) = (&mut self.receiver, cx.directory.bearer_cell(self.sender.id));
        let packet = if compressed {
            receiver.expand(octets, cell, cx.clock)
        } else {
            Packet::parse(octets)
        };
        let packet = packet.ok_or(DropReason::RtpMalformed)?;
        let Some(erroneous_sdus) = receiver.erroneous_sdus else {
            receiver.track(&packet, compressed, cell, cx.clock)?;
            return self.unpack_rtp(&packet, buffer, cx);
        };
        if packet.header.payload_type != receiver.payload_type {
            return Err(DropReason::PayloadType);
        }
        let fresh = receiver.track(&packet, compressed, cell, cx.clock);
        match Pdu::parse(packet.payload) {
            Ok(Pdu::Data(data, sdu)) => {
                fresh?;
                let marks = self.marks(packet.header, cx);
                self.unpack_sdu(marks, judge_sdu(data, sdu, erroneous_sdus)?, sdu, buffer, cx)
                    .map(Held::One)
            }
            Ok(_) => {
                self.skip_control(packet.header.sequence, fresh, cell);
                self.receive_control(packet.payload, self.peer, cx).map(|()| Held::Nothing)
            }
            // A frame with a bad header CRC may itself have been an Error Event.
            Err(Cause::HEADER_CRC) => Err(DropReason::UpHeaderCrc),
            Err(cause) => Err(self.complain(cause, cx)),
        }
    }

    /// Tells the peer of a fault in its frame.
    #[cold]
    fn complain(&mut self, cause: Cause, cx: &mut Context<'_>) -> DropReason {
        self.send_error_event(ErrorEvent::local(cause), cx);
        if cause == Cause::UNEXPECTED_RFCI { DropReason::UpUnknownRfci } else { fault(cause) }
    }

    fn marks(&self, header: Header, cx: &Context<'_>) -> Marks {
        let (stream, timeline) = (&self.receiver.stream, &self.receiver.timeline);
        Marks {
            source: stream.source,
            sequence: header.sequence,
            number: self.number(header.sequence, cx.directory.bearer_cell(self.sender.id)),
            timestamp: timeline.by_timestamp(header.timestamp) << u8::from(stream.clock_khz == 8),
            arrival: (cx.clock as u32).wrapping_mul(2),
        }
    }

    fn unpack_rtp<'a>(
        &mut self,
        packet: &Packet<'a>,
        buffer: &mut FrameBuffer,
        cx: &Context<'_>,
    ) -> Result<Held<'a>, DropReason> {
        let Packet { header, payload, .. } = *packet;
        let marks = self.marks(header, cx);
        let frame = |content, Place { sequence, time }| Frame {
            marker: header.marker,
            ..Frame::new(content, marks.source, sequence, time, payload)
        };
        let foreign = (header.payload_type != self.receiver.payload_type)
            .then(|| self.foreign(header.payload_type));
        let framed = self.framed().ok_or(DropReason::PayloadFormat)?;
        if let Some(content) = foreign {
            return Ok(Held::One(frame(content, framed.cadence.place_untimed(marks, true)?)));
        }
        let parsed = framed.format.and_then(|format| format.parse(payload));
        let mut payload = parsed.ok_or(DropReason::PayloadFormat)?;
        let (stale, place) = framed.cadence.place_payload(marks, payload.remaining())?;
        for _ in 0..stale {
            payload.next(buffer);
        }
        self.hear(payload.request);
        let first = frame(Content::FRAMED, place);
        Ok(Held::Several(Frame { marker: first.marker && stale == 0, ..first }, payload))
    }

    fn unpack_sdu<'a>(
        &mut self,
        marks: Marks,
        data: DataHeader,
        payload: &'a [u8],
        buffer: &'a mut FrameBuffer,
        cx: &mut Context<'_>,
    ) -> Result<Frame<'a>, DropReason> {
        let framed = self.framed().ok_or(DropReason::UpNotInitialised)?;
        let Some(frame_type) = framed.table.frame_type(data.rfci) else {
            return self.unpack_unknown_sdu(marks, data, payload, buffer, cx);
        };
        let is_evs = framed.table.family == Some(Family::Evs);
        let parsed = match frame_type {
            FrameType::NO_DATA if payload.is_empty() => Some((payload, None)),
            _ if is_evs => speech::parse_evs_sdu(frame_type, payload, buffer),
            _ => payload.get(..frame_type.octets()).map(|bits| (bits, None)),
        };
        let Some((bits, request)) = parsed else {
            return Err(self.complain(Cause::FRAME_TOO_SHORT, cx));
        };
        let place = framed.cadence.place_pdu(marks, data.frame_number, frame_type.is_speech())?;
        self.hear(request.filter(|_| data.fqc == Fqc::Good));
        Ok(Frame {
            quality: if data.fqc == Fqc::Spare { Fqc::Bad } else { data.fqc },
            payload_crc: data.payload_crc.filter(|_| !is_evs && bits.len() == payload.len()),
            ..Frame::new(
                Content::Speech(frame_type),
                marks.source,
                place.sequence,
                place.time,
                bits,
            )
        })
    }

    fn unpack_unknown_sdu<'a>(
        &mut self,
        marks: Marks,
        data: DataHeader,
        payload: &'a [u8],
        buffer: &'a mut FrameBuffer,
        cx: &mut Context<'_>,
    ) -> Result<Frame<'a>, DropReason> {
        let set = self.up_link().and_then(|link| link.set()).ok_or(DropReason::UpNotInitialised)?;
        let Some(bits) = set.get(data.rfci).map(|rfc| rfc.bits()) else {
            return Err(self.complain(Cause::UNEXPECTED_RFCI, cx));
        };
        let Some(sdu) = payload.get(..bits.div_ceil(8)) else {
            return Err(self.complain(Cause::FRAME_TOO_SHORT, cx));
        };
        let cadence = &mut self.framed().ok_or(DropReason::UpNotInitialised)?.cadence;
        let Place { sequence, time } = cadence.place_untimed(marks, false)?;
        let note =
            SduNote { frame_number: data.frame_number, padding_bits: (8 * sdu.len() - bits) as u8 };
        Ok(Frame {
            quality: data.fqc,
            payload_crc: data.payload_crc.filter(|_| sdu.len() == payload.len()),
            extension: note.pack(buffer),
            ..Frame::new(Content::Sdu(data.rfci), marks.source, sequence, time, sdu)
        })
    }

    /// A request stands until the next (RFC 4867 4.3.1).
    #[inline]
    fn hear(&mut self, request: Option<ModeRequest>) {
        if let (Some(request), Some(framed)) = (request, self.framed())
            && request != framed.heard
        {
            framed.heard = request;
            self.review_wish();
        }
    }
}
