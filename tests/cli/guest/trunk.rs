//! Multiplexed Nb to CESoPSN in frames of full size, with every octet checked by `nbgw bench`.

use std::process::Command;

use nbgw_testkit::netns::Namespace;
use serde_json::{Value, json};

use super::lab::*;
use crate::links::detours;
use crate::process::Running;

/// Two circuits, and so one for each worker.
const CALLS: &str = "62";

/// The bench stands behind a bridge, so that its own XDP is not on a NIC under test.
pub(super) fn carry_trunk(nic: &'static str, mode: [&str; 2]) -> Value {
    let (lab, bench) = (Lab::new(&[nic]), Namespace::new().unwrap());
    let switch = &lab.pair.peer;
    switch.connect(&bench, "veth0", 1);
    switch.ip("link add switch up type bridge");
    for port in ["veth0", &format!("far-{nic}")] {
        switch.ip(&format!("link set {port} master switch"));
    }
    lab.pair.gateway.ip(&format!("address add 192.0.2.1/24 dev {nic}"));
    bench.ip("address add 192.0.2.2/24 dev veth0");
    bench.ip("address add 192.0.2.3/24 dev veth0");
    let mut gateway = lab.start_in(mode, nic, "mux_port = 2002");
    // An emulated machine may stall for longer than any buffer lasts. That earns another try.
    let mut report = Value::Null;
    for _ in 0..6 {
        report = load(&bench, &gateway);
        assert_eq!(report["frames_corrupt"], 0, "{report:#}");
        if report["frames_lost"] == 0 {
            break;
        }
    }
    assert!(report["frames_lost"] == 0 && report["frames_sent"].as_u64() > Some(0), "{report:#}");
    let status = gateway.get("/v1/status");
    let totals = |name: &str| status["totals"][name].as_u64().unwrap();
    assert!(totals("mux_pdus_received") > 20 * totals("mux_packets_received"), "{status:#}");
    assert!(totals("mux_pdus_sent") > 10 * totals("mux_packets_sent"), "{status:#}");
    assert!(detours(&mut gateway) * 10 < totals("packets_sent"), "{status:#}");
    assert_eq!(status["faults"], json!([]));
    status
}

fn load(bench: &Namespace, gateway: &Running) -> Value {
    let mut command = Command::new("nbgw");
    command.args(["bench", "--json", "--calls", CALLS, "--seconds", "1", "--jitter-ms", "200"]);
    command.args(["--interface", "veth0", "--address", "192.0.2.2,192.0.2.3"]);
    command.args(["--target", "192.0.2.1", "--api", &gateway.address.to_string()]);
    let output = bench.run(|| command.output()).unwrap();
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}{}", String::from_utf8_lossy(&output.stderr), gateway.log()))
}

fn carry_on_two_workers(nic: &'static str) {
    let status = carry_trunk(nic, ZERO_COPY);
    let workers = status["workers"].as_array().unwrap();
    assert_eq!((workers.len(), status["queues"].as_array().unwrap().len()), (2, 2));
    assert!(workers.iter().all(|worker| worker["packets_sent"].as_u64() > Some(100)), "{status:#}");
}

#[test]
#[ignore = "needs the guest"]
fn a_trunk_is_bit_exact_in_zero_copy_on_igb() {
    carry_on_two_workers("igb0");
}

#[test]
#[ignore = "needs the guest"]
fn a_trunk_is_bit_exact_in_zero_copy_on_virtio() {
    carry_on_two_workers("virtio");
}

#[test]
#[ignore = "needs the guest"]
fn a_trunk_is_bit_exact_in_generic_mode_on_e1000() {
    carry_trunk("e1000", GENERIC);
}
