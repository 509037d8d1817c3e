//! The generator on AF_XDP.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nbgw_io::{Endpoint, EndpointSettings, Waiting};
use nbgw_wire::ethernet::Mac;
use nbgw_wire::ids::{Dscp, Port};
use nbgw_wire::udp;

use super::Datagram;
use crate::site::{Lane, MUX_PORT};

const DISCARD_PORT: u16 = 9;
const ARP_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Xdp {
    endpoint: Endpoint,
    next_hops: Vec<(Ipv4Addr, Mac)>,
}

impl Xdp {
    /// Takes every unprivileged UDP port of the lanes' far addresses.
    pub(crate) fn open(interface: &str, lanes: &[Lane]) -> Result<Self> {
        let mut next_hops: Vec<(Ipv4Addr, Mac)> = Vec::new();
        for lane in lanes {
            if next_hops.iter().all(|(subject, _)| *subject != lane.subject) {
                next_hops.push((lane.subject, resolve(interface, lane)?));
            }
        }
        let endpoint =
            open_endpoint(interface, lanes.iter().map(|lane| lane.far), Waiting::default());
        Ok(Self { endpoint: endpoint?, next_hops })
    }

    #[inline]
    pub(super) fn send(&mut self, from: SocketAddrV4, to: SocketAddrV4, payload: &[u8]) -> bool {
        let Some((_, mac)) = self.next_hops.iter().find(|(address, _)| address == to.ip()) else {
            return false;
        };
        let (source, destination) = (from.into(), to.into());
        self.endpoint.send(*mac, &udp::Datagram { source, destination, dscp: Dscp::EF, payload })
    }

    pub(super) fn flush(&mut self) {
        self.endpoint.flush();
    }

    #[inline]
    pub(super) fn receive(&mut self, mut each: impl FnMut(&Datagram<'_>)) -> usize {
        self.endpoint.receive(|_, datagram, arrived| {
            if let SocketAddr::V4(to) = datagram.destination {
                each(&Datagram { to, payload: datagram.payload, arrived_ns: arrived.0 });
            }
        })
    }

    pub(super) fn overruns(&self) -> u64 {
        let drops = self.endpoint.drops();
        drops.rx_ring_full + drops.send_failed
    }

    /// Returns every packet for `addresses` to its sender, for as long as the process lives.
    pub(crate) fn echo(
        interface: &str,
        addresses: &[Ipv4Addr],
        waiting: Waiting,
        ready: impl FnOnce(),
    ) -> Result<()> {
        let mut endpoint = open_endpoint(interface, addresses.iter().copied(), waiting)?;
        ready();
        endpoint.echo(&false.into());
        Ok(())
    }
}

fn open_endpoint(
    interface: &str,
    addresses: impl Iterator<Item = Ipv4Addr>,
    waiting: Waiting,
) -> Result<Endpoint> {
    let ports =
        addresses.map(|address| (address.into(), Port(MUX_PORT)..=Port(u16::MAX))).collect();
    let interface = interface.into();
    Ok(Endpoint::open(&EndpointSettings { interface, waiting, ports, ..Default::default() })?)
}

/// Has the kernel find the subject's MAC address, by sending it an empty datagram.
fn resolve(interface: &str, lane: &Lane) -> Result<Mac> {
    let Lane { far, subject, .. } = lane;
    let socket = UdpSocket::bind((*far, 0))
        .with_context(|| format!("{far} is not an address of this host: add it to {interface}"))?;
    let deadline = Instant::now() + ARP_PATIENCE;
    while Instant::now() < deadline {
        // A link that has just come up may refuse this; the table is what counts.
        let _ = socket.send_to(&[], (*subject, DISCARD_PORT));
        std::thread::sleep(Duration::from_millis(2));
        let table = std::fs::read_to_string("/proc/thread-self/net/arp")?;
        if let Some(mac) = find_neighbour(&table, interface, *subject) {
            return Ok(mac);
        }
    }
    bail!("{subject} does not answer ARP on {interface}: it must be on the same link and subnet")
}

fn find_neighbour(table: &str, interface: &str, address: Ipv4Addr) -> Option<Mac> {
    const INCOMPLETE: &str = "0x0";
    table.lines().find_map(|line| {
        let columns: Vec<_> = line.split_whitespace().collect();
        let [ip, _, flags, mac, _, device] = columns[..] else { return None };
        if ip.parse() != Ok(address) || flags == INCOMPLETE || device != interface {
            return None;
        }
        let octets = mac.split(':').map(|octet| u8::from_str_radix(octet, 16).ok());
        Some(Mac(octets.collect::<Option<Vec<_>>>()?.try_into().ok()?))
    })
}
