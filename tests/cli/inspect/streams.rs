//! What is a stream, and what it carries.

use nbgw_testkit::hex;
use nbgw_testkit::tshark::{self, Captured};
use serde_json::json;

use super::{
    INITIALISATION, assert_has, assert_tshark_agrees, data_pdu, inspect, noise, replay_as_printed,
};
use crate::process::{Site, rtp};
use crate::replay::at;

/// 200 packets from `port`, `millis` and `ticks` apart.
fn stream(
    port: u16,
    payload_type: u8,
    millis: u64,
    ticks: u32,
    payload: impl Fn(u16) -> Vec<u8>,
) -> Vec<Captured> {
    let packet = |number: u16| {
        let timestamp = (u32::MAX - 5000).wrapping_add(ticks * u32::from(number));
        let packet = rtp(payload_type, number.wrapping_add(65_500), timestamp, &payload(number));
        at(millis * u64::from(number), &format!("192.0.2.1:{port}"), "192.0.2.2:4000", packet)
    };
    (0..200).map(packet).collect()
}

#[test]
fn each_codec_is_told_without_signalling() {
    let random = |head: &'static [u8], octets: usize| {
        Box::new(move |n: u16| [head, &noise(n.into(), octets)].concat())
    };
    let up = |octets: usize| Box::new(move |n: u16| data_pdu(n, 0, &noise(n.into(), octets)));
    type Payload = Box<dyn Fn(u16) -> Vec<u8>>;
    let cases: Vec<(u8, u64, u32, Payload, _)> = vec![
        (18, 20, 160, random(&[], 20), json!(["rtp", "G729", null, 8000])),
        (97, 20, 160, random(&[], 160), json!(["rtp", "CLEARMODE", null, 8000])),
        (97, 20, 160, Box::new(|_| vec![0; 160]), json!(["rtp", "CLEARMODE", null, 8000])),
        (
            97,
            40,
            320,
            random(&[0xf0, 0xbc, 0x3c], 62),
            json!(["rtp", "AMR", "octet-align=1", 8000]),
        ),
        (97, 20, 320, random(&[0xf0, 0x14], 32), json!(["rtp", "AMR-WB", "octet-align=1", 16000])),
        (97, 20, 320, random(&[0xf1, 0x40], 31), json!(["rtp", "AMR-WB", null, 16000])),
        (97, 20, 320, random(&[], 33), json!(["rtp", "EVS", null, 16000])),
        (97, 20, 320, random(&[], 160), json!(["rtp", "EVS", null, 16000])),
        (110, 20, 160, random(&[0xc5], 30), json!(["rtp", "GSM-EFR", null, 8000])),
        (111, 20, 160, random(&[0], 14), json!(["rtp", "GSM-HR-08", null, 8000])),
        (111, 20, 960, random(&[0x78], 79), json!(["rtp", null, null, 48000])),
        (97, 5, 80, up(40), json!(["up", "CLEARMODE", null, 16000])),
        (97, 20, 320, up(40), json!(["up", "AMR-WB", null, 16000])),
        (97, 20, 160, up(31), json!(["up", "AMR", null, 8000])),
        (97, 20, 320, up(34), json!(["up", "EVS", null, 16000])),
        (97, 40, 640, up(72), json!(["up", null, null, 16000])),
    ];
    let streams = (1000..).zip(&cases).flat_map(|(port, it)| stream(port, it.0, it.1, it.2, &it.3));
    let report = inspect(&Site::new(), &streams.collect::<Vec<_>>(), &[]);
    for (place, (.., expected)) in cases.iter().enumerate() {
        let it = &report["streams"][place];
        assert_eq!(&json!([it["kind"], it["codec"], it["fmtp"], it["clock_hz"]]), expected, "{it}");
        assert_has(it, json!({ "packets": 200, "lost": 0, "jitter_max_ms": 0.0 }));
    }
}

#[test]
fn jitter_loss_and_duplicates_are_those_that_tshark_finds() {
    if !tshark::available() {
        return;
    }
    let mut packets = stream(1000, 8, 20, 160, |_| vec![0xd5; 160]);
    for (packet, delay) in packets.iter_mut().zip(noise(1, 200)) {
        packet.at += std::time::Duration::from_micros(70 * u64::from(delay));
    }
    packets.drain(30..45);
    let site = Site::new();
    let streams = &inspect(&site, &packets, &[])["streams"];
    assert_tshark_agrees(&site, &site.path("in.pcap"), streams);
    assert!(
        streams[0]["lost"] == 15 && streams[0]["jitter_max_ms"].as_f64() > Some(5.0),
        "{streams}"
    );
}

