//! Support mode to and from RFC 4867, and RFC 4867 in one packing to the other.

use nbgw_wire::speech::Packing::{BandwidthEfficient, OctetAligned};

use nbgw_wire::speech::{Bandwidth, ModeRequest, SpeechFrame};

use super::*;
use crate::rig::layout;

fn amr(packing: Packing) -> Format {
    Format { packing, ..Format::new(Family::Amr) }
}

#[test]
fn every_frame_type_passes_between_iu_and_both_packings() {
    for (family, sizes) in [(Family::Amr, &AMR_BITS[..]), (Family::AmrWb, &AMR_WB_BITS)] {
        // One subflow, and RFCIs that are neither in order nor the frame types.
        let rfci = |frame_type: usize| (frame_type * 7 + 3) as u8 % 32;
        let rfcs: String = sizes
            .iter()
            .enumerate()
            .map(|(at, bits)| format!("{:02x}{bits:04x}", 0x40 | rfci(at)))
            .collect();
        for packing in [OctetAligned, BandwidthEfficient] {
            let format = Format { packing, ..Format::new(family) };
            let (a, b) = (up(A, InitDirection::In, Codec::Sdus), plain(B, format));
            let mut call = Call::on(Rig::with(layout(2)), WorkerId(1), a, b);
            call.initialise(A, &format!("02 {rfcs} be00 0002 00"));
            for (at, bits) in sizes.iter().enumerate() {
                let bits = speech(at as u64, *bits);
                let (in_up, in_rtp) = (
                    pdu(at as u8, 0, rfci(at), &bits),
                    payload(packing, 15, &[(at as u8, true, &bits)]),
                );
                call.say(A, &in_up, 320);
                call.speak(B, &in_rtp, 20 * u32::from(family.clock_khz()), 1);
                assert_eq!((call.heard(A), call.heard(B)), (vec![in_up], vec![in_rtp]));
            }
            assert_eq!(call.rig.drops(), []);
        }
    }
}

#[test]
fn repacking_keeps_the_last_octet_of_every_mode() {
    let mut call = Call::new(plain(A, amr(OctetAligned)), plain(B, amr(BandwidthEfficient)));
    for (at, bits) in AMR_BITS.into_iter().enumerate() {
        let frames = [(at as u8, true, &speech(1, bits)[..])];
        let [one, other] =
            [OctetAligned, BandwidthEfficient].map(|packing| payload(packing, 15, &frames));
        call.say(A, &one, 160);
        call.speak(B, &other, 160, 1);
        assert_eq!((call.heard(A), call.heard(B)), (vec![one], vec![other]));
    }
}

/// TS 29.414 7.4.5 table 1.
#[test]
fn q_becomes_fqc() {
    let (mut call, talk) = (Call::from_iu(plain(B, amr(OctetAligned))), speech(1, 244));
    for (frame_type, good, bits) in [(7, true, &talk[..]), (7, false, &talk), (NO_DATA, true, "")] {
        call.speak(B, &payload(OctetAligned, 15, &[(frame_type, good, bits)]), 160, 1);
    }
    assert_eq!(call.heard(A), [pdu(0, 0, 0, &talk), pdu(1, 1, 0, &talk), pdu(2, 0, 9, "")]);
}

/// TS 29.414 7.4.5 table 2.
#[test]
fn fqc_becomes_q() {
    let (mut call, talk) = (Call::from_iu(plain(B, amr(OctetAligned))), speech(1, 244));
    (0..3).for_each(|fqc| call.speak(A, &pdu(fqc, fqc, 0, &talk), 320, 1));
    let mut damaged = pdu(3, 0, 0, &talk);
    damaged[10] ^= 1;
    call.speak(A, &damaged, 320, 1);
    let expected =
        [(7, true, &talk[..]), (NO_DATA, false, ""), (7, false, &talk), (NO_DATA, false, "")];
    assert_eq!(call.heard(B), expected.map(|frame| payload(OctetAligned, 15, &[frame])));
}

#[test]
fn a_damaged_frame_keeps_its_bits_between_rtp_bearers() {
    let mut call = Call::new(plain(A, amr(OctetAligned)), plain(B, amr(BandwidthEfficient)));
    let frames = [(4, false, &speech(1, 148)[..])];
    call.say(A, &payload(OctetAligned, 15, &frames), 160);
    assert_eq!(call.heard(B), [payload(BandwidthEfficient, 15, &frames)]);
}

