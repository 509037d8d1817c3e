//! The framings that take the whole channel: plain, I.460, A-TRAU' and A-TRAU''.

use nbgw_wire::csd::assumed::{DOUBLE_PRIME_OCTETS, RateCodes};
use nbgw_wire::csd::atrau::{self, Control, DATA_OCTETS, RateCode};
use nbgw_wire::csd::{Aligner, RlpSdu, Service, Slot, UserRate, i460};

use super::adaptor::{Block, FILL, Found, Rates};
use super::buffer::SduBuffer;
use super::supervision::Supervision;
use crate::base::DropReason;

#[derive(Clone, Copy, Debug)]
enum Coding {
    /// With the bits to set in each octet: at 56 kbit/s the last (TR 23.910 5.2.2, note 1).
    Plain(u8),
    I460,
    Transparent(RateCode),
    /// With the codes of one to four channels.
    NonTransparent([RateCode; 4]),
}

/// How a service's SDUs are spread over 5 ms blocks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    coding: Coding,
    /// The octets of an SDU in the first and the second block of each 10 ms.
    shares: [u8; 2],
    sdu_octets: u8,
    blocks: u8,
}

impl Layout {
    pub(super) fn new(service: Service, codes: &RateCodes) -> Self {
        const FULL: u8 = DATA_OCTETS as u8;
        let (coding, shares) = match service {
            Service::Transparent(UserRate::K64) | Service::V110(_) => (Coding::Plain(0), [40; 2]),
            Service::Transparent(UserRate::K56) => (Coding::Plain(1), [40; 2]),
            Service::Transparent(UserRate::K32) => (Coding::I460, [20; 2]),
            // TR 23.910 10.2.2.1: 288 or 336 bits, from the first frame's first.
            Service::Transparent(UserRate::K28_8) => {
                (Coding::Transparent(RateCode::K28_8), [FULL, 0])
            }
            Service::Transparent(UserRate::K33_6) => {
                (Coding::Transparent(RateCode::K33_6), [FULL, 6])
            }
            Service::NonTransparent(rate) => {
                let share = if rate.sdu == RlpSdu::Pair { DOUBLE_PRIME_OCTETS as u8 } else { FULL };
                (Coding::NonTransparent(codes.of(rate.sdu)), [share; 2])
            }
        };
        let sdu_octets = service.sdu_octets() as u8;
        Self { coding, shares, sdu_octets, blocks: 2 * sdu_octets / (shares[0] + shares[1]) }
    }
}

#[derive(Debug)]
pub(super) struct Framer {
    layout: Layout,
    /// The blocks and the octets of the current SDU that have gone.
    block: u8,
    sent: u8,
    has_started: bool,
}

impl Framer {
    pub(super) fn new(layout: Layout) -> Self {
        Self { layout, block: 0, sent: 0, has_started: false }
    }

    /// The blocks to go before the next SDU's turn.
    pub(super) fn blocks_left(&self) -> u8 {
        if self.block == 0 { 0 } else { self.layout.blocks - self.block }
    }

    #[inline(always)]
    pub(super) fn fill(&mut self, sdus: &mut SduBuffer, rates: Rates, mut blocks: &mut [Block]) {
        // An RLP frame of 576 bits is exactly a pair of frames, and needs none of the counting.
        if let Coding::NonTransparent(codes) = self.layout.coding
            && (self.block, self.layout.sdu_octets) == (0, 2 * DATA_OCTETS as u8)
        {
            let pairs;
            (pairs, blocks) = blocks.as_chunks_mut();
            for [first, second] in pairs {
                sdus.advance();
                let sdu = sdus.current().and_then(|sdu| sdu.first_chunk::<{ 2 * DATA_OCTETS }>());
                let halves = sdu.map_or(&FILL[..2 * DATA_OCTETS], |sdu| sdu).as_chunks().0;
                rlp_control(codes, rates, false, sdu.is_none()).emit(&halves[0], first);
                rlp_control(codes, rates, true, sdu.is_none()).emit(&halves[1], second);
            }
        }
        blocks.iter_mut().for_each(|block| self.fill_one(sdus, rates, block));
    }

