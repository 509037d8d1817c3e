//! The count of what arrives in one direction.

use std::ops::Range;

use super::{NANOS_PER_SAMPLE, Schedule};
use crate::latency::{self, Latency};

/// Everything is counted in samples, summed over calls, since the two sides may cut a stream into
/// different frames. Only samples inside the window count.
pub(crate) struct Tally {
    /// The sending side's.
    schedule: Schedule,
    window: Range<u32>,
    /// The arrival time of the packets being checked.
    pub now_ns: u64,
    /// No sample from this one on has been sent yet.
    pub newest: u32,
    /// Arrived intact.
    pub good: u64,
    /// Those of them for which nothing had to be sent.
    pub silent: u64,
    /// Arrived in corrupt frames.
    pub spoiled: u64,
    /// Already known not to have come. What is lost in the end is whatever did not arrive.
    pub missed: u64,
    pub corrupt_frames: u64,
    /// Times that a stream went on later than it should have, with nothing missing.
    pub slips: u64,
    /// Streams that have been recognised since the start.
    pub locked: u32,
    /// A sample that was due while the subject was dead, and the streams heard from it on.
    pub outage: u32,
    pub resumed: u32,
    pub latency: Latency,
}

impl Tally {
    pub(crate) fn new(schedule: Schedule) -> Self {
        Self {
            schedule,
            window: u32::MAX..u32::MAX,
            now_ns: 0,
            newest: 0,
            good: 0,
            silent: 0,
            spoiled: 0,
            missed: 0,
            corrupt_frames: 0,
            slips: 0,
            locked: 0,
            outage: u32::MAX,
            resumed: 0,
            latency: latency::new(),
        }
    }

    /// Ends the warm-up.
    pub(crate) fn open(&mut self, window: Range<u32>) {
        self.window = window;
    }

    /// How many of the `length` samples from `sample` on are in the window.
    #[inline]
    pub(crate) fn counted(&self, sample: u32, length: u32) -> u64 {
        let end = sample.saturating_add(length).min(self.window.end);
        u64::from(end.saturating_sub(sample.max(self.window.start)))
    }

    /// Counts a frame that is wrong, which should have held `length` samples from `sample` on.
    #[cold]
    pub(crate) fn corrupt(&mut self, sample: u32, length: u32) {
        self.corrupt_frames +=
            u64::from(self.now_ns / NANOS_PER_SAMPLE >= self.window.start.into());
        self.spoiled += self.counted(sample, length);
    }

    /// Records the delay of a sample from when it was due to be sent, not from when it was.
    #[inline]
    pub(crate) fn time(&mut self, call: u32, sample: u32) {
        if self.window.contains(&sample) {
            let delay_ns = self.now_ns.saturating_sub(self.schedule.due_ns(call, sample));
            self.latency.saturating_record(delay_ns);
        }
    }
}
