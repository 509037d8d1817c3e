//! All calls and circuits.
//!
//! A change goes through three steps: `draft` checks each termination, `plan` checks the call as a
//! whole, and `commit` takes the ports and orders the engine about.

mod admission;
mod backend;
mod call;
mod calls;
mod circuits;
mod codec;
mod commit;
mod data;
mod declared;
mod draft;
mod floods;
mod fmtp;
mod history;
mod join;
mod kinds;
mod liveness;
mod loops;
mod media;
mod negotiation;
mod offline;
mod own_ports;
mod ownership;
mod persistence;
mod plan;
mod ports;
mod processors;
mod records;
mod rehearsal;
mod reports;
mod set_up;
mod speech;
mod topology;
mod transcoding;
mod unusable;
pub mod view;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::SocketAddr;

pub use admission::StoreFault;
pub use backend::{Backend, Binding, PortUsage};
pub use call::{Call, CallId, Termination};
pub use calls::change_at;
pub use circuits::Circuit;
pub use data::CallData;
pub use declared::{Difference, Step};
pub use history::{CallRecords, Ending};
pub use kinds::TerminationStats;
pub use kinds::rtp::{Bearer, MAX_FMTP_OCTETS};
pub use media::{Impairments, Media};
use nbgw_engine::{
    BearerId, CircuitId, Command, Directory, Nanos, NetworkId, StreamOrigin, TerminationId,
    WorkerId,
};
use nbgw_wire::ids::Port;
pub use negotiation::MAX_FORMATS;
pub use offline::{Offline, Sent};
pub use persistence::Store;
use ports::PortPool;
use processors::Processors;
pub use records::Unrestored;
pub use rehearsal::Rehearsal;
pub use reports::BearerCounts;
use reports::RtcpCounts;
pub use set_up::{Failure, Handshake};
pub use topology::MAX_TERMINATIONS;

use crate::data::DataRequest;
use crate::error::printable;
use crate::request::*;
use crate::settings::{Network, Settings};
use crate::{Error, ErrorKind, Result, input};

/// All calls and circuits.
pub struct Gateway<B> {
    backend: B,
    networks: Vec<Network>,
    control_ports: Vec<SocketAddr>,
    pools: Vec<PortPool>,
    /// For each worker, its bearers and the timeslots of its circuits.
    load: Vec<usize>,
    random: fastrand::Rng,

    /// Boxed, since a tree that is filled in order leaves half of its places empty.
    calls: BTreeMap<CallId, Box<Call>>,
    /// Trees, since a hash table of this size stops everything for milliseconds when it grows.
    call_by_name: BTreeMap<Box<str>, CallId>,
    call_by_termination: BTreeMap<TerminationId, CallId>,
    last_call_id: CallId,
    bearers: BearerCounts,
    pub processors: Processors,

    circuits: BTreeMap<Box<str>, Circuit>,
    circuit_names: HashMap<CircuitId, Box<str>>,
    circuit_by_port: HashMap<(NetworkId, Port), CircuitId>,
    free_circuit_ids: VecDeque<CircuitId>,

    rtcp_interval: Nanos,
    rtcp_timers: BTreeSet<(Nanos, BearerId)>,
    pub rtcp: RtcpCounts,
    pub endings: history::Endings,
    media_silence: Nanos,
    liveness: liveness::Liveness,
    patrol: floods::Patrol,
    admission: admission::Admission,
    declared: declared::Declared,
    /// Present with a `state_dir`.
    persistence: Option<Box<persistence::Persistence>>,
}

impl<B: Backend> Gateway<B> {
    /// Opens the configuration's circuits and calls. `seed` decides SSRCs and RTCP intervals.
    pub fn start(settings: &Settings, backend: B, seed: u64) -> Result<Self> {
        let mut gateway = Self::empty(settings, backend, seed);
        gateway.declare(settings)?;
        Ok(gateway)
    }

