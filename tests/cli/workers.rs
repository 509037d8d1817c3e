//! Several workers: their multiplex ports, and the admission of calls by their load.

use serde_json::{Value, json};

use crate::process::{Site, eventually, receive, rtp};
use crate::survival::{Agent, lone_leg};

#[test]
fn each_worker_announces_its_own_multiplex_port_and_any_serves_all() {
    let site = Site::new();
    let mut gateway = site.gateway("mux_port = 2002\nmux_port_count = 2\n[dataplane]\nworkers = 2");
    let mut calls = [4000, 4010].map(|port: u16| {
        let [rtcp, listener] =
            [1, 2].map(|more| site.socket(&format!("127.0.0.2:{}", port + more)));
        let leg = |port, mux| {
            let remote = site.address(&format!("127.0.0.2:{port}"));
            json!({ "type": "rtp", "codec": "PCMA", "remote": remote, "mux": mux })
        };
        let call = gateway
            .post("/v1/calls", json!({ "terminations": [leg(port, "on"), leg(port + 2, "off")] }));
        (port, call["terminations"][0]["local_port"].as_u64().unwrap() as u16, rtcp, listener)
    });
    // TS 29.414 figure 11: the packet ends with half the port.
    let announced = calls.each_mut().map(|(_, _, rtcp, _)| {
        let report = receive(rtcp);
        let at = report.windows(4).position(|name| name == b"3GPP").unwrap();
        2 * u16::from_be_bytes([report[at + 6], report[at + 7]])
    });
    assert_eq!(announced, [2002, 2004]);

    let trunk = site.socket("127.0.0.2:3000");
    for (sequence, mux_port) in (1..).zip(announced) {
        let speech = |port: u16| [(port + sequence) as u8; 160];
        let entries = calls.each_ref().map(|&(theirs, ours, ..)| {
            let packet = rtp(8, sequence, 160 * u32::from(sequence), &speech(theirs));
            [&(ours / 2).to_be_bytes()[..], &[172], &(theirs / 2).to_be_bytes(), &packet].concat()
        });
        // With an entry that is nobody's, and a tail that is cut short.
        let multiplex = [&entries[0][..], &[0, 1, 1, 0, 1, 0], &entries[1], &[0, 1]].concat();
        trunk.send_to(&multiplex, site.address(&format!("127.0.0.1:{mux_port}"))).unwrap();
        for (port, _, _, listener) in &calls {
            assert_eq!(receive(listener)[12..], speech(*port));
        }
    }
    gateway.until("/v1/status", |status| {
        let drops = ["unknown_mux_id", "mux_malformed"].map(|reason| &status["drops"][reason]);
        drops == [2, 2] && status["totals"]["mux_pdus_received"] == 6
    });
}

#[test]
fn multiplex_ports_stay_clear_of_all_others() {
    let site = Site::new();
    for (keys, refusal) in [
        ("mux_port = 16380\nmux_port_count = 2", None),
        ("mux_port = 16380\nmux_port_count = 3", Some("the first of 3 multiplex ports")),
        ("mux_port = 65534\nmux_port_count = 2", Some("the first of 2 multiplex ports")),
        ("mux_port_count = 2", Some("`mux_port` is missing")),
        (
            "mux_port = 2002\nmux_port_count = 2\n[[circuit]]\nname = 'e1'\nlocal_port = 2004\nremote = '127.0.0.2:9'",
            Some("no port 2004 for a circuit"),
        ),
    ] {
        let config = format!("[[network]]\nname = 'core'\naddress = '127.0.0.1'\n{keys}");
        std::fs::write(site.path("gw.toml"), config).unwrap();
        let said = site.nbgw(&["check", "--config", "gw.toml"]).err();
        assert_eq!(said.is_some(), refusal.is_some(), "{keys}: {said:?}");
        assert!(said.iter().zip(refusal).all(|(said, words)| said.contains(words)), "{said:?}");
    }
}

#[test]
fn a_busy_worker_is_given_no_new_call_until_it_has_room() {
    let site = Site::new();
    let mut gateway = site.gateway(&format!("{}[admission]\nmax_load_percent = 2", Agent::TABLE));
    let call = lone_leg();
    gateway.post("/v1/calls", call.clone());
    // Each sends a thousand packets a second.
    let (circuits, _sink) = (0..40, site.socket("127.0.0.2:50000"));
    for number in circuits.clone() {
        let remote = site.address("127.0.0.2:50000");
        let circuit = json!({ "name": format!("e{number}"), "local_port": 50_000 + number, "remote": remote });
        gateway.post("/v1/circuits", circuit);
    }
    gateway.until("/v1/status", |status| status["workers"][0]["load_percent"].as_u64() > Some(3));
    let (status, reply) = gateway.ask("POST", "/v1/calls", call.clone());
    assert_eq!((status, &reply["error"]["code"]), (503, &json!("overloaded")));
    let reply = Agent::new(&site).create();
    assert!(reply.starts_with("409 "), "{reply}");
    assert_eq!(gateway.get("/v1/status")["calls"], 1);

    for number in circuits {
        assert_eq!(gateway.ask("DELETE", &format!("/v1/circuits/e{number}"), Value::Null).0, 204);
    }
    eventually(|| Some(gateway.ask("POST", "/v1/calls", call.clone())).filter(|it| it.0 != 201));
}