#[test]
fn events_keepalives_and_a_new_source_leave_one_whole_stream() {
    let mut packets = stream(1000, 0, 20, 160, |_| vec![0xff; 160]);
    for packet in &mut packets[50..55] {
        packet.payload = [
            &[0x80, 101],
            &packet.payload[2..4],
            &[0; 4],
            &packet.payload[8..12],
            &[5, 10, 0, 160],
        ]
        .concat();
    }
    for packet in &mut packets[100..] {
        (packet.payload[2], packet.payload[4], packet.payload[8]) = (0x70, 0x70, 0x70);
    }
    let junk = |payload: &[u8]| Captured { payload: payload.into(), ..packets[0].clone() };
    let first =
        [vec![junk(&[0x23]); 30], vec![junk(&hex("0001 0000 2112a442 000000000000000000000000"))]];
    let report = inspect(&Site::new(), &[first.concat(), packets].concat(), &[]);
    assert_has(&report["capture"], json!({ "packets": 231, "media": 200, "other": 31 }));
    let [stream] = &report["streams"].as_array().unwrap()[..] else { panic!("{report}") };
    assert_has(stream, json!({ "codec": "PCMU", "lost": 0, "restarts": 1, "jitter_max_ms": 0.0 }));
    assert_has(
        &stream["payload_types"][1],
        json!({ "payload_type": 101, "codec": "telephone-event", "packets": 5 }),
    );
}

#[test]
fn a_refused_initialisation_is_shown_with_its_cause() {
    let nack = nbgw_wire::up::ControlHeader {
        ack_nack: nbgw_wire::up::AckNack::Nack,
        frame_number: 0,
        version: 1,
        procedure: nbgw_wire::up::Procedure::INITIALISATION,
    };
    let (a, b) = ("[2001:db8::1]:4000", "[2001:db8::2]:4000");
    let answer = [&nack.emit(&[])[..], &[49 << 2]].concat();
    let site = Site::new();
    inspect(
        &site,
        &[at(0, a, b, rtp(97, 0, 0, &hex(INITIALISATION))), at(1, b, a, rtp(97, 9, 0, &answer))],
        &[],
    );
    let text = site.nbgw(&["inspect", "in.pcap"]).unwrap();
    assert!(
        text.contains("Stream 1: version 2, PDU type 0; refused with cause 49") && text.contains(a),
        "{text}"
    );
}

#[test]
fn other_udp_is_not_taken_for_media() {
    let mut packets = Vec::new();
    for number in 0..20_000u64 {
        let (sized, counter) =
            (noise(number, 12 + number as usize % 200), (number as u32).to_be_bytes());
        let payloads = [
            // Encrypted, DNS with its id counting up, GTP-U, and a heartbeat that starts as RTP does.
            sized.clone(),
            [&counter[2..], &hex("0100 0001 0000 0000 0000 03777777 00 0001 0001")].concat(),
            [&hex("30ff 0040 00000001"), &sized[..]].concat(),
            rtp(8, 1, 1, &[0; 20]),
        ];
        let kept = payloads.into_iter().take(if number < 1000 { 4 } else { 1 });
        packets.extend(
            (1..)
                .zip(kept)
                .map(|(port, it)| at(number, &format!("192.0.2.1:{port}"), "192.0.2.2:53", it)),
        );
        packets.push(at(
            number,
            &format!("192.0.2.3:{}", 1024 + number / 2),
            "192.0.2.2:443",
            sized,
        ));
    }
    let site = Site::new();
    assert_has(&inspect(&site, &packets, &[]), json!({ "streams": [], "multiplexes": [] }));
}

#[test]
fn a_call_with_both_ends_on_one_address_replays_as_printed_and_multicast_is_passed_over() {
    let flows = [
        ("127.0.0.1:4000", "127.0.0.1:4002"),
        ("127.0.0.1:4002", "127.0.0.1:4000"),
        ("127.0.0.1:4004", "224.0.2.2:4000"),
    ];
    let packet = |number: u16| {
        let (from, to) = flows[usize::from(number % 3)];
        at(
            20 * u64::from(number / 3),
            from,
            to,
            rtp(8, number / 3, 160 * u32::from(number / 3), &[0xd5; 160]),
        )
    };
    let site = Site::new();
    let packets = (0..90).filter(|number| *number < 30 || number % 3 == 2).map(packet);
    inspect(&site, &packets.collect::<Vec<_>>(), &[]);
    let (config, _) = replay_as_printed(&site, &site.path("in.pcap"), &[]);
    assert!(config.contains("is left out: the gateway sends it"), "{config}");
    assert_eq!(crate::replay::payloads(&site.path("out.pcap"), 4002).len(), 10);
}
