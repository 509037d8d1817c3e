//! The kernel's routes and neighbours, and the changes that it announces.

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nbgw_wire::ethernet::Mac;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::sys::socket::{NetlinkAddr, bind};
use socket2::Socket;

use super::Netlink;

/// A neighbour as the kernel names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NeighbourKey {
    pub(crate) interface: u32,
    pub(crate) address: IpAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Neighbour {
    pub(crate) mac: Option<Mac>,
    /// Reachable or permanent, so that it needs no refreshing now.
    pub(crate) confirmed: bool,
    /// It has not answered.
    pub(crate) failed: bool,
}

pub(crate) enum Change {
    Neighbour(NeighbourKey, Neighbour),
    /// A route, rule, address or link changed, or some changes were missed.
    Anything,
}

impl Netlink {
    /// The neighbour that the kernel would send to, unless the peer is local or has no route.
    pub(crate) fn route(
        &mut self,
        source: IpAddr,
        vrf: Option<u32>,
        peer: IpAddr,
    ) -> Option<NeighbourKey> {
        let mut request = RouteMessage::default();
        let bits = if peer.is_ipv4() { 32 } else { 128 };
        request.header.address_family = family(peer);
        request.header.source_prefix_length = bits;
        request.header.destination_prefix_length = bits;
        request.attributes =
            vec![RouteAttribute::Source(source.into()), RouteAttribute::Destination(peer.into())];
        request.attributes.extend(vrf.map(RouteAttribute::Oif));
        let Message::NewRoute(route) = self.request(Message::GetRoute(request), 0)? else {
            return None;
        };
        let (mut interface, mut address) = (None, peer);
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::Oif(index) => interface = Some(index),
                RouteAttribute::Gateway(RouteAddress::Inet(via))
                | RouteAttribute::Via(RouteVia::Inet(via)) => address = via.into(),
                RouteAttribute::Gateway(RouteAddress::Inet6(via))
                | RouteAttribute::Via(RouteVia::Inet6(via)) => address = via.into(),
                // Only the kernel can add a tunnel's or a label's header.
                RouteAttribute::Encap(_) => return None,
                _ => {}
            }
        }
        (route.header.kind == RouteType::Unicast)
            .then_some(NeighbourKey { interface: interface?, address })
    }

    pub(crate) fn neighbour(&mut self, key: NeighbourKey) -> Neighbour {
        match self.request(Message::GetNeighbour(neighbour_request(key)), 0) {
            Some(Message::NewNeighbour(message)) => {
                read_neighbour(&message).map(|(_, found)| found)
            }
            _ => None,
        }
        .unwrap_or_default()
    }

    /// Has the kernel treat the neighbour as if it had sent to it, and so resolve or confirm it.
    /// This would make a permanent entry an ordinary one.
    pub(crate) fn use_neighbour(&mut self, key: NeighbourKey) {
        let mut request = neighbour_request(key);
        request.header.flags = NeighbourFlags::Use;
        self.request(Message::NewNeighbour(request), NLM_F_CREATE | NLM_F_ACK);
    }
}

/// What the kernel announces.
pub(crate) struct Changes {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Changes {
    pub(crate) fn open() -> io::Result<Self> {
        const RTNLGRP_NEXTHOP: u32 = 32;
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ];
        let socket = super::socket(libc::NETLINK_ROUTE)?;
        socket.set_nonblocking(true)?;
        let mask = groups.iter().fold(0, |mask, group| mask | 1 << (group - 1));
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, mask))?;
        Ok(Self { socket, buffer: vec![0; super::LONGEST_MESSAGE] })
    }

    /// The next change that the kernel has announced. It sends each in a datagram of its own.
    pub(crate) fn take(&mut self) -> Option<Change> {
        loop {
            let length = match self.socket.read(&mut self.buffer) {
                Ok(length) => length,
                Err(error) => {
                    return (error.raw_os_error() == Some(libc::ENOBUFS))
                        .then_some(Change::Anything);
                }
            };
            let message = NetlinkMessage::<Message>::deserialize(&self.buffer[..length]);
            let neighbour = match message.map(|message| message.payload) {
                Ok(NetlinkPayload::InnerMessage(Message::NewNeighbour(new))) => {
                    read_neighbour(&new)
                }
                Ok(NetlinkPayload::InnerMessage(Message::DelNeighbour(gone))) => {
                    read_neighbour(&gone).map(|(key, _)| (key, Neighbour::default()))
                }
                Ok(NetlinkPayload::InnerMessage(Message::GetNeighbour(_))) => None,
                _ => return Some(Change::Anything),
            };
            if let Some((key, neighbour)) = neighbour {
                return Some(Change::Neighbour(key, neighbour));
            }
        }
    }
}

/// Readable when there is a change.
impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn neighbour_request(key: NeighbourKey) -> NeighbourMessage {
    let mut request = NeighbourMessage::default();
    request.header.family = family(key.address);
    request.header.ifindex = key.interface;
    request.attributes.push(NeighbourAttribute::Destination(key.address.into()));
    request
}

fn read_neighbour(message: &NeighbourMessage) -> Option<(NeighbourKey, Neighbour)> {
    use NeighbourState::{Failed, Noarp, Permanent, Reachable};
    let (mut address, mut mac) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                address = Some((*ip).into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                address = Some((*ip).into())
            }
            // The kernel gives this only while it would use it itself.
            NeighbourAttribute::LinkLayerAddress(octets) => {
                mac = octets[..].try_into().ok().map(Mac)
            }
            _ => {}
        }
    }
    let state = message.header.state;
    let neighbour = Neighbour {
        mac,
        confirmed: matches!(state, Reachable | Permanent | Noarp),
        failed: state == Failed,
    };
    Some((NeighbourKey { interface: message.header.ifindex, address: address? }, neighbour))
}
