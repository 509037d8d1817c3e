//! Two igb NICs in a bond, cabled to a bridge, or for LACP to the kernel's own bond.

use serde_json::json;

use super::lab::*;
use crate::links::Call;
use crate::process::{Running, eventually};

const MEMBERS: [&str; 2] = ["igb0", "igb1"];

fn bonded(mode: &str) -> Lab {
    let lab = Lab::new(&MEMBERS);
    // LACP runs only on links that know their speed.
    for member in MEMBERS {
        lab.pair.peer.tool("ethtool", &format!("-s far-{member} speed 1000 duplex full"));
    }
    let lacp = "bond miimon 100 mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4";
    let plain = format!("bond miimon 100 mode {mode}");
    let (near, far) = if mode == "802.3ad" { (lacp, lacp) } else { (&*plain, "bridge") };
    for (end, prefix, device, kind) in
        [(&lab.pair.gateway, "", "bond0", near), (&lab.pair.peer, "far-", "switch", far)]
    {
        end.ip(&format!("link add {device} type {kind}"));
        for member in MEMBERS {
            end.ip(&format!("link set {prefix}{member} down"));
            end.ip(&format!("link set {prefix}{member} master {device}"));
            end.ip(&format!("link set {prefix}{member} up"));
        }
        end.ip(&format!("link set {device} up"));
    }
    lab.address("bond0", "switch");
    lab
}

/// Waits until the bond sends on so many members.
fn until_sending(lab: &Lab, count: usize) {
    let state = || lab.pair.gateway.ip("-details link show master bond0");
    let is_there = |state: &String| state.matches("state ACTIVE mii_status UP").count() == count;
    eventually(|| Some(state()).filter(|state| !is_there(state)));
}

/// Carries media on every call, and says which cables the gateway sent it on.
fn cables_used(lab: &Lab, gateway: &mut Running, calls: &mut [Call]) -> [bool; 2] {
    let octets = |member| {
        let text = lab.pair.peer.ip(&format!("-json -stats link show far-{member}"));
        let link: serde_json::Value = serde_json::from_str(&text).unwrap();
        link[0]["stats64"]["rx"]["bytes"].as_u64().unwrap()
    };
    calls.iter_mut().for_each(Call::until_media_flows);
    let before = MEMBERS.map(octets);
    calls.iter_mut().for_each(|call| call.carry_on_the_fast_path(gateway));
    // More than LACP and ARP come to.
    [0, 1].map(|place| octets(MEMBERS[place]) - before[place] > 10_000)
}

pub(super) fn fail_over(bond_mode: &str, mode: [&str; 2]) {
    let lab = bonded(bond_mode);
    let mut gateway = lab.start_in(mode, "bond0", "");
    let mut calls: Vec<_> = (0..6).map(|call| lab.call(&mut gateway, 4000 + 4 * call)).collect();
    let senders = if bond_mode == "802.3ad" { 2 } else { 1 };
    until_sending(&lab, senders);
    let used = cables_used(&lab, &mut gateway, &mut calls);
    assert_eq!(used.iter().filter(|is_used| **is_used).count(), senders, "{used:?}");
    for (place, member) in MEMBERS.iter().enumerate() {
        set_cable(member, false);
        let state = || lab.pair.gateway.ip(&format!("-details link show {member}"));
        eventually(|| Some(state()).filter(|state| !state.contains("mii_status DOWN")));
        until_sending(&lab, 1);
        assert_eq!(cables_used(&lab, &mut gateway, &mut calls), [place == 1, place == 0]);
        gateway.until("/v1/status", |status| status["faults"] == json!([]));
        set_cable(member, true);
        eventually(|| Some(state()).filter(|state| !state.contains("mii_status UP")));
        until_sending(&lab, senders);
    }
}

#[test]
#[ignore = "needs the guest"]
fn an_active_backup_bond_stays_on_the_fast_path_across_failovers() {
    fail_over("active-backup", ZERO_COPY);
}

#[test]
#[ignore = "needs the guest"]
fn an_lacp_bond_stays_on_the_fast_path_across_failovers() {
    fail_over("802.3ad", ZERO_COPY);
}

#[test]
#[ignore = "needs the guest"]
fn a_member_stands_for_its_bond_and_a_vlan_rides_on_that() {
    let lab = bonded("active-backup");
    for (end, device) in [(&lab.pair.gateway, "bond0"), (&lab.pair.peer, "switch")] {
        end.ip(&format!("address flush dev {device}"));
        end.ip(&format!("link add link {device} name vlan7 up type vlan id 7"));
    }
    lab.address("vlan7", "vlan7");
    let mut gateway = lab.start_in(ZERO_COPY, "igb1", "");
    lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
}

#[test]
#[ignore = "needs the guest"]
fn a_bond_that_chooses_for_itself_gets_generic_xdp() {
    let lab = bonded("balance-tlb");
    let mut gateway = lab.start_in(GENERIC, "bond0", "");
    assert!(gateway.log().contains("only the bond itself can choose"), "{}", gateway.log());
    lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
}
