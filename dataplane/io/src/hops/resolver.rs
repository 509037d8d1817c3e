//! The thread that keeps next hops current.
//!
//! Traffic that bypasses the kernel never makes it resolve or confirm a neighbour, so this thread
//! tells it which ones are in use, and follows what it announces. It also runs the [`Watch`].

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use nbgw_engine::{Nanos, NetworkId};
use nbgw_wire::ethernet::Tags;
use nix::poll::{PollFd, PollFlags, poll};

use super::{Hop, Hops, Peer};
use crate::doorbell::Doorbell;
use crate::netlink::{Change, Changes, Neighbour, NeighbourKey, Netlink, Vlan, tags_down_to};
use crate::uplink::Home;
use crate::watch::Watch;
use crate::{Error, now};

/// How often unconfirmed neighbours are refreshed: the kernel's own interval between probes.
const REFRESH: Nanos = Nanos::from_millis(1000);

/// How often unused peers expire, and routes are looked up afresh in case one changed unannounced.
const SWEEP: Nanos = Nanos::from_millis(30_000);

/// Routes change in bursts, and each reload asks about every peer.
const RELOAD_SPACING: Nanos = Nanos::from_millis(100);

const WARNING_SPACING: Nanos = Nanos::from_millis(10_000);

/// Questions that one thread can have open. One that is lost is asked again by the next packet.
const QUESTIONS: usize = 1024;

/// Where an XDP network is.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub(crate) home: Home,
    /// The index of the device that its routes should lead to.
    pub(crate) uplink: u32,
    /// The configured VLAN, if any.
    pub(crate) tags: Tags,
}

/// One thread's way to the next hops.
pub(crate) struct Asker {
    pub(crate) hops: Arc<Hops>,
    questions: rtrb::Producer<Peer>,
    doorbell: Arc<Doorbell>,
}

impl Asker {
    /// As [`Hops::link`]; an unknown peer is passed to the resolver.
    #[inline]
    pub(crate) fn link(&mut self, peer: Peer) -> Option<nbgw_wire::ethernet::Link> {
        self.hops.link(peer, || {
            let _ = self.questions.push(peer);
            self.doorbell.ring();
        })
    }
}

/// Stops the thread when dropped.
pub(crate) struct Resolver {
    /// The thread runs for as long as this is open.
    lifeline: Option<rtrb::Producer<Peer>>,
    doorbell: Arc<Doorbell>,
    thread: Option<JoinHandle<()>>,
}