#[test]
fn each_frame_of_a_packet_becomes_its_own_pdu() {
    let mut call = Call::from_iu(plain(B, amr(BandwidthEfficient)));
    let (high, low, noise) = (speech(1, 244), speech(2, 95), speech(3, 39));
    let frames = [(7, true, &high[..]), (0, true, &low), (8, true, &noise)];
    call.speak(B, &payload(BandwidthEfficient, 15, &frames), 160, 3);
    call.speak(B, &payload(BandwidthEfficient, 15, &frames[..1]), 160, 1);
    let sent = call.rig.take(A);
    let expected =
        [pdu(0, 0, 0, &high), pdu(1, 0, 7, &low), pdu(2, 0, 8, &noise), pdu(3, 0, 0, &high)];
    assert_eq!(sent.iter().map(Sent::payload).collect::<Vec<_>>(), expected);
    assert_eq!((timestamp_steps(&sent), sequence_steps(&sent)), (vec![320; 3], vec![1; 3]));
}

#[test]
fn frames_share_a_packet_until_it_is_full_or_nothing_more_comes() {
    let mut call =
        Call::from_iu(BearerSpec { packet_octets: Some(480), ..plain(B, amr(BandwidthEfficient)) });
    let (talk, noise) = (speech(1, 244), speech(2, 39));
    (0..4).for_each(|number| call.speak(A, &pdu(number, 0, 0, &talk), 320, 1));
    call.speak(A, &pdu(4, 0, 8, &noise), 320, 8);
    let last = call.rig.now;
    call.speak(A, &pdu(12, 0, 0, &talk), 320, 50);
    let sent = call.rig.take(B);
    let (talk, noise) = ((7, true, &talk[..]), (8, true, &noise[..]));
    let expected = [&[talk; 3][..], &[talk, noise], &[talk]]
        .map(|frames| payload(BandwidthEfficient, 15, frames));
    assert_eq!(sent.iter().map(Sent::payload).collect::<Vec<_>>(), expected);
    assert_eq!((timestamp_steps(&sent), sequence_steps(&sent)), (vec![480, 9 * 160], vec![1, 1]));
    assert_eq!((markers(&sent), sent[2].at - last), (vec![1, 0, 1], ms(60)));
}

#[test]
fn a_lost_frame_ends_no_talk_spurt() {
    const SPEECH_LOST: u8 = 14;
    let (format, talk) = (aligned(Family::AmrWb), speech(1, 132));
    for good in [true, false] {
        let mut call = Call::new(plain(A, format), plain(B, format));
        for frame in [(0, true, &talk[..]), (SPEECH_LOST, good, ""), (0, true, &talk)] {
            call.speak(A, &payload(OctetAligned, 15, &[frame]), 320, 1);
        }
        assert_eq!(markers(&call.rig.take(B)), [1, 0, 0]);
    }
}

#[test]
fn the_largest_frames_fill_the_longest_packet() {
    let format = aligned(Family::AmrWb);
    let mut call =
        Call::new(plain(A, format), BearerSpec { packet_octets: Some(1280), ..plain(B, format) });
    let talk = speech(1, 477);
    (0..8).for_each(|_| call.speak(A, &single(15, 8, &talk), 320, 1));
    assert_eq!(call.heard(B), [payload(OctetAligned, 15, &[(8, true, &talk[..]); 8])]);
}

#[test]
fn a_payload_that_does_not_fit_its_format_is_dropped_and_counted() {
    let mut call =
        Call::from_iu(plain(B, with_modes(amr(BandwidthEfficient), Family::Amr, &[0, 7])));
    call.heard(A);
    let talk = speech(1, 244);
    let whole = payload(BandwidthEfficient, 15, &[(7, true, &talk)]);
    let other_mode = payload(BandwidthEfficient, 15, &[(4, true, &speech(1, 148))]);
    for wrong in
        [&single(15, 7, &talk)[..], &whole[..31], &[&whole[..], &[0]].concat(), &other_mode, &[]]
    {
        call.speak(B, wrong, 160, 1);
    }
    call.speak(A, &pdu(0, 0, 3, &speech(1, 148)), 320, 1);
    assert_eq!(call.rig.out.sent, []);
    assert_eq!(call.rig.drops(), [(DropReason::PayloadFormat, 5), (DropReason::ModeNotAllowed, 1)]);
}

