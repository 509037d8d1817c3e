//! A number of calls, carried for so many periods of 5 ms.

use std::time::{Duration, Instant};

use nbgw_engine::{DropReason, Nanos, WorkerId};

use crate::far::{Batch, Far};
use crate::gateway::{Gateway, Place, TIMESLOTS};

/// Packets arrive in this many batches a period: one for each slot of the engine's timers.
const BATCHES: usize = 40;
/// Packets that a worker parses together.
const GROUP: usize = 8;
/// Enough to fill the jitter buffers, and for the full headers to have gone.
const WARM_UP_PERIODS: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Compressed, multiplexed Nb to CESoPSN.
    Trunk,
    /// The same without compression.
    FullHeaders,
    /// AMR with DTX and changing modes, in multiplexed Nb on both sides.
    Amr,
    /// The Nb of a trunk on both sides.
    Nb,
    /// Plain RTP on both sides.
    Relay,
    /// RLP frames at 57.6 kbit/s, from multiplexed Iu to A-TRAU' on CESoPSN.
    Csd,
}

impl Shape {
    /// The periods of 5 ms between two frames of a bearer.
    fn periods(self) -> u32 {
        match self {
            Self::Amr => 4,
            Self::Csd => 2,
            _ => 1,
        }
    }
}

/// How many workers share the calls, and how a peer's multiplexes reach them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Workers {
    pub count: u8,
    /// Without this, the first worker receives them all.
    pub port_each: bool,
}

/// How a call's port, its other side and its place in a multiplex go together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// All three count up, as on a gateway that has just been filled.
    Fresh,
    /// At random, as after long service.
    Shuffled,
}

/// The engine's time alone, and the frames that passed through it.
#[derive(Clone, Copy, Debug)]
pub struct Measured {
    pub spent: Duration,
    /// Of the busiest worker.
    pub most_spent: Duration,
    pub frames: u64,
}

impl Measured {
    pub fn ns_per_frame(&self) -> f64 {
        self.spent.as_nanos() as f64 / self.frames as f64
    }
}

#[derive(Debug)]
pub struct Load {
    shape: Shape,
    calls: usize,
    gateway: Gateway,
    far: Far,
    workers: Workers,
    /// In the order in which they send, each with its worker and its next sequence number.
    bearers: Vec<(Place, WorkerId, u16)>,
    circuits: Vec<Place>,
    /// By worker.
    batches: Vec<Batch>,
    round: u32,
    /// From the bearers.
    frames: u64,
}

impl Load {
    pub fn new(shape: Shape, calls: usize, order: Order) -> Self {
        Self::shared(shape, calls, order, Workers { count: 1, port_each: true })
    }

    pub fn shared(shape: Shape, calls: usize, order: Order, workers: Workers) -> Self {
        let (bearers, circuits) = match shape {
            Shape::Trunk | Shape::FullHeaders | Shape::Csd => (calls, calls.div_ceil(TIMESLOTS)),
            Shape::Nb | Shape::Amr | Shape::Relay => (2 * calls, 0),
        };
        let (mut gateway, mut random) =
            (Gateway::new(bearers, circuits, workers.count), fastrand::Rng::with_seed(0));
        let far = Far::new(shape, &mut random);
        let mut arrange = |bearers: &mut [(Place, WorkerId, u16)]| {
            if order == Order::Shuffled {
                bearers
                    .chunk_by_mut(|a, b| a.0.network == b.0.network)
                    .for_each(|bearers| random.shuffle(bearers));
            }
        };
        let circuits: Vec<_> =
            (0..circuits).map(|number| Place::of_circuit(number, gateway.networks())).collect();
        circuits.iter().enumerate().for_each(|(number, at)| gateway.open_circuit(number, *at));

        let mut bearers: Vec<_> =
            (0..bearers).map(|at| (Place::of_bearer(at), WorkerId(0), 0)).collect();
        arrange(&mut bearers);
        let per_call = bearers.len() / calls;
        for (call, own) in bearers.chunks_mut(per_call).enumerate() {
            let worker = gateway.worker_of(call / TIMESLOTS);
            let mut open = |(at, owner, _): &mut (Place, WorkerId, u16)| {
                *owner = worker;
                let id = gateway.open_bearer(worker, *at, shape);
                if shape != Shape::Relay {
                    gateway.feed(worker, *at, &far.initialisation(*at));
                }
                id
            };
            let (a, b) = (open(&mut own[0]), own.get_mut(1).map(open));
            let b = b.unwrap_or_else(|| gateway.open_channel(call));
            gateway.join(a, b);
        }
        arrange(&mut bearers);
        let ports = gateway.directory.layout().networks[0].mux_ports.iter();
        let batches = ports.map(Batch::to).collect();
        let mut load = Self {
            shape,
            calls,
            gateway,
            far,
            workers,
            bearers,
            circuits,
            batches,
            round: 0,
            frames: 0,
        };
        let mut spent = vec![Duration::ZERO; workers.count.into()];
        (0..WARM_UP_PERIODS * shape.periods()).for_each(|_| load.period(|work| work(), &mut spent));
        load
    }

