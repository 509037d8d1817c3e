//! VLANs behind a NIC's filter, and VRFs.

use super::lab::*;
use crate::links::Call;

#[test]
#[ignore = "needs the guest"]
fn a_vlan_without_a_device_gets_past_the_filter() {
    for nic in ["igb0", "virtio"] {
        let lab = Lab::new(&[nic]);
        let (near, far) = (&lab.pair.gateway, &lab.pair.peer);
        far.ip(&format!("link add link far-{nic} name vlan100 up type vlan id 100"));
        lab.address(nic, "vlan100");
        // Without a device, the host answers no ARP there.
        let link = near.ip(&format!("-brief link show {nic}"));
        let mac = link.split_whitespace().nth(2).unwrap();
        far.ip(&format!("neighbour add 192.0.2.1 lladdr {mac} dev vlan100"));
        let mut gateway = lab.start_in(ZERO_COPY, nic, "vlan = 100");
        lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
        assert!(gateway.log().contains("type vlan id 100"), "{}", gateway.log());
        drop(gateway);
        assert!(near.ip(&format!("-details link show {nic}")).contains("promiscuity 0"));
    }
}

#[test]
#[ignore = "needs the guest"]
fn a_vlan_device_gives_the_tags_and_leaves_the_filter_on() {
    let lab = Lab::new(&["igb0"]);
    lab.pair.gateway.ip("link add link igb0 name vlan100 up type vlan id 100");
    lab.pair.peer.ip("link add link far-igb0 name vlan100 up type vlan id 100");
    lab.address("vlan100", "vlan100");
    for (mode, interface, keys) in [(GENERIC, "vlan100", ""), (ZERO_COPY, "igb0", "vlan = 100")] {
        let mut gateway = lab.start_in(mode, interface, keys);
        lab.call(&mut gateway, 4000).carry_on_the_fast_path(&mut gateway);
        assert!(lab.pair.gateway.ip("-details link show igb0").contains("promiscuity 0"));
    }
}

#[test]
#[ignore = "needs the guest"]
fn an_address_in_a_vrf_is_on_the_fast_path() {
    let lab = Lab::new(&["virtio"]);
    let (near, far) = (&lab.pair.gateway, &lab.pair.peer);
    near.ip("link add red up type vrf table 10");
    near.ip("link set virtio master red");
    lab.address("virtio", "far-virtio");
    // A peer that only the VRF has a route to.
    far.ip("address add 198.51.100.2/32 dev lo");
    near.ip("route add 198.51.100.0/24 via 192.0.2.2 vrf red");
    let on_sockets = "[[network]]\nname = 'core'\naddress = '192.0.2.1'".to_string();
    let on_ipv6 = network("virtio", "").replace("192.0.2.1", "2001:db8::1");
    for (config, peer) in [
        (network("virtio", ""), "198.51.100.2"),
        (on_ipv6, "2001:db8::2"),
        (on_sockets, "198.51.100.2"),
    ] {
        let mut gateway = lab.run(&config);
        let mut call = Call::new(&lab.pair, &mut gateway, peer, 4000);
        call.carry_on_the_fast_path(&mut gateway);
        if peer.contains('.') {
            // In fragments, which take the detour.
            far.ip("route add 192.0.2.1 dev far-virtio mtu 576");
            call.carry(1280);
            far.ip("route del 192.0.2.1");
        }
    }
}
