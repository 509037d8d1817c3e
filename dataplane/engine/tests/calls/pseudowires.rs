//! Calls over each kind of pseudowire, and tshark's reading of the packets.

use nbgw_engine::CircuitFormat::{Cesopsn, Satop, Tdmoip};
use nbgw_engine::*;
use nbgw_testkit::{hex, tshark};
use nbgw_wire::ids::{PayloadType, Timeslot, Timeslots};

use crate::rig::*;

const FORMATS: [CircuitFormat; 6] =
    [Cesopsn, Satop(Line::E1), Satop(Line::E1Crc4), Satop(Line::T1), Satop(Line::T1Sf), Tdmoip];

fn timeslots(numbers: impl IntoIterator<Item = u8>) -> Timeslots {
    numbers.into_iter().filter_map(Timeslot::new).collect()
}

/// Joins a timeslot to a new Nb bearer, and returns that bearer's far end.
fn call(rig: &mut Rig, circuit: u16, timeslot: u8) -> Far {
    let port = 10_000 + 100 * circuit + 2 * u16::from(timeslot);
    let (bearer, far) = rig.open_nb(port, nb(port, InitDirection::In));
    let channel = rig.open_channel(circuit, timeslot, Codec::Clearmode);
    rig.join(bearer, channel);
    far
}

fn heard(rig: &mut Rig, far: &Far) -> Vec<u8> {
    let sdus: Vec<u8> =
        rig.take(far.port).iter().flat_map(|sent| sent.payload()[4..].to_vec()).collect();
    // SAToP starts with all ones.
    trimmed(trimmed(&sdus, 0xff), IDLE).to_vec()
}

/// Runs with circuits 0 and 1 as each other's far end.
fn run_back_to_back(rig: &mut Rig, millis: u64) {
    for _ in 0..2 * millis {
        rig.run(Nanos::from_micros(500));
        for (from, to) in [(20_000, 20_001), (20_001, 20_000)] {
            rig.take(from).iter().for_each(|sent| rig.feed(to, &sent.octets));
        }
    }
}

/// Calls go from Nb to a timeslot, over the pseudowire, and back to Nb, in both directions.
fn assert_calls_cross(spec: CircuitSpec) {
    let mut rig = Rig::new();
    rig.open_circuit(0, spec.clone());
    let (local_port, remote) = (e1(1).local_port, e1(1).remote);
    rig.open_circuit(1, CircuitSpec { local_port, remote, timing: Timing::Loop, ..spec.clone() });
    let numbers = spec.timeslots.iter().map(Timeslot::get);
    let ends = numbers.flat_map(|timeslot| [(0, timeslot), (1, timeslot)]);
    let mut fars: Vec<Far> =
        ends.map(|(circuit, number)| call(&mut rig, circuit, number)).collect();
    let spoken: Vec<Vec<u8>> = (0..fars.len()).map(|seed| media(seed as u64, 40 * 40)).collect();
    run_back_to_back(&mut rig, 60);
    for frame in 0..40 {
        for (far, octets) in fars.iter_mut().zip(&spoken) {
            rig.feed(far.port, &far.data(&octets[40 * frame..][..40]));
        }
        run_back_to_back(&mut rig, 5);
    }
    run_back_to_back(&mut rig, 80);
    for (index, far) in fars.iter().enumerate() {
        assert!(heard(&mut rig, far) == spoken[index ^ 1], "port {} of {spec:?}", far.port);
    }
    assert_eq!(rig.drops(), [], "{spec:?}");
    for stats in [0, 1].map(|number| rig.directory.circuit_stats(CircuitId(number))) {
        let faults = (stats.packets_lost, stats.slips, stats.crc_errors, stats.defects);
        assert_eq!(faults, (0, 0, 0, Defects::default()), "{spec:?}");
    }
}

#[test]
fn calls_cross_every_format_at_every_period() {
    for format in FORMATS {
        let last = if matches!(format, Satop(Line::T1 | Line::T1Sf)) { 24 } else { 31 };
        for packet_ms in 1..=8 {
            let rtp = PayloadType::new(96).filter(|_| packet_ms % 2 == 0);
            for timeslots in [timeslots([9]), timeslots([2, 3, 5, 7, 24]), timeslots(1..=last)] {
                assert_calls_cross(CircuitSpec { format, packet_ms, timeslots, rtp, ..e1(0) });
            }
        }
    }
}

#[test]
fn calls_cross_payloads_of_a_set_size() {
    let aal1 = (1..=8).map(|pdus| (Tdmoip, 48 * pdus));
    let others = [(Cesopsn, 24), (Cesopsn, 24 * 13), (Satop(Line::T1), 193), (Satop(Line::E1), 47)];
    for (format, octets) in aal1.chain(others) {
        let (timeslots, payload_octets) = (timeslots(1..=24), Some(octets));
        assert_calls_cross(CircuitSpec { format, timeslots, payload_octets, ..e1(0) });
    }
}

