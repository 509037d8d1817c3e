//! Media that comes back to the gateway.

use std::net::SocketAddr;

use nbgw_control::model::{CallId, TerminationStats};
use nbgw_control::{Config, ErrorKind};
use serde_json::{Value, json};

use crate::rig::*;

fn own(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// A termination on `port` whose peer is the gateway's own port `to`.
fn inner(port: u16, to: u16) -> Value {
    with(leg(port), json!({ "remote": own(to) }))
}

/// Delivers what the gateway sends to itself, and gives the ports of peers that got RTP.
fn settle(rig: &mut Rig) -> Vec<u16> {
    let mut reached = Vec::new();
    for _ in 0..100 {
        for sent in rig.take_sent().into_iter().filter(|sent| sent.to.port() % 2 == 0) {
            reached.extend(
                (!rig.receive(sent.from, sent.to, &sent.payload)).then_some(sent.to.port()),
            );
        }
    }
    assert!(rig.take_sent().is_empty(), "it still circles");
    reached
}

#[test]
fn calls_in_series_work_until_a_change_would_close_their_ring() {
    let mut rig = Rig::new("");
    let first = rig.set_up(json!([leg(20000), inner(20002, 20004)]));
    for port in (20004..20040).step_by(4) {
        rig.set_up(json!([inner(port, port - 2), inner(port + 2, port + 4)]));
    }
    let last = rig.set_up(json!([inner(20040, 20038), leg(20042)]));
    for (from, to) in [(20000, 20042), (20042, 20000)] {
        rig.hear(from, &rtp(1, 1));
        assert_eq!(settle(&mut rig), [to]);
    }
    rig.patch(first, json!([{ "remote": own(20042) }])).unwrap();
    let closing = rig.patch(last, json!([{}, { "remote": own(20000) }]));
    assert_refused(closing, ErrorKind::InvalidValue, "terminations[1].remote");
}

#[test]
fn a_loop_is_refused_whichever_step_closes_it() {
    let is_loop = |error: nbgw_control::Error| assert!(error.cause.contains("circle"), "{error}");
    let mut rig = Rig::new("");
    is_loop(
        rig.try_call(json!([inner(20000, 20002), inner(20002, 20000), leg(20004)])).unwrap_err(),
    );
    let echo = with(inner(20000, 20000), json!({ "direction": "loopback" }));
    is_loop(rig.try_call(json!([echo])).unwrap_err());
    let allocated = |to| json!({ "type": "rtp", "remote": own(to) });
    is_loop(rig.try_call(json!([allocated(16386), allocated(16384)])).unwrap_err());
    assert_eq!(rig.call_count(), 0);

    let held = with(inner(20002, 20000), json!({ "direction": "inactive" }));
    let call = rig.set_up(json!([inner(20000, 20002), held]));
    is_loop(rig.patch(call, json!([{}, { "direction": "sendrecv" }])).unwrap_err());

    let (a, b) =
        (rig.set_up(json!([inner(20010, 20012)])), rig.set_up(json!([inner(20012, 20010)])));
    let moving = rig.id(b, 0);
    is_loop(rig.move_termination(moving, Some(a), Default::default()).unwrap_err());
}

#[test]
fn a_ring_too_long_to_search_is_refused_too() {
    let mut rig = Rig::new("");
    let one_way = |n: u16, next: u16| {
        let inlet = with(inner(20000 + 4 * n, 30000), json!({ "direction": "recvonly" }));
        json!([inlet, inner(20002 + 4 * n, 20000 + 4 * next)])
    };
    for n in 0..1000 {
        rig.set_up(one_way(n, n + 1));
    }
    assert!(rig.try_call(one_way(1000, 0)).unwrap_err().cause.contains("over 256"));
}

/// For the peer of the first call's second termination.
fn next_sequence(rig: &Rig) -> u16 {
    let TerminationStats::Bearer(stats) = rig.stats(rig.id(CallId(1), 1)) else { panic!() };
    stats.highest_sequence.wrapping_add(1) as u16
}

/// A peer talks for so long, and `mirrors` send back what they get after 1 ms. Gives the packets
/// that the gateway sent.
fn talk(rig: &mut Rig, seconds: u64, mirrors: &[u16]) -> usize {
    let mut count = 0;
    for _ in 0..seconds * 1000 {
        let now = rig.elapsed().as_millis();
        if now.is_multiple_of(20) {
            rig.hear(20000, &rtp((now / 20) as u16, 1));
        }
        for sent in rig.take_sent().into_iter().filter(|sent| sent.to.port() % 2 == 0) {
            count += 1;
            if mirrors.contains(&sent.to.port()) {
                let packet = rtp(next_sequence(rig), 2);
                rig.hear(sent.to.port(), &packet);
            }
        }
        rig.wait(1);
    }
    count
}

#[test]
fn a_loop_through_reflecting_peers_is_bounded_and_the_call_can_be_mended() {
    let mut rig = Rig::new("");
    let call = rig.set_up(json!([
        with(leg(20000), json!({ "direction": "recvonly" })),
        with(leg(20002), json!({ "direction": "confecho" }))
    ]));
    talk(&mut rig, 140, &[20002]);
    // Unbounded, every packet ever said would go round a thousand times a second.
    let rate = talk(&mut rig, 60, &[20002]) / 60;
    assert!((45..=150).contains(&rate), "{rate}");
    assert!((5..=8).contains(&rig.floods()), "{}", rig.floods());

    rig.patch(call, json!([{ "direction": "sendrecv" }, { "direction": "sendrecv" }])).unwrap();
    rig.wait(1100);
    rig.take_sent();
    let packet = rtp(next_sequence(&rig), 3);
    rig.hear(20002, &packet);
    assert_eq!(rig.sent_to(20000).len(), 1);
}

#[test]
fn a_flood_is_muted_while_it_lasts_and_a_burst_after_a_stall_is_not() {
    let mut rig = Rig::new("");
    rig.set_up(json!([leg(20000), leg(20002)]));
    let mut sequence = 0;
    let mut relayed = |rig: &mut Rig, per_20_ms: u16, millis: u64| {
        for _ in 0..millis / 20 {
            for _ in 0..per_20_ms {
                sequence += 1;
                rig.hear(20000, &rtp(sequence, 1));
            }
            rig.wait(20);
        }
        rig.sent_to(20002).len()
    };
    assert_eq!(relayed(&mut rig, 2, 20_000), 2000);
    assert_eq!(relayed(&mut rig, 400, 20), 400);
    assert_eq!((relayed(&mut rig, 1, 10_000), rig.floods()), (500, 0));
    assert!(relayed(&mut rig, 50, 10_000) <= 2500);
    relayed(&mut rig, 1, 1500);
    assert_eq!((relayed(&mut rig, 1, 1000), rig.floods()), (50, 1));
}

#[test]
fn a_control_port_is_no_peer_and_no_port_for_media() {
    let front_ends = "[mgcp]\n[h248]\ncontroller = '127.0.0.2:2944'\n";
    let mut rig = Rig::new(&format!("ports = '2424-2431'\n{front_ends}"));
    let towards = |port| json!([{ "type": "rtp", "remote": own(port) }]);
    for port in [2427, 2426, 2944, 2943] {
        assert_refused(
            rig.try_call(towards(port)),
            ErrorKind::InvalidValue,
            "terminations[0].remote",
        );
    }
    for (key, port, remote) in [("remote", 50000, own(2427)), ("local_port", 2944, peer(1))] {
        let circuit = request(json!({ "name": "e1", "local_port": port, "remote": remote }));
        assert_refused(rig.create_circuit(circuit), ErrorKind::InvalidValue, key);
    }
    assert_refused(
        rig.try_call(json!([leg(2426)])),
        ErrorKind::PortInUse,
        "terminations[0].local_port",
    );
    rig.set_up(json!([{ "type": "rtp", "remote": own(2426), "rtcp": false }]));
    rig.set_up(json!([{ "type": "rtp", "remote": peer(2427) }]));
    assert_eq!([rig.port(CallId(1), 0), rig.port(CallId(2), 0)], [2424, 2428]);

    let clash = Config::parse(&format!("{}{front_ends}", NETWORK.replace("2002", "2944")));
    assert_refused(clash, ErrorKind::InvalidValue, "network[0].mux_port");
}
