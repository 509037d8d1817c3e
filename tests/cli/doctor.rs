//! `nbgw doctor`, on a veth in a namespace of the test's own.

use std::process::Command;

use nbgw_testkit::netns::Pair;
use serde_json::{Value, json};

use crate::process::{Site, eventually};

const CONFIG: &str = "[dataplane]\nworkers = 1\n\
    [[network]]\nname = 'core'\naddress = '192.0.2.1'\ninterface = 'veth0'\nmtu = 1500\n\
    [[circuit]]\nname = 'e1'\nlocal_port = 50000\nremote = '192.0.2.2:50000'\n";

const ARGUMENTS: [&str; 6] = ["doctor", "--json", "--interface", "veth0", "--config", "gw.toml"];

/// Whether it passed, and all that was not `ok`, by check.
fn complaints(pair: &Pair, mut command: Command) -> (bool, Value) {
    let output = pair.gateway.run(|| command.output()).unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).expect("a report");
    let mut complaints = json!({});
    for check in report["checks"].as_array().unwrap().iter().filter(|it| it["verdict"] != "ok") {
        complaints[check["check"].as_str().unwrap()] = json!([check["verdict"], check["remedy"]]);
    }
    (output.status.success(), complaints)
}

fn site() -> Site {
    let site = Site::new();
    std::fs::write(site.path("gw.toml"), CONFIG).unwrap();
    site
}

#[test]
fn each_fault_is_found_and_its_remedy_mends_it() {
    let Some(pair) = Pair::new(2).filter(|_| nbgw_testkit::have_program("ethtool", "ethtool"))
    else {
        return;
    };
    let site = site();
    let examine = || complaints(&pair, site.command(&ARGUMENTS));
    pair.gateway.sysctl("ipv4/ip_local_port_range", "32000 60999");
    pair.gateway.sysctl("ipv4/ip_local_reserved_ports", "8080,32000-32099");
    pair.gateway.ip("link set veth0 mtu 9000 down");
    pair.gateway.ip("address del 192.0.2.1/24 dev veth0");
    let state = || pair.gateway.ip("-brief address show") + &pair.gateway.ip("link show up");
    let before = state();
    let reserved = "8080,32000-32767,50000";
    let expected = json!({
        "interface": ["failure", "ip link set veth0 up"],
        "driver": ["warning", "ip link set veth0 mtu 1500"],
        "queues": ["warning", "ethtool -L veth0 rx 1 tx 1"],
        "mtu": ["failure", "ip link set veth0 mtu 1500"],
        "address": ["failure", "ip address add 192.0.2.1/PREFIX dev veth0"],
        "ports": ["warning", format!("sysctl -w net.ipv4.ip_local_reserved_ports={reserved}")],
    });
    assert_eq!(examine(), (false, expected));
    assert_eq!(state(), before, "it changes nothing");

    pair.gateway.ip("link set veth0 mtu 1500 up");
    pair.gateway.ip("address add 192.0.2.1/24 dev veth0");
    pair.gateway.sysctl("ipv4/ip_local_reserved_ports", reserved);
    for end in [&pair.gateway, &pair.peer] {
        end.tool("ethtool", "-L veth0 rx 1 tx 1");
    }
    eventually(|| Some(examine()).filter(|found| *found != (true, json!({}))));

    let _gateway = pair.gateway.run(|| site.run("gw.toml", CONFIG));
    assert_eq!(examine().1["xdp_program"][0], "warning");
}

#[test]
fn a_process_without_privilege_is_told_what_it_lacks() {
    let Some(pair) = Pair::new(1).filter(|_| nbgw_testkit::have_program("setpriv", "util-linux"))
    else {
        return;
    };
    let site = site();
    let mut command = Command::new("prlimit");
    command.args(["--memlock=65536", "setpriv", "--bounding-set=-all", "--inh-caps=-all"]);
    command.arg(env!("CARGO_BIN_EXE_nbgw")).args(ARGUMENTS).current_dir(site.path(""));
    let (passed, found) = complaints(&pair, command);
    assert!(!passed && found["locked_memory"][0] == "failure", "{found}");
    let remedy = found["capabilities"][1].as_str().unwrap();
    assert!(remedy.ends_with("=CAP_NET_ADMIN CAP_NET_RAW CAP_BPF CAP_PERFMON"), "{remedy}");

    for (name, remedy) in [("eth9", "`ip link` lists"), ("lo", "leave `interface` out")] {
        let report = pair.gateway.run(|| site.nbgw(&["doctor", "--interface", name])).unwrap_err();
        assert!(report.contains("FAIL  interface"), "{report}");
        assert!(report.contains(&format!("remedy: {remedy}")), "{report}");
    }
}
