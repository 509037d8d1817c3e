//! Tells from a queue's counts, read once a second, whether it is a black hole.

use crate::xdp::{BATCH, Reading};

/// Looks in a row at which sending has not moved, before that is believed.
const LOOKS_UNTIL_STUCK: u32 = 2;

#[derive(Default)]
pub(super) struct QueueWatch {
    last: Reading,
    /// Failed redirects that have been reported, modulo 2³².
    reported: u32,
    still_looks: u32,
}

/// What has happened since the last look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Interval {
    pub(super) received: u32,
    pub(super) sent: u32,
    pub(super) failed_redirects: u32,
    pub(super) is_stuck: bool,
}

impl QueueWatch {
    /// A NIC without a carrier, or that stands by, rightly keeps what it was given.
    pub(super) fn look(&mut self, now: Reading, may_send: bool) -> Interval {
        let last = std::mem::replace(&mut self.last, now);
        // Only what was redirected before the last look has surely had time to arrive.
        let failed_redirects = lead(last.redirected, now.arrived.wrapping_add(self.reported));
        self.reported = self.reported.wrapping_add(failed_redirects);
        // A driver may keep the last few frames until it is given more.
        let is_owed = lead(last.queued, now.taken) > 0 || lead(last.queued, now.completed) >= BATCH;
        let is_still = may_send && is_owed && now.completed == last.completed;
        self.still_looks = if is_still { self.still_looks.saturating_add(1) } else { 0 };
        Interval {
            received: now.arrived.wrapping_sub(last.arrived),
            sent: now.queued.wrapping_sub(last.queued),
            failed_redirects,
            is_stuck: self.still_looks >= LOOKS_UNTIL_STUCK,
        }
    }
}

/// By how much one wrapping count is ahead of another.
fn lead(one: u32, other: u32) -> u32 {
    one.wrapping_sub(other).cast_signed().max(0).cast_unsigned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_frames_that_never_arrive_are_failed_redirects() {
        for start in [0, u32::MAX - 150] {
            let at = |redirected: u32, arrived: u32| Reading {
                redirected: start.wrapping_add(redirected),
                arrived: start.wrapping_add(arrived),
                ..Reading::default()
            };
            let mut watch = QueueWatch { last: at(0, 0), ..QueueWatch::default() };
            let readings = [(100, 90), (200, 190), (300, 200), (400, 200), (400, 200), (500, 300)];
            let failed = readings.map(|(a, b)| watch.look(at(a, b), true).failed_redirects);
            assert_eq!(failed, [0, 0, 0, 100, 100, 0]);
        }
    }

    #[test]
    fn sending_is_stuck_when_the_driver_owes_frames_and_returns_none() {
        let is_stuck = |queued, taken, completed, may_send| {
            let mut watch = QueueWatch::default();
            let reading = Reading { queued, taken, completed, ..Reading::default() };
            [(); 3].map(|()| watch.look(reading, may_send).is_stuck)
        };
        assert_eq!(is_stuck(11, 10, 10, true), [false, false, true], "never taken");
        assert_eq!(is_stuck(500, 500, 10, true), [false, false, true], "never completed");
        assert_eq!(is_stuck(20, 20, 10, true), [false; 3], "completed lazily");
        assert_eq!(is_stuck(500, 10, 10, false), [false; 3], "no carrier");
    }
}
