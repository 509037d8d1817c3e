//! The processors of calls: their ports, their threads, and the terminations that they connect.

use std::cell::Cell;
use std::collections::VecDeque;

use nbgw_codec::Libraries;
use nbgw_dsp::{Transcoder, TranscoderSpec};
use nbgw_engine::{Connection, Layout, PortId, TerminationId, WorkerId};

use super::{Backend, Call, Gateway, Termination};
use crate::Transcoding;

/// All that is needed to open processors.
pub struct Processors {
    pub(super) settings: Transcoding,
    pub(super) libraries: Libraries,
    pub(super) free: VecDeque<PortId>,
    /// Each codec thread, and how many it runs.
    load: Vec<(WorkerId, usize)>,
    pub(super) refused: Cell<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProcessorKind {
    Transcoder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProcessorSpec {
    Transcoder(TranscoderSpec),
}

/// A processor in a plan.
pub(super) struct Planned {
    pub kind: ProcessorKind,
    /// For each port, the position of the termination that it faces.
    pub legs: Vec<usize>,
}

/// A processor in a call. What one of its legs sends to another goes through it.
#[derive(Clone, Debug)]
pub(super) struct Processor {
    kind: ProcessorKind,
    spec: ProcessorSpec,
    /// Its place in [`Processors::load`].
    thread: usize,
    connections: Box<[Connection]>,
    /// For each connection, where the leg sends to.
    ports: Box<[TerminationId]>,
}

impl Processors {
    pub(super) fn new(settings: &Transcoding, layout: &Layout) -> Self {
        Self {
            settings: settings.clone(),
            libraries: Libraries::new(settings.library_dir.clone()),
            free: (0..settings.layout.ports).map(PortId).collect(),
            load: layout.codec_threads().map(|thread| (thread, 0)).collect(),
            refused: Cell::new(0),
        }
    }

    pub fn by_thread(&self) -> impl Iterator<Item = usize> {
        self.load.iter().map(|(_, count)| *count)
    }
}

impl Processor {
    fn legs(&self) -> impl Iterator<Item = TerminationId> {
        self.connections.iter().map(|each| each.leg)
    }

    fn port_of(&self, id: TerminationId) -> Option<TerminationId> {
        Some(self.ports[self.legs().position(|leg| leg == id)?])
    }
}

impl Call {
    /// Whether what this termination sends or receives passes through a codec.
    pub fn is_transcoded(&self, id: TerminationId) -> bool {
        let mut transcoders =
            self.processors.iter().filter(|it| it.kind == ProcessorKind::Transcoder);
        transcoders.any(|each| each.port_of(id).is_some())
    }

    /// The ports of processors that face `id`.
    pub(super) fn processor_ports(&self, id: TerminationId) -> impl Iterator<Item = TerminationId> {
        self.processors.iter().filter_map(move |each| each.port_of(id))
    }

    /// Where the termination at `from` sends what is meant for that at `to`.
    pub(super) fn way(&self, from: usize, to: usize) -> TerminationId {
        let [from, to] = [from, to].map(|at| self.terminations[at].id());
        let mut between = self.processors.iter().filter(|each| each.port_of(to).is_some());
        between.find_map(|each| each.port_of(from).filter(|_| from != to)).unwrap_or(to)
    }
}

impl<B: Backend> Gateway<B> {
    /// The legs of each processor of one kind that any of `terminations` has.
    pub(super) fn legs_among(
        &self,
        terminations: &[&Termination],
        kind: ProcessorKind,
    ) -> Vec<Vec<TerminationId>> {
        let of = |termination: &&Termination| {
            let id = termination.id();
            let call = self.call_of(id).and_then(|call| self.calls.get(&call));
            let processors = call.into_iter().flat_map(|call| &call.processors);
            processors.filter(move |each| each.kind == kind && each.port_of(id).is_some())
        };
        let mut legs: Vec<Vec<_>> =
            terminations.iter().flat_map(of).map(|each| each.legs().collect()).collect();
        legs.sort();
        legs.dedup();
        legs
    }

    /// Gives `call` the `planned` processors, and no other. `sinks` says where media flows.
    pub(super) fn set_processors(
        &mut self,
        call: &mut Call,
        planned: &[Planned],
        sinks: &[Vec<usize>],
    ) {
        let mut former = std::mem::take(&mut call.processors);
        let legs = |planned: &Planned| -> Vec<_> {
            planned.legs.iter().map(|at| call.terminations[*at].id()).collect()
        };
        let serves =
            |old: &Processor, new: &Planned| old.kind == new.kind && old.legs().eq(legs(new));
        let unwanted = |old: &mut Processor| !planned.iter().any(|new| serves(old, new));
        former.extract_if(.., unwanted).for_each(|old| self.close_processor(old));
        for new in planned {
            let spec = match new.kind {
                ProcessorKind::Transcoder => self.processors.transcoder(call, &new.legs, sinks),
            };
            match former.iter_mut().find(|old| serves(old, new)) {
                Some(old) if old.spec == spec => {}
                Some(old) => {
                    old.spec = spec;
                    self.order_processor(old);
                }
                None => former.push(self.open_processor(new.kind, spec, legs(new))),
            }
        }
        call.processors = former;
    }

    fn open_processor(
        &mut self,
        kind: ProcessorKind,
        spec: ProcessorSpec,
        legs: Vec<TerminationId>,
    ) -> Processor {
        let (Processors { free, load, .. }, directory) =
            (&mut self.processors, self.backend.directory());
        let thread =
            (0..load.len()).min_by_key(|thread| load[*thread].1).expect("the plan was admitted");
        load[thread].1 += 1;
        let connections: Box<[_]> = free
            .drain(..legs.len())
            .zip(legs)
            .map(|(port, leg)| Connection { port, leg })
            .collect();
        let ports = connections
            .iter()
            .map(|each| TerminationId::Bearer(directory.port(each.port)))
            .collect();
        let processor = Processor { kind, spec, thread, connections, ports };
        self.order_processor(&processor);
        processor
    }

    fn order_processor(&mut self, Processor { spec, thread, connections, .. }: &Processor) {
        let Processors { libraries, load, .. } = &self.processors;
        let processor = match spec {
            ProcessorSpec::Transcoder(spec) => {
                let made = Transcoder::new(spec, (connections[0].port.0 / 2) as u16, libraries);
                Box::new(made.expect("the plan has loaded the libraries"))
            }
        };
        let command =
            self.backend.directory().set_processor(load[*thread].0, connections, processor);
        self.backend.submit(command);
    }

    pub(super) fn close_processor(&mut self, Processor { thread, connections, .. }: Processor) {
        self.submit(|directory| directory.close_processor(&connections));
        self.processors.load[thread].1 -= 1;
        self.processors.free.extend(connections.iter().map(|each| each.port));
    }
}
