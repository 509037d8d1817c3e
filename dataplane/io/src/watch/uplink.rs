//! Follows one uplink: which of its NICs may send, and what goes wrong on it.

use nbgw_engine::{Directory, DropReason, NetworkId, WorkerId};
use nbgw_wire::udp::header_octets;

use super::queue::QueueWatch;
use super::{Trouble, TroubleKind};
use crate::hops::{Direction, Hops};
use crate::netlink::{LinkState, Netlink};
use crate::xdp::Gauge;
use crate::{Interface, Uplink};

/// More than RTCP sends, or a call while its next hop is resolved: packets between two looks.
const DETOURS_OF_MEDIA: u64 = 10;
/// Looks in a row with so many, before they are reported.
const LOOKS_OF_DETOUR: u32 = 5;

struct NicWatch {
    queues: Vec<(Gauge, QueueWatch)>,
    /// `None` while it is gone.
    state: Option<LinkState>,
    may_send: bool,
    /// The NIC's count, as far as it is in ours.
    overruns: Option<u64>,
}

pub(crate) struct UplinkWatch {
    uplink: Uplink,
    networks: Vec<NetworkId>,
    /// `None` while it is gone.
    state: Option<LinkState>,
    nics: Vec<NicWatch>,
    /// By direction.
    looks_of_detour: [u32; 2],
    /// What the last look at the traffic found.
    of_traffic: Vec<Trouble>,
}

impl UplinkWatch {
    /// `gauges` has the queues of each NIC.
    pub(crate) fn new(uplink: Uplink, networks: Vec<NetworkId>, gauges: Vec<Vec<Gauge>>) -> Self {
        let watch = |gauges: Vec<Gauge>| NicWatch {
            queues: gauges.into_iter().map(|gauge| (gauge, QueueWatch::default())).collect(),
            state: None,
            may_send: false,
            overruns: None,
        };
        let nics = gauges.into_iter().map(watch).collect();
        Self {
            uplink,
            networks,
            state: None,
            nics,
            looks_of_detour: [0; 2],
            of_traffic: Vec::new(),
        }
    }

    pub(super) fn follow_links(&mut self, netlink: &mut Netlink, hops: &Hops) {
        let Uplink { interface, nics } = &self.uplink;
        self.state = netlink.link(interface.index);
        for (Interface { index, .. }, nic) in nics.iter().zip(&mut self.nics) {
            let is_uplink = *index == interface.index;
            nic.state = if is_uplink { self.state.clone() } else { netlink.link(*index) };
            nic.may_send = nic.state.as_ref().is_some_and(|it| {
                it.has_carrier && (is_uplink || it.master == Some(interface.index) && !it.stands_by)
            });
        }
        let senders =
            self.nics.iter().rev().fold(0, |bits, nic| bits << 1 | u64::from(nic.may_send));
        let mac = self.state.as_ref().map_or(self.uplink.interface.mac, |state| state.mac);
        self.networks.iter().for_each(|network| hops.set_origin(*network, mac, senders));
    }

    /// Due once a second.
    pub(super) fn look(
        &mut self,
        hops: &Hops,
        directory: &Directory,
        why_no_hop: impl Fn(NetworkId) -> Option<String>,
    ) {
        self.of_traffic.clear();
        let [received, sent] = self.look_at_nics(directory);
        for (direction, fast) in [(Direction::In, received), (Direction::Out, sent)] {
            let slow: u64 = self.networks.iter().map(|it| hops.take_detours(*it, direction)).sum();
            let looks = &mut self.looks_of_detour[direction as usize];
            *looks = if slow >= DETOURS_OF_MEDIA { looks.saturating_add(1) } else { 0 };
            if *looks < LOOKS_OF_DETOUR {
                continue;
            }
            let (kind, verb, why) = match direction {
                Direction::In => (TroubleKind::DetourIn, "arrives", self.why_not_steered()),
                Direction::Out => {
                    let why = self.networks.iter().find_map(|network| why_no_hop(*network));
                    let no_nic = "no NIC that it had at the start may send; mend one, or restart the gateway";
                    (TroubleKind::DetourOut, "leaves", why.unwrap_or_else(|| no_nic.into()))
                }
            };
            let share = if slow > fast { "most" } else { "some" };
            let text = format!("{share} media {verb} through the kernel, since {why}");
            let trouble = Trouble::fault(&self.uplink.interface, kind, &text);
            self.of_traffic.push(Trouble { is_fault: slow > fast, ..trouble });
        }
    }

