//! The control word's bits, the packet-loss state and alarms.

use super::simulation::{End, Simulation, is_fill};
use super::{IDLE, MS, SECOND, spec};
use crate::CircuitFormat::{Cesopsn, Satop, Tdmoip};
use crate::{Defect, Defects, Line};

fn list(defects: Defects) -> Vec<Defect> {
    defects.iter().collect()
}

fn sends_r(end: &mut End) -> bool {
    end.transmit()[0] == 0x04
}

/// A sender that itself hears nothing sets R, which these tests do not want.
fn run_with_flags(simulation: &mut Simulation, end: u64, flags: u8, payload: bool) {
    simulation.run_until(end, |at, packet| {
        packet[0] = flags;
        packet.truncate(if payload { packet.len() } else { 4 });
        [at]
    });
}

#[test]
fn a_silent_peer_is_packet_loss_but_nothing_is_counted_lost() {
    let mut simulation = Simulation::new(&spec(Cesopsn, 1..=31, 5));
    simulation.run_until(SECOND, |_, _| None);
    let receiver = &mut simulation.receiver;
    assert_eq!(list(receiver.stats().defects), [Defect::PacketLoss]);
    assert!(sends_r(receiver) && receiver.played.is_empty() && receiver.stats().packets_lost == 0);
}

#[test]
fn ten_losses_enter_the_packet_loss_state_and_three_arrivals_leave_it() {
    let spec = spec(Cesopsn, 1..=31, 5);
    let (mut sender, mut receiver) = (End::new(&spec), End::new(&spec));
    let arrivals = "+++---------+----------++-++++++";
    let expected = "......................RRRRRR..";
    let mut states = String::new();
    for (now, arrives) in (0..).map(|tick| tick * 5 * MS).zip(arrivals.chars()) {
        let packet = sender.transmit();
        if arrives == '+' {
            receiver.receive(now, &packet).unwrap();
        }
        receiver.play_out(now);
        states.push(if sends_r(&mut receiver) { 'R' } else { '.' });
    }
    // Each packet is played two ticks after it arrives.
    assert_eq!(&states[2..], expected);
    assert_eq!((receiver.changes, receiver.stats().packets_lost), (2, 20));
}

#[test]
fn an_alarm_rises_after_two_and_a_half_seconds_and_clears_after_ten() {
    let mut simulation = Simulation::new(&spec(Cesopsn, [1], 5));
    run_with_flags(&mut simulation, SECOND, 0, true);
    for (until_ms, arriving, alarm) in [
        (3_400, false, false),
        (4_000, true, false),
        (6_500, false, false),
        (6_600, false, true),
        (16_500, true, true),
        (16_700, true, false),
    ] {
        if arriving {
            run_with_flags(&mut simulation, until_ms * MS, 0, true);
        } else {
            simulation.run_until(until_ms * MS, |_, _| None);
        }
        let stats = simulation.receiver.stats();
        assert_eq!(stats.defects.contains(Defect::PacketLoss), !arriving);
        assert_eq!(list(stats.alarms), [Defect::PacketLoss][..usize::from(alarm)], "{until_ms}");
    }
    assert_eq!(simulation.receiver.changes, 6);
}

