//! Carries a plan out: first what can fail and be undone, then what can do neither.

use nbgw_engine::{NetworkId, WorkerId};
use nbgw_wire::ids::Port;

use super::draft::Draft;
use super::kinds::rtp::block;
use super::plan::Plan;
use super::ports::Taken;
use super::{Backend, Call, CallId, Gateway, Termination, TerminationStats};
use crate::Result;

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
    pub(super) fn place(&self, plan: &Plan) -> WorkerId {
        let with_circuit = plan.drafts.iter().find_map(|draft| {
            Some(self.circuit(draft.request.circuit.as_deref()?).ok()?.binding.worker)
        });
        let with_bearer = || {
            let mut existing = plan.drafts.iter().filter_map(|draft| draft.existing);
            existing.find_map(|id| Some(self.termination(id).ok()?.bearer()?.binding.worker))
        };
        with_circuit.or_else(with_bearer).unwrap_or_else(|| self.least_loaded_worker())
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
        if self.set_mismatch(call, &plan) {
            self.watch_mismatch(id);
        }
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
        self.admit_long_packets(call);
        self.set_processors(call, &plan.processors, &sinks);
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
        self.set_meters(call);
        old.into_iter().map(|termination| self.close(termination)).collect()
    }

    pub(super) fn close(&mut self, termination: Termination) -> TerminationStats {
        let id = termination.id();
        let stats = self.stats(id);
        self.call_by_termination.remove(&id);
        self.note_closing(id);
        self.close_transport(termination.transport);
        stats
    }
}
