//! What keeps a NIC from the faster modes, and what would mend it.
//!
//! Start-up tries each mode and asks here only for the remedy. `doctor` may not try, since that
//! resets the link, so it goes by this alone.

use crate::netlink::{XdpFeatures, xdp_features};
use crate::{Attach, Fallback, Interface, IoMode, XdpMode};

/// A kernel's major and minor number.
type Release = (u32, u32);

struct Driver {
    name: &'static str,
    native_since: Release,
    zero_copy_since: Release,
    /// The largest with which it takes an XDP program.
    max_mtu: usize,
}

const OLDEST: Release = (5, 10);
const NEVER: Release = (u32::MAX, 0);

/// A page, less the kernel's room before and after a frame, its header and a tag.
const PAGE_MTU: usize = 3498;
/// Intel's buffers of 3 KiB, less a frame's header and two tags.
const INTEL_MTU: usize = 3046;

const DRIVERS: [Driver; 19] = {
    const fn driver(name: &'static str, since: [Release; 2], max_mtu: usize) -> Driver {
        Driver { name, native_since: since[0], zero_copy_since: since[1], max_mtu }
    }
    const COPY: [Release; 2] = [OLDEST, NEVER];
    [
        driver("i40e", [OLDEST, OLDEST], INTEL_MTU),
        driver("ice", [OLDEST, OLDEST], INTEL_MTU),
        driver("igb", [OLDEST, (6, 14)], INTEL_MTU),
        driver("igc", [(5, 13), (5, 14)], 1500),
        driver("ixgbe", [OLDEST, OLDEST], 3050),
        // Before this its zero-copy queues had numbers of their own, which RSS never chose.
        driver("mlx5_core", [OLDEST, (6, 1)], PAGE_MTU),
        driver("virtio_net", [OLDEST, (6, 13)], 3506),
        driver("veth", COPY, 3506),
        driver("tun", COPY, usize::MAX),
        driver("bnxt_en", COPY, PAGE_MTU),
        driver("ena", COPY, PAGE_MTU),
        driver("hv_netvsc", COPY, PAGE_MTU),
        driver("ixgbevf", COPY, 3050),
        driver("mlx4_en", COPY, PAGE_MTU),
        driver("mvneta", COPY, PAGE_MTU),
        driver("mvpp2", COPY, PAGE_MTU),
        driver("nfp", COPY, PAGE_MTU),
        driver("qede", COPY, PAGE_MTU),
        driver("sfc", COPY, PAGE_MTU),
    ]
};

/// The mode that a NIC is expected to give.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forecast {
    pub mode: IoMode,
    pub attach: Attach,
    /// What keeps it from the next faster one, unless that was not asked for.
    pub fallback: Option<Fallback>,
}

impl Interface {
    /// It changes nothing. With a fallback, a demanded `mode` stops start-up.
    pub fn forecast(&self, mode: XdpMode) -> Forecast {
        let copy = |attach, fallback| Forecast { mode: IoMode::XdpCopy, attach, fallback };
        match (mode, against_native(self), against_zero_copy(self)) {
            (XdpMode::Generic, ..) => copy(Attach::Generic, None),
            (_, obstacle @ Some(_), _) => copy(Attach::Generic, obstacle),
            (XdpMode::Copy, ..) => copy(Attach::Native, None),
            (.., obstacle @ Some(_)) => copy(Attach::Native, obstacle),
            _ => Forecast { mode: IoMode::XdpZeroCopy, attach: Attach::Native, fallback: None },
        }
    }

    fn known_driver(&self) -> Option<&'static Driver> {
        DRIVERS.iter().find(|driver| driver.name == self.driver)
    }

    /// The kernel's word, or on an older one what is known of the driver.
    fn features(&self) -> XdpFeatures {
        xdp_features(self.index).unwrap_or_else(|| {
            let (driver, kernel) = (self.known_driver(), kernel_release());
            XdpFeatures {
                native: driver.is_some_and(|driver| driver.native_since <= kernel),
                zero_copy: driver.is_some_and(|driver| driver.zero_copy_since <= kernel),
            }
        })
    }
}