    #[inline(never)]
    fn fill_one(&mut self, sdus: &mut SduBuffer, rates: Rates, block: &mut Block) {
        if self.block == 0 {
            sdus.advance();
            self.sent = 0;
        }
        let (sdu, second) = (sdus.current(), self.block % 2 == 1);
        self.has_started |= sdu.is_some();
        let share = self.layout.shares[usize::from(second)];
        let data = &sdu.unwrap_or(&FILL)[usize::from(self.sent)..][..usize::from(share)];
        self.sent += share;
        self.block = if self.block + 1 == self.layout.blocks { 0 } else { self.block + 1 };

        let control = match self.layout.coding {
            Coding::Plain(set) => {
                return block.iter_mut().zip(data).for_each(|(to, from)| *to = from | set);
            }
            Coding::I460 => {
                block.fill(0xff);
                return i460::insert::<4>(data, 0, block);
            }
            // TR 23.910 10.2.2.2: M2 is set until the first data.
            Coding::Transparent(rate) => {
                Control { rate, c5: true, m1: second, m2: !self.has_started }
            }
            Coding::NonTransparent(codes) => rlp_control(codes, rates, second, sdu.is_none()),
        };
        let mut padded = [0xff; DATA_OCTETS];
        padded[..data.len()].copy_from_slice(data);
        control.emit(&padded, block);
    }
}

/// TR 23.910 10.2.2.2: the first frame has the forward rate, and the second the backward one.
#[inline(always)]
fn rlp_control(codes: [RateCode; 4], rates: Rates, second: bool, is_fill: bool) -> Control {
    let channels = if second { rates.backward } else { rates.forward };
    Control { rate: codes[usize::from(channels) - 1], c5: true, m1: second, m2: is_fill }
}

#[derive(Debug)]
#[repr(C)]
pub(super) struct Deframer {
    assembly: Assembly,
    aligner: Aligner<{ atrau::FRAME_OCTETS }, { atrau::SYNC_ZEROS }>,
}

impl Deframer {
    pub(super) fn new(layout: Layout) -> Self {
        let assembly = Assembly {
            layout,
            supervision: Supervision::default(),
            second: false,
            valid: false,
            backward: RateCode::IDLE,
            expected: [UNEXPECTED; 2],
            first: UNEXPECTED,
            filled: 0,
            sdu: FILL,
        };
        Self { assembly, aligner: Aligner::default() }
    }

    /// `None` for a framing that has no frames to find.
    pub(super) fn in_sync(&self) -> Option<bool> {
        let Assembly { layout, supervision, .. } = self.assembly;
        (!matches!(layout.coding, Coding::Plain(_) | Coding::I460)).then(|| supervision.in_sync())
    }

    /// The fast path, for a block that is one frame of the very kind that is due. Gives the SDU
    /// that it completes, if any. With `None` the block is still to be pushed.
    #[inline(always)]
    pub(super) fn push_expected(
        &mut self,
        block: &Block,
    ) -> Option<Option<&[u8; 2 * DATA_OCTETS]>> {
        let assembly = &mut self.assembly;
        let half = usize::from(assembly.second);
        if assembly.expected[half] != block[2] || block[2] == UNEXPECTED || !self.aligner.is_empty()
        {
            return None;
        }
        let [first, second] = assembly.sdu.as_chunks_mut().0 else { return None };
        Control::parse(block, if assembly.second { second } else { first })?;
        assembly.second = !assembly.second;
        assembly.filled = if assembly.second { DATA_OCTETS as u8 } else { 0 };
        Some(assembly.sdu.first_chunk().filter(|_| !assembly.second))
    }

