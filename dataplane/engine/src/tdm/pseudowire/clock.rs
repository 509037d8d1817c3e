//! A circuit's packet clock, and its recovery from the incoming stream.

use super::geometry::Frames;
use crate::base::Nanos;

const FRACTION_BITS: u32 = 24;

/// The widest offset that is followed: G.703 allows 50 ppm, and old T1 equipment 130.
const MAX_OFFSET_PPB: i64 = 200_000;

/// The ticks of one circuit. The period has a fraction, so that no error builds up.
#[derive(Debug)]
pub(super) struct Clock {
    deadline: Nanos,
    fraction: u64,
    period: u64,
    nominal_period: u64,
}

impl Clock {
    pub(super) fn new(frames: Frames) -> Self {
        let period = (frames.0 * Nanos::SAMPLE.0) >> (32 - FRACTION_BITS);
        Self { deadline: Nanos(0), fraction: 0, period, nominal_period: period }
    }

    pub(super) fn start(&mut self, first_tick: Nanos) {
        self.deadline = first_tick;
    }

    #[inline]
    pub(super) fn deadline(&self) -> Nanos {
        self.deadline
    }

    #[inline]
    pub(super) fn period_ns(&self) -> i64 {
        (self.period >> FRACTION_BITS) as i64
    }

    #[inline]
    pub(super) fn tick(&mut self) {
        let span = self.fraction + self.period;
        self.deadline = self.deadline + Nanos(span >> FRACTION_BITS);
        self.fraction = span & ((1 << FRACTION_BITS) - 1);
    }

    /// Passes over the ticks before `now`, keeping the phase. Returns how many there were.
    pub(super) fn skip_to(&mut self, now: Nanos) -> u64 {
        let period = u128::from(self.period);
        let ticks = (u128::from((now - self.deadline).0) << FRACTION_BITS) / period;
        self.deadline = self.deadline + Nanos(((ticks * period) >> FRACTION_BITS) as u64);
        ticks as u64
    }

    pub(super) fn set_offset(&mut self, ppb: i64) {
        let scaled = i128::from(self.nominal_period) * 1_000_000_000;
        self.period = (scaled / i128::from(1_000_000_000 + ppb)) as u64;
    }
}

/// Adaptive clock recovery: a critically damped second-order loop that holds the margin of the
/// fastest packet of each second where it first was. Queues and stalls only ever add delay, so
/// the fastest packet shows the sender's clock and little else.
#[derive(Debug)]
pub(super) struct Recovery {
    reference_ns: Option<i64>,
    error_ns: i64,
    /// A larger change from one second to the next is a change of path, not of clock.
    step_ns: i64,
    /// How many seconds in a row were such a step away.
    outliers: u8,
    seconds: u32,
    /// In 1/65,536 ppb.
    frequency: i64,
}

impl Recovery {
    pub(super) fn new(jitter: Nanos) -> Self {
        let step_ns = 500_000 + jitter.0 as i64 / 16;
        Self { reference_ns: None, error_ns: 0, step_ns, outliers: 0, seconds: 0, frequency: 0 }
    }

    /// The sender's frequency as far as it is known, which also serves in holdover.
    pub(super) fn offset_ppb(&self) -> i64 {
        self.frequency >> 16
    }

    /// Keeps the frequency, and takes the next margin as the one to hold.
    pub(super) fn forget_phase(&mut self) {
        self.reference_ns = None;
    }

    /// Takes one second's best margin. Returns the offset to run at for the next second.
    pub(super) fn steer(&mut self, margin_ns: i64) -> i64 {
        let error_ns = margin_ns - *self.reference_ns.get_or_insert(margin_ns - self.error_ns);
        if (error_ns - self.error_ns).abs() > self.step_ns {
            self.outliers += 1;
            if self.outliers == 3 {
                self.outliers = 0;
                self.forget_phase();
            }
            return self.offset_ppb();
        }
        (self.error_ns, self.outliers) = (error_ns, 0);
        self.seconds = self.seconds.saturating_add(1);
        // Quick to lock, then slow, so that little of the network's jitter becomes wander.
        let time_constant = match self.seconds {
            ..48 => 8,
            48..240 => 32,
            _ => 128,
        };
        let limit = MAX_OFFSET_PPB << 16;
        self.frequency += (error_ns << 16) / (time_constant * time_constant);
        self.frequency = self.frequency.clamp(-limit, limit);
        (self.offset_ppb() + 2 * error_ns / time_constant).clamp(-MAX_OFFSET_PPB, MAX_OFFSET_PPB)
    }
}
