//! Circuit-switched data through a rate adaptor. To the rest of its call such a termination is a
//! timeslot: it gives 64 kbit/s whether or not SDUs come, and takes 64 kbit/s.
//!
//! Joined to a timeslot both ways, it gives a block for each that it takes, so that it keeps the
//! circuit's clock and is fetched from memory once. Any other runs on a timer.

mod adaptor;
mod buffer;
mod channel;
mod iwf;
mod rfcis;
mod substreams;
mod supervision;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::mem::{self, MaybeUninit};
use std::num::NonZeroU8;

use nbgw_wire::interleave::BLOCK_OCTETS;
use nbgw_wire::up::{self, DataHeader, Fqc, Rfci};

use self::adaptor::{Block, RateAdaptor};
use self::rfcis::Rfcis;
pub(super) use self::rfcis::table_of;
use super::octets::Pacer;
use crate::base::{
    Adaption, BLOCK, BearerSpec, Content, DataSpec, DropReason, Frame, Law, Nanos, SourceId,
};
use crate::payload::{Received, Stamp, Transport};

use crate::up::{Framing, UpLink};

const CLEAR: Content = Content::Octets(Law::Clear);
const BLOCK_PERIOD: Nanos = Nanos(BLOCK_OCTETS as u64 * Nanos::SAMPLE.0);
/// A timeslot that is later than the longest packet period has stopped, and the timer takes over.
const GRACE: Nanos = Nanos::from_millis(9);

/// What is touched most comes first.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Csd {
    /// When the next frame of the stream is due, and its time and number there.
    deadline: Nanos,
    time: u32,
    sequence: u16,
    source: SourceId,
    blocks_per_tick: u8,
    /// While a timeslot sets the pace: its blocks still to come before the next frame.
    pub countdown: Option<NonZeroU8>,
    sdu_octets: u8,
    /// The jitter buffer of a 64 kbit/s stream that comes from RTP.
    pacer: Option<Box<Pacer>>,
    outlet: Outlet,
    pub adaptor: RateAdaptor,
}

/// The way from the 64 kbit/s stream to Iu packets.
#[derive(Debug)]
struct Outlet {
    /// The source being followed, and what turns its time into our timestamps.
    source: SourceId,
    timestamp_offset: u32,
    frame_number: u8,
    rfcis: Rfcis,
    in_sync: Option<bool>,
}

impl Csd {
    pub(super) fn new(spec: &BearerSpec) -> Option<Box<Self>> {
        let data = spec.data?;
        let adaption = data.adaption?;
        Some(neighbourly(Self {
            pacer: spec.jitter.map(|jitter| {
                Box::new(Pacer::new(Law::Clear, BLOCK as u16, jitter, spec.takes_long_packets))
            }),
            outlet: Outlet {
                source: SourceId::NONE,
                timestamp_offset: 0,
                frame_number: 0,
                rfcis: Rfcis::default(),
                in_sync: None,
            },
            adaptor: RateAdaptor::new(data.service, &adaption),
            deadline: Nanos(0),
            time: 0,
            sequence: 0,
            countdown: None,
            source: SourceId::NONE,
            blocks_per_tick: adaption.blocks_per_tick.clamp(1, Adaption::MAX_BLOCKS_PER_TICK),
            sdu_octets: data.service.sdu_octets() as u8,
        }))
    }

    /// Takes the adaptor of `new`, unless the one that runs would do the same.
    pub(super) fn modify(
        this: &mut Box<Self>,
        new: &mut Box<Self>,
        specs: [&BearerSpec; 2],
        keeps_pacer: bool,
    ) {
        let [essence, former] = specs.map(|spec| {
            let data = spec.data?;
            Some((data.service, Adaption { blocks_per_tick: 0, ..data.adaption? }))
        });
        this.blocks_per_tick = new.blocks_per_tick;
        if essence != former {
            mem::swap(this, new);
        }
        if (essence == former) != keeps_pacer {
            mem::swap(&mut this.pacer, &mut new.pacer);
        }
    }

