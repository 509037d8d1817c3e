//! How a thread waits for packets and deadlines.
//!
//! Waking costs as much as several packets do. So an adaptive thread sleeps until woken only while
//! work is sparse; when it is dense, it naps on a timer, as a NIC throttles its interrupts. It
//! polls only if told to.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use nbgw_engine::Nanos;
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};

use crate::load::Load;
use crate::{Waiting, now};

/// Long enough for waking to take a few percent of the core, and nothing to a call.
const NAP: Nanos = Nanos::from_micros(200);

/// A polling thread fills whatever time it has with small batches. Only in turns longer than this
/// is work piling up.
const IDLE_TURN: Nanos = Nanos::from_micros(20);

/// Even an idle thread wakes this often, to show that it lives.
const LONGEST_SLEEP: Nanos = Nanos::from_millis(250);

pub(crate) struct Waiter {
    policy: Waiting,
    sources: Vec<libc::pollfd>,
    woke: Nanos,
    /// Whether work comes faster than naps would end.
    dense: bool,
    pub(crate) load: Load,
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
            load: Load::new(now()),
            timers_sharpened: false,
        }
    }

    /// Lets a moment pass if more work is sure to come. If not, says so: then call `sleep`.
    #[inline]
    pub(crate) fn pause(&mut self, has_worked: bool) -> bool {
        if self.policy == Waiting::BusyPoll {
            std::hint::spin_loop();
            let began = std::mem::replace(&mut self.woke, now());
            if !has_worked || self.woke - began < IDLE_TURN {
                self.load.add_spare(self.woke - began);
            }
            return true;
        }
        self.dense &= has_worked;
        if self.dense {
            let from = now();
            let flags = ClockNanosleepFlags::TIMER_ABSTIME;
            let _ = clock_nanosleep(ClockId::CLOCK_MONOTONIC, flags, &time_spec(from + NAP));
            self.end_rest(from);
        }
        self.dense
    }

    fn end_rest(&mut self, from: Nanos) {
        self.woke = now();
        self.load.add_spare(self.woke - from);
    }

    /// Sleeps until a source is readable or the deadline has come.
    pub(crate) fn sleep(&mut self, deadline: Option<Nanos>) {
        if !std::mem::replace(&mut self.timers_sharpened, true) {
            // By default the kernel lets every timer of this thread be 50 µs late.
            let _ = nix::sys::prctl::set_timerslack(1);
        }
        let (last_woke, from) = (self.woke, now());
        let span = deadline.map_or(LONGEST_SLEEP, |deadline| (deadline - from).min(LONGEST_SLEEP));
        let (sources, count) = (self.sources.as_mut_ptr(), self.sources.len() as libc::nfds_t);
        // SAFETY: the pointer and count describe `self.sources`. A failure is an early wake-up.
        unsafe { libc::ppoll(sources, count, time_spec(span).as_ref(), std::ptr::null()) };
        self.end_rest(from);
        self.dense = self.woke - last_woke < NAP;
    }

    /// Whether the source at this place was readable when the last sleep ended.
    pub(crate) fn is_ready(&self, source: usize) -> bool {
        self.sources[source].revents != 0
    }
}

fn time_spec(time: Nanos) -> TimeSpec {
    Duration::from_nanos(time.0).into()
}
