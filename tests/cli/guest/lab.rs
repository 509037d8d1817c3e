//! The guest's NICs, lent to one test: the gateway's ends in one namespace, the far ends in another.

use std::io::Write;
use std::process::Command;
use std::time::Duration;

use nbgw_testkit::netns::{Namespace, Pair};
use serde_json::Value;

use crate::links::Call;
use crate::process::{Running, Site, eventually};

pub(super) const ZERO_COPY: [&str; 2] = ["xdp-zerocopy", "native"];
pub(super) const COPY: [&str; 2] = ["xdp-copy", "native"];
pub(super) const GENERIC: [&str; 2] = ["xdp-copy", "generic"];

pub(super) struct Lab {
    pub pair: Pair,
    pub site: Site,
    nics: Vec<&'static str>,
}

impl Lab {
    /// Each NIC is up with an MTU of 1,500 and, where it can have several, two queues.
    pub(super) fn new(nics: &[&'static str]) -> Self {
        assert!(std::path::Path::new("/names").exists(), "run scripts/test-nics.sh");
        let [gateway, peer] = [(); 2].map(|()| Namespace::new().unwrap());
        for nic in nics {
            for (end, name) in [(&gateway, nic.to_string()), (&peer, format!("far-{nic}"))] {
                // A namespace gives its NICs back some time after its test has ended.
                let arguments = ["link", "set", &name, "netns", &end.path()];
                let take = || Command::new("ip").args(arguments).output().unwrap();
                eventually(|| Some(take()).filter(|output| !output.status.success()));
                if name.starts_with("igb") || ["virtio", "spare"].contains(&&*name) {
                    end.tool("ethtool", &format!("-L {name} combined 2"));
                }
                end.ip(&format!("link set {name} mtu 1500 up"));
            }
            set_cable(nic, true);
        }
        Self { pair: Pair { gateway, peer }, site: Site::new(), nics: nics.into() }
    }

    /// One NIC with the addresses of a [`Pair`].
    pub(super) fn on(nic: &'static str) -> Self {
        let lab = Self::new(&[nic]);
        lab.address(nic, &format!("far-{nic}"));
        lab
    }

    pub(super) fn address(&self, near: &str, far: &str) {
        for (end, device, host) in [(&self.pair.gateway, near, 1), (&self.pair.peer, far, 2)] {
            end.ip(&format!("address add 192.0.2.{host}/24 dev {device}"));
            end.ip(&format!("address add 2001:db8::{host}/64 dev {device} nodad"));
        }
    }

    /// Starts a gateway at 192.0.2.1. `more` follows that network's keys.
    pub(super) fn start(&self, interface: &str, more: &str) -> Running {
        self.run(&network(interface, more))
    }

    /// Returns once the NICs are back from their reset.
    pub(super) fn run(&self, config: &str) -> Running {
        let gateway = self.pair.gateway.run(|| self.site.run("nbgw.toml", config));
        for nic in &self.nics {
            let state = || self.pair.gateway.ip(&format!("link show {nic}"));
            eventually(|| Some(state()).filter(|state| !state.contains("state UP")));
        }
        gateway
    }

    /// A call between two ports of the peer, on which media has come through.
    pub(super) fn call(&self, gateway: &mut Running, port: u16) -> Call {
        let mut call = Call::new(&self.pair, gateway, "192.0.2.2", port);
        call.until_media_flows();
        call
    }

    /// Starts a gateway, and holds its mode and `doctor`'s forecast to `mode` on every NIC.
    #[track_caller]
    pub(super) fn start_in(&self, mode: [&str; 2], interface: &str, more: &str) -> Running {
        std::fs::write(self.site.path("doctor.toml"), network(interface, more)).unwrap();
        let arguments = ["doctor", "--json", "--interface", interface, "--config", "doctor.toml"];
        let report = self.pair.gateway.run(|| self.site.command(&arguments).output()).unwrap();
        let report: Value = serde_json::from_slice(&report.stdout).unwrap();
        let mut gateway = self.start(interface, more);
        let modes = |list: &Value| {
            let of = |it: &Value| ["interface", "io", "attach"].map(|key| it[key].to_string());
            list.as_array().into_iter().flatten().map(of).collect::<std::collections::BTreeSet<_>>()
        };
        let real = gateway.get("/v1/status")["queues"].take();
        let is_right = |queue: &Value| queue["io"] == mode[0] && queue["attach"] == mode[1];
        assert!(real.as_array().unwrap().iter().all(is_right), "{real:#}\n{}", gateway.log());
        // An earlier release makes no forecast, and is to fail for its other faults.
        if std::env::var_os("NBGW_GATEWAY").is_none() {
            assert_eq!(modes(&report["modes"]), modes(&real), "{report:#}");
        }
        gateway
    }
}

pub(super) fn network(interface: &str, more: &str) -> String {
    format!("[[network]]\nname = 'core'\naddress = '192.0.2.1'\ninterface = '{interface}'\n{more}")
}

/// Plugs a NIC's cable in or pulls it, through QEMU's monitor.
pub(super) fn set_cable(nic: &str, is_in: bool) {
    let mut monitor = std::fs::OpenOptions::new().write(true).open("/dev/ttyS1").unwrap();
    for end in ["", "far-"] {
        writeln!(monitor, "set_link {end}{nic} {}", if is_in { "on" } else { "off" }).unwrap();
    }
    std::thread::sleep(Duration::from_millis(50));
}
