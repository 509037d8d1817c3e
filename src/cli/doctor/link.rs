//! The interface: its state, driver, queues and MTU.

use nbgw_control::Network;
use nbgw_io::{Attach, Forecast, Interface, IoMode, NetworkSettings, Uplink, XdpMode};
use nbgw_wire::ethernet::VlanId;
use nix::net::if_::InterfaceFlags;

use super::Finding;

/// Above this, a frame and its headroom may not fit the page that a driver gives it.
const SAFE_MTU: usize = 3000;

/// What is configured on the uplink.
pub(super) struct Demands<'a> {
    pub(super) networks: Vec<(&'a Network, &'a NetworkSettings)>,
    pub(super) workers: Option<u8>,
}

impl Demands<'_> {
    pub(super) fn mode(&self) -> XdpMode {
        let mut modes = self.networks.iter().map(|(_, settings)| settings.mode);
        modes.find(|mode| *mode != XdpMode::Auto).unwrap_or_default()
    }
}

pub(super) fn examine(uplink: &Uplink, demands: &Demands<'_>) -> Vec<(&'static str, Finding)> {
    let interface = &uplink.interface;
    let mut findings = vec![("interface", state(&interface.name))];
    for nic in &uplink.nics {
        findings.push(("driver", driver(nic, demands.mode())));
        findings.push(("xdp_program", program(nic)));
        findings.push(("queues", queues(nic, demands.workers)));
    }
    let wanted_mtu = demands.networks.iter().filter_map(|(network, _)| network.mtu).max();
    findings.push(("mtu", mtu(interface, wanted_mtu)));
    for (network, settings) in &demands.networks {
        findings.push(("address", address(interface, network)));
        findings.extend(settings.vlan.map(|id| ("vlan", vlan(uplink, id))));
    }
    findings
}

pub(super) fn refusal(error: &nbgw_io::Error) -> Finding {
    let (found, remedy) = error.cause_and_remedy();
    Finding::failure(found, remedy)
}

fn state(name: &str) -> Finding {
    let mut entries = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let flags = entries.find(|entry| entry.interface_name == name).map(|entry| entry.flags);
    let has = |flag| flags.is_some_and(|flags| flags.contains(flag));
    if !has(InterfaceFlags::IFF_UP) {
        Finding::failure(format!("{name} is down"), format!("ip link set {name} up"))
    } else if !has(InterfaceFlags::IFF_RUNNING) {
        Finding::failure(format!("{name} has no carrier"), "check the cable, and the other end")
    } else {
        Finding::ok(format!("{name} is Ethernet, and up"))
    }
}

fn driver(nic: &Interface, demanded: XdpMode) -> Finding {
    let Forecast { mode, attach, fallback } = nic.forecast(demanded);
    let found = format!("{} gives {} ({})", nic.name, mode.name(), attach.name());
    let Some(fallback) = fallback else { return Finding::ok(found) };
    let (found, remedy) = (format!("{found}, since {}", fallback.reason), fallback.remedy);
    match attach {
        _ if demanded != XdpMode::Auto => {
            Finding::failure(format!("{found}; `xdp_mode` demands more"), remedy)
        }
        Attach::Generic => Finding::warning(found, remedy),
        Attach::Native => Finding { remedy: Some(remedy), ..Finding::ok(found) },
    }
}

fn vlan(uplink: &Uplink, id: VlanId) -> Finding {
    let (name, number) = (&uplink.interface.name, id.get());
    if uplink.has_vlan_device(id) {
        return Finding::ok(format!("the host has a device for VLAN {number}"));
    }
    Finding::warning(
        format!(
            "without a device the host has no ARP on VLAN {number}, and {name} must be promiscuous"
        ),
        format!("ip link add link {name} name vlan{number} type vlan id {number}"),
    )
}

/// Only a warning, since the program may be that of a gateway that runs.
fn program(interface: &Interface) -> Finding {
    let name = &interface.name;
    match interface.has_xdp_program() {
        Some(false) => Finding::ok("none is attached"),
        Some(true) => Finding::warning(
            "one is attached, so no further gateway can start here",
            format!("unless it is your gateway's, stop its owner, or: ip link set {name} xdp off"),
        ),
        None => Finding::warning("the kernel does not say", format!("see `ip link show {name}`")),
    }
}

fn queues(interface: &Interface, workers: Option<u8>) -> Finding {
    let Interface { name, queues, .. } = interface;
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
    let workers = workers.map_or((*queues).min(cores - 1).max(1), u32::from);
    let found = format!("receive queues: {queues}, workers: {workers}");
    let remedy = match &*interface.driver {
        "veth" | "mlx4_en" => format!("ethtool -L {name} rx {workers} tx {workers}"),
        _ => format!("ethtool -L {name} combined {workers}"),
    };
    match queues.cmp(&workers) {
        std::cmp::Ordering::Equal => Finding::ok(found),
        std::cmp::Ordering::Greater => {
            Finding::warning(format!("{found}; each queue takes memory and polling"), remedy)
        }
        std::cmp::Ordering::Less => Finding::warning(
            format!("{found}; those without a queue get their packets second-hand"),
            remedy + ", or configure fewer workers",
        ),
    }
}

fn mtu(interface: &Interface, wanted: Option<usize>) -> Finding {
    let Interface { name, mtu, .. } = interface;
    let set = |mtu: usize| format!("ip link set {name} mtu {mtu}");
    if interface.locked_octets(IoMode::XdpCopy).is_err() {
        Finding::failure(format!("{mtu} is too large for XDP"), set(1500))
    } else if let Some(wanted) = wanted.filter(|wanted| wanted > mtu) {
        let remedy = format!("{}, or lower the network's `mtu`", set(wanted));
        Finding::failure(format!("{mtu} is less than a network's {wanted}"), remedy)
    } else if *mtu > SAFE_MTU {
        Finding::warning(format!("{mtu} is more than many drivers take with XDP"), set(1500))
    } else if *mtu < 1500 && wanted.is_none() {
        Finding::warning(format!("{mtu} is too small for a peer's full multiplexes"), set(1500))
    } else {
        Finding::ok(mtu.to_string())
    }
}

fn address(interface: &Interface, network: &Network) -> Finding {
    let (name, address) = (&interface.name, network.address);
    match Interface::mtu_of_address(address) {
        Some(_) => Finding::ok(format!("the host has {address}")),
        None => Finding::failure(
            format!("the host does not have {address}"),
            format!("ip address add {address}/PREFIX dev {name}"),
        ),
    }
}
