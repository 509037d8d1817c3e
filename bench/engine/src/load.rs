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
    /// The same Nb on both sides.
    Nb,
    /// Plain RTP on both sides.
    Relay,
    /// RLP frames at 57.6 kbit/s, from multiplexed Iu to A-TRAU' on CESoPSN.
    Csd,
}

impl Shape {
    /// Of one call in 10 ms, both ways.
    pub fn frames(self) -> u64 {
        if self == Self::Csd { 3 } else { 4 }
    }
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
    /// In the order in which they send.
    bearers: Vec<Place>,
    circuits: Vec<Place>,
    batch: Batch,
    round: u32,
}

impl Load {
    pub fn new(shape: Shape, calls: usize, order: Order) -> Self {
        let (bearers, circuits) = match shape {
            Shape::Trunk | Shape::Csd => (calls, calls.div_ceil(TIMESLOTS)),
            Shape::Nb | Shape::Relay => (2 * calls, 0),
        };
        let (mut gateway, mut random) =
            (Gateway::new(bearers, circuits), fastrand::Rng::with_seed(0));
        let far = Far::new(shape, &mut random);
        let mut arrange = |places: &mut [Place]| {
            if order == Order::Shuffled {
                places
                    .chunk_by_mut(|a, b| a.network == b.network)
                    .for_each(|places| random.shuffle(places));
            }
        };
        let circuits: Vec<_> =
            (0..circuits).map(|number| Place::of_circuit(number, gateway.networks())).collect();
        circuits.iter().enumerate().for_each(|(number, at)| gateway.open_circuit(number, *at));

        let mut bearers: Vec<_> = (0..bearers).map(Place::of_bearer).collect();
        arrange(&mut bearers);
        let initialisation = far.initialisation();
        let open = |gateway: &mut Gateway, at: Place| {
            let id = gateway.open_bearer(at, shape);
            if shape != Shape::Relay {
                gateway.feed(at, &initialisation);
            }
            id
        };
        for (call, places) in bearers.chunks(bearers.len() / calls).enumerate() {
            let a = open(&mut gateway, places[0]);
            let b = match places.get(1) {
                Some(at) => open(&mut gateway, *at),
                None => gateway.open_channel(call),
            };
            gateway.join(a, b);
        }
        arrange(&mut bearers);
        let mut load = Self {
            shape,
            calls,
            gateway,
            far,
            bearers,
            circuits,
            batch: Batch::default(),
            round: 0,
        };
        (0..WARM_UP_PERIODS).for_each(|_| _ = load.period(|engine_work| engine_work()));
        load
    }

    /// # Panics
    /// If the engine dropped a frame, or sent less than it was given: the time would mean nothing.
    pub fn run(&mut self, periods: u32) -> Measured {
        let before = self.gateway.out.octets;
        let spent = (0..periods).map(|_| self.period(counted)).sum();
        let frames = self.shape.frames() * self.calls as u64 * u64::from(periods) / 2;
        let counters = self.gateway.directory.counters(WorkerId(0));
        let dropped = DropReason::ALL.iter().find(|reason| counters.drops(**reason).get() > 0);
        assert_eq!((dropped, counters.slips.get()), (None, 0), "the engine dropped frames");
        let least = frames * if self.shape == Shape::Csd { 50 } else { 40 };
        assert!(self.gateway.out.octets - before >= least, "the engine sent too little");
        Measured { spent, frames }
    }

    fn period(&mut self, wrap: fn(&mut dyn FnMut())) -> Duration {
        let mut spent = Duration::ZERO;
        for slot in 0..BATCHES {
            self.make_batch(slot);
            let start = Instant::now();
            wrap(&mut || self.carry_batch());
            spent += start.elapsed();
        }
        self.round += 1;
        spent
    }

    fn make_batch(&mut self, slot: usize) {
        let share = |places: &[Place], slot: usize, slots: usize| {
            slot * places.len() / slots..(slot + 1) * places.len() / slots
        };
        self.batch.clear();
        // An RLP frame takes two periods.
        let periods = if self.shape == Shape::Csd { 2 } else { 1 };
        let (round, part) = (self.round / periods, (self.round % periods) as usize);
        let due = share(&self.bearers, part * BATCHES + slot, periods as usize * BATCHES);
        for bearer in &self.bearers[due] {
            match self.shape {
                Shape::Trunk | Shape::Nb => self.far.nb(&mut self.batch, *bearer, round),
                Shape::Relay => self.far.rtp(&mut self.batch, *bearer, round),
                Shape::Csd => self.far.iu(&mut self.batch, *bearer, round),
            }
        }
        for circuit in &self.circuits[share(&self.circuits, slot, BATCHES)] {
            self.far.pseudowire(&mut self.batch, *circuit, self.round);
        }
    }

    /// As a worker does it.
    fn carry_batch(&mut self) {
        let gateway = &mut self.gateway;
        gateway.now = gateway.now + Nanos::SAMPLE;
        for first in (0..self.batch.len()).step_by(GROUP) {
            let group: [_; GROUP] = std::array::from_fn(|at| {
                self.batch.get(first + at).map(|(place, payload)| place.inbound(payload))
            });
            gateway.engine.prefetch(&group);
            for datagram in group.iter().flatten() {
                gateway.engine.handle_datagram(gateway.now, datagram, &mut gateway.out);
            }
        }
        while gateway.engine.poll_deadline().is_some_and(|deadline| deadline <= gateway.now) {
            gateway.engine.handle_timeout(gateway.now, &mut gateway.out);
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
        for (shape, frames) in
            [(Shape::Trunk, 1860), (Shape::Nb, 1860), (Shape::Relay, 1860), (Shape::Csd, 1395)]
        {
            for order in [Order::Fresh, Order::Shuffled] {
                assert_eq!(Load::new(shape, 93, order).run(10).frames, frames);
            }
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
