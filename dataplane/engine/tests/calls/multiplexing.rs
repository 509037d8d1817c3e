//! TS 29.414 6.4.2 and 7.3.2, in both directions.

use std::net::SocketAddr;

use nbgw_engine::*;
use nbgw_testkit::hex;
use nbgw_wire::ids::Dscp;

use crate::relaying::{A, B, numbers, relay};
use crate::rig::*;

fn g711() -> (Rig, Far) {
    relay(Codec::Pcma, Codec::Pcma)
}

fn t_bits(rig: &mut Rig) -> Vec<bool> {
    rig.run(ms(1));
    entries(&rig.take(MUX_PORT)).iter().map(|(compressed, ..)| *compressed).collect()
}

/// Bearers from port 10,000 up, each looped back and compressing.
fn looped(rig: &mut Rig, count: u16, spec: impl Fn(u16) -> BearerSpec) -> Vec<Far> {
    let open = |port| {
        let (id, mut far) = rig.open_nb(port, spec(port));
        rig.join(id, id);
        rig.feed(port, &far.data(&[0; 40]));
        rig.multiplex(port, true, true);
        far
    };
    let fars = (10_000..).step_by(2).take(count.into()).map(open).collect();
    rig.out.sent.clear();
    fars
}

#[test]
fn two_full_headers_come_first_then_the_sip_i_form() {
    let (mut rig, mut far) = g711();
    rig.multiplex(B, true, true);
    (0..3).for_each(|number| rig.feed(A, &far.plain(&[number; 2])));
    let start = rig.now;
    rig.run(ms(10));
    let [sent] = &rig.out.sent[..] else { panic!("{:?}", rig.out.sent) };
    assert_eq!(
        (sent.at - start, sent.port, sent.to),
        (ms(1), MUX_PORT, SocketAddr::new(FAR, FAR_MUX_PORT))
    );
    assert_eq!(
        sent.octets,
        hex("2711 0e 1389 800803e80000c3500a0b0c0d 0000
                                 2711 0e 1389 800803e90000c3520a0b0c0d 0101
                                 a711 06 1389 ea c354 08 0202")
    );
    assert_eq!(rig.stats(B).selection, Selection::Compressed);
    assert_eq!(
        rig.directory.counters(WorkerId(0)).mux_octets_saved.get(),
        3 * (28 + 14) - (28 + 49)
    );
}

#[test]
fn each_form_is_used_only_if_the_peer_takes_it() {
    for (full, compressed, expected, plain) in [
        (true, false, vec![false; 4], 0),
        (false, true, vec![true; 2], 2),
        (false, false, vec![], 4),
    ] {
        let (mut rig, mut far) = g711();
        rig.multiplex(B, full, compressed);
        (0..4).for_each(|_| rig.feed(A, &far.plain(&[0; 40])));
        assert_eq!((t_bits(&mut rig), rig.take(B).len()), (expected, plain));
    }
}

#[test]
fn packets_fill_to_the_mtu_and_the_rest_leaves_within_the_hold() {
    for hold in [0, 300, 2000].map(Nanos::from_micros) {
        let mut rig = Rig::with(Layout { mux_hold: hold, ..layout(1) });
        let mut fars = looped(&mut rig, 60, |port| nb(port, InitDirection::In));
        rig.now = rig.now + Nanos(60_000);
        let start = rig.now;
        fars.iter_mut().for_each(|far| rig.feed(far.port, &far.data(&[1; 40])));
        rig.run(ms(10));
        let sent = rig.take(MUX_PORT);
        assert_eq!(
            sent.iter().map(|packet| packet.octets.len() / 52).collect::<Vec<_>>(),
            [28, 28, 4]
        );
        assert_eq!(sent[1].at, start);
        assert!((hold - Nanos::SAMPLE..=hold).contains(&(sent[2].at - start)));
    }
}

#[test]
fn only_pdus_for_one_address_and_class_share_a_packet() {
    let mut rig = Rig::new();
    let dscp = |port: u16| Dscp::new(if port == B { 34 } else { 46 }).unwrap();
    let mut fars =
        looped(&mut rig, 4, |port| BearerSpec { dscp: dscp(port), ..nb(port, InitDirection::In) });
    let elsewhere = SocketAddr::new("127.0.0.3".parse().unwrap(), 20_006);
    rig.modify(10_006, BearerSpec { remote: Some(elsewhere), ..nb(10_006, InitDirection::In) });
    assert_eq!(rig.stats(10_006).selection, Selection::Unmultiplexed);
    rig.multiplex(10_006, true, true);
    rig.feed_from(elsewhere, 10_006, &fars[3].data(&[1; 40]));
    fars[..3].iter_mut().for_each(|far| rig.feed(far.port, &far.data(&[1; 40])));
    rig.run(ms(1));
    let sent: Vec<_> = rig
        .take(MUX_PORT)
        .into_iter()
        .map(|s| (s.to.ip(), s.dscp.get(), entries(&[s]).len()))
        .collect();
    assert_eq!(sent, [(elsewhere.ip(), 46, 1), (FAR, 46, 2), (FAR, 34, 1)]);
}

#[test]
fn a_pdu_too_long_for_its_length_indicator_leaves_whole_and_in_order() {
    let (mut rig, mut far) = relay(Codec::Clearmode, Codec::Clearmode);
    rig.multiplex(B, true, true);
    for octets in [243, 244, 251, 252, 0, 640] {
        rig.feed(A, &far.plain(&media(1, octets)));
    }
    let sent: Vec<_> =
        rig.out.sent.iter().map(|packet| (packet.port, packet.octets.len())).collect();
    assert_eq!(
        sent,
        [(MUX_PORT, 260), (B, 256), (MUX_PORT, 260), (B, 264), (MUX_PORT, 9), (B, 652)]
    );
    assert_eq!(rig.out.sent[5].payload(), media(1, 640));
}

#[test]
fn compression_stops_for_an_extension_a_new_source_and_a_long_silence() {
    let (mut rig, mut far) = g711();
    rig.multiplex(B, true, true);
    let three = |rig: &mut Rig, far: &mut Far| {
        (0..3).for_each(|_| rig.feed(A, &far.plain(&[0; 40])));
        assert_eq!(t_bits(rig), [false, false, true]);
    };
    three(&mut rig, &mut far);
    let mut extended = far.plain(&hex("bede0000 55"));
    extended[0] = 0x90;
    rig.feed(A, &extended);
    assert_eq!(t_bits(&mut rig), [false]);
    far.ssrc += 1;
    three(&mut rig, &mut far);
    far.timestamp = far.timestamp.wrapping_add(65_536);
    rig.run(ms(8192));
    three(&mut rig, &mut far);
    far.sequence = far.sequence.wrapping_add(256);
    far.timestamp = far.timestamp.wrapping_add(256 * 40);
    three(&mut rig, &mut far);
}

#[test]
fn sn_and_ts_are_rebuilt_across_wraps_disorder_loss_and_silence() {
    let (mut rig, mut far) = g711();
    let (first, mut expected) = (far.clone(), Vec::new());
    let mut held = None;
    for number in 0..4000 {
        if number == 3000 {
            far.timestamp = far.timestamp.wrapping_add(8 * 21_003);
            rig.run(ms(21_003));
        }
        let ours = (
            far.sequence.wrapping_sub(first.sequence) + 1000,
            far.timestamp.wrapping_sub(first.timestamp) + 50_000,
        );
        let packet = far.plain(&[0; 40]);
        let entry = far.entry(&packet, if number < 2 { 12 } else { 4 });
        match number {
            500..700 | 1000..1256 | 1500..2400 => {}
            _ if number % 50 == 35 => held = Some((entry, ours)),
            _ => {
                for (entry, ours) in
                    [Some((entry, ours)), held.take_if(|_| number % 50 == 38)].into_iter().flatten()
                {
                    rig.feed(MUX_PORT, &entry.repeat(1 + usize::from(number % 100 == 0)));
                    expected.push(ours);
                }
            }
        }
        rig.run(ms(5));
    }
    assert_eq!(numbers(&rig.take(B)), expected);
    assert_eq!(rig.stats(A).packets_lost, 200 + 256 + 900);
    assert!(matches!(rig.drops()[..], [(DropReason::Duplicate, _)]));
}

#[test]
fn compressed_packets_are_delivered_when_the_full_headers_were_lost() {
    let (mut rig, mut far) = g711();
    for header_octets in [4, 4, 4, 12, 4] {
        assert_eq!(rig.stats(A).remote_ssrc.is_some(), far.sequence > 65_503);
        let packet = far.plain(&[0; 40]);
        rig.feed(MUX_PORT, &far.entry(&packet, header_octets));
        rig.run(ms(5));
    }
    assert_eq!(
        numbers(&rig.take(B)),
        (0..5).map(|n| (1000 + n, 50_000 + 40 * u32::from(n))).collect::<Vec<_>>()
    );
    let stats = rig.stats(A);
    assert_eq!((stats.highest_sequence, stats.packets_lost, stats.jitter), (65_504, 0, 0));
}

#[test]
fn one_packet_mixes_all_three_headers_and_survives_its_bad_entries() {
    let (mut rig, mut plain) = g711();
    let mut bicc = {
        let (id, far) = rig.open_nb(10_004, nb(10_004, InitDirection::In));
        rig.join(id, id);
        far
    };
    rig.open(10_006, BearerSpec { accepts_mux: false, ..rtp(10_006, Codec::Pcma) });
    let packets =
        [plain.plain(&[1; 40]), bicc.data(&[2; 40]), plain.plain(&[3; 40]), plain.plain(&[4; 40])];
    let mut wrong_source_id = plain.entry(&packets[3], 4);
    wrong_source_id[4] ^= 1;
    let mut r_bit_set = plain.entry(&packets[2], 4);
    r_bit_set[3] |= 0x80;
    let multiplex = [
        plain.entry(&packets[0], 12),
        Far::new(10_900, 8).entry(&packets[0], 12),
        Far::new(30_000, 8).entry(&packets[0], 12),
        Far::new(10_006, 8).entry(&packets[0], 12),
        bicc.entry(&packets[1], 3),
        hex("1388 00 2710"),
        hex("9388 03 2710 000000"),
        wrong_source_id,
        r_bit_set,
        plain.entry(&packets[3], 4)[..48].to_vec(),
    ];
    rig.feed(MUX_PORT, &multiplex.concat());
    rig.feed_from(SocketAddr::new(LOCAL, FAR_MUX_PORT), MUX_PORT, &plain.entry(&packets[3], 4));
    let sent: Vec<_> =
        rig.out.sent.iter().map(|packet| (packet.port, *packet.octets.last().unwrap())).collect();
    assert_eq!(sent, [(B, 1), (10_004, 2), (B, 3)]);
    use DropReason::*;
    assert_eq!(
        rig.drops(),
        [
            (WrongSource, 1),
            (RtpMalformed, 1),
            (MuxMalformed, 2),
            (UnknownMuxId, 3),
            (WrongSourceId, 1)
        ]
    );
}

#[test]
fn rtcp_is_never_multiplexed() {
    let (mut rig, _) = g711();
    rig.multiplex(B, true, true);
    let id = rig.id(B);
    rig.order(|directory| directory.send_rtcp(id, &[0x80, 201, 0, 0]));
    assert_eq!(rig.take(B + 1)[0].to, far(B + 1));
}
