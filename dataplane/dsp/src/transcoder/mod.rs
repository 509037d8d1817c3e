//! Transcoding between terminations whose codecs are not compatible (TS 29.414 7.4.7).

mod decoding;
mod encoding;
mod path;
mod rate;
mod schedule;

use std::any::Any;

use nbgw_codec::{Band, Libraries, MissingLibrary};
use nbgw_engine::{
    Codec, Content, DropReason, Effort, Frame, Nanos, Ports, Processor, TerminationId,
};
use nbgw_wire::speech::Family;

use self::path::Path;

/// Two terminations, of which at least one has AMR or AMR-WB, and the other that or G.711.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TranscoderSpec {
    pub legs: [Leg; 2],
    /// The playout delay of what comes from a bearer, at least 10 ms.
    pub jitter: Nanos,
    /// Whether the encoders send pauses as comfort noise, to a leg that can carry it.
    pub dtx: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leg {
    pub termination: TerminationId,
    pub codec: Codec,
    /// Whether it has a place for telephone events, as only plain RTP has.
    pub takes_events: bool,
    /// Whether what it receives goes to the other leg.
    pub flows: bool,
}

/// The library codec that transcoding `codec` takes, if it takes one.
pub fn band(codec: Codec) -> Option<Band> {
    match codec {
        Codec::Speech(format) if format.family == Family::Amr => Some(Band::Narrow),
        Codec::Speech(format) if format.family == Family::AmrWb => Some(Band::Wide),
        _ => None,
    }
}

/// For each port, the path of what comes in there.
#[derive(Debug)]
pub struct Transcoder([Path; 2]);

impl Transcoder {
    /// Those with different `phase`s encode their timeslots at different times.
    pub fn new(
        spec: &TranscoderSpec,
        phase: u16,
        libraries: &Libraries,
    ) -> Result<Self, MissingLibrary> {
        let path = |port| Path::new(spec, port, phase, libraries);
        Ok(Self([path(0)?, path(1)?]))
    }

    /// The deadline and the port of the next path to be played.
    fn next(&self, effort: Effort) -> Option<(Nanos, usize)> {
        let paths = self.0.iter().zip(0..).filter(|(path, _)| path.effort() == effort);
        paths.filter_map(|(path, port)| Some((path.deadline()?, port))).min()
    }
}

impl Processor for Transcoder {
    fn handle_frame(
        &mut self,
        now: Nanos,
        port: u8,
        frame: &Frame<'_>,
        out: &mut dyn Ports,
    ) -> Result<(), DropReason> {
        let Content::Signal(signal) = frame.content else {
            return self.0[usize::from(port)].accept(frame, now, out);
        };
        // What a leg asks for binds the path that leads to it.
        self.0[usize::from(port ^ 1)].hear(signal, frame.payload);
        Ok(())
    }

    fn handle_timeout(
        &mut self,
        now: Nanos,
        effort: Effort,
        out: &mut dyn Ports,
    ) -> Result<(), DropReason> {
        self.next(effort).map_or(Ok(()), |(_, port)| self.0[port].play(now, out))
    }

    fn poll_deadline(&self, effort: Effort) -> Option<Nanos> {
        self.next(effort).map(|(due, _)| due)
    }

    fn succeed(&mut self, former: Box<dyn Any>) {
        if let Ok(former) = former.downcast::<Self>() {
            self.0.iter_mut().zip(former.0).for_each(|(path, former)| path.succeed(former));
        }
    }
}
