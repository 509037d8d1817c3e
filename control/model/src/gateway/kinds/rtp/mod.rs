//! Terminations on RTP, with or without the UP protocol: `nb`, `iu` and `rtp`.

mod draft;
mod record;
mod view;

use std::net::{IpAddr, SocketAddr};

use nbgw_engine::{BearerId, BearerSpec, Nanos, NetworkId, TerminationId, WorkerId};
use nbgw_wire::ids::Port;

pub use self::draft::MAX_FMTP_OCTETS;
pub(in crate::gateway) use self::draft::{DraftBearer, check_fmtp, check_same_offer};
pub(in crate::gateway) use self::record::Resumed;
pub(super) use self::view::BearerView;
pub use self::view::UpView;
use crate::gateway::liveness::Keepalive;
use crate::gateway::ports::Taken;
use crate::gateway::unusable::Drops;
use crate::rtcp::{Offer, Session};
use crate::{
    Backend, Binding, Error, ErrorKind, Gateway, Handshake, PortUsage, Result, TerminationRequest,
};

pub(in crate::gateway) const OCTETS_PER_MS: u16 = 8;
/// RFC 3551 4.2.
pub(in crate::gateway) const DEFAULT_PTIME_MS: u16 = 20;

/// How many blocks that other programs hold are passed over before an allocation gives up.
const MAX_BIND_ATTEMPTS: usize = 32;

/// The RTP side of a termination.
#[derive(Debug)]
pub struct Bearer {
    pub(in crate::gateway) id: BearerId,
    pub binding: Binding,
    address: IpAddr,
    pub(in crate::gateway) spec: BearerSpec,
    /// The packet time that its keys come to.
    ptime_ms: Option<u16>,
    pub(in crate::gateway) offer: Option<Offer>,
    /// Present while RTCP is on and the peer is known.
    pub session: Option<Session>,
    /// When one peer last gave way to another.
    pub(in crate::gateway) moved_at: Nanos,
    /// Where the engine has found the peer, if not where signalling said.
    pub(in crate::gateway) latched: Option<Box<SocketAddr>>,
    pub(in crate::gateway) initialised: bool,
    pub(in crate::gateway) keepalive: Option<Box<Keepalive>>,
    /// `None` while it is idle.
    pub(in crate::gateway) handshake: Option<Box<Handshake>>,
    pub(in crate::gateway) drops: Option<Box<Drops>>,
}

impl Bearer {
    /// The address and RTP port that the peer sends to.
    pub fn local(&self) -> SocketAddr {
        SocketAddr::new(self.address, self.binding.port.0)
    }

    /// The packet time that is sent, or where payloads are relayed whole, what its keys ask for.
    pub fn ptime_ms(&self, keys: &TerminationRequest) -> Option<u16> {
        let asked = keys.ptime_ms.or(keys.ptime_hint_ms);
        let asked = self.ptime_ms.filter(|_| asked.or(keys.max_ptime_ms).is_some()).or(asked);
        self.spec.packet_octets.map(|octets| octets / OCTETS_PER_MS).or(asked)
    }

    /// The keys with their defaults filled in.
    pub fn spec(&self) -> &BearerSpec {
        &self.spec
    }
}

impl<B: Backend> Gateway<B> {
    pub(in crate::gateway) fn acquire_port(
        &mut self,
        network: NetworkId,
        wanted: Option<Port>,
        worker: WorkerId,
    ) -> Result<Taken> {
        let now = self.backend.now();
        let mut attempts = 0;
        loop {
            let taken = match wanted {
                Some(port) => self.pool(network).take(port, now)?,
                None => self.pool(network).take_any(now)?,
            };
            let binding = block(network, taken.port, worker);
            let Err(error) = self.backend.bind(binding) else { return Ok(taken) };
            attempts += 1;
            if wanted.is_some() || error.kind != ErrorKind::PortInUse {
                self.pool(network).put_back(taken);
                return Err(error);
            }
            // Another program has it. At the back of the queue it is in nobody's way.
            self.quarantine(binding);
            if attempts == MAX_BIND_ATTEMPTS {
                return Err(Error { kind: ErrorKind::Exhausted, ..error });
            }
        }
    }

