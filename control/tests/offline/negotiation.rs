//! TS 29.414 6.4.3 and 7.3.2.4.

use nbgw_control::ErrorKind;
use nbgw_control::model::{Backend, CallId};
use nbgw_testkit::{hex, tshark};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::rig::{Rig, assert_refused, decode_rtcp, leg, peer, rtp, with};

const TRUNK: u16 = 16384;
const FEED: u16 = 16386;

const RR: &str = "80c90001 11223344";

/// The peer's Multiplexing packet, without its application data.
const APP: &str = "81cc0003 11223344 33475050";

/// Port 3000, as the packet has it.
const PORT: &str = "05dc";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Plain,
    Full,
    Compressed,
}

use Form::*;

fn trunk(keys: Value) -> (Rig, CallId) {
    let mut rig = Rig::new("");
    let call = rig.set_up(json!([with(leg(TRUNK), keys), leg(FEED)]));
    (rig, call)
}

fn offer(rig: &mut Rig, flags: &str) {
    rig.hear(TRUNK + 1, &hex(&format!("{RR} {APP} {flags}00 {PORT}")));
}

/// How the next packet leaves on the trunk.
fn next_form(rig: &mut Rig) -> Form {
    let sequence = (rig.elapsed().as_millis() / 20) as u16;
    rig.hear(FEED, &rtp(sequence, 0x55));
    rig.wait(20);
    let media: Vec<_> = rig.take_sent().into_iter().filter(|s| s.to.port() % 2 == 0).collect();
    let [sent] = &media[..] else { panic!("{media:?}") };
    match (sent.to.port(), sent.payload[0] >> 7) {
        (3000, 0) => Full,
        (3000, _) => Compressed,
        _ => Plain,
    }
}

/// The form that the trunk settles on.
fn form(rig: &mut Rig) -> Form {
    [next_form(rig), next_form(rig), next_form(rig)][2]
}

#[test]
fn an_offer_that_was_still_queued_when_the_peer_changed_is_not_the_new_peers() {
    let (mut rig, call) = trunk(json!({ "mux": "compressed" }));
    let nbgw_engine::TerminationId::Bearer(id) = rig.id(call, 0) else { panic!() };
    let (offer, before) = (hex(&format!("{RR} {APP} c000 {PORT}")), rig.backend().now());
    rig.wait(20);
    rig.patch(call, json!([{ "remote": peer(4000) }])).unwrap();
    rig.handle_rtcp(id, before, &offer);
    assert_eq!(form(&mut rig), Plain);
    let now = rig.backend().now();
    rig.handle_rtcp(id, now, &offer);
    assert_eq!(form(&mut rig), Compressed);
}

#[test]
fn tshark_reads_the_offer_in_every_report() {
    if !tshark::available() {
        return;
    }
    let (mut rig, call) = trunk(json!({ "mux": "compressed" }));
    let mut packets = rig.sent_to(TRUNK + 1);
    assert!(packets[0].at.is_zero(), "the first report leaves at the very start");
    offer(&mut rig, "80");
    offer(&mut rig, "c0");
    rig.delete_call(call).unwrap();
    packets.extend(rig.sent_to(TRUNK + 1));
    let fields = [
        "rtcp.pt",
        "rtcp.length_check",
        "rtcp.sdes.text",
        "rtcp.app.name",
        "rtcp.app.subtype",
        "rtcp.app.mux.mux",
        "rtcp.app.mux.cp",
        "rtcp.app.mux.selection",
        "rtcp.app.mux.muxport",
        "_ws.expert",
    ];
    let expected = [
        "201,202,204 1 16384@127.0.0.1 3GPP 1 1 1 0 2002",
        "201,202,204 1 16384@127.0.0.1 3GPP 1 1 1 1 2002",
        "201,202,204,203 1 16384@127.0.0.1 3GPP 1 1 1 2 2002",
    ];
    assert_eq!(decode_rtcp(&packets, &fields), expected);
    assert!(packets[0].payload.ends_with(&hex("33475050 c00003e9")), "reserved bits are zero");
}

#[test]
fn both_ends_must_agree_to_a_form() {
    let cases = [
        ("off", "c0", Plain),
        ("on", "00", Plain),
        ("on", "40", Plain),
        ("on", "80", Full),
        ("on", "c0", Full),
        ("compressed", "00", Plain),
        ("compressed", "80", Full),
        ("compressed", "40", Compressed),
        ("compressed", "c0", Compressed),
    ];
    for (mux, flags, expected) in cases {
        let (mut rig, _) = trunk(json!({ "mux": mux }));
        assert_eq!(form(&mut rig), Plain, "a bearer starts unmultiplexed");
        offer(&mut rig, flags);
        assert_eq!(form(&mut rig), expected, "{mux} and {flags}");
        let counts = rig.bearer_counts();
        let expected = (usize::from(expected != Plain), usize::from(expected == Compressed));
        assert_eq!((counts.multiplexing, counts.compressing), expected);
    }
}

#[test]
fn the_first_two_packets_have_full_headers() {
    let (mut rig, _) = trunk(json!({ "mux": "compressed" }));
    offer(&mut rig, "c0");
    assert_eq!([(); 3].map(|()| next_form(&mut rig)), [Full, Full, Compressed]);
}

