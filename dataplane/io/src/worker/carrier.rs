//! Feeds one engine: with frames, datagrams, transfers, orders and the time.

use std::net::IpAddr;

use nbgw_engine::{DropReason, Engine, Inbound, Nanos, NetworkId};
use nbgw_wire::ethernet::{Link, Tags};
use nbgw_wire::ids::Port;
use nbgw_wire::udp::{self, Datagram};

use super::outlet::Outlet;
use super::transfer::Record;
use crate::hops::{Direction, Peer};
use crate::mailbox::Order;
use crate::sockets::{Incoming, Token};
use crate::xdp::{Batch, arrival};

/// Frames that are parsed together, while the engine fetches their calls' state.
const GROUP: u32 = 8;

/// Packets whose time in the gateway can be open at once.
const OPEN_ARRIVALS: usize = 1024;

/// Bounded batches of timeouts in one turn.
const TIMEOUT_BATCHES: usize = 8;

/// One address of an interface.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Local {
    pub(crate) address: IpAddr,
    pub(crate) network: NetworkId,
    /// The configured VLAN, if any.
    pub(crate) tags: Tags,
}

pub(super) struct Carrier {
    pub(super) engine: Engine,
    pub(super) outlet: Outlet,
    /// When the packets handled since the last flush arrived.
    arrivals: Vec<Nanos>,
    /// Whether it has had a packet, a transfer or a timeout since the worker last paused.
    pub(super) has_worked: bool,
}

impl Carrier {
    pub(super) fn new(outlet: Outlet) -> Self {
        let engine = Engine::new(outlet.directory.clone(), outlet.id);
        Self { engine, outlet, arrivals: Vec::with_capacity(OPEN_ARRIVALS), has_worked: false }
    }

    /// Moves the engine's time on to `until`, which the clock has reached.
    #[inline]
    pub(super) fn advance(&mut self, until: Nanos, clock: Nanos) {
        self.outlet.now = self.outlet.now.max(until);
        self.outlet.lag = clock - self.outlet.now;
    }

    /// Called between seeing packets and handling them, so that a packet never overtakes an order
    /// that was given before it arrived.
    #[inline]
    pub(super) fn obey(&mut self) {
        for _ in 0..self.outlet.mailbox.orders.slots() {
            let Ok(mut order) = self.outlet.mailbox.orders.pop() else { break };
            self.apply(&mut order);
            // Control never has more orders out than this ring holds.
            let _ = self.outlet.mailbox.spent.push(order);
            self.outlet.routine += 1;
        }
    }

    #[cold]
    fn apply(&mut self, order: &mut Order) {
        let outlet = &mut self.outlet;
        match order {
            Order::Engine(command) => self.engine.handle_command(outlet.now, command, outlet),
            Order::Attach(token, socket) => {
                socket.take().into_iter().for_each(|socket| outlet.sockets.insert(*token, socket))
            }
            Order::Detach(token, socket) => *socket = outlet.sockets.remove(*token),
            Order::Measure(latency) => std::mem::swap(latency, &mut outlet.latency),
            Order::Tap(tap) => std::mem::swap(tap, &mut outlet.tap),
        }
    }

    #[inline]
    pub(super) fn carry_frames(&mut self, batch: &Batch<'_>, locals: &[Local]) {
        (0..GROUP).for_each(|place| batch.prefetch(place));
        self.obey();
        for first in (0..batch.len()).step_by(GROUP as usize) {
            let places = first..batch.len().min(first + GROUP);
            let mut group = [None; GROUP as usize];
            for (place, parsed) in places.clone().zip(&mut group) {
                batch.prefetch(place + GROUP);
                *parsed = self.admit(batch.frame(place), locals);
            }
            self.engine.prefetch(&group);
            for (place, parsed) in places.zip(&group) {
                if let Some(datagram) = parsed {
                    self.carry(datagram, Some(arrival(batch.frame(place), self.outlet.now)));
                }
            }
        }
    }

    #[inline(always)]
    fn admit<'a>(&mut self, frame: &'a [u8], locals: &[Local]) -> Option<Inbound<'a>> {
        self.has_worked = true;
        let (link, Datagram { source, destination, payload, .. }) = Datagram::parse_frame(frame)
            .map_err(|error| match error {
                udp::Error::Malformed => self.outlet.count_drop(DropReason::IpMalformed),
                udp::Error::Checksum => self.outlet.count_drop(DropReason::BadChecksum),
            })
            .ok()?;
        let Some(local) = locals.iter().find(|local| local.address == destination.ip()) else {
            self.outlet.count_drop(DropReason::UnknownPort);
            return None;
        };
        let (network, local_port) = (local.network, Port(destination.port()));

        // A NIC may have stripped the configured tag.
        let tags = if link.tags == Tags::NONE { local.tags } else { link.tags };
        if let Some(asker) = &self.outlet.asker
            && (local.tags == Tags::NONE || local.tags == tags)
        {
            asker.hops.learn(Peer { network, address: source.ip() }, &Link { tags, ..link });
        }
        Some(Inbound { network, local_port, remote: source, payload })
    }

    /// `epoch` is what `CLOCK_REALTIME` showed when our clock was at zero.
    pub(super) fn carry_datagrams(&mut self, token: Token, incoming: &Incoming, epoch: Nanos) {
        self.obey();
        for (envelope, payload) in incoming.iter() {
            if let (Some(_), Some(asker)) = (envelope.local_port, &self.outlet.asker) {
                self.outlet.mailbox.shared.kernel_received.add(1);
                let peer = Peer { network: token.network, address: envelope.remote.ip() };
                asker.hops.note_detour(peer, Direction::In);
            }
            let local_port = envelope.local_port.unwrap_or(token.port);
            let datagram =
                Inbound { network: token.network, local_port, remote: envelope.remote, payload };
            self.has_worked = true;
            self.carry(&datagram, envelope.arrived.map(|arrived| arrived - epoch));
        }
    }

    #[inline(always)]
    fn carry(&mut self, datagram: &Inbound<'_>, arrived: Option<Nanos>) {
        if self.arrivals.len() == OPEN_ARRIVALS {
            self.flush();
        }
        let arrived = arrived.unwrap_or(self.outlet.now);
        self.arrivals.push(arrived);
        if let Some(tap) = &mut self.outlet.tap {
            tap.received(datagram, arrived);
        }
        self.engine.handle_datagram(self.outlet.now, datagram, &mut self.outlet);
    }

    #[inline]
    pub(super) fn carry_transfer(&mut self, record: &[u8]) {
        self.has_worked = true;
        match Record::parse(record) {
            Some(Record::ForEngine(record)) => {
                self.engine.handle_transfer(self.outlet.now, record, &mut self.outlet)
            }
            Some(Record::ToSend(datagram)) => self.outlet.send_for_colleague(&datagram),
            None => unreachable!("a worker wrote this record"),
        }
    }

    /// Does what is due, within bounds. Says whether more is.
    #[inline]
    pub(super) fn keep_time(&mut self) -> bool {
        for _ in 0..TIMEOUT_BATCHES {
            if self.engine.poll_deadline().is_none_or(|deadline| deadline > self.outlet.now) {
                return false;
            }
            self.has_worked = true;
            self.engine.handle_timeout(self.outlet.now, &mut self.outlet);
        }
        true
    }

    #[inline]
    pub(super) fn flush(&mut self) {
        self.outlet.flush();
        if !self.arrivals.is_empty() {
            let now = crate::now();
            for arrived in self.arrivals.drain(..) {
                self.outlet.latency.gateway.saturating_record((now - arrived).0);
            }
        }
    }
}
