//! Packets that pass beside the codec's: telephone events (RFC 4733), comfort noise and the like.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::rtp::Packet;

use super::{Bearer, Receiver};
use crate::base::{BearerSpec, Content, DropReason, Frame, TerminationId};
use crate::context::Context;
use crate::payload::Payload;
use crate::source::{Arrived, Place};

/// A press that is first heard of further than this from its timestamp has a clock of its own.
const FURTHEST_EVENT_MS: u32 = 1000;

/// The last such packet to be sent. Those of one key press share a time, and must keep sharing a
/// timestamp however the stream around them is moved (RFC 4733 2.5.1.2).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Press {
    came: Option<(TerminationId, u32)>,
    pub timestamp: Option<u32>,
}

impl Bearer {
    /// What a packet holds whose payload type is not the codec's. `None` is the codec after all.
    #[cold]
    pub(super) fn other_content(
        &self,
        payload_type: PayloadType,
        cx: &Context<'_>,
    ) -> Result<Option<Content>, DropReason> {
        let spec = &self.parts.as_ref().ok_or(DropReason::UnknownPort)?.spec;
        if spec.iu || spec.alias_payload_type == Some(payload_type) {
            return Ok(None);
        }
        let is_event = spec.event_payload_type == Some(payload_type);
        let notes = cx.directory.notes(self.sender.id);
        notes.inspect(|notes| notes.set_other_type(Some(payload_type).filter(|_| !is_event)));
        match is_event {
            _ if spec.up.is_some() || spec.is_adapted() => Err(DropReason::PayloadType),
            true => Ok(Some(Content::Event { payload_type, clock_khz: event_clock_khz(spec) })),
            false => Ok(Some(Content::Foreign(payload_type))),
        }
    }

    /// The frame of such a packet.
    #[cold]
    pub(crate) fn receive_other<'a>(
        &mut self,
        content: Content,
        octets: &'a [u8],
        compressed: bool,
        cx: &Context<'_>,
    ) -> Result<Frame<'a>, DropReason> {
        let (shared, clock) = (cx.directory.shared_bearer(self.sender.id), cx.clock);
        let packet = self.receiver.parse(octets, compressed, shared, clock);
        let Packet { header, extension, payload } = packet.ok_or(DropReason::RtpMalformed)?;
        // Four octets are an event, even from a source that has not named its events.
        let is_event = matches!(content, Content::Event { .. }) || payload.len() == 4;
        let event = payload.first_chunk().copied().filter(|_| is_event);
        let stream = &mut self.receiver.stream;
        // An event may have an SSRC of its own, so it cannot stand in for a lost full header.
        let is_unknown = !compressed && stream.is_heard() && !stream.has_full_header();
        let mut marks = if is_event && (is_unknown || stream.is_another(header.ssrc, shared)) {
            // It displaces no media, but is put into its stream.
            if self.parts.as_ref().is_some_and(|it| it.key_press.has_had(header, clock as u32)) {
                return Err(DropReason::Duplicate);
            }
            stream.skip(-1);
            stream.marks(shared.highest_sequence.get() as u16, stream.timestamp_now(shared, clock))
        } else {
            self.track(
                Arrived { header, compressed, is_media: !is_event, octets: payload.len(), clock },
                shared,
            )?
        };
        let Receiver { stream, timeline, .. } = &mut self.receiver;
        let now = stream.timestamp_now(shared, clock);
        let furthest = FURTHEST_EVENT_MS * u32::from(stream.clock_khz);
        if is_event && (now.wrapping_sub(marks.timestamp) as i32).unsigned_abs() > furthest {
            marks.timestamp = now;
        }
        let Place { sequence, mut time } = match &mut self.payload {
            Payload::Speech(speech) => speech.place_other(marks, stream.clock_khz, clock as u32),
            _ => Place { sequence: marks.number, time: timeline.locate(marks.timestamp) },
        };
        if let (Some(event), Some(parts)) = (event, &mut self.parts) {
            parts.key_press.take(header, event, clock as u32);
            time = parts.key_press.time(time);
        }
        let frame = Frame::new(content, marks.source, sequence, time, payload);
        Ok(Frame { marker: header.marker, extension, ..frame })
    }

    /// Sends such a packet under a number that means the same to this peer, or not at all.
    #[cold]
    pub(super) fn send_other(
        &mut self,
        frame: Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        self.sender.end_run(cx.directory.shared_bearer(self.sender.id));
        let (payload, mut outlet) = self.split(cx).ok_or(DropReason::NotConnected)?;
        let Some(payload_type) = type_to_send(&frame, &outlet.parts.spec) else {
            match payload {
                Payload::Speech(speech) => speech.leave_out(&frame, &mut outlet),
                _ => outlet.leave_out(&frame),
            }
            return Err(DropReason::PayloadType);
        };
        let mut frame = frame;
        let (wanted_khz, rescaled) = (event_clock_khz(&outlet.parts.spec), &mut [0; 4]);
        if let (Content::Event { clock_khz, .. }, &[event, volume, high, low, ..]) =
            (frame.content, frame.payload)
            && clock_khz != wanted_khz
        {
            // RFC 4733 2.3.5: the duration is in units of the event's clock.
            let duration = u32::from(u16::from_be_bytes([high, low])) * u32::from(wanted_khz);
            let duration = u16::try_from(duration / u32::from(clock_khz)).unwrap_or(u16::MAX);
            let [high, low] = duration.to_be_bytes();
            *rescaled = [event, volume, high, low];
            frame = Frame { payload: rescaled, ..frame };
        }
        let came = Some((frame.source.termination(), frame.time));
        if outlet.parts.press.came != came {
            outlet.parts.press = Press { came, timestamp: None };
        }
        payload.send(Frame { content: Content::Foreign(payload_type), ..frame }, &mut outlet)
    }
}

fn event_clock_khz(spec: &BearerSpec) -> u8 {
    spec.event_clock_khz.unwrap_or(spec.clock_khz()).max(1)
}

/// TS 29.414 7.2.3.1.6.
fn type_to_send(frame: &Frame<'_>, spec: &BearerSpec) -> Option<PayloadType> {
    let (events, is_plain) =
        (spec.remote_event_payload_type, spec.up.is_none() && spec.data.is_none());
    match frame.content {
        _ if !is_plain => None,
        Content::Event { .. } if events.is_some() => events,
        Content::Event { payload_type, .. } | Content::Foreign(payload_type) => {
            // A source that has not named its events may yet send them under the number of ours.
            let may_be_event = frame.payload.len() == 4;
            let is_free = payload_type != spec.sent_payload_type()
                && (events != Some(payload_type) || may_be_event);
            Some(payload_type).filter(|number| is_free && spec.passed_types.contains(*number))
        }
        _ => None,
    }
}
