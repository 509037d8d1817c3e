//! An Iu bearer with a rate adaptor. To the rest of its call it is a timeslot: it gives 64 kbit/s
//! whether or not SDUs come, and takes 64 kbit/s.

mod ticks;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::mem::{self, MaybeUninit};
use std::num::NonZeroU8;

use nbgw_wire::interleave::BLOCK_OCTETS;
use nbgw_wire::rtp::Packet;
use nbgw_wire::up::{self, DataHeader, Fqc, Pdu, Rfci};

use super::receiver::{fault, judge_sdu};
use super::sender::{Framing, Sender, Stamp};
use super::{Bearer, Parts};
use crate::context::Context;
use crate::data::{Block, RateAdaptor, Rfcis};
use crate::frame::{Content, Frame, Law, SourceId};
use crate::peer::Peer;
use crate::playout::Written;
use crate::repacketiser::Repacketiser;
use crate::timers::Timer;
use crate::{Adaption, BearerId, BearerSpec, DropReason, Nanos};

const CLEAR: Content = Content::Octets(Law::Clear);

/// What is touched most comes first.
#[derive(Debug)]
#[repr(C, align(64))]
pub(super) struct Adapted {
    /// When the next frame of the stream is due, and its time and number there.
    deadline: Nanos,
    time: u32,
    sequence: u16,
    source: SourceId,
    blocks_per_tick: u8,
    /// While a timeslot sets the pace: its blocks still to come before the next frame.
    countdown: Option<NonZeroU8>,
    sdu_octets: u8,
    /// Whether the 64 kbit/s stream comes through a jitter buffer.
    has_pacer: bool,
    outlet: Outlet,
    adaptor: RateAdaptor,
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

impl Adapted {
    pub(super) fn new(spec: &BearerSpec) -> Option<Box<Self>> {
        let data = spec.data?;
        let adaption = data.adaption?;
        Some(neighbourly(Self {
            has_pacer: false,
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

    /// Sends the SDUs that 64 kbit/s `frame` completes. Says whether the far end's rate has changed.
    fn take(
        &mut self,
        frame: &Frame<'_>,
        sender: &mut Sender,
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> bool {
        let Self { outlet, adaptor, .. } = self;
        let (backward, allowed) = (adaptor.far.backward, adaptor.own.backward);
        let mut time = frame.time;
        for block in frame.payload.as_chunks().0 {
            adaptor.push(block, &mut |found| {
                let sent = found.and_then(|(sdu, channels)| {
                    let sdu = Frame::new(CLEAR, frame.source, 0, time, sdu);
                    outlet.send(&sdu, channels.min(allowed), sender, peer, cx)
                });
                cx.count(sent);
            });
            time = time.wrapping_add(BLOCK_OCTETS as u32);
        }
        let in_sync = adaptor.in_sync();
        if mem::replace(&mut outlet.in_sync, in_sync) != in_sync {
            cx.directory.bearer_cell(sender.id).set_in_sync(in_sync);
        }
        adaptor.far.backward != backward
    }

    /// As [`Self::take`] for one block, but false unless that is just as expected.
    #[inline(always)]
    fn take_expected(
        &mut self,
        (source, time, block): (SourceId, u32, &Block),
        sender: &mut Sender,
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> bool {
        let channels = self.adaptor.far.forward.min(self.adaptor.own.backward);
        let Some(found) = self.adaptor.push_expected(block) else { return false };
        if let Some(sdu) = found {
            let sent = self.outlet.send(
                &Frame::new(CLEAR, source, 0, time, sdu),
                channels,
                sender,
                peer,
                cx,
            );
            cx.count(sent);
        }
        true
    }
}

/// Boxes an adaptor next to the one before it. Among the rest of their calls' allocations each
/// would be on a page of its own, and every block would wait for an address to be translated.
fn neighbourly(adapted: Adapted) -> Box<Adapted> {
    const BATCH: usize = 64;
    thread_local! {
        static SPARE: RefCell<VecDeque<Box<MaybeUninit<Adapted>>>> = const { RefCell::new(VecDeque::new()) };
    }
    let place = SPARE.with_borrow_mut(|spare| {
        if spare.is_empty() {
            spare.extend(std::iter::repeat_with(Box::new_uninit).take(BATCH));
        }
        spare.pop_front().expect("just filled")
    });
    Box::write(place, adapted)
}

impl Outlet {
    #[inline(always)]
    fn send(
        &mut self,
        sdu: &Frame<'_>,
        channels: u8,
        sender: &mut Sender,
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let header = match sender.framing {
            Framing::Plain => None,
            Framing::Uninitialised => return Err(DropReason::UpNotInitialised),
            Framing::Support { payload_crc, .. } => Some(DataHeader {
                frame_number: self.frame_number,
                fqc: Fqc::Good,
                rfci: self
                    .rfcis
                    .of(channels)
                    .or_else(|| self.rfcis.for_sending(channels))
                    .ok_or(DropReason::UpUnknownRfci)?,
                payload_crc: payload_crc.then(|| up::payload_crc(sdu.payload)),
            }),
        };
        let ticks = sdu.time.wrapping_mul(2);
        if sdu.source != self.source {
            self.source = sdu.source;
            self.timestamp_offset = sender.take_source(sdu.source, cx).wrapping_sub(ticks);
        }
        self.frame_number = self.frame_number.wrapping_add(1);
        let timestamp = ticks.wrapping_add(self.timestamp_offset);
        let stamp = Stamp { lost: 0, timestamp, marker: false, payload_type: None };
        sender.send_next(stamp, header, sdu.payload, peer, cx)
    }
}

impl Bearer {
    /// Takes the adaptor of `new`, unless the one that runs would do the same.
    pub(super) fn modify_adaptor(&mut self, new: &mut Parts) {
        let essence = |parts: &Parts| {
            let data = parts.spec.data?;
            Some((data.service, Adaption { blocks_per_tick: 0, ..data.adaption? }))
        };
        let same = self.parts.as_deref().and_then(essence) == essence(new);
        match (&mut self.adapted, &new.adapted) {
            (Some(running), Some(new)) if same => running.blocks_per_tick = new.blocks_per_tick,
            _ => mem::swap(&mut self.adapted, &mut new.adapted),
        }
    }

    #[inline(always)]
    pub(crate) fn is_adapted(&self) -> bool {
        self.adapted.is_some()
    }

    /// Starts a new adaptor's stream, and keeps a running one's going.
    pub(super) fn start_adaptor(&mut self, cx: &mut Context<'_>) {
        let (id, stream) = (self.sender.id, &mut self.receiver.stream);
        let adapted = self.adapted.as_deref_mut();
        let in_sync = adapted.as_ref().and_then(|adapted| adapted.adaptor.in_sync());
        cx.directory.bearer_cell(id).set_in_sync(in_sync);
        let Some(adapted) = adapted else { return };
        if adapted.source == SourceId::NONE {
            stream.source = stream.source.restarted();
            (adapted.source, adapted.deadline) = (stream.source, Nanos(cx.clock * Nanos::SAMPLE.0));
        }
        adapted.outlet.in_sync = in_sync;
        adapted.has_pacer = self.parts.as_ref().is_some_and(|parts| parts.repacketiser.is_some());
        cx.set_timer(Timer::Repacketiser(id), adapted.timer());
    }

    /// Follows a change of the table, of the peer's Rate Control or of the far end's backward rate
    /// (TR 23.910 10.2.2.2).
    #[cold]
    pub(super) fn settle_rates(&mut self, cx: &mut Context<'_>) {
        let (Some(Parts { spec, up: Some(link), .. }), Some(adapted)) =
            (self.parts.as_deref_mut(), &mut self.adapted)
        else {
            return;
        };
        let (Some(data), Some((rate, set))) = (spec.data, link.rate_control()) else { return };
        let (rfcis, adaptor) = (Rfcis::new(set, &data), &mut adapted.adaptor);
        adapted.outlet.rfcis = rfcis;
        adaptor.own.backward = rfcis.allowed(rate.heard.unwrap_or_default()).unwrap_or(1);
        let barred = rfcis.barring(adaptor.far.backward);
        self.bar(barred, cx);
    }

    #[inline(never)]
    pub(super) fn receive_adapted(
        &mut self,
        octets: &[u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let (receiver, cell) = (&mut self.receiver, cx.directory.bearer_cell(self.sender.id));
        let packet = if compressed {
            receiver.expand(octets, cell, cx.clock)
        } else {
            Packet::parse(octets)
        };
        let packet = packet.ok_or(DropReason::RtpMalformed)?;
        if packet.header.payload_type != receiver.payload_type {
            return Err(DropReason::PayloadType);
        }
        let fresh = receiver.track(&packet, compressed, cell, cx.clock);
        let Some(erroneous_sdus) = receiver.erroneous_sdus else {
            return fresh.and_then(|()| self.put_sdu(&packet, packet.payload, cx));
        };
        let Pdu::Data(data, payload) = Pdu::parse(packet.payload).map_err(fault)? else {
            self.skip_control(packet.header.sequence, fresh, cell);
            return self.receive_control(packet.payload, self.peer, cx);
        };
        fresh?;
        judge_sdu(data, payload, erroneous_sdus)?;
        match self.rlp_octets(data.rfci)? {
            0 => Ok(()),
            // Anything after the SDU is a spare extension.
            octets => {
                self.put_sdu(&packet, payload.get(..octets).ok_or(DropReason::UpMalformed)?, cx)
            }
        }
    }

    /// The size of this RFCI's SDU. Its rate becomes the forward rate.
    #[inline(always)]
    fn rlp_octets(&mut self, rfci: Rfci) -> Result<usize, DropReason> {
        if let Some(Adapted { outlet, adaptor, sdu_octets, .. }) = self.adapted.as_deref_mut() {
            let usual =
                Some(adaptor.own.forward).filter(|usual| outlet.rfcis.of(*usual) == Some(rfci));
            if let Some(channels) = usual.or_else(|| outlet.rfcis.channels(rfci)) {
                adaptor.own.forward = channels;
                return Ok((*sdu_octets).into());
            }
        }
        self.sdu_octets(rfci).map(usize::from)
    }

    #[inline(always)]
    fn put_sdu(
        &mut self,
        packet: &Packet<'_>,
        sdu: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let (id, source, timeline) =
            (self.sender.id, self.receiver.stream.source, self.receiver.timeline);
        let number = self.number(packet.header.sequence, cx.directory.bearer_cell(id));
        let adapted =
            self.adapted.as_deref_mut().filter(|adapted| sdu.len() == adapted.sdu_octets.into());
        let adapted = adapted.ok_or(DropReason::DataMalformed)?;
        let time = timeline.by_timestamp(packet.header.timestamp);
        let wait = adapted.deadline.samples().wrapping_sub(cx.clock) as i32;
        let written =
            adapted.adaptor.put(&Frame::new(CLEAR, source, number, time, sdu), wait, cx.now)?;
        count_slip(written, id, cx);
        Ok(())
    }

    /// Takes a frame of the 64 kbit/s stream.
    #[inline(never)]
    pub(super) fn send_adapted(
        &mut self,
        frame: &Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let adapted = self.adapted.as_deref_mut().ok_or(DropReason::NotConnected)?;
        let parts = self.parts.as_deref_mut().filter(|_| adapted.has_pacer);
        match (frame.content, parts.and_then(|parts| parts.repacketiser.as_deref_mut())) {
            (Content::Octets(_), Some(Repacketiser::Pacer(pacer))) => {
                count_slip(pacer.push(frame, cx.now)?, self.sender.id, cx);
            }
            (Content::Octets(_), _) => {
                if adapted.take(frame, &mut self.sender, &self.peer, cx) {
                    self.settle_rates(cx);
                }
            }
            // Rate control goes through the stream.
            (Content::Signal(_), _) => {}
            _ => return Err(DropReason::PayloadType),
        }
        Ok(())
    }

    /// Plays out what has come from a source on RTP.
    fn drain_pacer(&mut self, cx: &mut Context<'_>) {
        while let Some(adapted) = self.adapted.as_deref_mut().filter(|adapted| adapted.has_pacer)
            && let Some(Parts { repacketiser: Some(repacketiser), .. }) = self.parts.as_deref_mut()
            && let Repacketiser::Pacer(pacer) = &mut **repacketiser
            && pacer.deadline().is_some_and(|due| due <= adapted.deadline)
        {
            if adapted.take(&pacer.pop(), &mut self.sender, &self.peer, cx) {
                self.settle_rates(cx);
            }
        }
    }
}

fn count_slip(written: Written, id: BearerId, cx: &Context<'_>) {
    if written == Written::Slipped {
        cx.directory.bearer_cell(id).slips.add(1);
        cx.counters.slips.add(1);
    }
}
