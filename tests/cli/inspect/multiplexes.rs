//! Multiplexes, made here octet by octet from plain streams that `--demux` must give back.

use std::time::Duration;

use nbgw_testkit::hex;
use nbgw_testkit::tshark::{self, Captured};
use serde_json::json;

use super::{
    INITIALISATION, assert_has, assert_tshark_agrees, data_pdu, inspect, inspect_file, noise,
    replay_as_printed,
};
use crate::process::{Site, rtp};
use crate::replay::at;

const CALLS: u16 = 3;

/// The calls from 192.0.2.1, in packets of 5 ms. Both numbers wrap.
fn plain_streams(up: bool) -> Vec<Captured> {
    let packet = |number: u16, call: u16| {
        let octets = noise(u64::from(number * CALLS + call), 40);
        let (payload_type, ticks, payload) = match number {
            _ if !up => (8, 40, octets),
            0 => (99, 80, hex(INITIALISATION)),
            _ => (99, 80, data_pdu(number, 0, &octets)),
        };
        let packet = rtp(
            payload_type,
            number.wrapping_add(65_000),
            0x7654_3210 + ticks * u32::from(number),
            &payload,
        );
        let (from, to) = (
            format!("192.0.2.1:{}", 20_000 + 2 * call),
            format!("192.0.2.2:{}", 30_000 + 2 * call),
        );
        at(5 * u64::from(number), &from, &to, packet)
    };
    (0..1500).flat_map(|number| (0..CALLS).map(move |call| packet(number, call))).collect()
}

/// How packets of the same time are sent: `None` apart, or in a multiplex with a header of so many octets.
fn multiplex(
    plain: &[Captured],
    header_octets: impl Fn(Duration) -> Option<usize>,
) -> Vec<Captured> {
    let group = |group: &[Captured]| {
        let Some(octets) = header_octets(group[0].at - at(0, "0.0.0.0:0", "0.0.0.0:0", vec![]).at)
        else {
            return group.to_vec();
        };
        let entry = |it: &Captured| {
            let short = [it.payload[3], it.payload[6], it.payload[7], it.payload[1]];
            let (t_bit, header) =
                if octets == 12 { (0, &it.payload[..12]) } else { (0x8000, &short[..octets]) };
            let (mux_id, length) = (
                (t_bit | (it.to.port() / 2)).to_be_bytes(),
                (octets + it.payload.len() - 12) as u8,
            );
            [&mux_id[..], &[length], &(it.from.port() / 2).to_be_bytes(), header, &it.payload[12..]]
                .concat()
        };
        let payload = group.iter().flat_map(entry).collect();
        vec![Captured { at: group[0].at, ..at(0, "192.0.2.1:2002", "192.0.2.2:3000", payload) }]
    };
    plain.chunk_by(|a, b| a.at == b.at).flat_map(group).collect()
}

fn offer(millis: u64, from: &str, to: &str, data: &str) -> Captured {
    at(millis, from, to, hex(&format!("80c90001 11223344 81cc0003 11223344 33475050 {data}")))
}

/// Plain, then multiplexed, then compressed. The first call loses 300 packets in a row, the second
/// has a late one and a duplicate, and the third a damaged one. Also gives the plain packets.
pub(super) fn troubled_trunk() -> (Vec<Captured>, Vec<Captured>) {
    let mut plain = plain_streams(true);
    let place = |number: usize, call: usize| number * usize::from(CALLS) + call;
    plain[place(700, 1)].at += Duration::from_millis(15);
    plain[place(900, 2)].payload[20] ^= 1;
    plain.push(plain[place(800, 1)].clone());
    let kept = plain
        .into_iter()
        .enumerate()
        .filter(|(at, _)| !(place(300, 0)..place(600, 0)).contains(at) || at % 3 != 0);
    let mut plain: Vec<Captured> = kept.map(|(_, packet)| packet).collect();
    plain.sort_by_key(|packet| packet.at);
    let mut trunk = multiplex(&plain, |time| match time.as_millis() {
        ..50 => None,
        50..60 => Some(12),
        _ => Some(3),
    });
    trunk.extend([
        offer(11, "192.0.2.2:30001", "192.0.2.1:20001", "c00005dc"),
        offer(12, "192.0.2.1:20001", "192.0.2.2:30001", "c00003e9"),
        offer(71, "192.0.2.1:20001", "192.0.2.2:30001", "e00003e9"),
        offer(72, "192.0.2.1:20003", "192.0.2.2:30003", "900003e9"),
    ]);
    (trunk, plain)
}

fn udp_payloads(site: &Site, file: &str, filter: &str) -> Vec<Vec<String>> {
    let fields = ["frame.time_epoch", "udp.srcport", "udp.dstport", "udp.payload"];
    tshark::fields_of_file(&site.path(file), &["-Y", filter], &fields)
}

