//! What every stage of the engine has at hand during one call into it.

use crate::base::{
    BearerId, DropReason, Event, GroupId, Nanos, Outbound, Output, TerminationId, Timer, Timers,
};
use crate::mux::Multiplexer;
use crate::shared::{Counters, Directory};

pub(crate) struct Context<'a> {
    pub now: Nanos,
    /// `now` in samples, divided once.
    pub clock: u64,
    pub directory: &'a Directory,
    pub counters: &'a Counters,
    pub timers: &'a mut Timers,
    pub multiplexer: &'a mut Multiplexer,
    /// Where a datagram is put together.
    pub packet: &'a mut [u8],
    /// Called once a packet rather than once a frame, so dynamic dispatch costs nothing to speak of.
    pub out: &'a mut dyn Output,
}

impl Context<'_> {
    /// Counts a drop, if `outcome` is one.
    #[inline(always)]
    pub(crate) fn count(&self, outcome: Result<(), DropReason>) {
        self.counters.count(outcome);
    }

    /// Notes why a packet from this bearer's peer was dropped, if that is of use to control.
    #[cold]
    pub(crate) fn note_drop(&mut self, id: BearerId, reason: DropReason) {
        if self.directory.notes(id).is_some_and(|notes| notes.count(reason, self.clock as u32)) {
            self.out.event(Event::Unusable(id));
        }
    }

    /// As [`Self::count`], for what `from` has received.
    #[inline(always)]
    pub(crate) fn count_from(&mut self, from: TerminationId, outcome: Result<(), DropReason>) {
        self.count(outcome);
        if let (TerminationId::Bearer(id), Err(reason)) = (from, outcome) {
            self.note_drop(id, reason);
        }
    }

    pub(crate) fn set_timer(&mut self, timer: Timer, due: Nanos) {
        self.timers.set(timer, self.now, due);
    }

    /// Sends the first `length` octets of `self.packet` in place of the payload of `envelope`.
    #[inline]
    pub(crate) fn send_packet(&mut self, envelope: Outbound<'_>, length: usize) {
        self.counters.packets_sent.add(1);
        self.out.send(&Outbound { payload: &self.packet[..length], ..envelope });
    }

    /// Adds entries of `length` octets to a multiplex: `write` gets the room for one or more, and
    /// says how many it has filled. Alone each would have been an RTP packet of `plain_octets`.
    #[inline(always)]
    pub(crate) fn multiplex(
        &mut self,
        id: GroupId,
        length: usize,
        plain_octets: usize,
        write: impl FnOnce(&mut [u8]) -> usize,
    ) {
        let (mut group, mut room) = self.multiplexer.room(id);
        while room.len() < length {
            self.open_multiplex(id);
            (group, room) = self.multiplexer.room(id);
        }
        let entries = write(room);
        group.add(entries, length, plain_octets);
        // With no room for another of its kind, waiting would gain nothing.
        if room.len() < (entries + 1) * length {
            self.flush_multiplex(id);
        }
    }

    #[cold]
    fn open_multiplex(&mut self, id: GroupId) {
        self.multiplexer.flush(id, self.now, self.counters, self.out);
        self.multiplexer.open(id, self.now);
        // Rounded down to the wheel's slots, since the hold is a limit.
        let due = (self.now + self.directory.layout().mux_hold).samples();
        self.set_timer(Timer::MuxHold(id), Nanos(due * Nanos::SAMPLE.0));
    }

    #[inline(never)]
    pub(crate) fn flush_multiplex(&mut self, id: GroupId) {
        self.multiplexer.flush(id, self.now, self.counters, self.out);
        self.timers.cancel(Timer::MuxHold(id));
    }
}
