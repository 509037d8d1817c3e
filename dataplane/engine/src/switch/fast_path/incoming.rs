//! Runs from a multiplex.

use std::num::NonZeroU32;

use nbgw_wire::interleave::BLOCK_OCTETS;
use nbgw_wire::up;

use super::super::Switch;
use super::Latest;
use super::entry::{
    COMPRESSED, FRAME_TICKS, PDU_OCTETS, PLAIN_OCTETS, PLAIN_RTP, entry_header, field, up_header,
};
use crate::base::{
    BLOCK, BearerId, Hint, Ip, Media, Peer, Sinks, SourceId, TerminationId, WorkerId,
};
use crate::context::Context;
use crate::rtp::Bearer;
use crate::shared::{Blocks, SharedBearer};
use crate::source::Stream;
use crate::tdm::{Channel, Circuit};

/// Beyond this many peer addresses, a worker forgets one, and its runs start over.
const MAX_PEERS: usize = 256;
/// More than a multiplex of 1,500 octets holds.
const ENTRIES_AT_ONCE: usize = 32;

/// Stands for one peer address on one worker, so that a run checks its source in one comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct PeerTag(NonZeroU32);

impl PeerTag {
    /// What a run holds, which is for one form of header.
    #[inline(always)]
    fn with_form(self, compressed: bool) -> u32 {
        self.0.get() | u32::from(compressed) << 9
    }
}

#[derive(Debug)]
pub(in crate::switch) struct PeerTags {
    /// Grows within its capacity.
    known: Vec<(Ip, PeerTag)>,
    worker: WorkerId,
    issued: u32,
}

impl PeerTags {
    pub(in crate::switch) fn new(worker: WorkerId) -> Self {
        Self { known: Vec::with_capacity(MAX_PEERS), worker, issued: 0 }
    }

    #[inline]
    fn find(&self, peer: &Peer) -> Option<PeerTag> {
        self.known.iter().find(|(ip, _)| *ip == peer.ip).map(|(_, tag)| *tag)
    }

    fn find_or_issue(&mut self, peer: &Peer) -> PeerTag {
        self.find(peer).unwrap_or_else(|| {
            self.issued = self.issued.wrapping_add(1);
            let tag = PeerTag(NonZeroU32::MIN | self.issued << 10 | u32::from(self.worker.0) << 1);
            if self.known.len() == MAX_PEERS {
                self.known.swap_remove(self.issued as usize % MAX_PEERS);
            }
            self.known.push((peer.ip, tag));
            tag
        })
    }
}

impl SharedBearer {
    /// Whether `entry` is the very one that was to come next: PDU type 0, a good frame, the same
    /// RFCI, and both CRCs right. `payload_crc` is what its SDU comes to.
    #[inline(always)]
    fn predicts<const SIZE: usize>(
        &self,
        entry: &[u8; SIZE],
        peer: u32,
        clock: u32,
        payload_crc: u16,
    ) -> bool {
        let (run, [first, second]) = (&self.incoming, up_header::<0>(entry));
        run.peer.get() == peer
            && self.predicts_headers(entry)
            && clock.wrapping_sub(self.last_received.get()) < Stream::LONG_GAP
            && first < 0x10
            && second == run.place.rfci.get()
            && u16::from_be_bytes(up_header::<1>(entry))
                == u16::from(up::header_crc([first, second])) << 10 | payload_crc
    }

    #[inline(always)]
    fn predicts_headers<const SIZE: usize>(&self, entry: &[u8; SIZE]) -> bool {
        let sequence = (self.highest_sequence.get() as u16).wrapping_add(1);
        let timestamp = self.timestamp.get().wrapping_add(FRAME_TICKS);
        if SIZE == COMPRESSED {
            return self.incoming.header.get() == u32::from_ne_bytes(field::<1, 4>(entry))
                && entry[5] == sequence as u8
                && u16::from_be_bytes(field::<6, 2>(entry)) == timestamp as u16;
        }
        self.incoming.header.get() == u32::from_ne_bytes([entry[1], entry[6], entry[3], entry[4]])
            && [entry[2], entry[5]] == [PLAIN_OCTETS as u8, PLAIN_RTP]
            && u16::from_be_bytes(field::<7, 2>(entry)) == sequence
            && u32::from_be_bytes(field::<9, 4>(entry)) == timestamp
            && u32::from_be_bytes(field::<13, 4>(entry)) == self.remote_ssrc.get()
    }

    #[inline(always)]
    fn advance_incoming(&self, clock: u32) {
        let timestamp = self.timestamp.get().wrapping_add(FRAME_TICKS);
        self.note_transit(clock.wrapping_mul(2).wrapping_sub(timestamp));
        self.count_received(PDU_OCTETS, clock);
        self.highest_sequence.add(1);
        self.timestamp.set(timestamp);
        self.incoming.time.add(BLOCK);
    }
}

