//! The incoming RTP stream of a bearer: its source, its duplicates, the statistics of RFC 3550
//! A.1 and A.8, and the fields that a compressed header leaves out (TS 29.414 6.4.2.4).

use nbgw_wire::mux::CompressedHeader;
use nbgw_wire::rtp::Header;

use crate::base::{DropReason, SourceId};
use crate::shared::SharedBearer;

/// RFC 3550 A.1: how far ahead and behind a sequence number may be and still be of this stream.
pub(crate) const MAX_DROPOUT: i16 = 3000;
pub(crate) const MAX_MISORDER: i16 = 100;
/// Samples without a packet after which 128 packets of 5 ms could soon have gone by.
pub(crate) const LONG_GAP: u32 = 4000;
/// The RTP ticks of 128 packets of 5 ms at the slowest clock.
const HALF_A_WRAP: i32 = 128 * 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Unheard,
    /// Only compressed headers so far, so the high bits of both numbers are our own.
    Headerless,
    Running,
}

/// How far the true sequence numbers and timestamps are from those that we had assumed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Correction {
    pub sequence: u16,
    pub timestamp: u32,
}

/// What a packet's header says of the stream before it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Break {
    NewSource,
    Renumbered(Correction),
}

/// Packed, as is the timeline, for the bearer's first cache line.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(2))]
pub(crate) struct Stream {
    pub source: SourceId,
    /// Bit n is set if the packet n before the highest has arrived.
    arrived: u32,
    /// Of the packet with the highest sequence number.
    timestamp: u32,
    transit: u32,
    /// The sequence number that would confirm a jump.
    probation: u16,
    pub clock_khz: u8,
    phase: Phase,
}

impl Stream {
    pub(crate) fn new(source: SourceId, clock_khz: u8) -> Self {
        Self {
            source,
            arrived: 0,
            timestamp: 0,
            transit: 0,
            probation: 0,
            clock_khz,
            phase: Phase::Unheard,
        }
    }

    pub(crate) fn is_heard(&self) -> bool {
        self.phase != Phase::Unheard
    }

    /// Takes whatever comes next as a new source.
    pub(crate) fn forget(&mut self) {
        self.phase = Phase::Unheard;
    }

    /// Whether the packet simply follows on. If not, [`Self::examine`] says more.
    #[inline(always)]
    pub(crate) fn follows(&self, header: &Header, compressed: bool, shared: &SharedBearer) -> bool {
        let same_source = match compressed {
            true => self.phase != Phase::Unheard,
            false => self.phase == Phase::Running && header.ssrc == shared.remote_ssrc.get(),
        };
        same_source && header.sequence == (shared.highest_sequence.get() as u16).wrapping_add(1)
    }

    /// The timestamp and transit time that a run starts from.
    pub(crate) fn newest(&self) -> Option<(u32, u32)> {
        (self.phase != Phase::Unheard).then_some((self.timestamp, self.transit))
    }

    /// Takes them back after a run of so many `packets`.
    pub(crate) fn catch_up(&mut self, packets: u32, timestamp: u32, transit: u32) {
        self.arrived = !(!self.arrived).unbounded_shl(packets);
        (self.timestamp, self.transit) = (timestamp, transit);
    }

    /// Counts the packet that has the highest sequence number so far, `step` after the last.
    #[inline(always)]
    pub(crate) fn advance(&mut self, step: u32, timestamp: u32, shared: &SharedBearer) {
        self.arrived = self.arrived.unbounded_shl(step) | 1;
        self.timestamp = timestamp;
        shared.highest_sequence.add(step);
    }

    /// Places any other packet in the stream, or starts a new stream with it.
    #[cold]
    pub(crate) fn examine(
        &mut self,
        header: Header,
        compressed: bool,
        shared: &SharedBearer,
        clock: u64,
    ) -> (Option<Break>, Result<(), DropReason>) {
        let mut change = None;
        if self.phase == Phase::Headerless && !compressed {
            change = Some(Break::Renumbered(self.learn_header(header, shared)));
        }
        let step = header.sequence.wrapping_sub(shared.highest_sequence.get() as u16) as i16;
        let jumped = !(-MAX_MISORDER..MAX_DROPOUT).contains(&step);
        let new_ssrc = !compressed && header.ssrc != shared.remote_ssrc.get();
        if self.phase == Phase::Unheard || new_ssrc || (jumped && header.sequence == self.probation)
        {
            self.restart(header, compressed, shared, clock);
            return (Some(Break::NewSource), Ok(()));
        }
        let verdict = if jumped {
            self.probation = header.sequence.wrapping_add(1);
            Err(DropReason::SequenceJump)
        } else if step > 0 {
            self.advance(step as u32, header.timestamp, shared);
            Ok(())
        } else {
            self.fill_in(step.unsigned_abs().into())
        };
        (change, verdict)
    }