#[test]
fn we_receive_multiplexes_from_a_peer_that_takes_none() {
    let (mut rig, _) = trunk(json!({ "mux": "on" }));
    offer(&mut rig, "10");
    let multiplex = [hex("2000 ac 2000"), rtp(1, 0x66)].concat();
    assert!(rig.receive(peer(3000), ([127, 0, 0, 1], 2002).into(), &multiplex));
    assert_eq!(rig.sent_to(FEED)[0].payload[12..], [0x66; 160]);
    assert_eq!(form(&mut rig), Plain);
}

#[test]
fn a_peer_without_the_multiplexing_packet_gets_plain_rtp() {
    let (mut rig, _) = trunk(json!({ "mux": "compressed" }));
    rig.wait(20_000);
    assert_eq!(form(&mut rig), Plain);
    let others = [
        RR.into(),
        format!("{RR} 82cc0003 11223344 33475050 c000{PORT}"),
        format!("{RR} 81cc0003 11223344 33475051 c000{PORT}"),
        format!("{RR} {APP} c0000000"),
    ];
    for packet in others {
        rig.hear(TRUNK + 1, &hex(&packet));
        assert_eq!(form(&mut rig), Plain, "{packet}");
    }
}

#[test]
fn an_offer_ends_with_a_report_that_lacks_it_or_with_a_bye() {
    let (mut rig, _) = trunk(json!({ "mux": "on" }));
    for ending in [RR.into(), format!("{RR} {APP} 8000{PORT} 81cb0001 11223344")] {
        offer(&mut rig, "80");
        rig.hear(TRUNK + 1, &hex("81ce0002 11223344 00000000"));
        assert_eq!(form(&mut rig), Full, "feedback on its own is no report");
        rig.hear(TRUNK + 1, &hex(&ending));
        assert_eq!(form(&mut rig), Plain);
    }
}

#[test]
fn reserved_bits_extensions_and_padding_are_ignored() {
    for app in [
        format!("{APP} ffff85dc"),
        format!("81cc0004 11223344 33475050 c000{PORT} deadbeef"),
        format!("a1cc0004 11223344 33475050 c000{PORT} 00000004"),
    ] {
        let (mut rig, _) = trunk(json!({ "mux": "compressed" }));
        rig.hear(TRUNK + 1, &hex(&format!("{RR} {app}")));
        assert_eq!(form(&mut rig), Compressed, "{app}");
    }
}

#[test]
fn header_extensions_rule_out_compression() {
    let (mut rig, _) = trunk(json!({ "mux": "compressed", "header_extensions": true }));
    assert!(rig.sent_to(TRUNK + 1)[0].payload.ends_with(&hex("800003e9")), "it is not offered");
    offer(&mut rig, "c0");
    assert_eq!(form(&mut rig), Full, "it is not accepted");
}

#[test]
fn the_offer_changes_only_with_the_peer() {
    let (mut rig, call) = trunk(json!({ "mux": "compressed" }));
    offer(&mut rig, "c0");
    let changed = rig.patch(call, json!([{ "mux": "on" }]));
    assert_refused(changed, ErrorKind::Immutable, "terminations[0].mux");
    rig.patch(call, json!([{ "dscp": 10 }])).unwrap();
    assert_eq!(form(&mut rig), Compressed);

    rig.patch(call, json!([{ "mux": "on", "remote": peer(4000) }])).unwrap();
    let [bye, first] = &rig.take_sent()[..] else { panic!() };
    assert_eq!((bye.to, first.to), (peer(TRUNK + 1), peer(4001)));
    assert!(first.payload.ends_with(&hex("800003e9")));
    assert_eq!((form(&mut rig), rig.bearer_counts().multiplexing), (Plain, 0));
}

#[test]
fn only_the_first_offer_is_answered_at_once() {
    let (mut rig, _) = trunk(json!({ "mux": "on" }));
    rig.take_sent();
    for _ in 0..100 {
        offer(&mut rig, "80");
        offer(&mut rig, "00");
    }
    assert_eq!(rig.take_sent().len(), 1);
}

#[test]
fn a_malformed_packet_negotiates_nothing() {
    let (mut rig, _) = trunk(json!({ "mux": "on" }));
    for packet in [
        format!("{RR} {APP} 8000"),
        format!("{RR} {APP} 8000{PORT} 00"),
        format!("{RR} 41cc0003 11223344 33475050 8000{PORT}"),
        format!("{RR} a1cc0004 11223344 33475050 8000{PORT} 000000ff"),
        format!("81c90001 11223344 {APP} 8000{PORT}"),
    ] {
        rig.hear(TRUNK + 1, &hex(&packet));
        assert_eq!(form(&mut rig), Plain, "{packet}");
    }
}

#[test]
fn no_rtcp_harms_the_call() {
    let packet = (0x80..0xc0u8, 198..208u8, prop::collection::vec(any::<[u8; 4]>(), 0..14));
    let packet = packet.prop_map(|(first, kind, words)| {
        [&[first, kind, 0, words.len() as u8], words.as_flattened()].concat()
    });
    let rig = std::cell::RefCell::new(trunk(json!({ "mux": "compressed" })).0);
    proptest!(|(packets in prop::collection::vec(packet, 1..4), cut in 0..6usize)| {
        let (mut rig, datagram) = (rig.borrow_mut(), packets.concat());
        rig.hear(TRUNK + 1, &datagram[..datagram.len().saturating_sub(cut / 4)]);
        prop_assert_eq!(next_form(&mut rig), Plain);
    });
}
