//! The kernel's own forwarding, which stands in for rtpengine's kernel module. It rewrites
//! addresses by connection tracking, and never looks at RTP.

use anyhow::Result;

use super::{Addresses, Call, Launch, Subject, mirror};
use crate::host;
use crate::site::{Lane, Side};

pub(super) struct Kernel(Vec<Lane>);

impl Kernel {
    /// Due in the subject's namespace, with which all of this ends.
    pub(super) fn start(launch: &Launch<'_>) -> Result<Self> {
        let [a, b] = Side::BOTH.map(|side| launch.topology.lanes(side));
        let (mut inward, mut outward) = (String::new(), String::new());
        for (from, to) in a.iter().zip(b).flat_map(|(a, b)| [(a, b), (b, a)]) {
            inward += &format!("ip daddr {} ip protocol udp dnat to {};", from.subject, to.far);
            outward += &format!("ip daddr {} ip protocol udp snat to {};", to.far, to.subject);
        }
        let rules = format!(
            "table ip relay {{ \
             chain inward {{ type nat hook prerouting priority dstnat; {inward} }}; \
             chain outward {{ type nat hook postrouting priority srcnat; {outward} }}; }}"
        );
        host::run("nft", &[&rules])?;
        let interface = launch.topology.subject_interface().unwrap_or("all");
        // Packets leave by the interface that they came by.
        for device in ["all", interface] {
            std::fs::write(format!("/proc/sys/net/ipv4/conf/{device}/send_redirects"), "0")?;
        }
        std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?;
        Ok(Self([a, b].concat()))
    }
}

impl Subject for Kernel {
    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        Ok(mirror(calls, &self.0))
    }

    fn truncate(&mut self, _calls: u32) -> Result<()> {
        Ok(())
    }

    fn cpu_seconds(&mut self) -> Result<f64> {
        Ok(0.0)
    }
}
