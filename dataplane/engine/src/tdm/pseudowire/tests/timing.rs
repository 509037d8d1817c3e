//! Drift, stalls, changes of path and restarts.

use super::simulation::{End, Simulation};
use super::{FORMATS, IDLE, MS, SECOND, spec};
use crate::CircuitFormat::{Cesopsn, Satop, Tdmoip};
use crate::{CircuitSpec, DropReason, Line, Nanos, Timing};

fn loop_timed(spec: CircuitSpec) -> CircuitSpec {
    CircuitSpec { timing: Timing::Loop, ..spec }
}

/// Loop-timed, so that a disturbance of the clock would show, with clocks that agree.
fn each_format() -> impl Iterator<Item = (CircuitSpec, Simulation)> {
    let specs = FORMATS.into_iter().flat_map(|format| [1, 5, 8].map(|ms| spec(format, 1..=7, ms)));
    specs.map(loop_timed).map(|spec| (spec.clone(), Simulation::new(&spec)))
}

fn assert_undisturbed(spec: &CircuitSpec, receiver: &End) {
    assert_eq!((receiver.judge().shifts, receiver.stats().slips), (vec![], 0), "{spec:?}");
    assert!(receiver.stats().clock_offset_ppb.abs() <= 1, "{:?}", receiver.stats());
    assert_playing(spec, receiver);
}

fn assert_playing(spec: &CircuitSpec, receiver: &End) {
    assert!(!receiver.played[receiver.played.len() - 5000..].contains(&IDLE), "{spec:?}");
}

/// With up to 8 ms of jitter, and one packet in a thousand lost.
fn assert_follows(spec: CircuitSpec, ppm: i64, seconds: u64) {
    let mut random = fastrand::Rng::with_seed(ppm as u64);
    let mut simulation = Simulation::new(&loop_timed(spec));
    simulation.ppm = ppm;
    simulation.run_clean_until(MS);
    simulation.run_until(seconds * SECOND, |at, _| {
        Some(at + random.u64(..8 * MS)).filter(|_| random.u32(..1000) != 0)
    });
    let stats = simulation.receiver.stats();
    assert_eq!((simulation.receiver.judge().shifts, stats.slips), (vec![], 0));
    assert!(simulation.drops.is_empty(), "{:?}", simulation.drops);
    assert!((i64::from(stats.clock_offset_ppb) - 1000 * ppm).abs() < 500, "{stats:?}");
}

#[test]
fn loop_timing_makes_no_slip_in_an_hour_at_plus_50_ppm() {
    assert_follows(spec(Cesopsn, [1], 5), 50, 3600);
}

#[test]
fn loop_timing_makes_no_slip_in_an_hour_at_minus_50_ppm() {
    assert_follows(spec(Cesopsn, [1], 5), -50, 3600);
}

#[test]
fn loop_timing_follows_periods_that_are_not_whole_frames() {
    assert_follows(spec(Satop(Line::T1), [1], 8), -130, 200);
    assert_follows(spec(Tdmoip, 1..=2, 3), 130, 200);
}

#[test]
fn the_recovered_clock_is_held_through_an_outage() {
    let spec = loop_timed(spec(Cesopsn, [1], 5));
    let mut simulation = Simulation::new(&spec);
    simulation.ppm = -50;
    simulation.run_clean_until(100 * SECOND);
    // On the host's clock, this would come to 20 ms.
    simulation.run_until(500 * SECOND, |_, _| None);
    simulation.run_clean_until(510 * SECOND);
    assert_eq!(
        (simulation.receiver.judge().shifts, simulation.receiver.stats().slips),
        (vec![], 0)
    );
    assert_playing(&spec, &simulation.receiver);
}

#[test]
fn host_timing_slips_by_whole_frames_and_loses_no_packet() {
    for (spec, _) in each_format() {
        for ppm in [1000, -1000] {
            let spec = CircuitSpec { timing: Timing::Host, ..spec.clone() };
            let mut simulation = Simulation::new(&spec);
            simulation.ppm = ppm;
            // The sender hears nothing, and the alarms for that are up by now.
            simulation.run_clean_until(3 * SECOND);
            let changes = simulation.receiver.changes;
            simulation.run_clean_until(35 * SECOND + 500 * MS);
            let (shifts, stats) = (simulation.receiver.judge().shifts, simulation.receiver.stats());
            assert!(
                stats.slips >= 1 && shifts.len() == stats.slips as usize,
                "{spec:?} {shifts:?}"
            );
            assert!(shifts.iter().all(|frames| (*frames > 0) == (ppm > 0)), "{shifts:?}");
            assert_eq!((stats.packets_lost, stats.crc_errors), (0, 0), "{spec:?}");
            assert_eq!(simulation.receiver.changes, changes, "alignment was lost: {spec:?}");
        }
    }
}

