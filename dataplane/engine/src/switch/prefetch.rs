//! Fetches what the next packets and ticks will need.
//!
//! Each circuit's buffers are on pages of their own, and even a prefetch waits for its page's
//! address to be translated. So the pages of several packets are touched in one tight loop, where
//! those waits overlap.

use std::iter::Take;

use nbgw_wire::ids::MuxId;
use nbgw_wire::mux::Entries;

use super::Switch;
use super::fast_path::first_size;
use crate::base::{
    BearerId, CircuitId, Hint, Inbound, Route, Sinks, TerminationId, Timer, prefetch, prefetch_all,
};
use crate::context::Context;
use crate::payload::Payload;
use crate::rtp::Bearer;
use crate::shared::{Blocks, Directory, SharedBearer};
use crate::tdm::{Circuit, NEIGHBOURS};

/// Entries whose calls are fetched together, where none can continue a run.
pub(super) const OTHERS_AT_ONCE: usize = 32;

/// What a datagram is for, as far as fetching goes.
enum Target<'a> {
    Bearer(BearerId),
    /// The bearers of a multiplex's first and last entries.
    Multiplex([Option<BearerId>; 2]),
    Circuit(&'a Circuit),
}

impl Switch {
    /// State first, and then the buffers that it points to.
    pub(crate) fn prefetch_datagrams(
        &self,
        datagrams: &[Option<Inbound<'_>>],
        directory: &Directory,
    ) {
        let mut points_further = false;
        for datagram in datagrams {
            let Some(target) = self.target(datagram, directory) else { continue };
            points_further |= !matches!(target, Target::Bearer(_));
            match target {
                Target::Bearer(id) => {
                    prefetch_all(&self.bearers[id.index()]);
                    prefetch_all(directory.shared_bearer(id));
                }
                Target::Multiplex(ids) => {
                    ids.into_iter().flatten().for_each(|id| prefetch(directory.shared_bearer(id)))
                }
                Target::Circuit(circuit) => circuit.prefetch_pseudowire(),
            }
        }
        if !points_further {
            return;
        }
        for datagram in datagrams {
            let Some(target) = self.target(datagram, directory) else { continue };
            match target {
                Target::Bearer(_) => {}
                Target::Multiplex(ids) => {
                    for run in
                        ids.into_iter().flatten().map(|id| &directory.shared_bearer(id).incoming)
                    {
                        if let TerminationId::Channel(sink) = TerminationId::unpack(run.sink.get())
                            && let Some(circuit) = self.find_circuit(sink.circuit())
                        {
                            circuit.playout.run_target(&run.place).fetch();
                        }
                    }
                }
                Target::Circuit(circuit) => {
                    prefetch(directory.shared_circuit(circuit.id));
                    circuit.vacancy().fetch();
                }
            }
        }
    }

    #[inline(always)]
    fn target(&self, datagram: &Option<Inbound<'_>>, directory: &Directory) -> Option<Target<'_>> {
        let datagram = datagram.as_ref()?;
        let (blocks, payload) = (directory.blocks(datagram.network)?, datagram.payload);
        if let Some(id) = blocks.bearer(datagram.local_port.mux_id()) {
            return Some(Target::Bearer(id));
        }
        if directory.network(datagram.network).mux_ports.contains(datagram.local_port) {
            let bearer = |entry: &[u8]| {
                blocks.bearer(MuxId::from_field(u16::from_be_bytes(*entry.first_chunk()?)))
            };
            return Some(Target::Multiplex([
                bearer(payload),
                bearer(&payload[payload.len().saturating_sub(first_size(payload))..]),
            ]));
        }
        self.find_circuit(directory.circuit_at(datagram.network, datagram.local_port)?)
            .map(Target::Circuit)
    }

    #[inline(always)]
    fn find_circuit(&self, id: CircuitId) -> Option<&Circuit> {
        self.circuits.get(usize::from(id.0))?.as_ref()
    }

    /// The circuits among the timers that fire next.
    #[inline(always)]
    pub(crate) fn upcoming(&self, cx: &Context<'_>) -> impl Iterator<Item = &Circuit> {
        cx.timers.upcoming().take(NEIGHBOURS).filter_map(|timer| match timer {
            Timer::Circuit(id) => self.find_circuit(id),
            _ => None,
        })
    }

    pub(crate) fn prefetch_ticks(&self, cx: &Context<'_>) {
        self.upcoming(cx).for_each(prefetch_all);
        for circuit in self.upcoming(cx) {
            prefetch(cx.directory.shared_circuit(circuit.id));
            SharedBearer::outgoing_line(
                cx.directory.shared_bearers(),
                circuit.taps[0].route.bearer_index(),
            )
            .fetch();
            circuit.next_media().into_iter().for_each(Hint::fetch);
        }
    }

    /// Asks for the state of the entries' calls at once, so that the waits for memory overlap.
    #[inline(always)]
    pub(super) fn prefetch_entries(
        &self,
        blocks: Blocks,
        entries: Take<Entries<'_>>,
        cx: &Context<'_>,
    ) {
        let ids = entries.flatten().filter_map(|entry| blocks.bearer(entry.header.mux_id));
        if self.has_speech {
            self.prefetch_speech(ids.clone(), cx);
        }
        for id in ids.clone() {
            prefetch(&self.bearers[id.index()].receiver);
            if self.has_adaptors {
                prefetch(&self.bearers[id.index()].sender);
            }
            prefetch(cx.directory.shared_bearer(id));
        }
        if self.has_adaptors {
            return self.prefetch_with_adaptors(ids, cx);
        }
        ids.for_each(|id| self.prefetch_sink(self.bearers[id.index()].route, cx));
    }

    /// A speech frame goes from its bearer to that one's codec state, to the sink, and to the
    /// sink's. Each stage follows one of those pointers for all entries.
    #[inline(never)]
    fn prefetch_speech(&self, ids: impl Iterator<Item = BearerId>, cx: &Context<'_>) {
        let (mut bearers, mut count) = ([None; OTHERS_AT_ONCE], 0);
        for (slot, id) in bearers.iter_mut().zip(ids) {
            *slot = self.bearers.get(id.index()).inspect(|bearer| prefetch_all(*bearer));
            prefetch(cx.directory.shared_bearer(id));
            count += 1;
        }
        let fetch = |bearer: &Bearer| {
            if let Payload::Speech(speech) = &bearer.payload {
                prefetch_all(&**speech);
            }
        };
        for slot in &mut bearers[..count] {
            let sink =
                slot.inspect(|bearer| fetch(bearer)).map(|bearer| bearer.route.bearer_index());
            *slot = sink.and_then(|at| self.bearers.get(at)).inspect(|sink| prefetch(&sink.sender));
        }
        bearers[..count].iter().flatten().for_each(|sink| fetch(sink));
    }

    /// Fetches the state of whatever `route` leads to.
    #[inline(always)]
    pub(crate) fn prefetch_sink(&self, route: Route, cx: &Context<'_>) {
        match route.sinks() {
            Sinks::One(TerminationId::Bearer(sink)) => {
                prefetch(&self.bearers[sink.index()].sender);
                SharedBearer::outgoing_line(cx.directory.shared_bearers(), sink.index()).fetch();
            }
            Sinks::One(TerminationId::Channel(sink)) => {
                if let Some(circuit) = self.find_circuit(sink.circuit()) {
                    circuit.prefetch_channel(sink);
                }
            }
            _ => {}
        }
    }
}