#[test]
fn l_r_and_m_are_reported_and_invalid_data_is_replaced_in_place() {
    for (format, flags, payload, defect, played) in [
        (Cesopsn, 0x02, true, Some(Defect::RemoteDefect), true),
        (Cesopsn, 0x04, true, Some(Defect::RemotePacketLoss), true),
        (Cesopsn, 0x08, true, Some(Defect::RemoteCircuitFailure), false),
        (Cesopsn, 0x08, false, Some(Defect::RemoteCircuitFailure), false),
        (Cesopsn, 0x03, true, Some(Defect::PacketLoss), false),
        (Cesopsn, 0x00, false, Some(Defect::PacketLoss), false),
        (Satop(Line::T1Sf), 0x03, true, None, true),
        (Satop(Line::T1Sf), 0x08, false, Some(Defect::RemoteCircuitFailure), false),
        (Tdmoip, 0x08, false, Some(Defect::RemoteCircuitFailure), false),
        (Tdmoip, 0x09, true, None, true),
        (Tdmoip, 0x09, false, None, false),
    ] {
        let case = format!("{format:?} {flags:#x} {payload}");
        let mut simulation = Simulation::new(&spec(format, 1..=24, 5));
        run_with_flags(&mut simulation, 100 * MS, 0, true);
        run_with_flags(&mut simulation, 300 * MS, flags, payload);
        let receiver = &simulation.receiver;
        assert_eq!(list(receiver.stats().defects), Vec::from_iter(defect), "{case}");
        assert!(receiver.played.iter().rev().take(999).all(|o| is_fill(*o) != played), "{case}");
        run_with_flags(&mut simulation, 400 * MS, 0, true);
        assert_eq!(list(simulation.receiver.stats().defects), [], "{case}");
        assert_eq!(simulation.receiver.judge().shifts, [], "{case}");
    }
}

#[test]
fn a_line_that_hears_nothing_sends_the_remote_alarm() {
    for line in [Line::E1, Line::E1Crc4, Line::T1] {
        let mut simulation = Simulation::new(&spec(Satop(line), 1..=24, 1));
        simulation.run_clean_until(100 * MS);
        let defects = list(simulation.receiver.stats().defects);
        assert_eq!(defects, [Defect::RemotePacketLoss, Defect::RemoteDefect]);
    }
}

#[test]
fn errored_blocks_are_counted() {
    let mut simulation = Simulation::new(&spec(Satop(Line::E1Crc4), 1..=31, 1));
    simulation.run_clean_until(100 * MS);
    simulation.run_until(105 * MS, |at, packet| {
        packet[50] ^= 1;
        [at]
    });
    simulation.run_clean_until(200 * MS);
    assert_eq!(simulation.receiver.stats().crc_errors, 5);
}

/// RFC 5086 6.2.2, RFC 4553 6.2.2, RFC 5087 6.
#[test]
fn until_the_first_packet_and_in_an_outage_each_format_plays_its_own_fill() {
    for (format, at_start, in_outage) in
        [(Cesopsn, IDLE, IDLE), (Satop(Line::E1), 0xff, 0xff), (Tdmoip, IDLE, 0xff)]
    {
        let mut simulation = Simulation::new(&spec(format, 1..=31, 5));
        simulation.run_until(SECOND, |_, _| None);
        let waited = &simulation.receiver.waited;
        assert!(waited.len() >= 7900 * 31);
        assert_eq!((waited[0], waited[waited.len() - 1]), (at_start, in_outage), "{format:?}");
        run_with_flags(&mut simulation, 2 * SECOND, 0, true);
        let before = simulation.receiver.played.len();
        simulation.run_until(3 * SECOND, |_, _| None);
        let outage = &simulation.receiver.played[before..];
        assert!(outage.contains(&IDLE), "the first losses get the replacement");
        assert!(outage[1000 * 31..].iter().all(|octet| *octet == in_outage), "{format:?}");
    }
}

/// RFC 5087 6: a lasting defect in either direction is a failure of both.
#[test]
fn a_failed_tdmoip_pseudowire_carries_ais_both_ways_until_the_defect_has_gone() {
    let mut simulation = Simulation::new(&spec(Tdmoip, [1], 6));
    for (until_ms, flags, is_ais) in
        [(1000, 0, false), (3400, 0x04, false), (3700, 0x04, true), (3800, 0, false)]
    {
        run_with_flags(&mut simulation, until_ms * MS, flags, true);
        // The first may start with frames that were taken earlier.
        simulation.receiver.transmit();
        let (sent, played) = (simulation.receiver.transmit(), &simulation.receiver.played);
        let all_ones = [&sent[5..], &played[played.len() - 80..]]
            .map(|it| it.iter().all(|octet| *octet == 0xff));
        assert_eq!(all_ones, [is_ais; 2], "{until_ms}");
    }
}
