//! From frames to packets of speech or SDUs.

use std::mem;

use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::{self, Family, Format, FrameType, ModeRequest, SpeechFrame};
use nbgw_wire::up::{self, DataHeader, Fqc, Rfci};

use super::bundle::PAYLOAD_ROOM;
use super::{DAMAGED, Speech};
use crate::base::{Content, DropReason, Frame, SduNote, SourceId};
use crate::payload::{Stamp, Transport};
use crate::source::FRAME_TICKS;
use crate::up::{Framing, UpLink};

/// The ticks in which a frame number goes round.
const NUMBER_CYCLE: u32 = 16 * FRAME_TICKS;

/// In frames. A longer gap is taken for a time on hold, which the peer should not count as loss.
const LONGEST_LOSS: u16 = 50;

/// A frame's place in the stream that is sent.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Slot {
    timestamp: u32,
    frame_number: u8,
    /// It is the first of a talk spurt (RFC 4867 4.1).
    marker: bool,
    /// It comes 20 ms after the frame before it.
    adjoins: bool,
}

/// The course of the stream that is sent, and the last frame that was placed in it.
#[derive(Debug, Default)]
pub(super) struct Course {
    time: u32,
    timestamp: u32,
    /// The time within a cycle of frame numbers, so that they tell the same time as the
    /// timestamp does (TS 29.414 7.4.9).
    phase: u32,
    sequence: u16,
    /// Sequence numbers to leave out, so that the peer can tell a loss from a silence.
    lost: u16,
    /// What turns the frame numbers of relayed SDUs into ours.
    renumbering: Option<u8>,
    in_spurt: bool,
    /// The request in the last packet.
    requested: Option<ModeRequest>,
}

impl Course {
    /// Joins a new source's stream to the end of what was sent.
    #[cold]
    fn follow(&mut self, frame: &Frame<'_>, out: &mut impl Transport) {
        let timestamp = out.take_source(frame.source);
        let shift = u8::from(out.clock_khz() == 8);
        let passed = timestamp.wrapping_sub(self.timestamp) << shift;
        *self = Self {
            time: frame.time,
            timestamp,
            phase: match self.requested {
                Some(_) => (self.phase + passed % NUMBER_CYCLE) % NUMBER_CYCLE,
                None => 0,
            },
            sequence: frame.sequence.wrapping_sub(1),
            requested: self.requested,
            ..Self::default()
        };
    }

    /// How many frames of this source were lost just before `frame`.
    fn losses_before(&self, frame: &Frame<'_>) -> u16 {
        let missing = frame.sequence.wrapping_sub(self.sequence).wrapping_sub(1);
        if missing <= LONGEST_LOSS { missing } else { 0 }
    }

    fn place(&mut self, frame: &Frame<'_>, clock_khz: u8) -> Slot {
        let (lost, shift) = (self.losses_before(frame), u8::from(clock_khz == 8));
        (self.sequence, self.lost) = (frame.sequence, self.lost.wrapping_add(lost));
        let step = frame.time.wrapping_sub(self.time) as i32 >> shift;
        let (timestamp, ticks) = (self.timestamp.wrapping_add(step as u32), (step << shift) as u32);
        if matches!(frame.content, Content::Foreign(_)) {
            return Slot { timestamp, marker: frame.marker, ..Slot::default() };
        }
        (self.time, self.timestamp) = (self.time.wrapping_add(ticks), timestamp);
        self.phase = (self.phase + ticks % NUMBER_CYCLE) % NUMBER_CYCLE;
        let is_speech = matches!(frame.content, Content::Speech(kind) if kind.is_speech());
        // A damaged empty frame amid speech stands for a lost one, as SPEECH_LOST does with any Q.
        let is_gap = frame.payload.is_empty()
            && (frame.quality != Fqc::Good || frame.content == Content::Speech(FrameType::LOST));
        let paused = !self.in_spurt || (lost == 0 && ticks >= 2 * FRAME_TICKS);
        self.in_spurt = is_speech || (is_gap && self.in_spurt);
        Slot {
            timestamp,
            frame_number: ((self.phase + FRAME_TICKS / 2) / FRAME_TICKS) as u8,
            marker: is_speech && (paused || frame.marker),
            adjoins: ticks == FRAME_TICKS,
        }
    }
}

