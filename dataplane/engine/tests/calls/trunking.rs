//! Bearers joined to timeslots.

use nbgw_engine::*;
use nbgw_wire::g711;

use crate::rig::*;

const CIRCUIT: u16 = 20_000;

fn nb_to_timeslot(circuit: CircuitSpec) -> (Rig, Far) {
    let mut rig = Rig::new();
    rig.open_circuit(0, circuit);
    let (bearer, far) = rig.open_nb(10_000, nb(10_000, InitDirection::In));
    let channel = rig.open_channel(0, 7, Codec::Clearmode);
    rig.join(bearer, channel);
    (rig, far)
}

/// Feeds a packet, or nothing, every 5 ms, and returns what timeslot 7 carried.
fn play(rig: &mut Rig, packets: impl IntoIterator<Item = Option<Vec<u8>>>) -> Vec<u8> {
    for packet in packets {
        packet.inspect(|packet| rig.feed(10_000, packet));
        rig.run(ms(5));
    }
    rig.run(ms(200));
    trimmed(&timeslot_of(&rig.take(CIRCUIT), 7), IDLE).to_vec()
}

#[test]
fn thirty_one_calls_cross_both_ways_bit_exact_at_every_packet_period() {
    for packet_ms in 1..=8_u8 {
        let mut rig = Rig::new();
        rig.open_circuit(0, CircuitSpec { packet_ms, ..e1(0) });
        let mut fars: Vec<Far> = (1..=31)
            .map(|timeslot| {
                let port = 10_000 + 2 * u16::from(timeslot);
                let (bearer, far) = rig.open_nb(port, nb(port, InitDirection::In));
                let channel = rig.open_channel(0, timeslot, Codec::Clearmode);
                rig.join(bearer, channel);
                far
            })
            .collect();
        let [up, down] =
            [0, 100].map(|seed| (0..32).map(|n| media(seed + n, 840 * 8)).collect::<Vec<_>>());
        for millis in 0..840 {
            if millis % 5 == 0 {
                for (far, sdus) in fars.iter_mut().zip(&up[1..]) {
                    rig.feed(far.port, &far.data(&sdus[millis * 8..][..40]));
                }
            }
            let period = usize::from(packet_ms);
            if millis % period == 0 {
                rig.feed(
                    CIRCUIT,
                    &e1_packet((millis / period) as u16, |n| {
                        down[n][millis * 8..][..period * 8].to_vec()
                    }),
                );
            }
            rig.run(ms(1));
        }
        rig.run(ms(50));
        let packets = rig.take(CIRCUIT);
        assert!(packets.windows(2).all(|pair| pair[1].at - pair[0].at == ms(packet_ms.into())));
        for (timeslot, far) in (1..).zip(&fars) {
            assert_eq!(
                trimmed(&timeslot_of(&packets, timeslot), IDLE),
                up[timeslot],
                "{packet_ms} ms"
            );
            let sdus: Vec<u8> =
                rig.take(far.port).iter().flat_map(|sent| sent.payload()[4..].to_vec()).collect();
            assert_eq!(trimmed(&sdus, IDLE), down[timeslot], "{packet_ms} ms");
        }
        assert_eq!(rig.drops(), []);
    }
}

#[test]
fn a_frame_waits_for_the_playout_delay_and_free_timeslots_stay_idle() {
    let (mut rig, mut far) = nb_to_timeslot(CircuitSpec { jitter: ms(20), ..e1(0) });
    rig.run(ms(7));
    let arrived = rig.now;
    rig.feed(10_000, &far.data(&[1; 40]));
    rig.run(ms(300));
    let packets = rig.take(CIRCUIT);
    let carrier = packets.iter().find(|sent| sent.octets[4 + 6] == 1).unwrap();
    assert!((ms(20)..ms(25)).contains(&(carrier.at - arrived)));
    assert_eq!(
        packets.iter().flat_map(|sent| &sent.octets[4..]).filter(|octet| **octet != IDLE).count(),
        40
    );
}

#[test]
fn loss_becomes_fill_in_place_and_disorder_is_undone() {
    let (mut rig, mut far) = nb_to_timeslot(e1(0));
    let mut expected = media(1, 4000);
    let mut packets: Vec<_> = expected.chunks(40).map(|sdu| Some(far.data(sdu))).collect();
    packets.swap(10, 11);
    packets[20] = packets[19].clone();
    packets.swap(30, 40);
    packets[50..80].fill(None);
    for missing in [20..21, 30..31, 50..80] {
        expected[missing.start * 40..missing.end * 40].fill(IDLE);
    }
    assert_eq!(play(&mut rig, packets), expected);
    assert_eq!(rig.drops(), [(DropReason::Duplicate, 1), (DropReason::Late, 1)]);
    assert_eq!((rig.stats(10_000).packets_lost, rig.stats(10_000).packets_received), (31, 70));
}

#[test]
fn a_stall_of_the_sender_longer_than_the_buffer_does_not_shift_the_stream() {
    let (mut rig, mut far) = nb_to_timeslot(e1(0));
    let mut expected = media(2, 12_000);
    for (number, sdu) in expected.chunks(40).enumerate() {
        rig.feed(10_000, &far.data(sdu));
        rig.run(match number {
            99 => ms(105),
            100..120 => ms(0),
            _ => ms(5),
        });
    }
    let [(DropReason::Late, late @ 17..=19)] = rig.drops()[..] else { panic!("{:?}", rig.drops()) };
    expected[4000..][..late as usize * 40].fill(IDLE);
    assert_eq!(play(&mut rig, []), expected);
}