#[test]
fn a_stall_of_the_worker_loses_nothing() {
    for stall_ms in [13, 100, 900] {
        for (spec, mut simulation) in each_format() {
            simulation.stall = 1500 * MS..(1500 + stall_ms) * MS;
            simulation.run_clean_until(6 * SECOND);
            assert_undisturbed(&spec, &simulation.receiver);
            assert_eq!(simulation.receiver.stats().packets_lost, 0);
        }
    }
}

#[test]
fn a_stall_of_the_sender_is_filled_in_place() {
    for stall_ms in [13, 100, 1700] {
        for (spec, mut simulation) in each_format() {
            simulation.run_clean_until(1500 * MS);
            // The backlog drains at four times the rate.
            let resumed = (1500 + stall_ms) * MS;
            simulation.run_until(7 * SECOND, |at, _| [at.max(resumed + (at - 1500 * MS) / 4)]);
            assert_undisturbed(&spec, &simulation.receiver);
            let late = simulation.drops.get(&DropReason::Late).copied().unwrap_or(0);
            assert_eq!(simulation.receiver.stats().packets_lost, late);
        }
    }
}

#[test]
fn a_first_packet_delayed_by_15_ms_does_no_harm() {
    // The delay is gone at once, or only after playout has begun.
    for decay in [1, 20] {
        for (spec, mut simulation) in each_format() {
            simulation.run_until(6 * SECOND, |at, _| [at + (15 * MS).saturating_sub(at / decay)]);
            assert_undisturbed(&spec, &simulation.receiver);
            assert!(simulation.drops.is_empty(), "{spec:?}");
        }
    }
}

#[test]
fn a_stream_that_starts_with_a_backlog_settles_before_it_is_played() {
    for (spec, mut simulation) in each_format() {
        simulation.run_until(6 * SECOND, |at, _| [at.max(300 * MS)]);
        assert!(simulation.drops.is_empty() && simulation.receiver.stats().slips == 0, "{spec:?}");
        assert_playing(&spec, &simulation.receiver);
    }
}

#[test]
fn a_small_change_of_path_is_not_taken_for_drift() {
    for (spec, mut simulation) in each_format() {
        simulation.run_clean_until(2500 * MS);
        simulation.run_until(9 * SECOND, |at, _| [at + 3 * MS]);
        assert_undisturbed(&spec, &simulation.receiver);
    }
}

#[test]
fn a_path_that_grows_beyond_the_buffer_costs_one_slip() {
    for (spec, mut simulation) in each_format() {
        simulation.run_clean_until(1500 * MS);
        simulation.run_until(6 * SECOND, |at, _| [at + 60 * MS]);
        let stats = simulation.receiver.stats();
        assert_eq!((simulation.receiver.judge().shifts.len(), stats.slips), (1, 1), "{spec:?}");
        assert!(stats.clock_offset_ppb.abs() <= 1);
        assert_playing(&spec, &simulation.receiver);
    }
}

#[test]
fn a_peer_that_restarts_is_followed_with_one_slip() {
    for sequence in [0, 20_000, 50_000] {
        for (mut spec, mut simulation) in each_format() {
            simulation.run_clean_until(SECOND);
            spec.origin.sequence = sequence;
            simulation.sender = End::new(&spec);
            simulation.sender.wire.start(Nanos(SECOND));
            simulation.run_clean_until(SECOND + 260 * MS);
            assert_playing(&spec, &simulation.receiver);
            let slips = simulation.receiver.stats().slips;
            assert_eq!((simulation.receiver.judge().shifts.len(), slips), (1, 1), "{spec:?}");
        }
    }
}

#[test]
fn a_second_stream_does_not_displace_a_living_one() {
    let spec = loop_timed(spec(Cesopsn, 1..=7, 5));
    let mut simulation = Simulation::new(&spec);
    let mut intruder = End::new(&spec);
    intruder.wire.sequence = 30_000;
    for tick in 1..=400 {
        simulation.run_clean_until(tick * 5 * MS);
        let refusal = simulation.receiver.receive(tick * 5 * MS, &intruder.transmit());
        assert_eq!(refusal, Err(DropReason::SequenceJump));
    }
    assert_undisturbed(&spec, &simulation.receiver);
}

#[test]
fn a_very_long_stall_is_skipped_in_both_directions() {
    for (spec, mut simulation) in each_format() {
        simulation.stall = SECOND..4 * SECOND;
        simulation.run_clean_until(7 * SECOND);
        let (receiver, stats) = (&simulation.receiver, simulation.receiver.stats());
        let shifts = receiver.judge().shifts;
        assert!(matches!(shifts[..], [23_800..=24_000]) && stats.slips == 1, "{spec:?} {shifts:?}");
        assert!(stats.clock_offset_ppb.abs() <= 1);
        assert_playing(&spec, receiver);
        let skipped = u64::from(receiver.wire.sequence.wrapping_sub(spec.origin.sequence));
        assert!((skipped * spec.packet_period().0).abs_diff(3 * SECOND) < 30 * MS, "{spec:?}");
    }
}
