//! Runs into a multiplex, from a timeslot or from another bearer's run.

use nbgw_wire::interleave::{BLOCK_OCTETS, MAX_CHANNELS};
use nbgw_wire::up;

use super::super::Switch;
use super::Latest;
use super::entry::{
    COMPRESSED, FRAME_TICKS, FULL, PDU_OCTETS, PLAIN_OCTETS, PLAIN_RTP, Sdu, entry_header,
};
use crate::base::{
    BLOCK, Content, Frame, GroupId, Hint, Media, Route, Sinks, SourceId, TerminationId,
};
use crate::context::Context;
use crate::rtp::Bearer;
use crate::shared::SharedBearer;
use crate::tdm::{Block, Tap};
use crate::up::Framing;

/// Where a run's entries go, and their form, so that one comparison tells runs that go together.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Lane(u16);

impl Lane {
    const FULL_HEADERS: u16 = 0x8000;

    fn new(group: GroupId, compressed: bool) -> Self {
        Self(group.0 | if compressed { 0 } else { Self::FULL_HEADERS })
    }

    /// `SIZE` is that of its entries.
    #[inline(always)]
    fn group<const SIZE: usize>(self) -> GroupId {
        GroupId(if SIZE == COMPRESSED { self.0 } else { self.0 & !Self::FULL_HEADERS })
    }

    #[inline(always)]
    fn is_compressed(self) -> bool {
        self.0 & Self::FULL_HEADERS == 0
    }
}

#[inline(always)]
fn key(source: SourceId, time: u32) -> u64 {
    // No frame comes from the source that this makes zero. Time is on top, to wrap by itself.
    u64::from(time) << 32 | u64::from(!source.0)
}

impl SharedBearer {
    /// Whether the outgoing run waits for this frame.
    #[inline(always)]
    pub(super) fn follows(&self, source: SourceId, time: u32) -> bool {
        self.outgoing.key.get() == key(source, time)
    }

    #[inline(always)]
    fn lane(&self) -> Lane {
        Lane(self.outgoing.lane.get())
    }

    /// Multiplexes the frame that [`Self::follows`].
    #[inline(always)]
    pub(super) fn send<const SIZE: usize>(
        &self,
        sdu: &Sdu,
        payload_crc: u16,
        cx: &mut Context<'_>,
    ) {
        let clock = cx.clock as u32;
        cx.multiplex(
            self.lane().group::<SIZE>(),
            SIZE,
            PLAIN_OCTETS,
            #[inline(always)]
            |room| {
                self.emit::<SIZE>(
                    sdu,
                    payload_crc,
                    clock,
                    room.first_chunk_mut().expect("as asked for"),
                );
                1
            },
        );
    }

    /// Makes an entry of the frame that [`Self::follows`]. Only ten bits of `payload_crc` are read.
    #[inline(always)]
    fn emit<const SIZE: usize>(
        &self,
        sdu: &Sdu,
        payload_crc: u16,
        clock: u32,
        entry: &mut [u8; SIZE],
    ) {
        let run = &self.outgoing;
        let (sequence, timestamp) =
            (run.next_sequence.get(), self.last_sent_timestamp.get().wrapping_add(FRAME_TICKS));
        run.key.add(u64::from(BLOCK) << 32);
        run.next_sequence.set(sequence.wrapping_add(1));
        self.last_sent_timestamp.set(timestamp);
        self.last_sent_clock.set(clock);
        self.count_sent(PDU_OCTETS);
        let control =
            [(sequence as u8).wrapping_add(run.frame_number_offset.get()) & 0x0f, run.rfci.get()];
        let checksums = u16::from(up::header_crc(control)) << 10 | payload_crc & 0x3ff;
        entry[..8].copy_from_slice(&run.header.get().to_ne_bytes());
        if SIZE == COMPRESSED {
            entry[5] = sequence as u8;
            entry[6..8].copy_from_slice(&(timestamp as u16).to_be_bytes());
        } else {
            entry[7..9].copy_from_slice(&sequence.to_be_bytes());
            entry[9..13].copy_from_slice(&timestamp.to_be_bytes());
            entry[13..17].copy_from_slice(&self.ssrc.get().to_be_bytes());
        }
        let pdu = &mut entry[SIZE - PDU_OCTETS..];
        pdu[..2].copy_from_slice(&control);
        pdu[2..4].copy_from_slice(&checksums.to_be_bytes());
        pdu[4..].copy_from_slice(sdu);
    }

    /// The cache line of the outgoing run of `bearers[index]`, if there is such a shared.
    #[inline(always)]
    pub(in crate::switch) fn outgoing_line(bearers: &[Self], index: usize) -> Hint {
        Hint::element(bearers, index).plus(std::mem::offset_of!(Self, outgoing))
    }
}