/// Native XDP would attach to a bond, and then run on its members, where no socket is.
pub(super) fn against_bond(nic: &Interface) -> Option<Fallback> {
    (nic.driver == "bonding").then(|| {
        Fallback::new(
            "only the bond itself can choose among its members",
            "give it NICs as members, in the mode active-backup, 802.3ad, balance-xor or balance-rr",
        )
    })
}

pub(super) fn against_native(nic: &Interface) -> Option<Fallback> {
    let Interface { name, driver, mtu, queues, .. } = nic;
    let max_mtu = nic.known_driver().map_or(PAGE_MTU, |driver| driver.max_mtu);
    let most_queues = nic.max_queues() / 2;
    let (reason, remedy) = match &**driver {
        "bonding" => return against_bond(nic),
        "802.1Q" => ("a VLAN device has no XDP".into(), "name its parent as `interface`".into()),
        "veth" if !nic.features().native => (
            "veth needs a receive queue for each that its other end sends on".into(),
            "give both ends the same queues with `ethtool -L`".into(),
        ),
        _ if !nic.features().native => (
            format!("{driver} has no XDP in this kernel"),
            newer_kernel(nic, |driver| driver.native_since),
        ),
        _ if *mtu > max_mtu => (
            format!("{driver} takes an MTU of at most {max_mtu} with XDP"),
            format!("ip link set {name} mtu 1500"),
        ),
        "ena" if *queues > most_queues => (
            "ena needs half of its queues for XDP".into(),
            format!("ethtool -L {name} combined {most_queues}"),
        ),
        "ixgbe" | "mlx5_core" | "hv_netvsc" if nic.has_lro() => {
            (format!("{driver} has no XDP beside LRO"), format!("ethtool -K {name} lro off"))
        }
        _ => return None,
    };
    Some(Fallback { reason, remedy })
}

pub(super) fn against_zero_copy(nic: &Interface) -> Option<Fallback> {
    if !nic.features().zero_copy {
        let reason = format!("{} has no zero-copy in this kernel", nic.driver);
        return Some(Fallback::new(reason, newer_kernel(nic, |driver| driver.zero_copy_since)));
    }
    (nic.driver == "virtio_net" && lacks_platform_dma(nic)).then(|| {
        Fallback::new(
            "the virtio device does not use the platform's DMA",
            "give the device disable-legacy=on,iommu_platform=on in QEMU",
        )
    })
}

/// Whether the kernel itself says so, which makes it needless to try.
pub(super) fn surely_lacks_zero_copy(nic: &Interface) -> bool {
    xdp_features(nic.index).is_some_and(|features| !features.zero_copy)
}

/// The kernel's words for a refusal, with what is known of its cause.
pub(super) fn explain(nic: &Interface, words: String, obstacle: Option<Fallback>) -> Fallback {
    match obstacle {
        Some(Fallback { reason, remedy }) => Fallback::new(format!("{words}; {reason}"), remedy),
        None => Fallback::new(words, format!("see what `dmesg` says of {}", nic.name)),
    }
}

fn newer_kernel(nic: &Interface, since: fn(&Driver) -> Release) -> String {
    match nic.known_driver().map(since).filter(|since| (kernel_release()..NEVER).contains(since)) {
        Some((major, minor)) => format!("boot Linux {major}.{minor} or later"),
        None => "for more speed, use a NIC whose driver has it".into(),
    }
}

/// Found by its bus address, since sysfs may list the interfaces of another network namespace.
fn lacks_platform_dma(nic: &Interface) -> bool {
    const VIRTIO_F_ACCESS_PLATFORM: usize = 33;
    let parts = std::fs::read_dir(format!("/sys/bus/pci/devices/{}", nic.bus_address));
    let mut parts = parts.into_iter().flatten().flatten();
    let device = parts.find(|part| part.file_name().to_string_lossy().starts_with("virtio"));
    let features = device.and_then(|device| std::fs::read(device.path().join("features")).ok());
    features.is_some_and(|bits| bits.get(VIRTIO_F_ACCESS_PLATFORM) == Some(&b'0'))
}

/// The major and minor number of the running kernel.
fn kernel_release() -> Release {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let mut number = || numbers.next().and_then(|text| text.parse().ok()).unwrap_or(0);
    (number(), number())
}
