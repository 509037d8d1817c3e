//! The port number blocks of one network (TS 29.414 6.2.2), and their quarantine (6.3.2.3).

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use nbgw_engine::Nanos;
use nbgw_wire::ids::Port;

use crate::{Error, ErrorKind, Result};

/// In place of a release time: the block is free, but is allocated only when no other is.
const LAST_CHOICE: Nanos = Nanos(u64::MAX);

pub(super) struct PortPool {
    first: Port,
    /// For each block that no call holds, when it may be used again.
    free_at: Vec<Option<Nanos>>,
    /// The same blocks, the longest unused first.
    queue: BTreeSet<(Nanos, Port)>,
    /// The blocks that are not for media.
    excluded: Vec<Port>,
}

/// A block that was taken, with what it takes to put it back as it was.
#[derive(Clone, Copy)]
pub(super) struct Taken {
    pub port: Port,
    free_at: Nanos,
}

impl PortPool {
    pub(super) fn new(ports: RangeInclusive<Port>) -> Self {
        let blocks = (ports.start().0..=ports.end().0).step_by(2);
        let queue: BTreeSet<_> = blocks.map(|port| (Nanos(0), Port(port))).collect();
        Self {
            first: *ports.start(),
            free_at: vec![Some(Nanos(0)); queue.len()],
            queue,
            excluded: Vec::new(),
        }
    }

    /// Blocks that no call holds, those in quarantine included.
    pub(super) fn unused(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn blocks(&self) -> usize {
        self.free_at.len() - self.excluded.len()
    }

    /// Takes the block that has `port` out of the pool for good.
    pub(super) fn exclude(&mut self, port: Port) {
        let block = Port(port.0 & !1);
        if self.take(block, Nanos(0)).is_ok() {
            self.excluded.push(block);
        }
    }

    /// The unused blocks, as they will be allocated.
    pub(super) fn in_order(&self) -> impl Iterator<Item = Port> {
        self.queue.iter().map(|(_, port)| *port)
    }

    pub(super) fn take_any(&mut self, now: Nanos) -> Result<Taken> {
        let mut ends = self.queue.first().into_iter().chain(self.queue.last());
        if let Some(&(_, port)) = ends.find(|(free_at, _)| is_free(*free_at, now)) {
            return self.take(port, now);
        }
        let (cause, remedy) = match self.queue.first() {
            Some(&(free_at, _)) => (
                format!("all {} unused port blocks are in quarantine", self.unused()),
                format!("try again in {} ms, or widen `ports`", millis_until(free_at, now)),
            ),
            None => (
                format!("all {} port blocks of the network are in use", self.blocks()),
                "end a call, widen `ports`, or add a network".into(),
            ),
        };
        Err(Error::new(ErrorKind::Exhausted, cause, remedy))
    }

    /// Takes the block of `port`, which is even and in the pool's range.
    pub(super) fn take(&mut self, port: Port, now: Nanos) -> Result<Taken> {
        let slot = *self.slot(port);
        let cause = match slot {
            Some(free_at) if is_free(free_at, now) => {
                *self.slot(port) = None;
                self.queue.remove(&(free_at, port));
                return Ok(Taken { port, free_at });
            }
            Some(free_at) => format!(
                "port {port} is in quarantine for another {} ms, as its last call's packets may \
                 still arrive",
                millis_until(free_at, now)
            ),
            None if self.excluded.contains(&port) => {
                format!("port {port} or the next is where the gateway takes MGCP or H.248")
            }
            None => format!("port {port} is in use"),
        };
        let remedy = "choose another, or leave `local_port` out to have one allocated";
        Err(Error::new(ErrorKind::PortInUse, cause, remedy).at("local_port"))
    }

    pub(super) fn release(&mut self, port: Port, free_at: Nanos) {
        *self.slot(port) = Some(free_at);
        self.queue.insert((free_at, port));
    }

    pub(super) fn put_back(&mut self, taken: Taken) {
        self.release(taken.port, taken.free_at);
    }

    /// Keeps an unused block for one who will ask for it: out of quarantine, but allocated last.
    pub(super) fn allocate_last(&mut self, port: Port) {
        if self.queued(port).is_some_and(|entry| self.queue.remove(&entry)) {
            self.release(port, LAST_CHOICE);
        }
    }

    pub(super) fn is_unused(&self, port: Port) -> bool {
        self.queued(port).is_some_and(|entry| self.queue.contains(&entry))
    }

    fn queued(&self, port: Port) -> Option<(Nanos, Port)> {
        let block = usize::from(port.0.checked_sub(self.first.0)? / 2);
        Some(((*self.free_at.get(block)?)?, port))
    }

    fn slot(&mut self, port: Port) -> &mut Option<Nanos> {
        &mut self.free_at[usize::from((port.0 - self.first.0) / 2)]
    }
}

fn is_free(free_at: Nanos, now: Nanos) -> bool {
    free_at <= now || free_at == LAST_CHOICE
}

fn millis_until(then: Nanos, now: Nanos) -> u64 {
    (then - now).0.div_ceil(Nanos::from_millis(1).0)
}
