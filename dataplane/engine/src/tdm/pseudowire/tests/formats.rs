//! Every format, size and period carries its timeslots, whatever the network does.

use nbgw_wire::ids::PayloadType;
use proptest::prelude::*;

use super::simulation::{End, Simulation, is_fill, octet};
use super::{FORMATS, IDLE, MS, SECOND, spec};
use crate::CircuitFormat::{Cesopsn, Satop, Tdmoip};
use crate::{CircuitSpec, Defect, DropReason, Line, Nanos, Timing};

/// After the search for alignment, nothing may be missing.
fn assert_carries(spec: &CircuitSpec) {
    let mut simulation = Simulation::new(spec);
    simulation.run_clean_until(150 * MS);
    let (receiver, width) = (&simulation.receiver, spec.timeslots.count());
    let search = if matches!(spec.format, Satop(_)) { 120 * width } else { 0 };
    assert!(receiver.played.len() >= 900 * width, "{spec:?}");
    assert!(!receiver.played[search..].contains(&IDLE), "{spec:?}");
    assert_eq!(receiver.judge().shifts, [], "{spec:?}");
    assert!(simulation.drops.is_empty(), "{spec:?}");
    assert_eq!(receiver.stats().crc_errors, 0);
}

#[test]
fn every_format_carries_any_timeslots_at_any_period() {
    let mut random = fastrand::Rng::with_seed(1);
    for format in FORMATS {
        let last = if matches!(format, Satop(Line::T1 | Line::T1Sf)) { 24 } else { 31 };
        for (width, ms) in (1..=last).flat_map(|width| (1..=8).map(move |ms| (width, ms))) {
            let mut spec = spec(format, random.choose_multiple(1..=last, width.into()), ms);
            spec.rtp = PayloadType::new(96).filter(|_| random.bool());
            assert_carries(&spec);
        }
    }
}

#[test]
fn every_payload_size_within_the_limits_is_carried() {
    for format in FORMATS {
        for width in [1, 2, 24] {
            let mut spec = spec(format, 1..=width, 1);
            let (step, sizes) = spec.payload_limits();
            let stride = if step == 1 { 97 } else { step };
            for size in sizes.clone().step_by(stride).chain([*sizes.end()]) {
                spec.payload_octets = Some(size as u16);
                assert_eq!(spec.datagram_octets(), 4 + size);
                assert_carries(&spec);
            }
        }
    }
}

#[test]
fn the_sizes_that_the_rfcs_demand_are_there() {
    for (format, width, ms, payload, period) in [
        (Cesopsn, 1, 8, 64, 8_000_000),
        (Cesopsn, 4, 4, 128, 4_000_000),
        (Cesopsn, 31, 1, 248, 1_000_000),
        (Satop(Line::E1), 31, 1, 256, 1_000_000),
        (Satop(Line::T1), 24, 1, 192, 994_818),
        (Tdmoip, 31, 1, 5 * 48, 945_060),
        (Tdmoip, 1, 1, 48, 5_875_000),
    ] {
        let spec = spec(format, 1..=width, ms);
        assert_eq!((spec.datagram_octets(), spec.packet_period()), (4 + payload, Nanos(period)));
    }
    for width in [1, 2, 24, 31] {
        let (step, sizes) = spec(Tdmoip, 1..=width, 1).payload_limits();
        assert!(step == 48 && sizes.contains(&48) && sizes.contains(&(8 * 48)));
    }
}

#[test]
fn the_buffer_for_30_ms_of_jitter_is_under_20_kib() {
    let spec = CircuitSpec { jitter: Nanos(30 * MS), ..spec(Cesopsn, 1..=31, 5) };
    assert_eq!(End::new(&spec).wire.playout.ring.slots() * 1240, 19_840);
}

/// The example of RFC 5087 appendix B: five channels run on from one PDU into the next.
#[test]
fn aal1_pdus_have_their_headers_and_pointers() {
    for (timeslots, pointers) in
        [(vec![2, 3, 5, 7, 11], [0, 0, 0]), ((1..=31).collect(), [0, 0x9c, 0x99])]
    {
        let spec = CircuitSpec { payload_octets: Some(48), ..spec(Tdmoip, timeslots, 1) };
        let (mut end, mut data) = (End::new(&spec), Vec::new());
        for pointer in pointers {
            for header in [0x8b, 0x17, 0x2d, 0x3a, 0x4e, 0x59, 0x63, 0x74] {
                let start = if header == 0x8b { vec![header, pointer] } else { vec![header] };
                data.extend_from_slice(end.transmit()[4..].strip_prefix(&start[..]).unwrap());
            }
        }
        assert_eq!(data, (0..3 * 375).map(octet).collect::<Vec<_>>());
    }
}

