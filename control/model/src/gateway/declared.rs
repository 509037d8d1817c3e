//! The circuits and calls of the configuration file, at the start and at each reload.

use std::collections::{BTreeMap, HashMap, HashSet};

use nbgw_engine::{NetworkId, WorkerId};
use nbgw_wire::ids::Port;

use super::{Backend, Binding, CallId, CircuitRequest, Ending, Gateway, PortUsage, Termination};
use crate::record::{Digest, State};
use crate::{Result, Settings};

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

/// A part of a [`Difference`] that is soon done, so that requests can be served in between.
#[derive(Clone, Copy, Debug)]
pub enum Step<'a> {
    Admit,
    ProbeCircuit(usize),
    ProbeCall(usize),
    EndCall(CallId),
    DeleteCircuit(&'a str),
    ChangeCircuit(usize),
    OpenCircuit(usize),
    /// Keeps allocations from taking the ports that a call asks for.
    SparePorts(usize),
    OpenCall(usize),
}

impl Difference {
    /// Tries a file on a copy of a gateway that has so many `workers` and is in `state`.
    pub fn rehearsed(settings: &Settings, workers: u8, state: State) -> Result<Self> {
        Gateway::rehearse(settings, workers, |copy| {
            copy.restore(state);
            copy.declare(settings)
        })
    }

    /// What a copy cannot know, such as the ports of other programs. These change nothing.
    pub fn probes(&self) -> impl Iterator<Item = Step<'_>> + Send {
        let admission = (*self != Self::default()).then_some(Step::Admit);
        let circuits = self.new_circuits.iter().copied().map(Step::ProbeCircuit);
        let calls = self.new_calls.iter().copied().map(Step::ProbeCall);
        admission.into_iter().chain(circuits).chain(calls)
    }

    pub fn changes(&self) -> impl Iterator<Item = Step<'_>> + Send {
        (self.ended_calls.iter().copied().map(Step::EndCall))
            .chain(self.deleted_circuits.iter().map(|name| Step::DeleteCircuit(name)))
            .chain(self.changed_circuits.iter().copied().map(Step::ChangeCircuit))
            .chain(self.new_circuits.iter().copied().map(Step::OpenCircuit))
            .chain(self.new_calls.iter().copied().map(Step::SparePorts))
            .chain(self.new_calls.iter().copied().map(Step::OpenCall))
    }
}

impl<B: Backend> Gateway<B> {
    /// Matches the file if all of it can be done, and else changes nothing. It does so in one go.
    pub fn reload(&mut self, settings: &Settings) -> Result<Difference> {
        let difference = self.difference(settings);
        if difference != Difference::default() {
            Difference::rehearsed(settings, self.workers(), self.state())?;
        }
        let mut steps = difference.probes().chain(difference.changes());
        steps.try_for_each(|step| self.take_step(settings, step))?;
        drop(steps);
        Ok(difference)
    }

    /// Matches the file, as far as the first entry that is refused.
    pub fn declare(&mut self, settings: &Settings) -> Result<Difference> {
        let difference = self.difference(settings);
        difference.changes().try_for_each(|step| self.take_step(settings, step))?;
        Ok(difference)
    }

    pub fn workers(&self) -> u8 {
        self.backend.directory().layout().workers
    }

    pub fn take_step(&mut self, settings: &Settings, step: Step<'_>) -> Result<()> {
        match step {
            Step::Admit => self.admit_change()?,
            Step::ProbeCircuit(index) => {
                let CircuitRequest { network, local_port, .. } = &settings.circuits[index];
                let place = self.place_of(network.as_deref(), *local_port);
                if let Some(place) = place.filter(|it| !self.circuit_by_port.contains_key(it)) {
                    let probed = self.probe(place, PortUsage::Pseudowire);
                    probed.map_err(|error| error.at_item("circuit", index))?;
                }
            }
            Step::ProbeCall(index) => {
                for (network, port) in self.ports_asked(settings, index) {
                    if self.pool(network).is_unused(port) {
                        let probed = self.probe((network, port), PortUsage::Block);
                        probed.map_err(|error| error.at_item("call", index))?;
                    }
                }
            }
            // A request may have ended it since the difference was found.
            Step::EndCall(id) => drop(self.end_call(id, Ending::Reload)),
            Step::DeleteCircuit(name) if !self.declared.circuits.contains_key(name) => {}
            Step::DeleteCircuit(name) => {
                self.delete_circuit(name).map_err(|error| error.at(name).at("circuit"))?;
            }
            Step::ChangeCircuit(index) | Step::OpenCircuit(index) => {
                let request = settings.circuits[index].clone();
                let (name, digest) = (name_of(&request).to_owned(), Digest::of_circuit(&request));
                let done = match step {
                    Step::ChangeCircuit(_) => self.replace_circuit(&name, request),
                    _ => self.open_circuit(request, None),
                };
                done.map_err(|error| error.at_item("circuit", index))?;
                self.declared.circuits.insert(name.into(), digest);
            }
            Step::SparePorts(index) => {
                for (network, port) in self.ports_asked(settings, index) {
                    self.pool(network).allocate_last(port);
                }
            }
            Step::OpenCall(index) => {
                let request = &settings.calls[index];
                let id = self.open_call(request).map_err(|error| error.at_item("call", index))?;
                self.declared.calls.insert(id, Digest::of_call(request));
            }
        }
        Ok(())
    }

    fn probe(&mut self, (network, port): (NetworkId, Port), usage: PortUsage) -> Result<()> {
        let binding = Binding { network, port, usage, worker: WorkerId(0) };
        self.backend.bind(binding).map(|()| self.backend.unbind(binding))
    }

    pub(super) fn place_of(
        &self,
        network: Option<&str>,
        port: Option<u16>,
    ) -> Option<(NetworkId, Port)> {
        Some((self.network_named(network).ok()?, Port(port?)))
    }

    fn ports_asked(&self, settings: &Settings, call: usize) -> Vec<(NetworkId, Port)> {
        let terminations = settings.calls[call].terminations.iter();
        terminations.filter_map(|it| self.place_of(it.network.as_deref(), it.local_port)).collect()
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