impl Switch {
    /// Takes the entries at the front of `entries` that continue runs, and returns how many.
    #[inline(never)]
    pub(in crate::switch) fn receive_runs<const SIZE: usize>(
        &mut self,
        blocks: Blocks,
        entries: &[[u8; SIZE]],
        from: &Peer,
        cx: &mut Context<'_>,
    ) -> usize {
        let Some(tag) = self.peer_tags.find(from) else { return 0 };
        let tag = tag.with_form(SIZE == COMPRESSED);
        let (all, clock, circuits) =
            (cx.directory.shared_bearers(), cx.clock as u32, &mut *self.circuits);
        let bearers = &all[blocks.range()];
        // With the wrong T bit, an entry's index is out of range.
        let first = if SIZE == COMPRESSED { 0x8000 } else { 0 } + blocks.first_mux_id();
        let index = |entry: &[u8; SIZE]| {
            usize::from(u16::from_be_bytes(field::<0, 2>(entry))).wrapping_sub(first)
        };
        let (mut crcs, mut count) = ([0; ENTRIES_AT_ONCE], 0);
        for entries in entries.chunks(ENTRIES_AT_ONCE) {
            // The bearers arrive while the CRCs are worked out.
            for entry in entries {
                Hint::element(bearers, index(entry)).fetch();
                if SIZE != COMPRESSED {
                    // The SSRC is there.
                    SharedBearer::outgoing_line(bearers, index(entry)).fetch();
                }
            }
            up::frame_crcs(entries, &mut crcs);
            for (entry, crc) in entries.iter().zip(&crcs) {
                // Ports are given out in turn, so the next multiplex may well go on from this one.
                Hint::element(bearers, index(entry).wrapping_add(entries.len())).fetch();
                match bearers.get(index(entry)) {
                    Some(shared)
                        if shared.predicts(entry, tag, clock, *crc)
                            && pass_on(shared, entry, all, circuits, clock, cx) =>
                    {
                        shared.advance_incoming(clock)
                    }
                    _ => return count,
                }
                count += 1;
            }
        }
        count
    }

    /// Starts a run from the entry that bearer `id` has just received, if the next can be foreseen.
    #[inline(never)]
    pub(in crate::switch) fn start_run(
        &mut self,
        id: BearerId,
        compressed: bool,
        cx: &Context<'_>,
    ) -> Option<()> {
        let (bearer, shared) = (&self.bearers[id.index()], cx.directory.shared_bearer(id));
        let (receiver, run, peer) = (&bearer.receiver, &shared.incoming, bearer.peer);
        let (Media::Octets(law), Sinks::One(sink)) = (receiver.media, bearer.route.sinks()) else {
            return None;
        };
        let marks = receiver.newest(shared);
        let time = receiver.timeline.newest(marks).filter(|_| receiver.stream.is_heard())?;
        let latest = Latest { source: marks.source, time, sequence: marks.number, law };
        let knows_headers = compressed || receiver.stream.has_full_header();
        if receiver.in_run || !knows_headers || !receiver.expects_sdus_of(BLOCK_OCTETS) {
            return None;
        }
        match sink {
            TerminationId::Channel(sink) => {
                let Circuit { playout, channels, .. } = self.circuit(sink.circuit())?;
                let Channel { anchor, rank, law: own } = &mut channels[sink.slot()];
                own.filter(|own| !own.differs_from(law))?;
                playout.start_run((*rank).into(), anchor, latest, &run.place, cx.clock as u32)?;
            }
            TerminationId::Bearer(sink) => {
                // Each entry leaves in the form in which it came.
                self.bearers[sink.index()].sender.mux.filter(|it| it.compressed == compressed)?;
                let shared = cx.directory.shared_bearer(sink);
                self.bearers[sink.index()].start_outgoing_run(latest, shared)?;
                run.place.token.set(latest.source.0);
            }
        }
        let Bearer { receiver, sender, .. } = &mut self.bearers[id.index()];
        let [_, mut header @ ..] =
            entry_header(compressed, sender.local_port.mux_id(), peer.port.mux_id());
        if !compressed {
            header[1] = receiver.payload_type.get();
        }
        run.header.set(u32::from_ne_bytes(header));

        run.time.set(time.wrapping_add(BLOCK));
        run.sink.set(sink.pack());
        run.place.rfci.set(receiver.rfci);
        run.peer.set(self.peer_tags.find_or_issue(&peer).with_form(compressed));
        receiver.in_run = true;
        Some(())
    }
}

/// Gives a predicted entry's SDU to the run's sink, unless something has changed there.
#[inline(always)]
fn pass_on<const SIZE: usize>(
    shared: &SharedBearer,
    entry: &[u8; SIZE],
    bearers: &[SharedBearer],
    circuits: &mut [Option<Circuit>],
    clock: u32,
    cx: &mut Context<'_>,
) -> bool {
    let (run, sdu) = (&shared.incoming, entry.last_chunk().expect("within the entry"));
    match TerminationId::unpack(run.sink.get()) {
        TerminationId::Channel(sink) => match circuits.get_mut(usize::from(sink.circuit().0)) {
            Some(Some(circuit)) => {
                circuit.playout.continue_run(&run.place, run.time.get(), sdu, clock)
            }
            _ => false,
        },
        TerminationId::Bearer(sink) => {
            let sink = &bearers[sink.index()];
            let follows = sink.follows(SourceId(run.place.token.get()), run.time.get());
            if follows {
                sink.send::<SIZE>(sdu, u16::from_be_bytes(up_header::<1>(entry)), cx);
            }
            follows
        }
    }
}
