//! The kernel's network devices, and how they are stacked.

use std::os::fd::{AsRawFd, BorrowedFd};

use nbgw_wire::ethernet::{Mac, Tags, VlanId};
use netlink_packet_core::NLM_F_ACK;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoPortData, InfoVlan,
    LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp, MiiStatus,
};

use super::Netlink;

/// What makes a link a VLAN device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vlan {
    pub(crate) parent: u32,
    pub(crate) protocol: u16,
    pub(crate) id: VlanId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    Bond(BondMode),
    Vlan(Vlan),
    Vrf,
    #[default]
    Other,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinkState {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) kind: Kind,
    pub(crate) mac: Mac,
    pub(crate) mtu: usize,
    pub(crate) has_carrier: bool,
    /// The bond, bridge or VRF that it belongs to.
    pub(crate) master: Option<u32>,
    /// Whether it is a member on which its bond does not send.
    pub(crate) stands_by: bool,
    pub(crate) has_xdp_program: bool,
    /// Packets that the NIC had no room for.
    pub(crate) overruns: u64,
}

impl LinkState {
    fn read(message: &LinkMessage) -> Self {
        let mut link = Self {
            index: message.header.index,
            has_carrier: message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            ..Self::default()
        };
        let (mut parent, mut parent_is_elsewhere, mut infos) = (None, false, &[][..]);
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name.clone_from(name),
                LinkAttribute::Address(octets) => {
                    link.mac = Mac(octets[..].try_into().unwrap_or_default());
                }
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu as usize,
                LinkAttribute::Controller(index) => link.master = Some(*index),
                LinkAttribute::Link(index) => parent = Some(*index),
                LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
                LinkAttribute::LinkInfo(all) => infos = all,
                LinkAttribute::Xdp(parts) => link.has_xdp_program = parts.iter().any(is_program),
                // Drivers differ in which of these they use, and some count one loss in two.
                LinkAttribute::Stats64(it) => {
                    link.overruns =
                        it.rx_missed_errors.max(it.rx_fifo_errors).max(it.rx_over_errors);
                }
                _ => {}
            }
        }
        for info in infos {
            match info {
                LinkInfo::Data(InfoData::Vrf(_)) => link.kind = Kind::Vrf,
                LinkInfo::Data(InfoData::Bond(parts)) => link.kind = read_bond(parts),
                LinkInfo::Data(InfoData::Vlan(parts)) if !parent_is_elsewhere => {
                    link.kind = read_vlan(parent, parts).map_or(Kind::Other, Kind::Vlan);
                }
                // The bond's own rule. LACP makes a member active once it is distributing.
                LinkInfo::PortData(InfoPortData::BondPort(parts)) => {
                    link.stands_by = !parts.contains(&InfoBondPort::MiiStatus(MiiStatus::Up))
                        || !parts.contains(&InfoBondPort::BondPortState(BondPortState::Active));
                }
                _ => {}
            }
        }
        link
    }
}

fn is_program(part: &LinkXdp) -> bool {
    matches!(part, LinkXdp::ProgId(_) | LinkXdp::DrvProgId(_) | LinkXdp::SkbProgId(_))
}

fn read_bond(parts: &[InfoBond]) -> Kind {
    let mode = |part: &InfoBond| if let InfoBond::Mode(mode) = part { Some(*mode) } else { None };
    parts.iter().find_map(mode).map_or(Kind::Other, Kind::Bond)
}

fn read_vlan(parent: Option<u32>, parts: &[InfoVlan]) -> Option<Vlan> {
    let (mut protocol, mut id) = (None, None);
    for part in parts {
        match part {
            InfoVlan::Id(number) => id = VlanId::new(*number),
            InfoVlan::Protocol(kind) => protocol = Some(u16::from(*kind)),
            _ => {}
        }
    }
    Some(Vlan { parent: parent?, protocol: protocol?, id: id? })
}