    /// Starts a new adaptor's stream, as the next of `source`, and keeps a running one's going.
    pub(crate) fn start(&mut self, source: SourceId, out: &mut impl Transport) -> bool {
        let is_new = self.source == SourceId::NONE;
        if is_new {
            (self.source, self.deadline) = (source, Nanos(out.now().samples() * Nanos::SAMPLE.0));
        }
        self.outlet.in_sync = self.adaptor.in_sync();
        out.shared().set_in_sync(self.outlet.in_sync);
        out.set_timer(Some(self.timer()));
        is_new
    }

    /// Follows a change of the table or of the peer's Rate Control (TR 23.910 10.2.2.2).
    pub(crate) fn settle(&mut self, data: &DataSpec, out: &mut impl Transport) {
        let Some(set) = out.link().and_then(UpLink::set) else { return };
        let barred = out.link().and_then(UpLink::barred).map(|(barred, _)| barred);
        self.outlet.rfcis = Rfcis::new(set, data);
        self.adaptor.own.backward =
            self.outlet.rfcis.allowed(barred.unwrap_or_default()).unwrap_or(1);
        out.bar(self.outlet.rfcis.barring(self.adaptor.far.backward));
    }

    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        packet: Received<'_>,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let mut sdu = packet.payload;
        if let Some(data) = packet.up {
            // Anything after the SDU is a spare extension.
            sdu = sdu.get(..self.octets_of(data.rfci, out)?).ok_or(DropReason::UpMalformed)?;
            if sdu.is_empty() {
                return Ok(());
            }
        }
        if sdu.len() != self.sdu_octets.into() {
            return Err(DropReason::DataMalformed);
        }

        self.adaptor
            .put(packet.marks, sdu, self.deadline, out.now())
            .map(|written| out.count_slip(written))
    }

    /// The size of this RFCI's SDU. Its rate becomes the forward rate.
    #[inline(always)]
    fn octets_of(&mut self, rfci: Rfci, out: &impl Transport) -> Result<usize, DropReason> {
        let (rfcis, forward) = (self.outlet.rfcis, &mut self.adaptor.own.forward);
        let usual = Some(*forward).filter(|usual| rfcis.of(*usual) == Some(rfci));
        if let Some(channels) = usual.or_else(|| rfcis.channels(rfci)) {
            *forward = channels;
            return Ok(self.sdu_octets.into());
        }
        Ok(out.link().ok_or(DropReason::UpNotInitialised)?.sdu_bits(rfci)?.div_ceil(8))
    }

    /// Makes the next frame of the 64 kbit/s stream.
    #[inline(always)]
    pub(crate) fn next_frame<'a>(
        &mut self,
        blocks: &'a mut [Block; Adaption::MAX_BLOCKS_PER_TICK as usize],
    ) -> Frame<'a> {
        let blocks = &mut blocks[..usize::from(self.blocks_per_tick)];
        self.adaptor.fill(blocks);
        let octets = blocks.as_flattened();
        let frame = Frame::new(CLEAR, self.source, self.sequence, self.time, octets);
        self.sequence = self.sequence.wrapping_add(1);
        self.time = self.time.wrapping_add(octets.len() as u32);
        self.deadline = self.deadline + Nanos(octets.len() as u64 * Nanos::SAMPLE.0);
        frame
    }

    pub(crate) fn timer(&self) -> Nanos {
        if self.countdown.is_some() { self.deadline + GRACE } else { self.deadline }
    }

    /// Counts a block of the timeslot, and says whether a frame is due. The timeslot takes over
    /// from the timer a little early, since its own buffer would refuse a late frame.
    #[inline(always)]
    pub(crate) fn follow_timeslot(&mut self, now: Nanos) -> bool {
        // With one block to a tick the call has other terminations, and maybe other sources.
        if self.blocks_per_tick == 1 {
            return false;
        }
        let (left, is_due) = match self.countdown {
            Some(blocks) => (blocks.get() - 1, blocks.get() == 1),
            None => (0, self.deadline < now + BLOCK_PERIOD),
        };
        self.countdown = NonZeroU8::new(if is_due { self.blocks_per_tick } else { left });
        if is_due {
            self.deadline = now;
        }
        is_due
    }

    /// Takes a frame of the other 64 kbit/s stream.
    #[inline(never)]
    pub(super) fn send(
        &mut self,
        frame: &Frame<'_>,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        match (frame.content, &mut self.pacer) {
            (Content::Octets(_), Some(pacer)) => out.count_slip(pacer.push(frame, out.now())?),
            (Content::Octets(_), None) => self.outlet.take(&mut self.adaptor, frame, out),
            _ => return Err(DropReason::PayloadType),
        }
        Ok(())
    }

    /// As [`Self::send`] for one block, but false unless that is just as expected.
    #[inline(always)]
    pub(crate) fn send_expected(
        &mut self,
        (source, time, block): (SourceId, u32, &Block),
        out: &mut impl Transport,
    ) -> bool {
        let channels = self.adaptor.far.forward.min(self.adaptor.own.backward);
        let found = self.pacer.is_none().then(|| self.adaptor.push_expected(block)).flatten();
        if let Some(Some(sdu)) = found {
            let sent = self.outlet.send(&Frame::new(CLEAR, source, 0, time, sdu), channels, out);
            out.count(sent);
        }
        found.is_some()
    }

    /// The timer takes over from the timeslot, if there was one, and plays out what came from RTP.
    pub(super) fn handle_timeout(&mut self, out: &mut impl Transport) {
        self.countdown = None;
        while let Some(pacer) = &mut self.pacer
            && pacer.deadline().is_some_and(|due| due <= self.deadline)
        {
            self.outlet.take(&mut self.adaptor, &pacer.pop(), out);
        }
    }
}

