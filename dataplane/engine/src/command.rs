//! Orders from control to a worker: how control makes them, and how the worker carries them out.

use std::mem;
use std::sync::mpsc::Sender;

use crate::base::{
    BearerId, BearerSnapshot, BearerSpec, ChannelId, CircuitId, CircuitSpec, Codec, Multiplexing,
    PortId, Route, Snapshot, TerminationId, Timer, UpTable, WorkerId,
};
use crate::context::Context;
use crate::processor::{Connected, Connection, Processor};
use crate::rtp::Parts;
use crate::shared::Directory;
use crate::switch::Switch;
use crate::tdm::Circuit;

/// One order for one worker, made by [`Directory`] on the control thread. It carries whatever
/// memory the order needs, and after use whatever the order freed, so the driver must give it
/// back to the control thread to be dropped.
#[derive(Debug)]
pub struct Command {
    worker: WorkerId,
    order: Order,
}

#[derive(Debug)]
enum Order {
    /// With nothing to open, this closes.
    SetBearer(BearerId, Option<Box<Parts>>),
    ModifyBearer(BearerId, Box<Parts>),
    SetMultiplexing(BearerId, Option<Multiplexing>),
    SendRtcp(BearerId, Box<[u8]>),
    Snapshot(Box<Snapshot>),
    SendKeepalive {
        bearer: BearerId,
        rtcp: bool,
    },
    /// With nothing to open, this closes.
    SetCircuit(CircuitId, Box<Option<Circuit>>),
    LengthenRing(CircuitId, Box<[u8]>),
    OpenChannel(ChannelId, Codec),
    CloseChannel(ChannelId, Box<[TerminationId]>),
    Connect(TerminationId, Route, Box<[TerminationId]>),
    Introduce(BearerId, Box<[TerminationId]>),
    /// For a codec thread. With nothing to open, this closes.
    SetProcessor(PortId, Option<Connected>),
}

impl Command {
    /// An order for what no worker has does nothing, wherever it goes.
    fn new(worker: Option<WorkerId>, order: Order) -> Self {
        Self { worker: worker.unwrap_or_default(), order }
    }

    pub fn worker(&self) -> WorkerId {
        self.worker
    }

    pub(crate) fn take_processor(&mut self) -> Option<(PortId, Option<Connected>)> {
        let Order::SetProcessor(first, connected) = &mut self.order else { return None };
        Some((*first, connected.take()))
    }

    pub(crate) fn carry_out(&mut self, switch: &mut Switch, cx: &mut Context<'_>) {
        if let Order::SetBearer(id, _)
        | Order::ModifyBearer(id, _)
        | Order::SetMultiplexing(id, _)
        | Order::Connect(TerminationId::Bearer(id), ..) = self.order
        {
            switch.bearers[id.index()].end_runs(cx);
        }
        match &mut self.order {
            Order::SetBearer(id, parts @ Some(_)) => switch.bearers[id.index()].open(parts, cx),
            Order::SetBearer(id, parts) => *parts = switch.bearers[id.index()].close(cx),
            Order::ModifyBearer(id, parts) => {
                switch.bearers[id.index()].modify(parts, cx);
                switch.announce(*id, cx);
            }
            Order::Introduce(id, partners) => {
                switch.bearers[id.index()].meet(partners, cx);
                switch.announce(*id, cx);
            }
            Order::SetProcessor(..) => {}
            Order::SetMultiplexing(id, multiplexing) => {
                switch.bearers[id.index()].set_multiplexing(*multiplexing, cx)
            }
            Order::Snapshot(snapshot) => {
                for answer in &mut snapshot.bearers {
                    switch.bearers[answer.bearer.index()].answer(answer, cx);
                }
            }
            Order::SendRtcp(id, packet) => {
                let sent = switch.bearers[id.index()].send_rtcp(packet, cx);
                cx.count(sent);
            }
            Order::SendKeepalive { bearer, rtcp } => {
                let sent = switch.bearers[bearer.index()].send_keepalive(*rtcp, cx);
                cx.count(sent);
            }
            Order::SetCircuit(id, circuit) => {
                cx.timers.cancel(Timer::Circuit(*id));
                if let Some(circuit) = &mut **circuit {
                    circuit.start(cx);
                }
                mem::swap(&mut switch.circuits[usize::from(id.0)], circuit);
            }
            Order::LengthenRing(id, ring) => {
                if let Some(circuit) = switch.circuit(*id) {
                    circuit.playout.lengthen(ring);
                }
            }
            Order::OpenChannel(id, codec) => {
                if let Some(circuit) = switch.circuit(id.circuit()) {
                    circuit.open_channel(*id, *codec, cx);
                }
            }
            Order::CloseChannel(id, sinks) => {
                if let Some(circuit) = switch.circuit(id.circuit()) {
                    *sinks = circuit.close_channel(*id);
                }
            }
            Order::Connect(from, route, sinks) => switch.connect(*from, *route, sinks, cx),
        }
    }
}

impl Directory {
    fn order(&self, id: TerminationId, order: Order) -> Command {
        Command::new(self.owner(id), order)
    }

    pub fn open_bearer(&self, id: BearerId, worker: WorkerId, spec: &BearerSpec) -> Command {
        self.assign_bearer(id, Some(worker));
        Command::new(Some(worker), Order::SetBearer(id, Some(Parts::new(spec, None))))
    }

