//! Carries a plan out: first what can fail and be undone, then what can do neither.

use std::net::SocketAddr;

use nbgw_engine::{Nanos, NetworkId, TerminationId, WorkerId};
use nbgw_wire::ids::Port;

use super::call::Transport;
use super::draft::{Draft, DraftBearer, DraftTransport};
use super::plan::Plan;
use super::ports::Taken;
use super::records::Resumed;
use super::{
    Backend, Bearer, Binding, Call, CallId, Gateway, PortUsage, Termination, TerminationStats,
};
use crate::{Error, ErrorKind, Result};

/// How many blocks that other programs hold are passed over before an allocation gives up.
const MAX_BIND_ATTEMPTS: usize = 32;

impl<B: Backend> Gateway<B> {
    /// Takes and binds a port block for each new bearer, or for none. Returns the bearers' worker.
    pub(super) fn acquire_ports(&mut self, plan: &mut Plan) -> Result<WorkerId> {
        let worker = self.place(plan);
        let mut new: Vec<&mut Draft> =
            plan.drafts.iter_mut().filter(|draft| draft.existing.is_none()).collect();
        // An allocation must not take a port that a later termination asks for.
        new.sort_by_key(|draft| draft.request.local_port.is_none());
        let mut acquired: Vec<(NetworkId, Taken)> = Vec::new();
        for draft in new {
            let Some(network) = draft.bearer().map(|bearer| bearer.network) else { continue };
            match self.acquire_port(network, draft.request.local_port.map(Port), worker) {
                Ok(taken) => {
                    draft.request.local_port = Some(taken.port.0);
                    acquired.push((network, taken));
                }
                Err(error) => {
                    for (network, taken) in acquired {
                        self.backend.unbind(block(network, taken.port, worker));
                        self.pool(network).put_back(taken);
                    }
                    return Err(error.at_item("terminations", draft.entry));
                }
            }
        }
        Ok(worker)
    }

    /// A call lives with its circuit, or else where it already is, or else where there is least.
    fn place(&self, plan: &Plan) -> WorkerId {
        let with_circuit = plan.drafts.iter().find_map(|draft| {
            Some(self.circuit(draft.request.circuit.as_deref()?).ok()?.binding.worker)
        });
        let with_bearer = || {
            let mut existing = plan.drafts.iter().filter_map(|draft| draft.existing);
            existing.find_map(|id| Some(self.termination(id).ok()?.bearer()?.binding.worker))
        };
        with_circuit.or_else(with_bearer).unwrap_or_else(|| self.least_loaded_worker())
    }

