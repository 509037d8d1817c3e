//! The jitter buffer's decisions: when a stream starts, which packets belong to it, when it slips.
//!
//! All rest on a packet's *margin*: the time from its arrival to the deadline of the tick that
//! plays it. A stall, wherever it happens, only shrinks the margins of some packets, so nothing
//! is concluded from any but the best margin of a whole second.

use nbgw_wire::pseudowire::Packet;

use super::clock::Clock;
use super::ring::Ring;
use crate::base::{DropReason, Nanos};

/// How far the delay may stray from its target without a slip. It covers a stream whose first
/// packets were delayed by this much.
const TOLERANCE_NS: i64 = 15_000_000;

/// Room for the drift that goes on while the need for a slip is confirmed.
const DRIFT_NS: i64 = 3_000_000;

/// How long packets must keep a steady pace outside the buffer to count as a new stream.
const RESTART_NS: i64 = 100_000_000;

/// Further from the stream than this, a packet is not merely late or early.
const JUMP_NS: i64 = 2_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stream {
    /// No packet has come yet.
    Absent,
    /// The first packets wait for their turn, which can still be moved.
    Filling,
    Running,
}

/// What a second of arrivals has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Too few packets came to tell anything.
    Unknown,
    Steady {
        margin_ns: i64,
    },
    /// The buffer is running dry, and the stream now waits for some ticks.
    Held,
    /// The buffer is running over: this many packets must go.
    Excess(u16),
}

/// Packets in a row that fell outside the buffer with much the same margin.
#[derive(Clone, Copy, Debug, Default)]
struct Strays {
    count: i64,
    since: Nanos,
    margin_ns: i64,
}

#[derive(Debug)]
pub(super) struct Playout {
    pub ring: Ring,
    pub stream: Stream,
    /// Ticks to pass before the ring moves again.
    pub hold: u32,
    jitter_ns: i64,
    pub newest: u16,
    best_margin_ns: i64,
    arrivals: u16,
    ticks_left: u16,
    ticks_per_second: u16,
    /// Whether the last second's margin was out of bounds.
    suspect: bool,
    strays: Strays,
}

impl Playout {
    pub(super) fn new(jitter: Nanos, period_ns: i64, payload_octets: u16) -> Self {
        let jitter_ns = jitter.0 as i64;
        let slots = periods(jitter_ns + jitter_ns.max(TOLERANCE_NS + DRIFT_NS), period_ns) + 4;
        let ticks_per_second = periods(1_000_000_000, period_ns) as u16;
        Self {
            ring: Ring::new(slots as usize, payload_octets),
            stream: Stream::Absent,
            hold: 0,
            jitter_ns,
            newest: 0,
            best_margin_ns: i64::MIN,
            arrivals: 0,
            ticks_left: ticks_per_second,
            ticks_per_second,
            suspect: false,
            strays: Strays::default(),
        }
    }

    /// Stores a packet. Returns whether a later one had overtaken it.
    #[inline]
    pub(super) fn accept(
        &mut self,
        now: Nanos,
        packet: &Packet<'_>,
        clock: &Clock,
    ) -> Result<bool, DropReason> {
        if self.stream != Stream::Running {
            self.place_start(now, packet.sequence, clock);
        }
        if !(0..self.ring.slots()).contains(&self.ring.distance(packet.sequence)) {
            self.judge_stray(now, packet.sequence, clock)?;
        }
        if !self.ring.insert(packet) {
            return Err(DropReason::Duplicate);
        }
        self.strays.count = 0;
        self.arrivals = self.arrivals.saturating_add(1);
        self.best_margin_ns = self.best_margin_ns.max(self.margin_ns(now, packet.sequence, clock));
        let overtaken = (packet.sequence.wrapping_sub(self.newest) as i16) < 0
            && (0..self.ring.slots()).contains(&self.ring.distance(self.newest));
        if !overtaken {
            self.newest = packet.sequence;
        }
        Ok(overtaken)
    }

    #[inline]
    fn margin_ns(&self, now: Nanos, sequence: u16, clock: &Clock) -> i64 {
        let ticks = self.ring.distance(sequence) + i64::from(self.hold);
        clock.deadline().0.wrapping_sub(now.0) as i64 + ticks * clock.period_ns()
    }

    /// The margin above which the stream slips.
    fn ceiling_ns(&self, period_ns: i64) -> i64 {
        self.jitter_ns + TOLERANCE_NS + 2 * period_ns
    }

