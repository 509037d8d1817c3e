//! The interface: its state, driver, queues and MTU.

use nbgw_control::Network;
use nbgw_io::Interface;
use nix::net::if_::InterfaceFlags;

use super::Finding;

/// Drivers with XDP of their own in recent kernels. Only a bind shows what one really gives.
const ZERO_COPY_DRIVERS: [&str; 8] =
    ["i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "stmmac", "virtio_net"];
const NATIVE_DRIVERS: [&str; 13] = [
    "bnxt_en",
    "ena",
    "gve",
    "hv_netvsc",
    "ixgbevf",
    "mlx4_en",
    "mvneta",
    "mvpp2",
    "nfp",
    "qede",
    "sfc",
    "tun",
    "veth",
];

/// Above this, a frame and its headroom may not fit the page that a driver gives it.
const SAFE_MTU: usize = 3000;

/// `networks` are those that are configured on the interface.
pub(super) fn examine(
    interface: &Interface,
    networks: &[Network],
    workers: Option<u8>,
) -> Vec<(&'static str, Finding)> {
    let mut findings = vec![
        ("interface", state(&interface.name)),
        ("driver", driver(interface)),
        ("xdp_program", program(interface)),
        ("queues", queues(interface, workers)),
        ("mtu", mtu(interface, networks)),
    ];
    findings.extend(networks.iter().map(|network| ("address", address(interface, network))));
    findings
}

/// Packet I/O words its errors as "cause: remedy".
pub(super) fn refusal(error: &nbgw_io::Error) -> Finding {
    let text = error.to_string();
    let (found, remedy) = text.rsplit_once(": ").unwrap_or((&text, "check the interface"));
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

fn driver(interface: &Interface) -> Finding {
    let driver = interface.driver().unwrap_or_else(|| "its driver".into());
    if ZERO_COPY_DRIVERS.contains(&&*driver) {
        Finding::ok(format!("{driver} has native XDP and zero-copy in recent kernels"))
    } else if NATIVE_DRIVERS.contains(&&*driver) {
        Finding::ok(format!("{driver} has native XDP; expect copy mode"))
    } else {
        Finding::warning(
            format!("{driver} is not known to have XDP; expect the slower generic mode"),
            "name the NIC itself, not a VLAN, bond or bridge; `nbgw status` shows the real mode",
        )
    }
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
    let remedy = match interface.driver().as_deref() {
        Some("veth" | "mlx4_en") => format!("ethtool -L {name} rx {workers} tx {workers}"),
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

fn mtu(interface: &Interface, networks: &[Network]) -> Finding {
    let Interface { name, mtu, .. } = interface;
    let set = |mtu: usize| format!("ip link set {name} mtu {mtu}");
    let wanted = networks.iter().filter_map(|network| network.mtu).max();
    if interface.locked_octets().is_err() {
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