impl Bearer {
    /// Starts a run if `latest` is the last frame that was sent, and the next would be like it.
    pub(super) fn start_outgoing_run(
        &mut self,
        latest: Latest,
        shared: &SharedBearer,
    ) -> Option<()> {
        let sender = &mut self.sender;
        let (Some(route), Framing::Support { rfci, payload_crc: true }, Media::Octets(law)) =
            (sender.mux, sender.framing, sender.media)
        else {
            return None;
        };
        let ordinary = !sender.in_run
            && sender.full_headers_due == 0
            && usize::from(sender.passes) == BLOCK_OCTETS
            && !latest.law.differs_from(law)
            && latest.source == sender.source
            && latest.sequence.wrapping_add(sender.sequence_offset).wrapping_add(1)
                == sender.next_sequence
            && latest.time.wrapping_mul(2).wrapping_add(sender.timestamp_offset)
                == shared.last_sent_timestamp.get();
        ordinary.then(|| {
            let run = &shared.outgoing;
            let [a, b, c, d, e] = entry_header(
                route.compressed,
                route.remote_port.mux_id(),
                sender.local_port.mux_id(),
            );
            run.header.set(u64::from_ne_bytes([
                a,
                b,
                c,
                d,
                e,
                PLAIN_RTP,
                sender.payload_type.get(),
                0,
            ]));
            shared.ssrc.set(sender.ssrc);
            run.next_sequence.set(sender.next_sequence);
            run.lane.set(Lane::new(route.group, route.compressed).0);
            run.frame_number_offset
                .set(sender.frame_number_offset.wrapping_sub(sender.sequence_offset as u8));
            run.rfci.set(rfci.get());
            run.key.set(key(latest.source, latest.time.wrapping_add(BLOCK)));
            sender.in_run = true;
        })
    }
}

/// What the next circuit's tick will read, to be fetched a little with each frame of this one's.
#[derive(Clone, Copy, Debug)]
pub(in crate::switch) struct Ahead<'a> {
    pub media: [Hint; 2],
    pub taps: &'a [Tap],
}

impl Ahead<'_> {
    /// Fetches the share of the frame at `rank`. Gives the index of the next circuit's bearer there.
    #[inline(always)]
    pub(super) fn fetch(&self, rank: usize, bearers: &[SharedBearer]) -> Option<usize> {
        self.media.iter().for_each(|media| media.plus(rank * BLOCK_OCTETS).fetch());
        let index = self.taps.get(rank)?.route.bearer_index();
        SharedBearer::outgoing_line(bearers, index).fetch();
        Some(index)
    }
}

/// One block of a circuit, on its way out.
struct Frames<'a> {
    bearers: &'a [SharedBearer],
    taps: &'a [Tap],
    block: &'a Block,
    crcs: &'a [u16; MAX_CHANNELS],
    time: u32,
    ahead: Ahead<'a>,
}

impl Frames<'_> {
    #[inline(always)]
    fn run_of(&self, tap: &Tap) -> Option<&SharedBearer> {
        self.bearers.get(tap.route.bearer_index()).filter(|it| it.follows(tap.source, self.time))
    }

    /// Neighbouring timeslots mostly go to one peer, whose multiplex is then found once. Gives how
    /// many were sent, from `first` on.
    #[inline(always)]
    fn send<const SIZE: usize>(&self, first: usize, lane: Lane, cx: &mut Context<'_>) -> usize {
        let (mut rank, clock) = (first, cx.clock as u32);
        cx.multiplex(
            lane.group::<SIZE>(),
            SIZE,
            PLAIN_OCTETS,
            #[inline(always)]
            |room| {
                for (entry, at) in
                    room.as_chunks_mut::<SIZE>().0.iter_mut().zip(first..self.taps.len())
                {
                    let run = self.run_of(&self.taps[at]);
                    let Some(shared) = run.filter(|shared| shared.lane() == lane) else { break };
                    self.ahead.fetch(at, self.bearers);
                    shared.emit(&self.block[at], self.crcs[at], clock, entry);
                    rank = at + 1;
                }
                rank - first
            },
        );
        rank - first
    }
}

impl Switch {
    /// Passes on the `number`th block of a circuit. `from` names the timeslot of each tap.
    #[inline(never)]
    pub(in crate::switch) fn forward_block(
        &mut self,
        taps: &[Tap],
        block: &Block,
        number: u32,
        ahead: Ahead<'_>,
        from: &dyn Fn(usize) -> TerminationId,
        cx: &mut Context<'_>,
    ) {
        let (bearers, time) =
            (cx.directory.shared_bearers(), number.wrapping_mul(BLOCK_OCTETS as u32));
        let mut crcs = [0; MAX_CHANNELS];
        let taps = &taps[..taps.len().min(MAX_CHANNELS)];
        up::frame_crcs(&block[..taps.len()], &mut crcs);
        let frames = Frames { bearers, taps, block, crcs: &crcs, time, ahead };
        let mut rank = 0;
        while let Some(tap) = taps.get(rank) {
            let Some(lane) = frames.run_of(tap).map(SharedBearer::lane) else {
                ahead.fetch(rank, bearers);
                if tap.route != Route::NOWHERE {
                    let latest =
                        Latest { source: tap.source, time, sequence: number as u16, law: tap.law };
                    self.forward_outside_run(from(rank), tap.route, latest, &block[rank], cx);
                }
                rank += 1;
                continue;
            };
            let sent = match lane.is_compressed() {
                true => frames.send::<COMPRESSED>(rank, lane, cx),
                false => frames.send::<FULL>(rank, lane, cx),
            };
            cx.counters.fast_path_frames.add(sent as u64);
            rank += sent;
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
        let Latest { source, time, sequence, law } = latest;
        let frame = Frame::new(Content::Octets(law), source, sequence, time, sdu);
        cx.counters.general_path_frames.add(1);
        let forwarded = self.forward(from, route, &frame, cx);
        cx.count(forwarded);
        if let (Ok(()), Sinks::One(TerminationId::Bearer(sink))) = (forwarded, route.sinks()) {
            self.bearers[sink.index()].start_outgoing_run(latest, cx.directory.shared_bearer(sink));
        }
    }
}
