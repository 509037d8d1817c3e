//! The frames that wait in a path, and the way from them to linear samples.

use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use nbgw_codec::{CodedFrame, Concealer, Decoder, NARROW_SAMPLES, WIDE_SAMPLES};
use nbgw_engine::{Content, Counters, DropReason, Frame, Law};
use nbgw_wire::speech::Family;
use nbgw_wire::up::Fqc;

use super::schedule::{Arrival, FRAME, SLOTS};

/// No G.711 octet decodes to this.
const MISSING: i16 = i16::MIN;

#[derive(Debug)]
pub(super) struct Decoding {
    /// The slot that is played next.
    head: usize,
    input: Input,
}

#[derive(Debug)]
enum Input {
    G711 { slots: Box<[[i16; NARROW_SAMPLES]; SLOTS]>, concealer: Box<Concealer>, begun: bool },
    Amr { slots: Box<[CodedFrame; SLOTS]>, decoder: Decoder, family: Family, in_pause: bool },
}

impl Decoding {
    pub(super) fn of_g711() -> Self {
        let (slots, concealer) = (Box::new([[MISSING; _]; _]), Box::default());
        Self { head: 0, input: Input::G711 { slots, concealer, begun: false } }
    }

    pub(super) fn of_amr(decoder: Decoder, family: Family) -> Self {
        let slots = Box::new([CodedFrame::ABSENT; _]);
        Self { head: 0, input: Input::Amr { slots, decoder, family, in_pause: true } }
    }

    /// What the schedule needs to know of a frame, if this can decode it.
    pub(super) fn admit(&self, frame: &Frame<'_>) -> Result<Arrival, DropReason> {
        let arrival = self.arrival(frame);
        match (&self.input, frame.content) {
            (Input::G711 { .. }, Content::Octets(Law::A | Law::Mu)) => {
                Ok(Arrival { length: 2 * frame.payload.len() as u32, ..arrival })
            }
            (Input::Amr { family, in_pause, .. }, Content::Speech(frame_type))
                if frame_type.family().is_none_or(|own| own == *family) =>
            {
                Ok(Arrival { whole: true, after_pause: *in_pause, ..arrival })
            }
            (_, Content::Speech(_) | Content::Sdu(_)) => Err(DropReason::ModeNotAllowed),
            _ => Err(DropReason::PayloadType),
        }
    }

    /// The time of anything that comes from this path's source.
    pub(super) fn arrival(&self, frame: &Frame<'_>) -> Arrival {
        let time = frame.time << u8::from(matches!(self.input, Input::G711 { .. }));
        Arrival {
            source: frame.source,
            time,
            length: FRAME,
            whole: false,
            after_pause: frame.marker,
        }
    }

    /// Puts an admitted frame `ahead` ticks from the head. A damaged one counts as lost.
    pub(super) fn store(&mut self, ahead: u32, frame: &Frame<'_>) {
        if frame.quality != Fqc::Good {
            return;
        }
        match (&mut self.input, frame.content) {
            (Input::G711 { slots, .. }, content) => {
                let start =
                    (self.head * NARROW_SAMPLES + ahead as usize / 2) % (SLOTS * NARROW_SAMPLES);
                let (wrapped, first) = slots.as_flattened_mut().split_at_mut(start);
                let is_a_law = content == Content::Octets(Law::A);
                for (sample, &octet) in first.iter_mut().chain(wrapped).zip(frame.payload) {
                    *sample = if is_a_law { decode_alaw(octet) } else { decode_ulaw(octet) };
                }
            }
            (Input::Amr { slots, .. }, Content::Speech(frame_type)) if frame_type.bits() > 0 => {
                let coded = CodedFrame::new(frame_type.code(), frame.payload);
                slots[(self.head + (ahead / FRAME) as usize) % SLOTS] =
                    coded.unwrap_or(CodedFrame::ABSENT);
            }
            _ => {}
        }
    }

    /// Plays the next frame into the front of `buffer`, and returns that part.
    pub(super) fn play<'a>(
        &mut self,
        buffer: &'a mut [i16; WIDE_SAMPLES],
        counters: &Counters,
    ) -> &'a mut [i16] {
        let (samples, concealed) = match &mut self.input {
            Input::G711 { slots, concealer, begun } => {
                let (slot, samples) = (&slots[self.head], &mut buffer[..NARROW_SAMPLES]);
                for (to, &from) in samples.iter_mut().zip(slot) {
                    *to = concealer.play((from != MISSING).then_some(from));
                }
                (samples, std::mem::replace(begun, true) && slot.contains(&MISSING))
            }
            Input::Amr { slots, decoder, in_pause, .. } => {
                let (frame, band) = (&slots[self.head], decoder.band());
                let (absent, samples) = (frame.bits().is_empty(), &mut buffer[..band.samples()]);
                decoder.decode(frame, samples);
                counters.frames_decoded.add(1);
                *in_pause = frame.frame_type() == band.sid() || (absent && *in_pause);
                (samples, absent && !*in_pause)
            }
        };
        counters.frames_concealed.add(concealed.into());
        self.skip();
        samples
    }

    pub(super) fn skip(&mut self) {
        match &mut self.input {
            Input::G711 { slots, .. } => slots[self.head] = [MISSING; _],
            Input::Amr { slots, .. } => slots[self.head] = CodedFrame::ABSENT,
        }
        self.head = (self.head + 1) % SLOTS;
    }
}
