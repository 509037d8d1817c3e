//! The incoming RTP stream of a bearer: its source, its sequence, its duplicates, and the statistics
//! of RFC 3550 A.1 and A.8.

use nbgw_wire::rtp::Header;

use super::{Doubts, Marks};
use crate::base::{DropReason, SourceId};
use crate::shared::SharedBearer;

/// RFC 3550 A.1: how far ahead and behind a sequence number may be and still be of this stream.
pub(crate) const MAX_DROPOUT: i16 = 3000;
pub(crate) const MAX_MISORDER: i16 = 100;
/// A step of the sequence number this small is taken for loss or disorder, and costs no more.
const SMALL_STEP: i32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Unheard,
    /// Only compressed headers so far, so the high bits of both numbers are our own.
    Headerless,
    Running,
}

/// A packet as the stream sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrived {
    pub header: Header,
    pub compressed: bool,
    /// Whether its timestamp is a sampling instant, unlike that of an event or a control frame.
    pub is_media: bool,
    pub octets: usize,
    pub clock: u64,
}

/// What a packet's header says of the timestamps before it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Break {
    NewSource,
    /// The true ones were so far from those that we had assumed.
    Corrected(u32),
}

/// Packed, as is the timeline, for the bearer's first cache line.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(2))]
pub(crate) struct Stream {
    pub source: SourceId,
    /// Bit n is set if the packet n before the highest has arrived.
    arrived: u32,
    /// What turns a sequence number into a [`Marks::number`].
    skipped: u16,
    /// The ticks between the last two packets of media in a row, or zero.
    interval: u16,
    pub clock_khz: u8,
    pub(super) phase: Phase,
}

impl Stream {
    pub(crate) fn new(source: SourceId, clock_khz: u8) -> Self {
        Self { source, arrived: 0, skipped: 0, interval: 0, clock_khz, phase: Phase::Unheard }
    }

    pub(crate) fn is_heard(&self) -> bool {
        self.phase != Phase::Unheard
    }

    pub(crate) fn has_full_header(&self) -> bool {
        self.phase == Phase::Running
    }

    /// Takes whatever comes next as a new source.
    pub(crate) fn forget(&mut self) {
        self.phase = Phase::Unheard;
    }

    /// Whether a full header is of another source than the one that is being followed.
    pub(crate) fn is_another(&self, ssrc: u32, shared: &SharedBearer) -> bool {
        self.phase == Phase::Running && ssrc != shared.remote_ssrc.get()
    }

    #[inline(always)]
    pub(crate) fn marks(&self, sequence: u16, timestamp: u32) -> Marks {
        let number = sequence.wrapping_sub(self.skipped);
        Marks { source: self.source, sequence, number, timestamp }
    }

    /// Takes so many packets out of the count, or with less than none, makes room in it.
    pub(crate) fn skip(&mut self, packets: i16) {
        self.skipped = self.skipped.wrapping_add_signed(packets);
    }

    /// Notes a run of so many `packets`, each `interval` after the last.
    pub(crate) fn catch_up(&mut self, packets: u32, interval: u16) {
        self.interval = if packets > 0 { interval } else { self.interval };
        self.arrived = !(!self.arrived).unbounded_shl(packets);
    }

    /// Takes the packet if it simply follows on. If not, [`Self::examine`] is due.
    #[inline(always)]
    pub(crate) fn follows(&mut self, packet: &Arrived, shared: &SharedBearer) -> bool {
        let same_source = match packet.compressed {
            true => self.phase != Phase::Unheard,
            false => self.phase == Phase::Running && packet.header.ssrc == shared.remote_ssrc.get(),
        };
        let follows = same_source
            && packet.header.sequence == (shared.highest_sequence.get() as u16).wrapping_add(1);
        if follows {
            if packet.is_media {
                self.interval = packet.header.timestamp.wrapping_sub(shared.timestamp.get()) as u16;
            }
            self.advance(1, packet, shared);
        }
        follows
    }

    /// Counts the packet that has the highest sequence number so far, `step` after the last.
    #[inline(always)]
    fn advance(&mut self, step: u32, packet: &Arrived, shared: &SharedBearer) {
        self.arrived = self.arrived.unbounded_shl(step) | 1;
        shared.highest_sequence.add(step);
        if packet.is_media {
            shared.timestamp.set(packet.header.timestamp);
        }
        self.record(packet, shared);
    }

    #[inline(always)]
    fn record(&self, packet: &Arrived, shared: &SharedBearer) {
        let transit = self.ticks(packet.clock).wrapping_sub(packet.header.timestamp);
        if packet.is_media {
            shared.note_transit(transit);
        }
        shared.count_received(packet.octets, packet.clock as u32);
    }

    /// Places any other packet in the stream, or starts a new stream with it.
    #[cold]
    pub(crate) fn examine(
        &mut self,
        packet: Arrived,
        shared: &SharedBearer,
        doubts: &mut Doubts,
    ) -> (Option<Break>, Result<(), DropReason>) {
        let (Arrived { header, compressed, .. }, clock) = (packet, packet.clock as u32);
        let change = (self.phase == Phase::Headerless && !compressed)
            .then(|| Break::Corrected(self.learn_header(header, shared)));
        let interval = u32::from(self.interval) * 8 / u32::from(self.clock_khz.max(1));
        if !compressed && self.is_another(header.ssrc, shared) {
            let followed = (shared.remote_ssrc.get(), shared.last_received.get());
            if !doubts.takes_over(header.ssrc, followed, interval, clock) {
                return (None, Err(DropReason::OtherSource));
            }
        } else if self.is_heard() {
            let highest = shared.highest_sequence.get() as u16;
            let ticks = header.timestamp.wrapping_sub(shared.timestamp.get()) as i32;
            let ticks = if packet.is_media { ticks } else { 0 };
            let verdict = self.place(&packet, ticks, shared, doubts);
            // No packet of the stream as it was is later than its newest.
            let is_alien = ticks > 0 || verdict == Err(DropReason::SequenceJump);
            if verdict.is_ok()
                || !doubts.has_restarted(header.sequence, highest, is_alien, interval, clock)
            {
                return (change, verdict);
            }
        }
        self.restart(&packet, shared);
        (Some(Break::NewSource), Ok(()))
    }

