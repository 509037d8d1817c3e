//! What control and all workers share: who owns which port, and every figure.

use std::ops::Range;
use std::sync::Arc;

use nbgw_wire::ids::{MuxId, Port};

use super::{
    BearerStats, ChannelStats, CircuitStats, Counters, Notes, SharedBearer, SharedChannel,
    SharedCircuit,
};
use crate::base::{
    BearerId, ChannelId, CircuitId, CircuitSpec, Counter8, Counter32, Layout, NetworkId,
    NetworkSpec, PortId, TerminationId, WorkerId,
};

const PORTS: usize = 1 << 16;

/// One network's port number blocks, and their place in the table of bearers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Blocks {
    first_mux_id: u32,
    count: u32,
    first_bearer: u32,
}

impl Blocks {
    #[inline(always)]
    pub(crate) fn bearer(self, mux_id: MuxId) -> Option<BearerId> {
        let at = u32::from(mux_id.get()).wrapping_sub(self.first_mux_id);
        (at < self.count).then(|| BearerId(self.first_bearer + at))
    }

    /// The network's part of the table of bearers.
    #[inline(always)]
    pub(crate) fn range(self) -> Range<usize> {
        self.first_bearer as usize..self.first_bearer as usize + self.count as usize
    }

    #[inline(always)]
    pub(crate) fn first_mux_id(self) -> usize {
        self.first_mux_id as usize
    }
}

/// Control writes who owns what; the owner writes the figures. In the counters that name a worker or
/// a circuit, zero is none and any other value is one more than the number.
#[derive(Debug)]
pub struct Directory {
    layout: Layout,
    blocks: Box<[Blocks]>,
    bearers: Box<[SharedBearer]>,
    /// Apart from the bearers, whose cache lines their own workers keep writing.
    owners: Box<[Counter8]>,
    /// The table of bearers ends with the ports of processors.
    first_processor_port: u32,
    /// Of each bearer but those ports.
    notes: Box<[Notes]>,
    circuits: Box<[SharedCircuit]>,
    channels: Box<[SharedChannel]>,
    /// By network and port: the circuit there. And by circuit: its index in that table.
    circuit_by_port: Box<[Counter32]>,
    port_by_circuit: Box<[Counter32]>,
    counters: Box<[Counters]>,
}

fn table<T: Default>(length: usize) -> Box<[T]> {
    (0..length).map(|_| T::default()).collect()
}

fn worker_in(shared: &Counter8) -> Option<WorkerId> {
    shared.get().checked_sub(1).map(WorkerId)
}

