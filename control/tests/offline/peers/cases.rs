//! Single faults that real peers have shown, with the very outcome that is right.

use super::Carrier::*;
use super::Media::*;
use super::talker::{Talker, media};
use super::*;

const RTP: Kind = Kind(Rtp(None), G711);
const TIMESLOT: Kind = Kind(Tdm, G711);
const AMR: Kind = Kind(Rtp(None), Amr);

/// The place and unit of each piece that is heard.
fn heard(kinds: [Kind; 2], datagrams: Vec<Datagram>) -> (Vec<(usize, u32)>, Rig) {
    let mut rig = call(kinds);
    let packets = ear::packets(kinds[1], &carry(&mut rig, datagrams));
    let labels = ear::labels(kinds[1], packets.iter());
    (labels.into_iter().map(|(at, (unit, _))| (at, unit)).collect(), rig)
}

#[track_caller]
fn assert_exact(kinds: [Kind; 2], talker: &Talker, datagrams: Vec<Datagram>) {
    let (heard, rig) = heard(kinds, datagrams);
    let expected = (20..talker.unit).enumerate().map(|(at, unit)| (heard[0].0 + at * UNIT, unit));
    assert!(heard.iter().copied().eq(expected), "{kinds:?}: {:?}", counted_drops(&rig));
}

#[test]
fn a_step_of_either_number_leaves_the_stream_bit_exact() {
    let steps = [1, 80, 160, 800, 8000, 1 << 30].into_iter().flat_map(|step: i32| [step, -step]);
    for from in [Kind(Nb, Data), Kind(Rtp(None), Data), Kind(Transparent, Data)] {
        let sequence_steps =
            [-20_000, -200, -90, -50, -20, -1, 6, 2000, 20_000].map(|step| (step, 0));
        for (sequence, ticks) in steps.clone().map(|ticks| (0, ticks)).chain(sequence_steps) {
            let mut talker = Talker::new(from);
            let mut datagrams = talker.talk(50);
            talker.sequence = talker.sequence.wrapping_add_signed(sequence);
            talker.offset = talker.offset.wrapping_add_signed(ticks);
            datagrams.extend(talker.talk(50));
            assert_exact([from, Kind(Tdm, Data)], &talker, datagrams);
        }
    }
}

#[test]
fn packets_of_up_to_200_ms_fit_the_default_buffers() {
    for (units, to) in
        [12, 20, 32, 40].into_iter().flat_map(|units| [(units, TIMESLOT), (units, Kind(Nb, G711))])
    {
        let mut talker = Talker { units, ..Talker::new(RTP) };
        let datagrams = talker.talk(80);
        assert_exact([RTP, to], &talker, datagrams);
    }
}

#[test]
fn packets_that_grow_and_shrink_in_mid_call_lose_nothing() {
    for to in [TIMESLOT, Kind(Nb, G711), Kind(Rtp(Some(20)), G711), AMR] {
        if to == AMR && !crate::transcoding::equipped() {
            continue;
        }
        let (mut talker, mut datagrams) = (Talker::new(RTP), Vec::new());
        for units in [4, 6, 2, 40, 4] {
            talker.units = units;
            datagrams.extend(talker.talk(140));
        }
        let (heard, rig) = heard([RTP, to], datagrams);
        assert!(to == AMR || heard.iter().map(|(_, unit)| *unit).eq(20..talker.unit), "{to:?}");
        assert!(
            counted_drops(&rig).is_empty() && slips(&rig) <= 2,
            "{to:?}: {:?}",
            counted_drops(&rig)
        );
    }
}

#[test]
fn a_buffer_that_keeps_losing_a_share_of_packets_moves_once() {
    let transparent = [Kind(Transparent, Data), Kind(Tdm, Data)];
    for kinds in [
        [RTP, TIMESLOT],
        [Kind(Nb, G711), TIMESLOT],
        [RTP, Kind(Nb, G711)],
        [RTP, AMR],
        transparent,
    ] {
        if kinds[1] == AMR && !crate::transcoding::equipped() {
            continue;
        }
        for share in [5, 40] {
            let mut datagrams = Talker::new(kinds[0]).talk(3000);
            datagrams.iter_mut().skip(9).step_by(share).for_each(|(at, ..)| *at += 45_000);
            let (heard, rig) = heard(kinds, datagrams);
            let [(DropReason::Late, 4..=6)] = counted_drops(&rig)[..] else {
                panic!("{kinds:?}, one in {share}: {:?}", counted_drops(&rig))
            };
            assert_eq!(slips(&rig), 1, "{kinds:?}, one in {share}");
            assert!(kinds == transparent || heard.is_sorted_by_key(|(_, unit)| *unit), "{kinds:?}");
        }
    }
}

