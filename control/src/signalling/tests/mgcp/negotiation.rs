//! Lists of formats, their numbers, and what SDP may say beside them.

use nbgw_testkit::hex;

use super::speech::{AMR_12_2, IUFP, SID, initialisation};
use super::*;
use crate::model::{CallId, Media};

const AMR: &str = "a=rtpmap:112 AMR/8000";
const GSM_FRAME: [u8; 33] = [0xd0; 33];

/// The payload type of what reaches the other peer.
#[track_caller]
fn crosses_as(rig: &mut Rig, from: u16, leg: &Leg, packet: &[u8]) -> Option<u8> {
    rig.speak(from, leg, packet).first().map(|(_, packet)| packet[1] & 0x7f)
}

#[test]
fn of_two_packings_the_other_sides_is_chosen() {
    let mut rig = Rig::new("");
    let both = format!(
        "112 113\n{AMR}\na=fmtp:112 octet-align=0\na=rtpmap:113 AMR/8000\na=fmtp:113 octet-align=1"
    );
    let (a, b) = rig.bridge("96\na=rtpmap:96 AMR/8000\na=fmtp:96 octet-align=1", &both);
    assert!(formats(rig.transcript.last().unwrap()).starts_with("113\n"));
    let frame = hex("f0 44 0102030406");
    assert_eq!(crosses_as(&mut rig, 4000, &a, &rtp(96, 1, &frame)), Some(113));
    assert_eq!(crosses_as(&mut rig, 4002, &b, &rtp(113, 1, &frame)), Some(96));
}

#[test]
fn a_change_of_one_connection_chooses_again_for_the_other() {
    let mut rig = Rig::new("");
    let (core, radio) = rig.bridge(&format!("112 3\n{AMR}"), &format!("112\n{AMR}"));
    rig.modify(&radio, &sdp(4002, "3"));
    assert_eq!(crosses_as(&mut rig, 4002, &radio, &rtp(3, 1, &GSM_FRAME)), Some(3));
    assert_eq!(crosses_as(&mut rig, 4000, &core, &rtp(3, 1, &GSM_FRAME)), Some(3));
    assert_eq!(formats(&rig.on("AUCX", &core, "F: LC")), "3\na=ptime:20");
}

#[test]
fn a_peer_that_keeps_to_its_answer_is_followed_and_then_left_alone() {
    let mut rig = Rig::new("");
    let (a, b) = rig.bridge("8 0", "0");
    assert_eq!(crosses_as(&mut rig, 4002, &b, &rtp(0, 1, &[1; 160])), Some(0));
    rig.speak(4000, &a, &alaw(1));
    rig.modify(&b, "M: sendrecv");
    assert_eq!(crosses_as(&mut rig, 4000, &a, &alaw(2)), Some(0));
    assert_eq!(crosses_as(&mut rig, 4002, &b, &rtp(0, 2, &[1; 160])), Some(8));
}

#[test]
fn a_number_that_was_answered_stays_good() {
    let mut rig = Rig::new("");
    let a = rig.create(ANY, "sendrecv", "L: a:GSM-EFR");
    let efr = "98\na=rtpmap:98 GSM-EFR/8000";
    let b = rig.create(&a.endpoint, "sendrecv", &sdp(4002, efr));
    rig.modify(&a, &sdp(4000, &efr.replace("98", "99")));
    for (number, payload_type) in (1..).zip([110, 99]) {
        assert_eq!(
            crosses_as(&mut rig, 4000, &a, &rtp(payload_type, number, &[0xc0; 31])),
            Some(98)
        );
    }
    assert_eq!(crosses_as(&mut rig, 4002, &b, &rtp(98, 1, &[0xc0; 31])), Some(99));
}

#[test]
fn events_and_comfort_noise_reach_only_a_peer_that_has_listed_them() {
    let listing = |number| format!("8 13 {number}\na=rtpmap:{number} telephone-event/8000");
    for (other, event, noise) in [(listing(96), Some(96), Some(13)), ("8".into(), None, None)] {
        let mut rig = Rig::new("");
        let (a, _) = rig.bridge(&listing(101), &other);
        rig.speak(4000, &a, &alaw(1));
        assert_eq!(crosses_as(&mut rig, 4000, &a, &rtp(101, 2, &[5, 10, 0, 160])), event);
        assert_eq!(crosses_as(&mut rig, 4000, &a, &rtp(13, 3, &[40])), noise);
    }
}

