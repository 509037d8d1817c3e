//! Finds the termination of each datagram, and of each PDU in a multiplex, and checks its source.

use std::iter::Take;

use nbgw_wire::mux::{self, Entries, Entry};
use nbgw_wire::rtp;

use crate::context::Context;
use crate::directory::Blocks;
use crate::peer::Peer;
use crate::prefetch::prefetch;
use crate::steady::ENTRY_OCTETS;
use crate::switch::Switch;
use crate::{BearerId, CircuitId, DropReason, Inbound, TerminationId, WorkerId};

/// Entries whose calls are fetched together, where none can continue a run.
const OTHERS_AT_ONCE: usize = 32;

/// Whether a datagram may still be handed to another worker. One that already was stays, so that
/// nothing circles while a port changes hands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arrival {
    FromNetwork,
    FromWorker,
}

impl Switch {
    pub(crate) fn receive(
        &mut self,
        datagram: &Inbound<'_>,
        arrival: Arrival,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let (network, port) = (datagram.network, datagram.local_port);
        let blocks = cx.directory.blocks(network).ok_or(DropReason::UnknownPort)?;
        let from = Peer::from(datagram.remote);
        let owner = if let Some(id) = blocks.bearer(port.mux_id()) {
            if self.bearers[id.index()].is_open() {
                return self.receive_unmultiplexed(id, datagram, from, cx);
            }
            cx.directory.owner(TerminationId::Bearer(id))
        } else if cx.directory.network(network).mux_port == Some(port) {
            self.receive_multiplex(blocks, datagram, from, arrival, cx);
            return Ok(());
        } else {
            let id = cx.directory.circuit_at(network, port).ok_or(DropReason::UnknownPort)?;
            if self.circuit(id).is_some() {
                return self.receive_pseudowire(id, datagram.payload, from, cx);
            }
            cx.directory.circuit_owner(id)
        };
        let owner = self.onward(owner, arrival).ok_or(DropReason::UnknownPort)?;
        self.courier.send_datagram(owner, datagram, cx.out);
        Ok(())
    }

    fn onward(&self, owner: Option<WorkerId>, arrival: Arrival) -> Option<WorkerId> {
        owner.filter(|owner| *owner != self.worker && arrival == Arrival::FromNetwork)
    }

    fn receive_pseudowire(
        &mut self,
        id: CircuitId,
        packet: &[u8],
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        loop {
            let circuit = self.circuit(id).ok_or(DropReason::UnknownPort)?;
            // RFC 5086 4.2: the destination port alone names the pseudowire.
            if from.ip != circuit.peer.ip {
                return Err(DropReason::WrongSource);
            }
            match circuit.receive(packet, cx) {
                // The worker has stalled, and the ticks that it owes will make room.
                Err(DropReason::Early) if circuit.is_overdue(cx.now) => self.tick(id, cx),
                received => return received,
            }
        }
    }

    fn receive_unmultiplexed(
        &mut self,
        id: BearerId,
        datagram: &Inbound<'_>,
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let (bearer, payload) = (&mut self.bearers[id.index()], datagram.payload);
        if rtp::is_keepalive(payload) {
            cx.counters.keepalives.add(1);
            if from.ip == bearer.peer.ip {
                cx.directory.bearer_cell(id).last_received.set(cx.clock as u32);
            }
            return Ok(());
        }
        let is_rtcp = !datagram.local_port.is_rtp() || rtp::is_rtcp(payload);
        if !bearer.peer.is_known() && (is_rtcp || !bearer.learn_peer(payload, from)) {
            return if is_rtcp {
                Err(DropReason::NoRemote)
            } else {
                self.receive_from_stranger(id, payload, from, cx)
            };
        }
        if from != bearer.peer && !(is_rtcp && from == bearer.peer.at(bearer.peer.port.rtcp())) {
            return Err(DropReason::WrongSource);
        }
        if is_rtcp {
            return bearer.receive_rtcp(payload, cx);
        }
        self.receive_rtp(id, payload, false, cx)
    }

    #[cold]
    fn receive_from_stranger(
        &mut self,
        id: BearerId,
        octets: &[u8],
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let received = self.bearers[id.index()].receive_from_stranger(octets, from, cx);
        self.announce(id, cx);
        received
    }

