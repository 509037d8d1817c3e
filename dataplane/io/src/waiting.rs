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

use crate::load::Load;
use crate::{Waiting, now};

/// With light urgent work, a thread that naps wakes once in this time.
const WAKE_INTERVAL: Nanos = Nanos::from_micros(100);

/// Paced work gets a nap this long however busy the thread is. Shorter ones would go to waking,
/// and leave nothing to a thread that shares the core. Heavier urgent work wakes once in this time.
const LONG_NAP: Nanos = Nanos::from_micros(200);

/// The share of the time spent working, in percent, from which naps are long.
const LONG_NAP_LOAD: u64 = 20;

/// Even an idle thread wakes this often, to show that it lives.
const LONGEST_SLEEP: Nanos = Nanos::from_millis(250);

/// What a thread did since it last paused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    None,
    /// Traffic that timers hold for milliseconds anyway, which gains nothing from polling.
    Paced,
    /// So many packets that leave as soon as they have come.
    Urgent(u32),
}

pub(crate) struct Waiter {
    policy: Waiting,
    sources: Vec<libc::pollfd>,
    woke: Nanos,
    /// Whether work comes faster than naps would end.
    dense: bool,
    load: Load,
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
        if self.load.polls() {
            self.end_period(work, now, now);
            return true;
        }
        self.dense &= work != Work::None;
        if self.dense {
            self.nap(now, work);
        }
        self.dense
    }

    fn nap(&mut self, from: Nanos, work: Work) {
        let until = match work {
            Work::Paced => from + LONG_NAP,
            _ if self.load.percent() >= LONG_NAP_LOAD => self.woke + LONG_NAP,
            _ => self.woke + WAKE_INTERVAL,
        };
        if until > from {
            let absolute = ClockNanosleepFlags::TIMER_ABSTIME;
            let _ = clock_nanosleep(ClockId::CLOCK_MONOTONIC, absolute, &time_spec(until));
        }
        self.end_period(work, from, now());
    }

    /// The thread has done `work` until `paused`, and goes on at `woke`.
    #[inline]
    fn end_period(&mut self, work: Work, paused: Nanos, woke: Nanos) {
        let began = std::mem::replace(&mut self.woke, woke);
        match work {
            Work::Urgent(packets) => self.load.add(packets, paused - began, woke - began),
            Work::None | Work::Paced => self.load.add(0, Nanos(0), woke - began),
        }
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
        self.end_period(Work::None, now, now);
    }

    /// Whether the source at this place was readable when the last sleep ended.
    pub(crate) fn is_ready(&self, source: usize) -> bool {
        self.sources[source].revents != 0
    }
}

fn time_spec(time: Nanos) -> TimeSpec {
    Duration::from_nanos(time.0).into()
}
