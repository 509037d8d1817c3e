//! Where in a path's buffer a frame belongs, and when the next 20 ms are to be played.
//!
//! Times and lengths are in 16 kHz ticks, whatever the codec.

use nbgw_engine::{CodecEngine, DropReason, Lateness, Margins, Nanos, SourceId};

pub(super) const FRAME: u32 = 320;
/// The frames that a buffer holds: the longest playout delay, a long packet, and a backlog.
pub(super) const SLOTS: usize = 32;
const CAPACITY: u32 = SLOTS as u32 * FRAME;

const TICK: u64 = 62_500;
const PERIOD: Nanos = Nanos::from_millis(20);
const GRID: i32 = (CodecEngine::GRID.0 / TICK) as i32;
/// A frame that has waited this long for its thread is no use to the listener.
const LONGEST_BACKLOG: Nanos = Nanos::from_millis(200);
/// A source has stopped, rather than paused, when it has sent nothing for six SID periods.
const PATIENCE: Nanos = Nanos::from_millis(1000);
/// Arrivals over which the margin is watched before a slip is decided.
const WATCHED: u32 = 32;
/// This many arrivals on end that miss the buffer come from a stream that has moved. Those that a
/// stall held back arrive all at once.
const MISFITS: u32 = 3;
/// A frame this far from its place is on a new timeline.
const JUMP: u32 = 16_000;
/// The most delay that late frames may add.
const MOST_EXTRA: u32 = 5 * FRAME;

/// A frame, as its schedule sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub source: SourceId,
    pub time: u32,
    pub length: u32,
    /// It can lie only at a whole number of frames.
    pub whole: bool,
    /// It follows a pause, so the stream can be moved unheard.
    pub after_pause: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Placed {
    InPlace,
    /// It is the first of a stream.
    Started,
    Slipped,
}

#[derive(Debug)]
pub(super) enum Schedule {
    /// A timeslot comes in order and paced already: a frame is due as soon as it is whole.
    Circuit { filled: u32, due: Nanos, started: bool },
    /// A bearer needs a jitter buffer, which is played on the host's clock.
    Buffered(JitterBuffer),
}

impl Schedule {
    /// Timeslots that start together get different `phase`s, which spreads their encoding.
    pub(super) fn of_circuit(phase: u16) -> Self {
        let filled = u32::from(phase) * GRID as u32 % FRAME;
        Self::Circuit { filled, due: Nanos(0), started: false }
    }

    pub(super) fn of_bearer(jitter: Nanos) -> Self {
        Self::Buffered(JitterBuffer { jitter: (jitter.0 / TICK) as i32, ..JitterBuffer::PAUSED })
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        match self {
            Self::Circuit { filled, due, .. } => (*filled >= FRAME).then_some(*due),
            Self::Buffered(buffer) => buffer.due,
        }
    }

    /// How far the frame lies from the start of the next one to be played.
    pub(super) fn place(
        &mut self,
        frame: Arrival,
        now: Nanos,
    ) -> Result<(u32, Placed), DropReason> {
        match self {
            Self::Buffered(buffer) => buffer.place(frame, now),
            Self::Circuit { filled, .. } if *filled + frame.length > CAPACITY => {
                Err(DropReason::CodecOverload)
            }
            Self::Circuit { filled, due, started } => {
                let (ahead, first) = (*filled, !std::mem::replace(started, true));
                *filled += frame.length;
                if ahead < FRAME {
                    *due = now;
                }
                Ok((ahead, if first { Placed::Started } else { Placed::InPlace }))
            }
        }
    }

