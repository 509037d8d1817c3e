//! Sends from any port of an XDP network through the kernel, which routes the packet and holds it
//! while the neighbour is resolved.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nbgw_engine::{DropReason, MAX_DATAGRAM};
use nbgw_wire::ids::Port;
use nbgw_wire::udp::Datagram;
use socket2::{Protocol, Socket, Type};

use crate::Error;
use crate::sys::{grow_send_buffer, set_option};
use crate::uplink::Home;

/// Packets held for a silent neighbour count against this, 208 KiB for each by default, and must
/// not crowd out those for others.
const SEND_BUFFER: libc::c_int = 32 << 20;

pub(crate) struct RawSender {
    socket: Socket,
    packet: Box<[u8]>,
}

impl RawSender {
    pub(crate) fn open(home: Home, interface: &str) -> Result<Self, Error> {
        let address = home.address;
        let whole_packets = Some(Protocol::from(libc::IPPROTO_RAW));
        let socket = Socket::new(super::domain(address), Type::RAW.nonblocking(), whole_packets)
            .map_err(Error::privileged(interface, "open a raw socket"))?;
        // Routing rules go by the bound address.
        super::bind(&socket, home, Port(0))?;
        // Without this the kernel hides that a full or dead link has dropped the packet.
        let _ = match address {
            IpAddr::V4(_) => set_option(&socket, libc::SOL_IP, libc::IP_RECVERR, 1),
            IpAddr::V6(_) => set_option(&socket, libc::SOL_IPV6, libc::IPV6_RECVERR, 1),
        };
        grow_send_buffer(&socket, SEND_BUFFER);
        let longest = nbgw_wire::udp::header_octets(address) + MAX_DATAGRAM;
        Ok(Self { socket, packet: vec![0; longest].into() })
    }

    #[cold]
    pub(crate) fn send(&mut self, datagram: &Datagram<'_>) -> Result<(), DropReason> {
        let length = datagram.emit_packet(&mut self.packet).ok_or(DropReason::TooLong)?;
        let peer = SocketAddr::new(datagram.destination.ip(), 0);
        match self.socket.send_to(&self.packet[..length], &peer.into()) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(DropReason::TxRingFull),
            Err(_) => Err(DropReason::SendFailed),
        }
    }
}