impl Netlink {
    pub(crate) fn link(&mut self, index: u32) -> Option<LinkState> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        match self.request(Message::GetLink(request), 0)? {
            Message::NewLink(link) => Some(LinkState::read(&link)),
            _ => None,
        }
    }

    pub(crate) fn links(&mut self) -> Vec<LinkState> {
        let Ok(all) = nix::net::if_::if_nameindex() else { return Vec::new() };
        all.iter().filter_map(|link| self.link(link.index())).collect()
    }

    pub(crate) fn members(&mut self, master: u32) -> Vec<LinkState> {
        self.links().into_iter().filter(|link| link.master == Some(master)).collect()
    }

    pub(crate) fn vlan(&mut self, index: u32) -> Option<Vlan> {
        if let Kind::Vlan(vlan) = self.link(index)?.kind { Some(vlan) } else { None }
    }

    /// Why the driver has just refused this program. A BPF link's failure carries no words, so
    /// the same is asked again in the older way, which does.
    pub(crate) fn why_no_native_xdp(
        &mut self,
        index: u32,
        program: BorrowedFd<'_>,
    ) -> Option<String> {
        const XDP_FLAGS_UPDATE_IF_NOEXIST: u32 = 1;
        const XDP_FLAGS_DRV_MODE: u32 = 4;
        let mut set = |program, flags| {
            let mut request = LinkMessage::default();
            request.header.index = index;
            let parts = vec![LinkXdp::Fd(program), LinkXdp::Flags(XDP_FLAGS_DRV_MODE | flags)];
            request.attributes.push(LinkAttribute::Xdp(parts));
            self.exchange(Message::SetLink(request), NLM_F_ACK)
        };
        match set(program.as_raw_fd(), XDP_FLAGS_UPDATE_IF_NOEXIST) {
            Err(words) => words,
            // Attached so, it would outlive the process.
            Ok(_) => set(-1, 0).err().flatten(),
        }
    }
}

/// The tags that a frame gathers from `device` down to `interface`, if VLAN devices lead there.
pub(crate) fn tags_down_to(
    interface: u32,
    mut device: u32,
    mut vlan: impl FnMut(u32) -> Option<Vlan>,
) -> Option<Tags> {
    let mut tags = Tags::NONE;
    for _ in 0..2 {
        if device != interface {
            let vlan = vlan(device)?;
            (tags, device) = (tags.inside(vlan.protocol, vlan.id), vlan.parent);
        }
    }
    (device == interface).then_some(tags)
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::{NetlinkMessage, NetlinkPayload};

    use super::*;

    /// Laid out by `linux/if_link.h`, since not every kernel can make a VLAN device to ask about.
    #[cfg(target_endian = "little")]
    #[test]
    fn reads_a_vlan_device() {
        let octets = nbgw_testkit::hex(
            "4c000000 1000 0000 01000000 00000000   00 00 0100 07000000 00000000 00000000
             0800 0500 02000000
             2400 1200   0900 0100 766c616e 00000000   1400 0200   0600 0500 8100 0000   0600 0100 6400 0000",
        );
        let NetlinkPayload::InnerMessage(Message::NewLink(link)) =
            NetlinkMessage::deserialize(&octets).unwrap().payload
        else {
            panic!("not a link");
        };
        assert_eq!(
            LinkState::read(&link).kind,
            Kind::Vlan(Vlan { parent: 2, protocol: 0x8100, id: VlanId::new(100).unwrap() })
        );
    }

    #[test]
    fn a_route_by_vlan_devices_gives_their_tags() {
        let vlan = |device| match device {
            3 => Some(Vlan { parent: 2, protocol: 0x88a8, id: VlanId::new(10)? }),
            4 => Some(Vlan { parent: 3, protocol: 0x8100, id: VlanId::new(20)? }),
            _ => None,
        };
        assert_eq!(tags_down_to(2, 2, vlan), Some(Tags::NONE));
        assert_eq!(tags_down_to(2, 3, vlan), Some(Tags(0x88a8_000a)));
        assert_eq!(tags_down_to(2, 4, vlan), Some(Tags(0x8100_0014_88a8_000a)));
        assert_eq!(tags_down_to(9, 4, vlan), None, "another interface's VLAN");
        assert_eq!(tags_down_to(2, 5, vlan), None, "another interface");
    }
}