    /// Moves on by one frame. Says whether that frame is still worth playing.
    pub(super) fn advance(&mut self, now: Nanos) -> bool {
        match self {
            Self::Circuit { filled, due, .. } => {
                (*filled, *due) = (*filled - FRAME, now);
                u64::from(*filled) * TICK <= LONGEST_BACKLOG.0
            }
            Self::Buffered(buffer) => {
                let due = buffer.due.unwrap_or(now);
                buffer.position = buffer.position.wrapping_add(FRAME);
                buffer.due = (due - buffer.last_arrival < PATIENCE).then_some(due + PERIOD);
                now - due <= LONGEST_BACKLOG
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct JitterBuffer {
    jitter: i32,
    /// The position of the next frame to be played, and when that is, unless the source has stopped.
    position: u32,
    due: Option<Nanos>,
    source: SourceId,
    /// A frame's time plus this is its position.
    offset: u32,
    /// The margin to aim for: the time from a packet's arrival until its start is played.
    target: i32,
    last_arrival: Nanos,
    misfits: u32,
    margins: Margins,
    lateness: Lateness,
    /// A packet that is sent when it is whole comes this long after its start.
    longest: u32,
}

impl JitterBuffer {
    const PAUSED: Self = Self {
        jitter: 0,
        position: 0,
        due: None,
        source: SourceId::NONE,
        offset: 0,
        target: 0,
        last_arrival: Nanos(0),
        misfits: 0,
        margins: Margins::NONE,
        lateness: Lateness::NONE,
        longest: 0,
    };

    fn place(&mut self, frame: Arrival, now: Nanos) -> Result<(u32, Placed), DropReason> {
        // Of frames that come together, the first has the least margin, and speaks for all.
        let leads = std::mem::replace(&mut self.last_arrival, now) != now;
        let mut placed = self.follow(frame, now);
        if frame.whole {
            // A talk spurt may start off the grid of the one before.
            let excess =
                (self.ahead(frame).wrapping_add(FRAME as i32 / 2)).rem_euclid(FRAME as i32);
            self.offset = self.offset.wrapping_add(FRAME / 2).wrapping_sub(excess as u32);
        }
        if frame.length > self.longest {
            // Longer packets come later, and will all do so from now on.
            self.longest = frame.length;
            self.aim(frame);
            if self.ahead(frame).saturating_add(self.wait(now)) < self.target - self.jitter / 2 {
                self.anchor(frame, now);
                placed = Placed::Slipped;
            }
        }
        if !self.holds(frame) {
            self.misfits += u32::from(leads);
            let ahead = self.ahead(frame);
            if self.misfits < MISFITS && !frame.after_pause && ahead.unsigned_abs() < JUMP {
                if ahead >= 0 {
                    return Err(DropReason::Early);
                }
                self.lateness.miss(ahead.unsigned_abs(), now.samples() as u32);
                return Err(DropReason::Late);
            }
            self.anchor(frame, now);
            placed = Placed::Slipped;
        }
        let ahead = self.holds(frame).then(|| self.ahead(frame)).ok_or(DropReason::Early)?;
        if leads && self.slip_if_drifted(ahead + self.wait(now), frame.length) {
            placed = Placed::Slipped;
        }
        Ok((ahead as u32, placed))
    }

    /// Where an event lies, which may be in the past. It keeps the stream running as speech does.
    pub(super) fn locate(&mut self, event: Arrival, now: Nanos) -> (i32, Placed) {
        self.last_arrival = now;
        let placed = self.follow(event, now);
        (self.ahead(event), placed)
    }

    /// Starts playing, or turns to a new source.
    fn follow(&mut self, frame: Arrival, now: Nanos) -> Placed {
        let stopped = self.due.is_none();
        if stopped {
            self.aim(frame);
            let grid = CodecEngine::GRID.0;
            self.due = Some(Nanos((now.0 + self.target as u64 * TICK + grid / 2) / grid * grid));
        }
        if stopped || frame.source != self.source {
            self.anchor(frame, now);
        }
        if stopped { Placed::Started } else { Placed::InPlace }
    }

    /// A frame waits for the last packet that has a part of it.
    fn aim(&mut self, frame: Arrival) {
        let grain =
            (1..=FRAME).rfind(|n| FRAME.is_multiple_of(*n) && frame.length.is_multiple_of(*n));
        if frame.source != self.source {
            self.lateness = Lateness::NONE;
        }
        self.target = self.jitter + (FRAME - grain.unwrap_or(FRAME) + self.lateness.extra) as i32;
    }

    /// Puts `frame` at the first frame boundary that gives it its margin.
    fn anchor(&mut self, frame: Arrival, now: Nanos) {
        self.aim(frame);
        let ahead =
            ((self.target - GRID / 2 - self.wait(now)).max(0) as u32).next_multiple_of(FRAME);
        self.offset = self.position.wrapping_add(ahead).wrapping_sub(frame.time);
        (self.source, self.misfits, self.margins) = (frame.source, 0, Margins::NONE);
        self.longest = frame.length;
        self.lateness.forgive();
    }

    fn ahead(&self, frame: Arrival) -> i32 {
        frame.time.wrapping_add(self.offset).wrapping_sub(self.position) as i32
    }

    fn holds(&self, frame: Arrival) -> bool {
        u32::try_from(self.ahead(frame)).is_ok_and(|ahead| ahead + frame.length <= CAPACITY)
    }

    /// Until the next frame is played; negative while the thread is behind.
    fn wait(&self, now: Nanos) -> i32 {
        let nanos = self.due.unwrap_or(now).0.wrapping_sub(now.0) as i64;
        (nanos / TICK as i64).clamp(-i64::from(JUMP), JUMP.into()) as i32
    }

    fn slip_if_drifted(&mut self, margin: i32, length: u32) -> bool {
        self.misfits = 0;
        let added = self.lateness.hit(FRAME, MOST_EXTRA);
        if added > 0 {
            (self.offset, self.margins) = (self.offset.wrapping_add(added), Margins::NONE);
            self.target += added as i32;
            return true;
        }
        let ceiling = self.target + GRID + self.longest.saturating_sub(length) as i32;
        let frames = match self.margins.watch(margin, WATCHED) {
            Some(all) if all.most < self.target - self.jitter / 2 => 1,
            Some(all) => -((all.least - ceiling).max(0) / FRAME as i32),
            None => 0,
        };
        self.offset = self.offset.wrapping_add_signed(frames * FRAME as i32);
        frames != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Nanos = Nanos::from_millis(1000);

    fn arrival(length: u32) -> Arrival {
        Arrival { source: SourceId(1), time: 0, length, whole: false, after_pause: false }
    }

    /// Whether each frame that is due by `now` is played.
    fn catch_up(schedule: &mut Schedule, now: Nanos) -> Vec<bool> {
        let next = || schedule.deadline().filter(|due| *due <= now).map(|_| schedule.advance(now));
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_thread_that_is_behind_skips_all_but_the_last_200_ms() {
        let expected = [&[false; 4][..], &[true; 11]].concat();
        let mut bearer = Schedule::of_bearer(PERIOD);
        bearer.place(arrival(FRAME), START).unwrap();
        assert_eq!(catch_up(&mut bearer, START + Nanos::from_millis(300)), expected);

        let mut circuit = Schedule::of_circuit(0);
        (0..60).for_each(|_| _ = circuit.place(arrival(80), START).unwrap());
        assert_eq!(catch_up(&mut circuit, START), expected);
        (0..128).for_each(|_| _ = circuit.place(arrival(80), START).unwrap());
        assert_eq!(circuit.place(arrival(80), START), Err(DropReason::CodecOverload));
    }

    #[test]
    fn timeslots_that_start_together_are_encoded_in_turn() {
        let blocks_until_due = |phase| {
            let mut circuit = Schedule::of_circuit(phase);
            (1..)
                .find(|_| circuit.place(arrival(80), START).is_ok() && circuit.deadline().is_some())
        };
        assert_eq!([0, 1, 2, 3, 4].map(blocks_until_due), [4, 3, 2, 1, 4].map(Some));
    }
}
