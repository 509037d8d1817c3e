//! Pseudowires: one made here, and each format as the gateway sends it.

use std::fs;

use nbgw_testkit::audio;
use nbgw_testkit::tshark::{self, Captured};
use serde_json::json;

use super::{assert_has, inspect, noise, replay_as_printed, wav_samples};
use crate::process::{Site, rtp};
use crate::replay::{at, frames, replay};

#[test]
fn a_control_word_is_read_as_tshark_reads_it() {
    if !tshark::available() {
        return;
    }
    let packet = |number: u16| {
        let (flags, octets) = match number {
            100..110 => (0x08, 0),
            200..203 => (0x04, 96),
            _ => (0, 96),
        };
        let payload = [
            &[flags, 0],
            &number.wrapping_sub(50).to_be_bytes()[..],
            &noise(number.into(), octets),
        ]
        .concat();
        at(2 * u64::from(number), "192.0.2.1:2142", "192.0.2.2:50000", payload)
    };
    let site = Site::new();
    let report =
        inspect(&site, &(0..500).filter(|it| it % 100 != 70).map(packet).collect::<Vec<_>>(), &[]);
    let fields = ["pwcesopsn.cw.lm", "pwcesopsn.cw.rbit"];
    let rows =
        tshark::fields_of_file(&site.path("in.pcap"), &["-d", "udp.port==2142,pwcesopsn"], &fields);
    let set = |column: usize| rows.iter().filter(|row| row[column] != rows[0][column]).count();
    let stream = &report["streams"][0];
    assert_has(
        stream,
        json!({ "kind": "cesopsn", "packets": rows.len(), "lost": 5, "packet_ms": 2.0, "jitter_max_ms": 0.0 }),
    );
    assert_has(
        &stream["pseudowire"],
        json!({ "timeslots": 6, "failed": set(0), "remote_loss": set(1), "malformed": 0 }),
    );
    assert_eq!([set(0), set(1)], [10, 3]);
}

#[test]
fn each_format_is_told_heard_and_replayed_as_printed() {
    if !audio::available() {
        return;
    }
    let (site, speech) = (Site::new(), noise(7, 8000));
    let packet = |(number, octets): (u16, &[u8])| {
        at(
            20 * u64::from(number),
            "192.0.2.9:4000",
            "192.0.2.1:16384",
            rtp(97, number, 160 * u32::from(number), octets),
        )
    };
    tshark::write_pcap(
        &site.path("speech.pcap"),
        &(0..).zip(speech.chunks(160)).map(packet).collect::<Vec<_>>(),
    );
    let [a_law, mu_law] = ["alaw", "mulaw"].map(|law| audio::decode_g711(law, &speech));
    for (keys, kind, timeslots, line, timeslot, crc_errors) in [
        ("", "cesopsn", 31, None, 3, None),
        ("timeslots = '1-24'", "cesopsn", 24, None, 24, None),
        ("timeslots = '1-16'\npacket_ms = 2", "cesopsn", 16, None, 3, None),
        ("timeslots = '1'\npacket_ms = 5\nrtp_payload_type = 100", "cesopsn", 1, None, 1, None),
        ("format = 'satop'", "satop", 31, Some("e1"), 17, None),
        ("format = 'satop'\nline = 'e1-crc4'", "satop", 31, Some("e1-crc4"), 3, Some(1)),
        ("format = 'satop'\nline = 't1'", "satop", 24, Some("t1"), 3, Some(1)),
        (
            "format = 'satop'\nline = 't1-sf'\npayload_octets = 193",
            "satop",
            24,
            Some("t1-sf"),
            3,
            None,
        ),
        ("format = 'tdmoip'", "tdmoip", 31, None, 30, Some(1)),
        ("format = 'tdmoip'\ntimeslots = '1-5'", "tdmoip", 5, None, 2, Some(1)),
        ("format = 'tdmoip'\ntimeslots = '1'", "tdmoip", 1, None, 1, Some(1)),
    ] {
        let config = format!(
            "[[network]]\nname = 'n'\naddress = '192.0.2.1'\n\
             [[circuit]]\nname = 'c'\nlocal_port = 50000\nremote = '192.0.2.2:50002'\n{keys}\n\
             [[call]]\nterminations = [{{ type = 'rtp', remote = '192.0.2.9:4000' }}, {{ type = 'tdm', circuit = 'c', timeslot = {timeslot} }}]"
        );
        replay(&site, &config, &site.path("speech.pcap")).unwrap();
        let sent = frames(&site.path("out.pcap"))
            .into_iter()
            .filter(|(_, frame)| frame[34..36] == 50000u16.to_be_bytes());
        let packet = |(time, frame): (_, Vec<u8>)| Captured {
            at: time,
            ..at(0, "192.0.2.1:50000", "192.0.2.2:50002", frame[42..].into())
        };
        let mut packets: Vec<Captured> = sent.map(packet).collect();
        // After the speech, one packet is lost and a later one has a wrong bit.
        let count = packets.len();
        packets.remove(count * 7 / 10);
        packets[count * 8 / 10].payload[if kind == "tdmoip" { 4 } else { 20 }] ^= 0x10;

        let report =
            inspect(&site, &packets, &["--wav", "out.wav", "--timeslot", &timeslot.to_string()]);
        let stream = &report["streams"][0];
        assert_has(
            stream,
            json!({ "kind": kind, "packets": count - 1, "lost": 1, "crc_errors": crc_errors }),
        );
        assert_has(&stream["pseudowire"], json!({ "timeslots": timeslots, "line": line }));
        let heard = wav_samples(&site.path("out.wav"), 8000);
        // T1's framing is found only once the speech has begun.
        let sound =
            &(if line.is_some_and(|it| it.starts_with("t1")) { &mu_law } else { &a_law })[400..];
        assert!(heard.windows(sound.len()).any(|window| window == sound), "{keys}");
        assert!(heard.len().abs_diff(15_900) < 200, "{keys}: {}", heard.len());

        fs::rename(site.path("in.pcap"), site.path("line.pcap")).unwrap();
        let (config, summary) = replay_as_printed(&site, &site.path("line.pcap"), &[]);
        let delivered = format!("for the gateway: {}", count - 1);
        assert!(
            summary.contains(&delivered) && !summary.contains("dropped"),
            "{config}\n{summary}"
        );
    }
    let refusal =
        site.nbgw(&["inspect", "line.pcap", "--wav", "none.wav", "--timeslot", "2"]).unwrap_err();
    assert!(
        refusal.contains("has timeslots 1 to 1, and not 2") && !site.path("none.wav").exists(),
        "{refusal}"
    );
}
