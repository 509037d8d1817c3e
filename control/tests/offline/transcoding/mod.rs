//! Transcoded calls. Each has one leg on port [`A`] and one on [`B`], or on a timeslot.

mod admission;
mod quality;
mod rates;
mod timing;

use nbgw_codec::{Band, Libraries};
use nbgw_control::Sent;
use nbgw_control::model::{Backend, CallId};
use nbgw_engine::{Counter64, Counters, DropReason};
use nbgw_testkit::{audio, hex, skip};
use nbgw_wire::up::{DataHeader, Fqc, Rfci, payload_crc};
use serde_json::{Value, json};

use crate::rig::{PEER_SSRC, Rig, leg, peer, with};

const A: u16 = 16384;
const B: u16 = 16386;
const NO_DTX: &str = "[transcoding]\ndtx = false\n";
const NO_REQUEST: u8 = 15;

/// A recorded Initialisation: RFCIs 0 to 7 are AMR from 12.2 kbit/s down, 8 is SID and 9 NO_DATA.
const ALL_MODES: &str = "E000DD06 16 0051673C 01416328 024B5400 033D5700 043A4C00 05373F00 \
                         06313600 072A3500 08270000 89000000 1111111111 0001 00";

/// Whether the codecs and their judges are there. If not, the test is skipped.
pub(crate) fn equipped() -> bool {
    let missing = [Band::Narrow, Band::Wide].map(|band| Libraries::default().codec(band).err());
    missing.iter().flatten().for_each(|gap| skip(&format!("install {}", gap.packages.join(" "))));
    missing.iter().all(Option::is_none) && audio::available()
}

/// Octet-aligned, so that a payload is one octet and then a frame as a file holds it.
fn amr_leg(port: u16, codec: &str, more_fmtp: &str) -> Value {
    let fmtp = format!("octet-align=1{more_fmtp}");
    with(leg(port), json!({ "codec": codec, "payload_type": 96, "fmtp": fmtp }))
}

fn iu_leg(port: u16) -> Value {
    with(leg(port), json!({ "type": "iu", "codec": "AMR", "payload_type": 96, "init": "in" }))
}

fn call(config: &str, legs: [Value; 2]) -> (Rig, CallId) {
    let mut rig = Rig::new(config);
    let call = rig.set_up(json!(legs));
    (rig, call)
}

fn packet(payload_type: u8, sequence: usize, timestamp: usize, payload: &[u8]) -> Vec<u8> {
    let (sequence, timestamp) = ((sequence as u16).to_be_bytes(), (timestamp as u32).to_be_bytes());
    [&[0x80, payload_type][..], &sequence, &timestamp, &PEER_SSRC.to_be_bytes(), payload].concat()
}

/// Packets, each with the millisecond at which it arrives.
type Script = Vec<(u64, Vec<u8>)>;

fn g711_script(payload_type: u8, octets: &[u8], size: usize) -> Script {
    let packets = octets.chunks(size).enumerate();
    packets
        .map(|(n, part)| ((n * size / 8) as u64, packet(payload_type, n, n * size, part)))
        .collect()
}

/// Leaves NO_DATA frames out, as a sender does.
fn amr_script(codec: &str, frames: &[Vec<u8>]) -> Script {
    let ticks = if codec == "AMR" { 160 } else { 320 };
    let sent = frames.iter().enumerate().filter(|(_, frame)| frame.len() > 1).enumerate();
    let send = |(sequence, (n, frame)): (usize, (usize, &Vec<u8>))| {
        (20 * n as u64, packet(96, sequence, n * ticks, &[&[NO_REQUEST << 4], &frame[..]].concat()))
    };
    sent.map(send).collect()
}

fn up_pdu(number: usize, rfci: u8, sdu: &[u8]) -> Vec<u8> {
    let header = DataHeader {
        frame_number: number as u8 % 16,
        fqc: Fqc::Good,
        rfci: Rfci::from_field(rfci),
        payload_crc: Some(payload_crc(sdu)),
    };
    [&header.emit().0[..], sdu].concat()
}