    /// # Panics
    /// If the engine dropped a frame, or sent less than it was given: the time would mean nothing.
    pub fn run(&mut self, periods: u32) -> Measured {
        let (before, mut spent) =
            (self.gateway.out.octets, vec![Duration::ZERO; self.batches.len()]);
        self.frames = 0;
        (0..periods).for_each(|_| self.period(counted, &mut spent));
        let of_timeslots = if self.circuits.is_empty() { 0 } else { self.calls as u64 };
        let frames = self.frames + of_timeslots * u64::from(periods);
        for counters in self.gateway.directory.all_counters() {
            let dropped = DropReason::ALL.iter().find(|reason| counters.drops(**reason).get() > 0);
            assert_eq!((dropped, counters.slips.get()), (None, 0), "the engine dropped frames");
        }
        let least = match self.shape {
            Shape::Csd => 50,
            Shape::Amr => 27,
            _ => 40,
        };
        assert!(self.gateway.out.octets - before >= frames * least, "the engine sent too little");
        let most_spent = spent.iter().copied().max().unwrap_or_default();
        Measured { spent: spent.iter().sum(), most_spent, frames }
    }

    fn period(&mut self, wrap: fn(&mut dyn FnMut()), spent: &mut [Duration]) {
        for slot in 0..BATCHES {
            self.make_batches(slot);
            self.gateway.now = self.gateway.now + Nanos::SAMPLE;
            for (worker, spent) in spent.iter_mut().enumerate() {
                let start = Instant::now();
                wrap(&mut || self.carry_batch(worker));
                *spent += start.elapsed();
            }
        }
        self.round += 1;
    }

    fn make_batches(&mut self, slot: usize) {
        let share =
            |all: usize, slot: usize, slots: usize| slot * all / slots..(slot + 1) * all / slots;
        self.batches.iter_mut().for_each(Batch::clear);
        let periods = self.shape.periods();
        let (round, part) = (self.round / periods, (self.round % periods) as usize);
        let due = share(self.bearers.len(), part * BATCHES + slot, periods as usize * BATCHES);
        for (bearer, worker, sequence) in &mut self.bearers[due] {
            let batch = &mut self.batches[if self.workers.port_each { worker.0.into() } else { 0 }];
            match self.shape {
                Shape::Trunk | Shape::FullHeaders | Shape::Nb => self.far.nb(batch, *bearer, round),
                Shape::Amr if self.far.amr(batch, *bearer, round, sequence) => {}
                Shape::Amr => continue,
                Shape::Relay => self.far.rtp(batch, *bearer, round),
                Shape::Csd => self.far.iu(batch, *bearer, round),
            }
            self.frames += 1;
        }
        for number in share(self.circuits.len(), slot, BATCHES) {
            let batch = &mut self.batches[usize::from(self.gateway.worker_of(number).0)];
            self.far.pseudowire(batch, self.circuits[number], self.round);
        }
    }

    /// As a worker does it.
    fn carry_batch(&mut self, worker: usize) {
        let Gateway { engines, out, now, .. } = &mut self.gateway;
        let (engine, batch) = (&mut engines[worker], &self.batches[worker]);
        for first in (0..batch.len()).step_by(GROUP) {
            let group: [_; GROUP] = std::array::from_fn(|at| {
                batch.get(first + at).map(|(place, payload)| place.inbound(payload))
            });
            engine.prefetch(&group);
            for datagram in group.iter().flatten() {
                engine.handle_datagram(*now, datagram, out);
            }
        }
        let mut records = std::mem::take(&mut out.transferred[worker]);
        let mut rest = &records[..];
        while let Some((length, tail)) = rest.split_first_chunk() {
            let record;
            (record, rest) = tail.split_at(u16::from_ne_bytes(*length).into());
            engine.handle_transfer(*now, record, out);
        }
        records.clear();
        out.transferred[worker] = records;
        while engine.poll_deadline().is_some_and(|deadline| deadline <= *now) {
            engine.handle_timeout(*now, out);
        }
    }
}

/// Callgrind counts instructions only inside a function of this name.
#[inline(never)]
fn counted(engine_work: &mut dyn FnMut()) {
    engine_work();
    // Keeps the call above from becoming a jump, which would end this function early.
    std::hint::black_box(());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_carries_all_its_frames_in_either_order() {
        for (shape, frames) in [
            (Shape::Trunk, 1860),
            (Shape::FullHeaders, 1860),
            (Shape::Nb, 1860),
            (Shape::Relay, 1860),
            (Shape::Csd, 1395),
        ] {
            for order in [Order::Fresh, Order::Shuffled] {
                assert_eq!(Load::new(shape, 93, order).run(10).frames, frames);
            }
        }
    }

    #[test]
    fn speech_has_its_pauses() {
        // In two seconds each way: 50 frames of speech, and 7 that describe silence.
        assert_eq!(Load::new(Shape::Amr, 93, Order::Shuffled).run(400).frames, 2 * 93 * 57);
    }

    #[test]
    fn four_workers_carry_one_trunk_on_the_fast_path() {
        for port_each in [true, false] {
            let mut load =
                Load::shared(Shape::Trunk, 248, Order::Shuffled, Workers { count: 4, port_each });
            let slow = |load: &Load| -> Vec<u64> {
                load.gateway
                    .directory
                    .all_counters()
                    .iter()
                    .map(|it| it.general_path_frames.get())
                    .collect()
            };
            let before = slow(&load);
            assert_eq!((load.run(10).frames, slow(&load)), (4960, before));
        }
    }

    #[test]
    #[should_panic(expected = "dropped frames")]
    fn a_load_that_the_engine_does_not_carry_gives_no_figure() {
        let mut load = Load::new(Shape::Trunk, 93, Order::Fresh);
        load.round -= 1;
        load.run(1);
    }
}
