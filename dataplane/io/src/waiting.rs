//! How a thread waits for packets and deadlines.
//!
//! Waking costs as much as several packets do. So an adaptive thread sleeps until woken only while
//! work is sparse; when it is dense, it naps on a timer, as a NIC throttles its interrupts; and when
//! naps would save little of the core, it polls.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use nbgw_engine::Nanos;
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};

use crate::{Waiting, now};

/// With light urgent work, a thread that naps wakes once in this time.
const WAKE_INTERVAL: Nanos = Nanos::from_micros(100);

/// Paced work gets a nap this long however busy the thread is. Shorter ones would go to waking,
/// and leave nothing to a thread that shares the core. Heavier urgent work wakes once in this time.
const LONG_NAP: Nanos = Nanos::from_micros(200);

/// The shares of the time spent working, in percent, from which naps are long, and a thread polls.
const LONG_NAP_LOAD: u64 = 20;
const POLLING_LOAD: u64 = 38;

/// The load is measured over this much napping, since polling makes smaller batches and more work.
const LOAD_WINDOW: Nanos = Nanos::from_millis(1);

/// The score from which a load is a lasting one.
const LASTING: u8 = 24;

/// How often a thread that polls looks at whether the packets have ebbed.
const RATE_WINDOW: Nanos = Nanos::from_millis(25);

/// How long it polls at most before it measures its load again. The naps that this takes are then
/// far too few to show in the 99th percentile.
const POLLING_SPELL: Nanos = Nanos::from_millis(500);

/// Even an idle thread wakes this often, to show that it lives.
const LONGEST_SLEEP: Nanos = Nanos::from_millis(100);

/// What a thread did since it last paused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    None,
    /// Traffic that timers hold for milliseconds anyway, which gains nothing from polling.
    Paced,
    /// So many packets that leave as soon as they have come.
    Urgent(u32),
}

impl Work {
    fn urgent_packets(self) -> u64 {
        if let Self::Urgent(packets) = self { packets.into() } else { 0 }
    }
}

/// Packets in a span of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Rate {
    packets: u64,
    elapsed: Nanos,
}

impl Rate {
    fn add(&mut self, packets: u64, elapsed: Nanos) {
        (self.packets, self.elapsed) = (self.packets + packets, self.elapsed + elapsed);
    }

    /// Whether it is at least a third of `other`, which may be that of a burst.
    fn keeps_up_with(self, other: Self) -> bool {
        let product = |packets: u64, elapsed: Nanos| u128::from(packets) * u128::from(elapsed.0);
        3 * product(self.packets, other.elapsed) >= product(other.packets, self.elapsed)
    }
}

/// Whether urgent work has taken much of the time for long. Catching up after a stall is not long.
#[derive(Default)]
struct Load {
    /// Up one for each busy window, and down four for each other one.
    score: u8,
    /// Of the last window.
    percent: u64,
    working: Nanos,
    window: Rate,
}

impl Load {
    /// Adds one period from waking to waking. At the end of a window of high load, gives its rate.
    fn add(&mut self, packets: u64, working: Nanos, elapsed: Nanos) -> Option<Rate> {
        self.working = self.working + working;
        self.window.add(packets, elapsed);
        let window = self.window;
        if window.elapsed < LOAD_WINDOW {
            return None;
        }
        let percent = 100 * self.working.0 / window.elapsed.0;
        let busy = percent >= POLLING_LOAD;
        let score =
            if busy { (self.score + 1).min(2 * LASTING) } else { self.score.saturating_sub(4) };
        *self = Self { score, percent, ..Self::default() };
        (busy && score >= LASTING).then_some(window)
    }
}

/// A spell of polling. The load cannot be seen during it, but the packets can be counted.
struct Spell {
    left: Nanos,
    began_with: Rate,
    window: Rate,
}

impl Spell {
    fn new(began_with: Rate) -> Self {
        Self { left: POLLING_SPELL, began_with, window: Rate::default() }
    }

    /// Adds one turn, and says whether the spell goes on.
    #[inline]
    fn add(&mut self, packets: u64, elapsed: Nanos) -> bool {
        self.window.add(packets, elapsed);
        if self.window.elapsed < RATE_WINDOW {
            return true;
        }
        let window = std::mem::take(&mut self.window);
        self.left = self.left - window.elapsed;
        self.left > Nanos(0) && window.keeps_up_with(self.began_with)
    }
}

