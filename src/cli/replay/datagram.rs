//! Finds the UDP datagram in a captured frame. Checksums are not looked at: a capture made on the
//! sender has them unfinished.

use std::net::{IpAddr, SocketAddr};

use anyhow::bail;
use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use pcap_file::DataLink;

use super::capture::Frame;

/// A datagram that stays incomplete for so many is given up, as each can hold 64 KiB.
const FRAGMENTS_AWAITED: u64 = 1024;

/// Source, destination and payload.
type Udp = (SocketAddr, SocketAddr, Vec<u8>);

#[derive(Default)]
pub(super) struct Extractor {
    /// Each with the number of the last fragment that added to it.
    fragments: IpDefragPool<u64, ()>,
    fragments_seen: u64,
    /// Frames that were of no use, because the capture kept only their start.
    pub truncated: u64,
}

impl Extractor {
    /// `None` for anything but a whole UDP datagram, or the fragment that completes one.
    pub(super) fn udp(&mut self, frame: &Frame) -> anyhow::Result<Option<Udp>> {
        let data = &frame.data[..];
        let packet = match frame.link {
            DataLink::ETHERNET => SlicedPacket::from_ethernet(data).ok(),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(data).ok(),
            DataLink::NULL | DataLink::LOOP => {
                data.get(4..).and_then(|packet| SlicedPacket::from_ip(packet).ok())
            }
            DataLink::LINUX_SLL => cooked(data, 14, 16),
            DataLink::LINUX_SLL2 => cooked(data, 0, 20),
            other => {
                bail!("its link type is {other:?}; capture Ethernet, Linux cooked or raw IP frames")
            }
        };
        self.truncated += u64::from(packet.is_none() && frame.truncated);
        Ok(packet.and_then(|packet| self.reassemble(&packet)))
    }

    fn reassemble(&mut self, packet: &SlicedPacket<'_>) -> Option<Udp> {
        let (from, to): (IpAddr, IpAddr) = match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Arp(_) => return None,
        };
        let open = |udp: &UdpSlice<'_>| {
            (
                (from, udp.source_port()).into(),
                (to, udp.destination_port()).into(),
                udp.payload().to_vec(),
            )
        };
        if let Some(TransportSlice::Udp(udp)) = &packet.transport {
            return Some(open(udp));
        }
        packet.is_ip_payload_fragmented().then_some(())?;
        self.fragments_seen += 1;
        if self.fragments_seen.is_multiple_of(FRAGMENTS_AWAITED) {
            self.fragments.retain(|last| self.fragments_seen - last <= FRAGMENTS_AWAITED);
        }
        let whole =
            self.fragments.process_sliced_packet(packet, self.fragments_seen, ()).ok()??;
        let udp = UdpSlice::from_slice(&whole.payload).ok()?;
        (whole.ip_number == IpNumber::UDP).then(|| open(&udp))
    }
}

/// A Linux cooked header of `length` octets, with its EtherType at `protocol`.
fn cooked(data: &[u8], protocol: usize, length: usize) -> Option<SlicedPacket<'_>> {
    let (header, packet) = data.split_at_checked(length)?;
    let ether_type = EtherType(u16::from_be_bytes([header[protocol], header[protocol + 1]]));
    SlicedPacket::from_ether_type(ether_type, packet).ok()
}
