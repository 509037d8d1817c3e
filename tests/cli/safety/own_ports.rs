//! Media at the control ports, and control ports among the media's.

use std::net::UdpSocket;

use nbgw_testkit::netns::Pair;

use super::*;
use crate::process::{PATIENCE, receive};

#[test]
fn on_xdp_a_range_that_covers_the_control_ports_leaves_them_alone() {
    let Some(pair) = Pair::new(1) else { return };
    let site = Site::new();
    let config = "[mgcp]\nlisten = '0.0.0.0:2427'\ncontrollers = ['192.0.2.2']\n\
                  [h248]\nlisten = '192.0.2.1:2430'\ncontroller = '192.0.2.2:2944'\n\
                  [[network]]\nname = 'core'\naddress = '192.0.2.1'\ninterface = 'veth0'\n\
                  ports = '2424-2433'";
    let mut gateway = pair.gateway.run(|| site.run("nbgw.toml", config));
    let agent = pair.peer.run(|| UdpSocket::bind("192.0.2.2:0")).unwrap();
    agent.set_read_timeout(Some(PATIENCE)).unwrap();
    agent.send_to(b"AUEP 1 null@mgw MGCP 1.0\n", "192.0.2.1:2427").unwrap();
    assert!(receive(&agent).starts_with(b"200 1"));
    agent.send_to(b"!/1 mgc T=7{C=-{AV=ROOT{AT{}}}}", "192.0.2.1:2430").unwrap();
    assert!(String::from_utf8(receive(&agent)).unwrap().contains("P=7"));

    let ports = [(); 3].map(|()| gateway.post("/v1/calls", lone_leg()));
    assert_eq!(ports.map(|call| call["terminations"][0]["local_port"].clone()), [2424, 2428, 2432]);
    assert_eq!(gateway.ask("POST", "/v1/calls", lone_leg()).0, 503);
}

#[test]
fn a_control_port_on_every_address_is_refused_at_each_of_the_hosts() {
    let Some(namespace) = nbgw_testkit::netns::Namespace::new() else { return };
    namespace.ip("address add 192.0.2.9/32 dev lo");
    let site = Site::new();
    let open = "[mgcp]\nlisten = '0.0.0.0:2427'\ncontrollers = ['127.0.0.2']";
    let mut gateway = namespace.run(|| site.gateway(open));
    for (remote, status) in
        [("192.0.2.9:2427", 400), ("127.9.9.9:2426", 400), ("192.0.2.8:2427", 201)]
    {
        let call = json!({ "terminations": [{ "type": "rtp", "remote": remote }] });
        assert_eq!(gateway.ask("POST", "/v1/calls", call).0, status, "{remote}");
    }
}

#[test]
fn a_loop_through_a_peer_that_reflects_dies_out_and_is_logged() {
    let site = Site::new();
    let mut gateway = site.gateway("");
    let mirror = site.socket("127.0.0.2:4000");
    let leg = json!({ "type": "rtp", "codec": "PCMA", "direction": "loopback",
        "remote": mirror.local_addr().unwrap() });
    gateway.post("/v1/calls", json!({ "terminations": [leg] }));
    mirror.connect(site.address("127.0.0.1:16384")).unwrap();
    mirror.set_read_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
    let (start, mut sequence) = (std::time::Instant::now(), 0_u16);
    loop {
        sequence = sequence.wrapping_add(1);
        mirror
            .send(&crate::process::rtp(8, sequence, 160 * u32::from(sequence), &[0; 160]))
            .unwrap();
        if crate::process::try_receive(&mirror).is_err() {
            break;
        }
        assert!(start.elapsed() < PATIENCE);
    }
    gateway.until_logged("far faster than its codec's rate", 1);
    assert_eq!(metric(&mut gateway.client, "floods_total"), 1);
}