/// In this time the far ends gain or lose 25 ms on the host, more than either buffer allows.
#[test]
fn a_loop_timed_circuit_keeps_a_call_in_step_with_far_ends_that_drift() {
    const FRAMES: usize = 100_000;
    for period in [4_999_750, 5_000_250].map(Nanos) {
        let mut rig = Rig::new();
        rig.open_circuit(
            0,
            CircuitSpec { timeslots: timeslots([1]), timing: Timing::Loop, ..e1(0) },
        );
        let mut far = call(&mut rig, 0, 1);
        let [up, down] = [1, 2].map(|seed| media(seed, 40 * FRAMES));
        for (sequence, (up, down)) in up.chunks(40).zip(down.chunks(40)).enumerate() {
            rig.feed(far.port, &far.data(up));
            rig.feed(20_000, &[&[0, 0], &(sequence as u16).to_be_bytes(), down].concat());
            rig.run(period);
        }
        rig.run(ms(50));
        let sent: Vec<u8> =
            rig.take(20_000).iter().flat_map(|sent| sent.octets[4..].to_vec()).collect();
        assert!(trimmed(&sent, IDLE) == up && heard(&mut rig, &far) == down);
        assert_eq!(rig.drops(), []);
    }
}

/// The first 20 packets of a circuit that hears nothing. After the tenth they have the R bit.
fn first_packets(spec: CircuitSpec) -> Vec<Sent> {
    let mut rig = Rig::new();
    let origin = StreamOrigin { ssrc: 0xcafe, sequence: 65_530, timestamp: 1000 };
    rig.open_circuit(0, CircuitSpec { origin, ..spec });
    rig.run(ms(200));
    rig.take(20_000).drain(..20).collect()
}

fn decode(packets: &[Sent], dissector: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let capture: Vec<_> = packets.iter().map(Sent::captured).collect();
    let rows = tshark::fields(&capture, &["-d", &format!("udp.port==20000,{dissector}")], fields);
    assert_eq!(rows.len(), packets.len());
    rows
}

fn sequence(index: usize) -> String {
    ((65_530 + index % 20) % 65_536).to_string()
}

fn r_bit(index: usize) -> String {
    u8::from(index % 20 >= 10).to_string()
}

#[test]
fn tshark_decodes_cesopsn() {
    if !tshark::available() {
        return;
    }
    // Timeslots, period, and the LEN and payload size that follow from them.
    let cases = [(31, 5, "0", "1240"), (31, 1, "0", "248"), (1, 8, "0", "64"), (1, 5, "44", "40")];
    let packets = cases.map(|(width, packet_ms, ..)| {
        first_packets(CircuitSpec { timeslots: timeslots(1..=width), packet_ms, ..e1(0) })
    });
    let fields = [
        "pwcesopsn.cw.seqno",
        "pwcesopsn.cw.rbit",
        "pwcesopsn.cw.lm",
        "pwcesopsn.cw.length",
        "pwcesopsn.payload.len",
        "_ws.expert.message",
    ];
    for (index, row) in decode(&packets.concat(), "pwcesopsn", &fields).iter().enumerate() {
        let (_, _, len, payload) = cases[index / 20];
        assert_eq!(row[..], [&sequence(index), &r_bit(index), "0x00", len, payload, ""]);
    }
}

#[test]
fn tshark_decodes_satop() {
    if !tshark::available() {
        return;
    }
    let cases = [(Line::E1, 1, "256"), (Line::E1Crc4, 4, "1024"), (Line::T1, 1, "192")];
    let packets = cases.map(|(line, packet_ms, _)| {
        let timeslots = timeslots(1..=24);
        first_packets(CircuitSpec { format: Satop(line), timeslots, packet_ms, ..e1(0) })
    });
    let fields = [
        "pwsatop.cw.seqno",
        "pwsatop.cw.rbit",
        "pwsatop.cw.lbit",
        "pwsatop.cw.length",
        "pwsatop.payload.len",
        "_ws.expert.message",
        "pwsatop.payload",
    ];
    let rows = decode(&packets.concat(), "pwsatopcw", &fields);
    for (index, row) in rows.iter().enumerate() {
        assert_eq!(row[..6], [&sequence(index), &r_bit(index), "0", "0", cases[index / 20].2, ""]);
    }
    let two_frames = [&[0x9b][..], &[IDLE; 31], &[0xdf], &[IDLE; 31]].concat();
    assert_eq!(hex(&rows[0][6]), two_frames.repeat(4));
}

/// tshark's pseudowire dissectors know no RTP, so its RTP dissector reads these.
#[test]
fn tshark_decodes_the_rtp_header() {
    if !tshark::available() {
        return;
    }
    let packets = first_packets(CircuitSpec { rtp: PayloadType::new(110), ..e1(0) });
    let fields =
        ["rtp.seq", "rtp.timestamp", "rtp.p_type", "rtp.marker", "rtp.ssrc", "rtp.payload"];
    for (index, row) in decode(&packets, "rtp", &fields).iter().enumerate() {
        let timestamp = (1000 + 40 * index).to_string();
        assert_eq!(row[..5], [&sequence(index), &timestamp, "110", "0", "0x0000cafe"]);
        let payload = hex(&row[5]);
        assert_eq!(u16::from_be_bytes([payload[2], payload[3]]).to_string(), row[0]);
        assert_eq!(payload[4..], [IDLE; 1240]);
    }
}
