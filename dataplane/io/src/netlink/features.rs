//! What a driver says that it can do with XDP, by the `netdev` family of generic netlink.

use std::io::Read;

use netlink_packet_core::{DefaultNla, Emitable, NLM_F_REQUEST, NetlinkBuffer};
use socket2::Socket;

use super::{HEADER_OCTETS, LONGEST_MESSAGE, attribute};

/// `struct genlmsghdr`.
const COMMAND_OCTETS: usize = 4;

// From `linux/netdev.h`.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct XdpFeatures {
    pub(crate) native: bool,
    pub(crate) zero_copy: bool,
}

/// `None` before Linux 6.3, which does not tell.
pub(crate) fn xdp_features(interface: u32) -> Option<XdpFeatures> {
    let mut socket = super::socket(libc::NETLINK_GENERIC).ok()?;
    let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".into());
    let family =
        ask(&mut socket, libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &name)?;
    let family = attribute(&family, libc::CTRL_ATTR_FAMILY_ID as u16)?.try_into().ok()?;
    let index = DefaultNla::new(NETDEV_A_DEV_IFINDEX, interface.to_ne_bytes().into());
    let device = ask(&mut socket, u16::from_ne_bytes(family), NETDEV_CMD_DEV_GET, &index)?;
    let bits = u64::from_ne_bytes(attribute(&device, NETDEV_A_DEV_XDP_FEATURES)?.try_into().ok()?);
    Some(XdpFeatures {
        native: bits & NETDEV_XDP_ACT_REDIRECT != 0,
        zero_copy: bits & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0,
    })
}

/// Gives the reply's attributes.
fn ask(socket: &mut Socket, family: u16, command: u8, about: &DefaultNla) -> Option<Vec<u8>> {
    let length = HEADER_OCTETS + COMMAND_OCTETS + about.buffer_len();
    let mut octets = vec![0; LONGEST_MESSAGE];
    let mut request = NetlinkBuffer::new(&mut octets[..length]);
    request.set_length(length as u32);
    request.set_message_type(family);
    request.set_flags(NLM_F_REQUEST);
    request.payload_mut()[0] = command;
    about.emit(&mut request.payload_mut()[COMMAND_OCTETS..]);
    socket.send(&octets[..length]).ok()?;
    let length = socket.read(&mut octets).ok()?;
    let reply = NetlinkBuffer::new_checked(&octets[..length]).ok()?;
    reply.payload().get(COMMAND_OCTETS..).filter(|_| reply.message_type() == family).map(Vec::from)
}
