//! The short way for a trunk's ordinary frame: 5 ms of 64 kbit/s in Nb UP, compressed and
//! multiplexed, that follows the frame before it.
//!
//! Once the general path has carried such a frame, it starts a run: one cache line that predicts
//! the next frame's headers and knows where its payload goes. A frame that is just as predicted,
//! with both CRCs good, has passed every check of the general path. Any other frame, and any
//! command, ends the run and finds the bearer as if the general path had carried them all.

use std::num::NonZeroU32;

use nbgw_wire::ids::MuxId;
use nbgw_wire::interleave::{BLOCK_OCTETS, MAX_CHANNELS};
use nbgw_wire::mux::{self, Form};
use nbgw_wire::{rtp, up};

use crate::bearer::SharedBearer;
use crate::circuit::{Block, Circuit, Tap};
use crate::context::Context;
use crate::directory::Blocks;
use crate::frame::{Content, Frame, Law, SourceId};
use crate::peer::{Ip, Peer};
use crate::prefetch::Hint;
use crate::route::{Route, Sinks};
use crate::switch::Switch;
use crate::{BearerId, TerminationId, WorkerId};

pub(crate) const PDU_OCTETS: usize = up::HEADER_OCTETS + BLOCK_OCTETS;
pub(crate) const ENTRY_OCTETS: usize = mux::HEADER_OCTETS + Form::Bicc.octets() + PDU_OCTETS;
/// The same PDU as an RTP packet of its own.
pub(crate) const PLAIN_OCTETS: usize = rtp::HEADER_OCTETS + PDU_OCTETS;
/// The Nb timestamp's step: 5 ms at 16 kHz.
pub(crate) const FRAME_TICKS: u32 = 80;
/// Beyond this many peer addresses, a worker forgets one, and its runs start over.
const MAX_PEERS: usize = 256;
/// More than a multiplex of 1,500 octets holds.
const ENTRIES_AT_ONCE: usize = 32;

/// Multiplex Header, compressed header, UP header and SDU, at 0, 5, 8 and 12.
pub(crate) type Entry = [u8; ENTRY_OCTETS];
pub(crate) type Sdu = [u8; BLOCK_OCTETS];

/// The Multiplex Header of such an entry, followed by three zeros for SN and TS.
pub(crate) fn entry_header(mux_id: MuxId, source_id: MuxId) -> [u8; 8] {
    let length = (ENTRY_OCTETS - mux::HEADER_OCTETS) as u8;
    let [a, b, c, d, e] = mux::Header { compressed: true, mux_id, source_id }.emit(length);
    [a, b, c, d, e, 0, 0, 0]
}

#[inline(always)]
pub(crate) fn field<const AT: usize, const OCTETS: usize>(entry: &Entry) -> &[u8; OCTETS] {
    const { assert!(AT + OCTETS <= ENTRY_OCTETS) };
    entry[AT..].first_chunk().expect("within the entry")
}

/// Stands for one peer address on one worker, so that a run checks its source in one comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PeerTag(pub NonZeroU32);

#[derive(Debug)]
pub(crate) struct PeerTags {
    /// Grows within its capacity.
    known: Vec<(Ip, PeerTag)>,
    worker: WorkerId,
    issued: u32,
}

impl PeerTags {
    pub(crate) fn new(worker: WorkerId) -> Self {
        Self { known: Vec::with_capacity(MAX_PEERS), worker, issued: 0 }
    }

    #[inline]
    fn find(&self, peer: &Peer) -> Option<PeerTag> {
        self.known.iter().find(|(ip, _)| *ip == peer.ip).map(|(_, tag)| *tag)
    }

    fn find_or_issue(&mut self, peer: &Peer) -> PeerTag {
        self.find(peer).unwrap_or_else(|| {
            self.issued = self.issued.wrapping_add(1);
            let tag = PeerTag(NonZeroU32::MIN | self.issued << 9 | u32::from(self.worker.0) << 1);
            if self.known.len() == MAX_PEERS {
                self.known.swap_remove(self.issued as usize % MAX_PEERS);
            }
            self.known.push((peer.ip, tag));
            tag
        })
    }
}

/// A frame that the general path has just carried, and that a run would go on from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Latest {
    pub source: SourceId,
    pub time: u32,
    pub sequence: u16,
    pub law: Law,
}

/// What the next circuit's tick will read, to be fetched a little with each frame of this one's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ahead<'a> {
    pub media: [Hint; 2],
    pub taps: &'a [Tap],
}

impl Ahead<'_> {
    /// Fetches the share of the frame at `rank`. Gives the index of the next circuit's bearer there.
    #[inline(always)]
    pub(crate) fn fetch(&self, rank: usize, cells: &[SharedBearer]) -> Option<usize> {
        self.media.iter().for_each(|media| media.plus(rank * BLOCK_OCTETS).fetch());
        let index = self.taps.get(rank)?.route.bearer_index();
        SharedBearer::outgoing_line(cells, index).fetch();
        Some(index)
    }
}

