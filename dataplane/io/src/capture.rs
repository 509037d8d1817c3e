//! Copies of the datagrams of chosen ports, taken where they enter and leave a worker.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use nbgw_engine::{Counter64, Directory, Inbound, Nanos, NetworkId, Outbound};
use nbgw_wire::ids::{Dscp, Port};
use nbgw_wire::mux::Entries;
use nbgw_wire::udp::Datagram;

use crate::mailbox::Order;
use crate::{Dataplane, Error, records};

/// For each worker: half a second of a call of eight 1 ms circuits, both ways.
const RING_OCTETS: usize = 4 << 20;

const WORDS_PER_NETWORK: usize = (1 << 16) / 64;

/// The time; the peer's address; its port, ours and the length; the network, the way and the DSCP.
const LABEL_OCTETS: usize = 8 + 16 + 6 + 3;

/// A datagram of a capture. Of a multiplex, it holds only the entries of the chosen ports.
#[derive(Clone, Copy, Debug)]
pub struct Captured<'a> {
    pub at: Nanos,
    pub sent: bool,
    /// The DSCP of one that was received is not known, and is given as zero.
    pub datagram: Datagram<'a>,
    /// The payload's length with the other ports' entries.
    pub whole_octets: usize,
}

/// A bit for each port of each network. Control alone writes it.
struct Chosen(Box<[Counter64]>);

impl Chosen {
    fn place(&self, network: NetworkId, port: Port) -> (&Counter64, u64) {
        let word = usize::from(network.0) * WORDS_PER_NETWORK + usize::from(port.0 / 64);
        (&self.0[word], 1 << (port.0 % 64))
    }

    fn contains(&self, network: NetworkId, port: Port) -> bool {
        let (word, bit) = self.place(network, port);
        word.get() & bit != 0
    }

    fn set(&self, (network, port): (NetworkId, Port), chosen: bool) {
        let (word, bit) = self.place(network, port);
        word.set(if chosen { word.get() | bit } else { word.get() & !bit });
    }
}

/// A worker's end of a capture.
pub(crate) struct Tap {
    directory: Arc<Directory>,
    chosen: Arc<Chosen>,
    ring: records::Writer,
    missed: Arc<Counter64>,
    /// The chosen entries of one multiplex. It has room for any.
    share: Vec<u8>,
}

impl Tap {
    #[cold]
    #[inline(never)]
    pub(crate) fn received(&mut self, datagram: &Inbound<'_>, at: Nanos) {
        let Inbound { network, local_port, remote, payload } = *datagram;
        self.copy(at, false, &Outbound { network, local_port, remote, dscp: NO_DSCP, payload });
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn sent(&mut self, datagram: &Outbound<'_>) {
        self.copy(Nanos(0), true, datagram);
    }

    /// An `at` of zero is now: the clock is read only for what is kept.
    fn copy(&mut self, at: Nanos, sent: bool, datagram: &Outbound<'_>) {
        let Outbound { network, local_port, payload, .. } = *datagram;
        let mux_ports = self.directory.layout().networks[usize::from(network.0)].mux_ports;
        let kept = if mux_ports.contains(local_port) {
            self.take_share(network, sent, payload);
            Some(&self.share[..]).filter(|share| !share.is_empty())
        } else {
            self.chosen.contains(network, local_port).then_some(payload)
        };
        let Some(kept) = kept else { return };
        let at = if at == Nanos(0) { crate::now() } else { at };
        if self.ring.push([&label(at, sent, datagram), kept]) {
            self.ring.publish();
        } else {
            self.missed.add(1);
        }
    }

    /// Our port is the Mux ID of what arrives, and the Source ID of what leaves (TS 29.414 6.4.2.3).
    fn take_share(&mut self, network: NetworkId, sent: bool, multiplex: &[u8]) {
        self.share.clear();
        let mut entries = Entries(multiplex);
        while let (rest, Some(entry)) = (entries.0, entries.next()) {
            let Ok(entry) = entry else { continue };
            let ours = if sent { entry.header.source_id } else { entry.header.mux_id };
            if self.chosen.contains(network, ours.port()) {
                self.share.extend_from_slice(&rest[..rest.len() - entries.0.len()]);
            }
        }
    }
}

const NO_DSCP: Dscp = Dscp::new(0).unwrap();

fn label(at: Nanos, sent: bool, datagram: &Outbound<'_>) -> [u8; LABEL_OCTETS] {
    let peer = match datagram.remote.ip() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    let mut label = [0; LABEL_OCTETS];
    label[..8].copy_from_slice(&at.0.to_ne_bytes());
    label[8..24].copy_from_slice(&peer.octets());
    let words = [datagram.remote.port(), datagram.local_port.0, datagram.payload.len() as u16];
    label[24..30].copy_from_slice(words.map(u16::to_ne_bytes).as_flattened());
    label[30..].copy_from_slice(&[datagram.network.0, sent.into(), datagram.dscp.get()]);
    label
}

fn parse<'a>(directory: &Directory, record: &'a [u8]) -> Option<Captured<'a>> {
    let (at, rest) = record.split_first_chunk()?;
    let (peer, rest) = rest.split_first_chunk::<16>()?;
    let (&[r0, r1, l0, l1, w0, w1, network, sent, dscp], payload) = rest.split_first_chunk()?;
    let [remote_port, local_port, whole] = [[r0, r1], [l0, l1], [w0, w1]].map(u16::from_ne_bytes);
    let (address, peer) = (directory.layout().networks[usize::from(network)].address, *peer);
    let peer = IpAddr::V6(Ipv6Addr::from(peer));
    let peer = if address.is_ipv4() { peer.to_canonical() } else { peer };
    let (local, remote) =
        (SocketAddr::new(address, local_port), SocketAddr::new(peer, remote_port));
    let (source, destination) = if sent == 1 { (local, remote) } else { (remote, local) };
    Some(Captured {
        at: Nanos(u64::from_ne_bytes(*at)),
        sent: sent == 1,
        datagram: Datagram { source, destination, dscp: Dscp::new(dscp)?, payload },
        whole_octets: whole.into(),
    })
}

