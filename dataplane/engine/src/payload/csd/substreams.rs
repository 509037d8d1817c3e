//! The A interface: RLP frames in up to four sub-streams of one channel (TS 48.020 11, 14 and 15).

use nbgw_wire::csd::atrau::{self, Control, DATA_OCTETS, RateCode};
use nbgw_wire::csd::{Aligner, Framing, RlpRate, Slot, i460, v110};

use super::adaptor::{Block, FILL, Found, Rates};
use super::buffer::SduBuffer;
use super::supervision::Supervision;
use crate::base::DropReason;

const POSITIONS: usize = 4;
/// A position that lacks sync for 200 ms, while another has it, has been freed by a downgrade.
const FREED_AFTER_BLOCKS: u8 = 40;
/// How long a 240-bit RLP frame waits for the second of its SDU: the longest gap between two.
const PAIRING_BLOCKS: u8 = 8;

/// Both directions, since a position is freed in both at once.
#[derive(Debug)]
pub(super) struct Substreams {
    framing: Framing,
    /// The positions that the call starts with.
    count: usize,
    lanes: [Lane; POSITIONS],
    /// Counts the blocks sent, modulo the time of an RLP frame.
    step: usize,
    /// Whether the second RLP frame of the current SDU has yet to go.
    second_is_due: bool,
    pairing: Pairing,
}

#[derive(Debug)]
struct Lane {
    /// One RLP frame's time of the sub-stream being sent.
    sending: [u8; 2 * atrau::FRAME_OCTETS],
    atrau: Aligner<{ atrau::FRAME_OCTETS }, { atrau::SYNC_ZEROS }>,
    v110: Aligner<{ v110::FRAME_OCTETS }, { v110::SYNC_ZEROS }>,
    assembly: Assembly,
    blocks_without_sync: u8,
}

impl Lane {
    fn is_in_use(&self) -> bool {
        self.blocks_without_sync < FREED_AFTER_BLOCKS
    }
}

impl Substreams {
    pub(super) fn new(framing: Framing, rate: RlpRate) -> Self {
        let count = usize::from(rate.channels) * if framing == Framing::V110Narrow { 2 } else { 1 };
        let lanes = std::array::from_fn(|position| Lane {
            sending: [0xff; _],
            atrau: Aligner::default(),
            v110: Aligner::default(),
            assembly: Assembly {
                supervision: Supervision::default(),
                parts: 0,
                began_idle: false,
                rlp: [0xff; _],
            },
            blocks_without_sync: if position < count { 0 } else { FREED_AFTER_BLOCKS },
        });
        let pairing = Pairing { sdu: [0xff; _], waited: None };
        Self { framing, count, lanes, step: 0, second_is_due: false, pairing }
    }

    pub(super) fn in_sync(&self) -> bool {
        self.lanes.iter().any(|lane| lane.assembly.supervision.in_sync())
    }

    pub(super) fn fill(&mut self, sdus: &mut SduBuffer, block: &mut Block) {
        let period = if self.framing == Framing::V110 { 4 } else { 8 };
        block.fill(0xff);
        for position in 0..POSITIONS {
            // The positions start their frames in turn, which spreads the SDUs evenly in time.
            let step = (self.step + POSITIONS * period - position * period / self.count) % period;
            if step == 0 {
                self.lanes[position].sending = self.encode(position, sdus);
            }
            let (line, offset) = (&self.lanes[position].sending, 2 * position as u32);
            match self.framing {
                Framing::V110Narrow => i460::insert::<1>(&line[5 * step..], offset, block),
                _ => i460::insert::<2>(&line[10 * step..], offset, block),
            }
        }
        self.step = (self.step + 1) % period;
    }

    /// A freed position that the call started with keeps its idle frames, so that it can come back.
    fn encode(&mut self, position: usize, sdus: &mut SduBuffer) -> [u8; 80] {
        let (mut line, in_use) = ([0xff; _], self.lanes[position].is_in_use());
        if !in_use && position >= self.count {
            return line;
        }
        if self.framing == Framing::Atrau {
            let rlp = in_use.then(|| sdus.advance()).and(sdus.current());
            let halves = rlp.unwrap_or(&FILL).as_chunks().0;
            for (to, (data, m1)) in
                line.as_chunks_mut().0.iter_mut().zip(halves.iter().zip([false, true]))
            {
                let control = Control { rate: RateCode::K14_4, c5: false, m1, m2: rlp.is_none() };
                *to = atrau::Frame { control, data: *data }.emit();
            }
        } else {
            let rlp = in_use.then(|| self.next_short_frame(sdus)).flatten();
            for (quarter, to) in (0..4).zip(line.as_chunks_mut().0) {
                *to =
                    rlp.map_or(v110::Frame::IDLE, |rlp| v110::Frame::of_rlp(&rlp, quarter)).emit();
            }
        }
        line
    }

    fn next_short_frame(&mut self, sdus: &mut SduBuffer) -> Option<[u8; v110::RLP_OCTETS]> {
        if std::mem::take(&mut self.second_is_due) {
            let second = sdus.current().and_then(|sdu| sdu.last_chunk().copied());
            if let Some(second) = second.filter(|rlp| !is_fill(rlp)) {
                return Some(second);
            }
        }
        sdus.advance();
        self.second_is_due = sdus.current().is_some();
        sdus.current()?.first_chunk().copied()
    }