    #[inline(always)]
    fn receive_rtp(
        &mut self,
        id: BearerId,
        octets: &[u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let bearer = &mut self.bearers[id.index()];
        if bearer.is_framed() {
            return self.receive_framed(id, octets, compressed, cx);
        }
        let route = bearer.route;
        match bearer.receive(octets, compressed, cx.directory.bearer_cell(id), cx)? {
            Some(frame) => self.forward(TerminationId::Bearer(id), route, &frame, cx),
            None => Ok(()),
        }
    }

    /// TS 29.414 6.4.2.3. Each entry stands alone: a bad one does not keep the others from their calls.
    #[inline(never)]
    fn receive_multiplex(
        &mut self,
        blocks: Blocks,
        multiplex: &Inbound<'_>,
        from: Peer,
        arrival: Arrival,
        cx: &mut Context<'_>,
    ) {
        let (mut rest, mut pdus) = (multiplex.payload, 0);
        if rest.is_empty() {
            cx.count(Err(DropReason::MuxMalformed));
        }
        // Where the short way keeps failing, it is tried ever less often.
        let mut patience = 1;
        while !rest.is_empty() {
            // An entry of another length is of a call that has no run, and such calls come together.
            let is_other = |at: usize| {
                let length = rest.get(at * ENTRY_OCTETS + 2);
                length
                    .is_some_and(|length| mux::HEADER_OCTETS + usize::from(*length) != ENTRY_OCTETS)
            };
            let steady = match is_other(0) {
                true => 0,
                false => self.receive_runs(blocks, rest.as_chunks().0, &from, cx),
            };
            patience = match (steady, is_other(steady)) {
                (0, true) => OTHERS_AT_ONCE,
                (0, false) => 4 * patience,
                _ => 1,
            };
            let mut entries = Entries(&rest[steady * ENTRY_OCTETS..]);
            self.prefetch_entries(blocks, entries.clone().take(patience), cx);
            for entry in entries.by_ref().take(patience) {
                pdus += u64::from(entry.is_ok());
                let received = entry
                    .map_err(|_| DropReason::MuxMalformed)
                    .and_then(|entry| self.receive_entry(blocks, entry, from, arrival, cx));
                cx.count(received);
            }
            (rest, pdus) = (entries.0, pdus + steady as u64);
        }
        if arrival == Arrival::FromNetwork {
            cx.counters.mux_packets_received.add(1);
            cx.counters.mux_pdus_received.add(pdus);
        }
        self.courier.send_entries(multiplex, cx.out);
    }

    #[inline(always)]
    fn receive_entry(
        &mut self,
        blocks: Blocks,
        entry: Entry<'_>,
        from: Peer,
        arrival: Arrival,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let id = blocks.bearer(entry.header.mux_id).ok_or(DropReason::UnknownMuxId)?;
        let bearer = &self.bearers[id.index()];
        if bearer.accepts_mux() && bearer.peer == from.at(entry.header.source_id.port()) {
            self.receive_rtp(id, entry.pdu, entry.header.compressed, cx)?;
            if mux::HEADER_OCTETS + entry.pdu.len() == ENTRY_OCTETS && entry.header.compressed {
                self.start_run(id, cx);
            }
            Ok(())
        } else {
            self.receive_stray_entry(id, entry, from, arrival, cx)
        }
    }

    #[inline(never)]
    fn receive_stray_entry(
        &mut self,
        id: BearerId,
        entry: Entry<'_>,
        from: Peer,
        arrival: Arrival,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let bearer = &mut self.bearers[id.index()];
        if !bearer.accepts_mux() {
            let owner = self.onward(cx.directory.owner(TerminationId::Bearer(id)), arrival);
            self.courier.keep_entry(owner.ok_or(DropReason::UnknownMuxId)?, entry);
            Ok(())
        } else if bearer.peer.is_known() {
            Err(if from.ip == bearer.peer.ip {
                DropReason::WrongSourceId
            } else {
                DropReason::WrongSource
            })
        } else if entry.header.compressed {
            Err(DropReason::NoRemote)
        } else {
            self.receive_from_stranger(id, entry.pdu, from.at(entry.header.source_id.port()), cx)
        }
    }

    /// Asks for the state of the entries' calls at once, so that the waits for memory overlap.
    #[inline(always)]
    fn prefetch_entries(&self, blocks: Blocks, entries: Take<Entries<'_>>, cx: &Context<'_>) {
        let ids = entries.flatten().filter_map(|entry| blocks.bearer(entry.header.mux_id));
        for id in ids.clone() {
            self.bearers[id.index()].prefetch_receiver();
            if self.has_adaptors {
                self.bearers[id.index()].prefetch_sender();
            }
            prefetch(cx.directory.bearer_cell(id));
        }
        if self.has_adaptors {
            return self.prefetch_with_adaptors(ids, cx);
        }
        ids.for_each(|id| self.prefetch_sink(self.bearers[id.index()].route, cx));
    }
}
