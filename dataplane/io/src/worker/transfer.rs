//! What one worker passes to another.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use nbgw_engine::{NetworkId, Outbound};
use nbgw_wire::ids::{Dscp, Port};

use crate::Error;
use crate::hops::to_ipv6;
use crate::mailbox::Shared;
use crate::records::{self, Reader, Writer};

/// What a worker's incoming rings hold together: 25 ms of a full trunk. None is under the least.
const TOTAL_OCTETS: usize = 16 << 20;
const LEAST_OCTETS: usize = 2 << 20;

/// To and from a codec thread: 300 ms of 200 timeslots.
const CODEC_OCTETS: usize = 1 << 20;

const FOR_ENGINE: u8 = 0;
const TO_SEND: u8 = 1;

pub(crate) enum Record<'a> {
    ForEngine(&'a [u8]),
    /// From a worker that has no queue on the network's interface.
    ToSend(Outbound<'a>),
}

impl<'a> Record<'a> {
    #[inline]
    pub(crate) fn parse(record: &'a [u8]) -> Option<Self> {
        let (&kind, rest) = record.split_first()?;
        if kind == FOR_ENGINE {
            return Some(Self::ForEngine(rest));
        }
        let (&[network, dscp, ipv4], rest) = rest.split_first_chunk()?;
        let (local_port, rest) = rest.split_first_chunk()?;
        let (remote_port, rest) = rest.split_first_chunk()?;
        let (address, payload) = rest.split_first_chunk::<16>()?;
        let address = Ipv6Addr::from(*address);
        let address = if ipv4 == 1 { address.to_canonical() } else { IpAddr::V6(address) };
        Some(Self::ToSend(Outbound {
            network: NetworkId(network),
            local_port: Port(u16::from_ne_bytes(*local_port)),
            remote: SocketAddr::new(address, u16::from_ne_bytes(*remote_port)),
            dscp: Dscp::new(dscp)?,
            payload,
        }))
    }
}

/// The way to one other worker.
pub(crate) struct Colleague {
    ring: Writer,
    shared: Arc<Shared>,
}

impl Colleague {
    #[inline]
    pub(crate) fn hand_to_engine(&mut self, header: &[u8], body: &[u8]) -> bool {
        self.ring.push([&[FOR_ENGINE], header, body])
    }

    #[inline]
    pub(super) fn have_sent(&mut self, datagram: &Outbound<'_>) -> bool {
        let remote = datagram.remote;
        self.ring.push([
            &[TO_SEND, datagram.network.0, datagram.dscp.get(), remote.is_ipv4().into()],
            &datagram.local_port.0.to_ne_bytes(),
            &remote.port().to_ne_bytes(),
            &to_ipv6(remote.ip()).octets(),
            datagram.payload,
        ])
    }

    #[inline]
    pub(crate) fn flush(&mut self) {
        if self.ring.publish() {
            self.shared.doorbell.ring();
        }
    }
}

/// One worker's rings to and from every worker. Its own is there too, so that ids index them.
#[derive(Default)]
pub(crate) struct Mesh {
    pub(crate) outgoing: Vec<Colleague>,
    pub(crate) incoming: Vec<Reader>,
}

/// The meshes of the workers, and then those of the codec threads, which talk only to workers.
pub(crate) fn mesh(
    workers: &[Arc<Shared>],
    codec_threads: &[Arc<Shared>],
) -> Result<Vec<Mesh>, Error> {
    let between_workers = (TOTAL_OCTETS / workers.len()).max(LEAST_OCTETS);
    let all = || workers.iter().chain(codec_threads).enumerate();
    let mut meshes: Vec<Mesh> = all().map(|_| Mesh::default()).collect();
    for (from, _) in all() {
        for (to, shared) in all().filter(|(to, _)| from.min(*to) < workers.len()) {
            let octets = if from.max(to) < workers.len() { between_workers } else { CODEC_OCTETS };
            let (ring, reader) = records::ring(octets)?;
            meshes[from].outgoing.push(Colleague { ring, shared: shared.clone() });
            meshes[to].incoming.push(reader);
        }
    }
    Ok(meshes)
}