    pub fn empty(settings: &Settings, backend: B, seed: u64) -> Self {
        let layout = backend.directory().layout();
        let mut gateway = Self {
            networks: settings.networks.clone(),
            control_ports: settings.control_ports.clone(),
            pools: settings.networks.iter().map(|net| PortPool::new(net.ports.clone())).collect(),
            load: vec![0; layout.workers.into()],
            random: fastrand::Rng::with_seed(seed),
            calls: BTreeMap::new(),
            call_by_name: BTreeMap::new(),
            call_by_termination: BTreeMap::new(),
            last_call_id: CallId(0),
            bearers: BearerCounts::default(),
            processors: Processors::new(&settings.transcoding, layout),
            circuits: BTreeMap::new(),
            circuit_names: HashMap::new(),
            circuit_by_port: HashMap::new(),
            free_circuit_ids: (0..layout.max_circuits).map(CircuitId).collect(),
            rtcp_interval: settings.rtcp_interval,
            rtcp_timers: BTreeSet::new(),
            rtcp: RtcpCounts::default(),
            endings: Default::default(),
            media_silence: settings.media_silence,
            liveness: liveness::Liveness::new(settings.media_timeout),
            patrol: floods::Patrol::default(),
            admission: admission::Admission::new(settings),
            declared: declared::Declared::default(),
            persistence: None,
            backend,
        };
        for (network, port) in gateway.control_ports_in_ranges() {
            gateway.pool(network).exclude(port);
        }
        gateway
    }

    pub fn backend(&self) -> &B {
        &self.backend
    }

    pub fn backend_mut(&mut self) -> &mut B {
        &mut self.backend
    }

    pub fn bearer_counts(&self) -> BearerCounts {
        self.bearers
    }

    pub fn networks(&self) -> &[Network] {
        &self.networks
    }

    pub fn network(&self, id: NetworkId) -> &Network {
        &self.networks[usize::from(id.0)]
    }

    /// How many port number blocks of a network calls hold, and how many it has.
    pub fn port_blocks(&self, id: NetworkId) -> (usize, usize) {
        let pool = &self.pools[usize::from(id.0)];
        (pool.blocks() - pool.unused(), pool.blocks())
    }

    /// The network of that name, or with no name the only one.
    pub(crate) fn network_named(&self, name: Option<&str>) -> Result<NetworkId> {
        let found = match name {
            Some(name) => self.networks.iter().position(|network| network.name == name),
            None => (self.networks.len() == 1).then_some(0),
        };
        found.map(|index| NetworkId(index as u8)).ok_or_else(|| {
            let names: Vec<&str> = self.networks.iter().map(|network| &*network.name).collect();
            let remedy = input::choose_among(name.unwrap_or_default(), &names);
            let Some(name) = name else { return Error::missing("network", remedy) };
            let cause = format!("there is no network `{}`", printable(name));
            Error::new(ErrorKind::UnknownNetwork, cause, remedy).at("network")
        })
    }

    /// The network that takes packets for `local`.
    pub fn network_at(&self, local: SocketAddr) -> Option<NetworkId> {
        let port = Port(local.port());
        let mut ids = (0..self.networks.len() as u8).map(NetworkId);
        ids.find(|id| {
            let network = self.network(*id);
            network.address == local.ip()
                && (network.ports.contains(&port)
                    || network.mux_ports.contains(port)
                    || self.circuit_by_port.contains_key(&(*id, port)))
        })
    }

    fn pool(&mut self, id: NetworkId) -> &mut PortPool {
        &mut self.pools[usize::from(id.0)]
    }

    fn least_loaded_worker(&self) -> WorkerId {
        let is_full = |worker: usize| self.is_overloaded(WorkerId(worker as u8));
        let least =
            (0..self.load.len()).min_by_key(|worker| (is_full(*worker), self.load[*worker]));
        WorkerId(least.unwrap_or(0) as u8)
    }

    fn random_origin(&mut self) -> StreamOrigin {
        let random = &mut self.random;
        StreamOrigin { ssrc: random.u32(1..), sequence: random.u16(..), timestamp: random.u32(..) }
    }

    fn submit(&mut self, order: impl FnOnce(&Directory) -> Command) {
        let command = order(self.backend.directory());
        self.backend.submit(command);
    }
}