#[test]
fn of_two_sources_one_is_followed_until_it_stops() {
    let mut first = Talker::new(RTP);
    let mut second = Talker {
        ssrc: 9,
        sequence: 5000,
        offset: 999_999,
        unit: 421,
        is_second: true,
        ..first.clone()
    };
    let mut rig = call([RTP, TIMESLOT]);
    let sent = carry(&mut rig, [first.talk(300), second.talk(100)].concat());
    let heard = ear::labels(TIMESLOT, ear::packets(TIMESLOT, &sent).iter());
    let turns: Vec<_> = heard.chunk_by(|a, b| a.1.1 == b.1.1).map(<[_]>::len).collect();
    assert!(matches!(turns[..], [396..=404, 400, 380..=400]), "{turns:?}");
    assert!(matches!(counted_drops(&rig)[..], [(DropReason::OtherSource, 100..=104)]));
}

/// TS 29.414 6.4.2.4.
#[test]
fn a_new_source_whose_full_headers_are_lost_is_taken_up() {
    let from = Kind(Nb, Data);
    for step in (0..256).step_by(17) {
        let mut talker = Talker { full_headers: Some(2), ..Talker::new(from) };
        let mut datagrams = talker.talk(300);
        (talker.sequence, talker.offset) =
            (talker.sequence + 7680 + step, 99_999 * u32::from(step));
        datagrams.extend(talker.talk(300));
        let (heard, _) = heard([from, Kind(Tdm, Data)], datagrams);
        assert!(heard.len() >= 595, "{step}: {}", heard.len());
    }
}

#[test]
fn a_key_press_keeps_its_timestamp_when_its_ssrc_changes_halfway() {
    let (mut talker, mut rig) = (Talker::new(RTP), call([RTP, RTP]));
    let mut datagrams = talker.talk(10);
    let mut start = talker.timestamp();
    for report in 1..=20_u16 {
        if report == 10 {
            (talker.ssrc, talker.sequence, talker.offset) = (2, 7000, 1 << 20);
            start = start.wrapping_add(1 << 20);
        }
        datagrams.extend(talker.talk(1));
        let event = [&[5, u8::from(report == 20) << 7][..], &(160 * report).to_be_bytes()].concat();
        datagrams.push(talker.send(EVENT | u8::from(report == 1) << 7, start, &event));
    }
    let packets = ear::packets(RTP, &carry(&mut rig, datagrams));
    let press: Vec<u32> = packets.iter().filter(|it| it.is_event).map(|it| it.timestamp).collect();
    assert_eq!(press, [packets[10].timestamp; 20]);
}

/// TS 29.414 7.4.9.
#[test]
fn g711_never_passes_out_of_order_between_iu_and_rtp() {
    for kinds in [[Kind(Iu, G711), RTP], [RTP, Kind(Iu, G711)]] {
        let mut datagrams = Talker { units: 1, ..Talker::new(kinds[0]) }.talk(40);
        datagrams[20].0 += 7000;
        let (heard, rig) = heard(kinds, datagrams);
        assert!(heard.iter().map(|(_, unit)| *unit).eq((20..60).filter(|unit| *unit != 40)));
        assert_eq!(counted_drops(&rig), [(DropReason::OutOfSequence, 1)]);
    }
}

/// RFC 3551 4.1, RFC 4040 3.
#[test]
fn g711_has_the_marker_after_a_pause_and_clearmode_never() {
    let clear = Kind(Rtp(None), Data);
    for (kinds, markers) in
        [([RTP, Kind(Rtp(Some(10)), G711)], 1), ([Kind(Nb, G711), RTP], 1), ([RTP, clear], 0)]
    {
        let mut talker = Talker::new(kinds[0]);
        let mut datagrams = talker.talk(10);
        (talker.unit, talker.marker) = (talker.unit + 200, true);
        datagrams.extend(talker.talk(10));
        let packets = ear::packets(kinds[1], &carry(&mut call(kinds), datagrams));
        let follows_gap =
            |pair: &[ear::Packet]| pair[1].timestamp.wrapping_sub(pair[0].timestamp) > 160;
        assert_eq!(packets.iter().filter(|it| it.marker).count(), markers, "{kinds:?}");
        assert!(
            packets.windows(2).all(|pair| pair[1].marker == (follows_gap(pair) && markers > 0))
        );
    }
}