    fn fill_in(&mut self, behind: u32) -> Result<(), DropReason> {
        let bit = 1_u32.checked_shl(behind).ok_or(DropReason::Late)?;
        let seen = self.arrived & bit != 0;
        self.arrived |= bit;
        if seen { Err(DropReason::Duplicate) } else { Ok(()) }
    }

    fn restart(&mut self, header: Header, compressed: bool, shared: &SharedBearer, clock: u64) {
        let expected = shared.packets_expected().wrapping_add(1);
        shared.expected_offset.set(expected.wrapping_sub(header.sequence.into()));
        shared.highest_sequence.set(header.sequence.into());
        if !compressed {
            shared.remote_ssrc.set(header.ssrc);
            shared.knows_ssrc.set(1);
        }
        if !compressed || self.phase == Phase::Unheard {
            self.phase = if compressed { Phase::Headerless } else { Phase::Running };
        }
        self.source = self.source.restarted();
        (self.arrived, self.timestamp) = (1, header.timestamp);
        self.transit = self.ticks(clock).wrapping_sub(header.timestamp);
    }

    /// The first full header of a stream whose own first ones were lost.
    fn learn_header(&mut self, header: Header, shared: &SharedBearer) -> Correction {
        let highest = shared.highest_sequence.get();
        let step = (header.sequence as u8).wrapping_sub(highest as u8) as i8;
        let true_highest = header.sequence.wrapping_sub(step as u16);
        let ticks = (header.timestamp as u16).wrapping_sub(self.timestamp as u16) as i16;
        let timestamp = header.timestamp.wrapping_sub(ticks as u32).wrapping_sub(self.timestamp);
        shared.expected_offset.set(shared.packets_expected().wrapping_sub(true_highest.into()));
        shared.highest_sequence.set(true_highest.into());
        shared.remote_ssrc.set(header.ssrc);
        shared.knows_ssrc.set(1);
        self.phase = Phase::Running;
        self.timestamp = self.timestamp.wrapping_add(timestamp);
        self.transit = self.transit.wrapping_sub(timestamp);
        Correction { sequence: true_highest.wrapping_sub(highest as u16), timestamp }
    }

    #[inline(always)]
    pub(crate) fn record(
        &mut self,
        timestamp: u32,
        octets: usize,
        shared: &SharedBearer,
        clock: u64,
    ) {
        let transit = self.ticks(clock).wrapping_sub(timestamp);
        shared.count_received(transit.wrapping_sub(self.transit), octets, clock as u32);
        self.transit = transit;
    }

    #[inline(always)]
    fn ticks(&self, samples: u64) -> u32 {
        (samples.wrapping_mul(self.clock_khz.into()) / 8) as u32
    }

    /// The sequence number and timestamp at their full width. `frame_ticks` gives the length of
    /// this packet's frame, if all are of that length.
    #[inline(always)]
    pub(crate) fn expand(
        &self,
        header: CompressedHeader,
        shared: &SharedBearer,
        clock: u64,
        frame_ticks: impl FnOnce() -> u32,
    ) -> (u16, u32) {
        let highest = shared.highest_sequence.get() as u16;
        let step = header.sn.wrapping_sub(highest as u8);
        let ticks = header.ts.wrapping_sub(self.timestamp as u16) as i16;
        let gap = (clock as u32).wrapping_sub(shared.last_received.get());
        let (step, ticks) = match step == 1 && gap < LONG_GAP {
            true => (1, ticks.into()),
            false => self.count_wraps(step, ticks, gap, frame_ticks()),
        };
        (highest.wrapping_add(step as u16), self.timestamp.wrapping_add(ticks as u32))
    }

    /// The time that has passed says how often TS wrapped, and TS says how often SN did.
    #[cold]
    fn count_wraps(&self, step: u8, ticks: i16, gap: u32, frame_ticks: u32) -> (i32, i32) {
        let passed = if gap < LONG_GAP || self.phase == Phase::Unheard {
            0
        } else {
            self.ticks(gap.into()) as i32
        };
        let ticks = passed.wrapping_add(ticks.wrapping_sub(passed as i16).into());
        // After a long gap nothing older is still on its way, whatever the timestamps are worth.
        if ticks < HALF_A_WRAP && (passed == 0 || ticks < 0 || step == 0) {
            return ((step as i8).into(), ticks);
        }
        // A gap that whole frames explain is a burst of loss; any other holds a silence.
        let frames = (ticks as u32).checked_div(frame_ticks);
        let lost = frames.filter(|frames| *frames as u8 == step && *frames < MAX_DROPOUT as u32);
        (lost.map_or(i32::from(step.wrapping_sub(1)) + 1, |frames| frames as i32), ticks)
    }
}
