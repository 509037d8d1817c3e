//! `nbgw inspect`, and the captures that it and `nbgw replay` read.

mod captures;
mod multiplexes;
mod outputs;
mod pseudowires;
mod recorded;
mod streams;

use std::fs;
use std::path::Path;
use std::process::Command;

use nbgw_testkit::tshark::{self, Captured};
use nbgw_wire::up::{DataHeader, Fqc, Rfci, payload_crc};
use serde_json::Value;

use crate::process::Site;

/// One RFCI of 40 octets.
const INITIALISATION: &str = "e0100cf3 02c00140 000200";

fn inspect_file(site: &Site, file: &Path, options: &[&str]) -> Value {
    let arguments = [&["inspect", file.to_str().unwrap(), "--json"], options].concat();
    let output = site.command(&arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Writes the packets to `in.pcap` in time order, and gives the JSON.
fn inspect(site: &Site, packets: &[Captured], options: &[&str]) -> Value {
    let mut packets = packets.to_vec();
    packets.sort_by_key(|packet| packet.at);
    tshark::write_pcap(&site.path("in.pcap"), &packets);
    inspect_file(site, &site.path("in.pcap"), options)
}

#[track_caller]
fn assert_has(found: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&found[key], value, "{key} of {found}");
    }
}

fn run(site: &Site, program: &str, arguments: &str) -> Vec<u8> {
    let output = Command::new(program)
        .args(arguments.split(' '))
        .current_dir(site.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Holds `streams` to the table that tshark makes of `file`.
fn assert_tshark_agrees(site: &Site, file: &Path, streams: &Value) {
    let arguments =
        format!("-n -r {} --enable-heuristic rtp_udp -q -z rtp,streams", file.display());
    let text = String::from_utf8(run(site, "tshark", &arguments)).unwrap();
    let rows = text
        .lines()
        .filter(|line| line.contains(" 0x"))
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    assert_eq!(rows.clone().count(), streams.as_array().unwrap().len(), "{text}");
    for row in rows {
        let [source, destination] = [2, 4].map(|at| format!("{}:{}", row[at], row[at + 1]));
        let mut all = streams.as_array().unwrap().iter();
        let ours =
            all.find(|it| it["source"] == source && it["destination"] == destination).expect(&text);
        let percent = row.iter().position(|cell| cell.ends_with("%)")).unwrap();
        let theirs =
            |offset: isize| row[percent.wrapping_add_signed(offset)].parse::<f64>().unwrap();
        let figure = |key: &str| ours[key].as_f64().unwrap();
        assert_eq!(format!("0x{:08X}", figure("ssrc") as u32), row[6]);
        // To tshark, a duplicate makes up for a loss.
        let counts = [figure("packets"), figure("lost") - figure("duplicates")];
        assert_eq!(counts, [theirs(-2), theirs(-1)], "{ours}\n{text}");
        // It knows the clock only of a static payload type.
        if figure("payload_type") < 96.0 {
            for (key, offset) in [("gap_max_ms", 3), ("jitter_mean_ms", 5), ("jitter_max_ms", 6)] {
                assert!((figure(key) - theirs(offset)).abs() < 0.0015, "{key}: {ours}\n{text}");
            }
        }
    }
}

/// Replays `file` with the configuration that `inspect` prints. Gives that, and the summary.
fn replay_as_printed(site: &Site, file: &Path, options: &[&str]) -> (String, String) {
    let config = site
        .nbgw(&[&["inspect", file.to_str().unwrap(), "--print-config"], options].concat())
        .unwrap();
    let summary = crate::replay::replay(site, &config, file).expect(&config);
    (config, summary)
}

/// The samples of a WAV file as ffmpeg reads it, if it has this rate.
fn wav_samples(path: &Path, hertz: u32) -> Vec<i16> {
    let file = fs::read(path).unwrap();
    assert_eq!(file[24..28], hertz.to_le_bytes());
    let octets = nbgw_testkit::audio::ffmpeg("-f wav", "-f s16le", &file);
    octets.as_chunks().0.iter().map(|pair| i16::from_le_bytes(*pair)).collect()
}

fn data_pdu(frame_number: u16, rfci: u8, sdu: &[u8]) -> Vec<u8> {
    let (frame_number, rfci) = (frame_number as u8, Rfci::from_field(rfci));
    let header =
        DataHeader { frame_number, fqc: Fqc::Good, rfci, payload_crc: Some(payload_crc(sdu)) };
    [&header.emit().0, sdu].concat()
}

/// The same for the same seed.
fn noise(seed: u64, octets: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..octets).map(|_| random.u8(..)).collect()
}
