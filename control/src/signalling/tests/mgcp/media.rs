//! What connections do with media.

use super::*;

#[test]
fn each_mode_passes_what_it_should() {
    for (mode, own_reaches, other_reaches) in [
        ("sendrecv", &[4002][..], &[4000][..]),
        ("confrnce", &[4002], &[4000]),
        ("confecho", &[4000, 4002], &[4000]),
        ("recvonly", &[4002], &[]),
        ("sendonly", &[], &[4000]),
        ("inactive", &[], &[]),
        ("loopback", &[4000], &[]),
        ("netwloop", &[4000], &[]),
        ("netwtest", &[4000], &[]),
    ] {
        let mut rig = Rig::new("");
        let (a, b) = rig.bridge("8", "8");
        rig.modify(&a, &format!("M: {mode}"));
        assert_eq!(rig.reach(4000, &a, &alaw(1)), own_reaches, "{mode}");
        assert_eq!(rig.reach(4002, &b, &alaw(1)), other_reaches, "{mode}");
    }
}

#[test]
fn a_group_call_carries_its_talker_to_every_cell() {
    let mut rig = Rig::new("");
    let talker = rig.create(ANY, "confecho", &sdp(4000, "3"));
    let ports: Vec<u16> =
        (0..crate::model::MAX_TERMINATIONS as u16).map(|n| 4000 + 2 * n).collect();
    for port in &ports[1..] {
        rig.create(&talker.endpoint, "sendonly", &sdp(*port, "3"));
    }
    assert_eq!(code(&rig.ask("CRCX", &talker.endpoint, "C: 2f\nM: recvonly")), 540);
    assert_eq!(rig.reach(4000, &talker, &rtp(3, 1, &[0xd0; 33])), ports);
}

#[test]
fn loopback_with_no_peer_takes_the_first_sender() {
    let mut rig = Rig::new("");
    let leg = rig.create(ANY, "loopback", "L: a:PCMA");
    assert!(rig.reach(4004, &leg, b"not RTP").is_empty());
    assert_eq!(rig.reach(4000, &leg, &alaw(1)), [4000]);
    assert!(rig.reach(4002, &leg, &alaw(2)).is_empty());
    rig.modify(&leg, &format!("M: loopback\n{}", sdp(4002, "8")));
    assert_eq!(rig.reach(4002, &leg, &alaw(3)), [4002]);
}

#[test]
fn port_zero_and_address_zero_mean_that_the_peer_is_not_known() {
    let mut rig = Rig::new("");
    let a = rig.create(ANY, "sendrecv", &sdp(0, "8"));
    let b = rig.create(&a.endpoint, "sendrecv", &sdp(4002, "8"));
    assert!(rig.reach(4000, &a, &alaw(1)).is_empty());
    let held = sdp(4000, "8").replace("c=IN IP4 127.0.0.2", "c=IN IP4 0.0.0.0");
    let steps = [(sdp(4000, "8"), true), (String::new(), true), (sdp(0, "8"), false)];
    let steps = steps.into_iter().chain([(sdp(4000, "8"), true), (held, false)]);
    for (number, (descriptor, known)) in (1..).zip(steps) {
        assert_eq!(address(&rig.modify(&a, &descriptor)), a.local);
        assert_eq!(rig.reach(4002, &b, &alaw(number)) == [4000], known, "step {number}");
    }
}

#[test]
fn gsm_codecs_are_relayed_under_each_legs_payload_type() {
    for (name, usual, octets) in [("GSM", 3, 33), ("GSM-EFR", 110, 31), ("GSM-HR-08", 111, 15)] {
        let mut rig = Rig::new("");
        let a = rig.create(ANY, "recvonly", &format!("L: p:20, a:{name}, nt:IN"));
        assert!(formats(rig.transcript.last().unwrap()).starts_with(&format!("{usual}\n")));
        let map = |number| format!("{number}\na=rtpmap:{number} {name}/8000/1\na=ptime:20");
        rig.modify(&a, &sdp(4000, &map(usual)));
        rig.create(&a.endpoint, "sendrecv", &sdp(4002, &map(98)));
        let frame: Vec<u8> = (0..octets).collect();
        let [(4002, packet)] = &rig.speak(4000, &a, &rtp(usual, 1, &frame))[..] else { panic!() };
        assert_eq!((packet[1], &packet[12..]), (98, &frame[..]), "{name}");
    }
}

