//! A timing wheel with one slot for each 125 us sample. Setting, cancelling and firing cost the
//! same however many timers run, and none allocates.

use super::{BearerId, CircuitId, GroupId, MAX_GROUPS, Nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer {
    MuxHold(GroupId),
    Circuit(CircuitId),
    /// The UP procedure that is waiting for an answer.
    Procedure(BearerId),
    /// What [its payload](crate::payload::Payload::handle_timeout) has to send later.
    Payload(BearerId),
}

/// A turn of 32 ms holds every packet period. Longer timers wait in the last slot, turn after turn.
const SLOTS: usize = 256;
const TIMERS_PER_BEARER: usize = 2;

/// A member of a circular list, or alone and linked to itself.
#[derive(Clone, Copy, Debug)]
struct Node {
    next: u32,
    previous: u32,
    due_sample: u64,
}

#[derive(Debug)]
pub(crate) struct Timers {
    /// The slots' list heads, then the timers.
    nodes: Box<[Node]>,
    occupied: [u64; SLOTS / 64],
    /// No timer is in a slot before this sample.
    cursor: u64,
    first_bearer: usize,
}

impl Timers {
    const FIRST_CIRCUIT: usize = SLOTS + MAX_GROUPS;

    pub(crate) fn new(circuits: usize, bearers: usize) -> Self {
        let first_bearer = Self::FIRST_CIRCUIT + circuits;
        let count = (first_bearer + bearers * TIMERS_PER_BEARER) as u32;
        let nodes = (0..count).map(|at| Node { next: at, previous: at, due_sample: 0 }).collect();
        Self { nodes, occupied: [0; _], cursor: 0, first_bearer }
    }

    /// The timer fires at the first slot that is not before `due`.
    pub(crate) fn set(&mut self, timer: Timer, now: Nanos, due: Nanos) {
        let at = self.index(timer);
        self.unlink(at);
        if self.occupied == [0; _] {
            self.cursor = now.samples();
        }
        self.nodes[at].due_sample = due.0.div_ceil(Nanos::SAMPLE.0);
        self.link(at);
    }

    pub(crate) fn cancel(&mut self, timer: Timer) {
        self.unlink(self.index(timer));
    }

    pub(crate) fn deadline(&self) -> Option<Nanos> {
        self.first_occupied().map(|sample| Nanos(sample * Nanos::SAMPLE.0))
    }

    /// Takes the earliest timer that is due.
    pub(crate) fn pop(&mut self, now: Nanos) -> Option<Timer> {
        let now = now.samples();
        loop {
            let Some(sample) = self.first_occupied().filter(|sample| *sample <= now) else {
                self.cursor = self.cursor.max(now);
                return None;
            };
            self.cursor = sample;
            let at = self.nodes[sample as usize % SLOTS].next as usize;
            self.unlink(at);
            if self.nodes[at].due_sample <= sample {
                return Some(self.timer(at));
            }
            self.link(at);
        }
    }

    /// The timers that fire next, so that their state can be fetched ahead.
    pub(crate) fn upcoming(&self) -> impl Iterator<Item = Timer> {
        let mut at = self.first_occupied().map(|sample| sample as usize % SLOTS);
        std::iter::from_fn(move || {
            at = Some(self.nodes[at?].next as usize).filter(|next| *next >= SLOTS);
            at.map(|at| self.timer(at))
        })
    }

    fn first_occupied(&self) -> Option<u64> {
        let mut sample = self.cursor;
        for _ in 0..=self.occupied.len() {
            let ahead = self.occupied[sample as usize % SLOTS / 64] >> (sample % 64);
            if ahead != 0 {
                return Some(sample + u64::from(ahead.trailing_zeros()));
            }
            sample = (sample | 63) + 1;
        }
        None
    }

    fn link(&mut self, at: usize) {
        let sample = self.nodes[at].due_sample.clamp(self.cursor, self.cursor + SLOTS as u64 - 1);
        let slot = sample as usize % SLOTS;
        let last = std::mem::replace(&mut self.nodes[slot].previous, at as u32);
        self.nodes[last as usize].next = at as u32;
        (self.nodes[at].previous, self.nodes[at].next) = (last, slot as u32);
        self.occupied[slot / 64] |= 1 << (slot % 64);
    }

    fn unlink(&mut self, at: usize) {
        let Node { next, previous, .. } = self.nodes[at];
        self.nodes[previous as usize].next = next;
        self.nodes[next as usize].previous = previous;
        (self.nodes[at].previous, self.nodes[at].next) = (at as u32, at as u32);
        if next == previous && (next as usize) < SLOTS {
            self.occupied[next as usize / 64] &= !(1 << (next % 64));
        }
    }

    fn index(&self, timer: Timer) -> usize {
        let of_bearer =
            |id: BearerId, which| self.first_bearer + id.index() * TIMERS_PER_BEARER + which;
        match timer {
            Timer::MuxHold(group) => SLOTS + usize::from(group.0),
            Timer::Circuit(circuit) => Self::FIRST_CIRCUIT + usize::from(circuit.0),
            Timer::Procedure(bearer) => of_bearer(bearer, 0),
            Timer::Payload(bearer) => of_bearer(bearer, 1),
        }
    }

    fn timer(&self, index: usize) -> Timer {
        if let Some(at) = index.checked_sub(self.first_bearer) {
            [Timer::Procedure, Timer::Payload][at % TIMERS_PER_BEARER](BearerId(
                (at / TIMERS_PER_BEARER) as u32,
            ))
        } else if let Some(at) = index.checked_sub(Self::FIRST_CIRCUIT) {
            Timer::Circuit(CircuitId(at as u16))
        } else {
            Timer::MuxHold(GroupId((index - SLOTS) as u16))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_timer_fires_once_within_a_sample_of_its_time() {
        let all = [
            Timer::MuxHold(GroupId(7)),
            Timer::Circuit(CircuitId(0)),
            Timer::Circuit(CircuitId(2)),
            Timer::Procedure(BearerId(0)),
            Timer::Payload(BearerId(4)),
        ];
        let (mut timers, mut expected) = (Timers::new(3, 5), [None; 5]);
        let (mut random, mut now, mut fired) = (fastrand::Rng::with_seed(3), Nanos(1 << 60), 0);
        for _ in 0..50_000 {
            let which = random.usize(..5);
            match random.u8(..4) {
                0 => {
                    let due = now + Nanos(random.u64(..200_000_000) >> random.u8(..12));
                    timers.set(all[which], now, due);
                    expected[which] = Some(due);
                }
                1 if random.bool() => {
                    timers.cancel(all[which]);
                    expected[which] = None;
                }
                _ => {
                    now = now.max(timers.deadline().unwrap_or(now + Nanos::from_millis(90)));
                    while let Some(timer) = timers.pop(now) {
                        let due =
                            expected[all.iter().position(|t| *t == timer).unwrap()].take().unwrap();
                        assert!(due <= now && now < due + Nanos::SAMPLE);
                        fired += 1;
                    }
                    assert!(expected.iter().flatten().all(|due| *due > now));
                }
            }
        }
        assert!(fired > 5000);
    }
}