impl Speech {
    #[inline(never)]
    pub(crate) fn send(
        &mut self,
        frame: &Frame<'_>,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let is_plain = match (out.framing(), frame.content) {
            (Framing::Plain, Content::Speech(_) | Content::Foreign(_)) => true,
            (Framing::Support { .. }, Content::Speech(_) | Content::Sdu(_)) => false,
            (Framing::Uninitialised, _) => {
                *out.source() = SourceId::NONE;
                return Err(DropReason::UpNotInitialised);
            }
            _ => {
                self.leave_out(frame, out);
                return Err(DropReason::ModeNotAllowed);
            }
        };
        if frame.source != *out.source() {
            self.flush(out);
            self.course.follow(frame, out);
        } else if self.course.losses_before(frame) > 0 {
            self.flush(out);
        }
        let slot = self.course.place(frame, out.clock_khz());
        match frame.content {
            Content::Speech(kind) if !is_plain => self.send_speech_pdu(kind, frame, slot, out),
            Content::Sdu(rfci) => self.send_unknown_pdu(rfci, frame, slot, out),
            Content::Speech(kind) => self.send_speech_payload(kind, frame, slot, out),
            Content::Foreign(payload_type) => {
                self.flush(out);
                self.send_packet(slot, Some(payload_type), None, frame.payload, out)
            }
            _ => Err(DropReason::PayloadType),
        }
    }

    /// What is left out is no loss to the peer.
    pub(crate) fn leave_out(&mut self, frame: &Frame<'_>, out: &mut impl Transport) {
        if frame.source == *out.source() {
            self.course.sequence = frame.sequence;
        }
    }

    fn send_speech_pdu(
        &mut self,
        frame_type: FrameType,
        frame: &Frame<'_>,
        slot: Slot,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let lost = frame_type == FrameType::LOST;
        let frame_type = if lost { FrameType::NO_DATA } else { frame_type };
        let Some(rfci) = self.table.rfci(frame_type) else {
            // Where the table has no NO_DATA, sending nothing says the same.
            return (frame_type == FrameType::NO_DATA)
                .then_some(())
                .ok_or(DropReason::UpUnknownRfci);
        };
        // TS 29.414 7.4.5 table 1.
        let quality = if lost || frame.quality == DAMAGED { Fqc::Bad } else { frame.quality };
        if self.table.family != Some(Family::Evs) {
            return self.send_pdu(rfci, &Frame { quality, ..*frame }, slot, out);
        }
        let buffer = &mut [0; Format::room(1)];
        let payload = speech::emit_evs_sdu(frame_type, frame.payload, self.request, buffer);
        self.send_pdu(rfci, &Frame { quality, payload, payload_crc: None, ..*frame }, slot, out)
    }

    /// The SDU keeps its RFCI if that has its size here too, since sizes need not be unique.
    fn send_unknown_pdu(
        &mut self,
        rfci: Rfci,
        frame: &Frame<'_>,
        slot: Slot,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let (note, set) = SduNote::of(frame)
            .zip(out.link().and_then(UpLink::set))
            .ok_or(DropReason::UpUnknownRfci)?;
        let bits = 8 * frame.payload.len() - usize::from(note.padding_bits);
        let fitting = set.get(rfci).into_iter().chain(set.iter()).find(|rfc| rfc.bits() == bits);
        let rfci = fitting.ok_or(DropReason::UpUnknownRfci)?.rfci;
        let course = &mut self.course;
        let offset =
            course.renumbering.get_or_insert(slot.frame_number.wrapping_sub(note.frame_number));
        let frame_number = note.frame_number.wrapping_add(*offset);
        course.phase = u32::from(frame_number % 16) * FRAME_TICKS;
        self.send_pdu(rfci, frame, Slot { frame_number, ..slot }, out)
    }

    fn send_pdu(
        &mut self,
        rfci: Rfci,
        frame: &Frame<'_>,
        slot: Slot,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let has_crc = matches!(out.framing(), Framing::Support { payload_crc: true, .. });
        let payload_crc =
            has_crc.then(|| frame.payload_crc.unwrap_or_else(|| up::payload_crc(frame.payload)));
        let header =
            DataHeader { frame_number: slot.frame_number, fqc: frame.quality, rfci, payload_crc };
        self.send_packet(Slot { marker: false, ..slot }, None, Some(header), frame.payload, out)
    }

    fn send_speech_payload(
        &mut self,
        frame_type: FrameType,
        frame: &Frame<'_>,
        slot: Slot,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let format = self.format.filter(|format| format.modes.admits(frame_type));
        let format = format.ok_or(DropReason::ModeNotAllowed)?;
        // TS 29.414 7.4.5 table 2.
        let emptied = frame.quality == Fqc::Bad
            || (frame_type == FrameType::LOST && format.family == Family::Amr);
        let frame_type = if emptied { FrameType::NO_DATA } else { frame_type };
        let speech =
            SpeechFrame { frame_type, good: frame.quality == Fqc::Good, bits: frame.payload };
        let slot = Slot { marker: slot.marker && !emptied, ..slot };
        // RFC 4867 4.3.2: an empty frame is not worth a packet, unless the request is news.
        let requested = self.course.requested.unwrap_or(ModeRequest::NONE);
        if frame_type == FrameType::NO_DATA && speech.good && requested == self.request {
            self.flush(out);
            return Ok(());
        }
        if self.bundle.is_some() {
            self.add_to_bundle(slot, &speech, out);
            return Ok(());
        }
        let buffer = &mut [0; Format::room(1)];
        self.send_packet(slot, None, None, format.emit(self.request, &[speech], buffer), out)
    }

    #[inline(never)]
    fn add_to_bundle(&mut self, slot: Slot, speech: &SpeechFrame<'_>, out: &mut impl Transport) {
        let fits = self.bundle.as_ref().is_some_and(|bundle| bundle.has_room(speech));
        if !fits || !slot.adjoins || slot.marker {
            self.flush(out);
        }
        let Some(bundle) = &mut self.bundle else { return };
        if bundle.is_empty() {
            out.set_timer(Some(out.now() + bundle.patience()));
        }
        bundle.push(slot, speech);
        // In a silence, nothing is coming to wait for.
        if bundle.is_full() || !self.course.in_spurt {
            self.flush(out);
        }
    }

    /// Sends the frames that wait for others.
    pub(crate) fn flush(&mut self, out: &mut impl Transport) {
        let Speech { bundle: Some(bundle), format: Some(format), request, .. } = self else {
            return;
        };
        let mut buffer = [0; PAYLOAD_ROOM];
        let emitted =
            bundle.drain(|first, frames| (first, format.emit(*request, frames, &mut buffer).len()));
        if let Some((first, length)) = emitted {
            out.set_timer(None);
            let sent = self.send_packet(first, None, None, &buffer[..length], out);
            out.count(sent);
        }
    }

    fn send_packet(
        &mut self,
        Slot { timestamp, marker, .. }: Slot,
        payload_type: Option<PayloadType>,
        up_header: Option<DataHeader>,
        payload: &[u8],
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let course = &mut self.course;
        if payload_type.is_none() {
            course.requested = Some(self.request);
        }
        let stamp = Stamp { lost: mem::take(&mut course.lost), timestamp, marker, payload_type };
        out.send(stamp, up_header, payload)
    }
}