    /// Opens a bearer whose Initialisation was completed by the process before this one.
    pub fn resume_bearer(
        &self,
        id: BearerId,
        worker: WorkerId,
        spec: &BearerSpec,
        table: &UpTable,
    ) -> Command {
        self.assign_bearer(id, Some(worker));
        Command::new(Some(worker), Order::SetBearer(id, Some(Parts::new(spec, Some(table)))))
    }

    /// Asks about bearers of `worker`. The answers come through `to` when the command is dropped.
    pub fn snapshot(
        &self,
        worker: WorkerId,
        bearers: Vec<BearerSnapshot>,
        to: Sender<Vec<BearerSnapshot>>,
    ) -> Command {
        Command::new(Some(worker), Order::Snapshot(Box::new(Snapshot { bearers, to })))
    }

    /// A new remote stops multiplexing; see also [`BearerSpec::keeps_table_of`].
    pub fn modify_bearer(&self, id: BearerId, spec: &BearerSpec) -> Command {
        self.order(TerminationId::Bearer(id), Order::ModifyBearer(id, Parts::new(spec, None)))
    }

    pub fn set_multiplexing(&self, id: BearerId, multiplexing: Option<Multiplexing>) -> Command {
        self.order(TerminationId::Bearer(id), Order::SetMultiplexing(id, multiplexing))
    }

    /// Sends `packet` from the bearer's RTCP port to its peer's.
    pub fn send_rtcp(&self, id: BearerId, packet: &[u8]) -> Command {
        self.order(TerminationId::Bearer(id), Order::SendRtcp(id, packet.into()))
    }

    /// Sends a keepalive from the bearer's RTP port, and with `rtcp` from its RTCP port too.
    pub fn send_keepalive(&self, id: BearerId, rtcp: bool) -> Command {
        self.order(TerminationId::Bearer(id), Order::SendKeepalive { bearer: id, rtcp })
    }

    pub fn open_circuit(&self, id: CircuitId, worker: WorkerId, spec: &CircuitSpec) -> Command {
        let wanted = &self.shared_circuit(id).long_ring_octets;
        let is_long = self.circuit_owner(id).is_some() && wanted.get() == 0;
        wanted.set(if is_long { 0 } else { Circuit::long_ring_octets(spec) as u32 });
        self.assign_circuit(id, worker, spec);
        Command::new(
            Some(worker),
            Order::SetCircuit(id, Box::new(Some(Circuit::new(id, spec, is_long)))),
        )
    }

    /// Makes room in the circuit's jitter buffer for the longest packets of plain RTP, unless it has
    /// that already. A trunk of Nb bearers does without, which keeps it small in the cache.
    pub fn admit_long_packets(&self, id: CircuitId) -> Option<Command> {
        let wanted = &self.shared_circuit(id).long_ring_octets;
        // Not zero, so that the pages are touched here and not by the worker.
        let ring: Box<[u8]> = vec![0xff; wanted.get() as usize].into();
        wanted.set(0);
        (!ring.is_empty())
            .then(|| Command::new(self.circuit_owner(id), Order::LengthenRing(id, ring)))
    }

    /// Closes the circuit's timeslots too.
    pub fn close_circuit(&self, id: CircuitId) -> Command {
        let command = Command::new(self.circuit_owner(id), Order::SetCircuit(id, Box::default()));
        self.release_circuit(id);
        command
    }

    /// Takes a timeslot into a call, or changes its codec. It lives on its circuit's worker.
    pub fn open_channel(&self, id: ChannelId, codec: Codec) -> Command {
        self.order(TerminationId::Channel(id), Order::OpenChannel(id, codec))
    }

    /// Sends what `from` receives to each of `to`, on any worker, in place of its former sinks.
    pub fn connect(&self, from: TerminationId, to: &[TerminationId]) -> Command {
        let (route, sinks) = Route::new(to);
        self.order(from, Order::Connect(from, route, sinks))
    }

    /// Names the bearers, at most seven, that a framed bearer tells its table and its rate limits,
    /// now and whenever they change. What former partners have told it is forgotten.
    pub fn introduce(&self, id: BearerId, partners: &[TerminationId]) -> Command {
        self.order(TerminationId::Bearer(id), Order::Introduce(id, partners.into()))
    }

    /// Opens a processor on a codec thread, or replaces the one that has the same first port.
    /// Submit this before its legs are connected or introduced to their [ports](Self::port).
    pub fn set_processor(
        &self,
        thread: WorkerId,
        connections: &[Connection],
        processor: Box<dyn Processor>,
    ) -> Command {
        connections.iter().for_each(|each| self.assign_bearer(self.port(each.port), Some(thread)));
        let connected = Connected { processor, connections: connections.into() };
        Command::new(Some(thread), Order::SetProcessor(connections[0].port, Some(connected)))
    }

    pub fn close_processor(&self, connections: &[Connection]) -> Command {
        let first = connections[0].port;
        let command =
            self.order(TerminationId::Bearer(self.port(first)), Order::SetProcessor(first, None));
        connections.iter().for_each(|each| self.assign_bearer(self.port(each.port), None));
        command
    }

    /// The figures stay readable until the termination opens again.
    pub fn close(&self, id: TerminationId) -> Command {
        match id {
            TerminationId::Bearer(bearer) => {
                let command = self.order(id, Order::SetBearer(bearer, None));
                self.assign_bearer(bearer, None);
                command
            }
            TerminationId::Channel(channel) => {
                self.order(id, Order::CloseChannel(channel, Box::default()))
            }
        }
    }
}