#[test]
fn aal1_is_joined_in_mid_cycle_and_survives_header_errors() {
    let spec = CircuitSpec { payload_octets: Some(48), ..spec(Tdmoip, 1..=31, 1) };
    let mut simulation = Simulation::new(&spec);
    simulation.run_until(2 * MS, |_, _| None);
    simulation.run_clean_until(100 * MS);
    let before = simulation.receiver.judge();
    assert_eq!(before.shifts.len(), 1, "the stream starts where it was joined");
    // One wrong bit in every header is corrected. Two cost that PDU alone. A bad pointer is ignored.
    simulation.run_until(200 * MS, |at, packet| {
        packet[5] ^= u8::from(packet[4] == 0x8b);
        packet[4] ^= 1 << (at % 7);
        [at]
    });
    let mut spoilt = false;
    simulation.run_until(300 * MS, |at, packet| {
        if packet[4] == 0x3a && !std::mem::replace(&mut spoilt, true) {
            packet[4] ^= 0x11;
        }
        [at]
    });
    let after = simulation.receiver.judge();
    assert_eq!((after.shifts, after.idle_octets), (before.shifts, before.idle_octets + 47));
}

#[test]
fn a_payload_without_structure_is_loss_of_frame_and_is_not_played() {
    for format in &FORMATS[1..] {
        let mut simulation = Simulation::new(&spec(*format, 1..=24, 1));
        simulation.run_until(100 * MS, |at, packet| {
            packet[4..].fill(0xff);
            [at]
        });
        assert!(simulation.receiver.played.iter().all(|octet| is_fill(*octet)));
        assert!(simulation.receiver.stats().defects.contains(Defect::LossOfFrame));
        simulation.run_clean_until(200 * MS);
        assert!(!simulation.receiver.stats().defects.contains(Defect::LossOfFrame));
        assert!(!simulation.receiver.played[24 * 1100..].contains(&IDLE));
    }
}

#[test]
fn loss_reordering_and_duplicates_never_shift_the_stream() {
    for (seed, format) in (0..48).zip(FORMATS.into_iter().cycle()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let spec = CircuitSpec { jitter: Nanos(20 * MS), ..spec(format, 3..=9, random.u8(1..=8)) };
        let mut simulation = Simulation::new(&spec);
        simulation.run_clean_until(100 * MS);
        let at_start = simulation.receiver.judge().idle_octets;
        let (mut lost, mut doubled) = (0, 0);
        simulation.run_until(5 * SECOND, |at, _| {
            let copies = [0, 2].get(random.usize(..30)).copied().unwrap_or(1);
            lost += u64::from(copies == 0);
            doubled += u64::from(copies == 2);
            (0..copies).map(|_| at + random.u64(..19 * MS)).collect::<Vec<_>>()
        });
        simulation.run_clean_until(5 * SECOND + 100 * MS);
        let (heard, stats) = (simulation.receiver.judge(), simulation.receiver.stats());
        assert_eq!((heard.shifts, stats.slips, stats.packets_lost), (vec![], 0, lost), "{seed}");
        assert_eq!(simulation.drops, [(DropReason::Duplicate, doubled)].into(), "{seed}");
        assert!(stats.packets_reordered > 50 && stats.crc_errors == 0, "{seed}");
        // A frame that lies partly in a lost packet goes with it.
        let frames_each = (heard.idle_octets - at_start) as f64 / 7.0 / lost as f64;
        let excess = frames_each - spec.packet_period().0 as f64 / 125_000.0;
        assert!((-0.1..1.5).contains(&excess), "{seed}: {excess}");
    }
}

proptest! {
    /// [`End`] checks the rate at every tick.
    #[test]
    fn no_packet_disturbs_the_rate_of_playout(
        format in prop::sample::select(&FORMATS[..]),
        (width, ms, jitter_ms) in (1..=24u8, 1..=8u8, 0..=200u64),
        timing in prop::sample::select(&[Timing::Host, Timing::Loop][..]),
        seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let spec = CircuitSpec { jitter: Nanos(jitter_ms * MS), timing, ..spec(format, 1..=width, ms) };
        let mut simulation = Simulation::new(&spec);
        for step in 1..=10 {
            let (harm, jump, delay) = (random.u8(..6), random.u8(..), random.u64(1..300 * MS));
            simulation.run_until(step * 150 * MS, |at, packet| {
                match harm {
                    0 => random.fill(&mut packet[4..]),
                    1 => random.fill(&mut packet[..4]),
                    2 => packet.truncate(random.usize(..packet.len())),
                    3 => packet[3] = packet[3].wrapping_add(jump),
                    // An AAL1 pointer in every PDU.
                    4 => packet[4..].chunks_mut(48).for_each(|pdu| pdu[0] = 0x8b),
                    _ => return [at + random.u64(..delay)],
                }
                [at]
            });
        }
    }
}