    #[inline(never)]
    pub(super) fn push(&mut self, block: &Block, rates: &mut Rates, found: &mut Found<'_>) {
        let assembly = &mut self.assembly;
        match assembly.layout.coding {
            Coding::Plain(set) => assembly.append(&block.map(|octet| octet | set), rates, found),
            Coding::I460 => {
                let mut data = [0; 20];
                i460::extract::<4>(block, 0, &mut data);
                assembly.append(&data, rates, found);
            }
            _ => self.aligner.push(block, |slot| match slot {
                Slot::Frame(octets) => match atrau::Frame::parse(octets) {
                    Some(frame) => assembly.take(&frame, rates, found),
                    None => assembly.replace(rates, found),
                },
                Slot::Missing => assembly.replace(rates, found),
                Slot::Moved => assembly.count_fault(found),
            }),
        }
    }
}

/// No frame has this third octet.
const UNEXPECTED: u8 = 0;

/// The SDU being put together.
#[derive(Debug)]
#[repr(C)]
struct Assembly {
    layout: Layout,
    supervision: Supervision,
    /// Whether the second frame of a pair is due.
    second: bool,
    /// Transparent: M2 has been 0. Non-transparent: this pair is an RLP frame, and whole so far.
    valid: bool,
    /// The code in the last second frame.
    backward: RateCode,
    /// The third octets of a pair of frames that would change nothing here but the SDU.
    expected: [u8; 2],
    /// The third octet of the last first frame, unless a frame was replaced since.
    first: u8,
    filled: u8,
    sdu: [u8; Service::MAX_SDU_OCTETS],
}

impl Assembly {
    #[inline(always)]
    fn take(&mut self, frame: &atrau::Frame, rates: &mut Rates, found: &mut Found<'_>) {
        let Control { rate, m1: second, m2, .. } = frame.control;
        self.expected = [UNEXPECTED; 2];
        if second != self.second {
            self.replace(rates, found);
        }
        match self.layout.coding {
            Coding::Transparent(code) if rate != code && !second => {
                return self.replace(rates, found);
            }
            Coding::NonTransparent(codes) => {
                // A code that is not ours leaves the rate as it was, and the data as good.
                let channels = codes.iter().position(|code| *code == rate).map(|at| at as u8 + 1);
                if !second {
                    rates.forward = channels.unwrap_or(rates.forward);
                    self.first = frame.control.octet();
                } else if std::mem::replace(&mut self.backward, rate) == rate {
                    let is_whole = self.valid && !m2 && self.filled == DATA_OCTETS as u8;
                    if is_whole && self.supervision.in_sync() {
                        self.expected = [self.first, frame.control.octet()];
                    }
                    // Twice in a row, so that one bit error starts no Rate Control.
                    rates.backward = channels.unwrap_or(rates.backward);
                }
                // One half is fill and the other is not, so an RLP frame is lost.
                if second && self.first != UNEXPECTED && self.valid == m2 {
                    found(Err(DropReason::DataMalformed));
                }
                self.valid = !m2 && (self.valid || !second);
            }
            _ => self.valid |= !m2 && !second,
        }
        self.supervision.good();
        self.take_share(if m2 { &FILL } else { &frame.data }, rates, found);
    }

    /// Transparent data gets fill in the frame's place. RLP sends its frame again by itself.
    #[cold]
    fn replace(&mut self, rates: &Rates, found: &mut Found<'_>) {
        self.count_fault(found);
        self.first = UNEXPECTED;
        self.valid &= matches!(self.layout.coding, Coding::Transparent(_));
        self.take_share(&FILL, rates, found);
    }

    #[cold]
    fn count_fault(&mut self, found: &mut Found<'_>) {
        self.expected = [UNEXPECTED; 2];
        if let Some(reason) = self.supervision.bad() {
            found(Err(reason));
        }
    }

    #[inline(always)]
    fn take_share(&mut self, data: &[u8], rates: &Rates, found: &mut Found<'_>) {
        let share = usize::from(self.layout.shares[usize::from(self.second)]);
        self.second = !self.second;
        match (self.valid, share) {
            (false, _) => self.filled = 0,
            // The usual size is worth a copy of known length.
            (true, DATA_OCTETS) => self.append(&data[..DATA_OCTETS], rates, found),
            (true, _) => self.append(&data[..share], rates, found),
        }
    }