#[test]
fn dtmf_passes_on_a_converting_call_under_the_payload_type_of_its_sink() {
    let events = |port, packing, number| BearerSpec {
        event_payload_type: PayloadType::new(number),
        remote_event_payload_type: PayloadType::new(number),
        ..plain(port, amr(packing))
    };
    let mut call = Call::new(events(A, OctetAligned, 101), events(B, BandwidthEfficient, 110));
    let talk = single(15, 7, &speech(1, 244));
    call.speak(A, &talk, 160, 1);
    call.far(A).payload_type = 101;
    call.speak(A, &hex("050a00a0"), 0, 1);
    let end = call.far(A).packet(&hex("058a0140"), 320);
    (0..3).for_each(|_| call.rig.feed(A, &end));
    call.far(A).payload_type = 97;
    call.speak(A, &talk, 160, 1);
    let sent = call.rig.take(B);
    assert_eq!(
        sent.iter().map(|packet| packet.octets[1] & 0x7f).collect::<Vec<_>>(),
        [97, 110, 110, 97]
    );
    assert_eq!([sent[1].payload(), sent[2].payload()], [hex("050a00a0"), hex("058a0140")]);
    assert_eq!((timestamp_steps(&sent), sequence_steps(&sent)), (vec![160, 0, 320], vec![1; 3]));
}

#[test]
fn dtmf_changes_its_payload_type_between_g711_bearers_and_never_enters_support_mode() {
    let events = |spec, number| BearerSpec {
        event_payload_type: PayloadType::new(number),
        remote_event_payload_type: PayloadType::new(number),
        ..spec
    };
    let mut call =
        Call::new(events(rig::rtp(A, Codec::Pcma), 97), events(rig::rtp(B, Codec::Pcmu), 110));
    call.say(A, &hex("050a00a0"), 0);
    assert_eq!(call.rig.take(B)[0].octets[1], 110);

    let mut call = Call::from_iu(events(plain(B, amr(OctetAligned)), 101));
    for (payload_type, payload) in [
        (97, single(15, 8, &speech(1, 39))),
        (101, hex("050a00a0")),
        (97, single(15, 8, &speech(1, 39))),
    ] {
        call.far(B).payload_type = payload_type;
        call.speak(B, &payload, 160, 1);
    }
    assert_eq!(
        (sequence_steps(&call.rig.take(A)), call.rig.drops()),
        (vec![1], vec![(DropReason::PayloadType, 1)])
    );
}

#[test]
fn a_change_from_rtp_to_iu_takes_effect_and_the_clock_follows() {
    let mut call = Call::new(plain(A, amr(OctetAligned)), plain(B, amr(OctetAligned)));
    let talk = speech(1, 244);
    (0..2).for_each(|_| call.speak(B, &single(15, 7, &talk), 160, 1));
    assert_eq!(timestamp_steps(&call.rig.take(A)), [160]);
    call.rig.modify(A, iu(A));
    call.introduce();
    call.initialise(A, TWO_RFCIS);
    (0..2).for_each(|_| call.speak(B, &single(15, 7, &talk), 160, 1));
    let sent = call.rig.take(A);
    assert_eq!((timestamp_steps(&sent), &sent[1].payload()[4..]), (vec![320], &octets(&talk)[..]));
}

#[test]
fn no_packets_harm_a_framed_bearer() {
    let formats = [amr(OctetAligned), Format::new(Family::AmrWb), Format::new(Family::Evs)];
    for (seed, format) in (0..12).zip(formats.into_iter().cycle()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let frame_types: Vec<_> = format.family.frame_types().collect();
        let other = match seed % 4 {
            0 => up(B, InitDirection::Out, Codec::Speech(format)),
            count => BearerSpec { packet_octets: Some(160 * count as u16), ..plain(B, format) },
        };
        let mut call = Call::new(up(A, InitDirection::Out, Codec::Speech(format)), other);
        [A, B].into_iter().for_each(|port| call.say(port, &hex("e410f400"), 0));
        for _ in 0..2000 {
            let port = if random.bool() { A } else { B };
            let body: String = (0..random.usize(..64))
                .map(|_| format!("{:02x}", random.u8(..) >> random.u8(..8)))
                .collect();
            let packet = match random.u8(..8) {
                0 => answer([0xe4 | random.u8(..8), 0x10 | random.u8(..2)], &body),
                1 => control_pdu([0xe0 | random.u8(..4), random.u8(..32)], &body),
                2..5 => control_pdu([random.u8(..32), random.u8(..) & 0xcf], &body),
                5 => hex(&body),
                _ => {
                    let frame_type = frame_types[random.usize(..frame_types.len())];
                    let frame = SpeechFrame { frame_type, good: random.bool(), bits: &[0x55; 320] };
                    let request = ModeRequest::new(frame_types[random.usize(..9)], Bandwidth::Full);
                    format.emit(request, &[frame; 3][random.usize(..3)..], &mut [0; 1000]).to_vec()
                }
            };
            call.say(port, &packet, random.u32(..) >> random.u8(..32));
            call.rig.run(ms(random.u64(..30)));
        }
        assert!(
            call.rig
                .out
                .sent
                .iter()
                .any(|sent| sent.payload().first().is_some_and(|first| *first < 0x10))
        );
    }
}
