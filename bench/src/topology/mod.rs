//! Where the generator and the subject run, and what addresses they have.

mod namespace;
mod napi;
mod veth;

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};

use self::namespace::Namespace;
use crate::host::Cores;
use crate::link::{Backend, Link, Sockets, Xdp};
use crate::site::{CALLS_PER_ADDRESS, Lane, PEER_GATEWAYS, Side};

const VETH: &str = "bench0";

enum Place {
    Veth { far: Namespace, subject: Namespace },
    Loopback,
    TwoHosts { interface: String },
}

pub(crate) struct Topology {
    place: Place,
    /// Those of side A, then as many of side B.
    lanes: Vec<Lane>,
}

impl Topology {
    /// Two new namespaces with no route out, joined by veth, in the subnet of RFC 2544.
    pub(crate) fn veth(calls: u32) -> Result<Self> {
        let lanes = own_lanes([198, 18, 0], calls);
        let (far, subject) = (Namespace::new()?, Namespace::new()?);
        far.run(|| veth::add(VETH, subject.descriptor()))?;
        far.run(|| configure(lanes.iter().chain(&peers_of(&lanes)).map(|lane| lane.far)))?;
        subject.run(|| configure(lanes.iter().map(|lane| lane.subject)))?;
        Ok(Self { place: Place::Veth { far, subject }, lanes })
    }

    /// Loopback addresses picked at random, so that two runs do not meet.
    pub(crate) fn loopback(calls: u32) -> Self {
        let lanes = own_lanes([127, fastrand::u8(1..255), fastrand::u8(..)], calls);
        Self { place: Place::Loopback, lanes }
    }

    /// This host's `addresses` on `interface`, facing `networks` of a gateway that runs elsewhere.
    pub(crate) fn two_hosts(
        interface: &str,
        addresses: &[Ipv4Addr],
        networks: &[(String, Ipv4Addr)],
        calls: u32,
    ) -> Result<Self> {
        let needed = lane_count(calls);
        ensure!(
            addresses.len() >= needed,
            "--address: {calls} calls need {needed} addresses, one for each side of every \
             {CALLS_PER_ADDRESS} calls: add more to {interface}, and list them with commas"
        );
        let lane = |(far, (network, subject)): (&Ipv4Addr, &(String, Ipv4Addr))| Lane {
            far: *far,
            subject: *subject,
            network: network.clone(),
        };
        let lanes = addresses[..needed].iter().zip(networks.iter().cycle()).map(lane).collect();
        Ok(Self { place: Place::TwoHosts { interface: interface.into() }, lanes })
    }

    pub(crate) fn lanes(&self, side: Side) -> &[Lane] {
        let per_side = self.lanes.len() / 2;
        &self.lanes[side as usize * per_side..][..per_side]
    }

    pub(crate) fn peers(&self) -> Vec<Lane> {
        if matches!(self.place, Place::TwoHosts { .. }) {
            Vec::new()
        } else {
            peers_of(&self.lanes)
        }
    }

    /// Has each end of the veth pair receive on its own core. Due once XDP is attached to both.
    pub(crate) fn receive_apart(&self, cores: Cores) -> Result<()> {
        let Place::Veth { far, subject } = &self.place else { return Ok(()) };
        far.run(|| napi::receive_on(VETH, cores.generator))?;
        subject.run(|| napi::receive_on(VETH, cores.subject))
    }

    /// The interface at the subject's end of a veth pair.
    pub(crate) fn subject_interface(&self) -> Option<&'static str> {
        matches!(self.place, Place::Veth { .. }).then_some(VETH)
    }

    /// Runs `work` in the subject's namespace, if it has one of its own.
    pub(crate) fn at_subject<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match &self.place {
            Place::Veth { subject, .. } => subject.run(work),
            Place::Loopback | Place::TwoHosts { .. } => work(),
        }
    }

    /// The generator's end.
    pub(crate) fn open_link(&self) -> Result<Link> {
        let xdp = |interface| {
            Ok(Backend::Xdp(Box::new(Xdp::open(
                interface,
                &[&self.lanes[..], &self.peers()].concat(),
            )?)))
        };
        Ok(Link::new(match &self.place {
            Place::Veth { far, .. } => far.run(|| xdp(VETH))?,
            Place::TwoHosts { interface } => xdp(interface)?,
            Place::Loopback => Backend::Sockets(Sockets::new()?),
        }))
    }

    pub(crate) fn describe(&self) -> String {
        match &self.place {
            Place::Veth { .. } => "a veth pair".into(),
            Place::Loopback => "loopback".into(),
            Place::TwoHosts { interface } => format!("{interface}, from another host"),
        }
    }
}

/// Whether this process may make namespaces and load XDP programs.
pub(crate) fn have_privilege() -> bool {
    const NET_ADMIN_AND_SYS_ADMIN: u64 = 1 << 12 | 1 << 21;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    // A container may grant the capabilities and still forbid the call.
    effective.unwrap_or(0) & NET_ADMIN_AND_SYS_ADMIN == NET_ADMIN_AND_SYS_ADMIN
        && Namespace::new().is_ok()
}

fn lane_count(calls: u32) -> usize {
    2 * calls.div_ceil(CALLS_PER_ADDRESS) as usize
}

fn own_lanes([a, b, c]: [u8; 3], calls: u32) -> Vec<Lane> {
    let lane = |number: u8| Lane {
        far: Ipv4Addr::new(a, b, c, 100 + number),
        subject: Ipv4Addr::new(a, b, c, number),
        network: format!("bench-{number}"),
    };
    (1..=lane_count(calls) as u8).map(lane).collect()
}

fn peers_of(lanes: &[Lane]) -> Vec<Lane> {
    let [a, b, c, _] = lanes[0].far.octets();
    let peer = |number| Lane { far: Ipv4Addr::new(a, b, c, 200 + number), ..lanes[0].clone() };
    (0..PEER_GATEWAYS).map(peer).collect()
}

fn configure(mut addresses: impl Iterator<Item = Ipv4Addr>) -> Result<()> {
    addresses.try_for_each(|address| veth::add_address(VETH, address, 24))?;
    veth::set_up("lo")?;
    veth::set_up(VETH)
}