#[test]
fn beside_iu_up_the_codec_is_that_of_its_table() {
    let offer = format!("8 113 112\n{AMR}\na=rtpmap:113 AMR-WB/16000");
    for (table, chosen) in [([AMR_12_2, SID], "112\n"), ([&[72, 181][..], &[40, 0]], "113\n")] {
        for is_initialised_first in [true, false] {
            let mut rig = Rig::new("");
            let ran = rig.create(ANY, "sendrecv", &sdp(4000, IUFP));
            if is_initialised_first {
                rig.speak(4000, &ran, &initialisation(&table));
            }
            let core = rig.create(&ran.endpoint, "sendrecv", &sdp(4002, &offer));
            rig.speak(4000, &ran, &initialisation(&table));
            assert!(formats(&rig.on("AUCX", &core, "F: LC")).starts_with(chosen));
            assert_eq!(rig.gateway.processors.in_use(), 0);
        }
    }
}

#[test]
fn iu_up_is_transcoded_for_g711_if_it_can_be_and_else_flagged() {
    for (more, transcoders) in [("", 1), ("[transcoding]\nthreads = 0", 0)] {
        let mut rig = Rig::new(more);
        rig.bridge(IUFP, "8");
        rig.wait(500);
        let flag = rig.gateway.unusable(rig.gateway.call(CallId(1)).unwrap());
        assert_eq!(
            (rig.gateway.processors.in_use(), flag.is_some()),
            (transcoders, transcoders == 0)
        );
    }
}

#[test]
fn a_bridge_whose_codecs_cannot_join_is_flagged_until_they_can() {
    let mut rig = Rig::new("");
    let (_, b) = rig.bridge("3", "18");
    let state = |rig: &Rig| {
        let call = rig.gateway.call(CallId(1)).unwrap();
        (rig.gateway.media(call), rig.gateway.unusable(call).map(|flag| flag.cause))
    };
    assert_eq!(state(&rig), (Media::Idle, None));
    rig.wait(500);
    assert_eq!(state(&rig), (Media::Silent, Some("the gateway cannot convert GSM to G729".into())));
    rig.modify(&b, &sdp(4002, "3"));
    assert_eq!(state(&rig), (Media::Idle, None));
}

#[test]
fn a_packet_time_in_sdp_is_a_hint_and_in_the_options_a_demand() {
    let mut rig = Rig::new("");
    for (offer, ptime) in [
        ("8\na=ptime:20.0".into(), 20),
        ("8\na=ptime:0".into(), 20),
        ("8\na=ptime:500".into(), 160),
        (format!("112 8\n{AMR}\na=ptime:30"), 20),
        (format!("112\n{AMR}\na=ptime:60\na=maxptime:50"), 40),
        (format!("112 8\n{AMR}\na=maxptime:10"), 10),
    ] {
        rig.create(ANY, "sendrecv", &sdp(4000, &offer).replace("4000", "4000/2"));
        assert_eq!(
            line(rig.transcript.last().unwrap(), "a=ptime:"),
            Some(&*ptime.to_string()),
            "{offer}"
        );
    }
    assert_eq!(code(&rig.ask("CRCX", ANY, "C: 1\nM: recvonly\nL: a:AMR, p:30")), 535);
    rig.create(ANY, "recvonly", "L: a:AMR;PCMA, p:30");
    assert_eq!(formats(rig.transcript.last().unwrap()), "8\na=ptime:30");
}

#[test]
fn a_limit_on_payloads_that_are_relayed_whole_is_passed_on() {
    let mut rig = Rig::new("");
    rig.bridge("18\na=maxptime:20", "18\na=ptime:40");
    assert_eq!(formats(rig.transcript.last().unwrap()), "18\na=ptime:20\na=maxptime:20");
}

#[test]
fn a_peer_may_have_an_odd_port_and_is_then_not_multiplexed() {
    for (more, offer) in [
        ("", IUFP),
        ("[[mgcp.network]]\nname = 'core'\nmux = 'on'", IUFP),
        ("[[mgcp.network]]\nname = 'core'\nmux = 'on'", "8"),
    ] {
        let mut rig = Rig::new(more);
        let leg = rig.create(ANY, "sendrecv", &sdp(4001, offer));
        rig.gateway.take_sent();
        rig.gateway.receive(peer(4001), leg.local, &initialisation(&[AMR_12_2]));
        assert_eq!(rig.gateway.take_sent().iter().any(|sent| sent.to == peer(4001)), offer == IUFP);
    }
}

#[test]
fn with_latch_a_peer_is_heard_from_behind_a_nat() {
    for (more, reached) in [("latch = true", &[4002][..]), ("", &[])] {
        let mut rig = Rig::new(more);
        let (a, _) = rig.bridge("8", "8");
        (1..5).for_each(|number| drop(rig.reach(5554, &a, &alaw(number))));
        assert_eq!(rig.reach(5554, &a, &alaw(5)), reached);
    }
}
