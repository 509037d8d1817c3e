//! A bearer's runs, one in each direction: how they start, go on and end. See [`crate::steady`].

use nbgw_wire::interleave::BLOCK_OCTETS;
use nbgw_wire::up;

use super::Bearer;
use super::cell::SharedBearer;
use super::sender::{Framing, Sender};
use super::stream::LONG_GAP;
use crate::context::Context;
use crate::frame::{Content, SourceId};
use crate::multiplexer::GroupId;
use crate::playout::RunPlace;
use crate::prefetch::Hint;
use crate::route::Sinks;
use crate::stats::{Counter8, Counter16, Counter32, Counter64};
use crate::steady::{
    ENTRY_OCTETS, Entry, FRAME_TICKS, Latest, PDU_OCTETS, PLAIN_OCTETS, PeerTag, Sdu, entry_header,
    field,
};

const FRAME: u32 = BLOCK_OCTETS as u32;

/// Only the bearer's worker uses a run. It is in the shared cell to be beside the counters.
#[derive(Debug, Default)]
pub(crate) struct IncomingRun {
    /// Zero unless the run is on.
    peer: Counter32,
    /// Octets 1 to 4 of the Multiplex Header. Octet 0 has led here.
    header: Counter32,
    /// Of the last frame, as the stream keeps them outside a run.
    timestamp: Counter32,
    transit: Counter32,
    /// Of the next frame.
    pub time: Counter32,
    pub sink: Counter32,
    /// For a timeslot, where its frames go. For a bearer, only the token: our source.
    pub place: RunPlace,
}

impl IncomingRun {
    #[inline(always)]
    pub(crate) fn source(&self) -> SourceId {
        SourceId(self.place.token.get())
    }
}

#[derive(Debug, Default)]
pub(super) struct OutgoingRun {
    /// The source and time of the next frame, or zero unless the run is on.
    key: Counter64,
    header: Counter64,
    next_sequence: Counter16,
    group: Counter16,
    /// Added to the sequence number, gives the frame number.
    frame_number_offset: Counter8,
    rfci: Counter8,
}

#[inline(always)]
fn key(source: SourceId, time: u32) -> u64 {
    // No frame comes from the source that this makes zero. Time is on top, to wrap by itself.
    u64::from(time) << 32 | u64::from(!source.0)
}

impl SharedBearer {
    /// Whether `entry` is the very one that was to come next: PDU type 0, a good frame, the same
    /// RFCI, and both CRCs right. `payload_crc` is what its SDU comes to.
    #[inline(always)]
    pub(crate) fn predicts(
        &self,
        entry: &Entry,
        peer: PeerTag,
        clock: u32,
        payload_crc: u16,
    ) -> bool {
        let run = &self.incoming;
        let [sn, first, second] = [entry[5], entry[8], entry[9]];
        run.peer.get() == peer.0.get()
            && run.header.get() == u32::from_ne_bytes(*field::<1, 4>(entry))
            && sn == (self.highest_sequence.get() as u8).wrapping_add(1)
            && u16::from_be_bytes(*field::<6, 2>(entry))
                == run.timestamp.get().wrapping_add(FRAME_TICKS) as u16
            && clock.wrapping_sub(self.last_received.get()) < LONG_GAP
            && first < 0x10
            && second == run.place.rfci.get()
            && u16::from_be_bytes(*field::<10, 2>(entry))
                == u16::from(up::header_crc([first, second])) << 10 | payload_crc
    }

    #[inline(always)]
    pub(crate) fn advance_incoming(&self, clock: u32) {
        let run = &self.incoming;
        let timestamp = run.timestamp.get().wrapping_add(FRAME_TICKS);
        let transit = clock.wrapping_mul(2).wrapping_sub(timestamp);
        self.count_received(transit.wrapping_sub(run.transit.get()), PDU_OCTETS, clock);
        self.highest_sequence.add(1);
        run.timestamp.set(timestamp);
        run.transit.set(transit);
        run.time.add(FRAME);
    }

    /// Whether the outgoing run waits for this frame.
    #[inline(always)]
    pub(crate) fn follows(&self, source: SourceId, time: u32) -> bool {
        self.outgoing.key.get() == key(source, time)
    }

    /// Where the outgoing run's entries go.
    #[inline(always)]
    pub(crate) fn group(&self) -> GroupId {
        GroupId(self.outgoing.group.get())
    }

    /// Multiplexes the frame that [`Self::follows`].
    #[inline(always)]
    pub(crate) fn send(&self, sdu: &Sdu, payload_crc: u16, cx: &mut Context<'_>) {
        let clock = cx.clock as u32;
        cx.multiplex(
            self.group(),
            ENTRY_OCTETS,
            PLAIN_OCTETS,
            #[inline(always)]
            |entry| self.emit(sdu, payload_crc, clock, entry.try_into().expect("as asked for")),
        );
    }

    /// Makes an entry of the frame that [`Self::follows`]. Only ten bits of `payload_crc` are read.
    #[inline(always)]
    pub(crate) fn emit(&self, sdu: &Sdu, payload_crc: u16, clock: u32, entry: &mut Entry) {
        let run = &self.outgoing;
        let (sequence, timestamp) =
            (run.next_sequence.get(), self.last_sent_timestamp.get().wrapping_add(FRAME_TICKS));
        run.key.add(u64::from(FRAME) << 32);
        run.next_sequence.set(sequence.wrapping_add(1));
        self.last_sent_timestamp.set(timestamp);
        self.last_sent_clock.set(clock);
        self.count_sent(PDU_OCTETS);
        let control =
            [(sequence as u8).wrapping_add(run.frame_number_offset.get()) & 0x0f, run.rfci.get()];
        let checksums = u16::from(up::header_crc(control)) << 10 | payload_crc & 0x3ff;
        entry[..8].copy_from_slice(&run.header.get().to_ne_bytes());
        entry[5] = sequence as u8;
        entry[6..8].copy_from_slice(&(timestamp as u16).to_be_bytes());
        entry[8..10].copy_from_slice(&control);
        entry[10..12].copy_from_slice(&checksums.to_be_bytes());
        entry[12..].copy_from_slice(sdu);
    }