/// RFC 4867 4.1, 4.3.2.
#[test]
fn a_frame_may_come_as_no_data_and_then_as_speech() {
    let mut talker = Talker::new(AMR);
    let mut datagrams = Vec::new();
    for number in 0..30 {
        let (timestamp, frame) = (talker.timestamp(), media((talker.unit, false), 31));
        talker.unit += 4;
        if number % 10 == 9 {
            datagrams.push(talker.send(CODEC, timestamp, &[0xf0, 0x7c]));
        }
        datagrams.push(talker.send(CODEC, timestamp, &[&[0xf0, 0xbc, 0x7c], &frame[..]].concat()));
    }
    let (heard, _) = heard([AMR, AMR], datagrams);
    assert!(heard.iter().map(|(_, unit)| *unit).eq((20..140).step_by(4)));
}

fn reports(sent: &[Sent]) -> Vec<&[u8]> {
    sent.iter().filter(|it| it.to == peer(A + 1)).map(|it| &it.payload[..]).collect()
}

/// RFC 3550 6.4.1, A.1.
#[test]
fn a_packet_that_comes_late_is_not_reported_lost() {
    for (delay_ms, lost) in [(50, 0), (170, 0), (490, 0), (600, 1)] {
        let mut datagrams = Talker { units: 1, ..Talker::new(RTP) }.talk(3000);
        datagrams[100].0 += 1000 * delay_ms;
        let sent = carry(&mut call([RTP, RTP]), datagrams);
        let report = *reports(&sent).iter().rfind(|report| report[0] & 31 == 1).unwrap();
        assert_eq!(report[13..16], [0, 0, lost], "{delay_ms} ms");
    }
}

/// RFC 3550 8.2.
#[test]
fn our_ssrc_is_given_up_with_a_bye_when_the_peer_has_it_but_only_once() {
    let (mut rig, mut talker) = (call([RTP, RTP]), Talker::new(RTP));
    let ssrc_of = |report: &[u8]| u32::from_be_bytes(report[4..8].try_into().unwrap());
    let mut ssrcs = vec![ssrc_of(reports(&rig.take_sent())[0])];
    for byes in [1, 0] {
        talker.ssrc = ssrcs[ssrcs.len() - 1];
        let sent = carry(&mut rig, talker.talk(500));
        let bye = [&[0x81, 203, 0, 1][..], &talker.ssrc.to_be_bytes()].concat();
        assert_eq!(reports(&sent).iter().filter(|report| report.ends_with(&bye)).count(), byes);
        ssrcs.push(ssrc_of(reports(&sent).last().unwrap()));
        talker.unit += 120;
    }
    assert!(ssrcs[0] != ssrcs[1] && ssrcs[1] == ssrcs[2]);
    rig.hear(B, &rtp(CODEC, 1, 1, 1, &[0; 160]));
    assert_eq!(ssrc_of(&rig.sent_to(A)[0].payload[4..]), ssrcs[1]);
}

/// RFC 5086 6.2.2.
#[test]
fn a_call_gets_the_idle_pattern_before_its_circuit_has_had_a_packet() {
    let to = Kind(Nb, G711);
    let packets = ear::packets(to, &carry(&mut call([TIMESLOT, to]), Vec::new()));
    assert!(packets.len() >= 119 && packets.iter().all(|it| it.payload == [0xd5; 40]));
}

#[test]
fn a_peer_that_sends_from_another_port_is_heard_with_latch() {
    for (latch, crossed) in [(false, 0), (true, 50)] {
        let mut rig = Rig::new("");
        rig.set_up(json!([with(RTP.keys(0), json!({ "latch": latch })), RTP.keys(1)]));
        for (_, port, packet) in Talker::new(RTP).talk(50) {
            rig.receive(peer(51_234), ([127, 0, 0, 1], port).into(), &packet);
            rig.wait(20);
        }
        assert_eq!(rig.sent_to(B).len(), crossed);
    }
}