impl Directory {
    pub fn new(layout: Layout) -> Arc<Self> {
        let mut bearers = 0;
        let blocks = layout.networks.iter().map(|network| {
            let [first, last] = [network.ports.start(), network.ports.end()]
                .map(|port| u32::from(port.mux_id().get()));
            let blocks = Blocks {
                first_mux_id: first,
                count: (last + 1).saturating_sub(first),
                first_bearer: bearers,
            };
            bearers += blocks.count;
            blocks
        });
        let circuits = usize::from(layout.max_circuits);
        Arc::new(Self {
            blocks: blocks.collect(),
            bearers: table(bearers as usize + layout.transcoding.ports as usize),
            owners: table(bearers as usize + layout.transcoding.ports as usize),
            first_processor_port: bearers,
            notes: table(bearers as usize),
            circuits: table(circuits),
            channels: table(circuits * ChannelId::PER_CIRCUIT),
            circuit_by_port: table(layout.networks.len() * PORTS),
            port_by_circuit: table(circuits),
            counters: table((layout.workers + layout.transcoding.threads).into()),
            layout,
        })
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The block that holds `port`, RTP or RTCP, if the network's range has it.
    #[inline]
    pub fn bearer(&self, network: NetworkId, port: Port) -> Option<BearerId> {
        self.blocks(network)?.bearer(port.mux_id())
    }

    #[inline]
    pub fn counters(&self, worker: WorkerId) -> &Counters {
        &self.counters[usize::from(worker.0)]
    }

    /// Those of every worker and codec thread.
    pub fn all_counters(&self) -> &[Counters] {
        &self.counters
    }

    /// The port as a sink or a partner. To a worker it is a bearer that another has.
    pub fn port(&self, id: PortId) -> BearerId {
        BearerId(self.first_processor_port + id.0)
    }

    pub(crate) fn processor_ports(&self) -> Range<u32> {
        self.first_processor_port..self.bearers.len() as u32
    }

    pub fn bearer_stats(&self, id: BearerId) -> BearerStats {
        self.shared_bearer(id).read(self.notes(id).unwrap_or(&Notes::default()))
    }

    pub fn channel_stats(&self, id: ChannelId) -> ChannelStats {
        let SharedChannel { late_frames, slips } = self.shared_channel(id);
        ChannelStats { late_frames: late_frames.get(), slips: slips.get() }
    }

    pub fn circuit_stats(&self, id: CircuitId) -> CircuitStats {
        self.shared_circuit(id).read()
    }

    #[inline]
    pub(crate) fn network(&self, id: NetworkId) -> &NetworkSpec {
        &self.layout.networks[usize::from(id.0)]
    }

    #[inline]
    pub(crate) fn blocks(&self, network: NetworkId) -> Option<Blocks> {
        self.blocks.get(usize::from(network.0)).copied()
    }

    /// Every bearer in order, with its network and RTP port. The ports of processors have neither.
    pub(crate) fn bearers(&self) -> impl Iterator<Item = (BearerId, (NetworkId, Port))> {
        let ports = self.processor_ports().map(|at| (BearerId(at), (NetworkId(0), Port(0))));
        let bearers = (0..=u8::MAX).zip(&self.blocks).flat_map(|(network, blocks)| {
            (0..blocks.count).map(move |at| {
                let port = MuxId::from_field((blocks.first_mux_id + at) as u16).port();
                (BearerId(blocks.first_bearer + at), (NetworkId(network), port))
            })
        });
        bearers.chain(ports)
    }

    #[inline(always)]
    pub(crate) fn shared_bearers(&self) -> &[SharedBearer] {
        &self.bearers
    }

    #[inline(always)]
    pub(crate) fn shared_bearer(&self, id: BearerId) -> &SharedBearer {
        &self.bearers[id.index()]
    }

    #[inline]
    pub(crate) fn shared_circuit(&self, id: CircuitId) -> &SharedCircuit {
        &self.circuits[usize::from(id.0)]
    }

    pub(crate) fn notes(&self, id: BearerId) -> Option<&Notes> {
        self.notes.get(id.index())
    }

    pub(crate) fn shared_channel(&self, id: ChannelId) -> &SharedChannel {
        &self.channels[id.index()]
    }

    #[inline]
    pub(crate) fn circuit_at(&self, network: NetworkId, port: Port) -> Option<CircuitId> {
        let shared =
            self.circuit_by_port.get(usize::from(network.0) * PORTS + usize::from(port.0))?;
        shared.get().checked_sub(1).map(|number| CircuitId(number as u16))
    }

    pub(crate) fn owner(&self, id: TerminationId) -> Option<WorkerId> {
        match id {
            TerminationId::Bearer(id) => self.bearer_owner(id),
            TerminationId::Channel(id) => self.circuit_owner(id.circuit()),
        }
    }

    #[inline(always)]
    pub(crate) fn bearer_owner(&self, id: BearerId) -> Option<WorkerId> {
        worker_in(&self.owners[id.index()])
    }

    pub(crate) fn circuit_owner(&self, id: CircuitId) -> Option<WorkerId> {
        worker_in(&self.shared_circuit(id).owner)
    }

    /// Opening clears the figures at once, so that control never reads the last call's.
    pub(crate) fn assign_bearer(&self, id: BearerId, owner: Option<WorkerId>) {
        let shared = self.shared_bearer(id);
        if owner.is_some() {
            shared.reset();
            self.notes(id).inspect(|notes| notes.reset());
        }
        self.owners[id.index()].set(owner.map_or(0, |worker| worker.0 + 1));
    }

    pub(crate) fn assign_circuit(&self, id: CircuitId, owner: WorkerId, spec: &CircuitSpec) {
        self.release_circuit(id);
        let shared = self.shared_circuit(id);
        shared.reset();
        shared.owner.set(owner.0 + 1);
        let at = usize::from(spec.network.0) * PORTS + usize::from(spec.local_port.0);
        self.circuit_by_port[at].set(u32::from(id.0) + 1);
        self.port_by_circuit[usize::from(id.0)].set(at as u32);
    }

    pub(crate) fn release_circuit(&self, id: CircuitId) {
        if self.circuit_owner(id).is_some() {
            self.circuit_by_port[self.port_by_circuit[usize::from(id.0)].get() as usize].set(0);
            self.shared_circuit(id).owner.set(0);
        }
    }
}