impl Switch {
    /// Takes the entries at the front of `entries` that continue runs, and returns how many.
    #[inline(never)]
    pub(crate) fn receive_runs(
        &mut self,
        blocks: Blocks,
        entries: &[Entry],
        from: &Peer,
        cx: &mut Context<'_>,
    ) -> usize {
        let Some(tag) = self.peer_tags.find(from) else { return 0 };
        let (all_cells, clock, circuits) =
            (cx.directory.bearer_cells(), cx.clock as u32, &mut *self.circuits);
        let cells = &all_cells[blocks.range()];
        // Without its T bit, an entry's index is out of range.
        let first = 0x8000 + blocks.first_mux_id();
        let index = |entry: &Entry| {
            usize::from(u16::from_be_bytes(*field::<0, 2>(entry))).wrapping_sub(first)
        };
        let (mut crcs, mut count) = ([0; ENTRIES_AT_ONCE], 0);
        for entries in entries.chunks(ENTRIES_AT_ONCE) {
            // The cells arrive while the CRCs are worked out.
            entries.iter().for_each(|entry| Hint::element(cells, index(entry)).fetch());
            up::frame_crcs(entries, &mut crcs);
            for (entry, crc) in entries.iter().zip(&crcs) {
                // Ports are given out in turn, so the next multiplex may well go on from this one.
                Hint::element(cells, index(entry).wrapping_add(entries.len())).fetch();
                match cells.get(index(entry)) {
                    Some(cell)
                        if cell.predicts(entry, tag, clock, *crc)
                            && pass_on(cell, entry, all_cells, circuits, clock, cx) =>
                    {
                        cell.advance_incoming(clock)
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
    pub(crate) fn start_run(&mut self, id: BearerId, cx: &Context<'_>) -> Option<()> {
        let (bearer, cell) = (&self.bearers[id.index()], cx.directory.bearer_cell(id));
        let (latest, route, peer) = (bearer.latest_received(cell)?, bearer.route, bearer.peer);
        match route.sinks() {
            Sinks::One(TerminationId::Channel(sink)) => {
                self.circuit(sink.circuit())?.start_run(
                    sink,
                    latest,
                    &cell.incoming.place,
                    cx.clock as u32,
                )?;
            }
            Sinks::One(TerminationId::Bearer(sink)) => {
                self.bearers[sink.index()]
                    .start_outgoing_run(latest, cx.directory.bearer_cell(sink))?;
            }
            _ => return None,
        }
        let tag = self.peer_tags.find_or_issue(&peer);
        self.bearers[id.index()].start_incoming_run(latest, tag, cell);
        Some(())
    }

    /// Passes on the `number`th block of a circuit. `from` names the timeslot of each tap.
    #[inline(never)]
    pub(crate) fn forward_block(
        &mut self,
        taps: &[Tap],
        block: &Block,
        number: u32,
        ahead: Ahead<'_>,
        from: &dyn Fn(usize) -> TerminationId,
        cx: &mut Context<'_>,
    ) {
        let (cells, time) = (cx.directory.bearer_cells(), number.wrapping_mul(BLOCK_OCTETS as u32));
        let (mut crcs, clock) = ([0; MAX_CHANNELS], cx.clock as u32);
        let taps = &taps[..taps.len().min(MAX_CHANNELS)];
        up::frame_crcs(&block[..taps.len()], &mut crcs);
        let run_of = |tap: &Tap| {
            cells.get(tap.route.bearer_index()).filter(|cell| cell.follows(tap.source, time))
        };
        let mut rank = 0;
        while let Some(tap) = taps.get(rank) {
            let Some(group) = run_of(tap).map(SharedBearer::group) else {
                ahead.fetch(rank, cells);
                if tap.route != Route::NOWHERE {
                    let latest =
                        Latest { source: tap.source, time, sequence: number as u16, law: tap.law };
                    self.forward_outside_run(from(rank), tap.route, latest, &block[rank], cx);
                }
                rank += 1;
                continue;
            };
            // Neighbouring timeslots mostly go to one peer, whose multiplex is then found once.
            cx.multiplex_several(
                group,
                PLAIN_OCTETS,
                #[inline(always)]
                |entries| {
                    let first = rank;
                    for (entry, at) in entries.iter_mut().zip(first..taps.len()) {
                        let Some(cell) = run_of(&taps[at]).filter(|cell| cell.group() == group)
                        else {
                            break;
                        };
                        ahead.fetch(at, cells);
                        cell.emit(&block[at], crcs[at], clock, entry);
                        rank = at + 1;
                    }
                    rank - first
                },
            );
        }
    }

    #[inline(never)]
    fn forward_outside_run(
        &mut self,
        from: TerminationId,
        route: Route,
        latest: Latest,
        sdu: &Sdu,
        cx: &mut Context<'_>,
    ) {
        let frame = Frame::new(
            Content::Octets(latest.law),
            latest.source,
            latest.sequence,
            latest.time,
            sdu,
        );
        let forwarded = self.forward(from, route, &frame, cx);
        cx.count(forwarded);
        if let (Ok(()), Sinks::One(TerminationId::Bearer(sink))) = (forwarded, route.sinks()) {
            self.bearers[sink.index()].start_outgoing_run(latest, cx.directory.bearer_cell(sink));
        }
    }
}

/// Gives a predicted entry's SDU to the run's sink, unless something has changed there.
#[inline(always)]
fn pass_on(
    cell: &SharedBearer,
    entry: &Entry,
    cells: &[SharedBearer],
    circuits: &mut [Option<Circuit>],
    clock: u32,
    cx: &mut Context<'_>,
) -> bool {
    let (run, sdu) = (&cell.incoming, field::<12, BLOCK_OCTETS>(entry));
    match TerminationId::unpack(run.sink.get()) {
        TerminationId::Channel(sink) => match circuits.get_mut(usize::from(sink.circuit().0)) {
            Some(Some(circuit)) => circuit.continue_run(&run.place, run.time.get(), sdu, clock),
            _ => false,
        },
        TerminationId::Bearer(sink) => {
            let sink = &cells[sink.index()];
            let follows = sink.follows(run.source(), run.time.get());
            if follows {
                sink.send(sdu, u16::from_be_bytes(*field::<10, 2>(entry)), cx);
            }
            follows
        }
    }
}
