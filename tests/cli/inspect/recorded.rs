//! Traffic that others recorded, with tshark and ffmpeg as the judges.

use std::collections::HashMap;
use std::fs;

use nbgw_testkit::tshark::{self, Captured};
use nbgw_testkit::{audio, corpus, corpus_items, hex};
use serde_json::{Value, json};

use super::{
    assert_has, assert_tshark_agrees, inspect, inspect_file, replay_as_printed, run, wav_samples,
};
use crate::process::{Site, rtp};
use crate::replay::{at, payloads};

const G711: &str = "g711/freeswitch-pcmu-pcma.pcap";

#[test]
fn recorded_rtp_has_the_figures_that_tshark_gives() {
    let (Some(g711), Some(dtmf), true) =
        (corpus(G711), corpus("g711/sipp-dtmf-1.pcap"), tshark::available())
    else {
        return;
    };
    let site = Site::new();
    run(&site, "editcap", &format!("{} holes.pcap 20 30-36 500-620", g711.display()));
    for (file, expected) in [
        (g711, json!([["PCMU", 425, 0, 0], ["PCMA", 414, 0, 0]])),
        (site.path("holes.pcap"), json!([["PCMU", 417, 8, 0], ["PCMA", 293, 121, 0]])),
        (dtmf, json!([["telephone-event", 10, 0, 2]])),
    ] {
        let streams = &inspect_file(&site, &file, &[])["streams"];
        assert_tshark_agrees(&site, &file, streams);
        let brief = |it: &Value| json!([it["codec"], it["packets"], it["lost"], it["duplicates"]]);
        assert_eq!(streams.as_array().unwrap().iter().map(brief).collect::<Value>(), expected);
    }
}

#[test]
fn recorded_rtcp_is_counted_as_tshark_counts_it() {
    let (Some(file), true) = (corpus("rtp/freeswitch-compound-rtcp.pcap"), tshark::available())
    else {
        return;
    };
    let options = ["--enable-heuristic", "rtcp_udp", "-Y", "rtcp"];
    let theirs = tshark::fields_of_file(&file, &options, &["frame.number"]).len();
    let report = inspect_file(&Site::new(), &file, &[]);
    assert!(
        theirs > 0 && report["capture"]["rtcp"] == theirs && report["streams"] == json!([]),
        "{report}"
    );
}

#[test]
fn recorded_g711_is_heard_as_ffmpeg_decodes_it_and_replays_as_printed() {
    let (Some(file), true) = (corpus(G711), audio::available()) else { return };
    let site = Site::new();
    for (stream, law, port) in [("1", "mulaw", 27942), ("2", "alaw", 28102)] {
        let packets = payloads(&file, port).into_iter().filter(|packet| packet.len() == 172);
        let speech: Vec<u8> = packets.flat_map(|packet| packet[12..].to_vec()).collect();
        inspect_file(&site, &file, &["--wav", "out.wav", "--stream", stream]);
        assert!(
            wav_samples(&site.path("out.wav"), 8000) == audio::decode_g711(law, &speech),
            "{law}"
        );

        let (config, _) = replay_as_printed(&site, &file, &["--stream", stream]);
        assert!(config.contains(&format!("is left out: stream {stream} has its port")), "{config}");
        let returned = payloads(&site.path("out.pcap"), 6000);
        assert!(returned.iter().flat_map(|packet| &packet[12..]).eq(&speech), "{config}");
    }
}

/// The recording has no times, so each packet arrives when its timestamp says.
fn iu_call() -> Option<Vec<Captured>> {
    let text = fs::read_to_string(corpus("iuup/iucs-mo-call-amr.rtp.hex")?).unwrap();
    let mut starts = HashMap::new();
    let packet = |line: &str| {
        let columns: Vec<&str> = line.split(' ').collect();
        let (from_core, packet) = (columns[1] == "50.2.1.0", hex(columns[2]));
        let timestamp = u32::from_be_bytes(packet[4..8].try_into().unwrap());
        let millis = u64::from(timestamp - *starts.entry(from_core).or_insert(timestamp)) / 16;
        let (rnc, core) = ("192.0.2.1:40000", "192.0.2.2:50000");
        if from_core { at(millis + 1, core, rnc, packet) } else { at(millis, rnc, core, packet) }
    };
    Some(text.lines().filter(|line| !line.starts_with('#')).map(packet).collect())
}