#[test]
fn a_trunk_is_followed_into_its_multiplex_as_tshark_follows_it() {
    if !tshark::available() {
        return;
    }
    let (site, (trunk, plain)) = (Site::new(), troubled_trunk());
    let report = inspect(&site, &trunk, &["--demux", "plain.pcap"]);
    let figures = [(1200, 300, 0, 0, 0), (1501, 0, 1, 1, 0), (1500, 0, 0, 0, 1)];
    for (call, (packets, lost, reordered, duplicates, crc_errors)) in
        figures.into_iter().enumerate()
    {
        let expected = json!({
            "source": format!("192.0.2.1:{}", 20_000 + 2 * call), "destination": format!("192.0.2.2:{}", 30_000 + 2 * call),
            "kind": "up", "codec": "CLEARMODE", "payload_type": 99, "packet_ms": 5.0, "multiplex": 1, "restarts": 0,
            "packets": packets, "multiplexed": packets - 10, "compressed": packets - 12, "rtcp_packets": 2 - call,
            "lost": lost, "reordered": reordered, "duplicates": duplicates, "crc_errors": crc_errors,
        });
        assert_has(&report["streams"][call], expected);
    }

    tshark::write_pcap(&site.path("expected.pcap"), &plain);
    assert!(
        udp_payloads(&site, "plain.pcap", "udp.srcport & 1 == 0")
            == udp_payloads(&site, "expected.pcap", "udp")
    );
    assert_eq!(
        udp_payloads(&site, "plain.pcap", "udp.srcport & 1 == 1").len(),
        4,
        "RTCP is copied"
    );
    assert_tshark_agrees(&site, &site.path("plain.pcap"), &report["streams"]);

    let options = ["-d", "udp.port==3000,nb_rtpmux", "-Y", "nb_rtpmux"];
    let rows = tshark::fields_of_file(
        &site.path("in.pcap"),
        &options,
        &["ip.len", "nb_rtpmux.compressed"],
    );
    let octets: usize = rows.iter().map(|row| row[0].parse::<usize>().unwrap()).sum();
    let t_bits = || rows.iter().flat_map(|row| row[1].split(','));
    let apart: usize = plain[30..].iter().map(|packet| 28 + packet.payload.len()).sum();
    let expected = json!({
        "source": "192.0.2.1:2002", "packets": rows.len(), "streams": 3, "pdus": t_bits().count(), "malformed": 0,
        "compressed": t_bits().filter(|bit| ["1", "True"].contains(bit)).count(), "octets": octets, "plain_octets": apart,
    });
    assert_has(&report["multiplexes"][0], expected);
    let saved = report["multiplexes"][0]["saved_percent"].as_f64().unwrap();
    assert!((saved - 100.0 * (apart - octets) as f64 / apart as f64).abs() < 0.001 && saved > 20.0);

    let fields = ["rtcp.app.mux.muxport", "rtcp.app.mux.selection"];
    let theirs = tshark::fields_of_file(
        &site.path("in.pcap"),
        &["-d", "udp.port==20001-20003,rtcp", "-Y", "rtcp"],
        &fields,
    );
    assert_eq!(theirs, [["3000", "0"], ["2002", "0"], ["2002", "2"], ["2002", "1"]]);
    let said = [
        (3000, true, "plain", true),
        (2002, true, "compressed", true),
        (2002, false, "multiplexed", false),
    ];
    for (place, (port, compression, selection, answered)) in said.into_iter().enumerate() {
        let expected = json!({ "mux_port": port, "multiplexing": true, "compression": compression, "selection": selection, "answered": answered });
        assert_has(&report["negotiations"][place], expected);
    }
}

#[test]
fn a_trunk_replays_as_printed() {
    let site = Site::new();
    inspect(&site, &troubled_trunk().0, &[]);
    let (config, summary) = replay_as_printed(&site, &site.path("in.pcap"), &[]);
    let returned = &inspect_file(&site, &site.path("out.pcap"), &[])["streams"];
    for (call, least) in [1200, 1500, 1500].into_iter().enumerate() {
        assert!(
            returned[call]["packets"].as_u64() >= Some(least),
            "{config}\n{summary}\n{returned}"
        );
    }
}

#[test]
fn a_capture_may_begin_among_compressed_headers_of_either_form() {
    if !tshark::available() {
        return;
    }
    let site = Site::new();
    for (up, octets, codec, payload_type) in
        [(true, 3, "CLEARMODE", json!(null)), (false, 4, "PCMA", json!(8))]
    {
        let plain = &plain_streams(up)[300..];
        let report = inspect(&site, &multiplex(plain, |_| Some(octets)), &[]);
        let expected = json!({ "codec": codec, "payload_type": payload_type, "ssrc": null, "packets": 1400, "lost": 0, "jitter_max_ms": 0.0 });
        assert_has(&report["streams"][2], expected);
        let (config, summary) = replay_as_printed(&site, &site.path("in.pcap"), &[]);
        assert_eq!(
            [config.contains("`--demux`"), summary.contains("dropped")],
            [up; 2],
            "{config}\n{summary}"
        );
        inspect_file(&site, &site.path("in.pcap"), &["--demux", "plain.pcap"]);
        let (config, summary) = replay_as_printed(&site, &site.path("plain.pcap"), &[]);
        assert!(
            summary.contains("gateway: 4200") && !summary.contains("dropped"),
            "{config}\n{summary}"
        );

        // One whole header, however late, tells those before it.
        let trunk =
            multiplex(plain, |time| Some(if time.as_millis() == 7000 { 12 } else { octets }));
        let report = inspect(&site, &trunk, &["--demux", "plain.pcap"]);
        assert_has(&report["streams"][2], json!({ "ssrc": 0x1122_3344, "lost": 0, "restarts": 0 }));
        tshark::write_pcap(&site.path("expected.pcap"), plain);
        assert!(
            udp_payloads(&site, "plain.pcap", "udp") == udp_payloads(&site, "expected.pcap", "udp"),
            "{codec}"
        );
    }
}

#[test]
fn an_entry_that_is_cut_short_is_counted() {
    let mut trunk = multiplex(&plain_streams(true), |_| Some(12));
    trunk[100].payload.pop();
    let report = inspect(&Site::new(), &trunk, &[]);
    assert_has(&report["multiplexes"][0], json!({ "pdus": 4499, "malformed": 1 }));
    assert_has(&report["streams"][2], json!({ "packets": 1499, "lost": 1 }));
}