/// The frames that a handset would make of `sound`, each with its header octet.
fn encoded(band: Band, mode: u8, dtx: bool, sound: &[i16]) -> Vec<Vec<u8>> {
    let mut encoder = Libraries::default().codec(band).unwrap().encoder(dtx);
    let frames = sound.chunks(band.samples()).map(|part| encoder.encode(mode, &mut part.to_vec()));
    frames.map(|frame| [&[frame.frame_type() << 3 | 4], frame.bits()].concat()).collect()
}

/// A steady vowel, which no voice detector takes for a pause.
fn vowel(frames: usize) -> Vec<i16> {
    let sample = |at: usize| {
        let angle = at as f64 * std::f64::consts::TAU / 64.0;
        (4000.0 * (4.0 * angle).sin() + 3000.0 * (5.0 * angle).cos()) as i16
    };
    (0..160 * frames).map(sample).collect()
}

impl Rig {
    /// Delivers `script` to `port`, counting from now.
    fn play(&mut self, port: u16, script: &[(u64, Vec<u8>)]) {
        let mut script = script.to_vec();
        script.sort_by_key(|(millis, _)| *millis);
        let mut now = 0;
        for (millis, packet) in script {
            self.wait(millis - std::mem::replace(&mut now, millis));
            self.hear(port, &packet);
        }
    }

    /// What the peer's port `to` gets until 100 ms after `script` has gone to `from`.
    fn carry(&mut self, from: u16, script: &[(u64, Vec<u8>)], to: u16) -> Vec<Sent> {
        self.play(from, script);
        self.wait(100);
        self.sent_to(to)
    }

    fn initialise(&mut self, port: u16, initialisation: &str) {
        self.hear(port, &packet(96, 0, 0, &hex(initialisation)));
        let answers = self.take_sent().into_iter().filter(|sent| sent.to == peer(port));
        assert_eq!(answers.map(|sent| sent.payload[12]).collect::<Vec<_>>(), [0xe4]);
    }

    fn total(&self, cell: impl Fn(&Counters) -> &Counter64) -> u64 {
        self.backend().directory().all_counters().iter().map(|each| cell(each).get()).sum()
    }

    fn drop_counts(&self) -> Vec<(DropReason, u64)> {
        let count = |reason: &DropReason| (*reason, self.total(|each| each.drops(*reason)));
        DropReason::ALL.iter().map(count).filter(|(_, count)| *count > 0).collect()
    }
}

fn timestamp(sent: &Sent) -> u32 {
    u32::from_be_bytes(sent.payload[4..8].try_into().unwrap())
}

fn payloads(packets: &[Sent]) -> Vec<u8> {
    packets.iter().flat_map(|sent| &sent.payload[12..]).copied().collect()
}

fn a_law(packets: &[Sent]) -> Vec<i16> {
    audio::decode_g711("alaw", &payloads(packets))
}

/// The frames of octet-aligned payloads that hold one each.
fn amr_frames(packets: &[Sent]) -> Vec<Vec<u8>> {
    packets.iter().map(|sent| sent.payload[13..].to_vec()).collect()
}

fn frame_types(packets: &[Sent]) -> Vec<u8> {
    packets.iter().map(|sent| sent.payload[13] >> 3).collect()
}

/// That packets leave every `millis`, numbered on end, and `ticks` apart.
#[track_caller]
fn assert_steady(packets: &[Sent], millis: u128, ticks: u32) {
    assert!(packets.len() > 1);
    for pair in packets.windows(2) {
        let steps = (
            (pair[1].at - pair[0].at).as_millis(),
            timestamp(&pair[1]).wrapping_sub(timestamp(&pair[0])),
            pair[1].payload[3].wrapping_sub(pair[0].payload[3]),
        );
        assert_eq!(steps, (millis, ticks, 1), "at {:?}", pair[1].at);
    }
}

#[track_caller]
fn assert_alike(source: &[i16], heard: &[i16], least: f64) {
    let likeness = audio::likeness(source, heard);
    println!("{}: {likeness:?}", std::panic::Location::caller());
    assert!(likeness.correlation > least && likeness.gain_db.abs() < 2.0, "{likeness:?}");
}