#[test]
fn timestamps_that_mean_nothing_are_ignored() {
    for step in [|_| 0, |_| 40, |_| 160, |number: u32| 71 + number % 19] {
        let (mut rig, mut far) = nb_to_timeslot(e1(0));
        let expected = media(3, 4000);
        let packets = (0..)
            .zip(expected.chunks(40))
            .map(|(n, sdu)| Some(far.packet(&data_pdu(0, sdu), step(n))));
        assert_eq!(play(&mut rig, packets), expected);
    }
}

#[test]
fn a_repeated_initialisation_does_not_shift_the_stream_whether_it_arrives_or_not() {
    for arrives in [true, false] {
        let (mut rig, mut far) = nb_to_timeslot(e1(0));
        let expected = media(4, 2000);
        for (number, sdu) in expected.chunks(40).enumerate() {
            if number == 20 {
                let init = far.packet(&nbgw_testkit::hex(INIT_320), 0);
                arrives.then(|| rig.feed(10_000, &init));
            }
            rig.feed(10_000, &far.data(sdu));
            rig.run(ms(5));
        }
        assert_eq!(play(&mut rig, []), expected);
    }
}

#[test]
fn a_drifting_bearer_slips_by_whole_frames_and_loses_none_to_lateness() {
    for (period, slips) in [(5_005_000, 11..=13), (4_995_000, 5..=13)] {
        let (mut rig, mut far) = nb_to_timeslot(e1(0));
        for number in 0..12_000 {
            rig.feed(10_000, &far.data(&[(number % 200) as u8; 40]));
            rig.run(Nanos(period));
        }
        let played = play(&mut rig, []);
        assert!(played.chunks(40).all(|frame| frame == [frame[0]; 40]));
        let moved = (played.len() / 40).abs_diff(12_000);
        assert!(slips.contains(&moved), "{moved}");
        assert!((1..=moved).contains(&(rig.directory.counters(WorkerId(0)).slips.get() as usize)));
        assert_eq!(rig.drops(), []);
    }
}

#[test]
fn a_stream_that_has_moved_for_good_is_followed_within_100_ms() {
    let (mut rig, mut far) = nb_to_timeslot(e1(0));
    let sent = media(5, 4000);
    let mut packets: Vec<_> = sent.chunks(40).map(|sdu| Some(far.data(sdu))).collect();
    packets.splice(40..40, vec![None; 30]);
    let played = play(&mut rig, packets);
    assert!(played.starts_with(&sent[..1600]) && played.ends_with(&sent[1600 + 800..]));
    assert_eq!(rig.directory.counters(WorkerId(0)).slips.get(), 1);
}

#[test]
fn nothing_from_before_a_slip_is_played_after_it() {
    // Whichever frame is the last, the stream then falls silent.
    for frames in 20..150 {
        let (mut rig, mut far) = nb_to_timeslot(e1(0));
        for number in 0..frames {
            rig.feed(10_000, &far.data(&[number; 40]));
            rig.run(ms(if number < 10 { 0 } else { 5 }));
        }
        assert!(play(&mut rig, []).is_sorted(), "{frames} frames");
        assert_eq!(rig.directory.counters(WorkerId(0)).slips.get(), u64::from(frames >= 128));
    }
}

#[test]
fn rtp_of_any_size_reaches_a_timeslot_and_returns_in_20_ms_packets_of_the_other_law() {
    let mut rig = Rig::new();
    rig.open_circuit(0, e1(0));
    let bearer =
        rig.open(10_000, BearerSpec { packet_octets: Some(160), ..rtp(10_000, Codec::Pcmu) });
    let channel = rig.open_channel(0, 7, Codec::Pcma);
    rig.join(bearer, channel);
    let (mut far, mut sent) = (Far::new(10_000, 8), Vec::new());
    for octets in [160, 1, 0, 640, 33, 160, 46] {
        let payload = media(octets as u64, octets);
        rig.feed(10_000, &far.plain(&payload));
        rig.run(Nanos(octets as u64 * Nanos::SAMPLE.0));
        sent.extend(payload.iter().map(|octet| g711::MU_TO_A[usize::from(*octet)]));
    }
    assert_eq!(play(&mut rig, []), sent);

    for number in 0..16 {
        rig.feed(CIRCUIT, &e1_packet(number, |_| vec![0xaa; 40]));
        rig.run(ms(5));
    }
    rig.run(ms(15));
    let packets = rig.take(10_000);
    let numbers = packets.iter().map(|sent| (sent.sequence(), sent.timestamp()));
    assert!(numbers.eq((0..packets.len() as u16).map(|n| (1000 + n, 50_000 + 160 * u32::from(n)))));
    assert!(packets.iter().filter(|sent| sent.payload() == [0x80; 160]).count() >= 3);
}

#[test]
fn a_new_call_on_a_timeslot_gets_nothing_of_the_last() {
    let (mut rig, mut far) = nb_to_timeslot(e1(0));
    rig.feed(10_000, &far.data(&[1; 40]));
    let channel = rig.open_channel(0, 7, Codec::Clearmode);
    rig.order(|directory| directory.close(channel));
    rig.feed(10_000, &far.data(&[2; 40]));
    rig.open_channel(0, 7, Codec::Clearmode);
    assert_eq!(play(&mut rig, []), []);
    assert_eq!(rig.drops(), [(DropReason::NotConnected, 1)]);
}

#[test]
fn circuits_are_spread_over_their_period() {
    let mut rig = Rig::with(Layout { max_circuits: 320, ..layout(1) });
    (0..320).for_each(|number| rig.open_circuit(number, e1(number)));
    rig.run(ms(5));
    let bursts: Vec<_> = rig.out.sent.chunk_by(|a, b| a.at == b.at).map(<[_]>::len).collect();
    assert_eq!(bursts, [8; 40]);
}