pub(crate) struct Waiter {
    policy: Waiting,
    sources: Vec<libc::pollfd>,
    woke: Nanos,
    /// Whether work comes faster than naps would end.
    dense: bool,
    load: Load,
    polling: Option<Spell>,
    timers_sharpened: bool,
}

impl Waiter {
    /// The caller keeps `sources` open for as long as it waits on them.
    pub(crate) fn new<'a>(
        policy: Waiting,
        sources: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) -> Self {
        let watch = |source: BorrowedFd<'_>| libc::pollfd {
            fd: source.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let sources = sources.into_iter().map(watch).collect();
        Self {
            policy,
            sources,
            woke: Nanos(0),
            dense: false,
            load: Load::default(),
            polling: None,
            timers_sharpened: false,
        }
    }

    /// Lets a moment pass if more work is sure to come. If not, says so: then call `sleep`.
    #[inline]
    pub(crate) fn pause(&mut self, work: Work) -> bool {
        if self.policy == Waiting::BusyPoll {
            std::hint::spin_loop();
            return true;
        }
        let now = now();
        if let Some(spell) = &mut self.polling {
            if !spell.add(work.urgent_packets(), now - std::mem::replace(&mut self.woke, now)) {
                self.polling = None;
            }
            return true;
        }
        self.dense &= work != Work::None;
        if self.dense {
            self.nap(now, work);
        }
        self.dense
    }

    fn nap(&mut self, from: Nanos, work: Work) {
        let began = std::mem::replace(&mut self.woke, from);
        let until = match work {
            Work::Paced => from + LONG_NAP,
            _ if self.load.percent >= LONG_NAP_LOAD => began + LONG_NAP,
            _ => began + WAKE_INTERVAL,
        };
        if until > from {
            let absolute = ClockNanosleepFlags::TIMER_ABSTIME;
            let _ = clock_nanosleep(ClockId::CLOCK_MONOTONIC, absolute, &time_spec(until));
            self.woke = now();
        }
        let packets = work.urgent_packets();
        let working = if packets > 0 { from - began } else { Nanos(0) };
        self.polling = self.load.add(packets, working, self.woke - began).map(Spell::new);
    }

    /// Sleeps until a source is readable or the deadline has come.
    pub(crate) fn sleep(&mut self, deadline: Option<Nanos>) {
        if !std::mem::replace(&mut self.timers_sharpened, true) {
            // By default the kernel lets every timer of this thread be 50 µs late.
            let _ = nix::sys::prctl::set_timerslack(1);
        }
        let span = deadline.map_or(LONGEST_SLEEP, |deadline| (deadline - now()).min(LONGEST_SLEEP));
        let interval = if deadline.is_some() { LONG_NAP } else { WAKE_INTERVAL };
        let (sources, count) = (self.sources.as_mut_ptr(), self.sources.len() as libc::nfds_t);
        // SAFETY: the pointer and count describe `self.sources`. A failure is an early wake-up.
        unsafe { libc::ppoll(sources, count, time_spec(span).as_ref(), std::ptr::null()) };
        let now = now();
        self.dense = now - self.woke < interval;
        self.load.add(0, Nanos(0), now - self.woke);
        self.woke = now;
    }

    /// Whether the source at this place was readable when the last sleep ended.
    pub(crate) fn is_ready(&self, source: usize) -> bool {
        self.sources[source].revents != 0
    }
}

fn time_spec(time: Nanos) -> TimeSpec {
    Duration::from_nanos(time.0).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_load_starts_polling() {
        let mut load = Load::default();
        let mut run = |percent| {
            (0..500).any(|_| {
                load.add(9, Nanos::from_micros(percent), Nanos::from_micros(100)).is_some()
            })
        };
        assert!(!run(30));
        assert!(run(60));
        assert!(!run(30));

        let mut load = Load::default();
        assert!(!(0..13).any(|_| load.add(400, LOAD_WINDOW, LOAD_WINDOW).is_some()), "catching up");
    }

    #[test]
    fn polling_lasts_until_the_packets_ebb_but_not_for_ever() {
        let millisecond = Nanos::from_millis(1);
        let lasts = |packets| {
            let mut spell = Spell::new(Rate { packets: 200, elapsed: millisecond });
            (1..1000).find(|_| !spell.add(packets, millisecond))
        };
        assert_eq!([0, 60, 70, 400].map(lasts), [25, 25, 500, 500].map(Some));
    }
}