/// Boxes an adaptor next to the one before it. Among the rest of their calls' allocations each
/// would be on a page of its own, and every block would wait for an address to be translated.
fn neighbourly(csd: Csd) -> Box<Csd> {
    const BATCH: usize = 64;
    thread_local! {
        static SPARE: RefCell<VecDeque<Box<MaybeUninit<Csd>>>> = const { RefCell::new(VecDeque::new()) };
    }
    let place = SPARE.with_borrow_mut(|spare| {
        if spare.is_empty() {
            spare.extend(std::iter::repeat_with(Box::new_uninit).take(BATCH));
        }
        spare.pop_front().expect("just filled")
    });
    Box::write(place, csd)
}

impl Outlet {
    /// Sends the SDUs that `frame` completes, and passes on a new backward rate of the far end.
    fn take(&mut self, adaptor: &mut RateAdaptor, frame: &Frame<'_>, out: &mut impl Transport) {
        let (backward, allowed) = (adaptor.far.backward, adaptor.own.backward);
        let mut time = frame.time;
        for block in frame.payload.as_chunks().0 {
            adaptor.push(block, &mut |found| {
                let sent = found.and_then(|(sdu, channels)| {
                    self.send(
                        &Frame::new(CLEAR, frame.source, 0, time, sdu),
                        channels.min(allowed),
                        out,
                    )
                });
                out.count(sent);
            });
            time = time.wrapping_add(BLOCK);
        }
        let in_sync = adaptor.in_sync();
        if mem::replace(&mut self.in_sync, in_sync) != in_sync {
            out.shared().set_in_sync(in_sync);
        }
        if adaptor.far.backward != backward {
            out.bar(self.rfcis.barring(adaptor.far.backward));
        }
    }

    #[inline(always)]
    fn send(
        &mut self,
        sdu: &Frame<'_>,
        channels: u8,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        let rfci = self.rfcis.of(channels).or_else(|| self.rfcis.for_sending(channels));
        let header = match out.framing() {
            Framing::Plain => None,
            Framing::Uninitialised => return Err(DropReason::UpNotInitialised),
            Framing::Support { payload_crc, .. } => Some(DataHeader {
                frame_number: self.frame_number,
                fqc: Fqc::Good,
                rfci: rfci.ok_or(DropReason::UpUnknownRfci)?,
                payload_crc: payload_crc.then(|| up::payload_crc(sdu.payload)),
            }),
        };
        let ticks = sdu.time.wrapping_mul(2);
        if sdu.source != self.source {
            self.source = sdu.source;
            self.timestamp_offset = out.take_source(sdu.source).wrapping_sub(ticks);
        }
        self.frame_number = self.frame_number.wrapping_add(1);
        let timestamp = ticks.wrapping_add(self.timestamp_offset);
        out.send(Stamp { timestamp, ..Stamp::default() }, header, sdu.payload)
    }
}
