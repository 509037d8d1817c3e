//! Commands that are too long to be done in one go.

use super::{ANY, Rig, code, line, peer};

/// Delivers a command, and gives its reply if that comes before any further slice.
fn start(rig: &mut Rig, command: &str) -> Option<String> {
    let mut reply = None;
    let keep = |octets| reply = String::from_utf8(octets).ok();
    rig.server.handle_datagram(&mut rig.gateway, peer(2727), command.as_bytes(), keep);
    reply
}

#[test]
fn commands_that_follow_a_long_wildcard_find_it_as_good_as_done() {
    const RESET: &str = "DLCX 1 rtpbridge/*@mgw MGCP 1.0\n";
    let mut rig = Rig::new("");
    let legs: Vec<_> = (0..1000).map(|_| rig.create(ANY, "recvonly", "")).collect();
    assert_eq!((start(&mut rig, RESET), rig.gateway.call_count()), (None, 1000 - 32));
    assert_eq!(start(&mut rig, RESET), None, "a repeat");

    let (old, taken) = (&legs[900], &legs[901]);
    let modify = format!("MDCX 2 {} MGCP 1.0\nI: {}\nM: inactive\n", old.endpoint, old.id);
    assert_eq!(code(&start(&mut rig, &modify).unwrap()), 515);
    let create = format!("CRCX 3 {} MGCP 1.0\nC: 77\nM: recvonly\n", taken.endpoint);
    let created = start(&mut rig, &create).unwrap();
    assert_eq!(code(&created), 200);

    let mut replies = Vec::new();
    while rig.server.is_busy() {
        let before = rig.gateway.call_count();
        replies.extend(rig.server.resume(&mut rig.gateway));
        assert!(before - rig.gateway.call_count() <= 32);
    }
    assert_eq!(replies, [(peer(2727), b"200 1 OK\r\n".to_vec())]);
    assert_eq!((start(&mut rig, &create), rig.gateway.call_count()), (Some(created), 1));
}

#[test]
fn a_long_search_finds_the_last_free_endpoint() {
    let mut rig = Rig::new("endpoints = 3000");
    for _ in 0..3000 {
        rig.create(ANY, "recvonly", "");
    }
    assert_eq!(code(&rig.ask("CRCX", ANY, "C: 1\nM: recvonly")), 403);
    assert_eq!(code(&rig.ask("DLCX", "rtpbridge/bb7@mgw", "")), 200);
    assert_eq!(start(&mut rig, "CRCX 1 rtpbridge/*@mgw MGCP 1.0\nC: 1\nM: recvonly\n"), None);
    let (_, reply) = std::iter::repeat_with(|| rig.server.resume(&mut rig.gateway))
        .take(6)
        .flatten()
        .next()
        .unwrap();
    assert_eq!(line(str::from_utf8(&reply).unwrap(), "Z: "), Some("rtpbridge/bb7@mgw"));
}