    /// For a packet of this source whose timestamp is `ticks` after the newest.
    fn place(
        &mut self,
        packet: &Arrived,
        ticks: i32,
        shared: &SharedBearer,
        doubts: &mut Doubts,
    ) -> Result<(), DropReason> {
        let (sequence, highest) = (packet.header.sequence, shared.highest_sequence.get() as u16);
        let step = sequence.wrapping_sub(highest) as i16;
        if let Some(packets) = self.stepped(step.into(), ticks) {
            let before = sequence.wrapping_sub(packets);
            self.renumber(before, shared);
            doubts.note_step(highest, packet.clock as u32);
            self.advance(packets.into(), packet, shared);
        } else if ticks < 0 && doubts.is_straggler(sequence, packet.clock as u32) {
            return Err(DropReason::OutOfSequence);
        } else if !(-MAX_MISORDER..MAX_DROPOUT).contains(&step) {
            return Err(DropReason::SequenceJump);
        } else if step > 0 {
            self.advance(step as u32, packet, shared);
        } else {
            let bit = 1_u32.unbounded_shl(step.unsigned_abs().into());
            if self.arrived & bit != 0 {
                return Err(DropReason::Duplicate);
            }
            // RFC 3550 6.4.1: it is not lost, even if too old to be told from a duplicate.
            self.arrived |= bit;
            // Media that only an event overtook is the newest, or its duplicate would seem a step.
            if bit != 0 && ticks > 0 {
                shared.timestamp.set(packet.header.timestamp);
            }
            self.record(packet, shared);
            return if bit == 0 { Err(DropReason::Late) } else { Ok(()) };
        }
        Ok(())
    }

    /// If the timestamps have run on by a few packets while the sequence number has stepped, by
    /// how many.
    fn stepped(&self, step: i32, ticks: i32) -> Option<u16> {
        let interval = i32::from(self.interval);
        let packets = ticks
            .checked_div(interval)
            .filter(|it| (1..=SMALL_STEP).contains(it) && ticks % interval == 0)?;
        let is_awaited = (-SMALL_STEP..0).contains(&step) && self.arrived >> -step & 1 == 0;
        // The last interval may have been a silence, and the packets since then speech.
        let shortest = interval.min(20 * i32::from(self.clock_khz));
        let is_loss = step > 0 && (step <= packets + SMALL_STEP || step * shortest <= ticks);
        (!is_awaited && !is_loss).then_some(packets as u16)
    }

    /// Gives the newest packet another sequence number. The counts go on.
    fn renumber(&mut self, sequence: u16, shared: &SharedBearer) {
        self.skip(sequence.wrapping_sub(shared.highest_sequence.get() as u16) as i16);
        shared.expected_offset.set(shared.packets_expected().wrapping_sub(sequence.into()));
        shared.highest_sequence.set(sequence.into());
    }

    fn restart(&mut self, packet: &Arrived, shared: &SharedBearer) {
        let Header { sequence, timestamp, ssrc, .. } = packet.header;
        self.renumber(sequence, shared);
        shared.expected_offset.add(1);
        self.phase = Phase::Headerless;
        if !packet.compressed {
            self.learn_ssrc(ssrc, shared);
        }
        (self.source, self.arrived, self.skipped) = (self.source.restarted(), 1, 0);
        shared.timestamp.set(timestamp);
        shared.transit.set(self.ticks(packet.clock).wrapping_sub(timestamp));
        self.record(packet, shared);
    }

    fn learn_ssrc(&mut self, ssrc: u32, shared: &SharedBearer) {
        shared.remote_ssrc.set(ssrc);
        shared.knows_ssrc.set(1);
        self.phase = Phase::Running;
    }

    /// The first full header of a stream whose own first ones were lost. Gives how far its
    /// timestamp is from what we had assumed.
    fn learn_header(&mut self, header: Header, shared: &SharedBearer) -> u32 {
        let step = (header.sequence as u8).wrapping_sub(shared.highest_sequence.get() as u8) as i8;
        self.renumber(header.sequence.wrapping_sub(step as u16), shared);
        self.learn_ssrc(header.ssrc, shared);
        let ahead = header.timestamp.wrapping_sub(shared.timestamp.get());
        let correction = ahead.wrapping_sub(ahead as i16 as u32);
        shared.timestamp.add(correction);
        shared.transit.add(correction.wrapping_neg());
        correction
    }

    /// The timestamp that media would have if it came just now.
    #[inline(always)]
    pub(crate) fn timestamp_now(&self, shared: &SharedBearer, clock: u64) -> u32 {
        self.ticks(clock).wrapping_sub(shared.transit.get())
    }

    #[inline(always)]
    pub(super) fn ticks(&self, samples: u64) -> u32 {
        (samples.wrapping_mul(self.clock_khz.into()) / 8) as u32
    }
}
