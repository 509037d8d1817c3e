//! The circuits and calls of the configuration file, at the start and at each reload.

use std::collections::{BTreeMap, HashMap, HashSet};

use nbgw_engine::{NetworkId, WorkerId};
use nbgw_wire::ids::Port;

use super::{Backend, Binding, CallId, CircuitRequest, Ending, Gateway, PortUsage, Termination};
use crate::record::Digest;
use crate::{Offline, Result, Settings};

/// What came from the file, each with the entry that it came from.
#[derive(Default)]
pub(super) struct Declared {
    pub circuits: BTreeMap<Box<str>, Digest>,
    pub calls: BTreeMap<CallId, Digest>,
}

/// What it takes to match a file. Entries are given by their places in it.
#[derive(Debug, Default, PartialEq)]
pub struct Difference {
    pub ended_calls: Vec<CallId>,
    pub deleted_circuits: Vec<Box<str>>,
    pub changed_circuits: Vec<usize>,
    pub new_circuits: Vec<usize>,
    pub new_calls: Vec<usize>,
}

impl<B: Backend> Gateway<B> {
    /// Matches the file if all of it can be done, and else changes nothing.
    pub fn reload(&mut self, settings: &Settings) -> Result<Difference> {
        let difference = self.difference(settings);
        if difference == Difference::default() {
            return Ok(difference);
        }
        self.admit_change()?;
        self.rehearse(settings)?;
        self.probe_ports(settings, &difference)?;
        self.declare(settings)
    }

    /// Tries the file on a copy of the gateway that has no sockets.
    fn rehearse(&self, settings: &Settings) -> Result<()> {
        let workers = self.backend.directory().layout().workers;
        let mut copy =
            Gateway::empty(settings, Offline::new(settings, workers, Default::default()), 0);
        tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
            copy.restore(&self.state());
            copy.declare(settings).map(drop)
        })
    }

    /// The copy cannot know what other programs hold.
    fn probe_ports(&mut self, settings: &Settings, difference: &Difference) -> Result<()> {
        for &index in &difference.new_circuits {
            let CircuitRequest { network, local_port, .. } = &settings.circuits[index];
            let place = self.place_of(network.as_deref(), *local_port);
            if let Some(place) = place.filter(|place| !self.circuit_by_port.contains_key(place)) {
                self.probe(place, PortUsage::Pseudowire)
                    .map_err(|e| e.at_item("circuit", index))?;
            }
        }
        for &index in &difference.new_calls {
            for (network, port) in self.ports_asked(settings, index) {
                if self.pool(network).is_unused(port) {
                    let probed = self.probe((network, port), PortUsage::Block);
                    probed.map_err(|error| error.at_item("call", index))?;
                }
            }
        }
        Ok(())
    }

    fn probe(&mut self, (network, port): (NetworkId, Port), usage: PortUsage) -> Result<()> {
        let binding = Binding { network, port, usage, worker: WorkerId(0) };
        self.backend.bind(binding).map(|()| self.backend.unbind(binding))
    }

    fn place_of(&self, network: Option<&str>, port: Option<u16>) -> Option<(NetworkId, Port)> {
        Some((self.network_named(network).ok()?, Port(port?)))
    }

    fn ports_asked(&self, settings: &Settings, call: usize) -> Vec<(NetworkId, Port)> {
        let terminations = settings.calls[call].terminations.iter();
        terminations.filter_map(|it| self.place_of(it.network.as_deref(), it.local_port)).collect()
    }

    /// Matches the file, as far as the first entry that is refused.
    pub fn declare(&mut self, settings: &Settings) -> Result<Difference> {
        let difference = self.difference(settings);
        for id in &difference.ended_calls {
            self.end_call(*id, Ending::Reload)?;
        }
        for name in &difference.deleted_circuits {
            self.delete_circuit(name).map_err(|error| error.at(name).at("circuit"))?;
        }
        for &index in difference.changed_circuits.iter().chain(&difference.new_circuits) {
            let request = settings.circuits[index].clone();
            let (name, digest) = (name_of(&request).to_owned(), Digest::of_circuit(&request));
            let done = match difference.changed_circuits.contains(&index) {
                true => self.replace_circuit(&name, request),
                false => self.open_circuit(request, None),
            };
            done.map_err(|error| error.at_item("circuit", index))?;
            self.declared.circuits.insert(name.into(), digest);
        }
        // An allocation must not take a port that a later call asks for.
        for &index in &difference.new_calls {
            for (network, port) in self.ports_asked(settings, index) {
                self.pool(network).allocate_last(port);
            }
        }
        for &index in &difference.new_calls {
            let request = &settings.calls[index];
            let id = self.open_call(request).map_err(|error| error.at_item("call", index))?;
            self.declared.calls.insert(id, Digest::of_call(request));
        }
        Ok(difference)
    }

    fn difference(&self, settings: &Settings) -> Difference {
        let mut difference = Difference::default();
        let mut going: HashSet<&str> = self.declared.circuits.keys().map(|name| &**name).collect();
        for (index, request) in settings.circuits.iter().enumerate() {
            let name = name_of(request);
            if !(self.has_place_of(request) && going.remove(name)) {
                difference.new_circuits.push(index);
            } else if self.declared.circuits[name] != Digest::of_circuit(request) {
                difference.changed_circuits.push(index);
            }
        }
        let mut running: HashMap<Digest, Vec<CallId>> = HashMap::new();
        for (id, digest) in self.declared.calls.iter().rev() {
            let goes = |it: &Termination| {
                it.request.circuit.as_deref().is_some_and(|name| going.contains(name))
            };
            match self.calls[id].terminations.iter().any(goes) {
                true => difference.ended_calls.push(*id),
                false => running.entry(*digest).or_default().push(*id),
            }
        }
        for (index, request) in settings.calls.iter().enumerate() {
            if running.get_mut(&Digest::of_call(request)).and_then(Vec::pop).is_none() {
                difference.new_calls.push(index);
            }
        }
        difference.ended_calls.extend(running.into_values().flatten());
        difference.ended_calls.sort_unstable();
        difference.deleted_circuits = going.into_iter().map(Into::into).collect();
        difference.deleted_circuits.sort_unstable();
        difference
    }

    /// Whether the circuit of that name has the port and the worker that `request` asks for.
    fn has_place_of(&self, request: &CircuitRequest) -> bool {
        self.circuits.get(name_of(request)).is_some_and(|circuit| {
            let Binding { network, port, worker, .. } = circuit.binding;
            self.place_of(request.network.as_deref(), request.local_port) == Some((network, port))
                && request.worker.is_none_or(|wanted| wanted == u16::from(worker.0))
        })
    }
}

fn name_of(circuit: &CircuitRequest) -> &str {
    circuit.name.as_deref().unwrap_or_default()
}
