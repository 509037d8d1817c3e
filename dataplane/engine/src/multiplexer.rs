//! Multiplexes being filled: one for each peer address and DiffServ class (TS 29.414 6.4.2.3).

use nbgw_wire::ids::{Dscp, Port};

use crate::context::Context;
use crate::peer::Peer;
use crate::timers::Timer;
use crate::{Delay, Layout, Nanos, NetworkId, Outbound};

/// Bearers towards any further peer stay unmultiplexed, and their RTCP says so.
pub(crate) const MAX_GROUPS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupId(pub u16);

/// What PDUs must have in common to share a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Destination {
    pub network: NetworkId,
    pub peer: Peer,
    pub dscp: Dscp,
}

#[derive(Debug, Default)]
struct Group {
    /// The part of the multiplexer's buffer that is this group's, and how far it is filled.
    start: usize,
    next: usize,
    end: usize,
    /// `end` while the multiplex is open, else zero.
    limit: usize,
    pdus: u32,
    /// What the PDUs would have taken as UDP payloads of their own.
    plain_octets: u32,
    opened: Nanos,
    bearers: u32,
    local_port: Port,
    destination: Destination,
}

impl Group {
    #[inline(always)]
    fn has_room(&self, length: usize) -> bool {
        self.next + length <= self.limit
    }

    #[inline(always)]
    fn add(&mut self, entries: usize, length: usize, plain_octets: usize) {
        self.next += entries * length;
        self.pdus += entries as u32;
        self.plain_octets += (entries * plain_octets) as u32;
    }
}

#[derive(Debug)]
pub(crate) struct Multiplexer {
    /// Grows within its capacity, as peers appear.
    groups: Vec<Group>,
    buffer: Box<[u8]>,
}

impl Multiplexer {
    pub(crate) fn new(layout: &Layout) -> Self {
        let largest = layout.networks.iter().map(|network| network.max_payload).max().unwrap_or(0);
        Self {
            groups: Vec::with_capacity(MAX_GROUPS),
            buffer: vec![0; largest * MAX_GROUPS].into(),
        }
    }

    /// Counts one more bearer into the group for `destination`, if there is room for that group.
    pub(crate) fn join(&mut self, layout: &Layout, destination: Destination) -> Option<GroupId> {
        let network = &layout.networks[usize::from(destination.network.0)];
        let local_port = network.mux_port?;
        let at = match self.groups.iter().position(|group| group.destination == destination) {
            Some(at) => at,
            None => {
                let at = self.vacancy()?;
                let start = at * (self.buffer.len() / MAX_GROUPS);
                let end = start + network.max_payload;
                self.groups[at] =
                    Group { start, next: start, end, local_port, destination, ..Group::default() };
                at
            }
        };
        self.groups[at].bearers += 1;
        Some(GroupId(at as u16))
    }

    pub(crate) fn leave(&mut self, id: GroupId) {
        self.groups[usize::from(id.0)].bearers -= 1;
    }

    fn vacancy(&mut self) -> Option<usize> {
        let unused = self.groups.iter().position(|group| group.bearers == 0 && group.pdus == 0);
        if unused.is_none() && self.groups.len() < MAX_GROUPS {
            self.groups.push(Group::default());
            return Some(self.groups.len() - 1);
        }
        unused
    }
}

impl Context<'_> {
    /// Adds an entry of `length` octets, which `write` fills. Alone it would have been an RTP
    /// packet of `plain_octets`.
    #[inline(always)]
    pub(crate) fn multiplex(
        &mut self,
        id: GroupId,
        length: usize,
        plain_octets: usize,
        write: impl FnOnce(&mut [u8]),
    ) {
        let at = usize::from(id.0);
        let mut group = &mut self.multiplexer.groups[at];
        if !group.has_room(length) {
            self.open_multiplex(id);
            group = &mut self.multiplexer.groups[at];
        }
        let entry = &mut self.multiplexer.buffer[group.next..group.next + length];
        group.add(1, length, plain_octets);
        // With no room for another of its kind, waiting would gain nothing.
        let full = !group.has_room(length);
        write(entry);
        if full {
            self.flush_multiplex(id);
        }
    }

    /// As [`Self::multiplex`], for entries of one size: `write` gets the room for one or more, and
    /// says how many it has filled.
    #[inline(always)]
    pub(crate) fn multiplex_several<const LENGTH: usize>(
        &mut self,
        id: GroupId,
        plain_octets: usize,
        write: impl FnOnce(&mut [[u8; LENGTH]]) -> usize,
    ) {
        let at = usize::from(id.0);
        if !self.multiplexer.groups[at].has_room(LENGTH) {
            self.open_multiplex(id);
        }
        let group = &mut self.multiplexer.groups[at];
        let count = write(self.multiplexer.buffer[group.next..group.limit].as_chunks_mut().0);
        group.add(count, LENGTH, plain_octets);
        if !group.has_room(LENGTH) {
            self.flush_multiplex(id);
        }
    }

    #[inline(never)]
    fn open_multiplex(&mut self, id: GroupId) {
        self.flush_multiplex(id);
        let group = &mut self.multiplexer.groups[usize::from(id.0)];
        (group.opened, group.limit) = (self.now, group.end);
        // Rounded down to the wheel's slots, since the hold is a limit.
        let due = (self.now + self.directory.layout().mux_hold).samples();
        self.set_timer(Timer::MuxHold(id), Nanos(due * Nanos::SAMPLE.0));
    }

    #[inline(never)]
    pub(crate) fn flush_multiplex(&mut self, id: GroupId) {
        let group = &mut self.multiplexer.groups[usize::from(id.0)];
        if group.pdus == 0 {
            return;
        }
        let Destination { network, peer, dscp } = group.destination;
        let (remote, payload) = (peer.address(), &self.multiplexer.buffer[group.start..group.next]);
        self.out.send(&Outbound { network, local_port: group.local_port, remote, dscp, payload });
        self.out.observe(Delay::MuxHold, self.now - group.opened);
        self.timers.cancel(Timer::MuxHold(id));

        let ip_and_udp = if remote.is_ipv4() { 28 } else { 48 };
        let alone = group.plain_octets + (group.pdus - 1) * ip_and_udp;
        self.counters.mux_octets_saved.add(alone.saturating_sub(payload.len() as u32).into());
        self.counters.packets_sent.add(1);
        self.counters.mux_packets_sent.add(1);
        self.counters.mux_pdus_sent.add(group.pdus.into());
        (group.next, group.limit, group.pdus, group.plain_octets) = (group.start, 0, 0, 0);
    }
}