    fn acquire_port(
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

    /// Makes `call` what the plan says, and returns the last figures of those that left.
    pub(super) fn commit(
        &mut self,
        id: CallId,
        call: &mut Call,
        plan: Plan,
        worker: WorkerId,
    ) -> Vec<TerminationStats> {
        self.note_departures(call, &plan);
        let sinks: Vec<Vec<usize>> =
            (0..plan.drafts.len()).map(|from| plan.sinks(from).collect()).collect();
        let partners = (0..plan.drafts.len()).map(|at| plan.partners(at).collect()).collect();
        let mut old = std::mem::replace(&mut call.terminations, Vec::with_capacity(sinks.len()));
        (call.topology, call.data) = (plan.topology, plan.data);
        for draft in plan.drafts {
            let position = old.iter().position(|old| Some(old.id()) == draft.existing);
            let termination = match position {
                Some(position) => self.modify(old.remove(position), draft),
                None => self.open(draft, worker),
            };
            self.call_by_termination.insert(termination.id(), id);
            call.terminations.push(termination);
        }
        self.set_transcoders(call, &plan.transcoded, &sinks);
        for (from, sinks) in sinks.into_iter().enumerate() {
            let sinks: Box<[_]> = sinks.into_iter().map(|to| call.way(from, to)).collect();
            let termination = &mut call.terminations[from];
            if termination.sinks != sinks {
                self.submit(|directory| directory.connect(termination.id(), &sinks));
                termination.sinks = sinks;
            }
        }
        self.introduce(call, partners);
        call.history.note_change(self.backend.now());
        self.watch(id, call);
        old.into_iter().map(|termination| self.close(termination)).collect()
    }

    fn open(&mut self, draft: Draft, worker: WorkerId) -> Termination {
        let transport = match draft.transport {
            DraftTransport::Channel(id) => {
                self.submit(|directory| directory.open_channel(id, draft.codec));
                Transport::Channel(id, draft.codec)
            }
            DraftTransport::Bearer(mut new) => {
                let port = Port(draft.request.local_port.expect("a port was acquired"));
                let (resumed, has_rtcp) = (new.resumed.take(), draft.request.rtcp.unwrap_or(true));
                let binding = block(new.network, port, worker);
                let mut bearer = self.open_bearer(binding, new, resumed.as_deref());
                if let Some(resumed) = resumed {
                    self.resume(&mut bearer, &resumed, has_rtcp);
                }
                self.set_rtcp(&mut bearer, has_rtcp);
                Transport::Bearer(bearer)
            }
        };
        Termination {
            request: draft.request,
            transport,
            sinks: Box::default(),
            has_partners: false,
        }
    }

    fn open_bearer(
        &mut self,
        binding: Binding,
        new: DraftBearer,
        resumed: Option<&Resumed>,
    ) -> Box<Bearer> {
        let DraftBearer { mut spec, offer, .. } = new;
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
        let local = SocketAddr::new(self.network(binding.network).address, binding.port.0);
        Box::new(Bearer {
            id,
            binding,
            local,
            spec,
            offer,
            session: None,
            moved_at: Nanos(0),
            initialised: false,
            keepalive: None,
            handshake: Default::default(),
        })
    }

    fn modify(&mut self, mut termination: Termination, draft: Draft) -> Termination {
        match (&mut termination.transport, draft.transport) {
            (Transport::Channel(id, codec), _) if *codec != draft.codec => {
                *codec = draft.codec;
                self.submit(|directory| directory.open_channel(*id, *codec));
            }
            (Transport::Bearer(bearer), DraftTransport::Bearer(new)) => {
                self.modify_bearer(bearer, new);
                self.set_rtcp(bearer, draft.request.rtcp.unwrap_or(true));
            }
            _ => {}
        }
        Termination { request: draft.request, ..termination }
    }

    fn modify_bearer(&mut self, bearer: &mut Bearer, new: DraftBearer) {
        let DraftBearer { mut spec, offer, .. } = new;
        spec.origin = bearer.spec.origin;
        if spec.remote != bearer.spec.remote {
            if bearer.spec.remote.is_some() {
                bearer.moved_at = self.backend.now();
            }
            self.set_rtcp(bearer, false);
            self.expect_peer(bearer.binding.network, spec.remote);
        }
        if !spec.keeps_table_of(&bearer.spec) {
            self.set_initialised(bearer, false);
        }
        if spec != bearer.spec {
            self.submit(|directory| directory.modify_bearer(bearer.id, &spec));
            self.question(bearer, false);
        }
        bearer.spec = spec;
        bearer.offer = offer;
    }

    pub(super) fn close(&mut self, termination: Termination) -> TerminationStats {
        let id = termination.id();
        let stats = self.stats(id);
        self.call_by_termination.remove(&id);
        self.note_closing(id);
        let Transport::Bearer(mut bearer) = termination.transport else {
            self.submit(|directory| directory.close(id));
            return stats;
        };
        self.stop_keepalive(&mut bearer);
        self.set_rtcp(&mut bearer, false);
        self.set_initialised(&mut bearer, false);
        self.submit(|directory| directory.close(TerminationId::Bearer(bearer.id)));
        self.backend.unbind(bearer.binding);
        self.quarantine(bearer.binding);
        self.load[usize::from(bearer.binding.worker.0)] -= 1;
        self.bearers.total -= 1;
        stats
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

fn block(network: NetworkId, port: Port, worker: WorkerId) -> Binding {
    Binding { network, port, usage: PortUsage::Block, worker }
}
