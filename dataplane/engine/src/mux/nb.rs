//! Multiplexes being filled: one for each peer address and DiffServ class (TS 29.414 6.4.2.3).

use nbgw_wire::ids::{Dscp, Port};

use crate::base::{
    Delay, GroupId, Layout, MAX_GROUPS, Nanos, NetworkId, Outbound, Output, Peer, WorkerId,
};
use crate::shared::Counters;

/// What PDUs must have in common to share a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Destination {
    pub network: NetworkId,
    pub peer: Peer,
    pub dscp: Dscp,
}

#[derive(Debug, Default)]
pub(crate) struct Group {
    /// The part of the multiplexer's buffer that is this group's, and how far it is filled.
    start: usize,
    next: usize,
    end: usize,
    /// `end` while the multiplex is open, else `start`.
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
    pub(crate) fn add(&mut self, entries: usize, length: usize, plain_octets: usize) {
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
    worker: WorkerId,
}

impl Multiplexer {
    pub(crate) fn new(layout: &Layout, worker: WorkerId) -> Self {
        let largest = layout.networks.iter().map(|network| network.max_payload).max().unwrap_or(0);
        Self {
            groups: Vec::with_capacity(MAX_GROUPS),
            buffer: vec![0; largest * MAX_GROUPS].into(),
            worker,
        }
    }

    /// Counts one more bearer into the group for `destination`, if there is room for that group.
    pub(crate) fn join(&mut self, layout: &Layout, destination: Destination) -> Option<GroupId> {
        let network = &layout.networks[usize::from(destination.network.0)];
        let local_port = network.mux_ports.of(self.worker)?;
        let at = match self.groups.iter().position(|group| group.destination == destination) {
            Some(at) => at,
            None => {
                let at = self.vacancy()?;
                let start = at * (self.buffer.len() / MAX_GROUPS);
                let end = start + network.max_payload;
                self.groups[at] = Group {
                    start,
                    next: start,
                    limit: start,
                    end,
                    local_port,
                    destination,
                    ..Group::default()
                };
                at
            }
        };
        self.groups[at].bearers += 1;
        Some(GroupId(at as u16))
    }

    pub(crate) fn leave(&mut self, id: GroupId) {
        self.groups[usize::from(id.0)].bearers -= 1;
    }

    pub(crate) fn open(&mut self, id: GroupId, now: Nanos) {
        let group = &mut self.groups[usize::from(id.0)];
        (group.opened, group.limit) = (now, group.end);
    }

    /// Where the group's next entries go. It is empty while no multiplex is open.
    #[inline(always)]
    pub(crate) fn room(&mut self, id: GroupId) -> (&mut Group, &mut [u8]) {
        let group = &mut self.groups[usize::from(id.0)];
        let room = &mut self.buffer[group.next..group.limit];
        (group, room)
    }

    /// Sends the group's multiplex, if it has anything.
    pub(crate) fn flush(
        &mut self,
        id: GroupId,
        now: Nanos,
        counters: &Counters,
        out: &mut dyn Output,
    ) {
        let group = &mut self.groups[usize::from(id.0)];
        if group.pdus == 0 {
            return;
        }
        let Destination { network, peer, dscp } = group.destination;
        let (remote, payload) = (peer.address(), &self.buffer[group.start..group.next]);
        out.send(&Outbound { network, local_port: group.local_port, remote, dscp, payload });
        out.observe(Delay::MuxHold, now - group.opened);

        let ip_and_udp = if remote.is_ipv4() { 28 } else { 48 };
        let alone = group.plain_octets + (group.pdus - 1) * ip_and_udp;
        counters.mux_octets_saved.add(alone.saturating_sub(payload.len() as u32).into());
        counters.packets_sent.add(1);
        counters.mux_packets_sent.add(1);
        counters.mux_pdus_sent.add(group.pdus.into());
        (group.next, group.limit, group.pdus, group.plain_octets) =
            (group.start, group.start, 0, 0);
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