/// Control's end of a capture.
pub struct Capture {
    directory: Arc<Directory>,
    chosen: Arc<Chosen>,
    ports: Vec<(NetworkId, Port)>,
    rings: Vec<(records::Reader, Arc<Counter64>)>,
}

impl Capture {
    /// Takes the datagrams of these local ports from now on, and of no others.
    pub fn choose(&mut self, ports: Vec<(NetworkId, Port)>) {
        ports.iter().for_each(|port| self.chosen.set(*port, true));
        let gone = self.ports.iter().filter(|port| !ports.contains(port));
        gone.for_each(|port| self.chosen.set(*port, false));
        self.ports = ports;
    }

    /// Passes on what has been copied by now, one worker's after another's.
    pub fn read(&mut self, mut each: impl FnMut(Captured<'_>)) {
        for (ring, _) in &mut self.rings {
            ring.poll();
            ring.read(usize::MAX, |record| {
                each(parse(&self.directory, record).expect("a worker wrote this record"));
            });
        }
    }

    /// Datagrams that were carried but not copied, since `read` fell behind.
    pub fn missed(&self) -> u64 {
        self.rings.iter().map(|(_, missed)| missed.get()).sum()
    }
}

impl Dataplane {
    /// Starts a capture of no port yet, in place of any other.
    pub fn start_capture(&mut self) -> Result<Capture, Error> {
        let directory = self.directory.clone();
        let words = directory.layout().networks.len() * WORDS_PER_NETWORK;
        let chosen = Arc::new(Chosen((0..words).map(|_| Counter64::default()).collect()));
        let rings = self.workers.iter().map(|_| records::ring(RING_OCTETS));
        let rings = rings.collect::<Result<Vec<_>, Error>>()?;
        let mut capture = Capture { directory, chosen, ports: Vec::new(), rings: Vec::new() };
        for (worker, (ring, reader)) in self.workers.iter_mut().zip(rings) {
            let missed = Arc::new(Counter64::default());
            capture.rings.push((reader, missed.clone()));
            let (directory, chosen) = (capture.directory.clone(), capture.chosen.clone());
            let share = Vec::with_capacity(u16::MAX.into());
            worker.give(Order::Tap(Some(Box::new(Tap { directory, chosen, ring, missed, share }))));
        }
        Ok(capture)
    }

    /// What the commands submitted so far send is still copied, and can then be read.
    pub fn stop_capture(&mut self) {
        self.workers.iter_mut().for_each(|worker| worker.give(Order::Tap(None)));
        self.settle();
    }
}
