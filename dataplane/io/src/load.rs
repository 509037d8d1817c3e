//! How much of its time a thread has no time to spare.

use nbgw_engine::Nanos;

const WINDOW: Nanos = Nanos::from_millis(250);

/// The newest window's weight is one in so many. So a stall, however long, cannot make a light
/// load look heavy, and a lasting change shows within a second or two.
const SMOOTHING: u64 = 4;

/// In parts of a million.
const WHOLE: u64 = 1_000_000;

/// It goes by the clock, not by CPU time, so what other threads take of the core counts too.
pub(crate) struct Load {
    window_start: Nanos,
    spare: Nanos,
    smoothed: u64,
}

impl Load {
    pub(crate) fn new(now: Nanos) -> Self {
        Self { window_start: now, spare: Nanos(0), smoothed: 0 }
    }

    #[inline]
    pub(crate) fn add_spare(&mut self, span: Nanos) {
        self.spare = self.spare + span;
    }

    pub(crate) fn percent(&mut self, now: Nanos) -> u8 {
        let elapsed = now - self.window_start;
        if elapsed >= WINDOW {
            let busy = (elapsed - std::mem::take(&mut self.spare)).0 / elapsed.0.div_ceil(WHOLE);
            self.smoothed = (self.smoothed * (SMOOTHING - 1) + busy) / SMOOTHING;
            self.window_start = now;
        }
        ((self.smoothed * 100 + WHOLE / 2) / WHOLE) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_load_shows_and_one_stall_hardly_does() {
        let (mut load, mut now) = (Load::new(Nanos(0)), Nanos(0));
        let mut pass = |busy_ms, spare_ms| {
            load.add_spare(Nanos::from_millis(spare_ms));
            now = now + Nanos::from_millis(busy_ms + spare_ms);
            load.percent(now)
        };
        assert_eq!((0..30).map(|_| pass(100, 150)).last(), Some(40));
        assert_eq!(pass(60_000, 0), 55);
        assert_eq!((0..30).map(|_| pass(250, 0)).last(), Some(100));
        assert_eq!((0..30).map(|_| pass(0, 250)).last(), Some(0));
    }
}
