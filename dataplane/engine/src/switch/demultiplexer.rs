//! Finds the termination of each datagram, and of each PDU in a multiplex, and checks its source.

use nbgw_wire::mux::{self, Entries, Entry};
use nbgw_wire::rtp;

use super::Switch;
use super::fast_path::{COMPRESSED, FULL, first_size};
use super::prefetch::OTHERS_AT_ONCE;
use crate::base::{
    BearerId, CircuitId, Content, DropReason, Inbound, Media, Peer, TerminationId, WorkerId,
};
use crate::context::Context;
use crate::payload::{Payload, Received};
use crate::rtp::Taken;
use crate::shared::Blocks;

/// Whether a datagram may still be transferred to another worker. One that already was stays, so that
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
        } else if cx.directory.network(network).mux_ports.contains(port) {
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
        cx.out.transfer(owner, self.courier.describe(datagram), datagram.payload);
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
                cx.directory.shared_bearer(id).last_received.set(cx.clock as u32);
            }
            return Ok(());
        }
        if !datagram.local_port.is_rtp() || rtp::is_rtcp(payload) {
            return bearer.receive_rtcp(payload, from, cx);
        }
        let received =
            if (from == bearer.peer && from.is_known()) || bearer.latch(payload, from, cx) {
                self.receive_rtp(id, payload, false, cx)
            } else if bearer.peer.is_known() {
                Err(DropReason::WrongSource)
            } else {
                self.receive_from_stranger(id, payload, from, cx)
            };
        received.inspect_err(|reason| cx.note_drop(id, *reason))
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

    /// The one way in for a bearer's packets, but for those that a run takes.
    #[inline(always)]
    fn receive_rtp(
        &mut self,
        id: BearerId,
        octets: &[u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        cx.counters.general_path_frames.add(1);
        let bearer = &mut self.bearers[id.index()];
        if bearer.receiver.media == Media::Frames {
            return self.receive_frames(id, octets, compressed, cx);
        }
        let received = match bearer.receive(octets, compressed, cx)? {
            Taken::Media(received) => received,
            Taken::Other(content) => {
                return self.receive_other(id, content, octets, compressed, cx);
            }
            Taken::Nothing => return Ok(()),
        };
        let (route, frame) = (bearer.route, bearer.unpack_octets(received, cx.clock as u32)?);
        self.forward(TerminationId::Bearer(id), route, &frame, cx)
    }

    #[cold]
    fn receive_other(
        &mut self,
        id: BearerId,
        content: Content,
        octets: &[u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let bearer = &mut self.bearers[id.index()];
        let (route, frame) = (bearer.route, bearer.receive_other(content, octets, compressed, cx)?);
        self.forward(TerminationId::Bearer(id), route, &frame, cx)
    }

    #[inline(never)]
    fn receive_frames(
        &mut self,
        id: BearerId,
        octets: &[u8],
        compressed: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let bearer = &mut self.bearers[id.index()];
        let received = match bearer.receive(octets, compressed, cx) {
            Ok(Taken::Media(received)) => received,
            Ok(Taken::Other(content)) => {
                return self.receive_other(id, content, octets, compressed, cx);
            }
            taken => {
                self.announce(id, cx);
                return taken.map(drop);
            }
        };
        match bearer.split(cx) {
            Some((Payload::Csd(csd), outlet)) => csd.receive(received, &mut { outlet }),
            _ => self.receive_speech(id, received, cx),
        }
    }

    #[inline(never)]
    fn receive_speech(
        &mut self,
        id: BearerId,
        received: Received<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        self.has_speech = true;
        let (bearer, buffer) = (&mut self.bearers[id.index()], &mut [0; _]);
        let route = bearer.route;
        let Some((Payload::Speech(speech), mut outlet)) = bearer.split(cx) else { return Ok(()) };
        let frames = speech.receive(received, buffer, &mut outlet);
        // A request is passed on ahead of the frames that it came with.
        self.announce(id, cx);
        frames?.for_each(|frame| {
            let forwarded = self.forward(TerminationId::Bearer(id), route, frame, cx);
            cx.count_from(TerminationId::Bearer(id), forwarded);
        });
        Ok(())
    }

    /// TS 29.414 6.4.2.3. Each entry stands alone: a bad one does not keep the others from their calls.
    #[inline(always)]
    fn receive_multiplex(
        &mut self,
        blocks: Blocks,
        multiplex: &Inbound<'_>,
        from: Peer,
        arrival: Arrival,
        cx: &mut Context<'_>,
    ) {
        if multiplex.payload.is_empty() {
            cx.count(Err(DropReason::MuxMalformed));
        }
        let may_be_shared = arrival == Arrival::FromNetwork && cx.directory.layout().workers > 1;
        let pdus =
            match may_be_shared.then(|| self.split_multiplex(blocks, multiplex, cx)).flatten() {
                None => self.receive_entries(blocks, multiplex.payload, from, cx),
                Some((own, of_others)) => {
                    let pdus = self.receive_entries(blocks, &own, from, cx);
                    self.courier.take_back(self.worker, own);
                    pdus + of_others
                }
            };
        if arrival == Arrival::FromNetwork {
            cx.counters.mux_packets_received.add(1);
            cx.counters.mux_pdus_received.add(pdus);
        }
    }

    /// Gives the number of PDUs.
    #[inline(never)]
    fn receive_entries(
        &mut self,
        blocks: Blocks,
        mut rest: &[u8],
        from: Peer,
        cx: &mut Context<'_>,
    ) -> u64 {
        let mut pdus = 0;
        // Where the fast path keeps failing, it is tried ever less often.
        let mut patience = 1;
        while !rest.is_empty() {
            let size = first_size(rest);
            let fast = match size {
                COMPRESSED => {
                    self.receive_runs::<COMPRESSED>(blocks, rest.as_chunks().0, &from, cx)
                }
                FULL => self.receive_runs::<FULL>(blocks, rest.as_chunks().0, &from, cx),
                _ => 0,
            };
            patience = match (fast, size) {
                (1.., _) => 1,
                (0, COMPRESSED | FULL) => 4 * patience,
                // It is of a call that has no run, and such calls come together.
                (0, _) => OTHERS_AT_ONCE,
            };
            let mut entries = Entries(&rest[fast * size..]);
            self.prefetch_entries(blocks, entries.clone().take(patience), cx);
            for entry in entries.by_ref().take(patience) {
                pdus += u64::from(entry.is_ok());
                let received = entry
                    .map_err(|_| DropReason::MuxMalformed)
                    .and_then(|entry| self.receive_entry(blocks, entry, from, cx));
                cx.count(received);
            }
            (rest, pdus) = (entries.0, pdus + fast as u64);
            cx.counters.fast_path_frames.add(fast as u64);
        }
        pdus
    }

    #[inline(always)]
    fn receive_entry(
        &mut self,
        blocks: Blocks,
        entry: Entry<'_>,
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let id = blocks.bearer(entry.header.mux_id).ok_or(DropReason::UnknownMuxId)?;
        let bearer = &self.bearers[id.index()];
        if bearer.receiver.accepts_mux && bearer.peer == from.at(entry.header.source_id.port()) {
            let compressed = entry.header.compressed;
            let received = self.receive_rtp(id, entry.pdu, compressed, cx);
            received.inspect_err(|reason| cx.note_drop(id, *reason))?;
            if mux::HEADER_OCTETS + entry.pdu.len() == if compressed { COMPRESSED } else { FULL } {
                self.start_run(id, compressed, cx);
            }
            Ok(())
        } else {
            self.receive_stray_entry(id, entry, from, cx)
        }
    }

    #[inline(never)]
    fn receive_stray_entry(
        &mut self,
        id: BearerId,
        entry: Entry<'_>,
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let bearer = &mut self.bearers[id.index()];
        if !bearer.receiver.accepts_mux {
            Err(DropReason::UnknownMuxId)
        } else if bearer.peer.is_known() {
            let reason = if from.ip == bearer.peer.ip {
                DropReason::WrongSourceId
            } else {
                DropReason::WrongSource
            };
            cx.note_drop(id, reason);
            Err(reason)
        } else if entry.header.compressed {
            Err(DropReason::NoRemote)
        } else {
            self.receive_from_stranger(id, entry.pdu, from.at(entry.header.source_id.port()), cx)
        }
    }
}
