//! The rate adaptor of an Iu bearer (TS 29.007 11 and 12). Its SDUs go into a 64 kbit/s stream that
//! never stops, and SDUs come out of another. It knows nothing of RTP or of timers. The Nb
//! bearer of an IWF has one too, which maps status bits.

use nbgw_wire::csd::atrau::DATA_OCTETS;
use nbgw_wire::csd::{Framing, Service};
use nbgw_wire::interleave::BLOCK_OCTETS;

use super::buffer::{Placement, SduBuffer};
use super::channel::{Deframer, Framer, Layout};
use super::iwf::Iwf;

use super::substreams::Substreams;
use crate::base::{Adaption, DropReason, Hint, Nanos, Written, prefetch};
use crate::source::Marks;

/// 5 ms of the 64 kbit/s stream.
pub(super) type Block = [u8; BLOCK_OCTETS];

/// Takes each SDU that the stream yields, with the traffic channels of its rate, and each fault.
pub(crate) type Found<'a> = dyn FnMut(Result<(&[u8], u8), DropReason>) + 'a;

/// What stands in for an SDU, or for a part of one.
pub(super) const FILL: [u8; Service::MAX_SDU_OCTETS] = [0xff; _];

/// The SDUs that each traffic channel may have waiting: 160 ms of them.
const QUEUE_PER_CHANNEL: u16 = 4;
const SHORTEST_QUEUE: u16 = 8;

/// The non-transparent rates of one stream, as numbers of traffic channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rates {
    /// Of the data that it carries.
    pub forward: u8,
    /// The highest that its sender can take in return.
    pub backward: u8,
}

#[derive(Debug)]
#[repr(u8)]
enum Line {
    Channel(Framer, Deframer),
    Substreams(Box<Substreams>),
    Iwf(Box<Iwf>),
}

#[derive(Debug)]
enum Admission {
    Transparent(Box<Placement>),
    /// RLP has numbers of its own, so its frames queue as they come, up to this many.
    Queue(u16),
}

#[derive(Debug)]
#[repr(C)]
pub(crate) struct RateAdaptor {
    /// Of the stream that the adaptor makes, and of the one that it takes.
    pub own: Rates,
    pub far: Rates,
    admission: Admission,
    line: Line,
    pub sdus: SduBuffer,
}

impl RateAdaptor {
    pub(crate) fn new(service: Service, adaption: &Adaption) -> Self {
        let line = match (adaption.framing, service) {
            (
                Framing::Atrau | Framing::V110 | Framing::V110Narrow,
                Service::NonTransparent(rate),
            ) => Line::Substreams(Box::new(Substreams::new(adaption.framing, rate))),
            (framing, Service::V110(peer)) => Line::Iwf(Box::new(Iwf::new(framing, peer))),
            _ => {
                let layout = Layout::new(service, &adaption.codes);
                Line::Channel(Framer::new(layout), Deframer::new(layout))
            }
        };
        let placed =
            |period| Admission::Transparent(Box::new(Placement::new(period, adaption.jitter)));
        let (admission, channels) = match service {
            Service::Transparent(rate) => (placed(rate.period_samples()), 1),
            Service::V110(_) => (placed(BLOCK_OCTETS as u32), 1),
            Service::NonTransparent(rate) => {
                let limit = (QUEUE_PER_CHANNEL * u16::from(rate.channels)).max(SHORTEST_QUEUE);
                (Admission::Queue(limit), rate.channels)
            }
        };
        let rates = Rates { forward: channels, backward: channels };
        Self { own: rates, far: rates, line, sdus: SduBuffer::new(service.sdu_octets()), admission }
    }

    /// Takes an SDU of the service's size. The next block is `due` to be made.
    #[inline(always)]
    pub(crate) fn put(
        &mut self,
        marks: Marks,
        sdu: &[u8],
        due: Nanos,
        now: Nanos,
    ) -> Result<Written, DropReason> {
        match &mut self.admission {
            Admission::Transparent(placement) => {
                let left = match &self.line {
                    Line::Channel(framer, _) => i32::from(framer.blocks_left()),
                    // A tick may take two SDUs, the second a block before its time.
                    Line::Iwf(_) => -1,
                    Line::Substreams(_) => 0,
                };
                let wait = due.samples().wrapping_sub(now.samples()) as i32;
                placement.place(&mut self.sdus, marks, sdu, wait + left * BLOCK_OCTETS as i32, now)
            }
            Admission::Queue(limit) if self.sdus.len() < *limit => {
                self.sdus.put(self.sdus.len(), sdu);
                Ok(Written::InPlace)
            }
            Admission::Queue(_) => Err(DropReason::DataOverflow),
        }
    }

    /// Makes the next blocks of the stream.
    #[inline(always)]
    pub(crate) fn fill(&mut self, blocks: &mut [Block]) {
        let sdus = &mut self.sdus;
        match &mut self.line {
            Line::Channel(framer, _) => framer.fill(sdus, self.own, blocks),
            Line::Substreams(substreams) => {
                blocks.iter_mut().for_each(|block| substreams.fill(sdus, block))
            }
            Line::Iwf(iwf) => blocks.iter_mut().for_each(|block| iwf.fill(sdus, block)),
        }
    }

    /// Takes the next block of the other stream.
    pub(crate) fn push(&mut self, block: &Block, found: &mut Found<'_>) {
        match &mut self.line {
            Line::Channel(_, deframer) => deframer.push(block, &mut self.far, found),
            Line::Substreams(substreams) => substreams.push(block, &mut self.far, found),
            Line::Iwf(iwf) => iwf.push(block, found),
        }
    }

    /// Takes the next block if it changes neither the rates nor the sync, and then gives the SDU
    /// that it completes, if any.
    #[inline(always)]
    pub(crate) fn push_expected(
        &mut self,
        block: &Block,
    ) -> Option<Option<&[u8; 2 * DATA_OCTETS]>> {
        let Line::Channel(_, deframer) = &mut self.line else { return None };
        deframer.push_expected(block)
    }

    /// Whether frames are being found. `None` for a framing that has none.
    pub(crate) fn in_sync(&self) -> Option<bool> {
        match &self.line {
            Line::Channel(_, deframer) => deframer.in_sync(),
            Line::Substreams(substreams) => Some(substreams.in_sync()),
            Line::Iwf(iwf) => Some(iwf.in_sync()),
        }
    }

    /// Fetches what finds an SDU's place, which is all that one from Iu needs.
    #[inline(always)]
    pub(crate) fn prefetch_queue(&self) {
        prefetch(&self.own);
        prefetch(&self.sdus);
    }

    /// Fetches what a block of the stream needs.
    #[inline(always)]
    pub(crate) fn prefetch_line(&self) {
        (0..3).for_each(|line| Hint::at(self).plus(64 * line).fetch());
    }
}
