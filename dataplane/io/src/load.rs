//! How much of a thread's time goes to urgent work, and whether that is worth polling for.
//!
//! The load is that of a thread that naps. Polling makes smaller batches, and so more work of the
//! same packets; a thread that polls therefore counts them, at what they cost when it last napped.

use nbgw_engine::Nanos;

/// The shares of the time spent working, in percent, from which polling starts, and goes on. With
/// the waking, naps then take about half of the core.
const STARTS_POLLING: u64 = 41;
const KEEPS_POLLING: u64 = 39;

/// A window with less lies between bursts, which are no lasting load.
const BURSTS_APART: u64 = 10;

/// The load is judged once in this time. A stall, however long, is one window.
const WINDOW: Nanos = Nanos::from_millis(1);

/// By how many the busy windows must outnumber the others for polling to start, and the others
/// them for it to end. Catching up after a stall takes fewer.
const LASTING: u8 = 64;

/// Amid polling, one window in so many naps, to follow the cost of a packet. That is too few to
/// show in the 99.9th percentile.
const WINDOWS_TO_A_SAMPLE: u16 = 2000;

#[derive(Default)]
pub(crate) struct Load {
    is_high: bool,
    /// Goes up with busy windows, and down with the others.
    score: u8,
    /// Of the last window.
    percent: u64,
    packet_cost: Nanos,
    windows_to_poll: u16,
    window: Window,
}

#[derive(Default)]
struct Window {
    packets: u64,
    working: Nanos,
    elapsed: Nanos,
}

impl Load {
    #[inline]
    pub(crate) fn polls(&self) -> bool {
        self.windows_to_poll > 0
    }

    pub(crate) fn percent(&self) -> u64 {
        self.percent
    }

    /// Adds one period from waking to waking, and its work on urgent packets.
    #[inline]
    pub(crate) fn add(&mut self, packets: u32, working: Nanos, elapsed: Nanos) {
        let window = &mut self.window;
        window.packets += u64::from(packets);
        (window.working, window.elapsed) = (window.working + working, window.elapsed + elapsed);
        if window.elapsed >= WINDOW {
            self.judge_window();
        }
    }

    fn judge_window(&mut self) {
        let Window { packets, mut working, elapsed } = std::mem::take(&mut self.window);
        if self.polls() {
            working = working.min(Nanos(packets * self.packet_cost.0));
        } else if let Some(cost) = working.0.checked_div(packets) {
            // A stall must not pass for the cost of the packets that it struck.
            let cost = cost.min(2 * self.packet_cost.0 + 100);
            self.packet_cost = Nanos((3 * self.packet_cost.0 + cost) / 4);
        }
        self.percent = 100 * working.0 / elapsed.0;
        self.score = match (self.is_high, self.percent) {
            (true, KEEPS_POLLING..) | (false, STARTS_POLLING..) => LASTING.min(self.score + 1),
            (false, ..BURSTS_APART) => self.score / 2,
            _ => self.score.saturating_sub(1),
        };
        self.is_high = if self.is_high { self.score > 0 } else { self.score == LASTING };
        self.windows_to_poll = match self.is_high {
            true => self.windows_to_poll.checked_sub(1).unwrap_or(WINDOWS_TO_A_SAMPLE - 1),
            false => 0,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of so many milliseconds of so many packets, those spent polling. A packet that is polled
    /// for costs half as much again.
    fn polled(load: &mut Load, milliseconds: usize, packets: u32, cost_ns: u64) -> usize {
        let polls = |_: &usize| {
            let polls = load.polls();
            let working = u64::from(packets) * cost_ns * if polls { 3 } else { 2 } / 2;
            load.add(packets, Nanos(working), WINDOW);
            polls
        };
        (0..milliseconds).filter(polls).count()
    }

    #[test]
    fn polling_starts_and_ends_at_nearly_the_same_load() {
        let mut load = Load::default();
        assert_eq!(polled(&mut load, 10_000, 200, 2000), 0);
        assert_eq!(polled(&mut load, 64, 210, 2000), 0);
        assert_eq!(polled(&mut load, 10_000, 200, 2000), 10_000 - 5);
        assert_eq!(polled(&mut load, 10_000, 190, 2000), 64);
    }

    #[test]
    fn polling_ends_when_packets_have_become_cheaper() {
        let mut load = Load::default();
        polled(&mut load, 100, 160, 2800);
        assert!((2000..10_000).contains(&polled(&mut load, 20_000, 160, 2000)));
        polled(&mut load, 100, 160, 5000);
        assert_eq!(polled(&mut load, 20_000, 160, 1000), 64);
    }

    #[test]
    fn bursts_with_sleep_between_them_are_no_lasting_load() {
        let mut load = Load::default();
        for _ in 0..500 {
            assert_eq!(polled(&mut load, 15, 400, 2000), 0);
            load.add(0, Nanos(0), Nanos::from_millis(5));
        }
    }

    #[test]
    fn a_stall_neither_starts_polling_nor_ends_it() {
        let (mut load, stall) = (Load::default(), Nanos::from_millis(200));
        load.add(1, stall, stall);
        assert_eq!(polled(&mut load, 60, 500, 2000) + polled(&mut load, 100, 100, 2000), 0);

        polled(&mut load, 100, 250, 2000);
        load.add(0, Nanos(0), stall);
        assert_eq!(polled(&mut load, 100, 250, 2000), 100);
    }
}
