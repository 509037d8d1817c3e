//! From packets to speech frames and SDUs.

use nbgw_wire::speech::{self, Family, FrameBuffer, FrameType, ModeRequest, Payload};
use nbgw_wire::up::{Cause, DataHeader, ErrorEvent, Fqc};

use super::{DAMAGED, Speech};
use crate::base::{Content, DropReason, Frame, SduNote};
use crate::payload::{Received, Transport};
use crate::source::{Marks, Place};
use crate::up::{UpLink, fault};

/// What a packet held: one frame, or those of a payload, which follow the first by 20 ms each.
pub(crate) struct Held<'a>(Frame<'a>, Option<Payload<'a>>);

impl Held<'_> {
    #[inline]
    pub(crate) fn for_each(self, mut take: impl FnMut(&Frame<'_>)) {
        let Self(mut first, Some(mut payload)) = self else { return take(&self.0) };
        let buffer = &mut [0; _];
        while let Some(speech) = payload.next(buffer) {
            let quality = if speech.good { Fqc::Good } else { DAMAGED };
            let content = Content::Speech(speech.frame_type);
            take(&Frame { content, quality, payload: speech.bits, ..first });
            let Place { sequence, time } =
                Place { sequence: first.sequence, time: first.time }.after(1);
            first = Frame { sequence, time, marker: false, ..first };
        }
    }
}

impl Speech {
    #[inline]
    pub(crate) fn receive<'a>(
        &mut self,
        mut packet: Received<'a>,
        buffer: &'a mut FrameBuffer,
        out: &mut impl Transport,
    ) -> Result<Held<'a>, DropReason> {
        packet.marks.timestamp <<= u8::from(out.clock_khz() == 8);
        let (Received { marks, marker, payload, .. }, now) = (packet, ticks(out));
        if let Some(data) = packet.up {
            let frame = match self.table.frame_type(data.rfci) {
                Some(frame_type) => self.unpack_sdu(frame_type, marks, data, payload, buffer, out),
                None => self.unpack_unknown_sdu(marks, data, payload, buffer, out),
            };
            return Ok(Held(frame?, None));
        }
        let parsed = self.format.and_then(|format| format.parse(payload));
        let mut payload = parsed.ok_or(DropReason::PayloadFormat)?;
        let frames = if payload.trim() { payload.remaining() } else { 0 };
        let (stale, Place { sequence, time }) = self.cadence.place_payload(marks, frames, now)?;
        for _ in 0..stale {
            payload.next(buffer);
        }
        self.hear(payload.request, out);
        let first =
            Frame::new(Content::Speech(FrameType::NO_DATA), marks.source, sequence, time, &[]);
        Ok(Held(Frame { marker: marker && stale == 0, ..first }, Some(payload)))
    }

    /// The place of a packet of another payload type among the frames.
    pub(crate) fn place_other(&mut self, marks: Marks, clock_khz: u8, clock: u32) -> Place {
        let timestamp = marks.timestamp << u8::from(clock_khz == 8);
        self.cadence.place_other(Marks { timestamp, ..marks }, clock.wrapping_mul(2))
    }

    fn unpack_sdu<'a>(
        &mut self,
        frame_type: FrameType,
        marks: Marks,
        data: DataHeader,
        payload: &'a [u8],
        buffer: &'a mut FrameBuffer,
        out: &mut impl Transport,
    ) -> Result<Frame<'a>, DropReason> {
        let is_evs = self.table.family == Some(Family::Evs);
        let parsed = match frame_type {
            FrameType::NO_DATA if payload.is_empty() => Some((payload, None)),
            _ if is_evs => speech::parse_evs_sdu(frame_type, payload, buffer),
            _ => payload.get(..frame_type.octets()).map(|bits| (bits, None)),
        };
        let (bits, request) = parsed.ok_or_else(|| complain(Cause::FRAME_TOO_SHORT, out))?;
        let Place { sequence, time } =
            self.cadence.place_pdu(marks, data.frame_number, frame_type.is_speech(), ticks(out))?;
        self.hear(request.filter(|_| data.fqc == Fqc::Good), out);
        Ok(Frame {
            quality: if data.fqc == Fqc::Spare { Fqc::Bad } else { data.fqc },
            payload_crc: data.payload_crc.filter(|_| !is_evs && bits.len() == payload.len()),
            ..Frame::new(Content::Speech(frame_type), marks.source, sequence, time, bits)
        })
    }

    fn unpack_unknown_sdu<'a>(
        &mut self,
        marks: Marks,
        data: DataHeader,
        payload: &'a [u8],
        buffer: &'a mut FrameBuffer,
        out: &mut impl Transport,
    ) -> Result<Frame<'a>, DropReason> {
        let set = out.link().and_then(UpLink::set).ok_or(DropReason::UpNotInitialised)?;
        let bits = set.get(data.rfci).map(|rfc| rfc.bits());
        let bits = bits.ok_or_else(|| complain(Cause::UNEXPECTED_RFCI, out))?;
        let sdu = payload.get(..bits.div_ceil(8));
        let sdu = sdu.ok_or_else(|| complain(Cause::FRAME_TOO_SHORT, out))?;
        let Place { sequence, time } = self.cadence.place_untimed(marks)?;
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
    fn hear(&mut self, request: Option<ModeRequest>, out: &impl Transport) {
        if let Some(request) = request.filter(|request| *request != self.heard) {
            self.heard = request;
            self.review_limit(out.link());
        }
    }
}

/// The gateway's own clock, at 16 kHz.
fn ticks(out: &impl Transport) -> u32 {
    (out.now().samples() as u32).wrapping_mul(2)
}

/// Tells the peer of a fault in its frame.
#[cold]
fn complain(cause: Cause, out: &mut impl Transport) -> DropReason {
    out.send_error_event(ErrorEvent::local(cause));
    fault(cause)
}