    /// The cache line of the outgoing run of `cells[index]`, if there is such a cell.
    #[inline(always)]
    pub(crate) fn outgoing_line(cells: &[Self], index: usize) -> Hint {
        Hint::element(cells, index).plus(std::mem::offset_of!(Self, outgoing))
    }
}

impl Bearer {
    /// The newest frame received, if it is an ordinary one.
    pub(crate) fn latest_received(&self, cell: &SharedBearer) -> Option<Latest> {
        let receiver = &self.receiver;
        let Content::Octets(law) = receiver.content else { return None };
        let (timestamp, _) = receiver.stream.newest()?;
        let (sequence, time) =
            receiver.timeline.newest(cell.highest_sequence.get() as u16, timestamp)?;
        let ordinary = !receiver.in_run
            && receiver.knows_rfci()
            && usize::from(receiver.sdu_octets) == BLOCK_OCTETS;
        ordinary.then_some(Latest { source: receiver.stream.source, time, sequence, law })
    }

    /// For a timeslot, the run's place has been set already.
    pub(crate) fn start_incoming_run(
        &mut self,
        latest: Latest,
        peer: PeerTag,
        cell: &SharedBearer,
    ) {
        let (run, receiver) = (&cell.incoming, &mut self.receiver);
        let (Some((timestamp, transit)), Sinks::One(sink)) =
            (receiver.stream.newest(), self.route.sinks())
        else {
            return;
        };
        let [_, header @ .., _, _, _] =
            entry_header(self.sender.local_port.mux_id(), self.peer.port.mux_id());
        run.header.set(u32::from_ne_bytes(header));
        run.timestamp.set(timestamp);
        run.transit.set(transit);
        run.time.set(latest.time.wrapping_add(FRAME));
        run.sink.set(sink.pack());
        run.place.rfci.set(receiver.rfci);
        if matches!(sink, crate::TerminationId::Bearer(_)) {
            run.place.token.set(latest.source.0);
        }
        run.peer.set(peer.0.get());
        receiver.in_run = true;
    }

    #[inline(always)]
    pub(super) fn end_incoming_run(&mut self, cell: &SharedBearer) {
        if self.receiver.in_run {
            self.catch_up(cell);
        }
    }

    /// Gives the stream and the timeline the frames that the run has counted.
    #[cold]
    fn catch_up(&mut self, cell: &SharedBearer) {
        let (run, receiver) = (&cell.incoming, &mut self.receiver);
        run.peer.set(0);
        receiver.in_run = false;
        let (sequence, timestamp) = (cell.highest_sequence.get() as u16, run.timestamp.get());
        let octets =
            receiver.timeline.catch_up(sequence, timestamp, run.time.get().wrapping_sub(FRAME));
        receiver.stream.catch_up(octets / FRAME, timestamp, run.transit.get());
    }

    /// Starts a run if `latest` is the last frame that was sent, and the next could be compressed.
    pub(crate) fn start_outgoing_run(&mut self, latest: Latest, cell: &SharedBearer) -> Option<()> {
        let sender = &mut self.sender;
        let (Some(route), Framing::Support { rfci, payload_crc: true }, Content::Octets(law)) =
            (sender.mux, sender.framing, sender.content)
        else {
            return None;
        };
        let ordinary = route.compressed
            && !sender.in_run
            && sender.full_headers_due == 0
            && self.passes.is_exactly(BLOCK_OCTETS)
            && !latest.law.differs_from(law)
            && latest.source == sender.source
            && latest.sequence.wrapping_add(sender.sequence_offset).wrapping_add(1)
                == sender.next_sequence
            && latest.time.wrapping_mul(2).wrapping_add(sender.timestamp_offset)
                == cell.last_sent_timestamp.get();
        ordinary.then(|| {
            let run = &cell.outgoing;
            run.header.set(u64::from_ne_bytes(entry_header(
                route.remote_port.mux_id(),
                sender.local_port.mux_id(),
            )));
            run.next_sequence.set(sender.next_sequence);
            run.group.set(route.group.0);
            run.frame_number_offset
                .set(sender.frame_number_offset.wrapping_sub(sender.sequence_offset as u8));
            run.rfci.set(rfci.get());
            run.key.set(key(latest.source, latest.time.wrapping_add(FRAME)));
            sender.in_run = true;
        })
    }

    /// Due before anything but a frame changes the bearer.
    pub(crate) fn end_runs(&mut self, cx: &Context<'_>) {
        let cell = cx.directory.bearer_cell(self.sender.id);
        self.end_incoming_run(cell);
        self.sender.end_run(cell);
    }
}

impl Sender {
    pub(super) fn sequence_to_come(&self, cell: &SharedBearer) -> u16 {
        if self.in_run { cell.outgoing.next_sequence.get() } else { self.next_sequence }
    }

    #[inline(always)]
    pub(super) fn end_run(&mut self, cell: &SharedBearer) {
        if self.in_run {
            self.in_run = false;
            self.next_sequence = cell.outgoing.next_sequence.get();
            cell.outgoing.key.set(0);
        }
    }
}