    pub(in crate::gateway) fn open_bearer(
        &mut self,
        new: DraftBearer,
        request: &TerminationRequest,
        worker: WorkerId,
    ) -> Box<Bearer> {
        let DraftBearer { network, mut spec, offer, resumed, ptime_ms } = new;
        let binding =
            block(network, Port(request.local_port.expect("a port was acquired")), worker);
        let resumed = resumed.as_deref();
        let id = self.backend.directory().bearer(binding.network, binding.port);
        let id = id.expect("the pool holds only ports of the network's range");
        spec.origin = resumed.map_or_else(|| self.random_origin(), |resumed| resumed.origin);
        self.expect_peer(binding.network, spec.remote);
        let table = resumed.and_then(|resumed| resumed.table.as_ref());
        self.submit(|directory| match table {
            Some(table) => directory.resume_bearer(id, binding.worker, &spec, table),
            None => directory.open_bearer(id, binding.worker, &spec),
        });
        self.note_opening(id, &spec, table.map(Into::into));
        self.load[usize::from(binding.worker.0)] += 1;
        self.bearers.total += 1;

        let mut bearer = Box::new(Bearer {
            id,
            binding,
            address: self.network(binding.network).address,
            spec,
            ptime_ms,
            offer,
            session: None,
            moved_at: Nanos(0),
            latched: None,
            initialised: false,
            keepalive: None,
            handshake: None,
            drops: None,
        });
        if let Some(resumed) = resumed {
            self.resume(&mut bearer, resumed, request.has_rtcp());
        }
        self.set_rtcp(&mut bearer, request.has_rtcp());
        bearer
    }

    pub(in crate::gateway) fn modify_bearer(
        &mut self,
        bearer: &mut Bearer,
        new: DraftBearer,
        request: &TerminationRequest,
    ) {
        let DraftBearer { mut spec, offer, ptime_ms, .. } = new;
        spec.origin = bearer.spec.origin;
        if spec.remote != bearer.spec.remote {
            if bearer.spec.remote.is_some() {
                bearer.moved_at = self.backend.now();
            }
            self.set_rtcp(bearer, false);
            self.expect_peer(bearer.binding.network, spec.remote);
        }
        if spec.remote != bearer.spec.remote || !spec.latch {
            bearer.latched = None;
        }
        if !spec.keeps_table_of(&bearer.spec) {
            self.set_initialised(bearer, false);
        }
        if spec != bearer.spec {
            self.submit(|directory| directory.modify_bearer(bearer.id, &spec));
            self.question(bearer, false);
        }
        bearer.spec = spec;
        (bearer.offer, bearer.ptime_ms) = (offer, ptime_ms);
        self.set_rtcp(bearer, request.has_rtcp());
    }

    pub(in crate::gateway) fn close_bearer(&mut self, mut bearer: Box<Bearer>) {
        self.stop_keepalive(&mut bearer);
        self.remove_meter(bearer.id);
        self.set_rtcp(&mut bearer, false);
        self.set_initialised(&mut bearer, false);
        self.submit(|directory| directory.close(TerminationId::Bearer(bearer.id)));
        self.backend.unbind(bearer.binding);
        self.quarantine(bearer.binding);
        self.load[usize::from(bearer.binding.worker.0)] -= 1;
        self.bearers.total -= 1;
    }

    fn expect_peer(&self, network: NetworkId, remote: Option<SocketAddr>) {
        if let Some(remote) = remote {
            self.backend.expect_peer(network, remote.ip());
        }
    }

    fn quarantine(&mut self, binding: Binding) {
        let free_at = self.backend.now() + self.network(binding.network).quarantine;
        self.pool(binding.network).release(binding.port, free_at);
    }
}

pub(in crate::gateway) fn block(network: NetworkId, port: Port, worker: WorkerId) -> Binding {
    Binding { network, port, usage: PortUsage::Block, worker }
}