impl Resolver {
    /// `sites` has an entry for each network. Gives an [`Asker`] for each of `threads`.
    pub(crate) fn start(
        sites: Vec<Option<Site>>,
        threads: usize,
        mut watch: Watch,
    ) -> Result<(Self, Vec<Asker>), Error> {
        let hops = Arc::new(Hops::new(sites.len()));
        let changes = Changes::open().map_err(Error::system("open a netlink socket"))?;
        let mut netlink = Netlink::open()?;
        watch.follow_links(&mut netlink, &hops);
        let doorbell = Arc::new(Doorbell::new()?);
        let (mut producers, questions): (Vec<_>, _) =
            (0..=threads).map(|_| rtrb::RingBuffer::new(QUESTIONS)).unzip();
        let lifeline = producers.pop();
        let asker = |questions| Asker { hops: hops.clone(), questions, doorbell: doorbell.clone() };
        let askers = producers.into_iter().map(asker).collect();
        let state = State {
            netlink,
            sites,
            hops,
            peers: HashMap::new(),
            neighbours: HashMap::new(),
            vlans: HashMap::new(),
            warnings: Spaced::new(WARNING_SPACING),
        };
        let bell = doorbell.clone();
        let thread = std::thread::Builder::new().name("nbgw-routes".into()).spawn(move || {
            // To mark neighbours as used.
            crate::keep_capabilities(&[crate::Capability::CAP_NET_ADMIN]);
            state.run(questions, &bell, changes, watch)
        });
        let thread = Some(thread.map_err(Error::system("start a thread"))?);
        Ok((Self { lifeline, doorbell, thread }, askers))
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        self.lifeline = None;
        self.doorbell.ring();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Something that may happen at most once in an interval.
struct Spaced {
    interval: Nanos,
    next: Nanos,
}

impl Spaced {
    fn new(interval: Nanos) -> Self {
        Self { interval, next: Nanos(0) }
    }

    fn is_due(&mut self) -> bool {
        let now = now();
        let due = now >= self.next;
        if due {
            self.next = now + self.interval;
        }
        due
    }
}

#[derive(Clone, Copy)]
struct Route {
    via: NeighbourKey,
    tags: Tags,
}

#[derive(Default)]
struct Watched {
    neighbour: Neighbour,
    peers: HashSet<Peer>,
}

struct State {
    netlink: Netlink,
    sites: Vec<Option<Site>>,
    hops: Arc<Hops>,
    /// `None` for a peer that only the kernel can reach.
    peers: HashMap<Peer, Option<Route>>,
    neighbours: HashMap<NeighbourKey, Watched>,
    vlans: HashMap<u32, Option<Vlan>>,
    warnings: Spaced,
}

impl State {
    fn run(
        mut self,
        mut questions: Vec<rtrb::Consumer<Peer>>,
        doorbell: &Doorbell,
        mut changes: Changes,
        mut watch: Watch,
    ) {
        let [mut refresh, mut sweep, mut reload] =
            [REFRESH, SWEEP, RELOAD_SPACING].map(Spaced::new);
        let mut outdated = false;
        loop {
            doorbell.silence();
            doorbell.arm();
            if questions.last().is_none_or(rtrb::Consumer::is_abandoned) {
                return;
            }
            let mut changed = false;
            while let Some(change) = changes.take() {
                match change {
                    Change::Neighbour(key, neighbour) => self.update(key, neighbour),
                    Change::Anything => changed = true,
                }
            }
            // A bond's failover cannot wait for the next reload.
            if changed {
                watch.follow_links(&mut self.netlink, &self.hops);
                outdated = true;
            }
            for asker in &mut questions {
                for _ in 0..asker.slots() {
                    asker.pop().into_iter().for_each(|peer| self.add(peer));
                }
            }
            if sweep.is_due() {
                self.hops.routed.sweep();
                self.hops.learned.sweep();
                outdated = true;
            }
            if outdated && reload.is_due() {
                outdated = false;
                self.reload();
            }
            if refresh.is_due() {
                self.refresh();
                watch.follow_links(&mut self.netlink, &self.hops);
                watch.look(&self.hops, |network| self.why_no_hop(network));
            }
            let until = if outdated { reload.next } else { refresh.next };
            let mut sources =
                [doorbell.as_fd(), changes.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = poll(&mut sources, (until - now()).0.div_ceil(1_000_000) as u16);
        }
    }

    fn add(&mut self, peer: Peer) {
        if !self.hops.routed.contains(peer) && self.hops.routed.set(peer, None) {
            self.resolve(peer);
        }
    }

    fn resolve(&mut self, peer: Peer) {
        let route = self.route(peer);
        self.peers.insert(peer, route);
        let Some(Route { via, tags }) = route else {
            self.hops.routed.set(peer, None);
            return;
        };
        let watched = self.neighbours.entry(via).or_insert_with(|| Watched {
            neighbour: confirm(&mut self.netlink, via),
            peers: HashSet::new(),
        });
        watched.peers.insert(peer);
        self.hops.routed.set(peer, watched.neighbour.mac.map(|mac| Hop { mac, tags }));
    }

    fn route(&mut self, peer: Peer) -> Option<Route> {
        let site = self.sites.get(usize::from(peer.network.0))?.as_ref()?;
        let via = self.netlink.route(site.home.address, site.home.vrf, peer.address)?;
        let vlan = |index| *self.vlans.entry(index).or_insert_with(|| self.netlink.vlan(index));
        let tags = tags_down_to(site.uplink, via.interface, vlan)?;
        Some(Route { via, tags: if site.tags == Tags::NONE { tags } else { site.tags } })
    }

    fn update(&mut self, key: NeighbourKey, neighbour: Neighbour) {
        let Some(watched) = self.neighbours.get_mut(&key) else { return };
        let before = std::mem::replace(&mut watched.neighbour, neighbour);
        if before.mac != neighbour.mac {
            for peer in &watched.peers {
                let route = self.peers.get(peer).copied().flatten();
                self.hops.routed.set(
                    *peer,
                    route.zip(neighbour.mac).map(|(route, mac)| Hop { mac, tags: route.tags }),
                );
            }
        }
        if neighbour.failed && self.warnings.is_due() {
            tracing::warn!(
                "the next hop {} does not answer ARP or neighbour discovery",
                key.address
            );
        }
    }

    fn refresh(&mut self) {
        let unconfirmed =
            self.neighbours.iter().filter(|(_, watched)| !watched.neighbour.confirmed);
        for key in unconfirmed.map(|(key, _)| *key).collect::<Vec<_>>() {
            let neighbour = confirm(&mut self.netlink, key);
            self.update(key, neighbour);
        }
    }

    /// Names a peer that only the kernel can send to, with the reason and the remedy.
    fn why_no_hop(&self, network: NetworkId) -> Option<String> {
        let is_there =
            |peer: &Peer| peer.network == network && !self.hops.host.contains(&peer.address);
        self.peers.iter().filter(|(peer, _)| is_there(peer)).find_map(|(peer, route)| {
            let peer = peer.address;
            let Some(Route { via, .. }) = route else {
                return Some(format!(
                    "no plain route to {peer} leaves by it; see `ip route get {peer}`"
                ));
            };
            let is_silent = self.neighbours.get(via)?.neighbour.mac.is_none();
            is_silent.then(|| format!("the next hop {} does not answer; check it", via.address))
        })
    }

    /// Asks the kernel everything again. Workers use the old answers until the new ones are in.
    fn reload(&mut self) {
        self.vlans.clear();
        self.neighbours.clear();
        for peer in std::mem::take(&mut self.peers).into_keys() {
            if self.hops.routed.contains(peer) {
                self.resolve(peer);
            }
        }
    }
}

/// Reads a neighbour, and has the kernel look for it unless it is known to be there.
fn confirm(netlink: &mut Netlink, key: NeighbourKey) -> Neighbour {
    let neighbour = netlink.neighbour(key);
    if !neighbour.confirmed {
        netlink.use_neighbour(key);
    }
    neighbour
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_are_rate_limited() {
        let mut warnings = Spaced::new(Nanos::from_millis(3_600_000));
        assert_eq!((0..1000).filter(|_| warnings.is_due()).count(), 1);
    }
}
