//! Between two namespaces that have no route out.

use std::time::{Duration, Instant};

use nbgw_testkit::netns::Pair;

use super::*;

/// Sends until a packet that was sent from now on comes through.
fn until_media_flows(relay: &mut Relay, after: &str) {
    let (start, mut buffer) = (Instant::now(), [0; 2000]);
    let mark = relay.sequence.to_be_bytes();
    while start.elapsed() < Duration::from_secs(20) {
        relay.sequence += 1;
        let packet = rtp(8, relay.sequence, u32::from(relay.sequence) * 160, &mark);
        // The peer's own link may not be back yet.
        let _ = relay.speaker.send_to(&packet, relay.inlet);
        while let Ok(length) = relay.listener.recv(&mut buffer) {
            if buffer[12..length] == mark {
                return;
            }
        }
    }
    panic!("no media after `{after}`");
}

fn recovers(interface: &str) {
    let Some(pair) = Pair::new(1) else { return };
    let site = Site::new();
    let config = format!("[[network]]\nname = 'core'\naddress = '192.0.2.1'\n{interface}");
    let mut gateway = pair.gateway.run(|| site.run("nbgw.toml", &config));
    let leg = |port: u16| json!({ "type": "rtp", "codec": "PCMA", "remote": format!("192.0.2.2:{port}") });
    gateway.post("/v1/calls", json!({ "terminations": [leg(4000), leg(4002)] }));
    let bind = |port: u16| UdpSocket::bind(("192.0.2.2", port)).unwrap();
    let [speaker, listener] = pair.peer.run(|| [4000, 4002].map(bind));
    listener.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let inlet = "192.0.2.1:16384".parse().unwrap();
    let mut relay = Relay { speaker, listener, inlet, sequence: 0 };
    until_media_flows(&mut relay, "the start");

    let (ours, theirs) = (&pair.gateway, &pair.peer);
    for (namespace, harm, repair) in [
        (ours, "link set veth0 down", "link set veth0 up"),
        (theirs, "link set veth0 down", "link set veth0 up"),
        (ours, "address del 192.0.2.1/24 dev veth0", "address add 192.0.2.1/24 dev veth0"),
        (ours, "link set veth0 address 02:00:00:00:00:11", "link set veth0 up"),
        (theirs, "link set veth0 address 02:00:00:00:00:22", "link set veth0 up"),
    ] {
        namespace.ip(harm);
        for _ in 0..10 {
            let _ = relay.speaker.send_to(&rtp(8, relay.sequence, 0, &[]), inlet);
            std::thread::sleep(Duration::from_millis(10));
        }
        namespace.ip(repair);
        // As a host does that has heard a gratuitous ARP.
        theirs.ip("neighbour flush all");
        until_media_flows(&mut relay, harm);
    }
    gateway.until("/v1/status", |status| status["faults"] == json!([]));
    assert_eq!(gateway.get("/v1/health")["healthy"], true);
}

#[test]
fn xdp_recovers_from_link_flaps_and_address_changes() {
    recovers("interface = 'veth0'");
}

#[test]
fn sockets_recover_from_link_flaps_and_address_changes() {
    recovers("");
}