#[test]
fn a_handover_leaves_the_other_legs_stream_continuous() {
    let mut rig = Rig::new("");
    let (cell, _) = rig.bridge("3", "3");
    let before = numbers(&rig.speak(4000, &cell, &rtp(3, 7, &[0xd0; 33]))[0].1);
    rig.wait(20);
    rig.modify(&cell, &sdp(4010, "3"));
    let mut packet = rtp(3, 30_000, &[0xd0; 33]);
    packet[8..12].copy_from_slice(b"next");
    assert!(rig.reach(4000, &cell, &rtp(3, 8, &[0xd0; 33])).is_empty());
    let after = numbers(&rig.speak(4010, &cell, &packet)[0].1);
    assert_eq!(after, (before.0.wrapping_add(1), before.1.wrapping_add(160), before.2));
}

#[test]
fn a_codec_changes_one_connection_at_a_time() {
    let mut rig = Rig::new("");
    let (a, b) = rig.bridge("3", "3");
    let efr = "110\na=rtpmap:110 GSM-EFR/8000";
    rig.modify(&a, &sdp(4000, efr));
    assert!(rig.reach(4000, &a, &rtp(110, 1, &[0xc0; 31])).is_empty());
    rig.modify(&b, &sdp(4002, efr));
    assert_eq!(rig.reach(4000, &a, &rtp(110, 2, &[0xc0; 31])), [4002]);
}

#[test]
fn the_laws_of_g711_are_converted() {
    let mut rig = Rig::new("");
    let (a, _) = rig.bridge("8", "0");
    // The loudest positive sample in each law.
    let packet = &rig.speak(4000, &a, &rtp(8, 1, &[0xaa; 160]))[0].1;
    assert_eq!((packet[1], &packet[12..]), (0, &[0x80; 160][..]));
}

#[test]
fn the_answer_has_one_codec_and_prefers_the_other_legs() {
    let mut rig = Rig::new("");
    let first = rig.create(ANY, "recvonly", "L: a:GSM;PCMA");
    for (endpoint, options, offer, answer) in [
        (
            ANY,
            "",
            "101 13 8 0\na=rtpmap:101 telephone-event/8000",
            "8 101\na=rtpmap:101 telephone-event/8000\na=ptime:20",
        ),
        (ANY, "L: a:PCMU;PCMA, p:10-15\n", "8 0", "0\na=ptime:15"),
        (ANY, "L: a:AMR, p:20\n", "8\na=ptime:10", "8\na=ptime:10"),
        (&first.endpoint, "", "8 3", "3\na=ptime:20"),
    ] {
        rig.create(endpoint, "sendrecv", &format!("{options}{}", sdp(4000, offer)));
        assert_eq!(formats(rig.transcript.last().unwrap()), answer);
    }
}

#[test]
fn a_modify_keeps_what_it_does_not_mention() {
    let mut rig = Rig::new("");
    let format = "98\na=rtpmap:98 AMR/8000\na=fmtp:98 octet-align=1\na=ptime:20";
    let leg = rig.create(ANY, "sendonly", &sdp(4000, format));
    for rest in ["", "L: p:20, a:AMR", &sdp(4002, "98")] {
        assert_eq!(formats(&rig.modify(&leg, rest)), format);
    }
    assert_eq!(line(&rig.on("AUCX", &leg, "F: M"), "M: "), Some("sendonly"));
    assert_eq!(formats(&rig.modify(&leg, "L: a:GSM")), "3\na=ptime:20");
}

#[test]
fn keepalives_follow_the_configuration() {
    for (keys, expected) in [("", 1), ("keepalive = false", 0), ("keepalive_ms = 1000", 3)] {
        let mut rig = Rig::new(keys);
        let leg = rig.create(ANY, "recvonly", "");
        rig.modify(&leg, &sdp(4000, "8"));
        rig.wait(2500);
        assert_eq!(rig.heard(), vec![(4000, vec![0x23]); expected], "{keys}");
    }
}

#[test]
fn the_type_of_service_and_rtcp_can_be_set() {
    let mut rig = Rig::new("rtcp = false");
    rig.create(ANY, "sendrecv", &format!("L: t:68\n{}", sdp(4000, "8")));
    rig.wait(20_000);
    let sent: Vec<_> =
        rig.gateway.take_sent().iter().map(|s| (s.to.port(), s.dscp.get())).collect();
    assert_eq!(sent, [(4000, 26)]);
}
