//! On Linux 5.10, the oldest kernel that the gateway is said to run on.

use super::lab::*;
use super::trunk::carry_trunk;

#[test]
#[ignore = "needs the guest"]
fn a_trunk_is_bit_exact_in_copy_mode() {
    assert!(std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("5.10."));
    for nic in ["igb0", "virtio"] {
        let status = carry_trunk(nic, COPY);
        let why = status["queues"][0]["fallback"].as_str().unwrap();
        assert!(why.contains("no zero-copy in this kernel; remedy: boot Linux 6.1"), "{why}");
    }
}

#[test]
#[ignore = "needs the guest"]
fn the_other_devices_give_what_doctor_says() {
    for (nic, mode) in [("legacy", COPY), ("e1000", GENERIC)] {
        let lab = Lab::on(nic);
        let mut gateway = lab.start_in(mode, nic, "");
        lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
    }
}

#[test]
#[ignore = "needs the guest"]
fn a_bond_fails_over() {
    super::bonds::fail_over("active-backup", COPY);
}
