//! Finds the UDP datagram in a captured frame. Checksums are not looked at: a capture made on the
//! sender has them unfinished.

use std::net::SocketAddr;

use etherparse::defrag::IpDefragPool;
use etherparse::{IpNumber, LaxIpSlice, SlicedPacket, UdpSlice};
use nbgw_wire::ids::Dscp;
use pcap_file::DataLink;

/// A datagram is given up when this many other fragments have come since its last.
const FRAGMENTS_KEPT: u64 = 1024;

/// One direction between two ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Flow {
    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source }
    }

    /// Between the same addresses.
    pub(crate) fn with_ports(mut self, source: u16, destination: u16) -> Self {
        self.source.set_port(source);
        self.destination.set_port(destination);
        self
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Udp<'a> {
    pub flow: Flow,
    pub dscp: Dscp,
    /// Of its length on the wire: zeros stand for what was not captured.
    pub payload: &'a [u8],
    /// How many octets of the payload were captured.
    pub captured: usize,
}

impl Udp<'_> {
    pub fn is_whole(&self) -> bool {
        self.captured == self.payload.len()
    }
}

/// Where a link's header has its EtherType, if anywhere, and the length of that header. `None` for
/// a link that is not read.
pub(super) fn link_header(link: DataLink) -> Option<(Option<usize>, usize)> {
    match link {
        DataLink::ETHERNET => Some((Some(12), 14)),
        DataLink::LINUX_SLL => Some((Some(14), 16)),
        DataLink::LINUX_SLL2 => Some((Some(0), 20)),
        DataLink::NULL | DataLink::LOOP => Some((None, 4)),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Some((None, 0)),
        _ => None,
    }
}

/// The IP packet in a frame, behind any VLAN tags.
pub(super) fn ip_packet(link: DataLink, frame: &[u8]) -> Option<&[u8]> {
    let (ether_type_at, mut start) = link_header(link)?;
    let Some(mut ether_type_at) = ether_type_at else { return frame.get(start..) };
    loop {
        match u16::from_be_bytes(*frame.get(ether_type_at..)?.first_chunk()?) {
            0x0800 | 0x86dd => return frame.get(start..),
            0x8100 | 0x88a8 | 0x9100 => (ether_type_at, start) = (start + 2, start + 4),
            _ => return None,
        }
    }
}

#[derive(Default)]
pub(super) struct Extractor {
    fragments: IpDefragPool<u64, ()>,
    fragments_seen: u64,
    /// A datagram that was put together, or filled up.
    made: Vec<u8>,
}

impl Extractor {
    /// `None` for anything but a UDP datagram, or the fragment that completes one.
    pub(super) fn udp<'a>(&'a mut self, packet: &'a [u8], truncated: bool) -> Option<Udp<'a>> {
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let class = match &ip {
            LaxIpSlice::Ipv4(_) => packet[1],
            LaxIpSlice::Ipv6(v6) => v6.header().traffic_class(),
        };
        let body = ip.payload();
        if body.ip_number != IpNumber::UDP {
            return None;
        }
        let length = match *body.payload {
            [_, _, _, _, high, low, _, _, ..] => usize::from(u16::from_be_bytes([high, low])),
            _ => 0,
        };
        let (segment, missing) = if body.fragmented {
            self.reassemble(packet)?;
            (&self.made[..], 0)
        } else if truncated && length > body.payload.len() {
            self.made.clear();
            self.made.extend_from_slice(body.payload);
            self.made.resize(length, 0);
            (&self.made[..], length - body.payload.len())
        } else {
            (body.payload, 0)
        };
        let udp = UdpSlice::from_slice(segment).ok()?;
        let flow = Flow {
            source: SocketAddr::new(ip.source_addr(), udp.source_port()),
            destination: SocketAddr::new(ip.destination_addr(), udp.destination_port()),
        };
        let (dscp, payload) = (Dscp::new(class >> 2).unwrap_or_default(), udp.payload());
        Some(Udp { flow, dscp, payload, captured: payload.len() - missing })
    }

    #[cold]
    fn reassemble(&mut self, packet: &[u8]) -> Option<()> {
        self.fragments_seen += 1;
        let now = self.fragments_seen;
        if now.is_multiple_of(FRAGMENTS_KEPT) {
            self.fragments.retain(|last| last + FRAGMENTS_KEPT >= now);
        }
        let sliced = SlicedPacket::from_ip(packet).ok()?;
        self.made = self.fragments.process_sliced_packet(&sliced, now, ()).ok()??.payload;
        Some(())
    }
}
