//! Takes one timeslot's octets out of a pseudowire's payloads.

use nbgw_wire::aal1::{self, PDU_OCTETS};
use nbgw_wire::g704::{Deframer, Frame};
use nbgw_wire::pseudowire::Protocol;

use crate::line::Line;

pub(super) struct Channel {
    line: Line,
    /// From 1. Without framing, it counts the timeslots that the pseudowire carries.
    timeslot: usize,
    deframer: Option<Deframer>,
    /// The place in its frame of TDMoIP's next octet, once a pointer has told it.
    place: Option<usize>,
}

impl Channel {
    pub(super) fn new(line: Line, timeslot: u8) -> Self {
        Self {
            line,
            timeslot: timeslot.into(),
            deframer: line.framing.map(Deframer::new),
            place: None,
        }
    }

    /// `each` gets an octet for each frame, or `None` for one that cannot be read.
    pub(super) fn push(
        &mut self,
        missing: usize,
        payload: &[u8],
        mut each: impl FnMut(Option<u8>),
    ) {
        let (width, timeslot) = (usize::from(self.line.timeslots), self.timeslot);
        if let Some(deframer) = &mut self.deframer {
            let mut pick = |frame: Option<&Frame>| each(frame.map(|frame| frame[timeslot]));
            deframer.push_missing(missing * payload.len(), &mut pick);
            return deframer.push(payload, pick);
        }
        let frames = missing as f64 * 8000.0 / self.line.packets_per_second();
        (0..frames.round() as usize).for_each(|_| each(None));
        if self.line.encapsulation.protocol == Protocol::Cesopsn {
            return payload.chunks_exact(width).for_each(|frame| each(Some(frame[timeslot - 1])));
        }
        if missing > 0 {
            self.place = None;
        }
        for pdu in payload.chunks_exact(PDU_OCTETS) {
            // RFC 5087 appendix B: in an even PDU, the C bit says that a pointer follows.
            let header = aal1::Header::parse(pdu[0]);
            let has_pointer =
                header.is_some_and(|it| it.indication && it.sequence.is_multiple_of(2));
            let offset =
                if has_pointer { aal1::parse_pointer(pdu[1]) } else { (width == 1).then_some(0) };
            self.place =
                offset.map(|offset| (width - usize::from(offset) % width) % width).or(self.place);
            let data = &pdu[1 + usize::from(has_pointer)..];
            let Some(place) = self.place else {
                (0..(data.len() + width / 2) / width).for_each(|_| each(None));
                continue;
            };
            let first = (timeslot - 1 + width - place) % width;
            data.iter().skip(first).step_by(width).for_each(|octet| each(Some(*octet)));
            self.place = Some((place + data.len()) % width);
        }
    }
}
