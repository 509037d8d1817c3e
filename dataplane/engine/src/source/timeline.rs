//! Where in time a packet of 64 kbit/s media, or of transparent data, belongs. All times are in
//! samples.

use super::Marks;

/// How much sooner than its timestamp says a packet may come, beside the length of the one before.
const JITTER: i32 = 120;
/// A gap this long, by the clock as well, is a pause in any stream.
const PAUSE: i32 = 480;
/// A timestamp less than half a packet from where it should be, and less than this, wobbles.
const WOBBLE: i32 = 80;
/// No packet is later than this.
const LONGEST_DELAY: i32 = 8000;
/// The 16 kHz ticks of the shortest frame of support mode, 5 ms.
const SHORTEST_FRAME_TICKS: i32 = 80;

/// What the packets of a stream are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// Whether the timestamp runs at 16 kHz, and need not be exact (TS 29.414 6.2.3.1.8).
    pub is_up: bool,
    /// Speech may leave out its silences. Data does not.
    pub is_speech: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Timestamps {
    #[default]
    Unseen,
    /// The last agreed with the sequence number or the clock.
    Exact,
    Doubtful,
}

/// The newest packet.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(1))]
pub(crate) struct Timeline {
    time: u32,
    timestamp: u32,
    arrival: u32,
    number: u16,
    length: u16,
    timestamps: Timestamps,
}

impl Timeline {
    pub(crate) fn correct(&mut self, ticks: u32) {
        self.timestamp = self.timestamp.wrapping_add(ticks);
    }

    /// The time of a timestamp that is taken as it is.
    #[inline(always)]
    pub(crate) fn locate(&self, timestamp: u32) -> u32 {
        self.time.wrapping_add(timestamp.wrapping_sub(self.timestamp))
    }

    /// The time of a packet of `length`, and whether a pause went before it.
    #[inline(always)]
    pub(crate) fn place(
        &mut self,
        marks: Marks,
        length: u16,
        pace: Pace,
        clock: u32,
    ) -> (u32, bool) {
        let Marks { number, timestamp, .. } = marks;
        let steps = i32::from(number.wrapping_sub(self.number) as i16);
        let ticks = timestamp.wrapping_sub(self.timestamp) as i32;
        let (mut samples, mut paused) = (i32::from(self.length), false);
        if steps != 1
            || ticks != samples << u8::from(pace.is_up)
            || self.timestamps != Timestamps::Exact
        {
            let is_first = self.timestamps == Timestamps::Unseen;
            let judged = self.judge(steps, ticks, length, pace, clock);
            if steps <= 0 && !is_first {
                return (self.time.wrapping_add(judged as u32), false);
            }
            (samples, paused) = (judged, !is_first && steps == 1 && judged > samples);
        }
        let time = self.time.wrapping_add(samples as u32);
        *self =
            Self { time, timestamp, arrival: clock, number, length, timestamps: self.timestamps };
        (time, paused)
    }

    /// The time of the packet with these marks, if that is the newest and its timestamp was exact.
    pub(crate) fn newest(&self, marks: Marks) -> Option<u32> {
        let is_newest = (self.number, self.timestamp) == (marks.number, marks.timestamp);
        (is_newest && self.timestamps == Timestamps::Exact).then_some(self.time)
    }

    /// Moves on to the last frame of a run, and returns by how many samples.
    pub(crate) fn catch_up(&mut self, marks: Marks, time: u32, arrival: u32) -> u32 {
        let samples = time.wrapping_sub(self.time);
        *self = Self { time, timestamp: marks.timestamp, arrival, number: marks.number, ..*self };
        samples
    }

    /// How far a packet is from the newest: as stamped, as counted, or by the clock.
    #[inline(never)]
    fn judge(&mut self, steps: i32, ticks: i32, own_length: u16, pace: Pace, clock: u32) -> i32 {
        let (length, stamped) = (i32::from(self.length), ticks >> u8::from(pace.is_up));
        let counted = steps.saturating_mul(length);
        let excess = stamped.saturating_sub(counted);
        if self.timestamps == Timestamps::Unseen || excess == 0 {
            self.timestamps = Timestamps::Exact;
            return stamped;
        }
        let was_exact = self.timestamps == Timestamps::Exact;
        // Telephone events take sequence numbers, and no time.
        let may_have_events = pace.is_speech && !pace.is_up && steps > 1;
        let is_credible = (was_exact || may_have_events)
            && excess.saturating_abs() >= WOBBLE.min(length / 2)
            && (!pace.is_up || ticks % SHORTEST_FRAME_TICKS == 0);
        if steps <= 0 {
            let may_differ = pace.is_speech || own_length != self.length;
            let is_believed = is_credible && may_differ && (-LONGEST_DELAY..0).contains(&stamped);
            return if is_believed { stamped } else { counted };
        }
        let passed = (clock.wrapping_sub(self.arrival) as i32).clamp(0, 1 << 30);
        let (delay, reach) = (passed.saturating_sub(counted), passed + JITTER + length);
        let is_possible = (length..=reach.max(counted.min(reach + 3 * length))).contains(&stamped);
        let has_paused = excess >= PAUSE && delay >= PAUSE;
        // What was lost may have been of another length, or a control frame.
        if is_possible && (has_paused || is_credible && (pace.is_speech || steps > 1)) {
            if steps == 1 && delay < excess / 2 {
                self.timestamps = Timestamps::Doubtful;
            }
            return stamped;
        }
        self.timestamps = Timestamps::Doubtful;
        let was_silent = pace.is_speech && was_exact && delay >= PAUSE;
        if was_silent || counted > reach + if may_have_events { 0 } else { 3 * length } {
            return ((passed + length / 2) / length.max(1)).max(1) * length;
        }
        counted
    }
}
