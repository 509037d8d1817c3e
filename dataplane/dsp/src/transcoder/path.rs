//! One direction of a transcoder: buffer, decode, resample, encode.

use nbgw_codec::{Band, Downsampler, Libraries, MissingLibrary, Upsampler};
use nbgw_engine::{
    Codec, Content, DropReason, Effort, Frame, Law, Nanos, Ports, Signal, SourceId, TerminationId,
};

use super::decoding::Decoding;
use super::encoding::Encoding;
use super::schedule::{FRAME, Placed, Schedule};
use super::{Leg, TranscoderSpec, band};

#[derive(Debug)]
pub(super) struct Path {
    /// The port that faces `to`.
    port: u8,
    from: Leg,
    to: Leg,
    schedule: Schedule,
    decoding: Decoding,
    resampling: Resampling,
    encoding: Encoding,
    /// Of the next frame to be made.
    sequence: u16,
    time: u32,
    /// The time of the last telephone event as it came and as it left. All its packets share it.
    event: Option<(u32, u32)>,
}

#[derive(Debug)]
enum Resampling {
    None,
    Up(Box<Upsampler>),
    Down(Box<Downsampler>),
}

impl Path {
    /// For what the leg at `side` receives.
    pub(super) fn new(
        spec: &TranscoderSpec,
        side: usize,
        phase: u16,
        libraries: &Libraries,
    ) -> Result<Self, MissingLibrary> {
        let (from, to) = (spec.legs[side], spec.legs[1 - side]);
        let decoding = match (from.codec, band(from.codec)) {
            (Codec::Speech(format), Some(band)) => {
                Decoding::of_amr(libraries.codec(band)?.decoder(), format.family)
            }
            _ => Decoding::of_g711(),
        };
        let encoding = match (to.codec, band(to.codec)) {
            (Codec::Speech(format), Some(band)) => {
                Encoding::of_amr(&libraries.codec(band)?, format, spec.dtx)
            }
            (Codec::Pcmu, _) => Encoding::G711(Law::Mu),
            _ => Encoding::G711(Law::A),
        };
        let resampling = match (band(from.codec).unwrap_or(Band::Narrow), encoding.band()) {
            (Band::Narrow, Band::Wide) => Resampling::Up(Box::default()),
            (Band::Wide, Band::Narrow) => Resampling::Down(Box::default()),
            _ => Resampling::None,
        };
        let schedule = match from.termination {
            TerminationId::Channel(_) => Schedule::of_circuit(phase),
            TerminationId::Bearer(_) => Schedule::of_bearer(spec.jitter),
        };
        let (sequence, time, event) = (0, 0, None);
        let port = 1 - side as u8;
        Ok(Self { port, from, to, schedule, decoding, resampling, encoding, sequence, time, event })
    }

    /// Takes over whatever a change has left as it was, so that speech goes on unbroken.
    pub(super) fn succeed(&mut self, former: Self) {
        let same = |a: Leg, b: Leg| a == Leg { flows: a.flows, ..b };
        if self.from == former.from && same(self.to, former.to) {
            *self = former;
        } else if same(self.to, former.to) {
            self.encoding = former.encoding;
        }
    }

    pub(super) fn effort(&self) -> Effort {
        if matches!(self.encoding, Encoding::Amr { .. }) { Effort::Heavy } else { Effort::Light }
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        self.schedule.deadline()
    }

    /// Takes a signal from the sink.
    pub(super) fn hear(&mut self, signal: Signal, payload: &[u8]) {
        self.encoding.hear(signal, payload);
    }

    pub(super) fn accept(
        &mut self,
        frame: &Frame<'_>,
        now: Nanos,
        out: &mut dyn Ports,
    ) -> Result<(), DropReason> {
        if !self.from.flows {
            return Err(DropReason::NotConnected);
        }
        if let Content::Event { .. } = frame.content {
            return self.pass_event(frame, now, out);
        }
        let (ahead, placed) = self.schedule.place(self.decoding.admit(frame)?, now)?;
        self.note(placed, out);
        self.decoding.store(ahead, frame);
        Ok(())
    }

    fn note(&mut self, placed: Placed, out: &mut dyn Ports) {
        match placed {
            Placed::InPlace => {}
            Placed::Started => {
                out.restart(self.port);
                self.event = None;
            }
            Placed::Slipped => out.counters().slips.add(1),
        }
    }

    /// Puts a telephone event on the output's timeline.
    fn pass_event(
        &mut self,
        frame: &Frame<'_>,
        now: Nanos,
        out: &mut dyn Ports,
    ) -> Result<(), DropReason> {
        let (Schedule::Buffered(buffer), true) = (&mut self.schedule, self.to.takes_events) else {
            return Err(DropReason::PayloadType);
        };
        let event = frame.payload.get(..4).ok_or(DropReason::PayloadFormat)?;
        let (ahead, placed) = buffer.locate(self.decoding.arrival(frame), now);
        self.note(placed, out);
        let time = match self.event {
            Some((came, left)) if came == frame.time => left,
            _ => self.time.wrapping_add_signed(ahead / (FRAME / self.encoding.frame_time()) as i32),
        };
        self.event = Some((frame.time, time));
        self.send(frame.content, time, frame.marker, event, out)
    }

    /// Makes the frame that is due.
    pub(super) fn play(&mut self, now: Nanos, out: &mut dyn Ports) -> Result<(), DropReason> {
        let time = self.time;
        self.time = time.wrapping_add(self.encoding.frame_time());
        if !self.schedule.advance(now) {
            self.decoding.skip();
            self.sequence = self.sequence.wrapping_add(1);
            return Err(DropReason::CodecOverload);
        }
        let (decoded, encoded) = (&mut [0; _], &mut [0; _]);
        let samples = self.decoding.play(decoded, out.counters());
        let samples: &mut [i16] =
            match (&mut self.resampling, samples.first_chunk(), samples.first_chunk()) {
                (Resampling::Up(up), Some(narrow), _) => &mut up.convert(narrow),
                (Resampling::Down(down), _, Some(wide)) => &mut down.convert(wide),
                _ => samples,
            };
        match self.encoding.encode(samples, encoded, out.counters()) {
            Some((content, payload)) => self.send(content, time, false, payload, out),
            None => Ok(()),
        }
    }

    fn send(
        &mut self,
        content: Content,
        time: u32,
        marker: bool,
        payload: &[u8],
        out: &mut dyn Ports,
    ) -> Result<(), DropReason> {
        let frame = Frame::new(content, SourceId::NONE, self.sequence, time, payload);
        self.sequence = self.sequence.wrapping_add(1);
        out.send(self.port, &Frame { marker, ..frame })
    }
}
