//! Questions to the kernel about its network, over netlink.

mod features;
mod links;
mod routes;

use std::io::{self, Read};
use std::time::Duration;

pub(crate) use features::{XdpFeatures, xdp_features};
pub(crate) use links::{Kind, LinkState, Vlan, tags_down_to};
use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload, NlasIterator};
use netlink_packet_route::RouteNetlinkMessage as Message;
pub(crate) use routes::{Change, Changes, Neighbour, NeighbourKey};
use socket2::{Domain, Protocol, Socket, Type};

use crate::Error;
use crate::sys::set_option;

const LONGEST_MESSAGE: usize = 65_536;
const HEADER_OCTETS: usize = size_of::<libc::nlmsghdr>();

pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(crate) fn open() -> Result<Self, Error> {
        let socket = socket(libc::NETLINK_ROUTE).map_err(Error::system("open a netlink socket"))?;
        // A refusal then holds the kernel's words, and of the request only its header.
        for option in [libc::NETLINK_EXT_ACK, libc::NETLINK_CAP_ACK] {
            let _ = set_option(&socket, libc::SOL_NETLINK, option, 1);
        }
        Ok(Self { socket, sequence: 0, buffer: vec![0; LONGEST_MESSAGE] })
    }

    /// `None` for a refusal or a bare acknowledgement.
    fn request(&mut self, message: Message, flags: u16) -> Option<Message> {
        self.exchange(message, flags).ok().flatten()
    }

    /// A failure has the kernel's words for it, if it gave any.
    fn exchange(
        &mut self,
        message: Message,
        flags: u16,
    ) -> Result<Option<Message>, Option<String>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut octets = vec![0; request.buffer_len()];
        request.serialize(&mut octets);
        self.socket.send(&octets).map_err(|_| None)?;
        loop {
            let length = self.socket.read(&mut self.buffer).map_err(|_| None)?;
            let reply = NetlinkMessage::deserialize(&self.buffer[..length]).map_err(|_| None)?;
            match reply.payload {
                _ if reply.header.sequence_number != self.sequence => {}
                NetlinkPayload::InnerMessage(message) => return Ok(Some(message)),
                NetlinkPayload::Error(refusal) if refusal.code.is_some() => {
                    return Err(words(&refusal.header));
                }
                _ => return Ok(None),
            }
        }
    }
}

fn socket(protocol: libc::c_int) -> io::Result<Socket> {
    let socket =
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(protocol)))?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    Ok(socket)
}

fn words(refusal: &[u8]) -> Option<String> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let text = attribute(refusal.get(HEADER_OCTETS..)?, NLMSGERR_ATTR_MSG)?;
    Some(String::from_utf8_lossy(&text).trim_end_matches('\0').replace('\n', " "))
}

fn attribute(attributes: &[u8], kind: u16) -> Option<Vec<u8>> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    all.find(|attribute| attribute.kind() == kind).map(|attribute| attribute.value().to_vec())
}