    pub(super) fn push(&mut self, block: &Block, rates: &mut Rates, found: &mut Found<'_>) {
        let (framing, pairing, channels) = (self.framing, &mut self.pairing, rates.forward);
        pairing.wait(channels, found);
        for (lane, offset) in self.lanes.iter_mut().zip((0..).step_by(2)) {
            let mut stream = [0; 10];
            let stream = if framing == Framing::V110Narrow {
                i460::extract::<1>(block, offset, &mut stream);
                &stream[..5]
            } else {
                i460::extract::<2>(block, offset, &mut stream);
                &stream[..]
            };
            let (in_use, assembly) = (lane.is_in_use(), &mut lane.assembly);
            let mut take = |part: Option<Part>| match assembly.take(part) {
                Ok(Some(rlp)) if framing == Framing::Atrau => found(Ok((rlp, channels))),
                Ok(Some(rlp)) => pairing.push(&rlp[..v110::RLP_OCTETS], channels, found),
                Err(Some(reason)) if in_use => found(Err(reason)),
                _ => {}
            };
            match framing {
                Framing::Atrau => lane.atrau.push(stream, |slot| {
                    take(octets(slot).and_then(atrau::Frame::parse).map(Part::Half))
                }),
                _ => lane.v110.push(stream, |slot| {
                    take(octets(slot).and_then(v110::Frame::parse).map(Part::Quarter))
                }),
            }
        }
        if self.in_sync() {
            let channels = self.watch_positions();
            *rates = Rates { forward: channels, backward: channels };
        }
    }

    /// Returns the traffic channels that the positions in use amount to.
    fn watch_positions(&mut self) -> u8 {
        for lane in &mut self.lanes {
            lane.blocks_without_sync = match lane.assembly.supervision.in_sync() {
                true => 0,
                false => lane.blocks_without_sync.saturating_add(1),
            };
        }
        let in_use = self.lanes.iter().filter(|lane| lane.is_in_use()).count() as u8;
        if self.framing == Framing::V110Narrow { (in_use / 2).max(1) } else { in_use }
    }
}

fn octets<const OCTETS: usize>(slot: Slot<'_, OCTETS>) -> Option<&[u8; OCTETS]> {
    match slot {
        Slot::Frame(octets) => Some(octets),
        Slot::Missing | Slot::Moved => None,
    }
}

/// Ones are no RLP frame: their FCS is wrong.
fn is_fill(octets: &[u8]) -> bool {
    octets.iter().all(|octet| *octet == 0xff)
}

enum Part {
    Half(atrau::Frame),
    Quarter(v110::Frame),
}

/// The RLP frame that one sub-stream is bringing.
#[derive(Debug)]
struct Assembly {
    supervision: Supervision,
    /// How many of its parts have come, in order.
    parts: u8,
    /// Whether the last part was a first half, and idle.
    began_idle: bool,
    rlp: [u8; 2 * DATA_OCTETS],
}

impl Assembly {
    /// Returns the RLP frame that `part` completes. With `None`, a frame was missing or malformed.
    fn take(&mut self, part: Option<Part>) -> Result<Option<&[u8]>, Option<DropReason>> {
        let before = std::mem::take(&mut self.parts);
        let began_idle = std::mem::take(&mut self.began_idle);
        let (number, last) = match part.ok_or_else(|| self.supervision.bad())? {
            Part::Half(atrau::Frame { control, data }) => {
                self.rlp.as_chunks_mut().0[usize::from(control.m1)] = data;
                let idle = control.m2 || control.rate == RateCode::IDLE;
                self.began_idle = idle && !control.m1;
                ((!idle).then_some(u8::from(control.m1)), 1)
            }
            Part::Quarter(frame) => {
                self.rlp.first_chunk_mut().into_iter().for_each(|rlp| frame.write_rlp(rlp));
                (Some(frame.quarter()), 3)
            }
        };
        self.supervision.good();
        // Idle frames have the number of a last part, so one that follows no other part is no fault.
        match number {
            Some(number) if number == before && number == last => {
                Ok(Some(&self.rlp[..]).filter(|rlp| !is_fill(rlp)))
            }
            Some(number) if number == before || number == 0 => {
                self.parts = number + 1;
                if number == before { Ok(None) } else { Err(self.supervision.bad()) }
            }
            _ if before != 0 || began_idle && number.is_some() => Err(self.supervision.bad()),
            _ => Ok(None),
        }
    }
}

/// Puts 240-bit RLP frames two to an SDU (TS 29.007 12.2).
#[derive(Debug)]
struct Pairing {
    sdu: [u8; 2 * v110::RLP_OCTETS],
    /// The blocks since the first came, while the second has not.
    waited: Option<u8>,
}

impl Pairing {
    fn push(&mut self, rlp: &[u8], channels: u8, found: &mut Found<'_>) {
        let is_second = self.waited.is_some();
        self.sdu[usize::from(is_second) * rlp.len()..][..rlp.len()].copy_from_slice(rlp);
        self.waited = (!is_second).then_some(0);
        if is_second {
            found(Ok((&self.sdu, channels)));
        }
    }

    /// One block passes. A frame that has waited too long goes with fill.
    fn wait(&mut self, channels: u8, found: &mut Found<'_>) {
        self.waited = self.waited.map(|blocks| blocks + 1);
        if self.waited > Some(PAIRING_BLOCKS) {
            self.push(&FILL[..v110::RLP_OCTETS], channels, found);
        }
    }
}
