//! Next hops: where on the link a frame for a peer goes, and with which VLAN tags.

mod resolver;
mod table;

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use nbgw_engine::{NetworkId, Outbound};
use nbgw_wire::ethernet::{Link, Mac, Tags};
pub(crate) use resolver::{Asker, Resolver, Site};
use table::Table;

/// Twice the calls of one address, so that each can have a peer of its own.
const ROUTED_SLOTS: usize = 65_536;
const LEARNED_SLOTS: usize = 8192;

/// For hashing by multiplication.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Peer {
    pub(crate) network: NetworkId,
    pub(crate) address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Hop {
    mac: Mac,
    tags: Tags,
}

/// Which way a packet went through the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    In,
    Out,
}

/// Our own end of one network.
#[derive(Default)]
struct Origin {
    mac: AtomicU64,
    /// A bit for each of the uplink's NICs that may send.
    senders: AtomicU64,
    /// By direction.
    detours: [AtomicU64; 2],
}

/// What the resolver and all workers share.
pub(crate) struct Hops {
    /// From the kernel's routes and neighbours.
    routed: Table,
    /// From the tagged frames of peers.
    learned: Table,
    any_learned: AtomicBool,
    /// By network.
    origins: Box<[Origin]>,
    /// The host's addresses at the start, to which there is no way but through the kernel.
    host: HashSet<IpAddr>,
}

impl Hops {
    pub(crate) fn new(networks: usize) -> Self {
        Self {
            routed: Table::new(ROUTED_SLOTS),
            learned: Table::new(LEARNED_SLOTS),
            any_learned: AtomicBool::new(false),
            origins: (0..networks).map(|_| Origin::default()).collect(),
            host: crate::interface::host_addresses().map(|(address, _)| address).collect(),
        }
    }

    /// Tags from the configuration or a route come first, then those that the peer uses. `None` if
    /// the neighbour has not answered, or if the route leaves by another interface. Calls `ask` if
    /// the resolver has yet to hear of the peer.
    #[inline]
    pub(crate) fn link(&self, peer: Peer, ask: impl FnOnce()) -> Option<Link> {
        let mut hop = self.routed.get(peer).unwrap_or_else(|| {
            ask();
            None
        });
        if self.any_learned.load(Relaxed) && hop.is_none_or(|hop| hop.tags == Tags::NONE) {
            hop = self.learned.get(peer).flatten().or(hop);
        }
        let source = mac_from_word(self.origin(peer.network).mac.load(Relaxed));
        hop.map(|Hop { mac, tags }| Link { destination: mac, source, tags })
    }

    /// Takes note of the link header of a frame from `peer`.
    #[inline]
    pub(crate) fn learn(&self, peer: Peer, link: &Link) {
        if link.tags != Tags::NONE {
            self.learned.set(peer, Some(Hop { mac: link.source, tags: link.tags }));
            if !self.any_learned.load(Relaxed) {
                self.any_learned.store(true, Relaxed);
            }
        } else if self.any_learned.load(Relaxed) {
            self.learned.remove(peer);
        }
    }

    /// Which of the uplink's NICs sends a flow. Each keeps to one, and so stays in order.
    #[inline(always)]
    pub(crate) fn sender(&self, flow: &Outbound<'_>) -> Option<usize> {
        let mut senders = self.origin(flow.network).senders.load(Relaxed);
        if senders & senders.wrapping_sub(1) != 0 {
            let ports = u64::from(flow.local_port.0) << 48 | u64::from(flow.remote.port()) << 32;
            let key = ports ^ to_ipv6(flow.remote.ip()).to_bits() as u64;
            let hash = (key ^ key >> 32).wrapping_mul(GOLDEN_RATIO) >> 32;
            for _ in 0..(hash * u64::from(senders.count_ones())) >> 32 {
                senders &= senders - 1;
            }
        }
        (senders != 0).then(|| senders.trailing_zeros() as usize)
    }

    /// Counts a packet that went through the kernel though a NIC could have carried it.
    #[cold]
    pub(crate) fn note_detour(&self, peer: Peer, direction: Direction) {
        if !peer.address.is_loopback() && !self.host.contains(&peer.address) {
            self.origin(peer.network).detours[direction as usize].fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn take_detours(&self, network: NetworkId, direction: Direction) -> u64 {
        self.origin(network).detours[direction as usize].swap(0, Relaxed)
    }

    pub(crate) fn set_origin(&self, network: NetworkId, mac: Mac, senders: u64) {
        self.origin(network).mac.store(mac_to_word(mac), Relaxed);
        self.origin(network).senders.store(senders, Relaxed);
    }

    #[inline(always)]
    fn origin(&self, network: NetworkId) -> &Origin {
        &self.origins[usize::from(network.0)]
    }
}

pub(crate) fn to_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

fn mac_to_word(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

#[inline(always)]
fn mac_from_word(word: u64) -> Mac {
    let [mac @ .., _, _] = word.to_le_bytes();
    Mac(mac)
}
