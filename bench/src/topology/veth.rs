//! A veth pair and its addresses, in the calling thread's namespace.

use std::io::{self, Read};
use std::net::Ipv4Addr;
use std::os::fd::RawFd;

use anyhow::{Context, Result};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::libc::AF_NETLINK;
use nix::net::if_::if_nametoindex;
use socket2::{Socket, Type};

/// Makes a pair with one queue and the same name at both ends, the other end in `peer_namespace`.
pub(super) fn add(name: &str, peer_namespace: RawFd) -> Result<()> {
    use LinkAttribute::{IfName, NetNsFd, NumRxQueues, NumTxQueues};
    let end = |more| {
        let mut end = LinkMessage::default();
        end.attributes = vec![IfName(name.into()), NumRxQueues(1), NumTxQueues(1), more];
        end
    };
    let peer = InfoData::Veth(InfoVeth::Peer(end(NetNsFd(peer_namespace))));
    let info = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(peer)]);
    request(Message::NewLink(end(info)))
        .context("cannot make a veth pair: load the veth module, or use --loopback")
}

pub(super) fn set_up(name: &str) -> Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = if_nametoindex(name)?;
    (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
    request(Message::SetLink(link)).with_context(|| format!("cannot bring {name} up"))
}

pub(super) fn add_address(name: &str, address: Ipv4Addr, prefix: u8) -> Result<()> {
    let mut new = AddressMessage::default();
    (new.header.family, new.header.prefix_len) = (AddressFamily::Inet, prefix);
    new.header.index = if_nametoindex(name)?;
    new.attributes.push(AddressAttribute::Local(address.into()));
    request(Message::NewAddress(new)).with_context(|| format!("cannot add {address} to {name}"))
}

fn request(message: Message) -> Result<()> {
    let mut request = NetlinkMessage::from(message);
    request.header.flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE;
    request.finalize();
    let (mut socket, mut octets) = (Socket::new(AF_NETLINK.into(), Type::RAW, None)?, [0; 1024]);
    request.serialize(&mut octets);
    socket.send(&octets[..request.buffer_len()])?;
    let length = socket.read(&mut octets)?;
    match NetlinkMessage::<Message>::deserialize(&octets[..length])?.payload {
        NetlinkPayload::Error(error) if error.code.is_some() => Err(io::Error::from(error).into()),
        _ => Ok(()),
    }
}
