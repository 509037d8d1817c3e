//! TDMoIP's payload: structured AAL1 without CAS (RFC 5087 5.1, appendix B).
//!
//! A pointer goes in the first PDU of each cycle that can hold one. No structure here is longer
//! than 31 octets, so that is always PDU 0.

use nbgw_wire::aal1::{CYCLE, Header, PDU_OCTETS, emit_pointer, parse_pointer};

use super::blocks::{Blocks, Feed};
use crate::shared::Defect;

/// A place in the cycle of PDUs.
#[derive(Clone, Copy, Debug)]
struct Cycle {
    sequence: u8,
    /// A structure of one octet has no boundary to point to.
    structured: bool,
}

impl Cycle {
    fn has_pointer(self) -> bool {
        self.structured && self.sequence == 0
    }

    fn data_octets(self) -> usize {
        PDU_OCTETS - 1 - usize::from(self.has_pointer())
    }

    fn step(&mut self) {
        self.sequence = (self.sequence + 1) % CYCLE;
    }
}

#[derive(Debug)]
pub(super) struct Tdmoip {
    width: usize,
    feed: Feed,
    sending: Cycle,
    /// The octets sent since the last pointer's structure began.
    sent_octets: usize,
    receiving: Cycle,
    /// A cycle that never jumps, which sets the rate of playout.
    pace: Cycle,
    /// The octets given beyond that rate, through padding and jumps of the sequence number.
    surplus: isize,
    aligned: bool,
    /// PDUs in a row whose header could not be corrected.
    unreadable: u8,
}

impl Tdmoip {
    pub(super) fn new(width: usize, feed: Feed) -> Self {
        let start = Cycle { sequence: 0, structured: width > 1 };
        Self {
            width,
            feed,
            sending: start,
            sent_octets: 0,
            receiving: start,
            pace: start,
            surplus: 0,
            aligned: false,
            unreadable: 0,
        }
    }

    pub(super) fn encode(&mut self, payload: &mut [u8], source: &mut impl FnMut(usize, &mut [u8])) {
        let (pdus, _) = payload.as_chunks_mut::<PDU_OCTETS>();
        let (mut ahead, mut total) = (self.sending, 0);
        for _ in 0..pdus.len() {
            total += ahead.data_octets();
            ahead.step();
        }
        let mut octets = self.feed.take(total, source);
        for pdu in pdus {
            let indication = self.sending.has_pointer();
            pdu[0] = Header { indication, sequence: self.sending.sequence }.emit();
            let (data, rest) = octets.split_at(self.sending.data_octets());
            if indication {
                self.sent_octets %= self.width;
                pdu[1] = emit_pointer(((self.width - self.sent_octets) % self.width) as u8);
                pdu[2..].copy_from_slice(data);
            } else {
                pdu[1..].copy_from_slice(data);
            }
            self.sent_octets = self.sent_octets.wrapping_add(data.len());
            self.sending.step();
            octets = rest;
        }
    }

    /// Returns the bits of the defects that the PDUs show.
    pub(super) fn decode(&mut self, payload: Option<&[u8]>, octets: usize, out: &mut Blocks) -> u8 {
        for index in 0..octets / PDU_OCTETS {
            let pdu = payload.map(|payload| &payload.as_chunks().0[index]);
            match pdu.and_then(|pdu| self.read(pdu, out)) {
                Some(data) => out.append(data.len()).copy_from_slice(data),
                None => out.append_idle(self.receiving.data_octets()),
            }
            self.surplus +=
                self.receiving.data_octets() as isize - self.pace.data_octets() as isize;
            if !self.aligned {
                self.settle(out);
            }
            self.receiving.step();
            self.pace.step();
        }
        if payload.is_some() && !self.aligned { Defect::LossOfFrame.bit() } else { 0 }
    }

    /// Follows a PDU's sequence number and pointer. Returns its data, if their place is known.
    #[inline]
    fn read<'a>(&mut self, pdu: &'a [u8; PDU_OCTETS], out: &mut Blocks) -> Option<&'a [u8]> {
        let Some(header) = Header::parse(pdu[0]) else {
            self.unreadable = self.unreadable.saturating_add(1);
            self.aligned &= self.unreadable < CYCLE;
            return None;
        };
        self.unreadable = 0;
        // Lost packets have been made up for, so the numbers should run on without a gap.
        self.aligned &= header.sequence == self.receiving.sequence;
        self.receiving.sequence = header.sequence;
        // In odd PDUs the C bit may carry a time stamp, which is not used.
        if (header.indication && header.sequence.is_multiple_of(2)) != self.receiving.has_pointer()
        {
            self.aligned = false;
        } else if !self.receiving.structured {
            self.aligned |= header.sequence == 0;
        } else if self.receiving.has_pointer()
            && let Some(offset) = parse_pointer(pdu[1])
        {
            let padding = out.misalignment(usize::from(offset));
            if padding > 0 {
                out.append_idle(padding);
                self.surplus += padding as isize;
                self.settle(out);
            }
            self.aligned = true;
        }
        self.aligned.then(|| &pdu[PDU_OCTETS - self.receiving.data_octets()..])
    }

    /// Makes up for a surplus or a shortfall of a whole frame, while the stream is broken anyway.
    fn settle(&mut self, out: &mut Blocks) {
        let width = self.width as isize;
        if self.surplus >= width {
            out.drop_frame();
            self.surplus -= width;
        } else if self.surplus <= -width {
            out.append_idle(self.width);
            self.surplus += width;
        }
    }

    pub(super) fn realign(&mut self) {
        self.aligned = false;
    }
}
