//! Where in time an incoming frame belongs.

use super::{Correction, Marks};

/// The 16 kHz ticks of the shortest frame, 5 ms.
const SHORTEST_FRAME_TICKS: i32 = 80;

/// What the timestamps of a support-mode bearer have been worth so far. The sink cannot rely on
/// them (TS 29.414 6.2.3.1.8), yet only exact ones tell a pause from no pause, and a lost control
/// frame from lost data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Timestamps {
    #[default]
    Unseen,
    Unproven,
    Exact,
    Unreliable,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(1))]
pub(crate) struct Timeline {
    /// The newest data frame's place, timestamp and number.
    time: u32,
    timestamp: u32,
    number: u16,
    /// Sequence numbers that were not those of data frames.
    skipped: u16,
    timestamps: Timestamps,
}

impl Timeline {
    pub(crate) fn correct(&mut self, correction: Correction) {
        self.skipped = self.skipped.wrapping_add(correction.sequence);
        self.timestamp = self.timestamp.wrapping_add(correction.timestamp);
    }

    /// Notes that a control frame has taken a sequence number.
    pub(crate) fn skip(&mut self) {
        self.skipped = self.skipped.wrapping_add(1);
    }

    #[inline(always)]
    pub(crate) fn number(&self, sequence: u16) -> u16 {
        sequence.wrapping_sub(self.skipped)
    }

    /// The ticks since the newest frame that was [placed](Self::place), or if none is, a timestamp
    /// that no correction disturbs.
    #[inline(always)]
    pub(crate) fn by_timestamp(&self, timestamp: u32) -> u32 {
        timestamp.wrapping_sub(self.timestamp)
    }

    /// The time, in octets, of a 64 kbit/s frame in support mode.
    #[inline(always)]
    pub(crate) fn place(&mut self, Marks { number, timestamp, .. }: Marks, octets: usize) -> u32 {
        let (steps, ticks) = (i32::from(number.wrapping_sub(self.number) as i16), timestamp as i32);
        let mut samples = steps.wrapping_mul(octets as i32);
        if self.timestamps != Timestamps::Exact || ticks != samples.wrapping_mul(2) {
            samples = self.judge(number, samples, ticks);
        }
        let time = self.time.wrapping_add(samples as u32);
        if samples >= 0 {
            (self.time, self.number) = (time, number);
            self.timestamp = self.timestamp.wrapping_add(timestamp);
        }
        time
    }

    /// The number and time of the packet with this header, if that is the newest data frame of a
    /// source whose timestamps are exact.
    pub(crate) fn newest(&self, sequence: u16, timestamp: u32) -> Option<(u16, u32)> {
        let is_newest = (self.number, self.timestamp) == (self.number(sequence), timestamp);
        (is_newest && self.timestamps == Timestamps::Exact).then_some((self.number, self.time))
    }

    /// Moves on to the last frame of a run, and returns by how many octets.
    pub(crate) fn catch_up(&mut self, sequence: u16, timestamp: u32, time: u32) -> u32 {
        let octets = time.wrapping_sub(self.time);
        (self.time, self.timestamp, self.number) = (time, timestamp, self.number(sequence));
        octets
    }

    /// Chooses between what the sequence number and the timestamp say.
    #[inline(never)]
    fn judge(&mut self, number: u16, samples: i32, ticks: i32) -> i32 {
        match self.timestamps {
            Timestamps::Unseen => {
                (self.timestamps, self.number) = (Timestamps::Unproven, number);
                return 0;
            }
            Timestamps::Unproven if ticks == samples.wrapping_mul(2) => {
                self.timestamps = Timestamps::Exact
            }
            Timestamps::Exact if ticks != 0 && ticks % SHORTEST_FRAME_TICKS == 0 => {
                return ticks / 2;
            }
            _ if ticks % SHORTEST_FRAME_TICKS != 0 || ticks == 0 => {
                self.timestamps = Timestamps::Unreliable
            }
            _ => {}
        }
        samples
    }
}
