//! SAToP's payload: a whole E1 or T1 line, cut anywhere (RFC 4553 5.1).

use std::ops::Range;

use nbgw_wire::g704::{Deframer, Frame, Framer, Framing};

use super::blocks::{Blocks, Feed};
use crate::base::{CircuitSpec, Line};
use crate::shared::{Defect, Defects, SharedCircuit};

#[derive(Debug)]
pub(super) struct Satop {
    /// The circuit's timeslots, as runs of neighbours. There is usually one.
    runs: Vec<Range<usize>>,
    width: usize,
    idle_pattern: u8,
    feed: Feed,
    framer: Framer,
    deframer: Deframer,
}

impl Satop {
    pub(super) fn new(spec: &CircuitSpec, line: Line, feed: Feed) -> Self {
        let framing = match line {
            Line::E1 => Framing::E1,
            Line::E1Crc4 => Framing::E1Crc4,
            Line::T1 => Framing::Esf,
            Line::T1Sf => Framing::Sf,
        };
        let mut runs: Vec<Range<usize>> = Vec::new();
        for number in spec.timeslots.iter().map(|timeslot| usize::from(timeslot.get())) {
            match runs.last_mut() {
                Some(run) if run.end == number => run.end += 1,
                _ => runs.push(number..number + 1),
            }
        }
        Self {
            runs,
            width: spec.timeslots.count(),
            idle_pattern: spec.idle_pattern,
            feed,
            framer: Framer::new(framing),
            deframer: Deframer::new(framing),
        }
    }

    pub(super) fn encode(
        &mut self,
        payload: &mut [u8],
        incoming: Defects,
        source: &mut impl FnMut(usize, &mut [u8]),
    ) {
        // The line ends here, so this is where a failure of it is answered (G.704 2.3.2).

        self.framer.set_remote_alarm(incoming.has_no_signal());
        let mut octets = self.feed.take(self.framer.frames_for(payload.len()) * self.width, source);
        self.framer.emit(payload, || {
            let mut frame = [self.idle_pattern; 32];
            for run in &self.runs {
                let (timeslots, rest) = octets.split_at(run.len());
                frame[run.clone()].copy_from_slice(timeslots);
                octets = rest;
            }
            frame
        });
    }

    /// Returns the bits of the defects that the line shows.
    pub(super) fn decode(
        &mut self,
        payload: Option<&[u8]>,
        octets: usize,
        out: &mut Blocks,
        shared: &SharedCircuit,
    ) -> u8 {
        let append = |frame: Option<&Frame>| match frame {
            Some(frame) => {
                for run in &self.runs {
                    out.append(run.len()).copy_from_slice(&frame[run.clone()]);
                }
            }
            None => out.append_idle(self.width),
        };
        match payload {
            Some(payload) => self.deframer.push(payload, append),
            None => self.deframer.push_missing(octets, append),
        }
        let errored_blocks = self.deframer.take_errored_blocks();
        self.framer.report_errored_blocks(errored_blocks);
        shared.crc_errors.add(errored_blocks.into());
        match payload {
            Some(_) if !self.deframer.is_aligned() => Defect::LossOfFrame.bit(),
            Some(_) if self.deframer.remote_alarm() => Defect::RemoteDefect.bit(),
            _ => 0,
        }
    }

    pub(super) fn realign(&mut self) {
        self.deframer.realign();
    }
}
