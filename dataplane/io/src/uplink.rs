//! What lies under and around a network's `interface`: bonds, VLAN filters and VRFs.

use std::net::IpAddr;

use nbgw_wire::ethernet::VlanId;
use netlink_packet_route::link::BondMode;
use socket2::{Domain, Socket, Type};

use crate::interface::holders;
use crate::netlink::{Kind, Netlink, tags_down_to};
use crate::sys::set_option;
use crate::{Error, Interface};

/// The device that routes lead to, and the NICs that carry its frames.
#[derive(Clone, Debug)]
pub struct Uplink {
    pub interface: Interface,
    /// The members of a bond, or else the interface itself. A driver can redirect only to a socket
    /// on its own device, so XDP runs on these.
    pub nics: Vec<Interface>,
}

impl Uplink {
    /// A bond's member stands for its bond, since it has no routes, and may fail.
    pub fn query(name: &str) -> Result<Self, Error> {
        let (mut interface, mut netlink) = (Interface::query(name)?, Netlink::open()?);
        let master = netlink.link(interface.index).and_then(|link| netlink.link(link.master?));
        if let Some(bond) = master.filter(|master| matches!(master.kind, Kind::Bond(_))) {
            interface = Interface::query(&bond.name)?;
        }
        // The other modes give each member a MAC of its own, or send on all of them.
        use BondMode::{ActiveBackup, BalanceRr, BalanceXor, Ieee8023Ad};
        let mut nics = match netlink.link(interface.index).map(|link| link.kind) {
            Some(Kind::Bond(ActiveBackup | Ieee8023Ad | BalanceXor | BalanceRr)) => {
                let members = netlink.members(interface.index).into_iter().take(u64::BITS as usize);
                members.map(|member| Interface::query(&member.name)).collect::<Result<_, _>>()?
            }
            _ => Vec::new(),
        };
        if nics.is_empty() {
            nics.push(interface.clone());
        }
        Ok(Self { interface, nics })
    }

    /// Whether the host has a device for this VLAN here, and so answers ARP on it.
    pub fn has_vlan_device(&self, id: VlanId) -> bool {
        let is_it = |kind| matches!(kind, Kind::Vlan(it) if (it.parent, it.id) == (self.interface.index, id));
        Netlink::open().is_ok_and(|mut netlink| netlink.links().iter().any(|link| is_it(link.kind)))
    }

    /// Has the NICs pass every VLAN for as long as the socket is open. Only a VLAN device can add
    /// one VLAN to their filters, and that would be left behind by a gateway that is killed.
    pub(crate) fn lift_vlan_filter(&self) -> std::io::Result<Socket> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let request = libc::packet_mreq {
            mr_ifindex: self.interface.index.cast_signed(),
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, request)?;
        Ok(socket)
    }
}

/// An address of the host, with the routing table that it belongs to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Home {
    pub(crate) address: IpAddr,
    /// The index of its VRF device.
    pub(crate) vrf: Option<u32>,
}

impl Home {
    /// Several VRFs may have the address. The one on `uplink` wins, and then the default one.
    pub(crate) fn find(address: IpAddr, uplink: Option<&Uplink>) -> Self {
        let Ok(mut netlink) = Netlink::open() else { return Self { address, vrf: None } };
        let rank = |name: &String| {
            let holder = netlink.link(nix::net::if_::if_nametoindex(name.as_str()).ok()?)?;
            let is_elsewhere = uplink.is_none_or(|uplink| {
                tags_down_to(uplink.interface.index, holder.index, |at| netlink.vlan(at)).is_none()
            });
            let master = holder.master.and_then(|master| netlink.link(master));
            let vrf = [Some(holder), master].into_iter().flatten().find(|it| it.kind == Kind::Vrf);
            Some((is_elsewhere, vrf.map(|vrf| vrf.index)))
        };
        Self { address, vrf: holders(address).iter().filter_map(rank).min().and_then(|it| it.1) }
    }
}