    #[inline(always)]
    fn append(&mut self, data: &[u8], rates: &Rates, found: &mut Found<'_>) {
        self.sdu[usize::from(self.filled)..][..data.len()].copy_from_slice(data);
        self.filled += data.len() as u8;
        if self.filled == self.layout.sdu_octets {
            found(Ok((&self.sdu[..usize::from(self.filled)], rates.forward)));
            self.filled = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use nbgw_wire::csd::RlpRate;

    use super::*;

    #[test]
    fn a_pair_whose_halves_disagree_on_m2_is_counted_once() {
        let service = Service::NonTransparent(RlpRate::new(57_600).unwrap());
        let mut deframer = Deframer::new(Layout::new(service, &RateCodes::default()));
        let (data, fill, missing) = (Some(false), Some(true), None);
        let pairs =
            [[data, data], [data, fill], [fill, data], [fill, fill], [missing, data], [data, data]];
        let found = pairs.map(|pair| {
            let (mut found, mut rates) = (Vec::new(), Rates { forward: 4, backward: 4 });
            for (m1, m2) in [false, true].into_iter().zip(pair) {
                let frame = m2.map_or([0xff; _], |m2| {
                    let control = Control { rate: RateCode::K57_6, c5: true, m1, m2 };
                    atrau::Frame { control, data: [0x5a; _] }.emit()
                });
                deframer.push(&frame, &mut rates, &mut |sdu| found.push(sdu.map(drop)));
            }
            found
        });
        let (sdu, fault) = (&[Ok(())][..], &[Err(DropReason::DataMalformed)][..]);
        assert_eq!(found, [sdu, fault, fault, &[], fault, sdu]);
    }

    #[test]
    fn the_fast_path_finds_what_the_general_one_does() {
        let codes = RateCodes::default();
        let layout = Layout::new(Service::NonTransparent(RlpRate::new(57_600).unwrap()), &codes);
        let mut random = fastrand::Rng::with_seed(1);
        let (mut stream, mut rates) = (Vec::new(), [RateCode::K57_6; 2]);
        for number in 0..20_000 {
            let mut rarely = || random.u8(..60) == 0;
            let (m1, m2, changes, slips, errs) =
                ((number % 2 == 1) ^ rarely(), rarely(), rarely(), rarely(), rarely());
            if changes {
                rates[number % 2] = RateCode(random.u8(6..12));
            }
            let control = Control { rate: rates[number % 2], c5: true, m1, m2 };
            let mut frame =
                atrau::Frame { control, data: std::array::from_fn(|_| random.u8(..)) }.emit();
            frame[random.usize(..40)] ^= u8::from(errs) << random.u8(..8);
            stream.extend(frame);
            if slips {
                stream.resize(
                    (stream.len() + 1).next_multiple_of(random.choice([1, 40, 40]).unwrap()),
                    0xff,
                );
            }
        }
        let carry = |may_cut_short: bool| {
            let (mut deframer, mut rates) =
                (Deframer::new(layout), Rates { forward: 4, backward: 4 });
            let (mut log, mut short) = (Vec::new(), 0);
            for block in stream.as_chunks().0 {
                let mut found = Vec::new();
                match may_cut_short.then(|| deframer.push_expected(block)).flatten() {
                    Some(sdu) => {
                        found.extend(sdu.map(|sdu| Ok((sdu.to_vec(), rates.forward))));
                        short += 1;
                    }
                    None => deframer.push(block, &mut rates, &mut |sdu| {
                        found.push(sdu.map(|(sdu, channels)| (sdu.to_vec(), channels)))
                    }),
                }
                log.push((found, rates, deframer.in_sync()));
            }
            (log, short)
        };
        let (log, short) = carry(true);
        assert!(log == carry(false).0);
        assert!(short > 5000, "only {short} blocks took the fast path");
    }
}
