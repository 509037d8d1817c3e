//! Calls and circuits to the journal's records, and back.

use nbgw_engine::{Nanos, TerminationId};
use nbgw_wire::ids::Port;

use super::topology::Topology;
use super::{Backend, CallId, CallRequest, Gateway, Link};
use crate::record::{self, Record, State, Stream};
use crate::{Error, Result};

/// What could not be restored, each with the reason.
#[derive(Default)]
pub struct Unrestored {
    pub circuits: Vec<(Box<record::Circuit>, Error)>,
    pub calls: Vec<(Box<record::Call>, Error)>,
}

impl<B: Backend> Gateway<B> {
    pub fn gateway_record(&self) -> record::Gateway {
        record::Gateway { last_call_id: self.last_call_id.0, h248: self.association().cloned() }
    }

    pub fn records_but_calls(&self) -> Vec<Record> {
        let circuits = self.circuits.keys().map(|name| self.circuit_record(name));
        [Record::Gateway(self.gateway_record())].into_iter().chain(circuits).collect()
    }

    pub fn state(&self) -> State {
        let mut state = State::default();
        let calls = self.calls.keys().map(|id| self.call_record(*id));
        self.records_but_calls().into_iter().chain(calls).for_each(|record| state.apply(record));
        state
    }

    pub fn circuit_record(&self, name: &str) -> Record {
        let Some(circuit) = self.circuits.get(name) else {
            return Record::CircuitDeleted(name.into());
        };
        let (origin, period) = (circuit.spec.origin, circuit.spec.packet_period());
        let sent = self.circuit_stats(circuit).packets_sent;
        let mut keys = record::CircuitKeys::from(&circuit.request);
        keys.network = Some(self.network(circuit.spec.network).name.as_str().into());
        Record::Circuit(Box::new(record::Circuit {
            keys,
            declared: self.declared.circuits.get(name).copied(),
            stream: Stream {
                ssrc: origin.ssrc,
                at_ms: self.wall_clock_ms(),
                next_sequence: origin.sequence.wrapping_add(sent as u16),
                timestamp: origin.timestamp.wrapping_add(Nanos(sent * period.0).samples() as u32),
                clock_khz: 8,
                packet_ns: period.0 as u32,
                sending: true,
            },
        }))
    }

    pub fn call_record(&self, id: CallId) -> Record {
        let Some(call) = self.calls.get(&id) else { return Record::CallEnded(id.0) };
        let link = |Link { from, to, flow }| record::Link { from, to, flow };
        Record::Call(Box::new(record::Call {
            id: id.0,
            name: call.name.clone(),
            declared: self.declared.calls.get(&id).copied(),
            terminations: call.terminations.iter().map(|it| self.termination_record(it)).collect(),
            topology: call.topology().map(link).collect(),
            data: call.data().map(Into::into),
            framing: call.data.as_ref().and_then(|data| data.named),
        }))
    }

    /// Sets up all that the configuration still allows, and gives the rest back.
    pub fn restore(&mut self, state: State) -> Unrestored {
        self.last_call_id = CallId(state.gateway.last_call_id);
        state.gateway.h248.into_iter().for_each(|association| self.keep_association(association));
        self.restore_more(state.circuits.into_values(), state.calls.into_values())
    }

    /// `calls` are in the order of their ids.
    pub fn restore_more(
        &mut self,
        circuits: impl Iterator<Item = Box<record::Circuit>>,
        calls: impl DoubleEndedIterator<Item = Box<record::Call>>,
    ) -> Unrestored {
        let mut left = Unrestored::default();
        for circuit in circuits {
            let name = circuit.keys.name.as_deref().unwrap_or_default();
            left.circuits.extend(self.restore_circuit(name, &circuit).err().map(|e| (circuit, e)));
        }
        // If a damaged line held a call's end, it is the newer call that has a right to the ports.
        for call in calls.rev() {
            left.calls.extend(self.restore_call(&call).err().map(|error| (call, error)));
        }
        left.calls.reverse();
        left
    }

    /// Whether a call holds this port of the network with this name.
    pub fn holds_port(&self, network: Option<&str>, port: Option<u16>) -> bool {
        let place = self.place_of(network, port);
        let bearer =
            place.and_then(|(network, port)| self.backend.directory().bearer(network, port));
        bearer.is_some_and(|id| self.call_of(TerminationId::Bearer(id)).is_some())
    }

    /// Has every network allocate this port last, for a call that may yet come back to it.
    pub fn spare_port(&mut self, port: Port) {
        self.pools.iter_mut().for_each(|pool| pool.allocate_last(port));
    }

    fn restore_circuit(&mut self, name: &str, stored: &record::Circuit) -> Result<()> {
        let origin = stored.stream.resume(self.wall_clock_ms());
        self.open_circuit((&stored.keys).into(), Some(origin))?;
        self.declared.circuits.extend(stored.declared.map(|digest| (name.into(), digest)));
        Ok(())
    }

    fn restore_call(&mut self, stored: &record::Call) -> Result<()> {
        let link = |&record::Link { from, to, flow }| Link { from, to, flow };
        let request = CallRequest {
            terminations: stored.requests().collect(),
            topology: stored.topology.iter().map(link).collect(),
            data: stored.data.as_ref().map(Into::into),
            framing: stored.framing,
            ..CallRequest::default()
        };
        let (id, name) = (CallId(stored.id), stored.name.as_deref());
        name.map_or(Ok(()), |name| self.check_call_name(id, name))?;
        if request.terminations.is_empty() {
            return Err(Error::missing("terminations", "set the call up again"));
        }
        let mut plan = self.plan(&[], Topology::default(), None, &request)?;
        for (draft, stored) in plan.drafts.iter_mut().zip(&stored.terminations) {
            draft.transport.resume(stored, self.wall_clock_ms());
        }
        self.carry_out(id, plan, name)?;
        self.declared.calls.extend(stored.declared.map(|digest| (id, digest)));
        Ok(())
    }
}