    /// Gives the packets that were received and sent on the fast path.
    fn look_at_nics(&mut self, directory: &Directory) -> [u64; 2] {
        // No worker writes the cells of these reasons.
        let count = |reason, packets| directory.counters(WorkerId(0)).drops(reason).add(packets);
        let (mut received, mut sent) = (0, 0);
        for (interface, nic) in self.uplink.nics.iter().zip(&mut self.nics) {
            let overruns = nic.state.as_ref().map(|state| state.overruns);
            if let (Some(now), Some(before)) =
                (overruns, std::mem::replace(&mut nic.overruns, overruns))
            {
                count(DropReason::NicOverrun, now.saturating_sub(before));
            }
            let (mut failed, mut is_stuck) = (0, false);
            for (gauge, watch) in &mut nic.queues {
                let interval = watch.look(gauge.read(), nic.may_send);
                received += u64::from(interval.received);
                sent += u64::from(interval.sent);
                failed += u64::from(interval.failed_redirects);
                is_stuck |= interval.is_stuck;
            }
            count(DropReason::RedirectFailed, failed);
            let mut report = |kind, what| {
                let text = format!(
                    "{what}; restart the gateway, and if that does not help, set xdp_mode = \"generic\""
                );
                self.of_traffic.push(Trouble::fault(interface, kind, &text));
            };
            if failed > 0 {
                report(
                    TroubleKind::RedirectsFail,
                    "the kernel does not deliver what XDP redirects",
                );
            }
            if is_stuck {
                report(TroubleKind::SendsStuck, "the driver does not send what it is given");
            }
        }
        [received, sent]
    }

    /// The likeliest reason, with its remedy.
    fn why_not_steered(&self) -> String {
        let shape = |nic: &Interface, queues| (nic.index, nic.mtu, queues);
        let nics = self.uplink.nics.iter().zip(&self.nics);
        let then: Vec<_> = nics.map(|(nic, watch)| shape(nic, watch.queues.len())).collect();
        let now = Uplink::query(&self.uplink.interface.name).map_or(Vec::new(), |it| it.nics);
        if now.iter().all(|nic| then.contains(&shape(nic, nic.queues as usize))) {
            "it is fragmented, has IP options or comes by another interface; check the peers' MTU and routes".into()
        } else {
            "its queues, MTU or members have changed; restart the gateway".into()
        }
    }

    pub(super) fn troubles(&self, directory: &Directory) -> impl Iterator<Item = Trouble> {
        let longest = |network: &NetworkId| {
            let spec = &directory.layout().networks[usize::from(network.0)];
            header_octets(spec.address) + spec.max_payload
        };
        let longest = self.networks.iter().map(longest).max().unwrap_or(0);
        let fault = |kind, text: &str| Some(Trouble::fault(&self.uplink.interface, kind, text));
        let of_link = match &self.state {
            None => {
                fault(TroubleKind::LinkDown, "it is gone; bring it back, then restart the gateway")
            }
            Some(state) if !state.has_carrier => fault(
                TroubleKind::LinkDown,
                "it is down or has no carrier; unless the gateway has just reset it by starting, check the cable",
            ),
            Some(LinkState { mtu, .. }) if *mtu < longest.min(self.uplink.interface.mtu) => fault(
                TroubleKind::MtuLowered,
                &format!(
                    "its MTU of {mtu} loses packets of up to {longest} octets; raise it, or restart the gateway"
                ),
            ),
            Some(_) => None,
        };
        of_link.into_iter().chain(self.of_traffic.clone())
    }
}
