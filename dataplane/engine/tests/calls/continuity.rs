//! Whatever happens inside the gateway, its peer sees one stream with consecutive numbers.

use nbgw_engine::*;
use nbgw_testkit::hex;

use crate::relaying::{A, B};
use crate::rig::*;

fn spec(packet_octets: u16) -> BearerSpec {
    BearerSpec { packet_octets: Some(packet_octets), ..rtp(A, Codec::Clearmode) }
}

/// Feeds `A` from a timeslot, before and after `event`. Returns the timestamp's step across it.
fn across(packet_octets: u16, event: impl FnOnce(&mut Rig, TerminationId, TerminationId)) -> u32 {
    let mut rig = Rig::new();
    rig.open_circuit(0, e1(0));
    let (bearer, channel) =
        (rig.open(A, spec(packet_octets)), rig.open_channel(0, 1, Codec::Clearmode));
    rig.join(bearer, channel);
    let feed = |rig: &mut Rig| {
        for number in 0..40 {
            rig.feed(20_000, &e1_packet(number, |_| vec![1; 40]));
            rig.run(ms(5));
        }
    };
    feed(&mut rig);
    let mut sent = rig.take(A);
    let before = sent.len();
    event(&mut rig, bearer, channel);
    feed(&mut rig);
    sent.extend(rig.take(A));
    assert!(sent.iter().map(Sent::sequence).eq(1000..1000 + sent.len() as u16));
    sent[before].timestamp().wrapping_sub(sent[before - 1].timestamp())
}

#[test]
fn a_new_packet_size_goes_on_from_the_last_packet() {
    let step = across(160, |rig, _, _| {
        rig.run(ms(15));
        rig.modify(A, spec(240))
    });
    assert_eq!(step, 480, "the half-collected packet is a gap, rounded to whole packets");
}

#[test]
fn a_circuit_that_is_replaced_goes_on_from_the_last_packet() {
    let step = across(40, |rig, bearer, channel| {
        rig.open_circuit(0, CircuitSpec { jitter: ms(20), ..e1(0) });
        rig.open_channel(0, 1, Codec::Clearmode);
        rig.join(bearer, channel);
    });
    assert!((40..=240).contains(&step), "{step}");
}

#[test]
fn a_hold_is_a_gap_in_time_and_no_loss() {
    let step = across(40, |rig, bearer, channel| {
        rig.order(|directory| directory.connect(channel, &[]));
        rig.run(ms(2000));
        rig.join(bearer, channel);
    });
    assert_eq!(step, 16_040);
    let step = across(40, |rig, _, _| {
        rig.modify(A, BearerSpec { remote: None, ..spec(40) });
        rig.run(ms(2000));
        rig.modify(A, spec(40));
    });
    assert_eq!(step, 16_040);
}

fn nb_to(spec: BearerSpec) -> (Rig, Far) {
    let mut rig = Rig::new();
    let ((b, far), a) = (rig.open_nb(B, nb(B, InitDirection::In)), rig.open(A, spec));
    rig.join(a, b);
    (rig, far)
}

#[test]
fn a_stall_that_makes_a_repacketiser_pause_does_not_shift_the_stream() {
    let (mut rig, mut far) = nb_to(BearerSpec { jitter: Some(ms(20)), ..spec(160) });
    let octets = media(1, 8000);
    for (number, sdu) in octets.chunks(40).enumerate() {
        rig.feed(B, &far.data(sdu));
        rig.run(match number {
            49 => ms(205),
            50..90 => ms(0),
            _ => ms(5),
        });
    }
    rig.run(ms(30));
    let sent = rig.take(A);
    for packet in &sent[sent.len() - 20..] {
        assert_eq!(packet.payload(), &octets[packet.timestamp() as usize - 50_000..][..160]);
    }
    assert!(matches!(rig.drops()[..], [(DropReason::Late, _)]));
    assert_eq!(rig.stats(A).slips, 0);
}

#[test]
fn a_long_burst_of_loss_is_counted_even_if_timestamps_stand_still() {
    let (mut rig, mut far) = nb_to(rtp(A, Codec::Clearmode));
    for number in 0..300 {
        let packet = far.packet(&data_pdu(0, &[1; 40]), 0);
        if !(50..250).contains(&number) {
            rig.feed(MUX_PORT, &far.entry(&packet, 3));
        }
        rig.run(ms(5));
    }
    assert_eq!((rig.take(A).len(), rig.stats(B).packets_lost, rig.drops()), (100, 200, vec![]));
}

#[test]
fn a_control_frame_that_comes_late_gives_no_number_twice() {
    let (mut rig, mut far) = nb_to(rtp(A, Codec::Clearmode));
    let packets =
        [far.data(&[0; 40]), far.packet(&hex(INIT_320), 0), far.data(&[1; 40]), far.data(&[2; 40])];
    [0, 2, 1, 3].iter().for_each(|at| rig.feed(B, &packets[*at]));
    assert_eq!(rig.take(A).iter().map(Sent::sequence).collect::<Vec<_>>(), [1000, 1002, 1003]);
}

#[test]
fn a_frame_that_our_own_control_frame_has_overtaken_repeats_no_number() {
    let mut rig = Rig::new();
    let [(a, mut source), (b, mut sink)] =
        [A, B].map(|port| rig.open_nb(port, nb(port, InitDirection::In)));
    rig.join(a, b);
    let packets = [0, 1, 2, 3, 4].map(|fill| source.data(&[fill; 40]));
    [0, 2].iter().for_each(|at| rig.feed(A, &packets[*at]));
    rig.feed(B, &sink.packet(&hex(INIT_320), 0));
    // The first is from before the acknowledgement, and the last from after it.
    [1, 4, 3].iter().for_each(|at| rig.feed(A, &packets[*at]));
    let numbers: Vec<_> = rig.take(B).iter().map(Sent::sequence).collect();
    assert_eq!(numbers, [1001, 1003, 1004, 1006, 1005]);
    assert_eq!(rig.drops(), [(DropReason::Late, 1)]);
}

#[test]
fn a_frame_that_the_peers_control_frames_have_overtaken_keeps_its_number() {
    let (mut rig, mut far) = nb_to(rtp(A, Codec::Clearmode));
    let packets = [Some(0), Some(1), None, Some(2), None, Some(3)].map(|fill| match fill {
        Some(fill) => far.data(&[fill; 40]),
        None => far.packet(&hex(INIT_320), 0),
    });
    [0, 2, 4, 5, 1, 3].iter().for_each(|at| rig.feed(B, &packets[*at]));
    let sent: Vec<_> = rig.take(A).iter().map(|it| (it.sequence(), it.payload()[0])).collect();
    assert_eq!(sent, [(1000, 0), (1003, 3), (1001, 1), (1002, 2)]);
}

#[test]
fn a_control_frame_under_another_ssrc_is_answered_and_displaces_no_media() {
    let (mut rig, mut far) = nb_to(rtp(A, Codec::Clearmode));
    for number in 0..20 {
        if number == 10 {
            rig.feed(B, &Far { ssrc: 7, sequence: 9, ..far.clone() }.packet(&hex(INIT_320), 0));
        }
        rig.feed(B, &far.data(&[number; 40]));
        rig.run(ms(5));
    }
    assert!(rig.take(A).iter().map(Sent::sequence).eq(1000..1020));
    assert_eq!((rig.take(B).len(), rig.drops()), (1, vec![]));
}