#[test]
fn a_recorded_iu_call_has_the_table_and_the_crc_errors_that_tshark_finds() {
    let (Some(mut packets), true) = (iu_call(), tshark::available()) else { return };
    for (place, octet) in [(20, 14), (41, 14), (60, 17), (61, 18), (200, 19)] {
        packets[place].payload[octet] ^= 0x10;
    }
    let site = Site::new();
    let streams = &inspect(&site, &packets, &[])["streams"];
    assert_tshark_agrees(&site, &site.path("in.pcap"), streams);
    let count = |source: &Value, filter: &str, fields: &[&str]| {
        let filter = format!(
            "udp.srcport == {} && {filter}",
            source.as_str().unwrap().split(':').nth(1).unwrap()
        );
        let options = ["-d", "udp.port==40000,rtp", "-d", "rtp.pt==96,iuup", "-Y", &filter];
        tshark::fields_of_file(&site.path("in.pcap"), &options, fields)
    };
    let mut errors = [0, 0];
    for stream in streams.as_array().unwrap() {
        assert_has(
            stream,
            json!({ "kind": "up", "codec": "AMR", "packets": 127, "clock_hz": 16000, "packet_ms": 20.0 }),
        );
        let rows = count(&stream["source"], "iuup", &["iuup.hdr.crc.bad", "iuup.payload.crc.bad"]);
        let theirs = [0, 1].map(|column| rows.iter().filter(|row| !row[column].is_empty()).count());
        assert_has(
            &stream["up"],
            json!({ "header_crc_errors": theirs[0], "payload_crc_errors": theirs[1] }),
        );
        errors = [errors[0] + theirs[0], errors[1] + theirs[1]];
    }
    assert_eq!(errors, [2, 3]);

    let sent = &streams[0]["up"]["initialisation"];
    assert_has(
        sent,
        json!({ "versions": [1], "pdu_type": 0, "answer": { "type": "ack", "version": 1 } }),
    );
    let fields: Vec<String> =
        (0..30).map(|at| format!("iuup.rfci.{}.flow.{}.len", at / 3, at % 3)).collect();
    let fields: Vec<&str> = fields.iter().map(String::as_str).collect();
    let sizes = sent["rfcis"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|rfc| rfc["subflow_bits"].as_array().unwrap());
    let theirs = count(&streams[0]["source"], "iuup.pdu_type == 14", &fields);
    assert_eq!(sizes.map(Value::to_string).collect::<Vec<_>>(), theirs[0]);
}

#[test]
fn a_recorded_iu_call_replays_as_printed_from_either_end_or_from_its_middle() {
    let Some(packets) = iu_call() else { return };
    let site = Site::new();
    for (skipped, stream, port, frames) in
        [(0, "1", 50000, 126), (0, "2", 40000, 126), (100, "1", 0, 70)]
    {
        let report = inspect(&site, &packets[skipped..], &[]);
        assert_has(&report["streams"][0], json!({ "kind": "up", "codec": "AMR" }));
        let (config, summary) =
            replay_as_printed(&site, &site.path("in.pcap"), &["--stream", stream]);
        let returned = [40000, 50000].into_iter().filter(|it| port == 0 || port == *it);
        let returned = returned.flat_map(|port| payloads(&site.path("out.pcap"), port));
        let data = returned.filter(|packet| packet[12] >> 4 == 0).count();
        assert!(data >= frames && !summary.contains("dropped"), "{data}\n{config}\n{summary}");
    }
}

#[test]
fn the_initialisations_of_two_femtocells_are_read() {
    let Some(pdus) = corpus_items("iuup/femtocell-pdus.hex") else { return };
    let up = |number: u16, pdu: &[u8]| {
        at(number.into(), "192.0.2.1:4000", "192.0.2.2:4000", rtp(96, number, 0, pdu))
    };
    for (pdu, modes) in [
        (&pdus[0], json!([[0, "AMR 12.2"], [1, "AMR SID"], [2, "NO_DATA"]])),
        (&pdus[1], json!([[1, "AMR 12.2"], [6, "AMR SID"]])),
    ] {
        let report = inspect(&Site::new(), &[up(0, pdu)], &[]);
        let sent = &report["streams"][0]["up"]["initialisation"];
        let rfcis =
            sent["rfcis"].as_array().unwrap().iter().map(|rfc| json!([rfc["rfci"], rfc["mode"]]));
        assert_eq!((rfcis.collect::<Value>(), &sent["answer"]), (modes, &Value::Null));
    }
}

#[test]
fn recorded_amr_payloads_tell_their_packing() {
    let (Some(pairs), Some(efficient)) =
        (corpus("amr/all-modes-oa-be-pairs.hex"), corpus_items("amr/themwi-be-payloads.hex"))
    else {
        return;
    };
    let text = fs::read_to_string(pairs).unwrap();
    let mut cases = vec![(efficient, Value::Null)];
    // Each mode alone, as one mode's payloads may fit the other packing too.
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let (aligned, efficient) = line.split_once(' ').unwrap();
        cases.extend([
            (vec![hex(aligned); 10], json!("octet-align=1")),
            (vec![hex(efficient); 10], Value::Null),
        ]);
    }
    let stream = |(case, (payloads, _)): (u16, &(Vec<Vec<u8>>, Value))| {
        let packet = move |(number, payload): (u16, Vec<u8>)| {
            let packet = rtp(98, number, 160 * u32::from(number), &payload);
            at(
                20 * u64::from(number),
                &format!("192.0.2.1:{}", 4000 + 2 * case),
                "192.0.2.2:4000",
                packet,
            )
        };
        (0..).zip(payloads.clone()).map(packet)
    };
    let report =
        inspect(&Site::new(), &(0..).zip(&cases).flat_map(stream).collect::<Vec<_>>(), &[]);
    assert_eq!(cases.len(), 17);
    for (place, (_, fmtp)) in cases.iter().enumerate() {
        assert_has(
            &report["streams"][place],
            json!({ "kind": "rtp", "codec": "AMR", "fmtp": fmtp }),
        );
    }
}
