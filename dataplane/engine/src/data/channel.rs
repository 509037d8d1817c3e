//! The framings that take the whole channel: plain, I.460, A-TRAU' and A-TRAU''.

use nbgw_wire::csd::assumed::{DOUBLE_PRIME_OCTETS, RateCodes};
use nbgw_wire::csd::atrau::{self, Control, DATA_OCTETS, RateCode};
use nbgw_wire::csd::{Aligner, RlpSdu, Service, Slot, UserRate, i460};

use super::buffer::SduBuffer;
use super::supervision::Supervision;
use super::{Block, FILL, Found, Rates};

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

    pub(super) fn fill(&mut self, sdus: &mut SduBuffer, rates: Rates, block: &mut Block) {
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

        // TR 23.910 10.2.2.2, on C1 to C4 and on M2.
        let (rate, m2) = match self.layout.coding {
            Coding::Plain(set) => {
                return block.iter_mut().zip(data).for_each(|(to, from)| *to = from | set);
            }
            Coding::I460 => {
                block.fill(0xff);
                return i460::insert::<4>(data, 0, block);
            }
            Coding::Transparent(code) => (code, !self.has_started),
            Coding::NonTransparent(codes) => {
                let channels = if second { rates.backward } else { rates.forward };
                (codes[usize::from(channels) - 1], sdu.is_none())
            }
        };
        let control = Control { rate, c5: true, m1: second, m2 };
        let data = data.try_into().unwrap_or_else(|_| {
            let mut padded = [0xff; DATA_OCTETS];
            padded[..data.len()].copy_from_slice(data);
            padded
        });
        *block = atrau::Frame { control, data }.emit();
    }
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

    #[inline]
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
    filled: u8,
    sdu: [u8; Service::MAX_SDU_OCTETS],
}

impl Assembly {
    #[inline(always)]
    fn take(&mut self, frame: &atrau::Frame, rates: &mut Rates, found: &mut Found<'_>) {
        let Control { rate, m1: second, m2, .. } = frame.control;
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
                } else if std::mem::replace(&mut self.backward, rate) == rate {
                    // Twice in a row, so that one bit error starts no Rate Control.
                    rates.backward = channels.unwrap_or(rates.backward);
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
        self.valid &= matches!(self.layout.coding, Coding::Transparent(_));
        self.take_share(&FILL, rates, found);
    }

    #[cold]
    fn count_fault(&mut self, found: &mut Found<'_>) {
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