    /// Starts a stream, so that `sequence` is played by the first tick after the playout delay.
    fn anchor(&mut self, now: Nanos, sequence: u16, clock: &Clock) {
        let wait_ns = now.0.wrapping_sub(clock.deadline().0) as i64 + self.jitter_ns;
        let ticks = periods(wait_ns, clock.period_ns());
        // Overdue ticks take no room in the ring.
        let ahead = ticks.min(periods(self.jitter_ns, clock.period_ns()));
        self.ring.restart(sequence.wrapping_sub(ahead as u16));
        self.hold = (ticks - ahead) as u32;
        self.newest = sequence;
        self.stream = Stream::Filling;
        self.suspect = false;
    }

    /// Until something has been played, a packet that shows the first ones to have been slow
    /// brings the start forward. They are given up only if keeping them would mean a slip later.
    #[cold]
    fn place_start(&mut self, now: Nanos, sequence: u16, clock: &Clock) {
        if self.stream == Stream::Absent {
            self.anchor(now, sequence, clock);
        }
        if self.ring.distance(sequence) > self.ring.slots() {
            return;
        }
        let period_ns = clock.period_ns();
        let spare = (self.margin_ns(now, sequence, clock) - self.jitter_ns) / period_ns;
        self.hold -= spare.clamp(0, i64::from(self.hold)) as u32;
        while self.hold == 0 && self.ring.distance(sequence) > 0 {
            let allowance_ns = if self.ring.head_arrived() { TOLERANCE_NS } else { 0 };
            if self.margin_ns(now, sequence, clock) < self.jitter_ns + period_ns + allowance_ns {
                break;
            }
            self.ring.pop();
        }
    }

    /// Refuses a packet outside the buffer, unless it shows that the peer has restarted or that
    /// the path has changed for good. A backlog never does: its margins climb as it drains.
    #[cold]
    fn judge_stray(&mut self, now: Nanos, sequence: u16, clock: &Clock) -> Result<(), DropReason> {
        let margin_ns = self.margin_ns(now, sequence, clock);
        let spread_ns = self.jitter_ns.clamp(TOLERANCE_NS, RESTART_NS / 2) + clock.period_ns();
        if self.strays.count == 0 || (margin_ns - self.strays.margin_ns).abs() > spread_ns {
            self.strays = Strays { count: 0, since: now, margin_ns };
        }
        self.strays.count += 1;
        let lasted = (now - self.strays.since).0 as i64 >= RESTART_NS;
        if lasted && self.strays.count * clock.period_ns() >= RESTART_NS / 2 {
            self.anchor(now, sequence, clock);
            return Ok(());
        }
        Err(match self.ring.distance(sequence) * clock.period_ns() {
            ahead_ns if ahead_ns.abs() > JUMP_NS => DropReason::SequenceJump,
            ..0 => DropReason::Late,
            _ => DropReason::Early,
        })
    }

    /// Starts the second of observation afresh.
    pub(super) fn begin_second(&mut self) {
        (self.best_margin_ns, self.arrivals) = (i64::MIN, 0);
        self.ticks_left = self.ticks_per_second;
    }

    /// Counts a tick. Returns whether it ends a second, so that [`Self::review`] is due.
    #[inline]
    pub(super) fn count_tick(&mut self) -> bool {
        self.ticks_left -= 1;
        self.ticks_left == 0
    }

    /// Two seconds in a row out of bounds make a slip, which restores the playout delay at once.
    pub(super) fn review(&mut self, period_ns: i64) -> Verdict {
        let (margin_ns, arrivals) = (self.best_margin_ns, self.arrivals);
        self.begin_second();
        // A margin below zero shows only that the worker is behind with its ticks.
        if self.stream != Stream::Running || arrivals < self.ticks_per_second / 4 || margin_ns < 0 {
            return Verdict::Unknown;
        }
        let floor_ns = self.jitter_ns - TOLERANCE_NS.min(self.jitter_ns / 2);
        let within = (floor_ns..=self.ceiling_ns(period_ns)).contains(&margin_ns);
        self.suspect = !within && !self.suspect;
        if within || self.suspect {
            Verdict::Steady { margin_ns }
        } else if margin_ns < floor_ns {
            self.hold += periods(self.jitter_ns - margin_ns, period_ns) as u32;
            Verdict::Held
        } else {
            Verdict::Excess(((margin_ns - self.jitter_ns) / period_ns) as u16)
        }
    }
}

/// The fewest periods that cover `span_ns`.
fn periods(span_ns: i64, period_ns: i64) -> i64 {
    (span_ns.max(0) + period_ns - 1) / period_ns
}
