//! AMR and Iu UP on a bridge.

use nbgw_testkit::hex;
use nbgw_wire::up::{self, DataHeader, Fqc, Pdu, Rfci};

use super::*;

pub(super) const IUFP: &str = "96\na=rtpmap:96 VND.3GPP.IUFP/16000";
pub(super) const AMR_12_2: &[u16] = &[81, 103, 60];
pub(super) const SID: &[u16] = &[39, 0, 0];
const NO_DATA: &[u16] = &[0, 0, 0];

/// One comfort noise frame: its 39 bits, and as RFC 4867 4.4 and 4.3 pack them.
const BITS: &str = "0102030406";
const ALIGNED: &str = "f0 44 0102030406";
const EFFICIENT: &str = "f4 40 4080c10180";

fn amr(fmtp: &str) -> String {
    format!("112\na=fmtp:112 {fmtp}\na=rtpmap:112 AMR/8000/1")
}

/// TS 25.415 6.6.2.3.4.1, with RFCIs from 0 and two-octet sizes.
pub(crate) fn initialisation(table: &[&[u16]]) -> Vec<u8> {
    let mut payload = vec![(table[0].len() as u8) << 1];
    for (rfci, sizes) in table.iter().enumerate() {
        payload.push(u8::from(rfci == table.len() - 1) << 7 | 0x40 | rfci as u8);
        payload.extend(sizes.iter().flat_map(|size| size.to_be_bytes()));
    }
    payload.extend([0, 3, 0]);
    let header = up::ControlHeader {
        ack_nack: up::AckNack::Request,
        frame_number: 0,
        version: 1,
        procedure: up::Procedure::INITIALISATION,
    };
    rtp(96, 0, &[&header.emit(&payload)[..], &payload].concat())
}

/// The RFCI and the payload of a data PDU in RTP.
fn data(packet: &[u8]) -> (u8, Vec<u8>) {
    let Ok(Pdu::Data(header, payload)) = Pdu::parse(&packet[12..]) else { panic!("{packet:x?}") };
    (header.rfci.get(), payload.into())
}

#[test]
fn amr_is_repacked_only_between_framings_that_are_stated() {
    for (from, to, sent, expected) in [
        ("octet-align=1", "octet-align=0", ALIGNED, EFFICIENT),
        ("octet-align=0", "OCTET-ALIGN=1", EFFICIENT, ALIGNED),
        ("octet-align=1", "", ALIGNED, ALIGNED),
        ("mode-set=7", "octet-align=1", ALIGNED, ALIGNED),
        ("", "", ALIGNED, ALIGNED),
        ("", "", EFFICIENT, EFFICIENT),
    ] {
        let mut rig = Rig::new("");
        let (a, _) = rig.bridge(&amr(from), &amr(to));
        let heard = rig.speak(4000, &a, &rtp(112, 1, &hex(sent)));
        assert_eq!(heard[0].1[12..], hex(expected), "{from} to {to}");
        let answers = [rig.modify(&a, ""), rig.transcript[3].clone()];
        for (answer, offer) in answers.iter().zip([from, to]) {
            let answer = line(answer, "a=fmtp:112 ").unwrap_or_default();
            assert!(answer.eq_ignore_ascii_case(offer), "{answer} to {offer}");
        }
    }
}

#[test]
fn an_initialisation_is_acknowledged_before_its_sender_is_known() {
    for (mode, rest) in [("recvonly", sdp(0, IUFP)), ("loopback", "L: a:VND.3GPP.IUFP".into())] {
        let mut rig = Rig::new("");
        let leg = rig.create(ANY, mode, &rest);
        let request = initialisation(&[AMR_12_2, SID]);
        for _ in 0..2 {
            let [(4000, answer)] = &rig.speak(4000, &leg, &request)[..] else { panic!("{mode}") };
            assert_eq!(answer[12], 0xe4);
        }
        rig.modify(&leg, &format!("M: sendrecv\n{}", sdp(4010, IUFP)));
        assert_eq!(rig.gateway.bearer_counts().initialised, 1);

        let other = rig.create(&leg.endpoint, "sendrecv", &sdp(4002, &amr("")));
        let [(4010, pdu)] = &rig.speak(4002, &other, &rtp(112, 1, &hex(EFFICIENT)))[..] else {
            panic!()
        };
        assert_eq!(data(pdu), (1, hex(BITS)));
    }
}

#[test]
fn a_modify_from_amr_to_iufp_changes_the_framing_and_the_clock() {
    let mut rig = Rig::new("");
    let (ran, core) = rig.bridge(&amr("octet-align=1"), &amr("octet-align=1"));
    let two_frames = |rig: &mut Rig, first: u16| {
        let packets = [first, first + 1].map(|number| {
            rig.wait(20);
            rig.speak(4002, &core, &rtp(112, number, &hex(ALIGNED))).pop().unwrap().1
        });
        (numbers(&packets[1]).1.wrapping_sub(numbers(&packets[0]).1), packets[1].clone())
    };
    let (ticks, before) = two_frames(&mut rig, 1);
    assert_eq!((ticks, &before[12..]), (160, &hex(ALIGNED)[..]));

    assert_eq!(formats(&rig.modify(&ran, &sdp(4000, IUFP))), format!("{IUFP}\na=ptime:20"));
    rig.speak(4000, &ran, &initialisation(&[SID, AMR_12_2]));
    let (ticks, after) = two_frames(&mut rig, 3);
    assert_eq!((ticks, after[1] & 0x7f, data(&after)), (320, 96, (0, hex(BITS))));
    assert_eq!(numbers(&after).2, numbers(&before).2);

    let sdu = hex(BITS);
    let payload_crc = Some(up::payload_crc(&sdu));
    let header =
        DataHeader { frame_number: 0, fqc: Fqc::Good, rfci: Rfci::from_field(0), payload_crc };
    let uplink = rig.speak(4000, &ran, &rtp(96, 1, &[&header.emit().0[..], &sdu].concat()));
    assert_eq!(uplink.last().unwrap().1[13..], hex(ALIGNED)[1..]);
}

#[test]
fn the_keepalive_of_iu_up_is_an_empty_frame_that_yields_to_speech() {
    let mut rig = Rig::new("keepalive_ms = 1000");
    let ran = rig.create(ANY, "recvonly", &sdp(0, IUFP));
    let core = rig.create(&ran.endpoint, "sendrecv", &sdp(4002, &amr("octet-align=1")));
    rig.speak(4000, &ran, &initialisation(&[AMR_12_2, SID, NO_DATA]));
    rig.modify(&ran, &format!("M: sendrecv\n{}", sdp(4000, IUFP)));
    rig.wait(1500);
    for number in 0..50 {
        rig.gateway.receive(peer(4002), core.local, &rtp(112, number, &hex(ALIGNED)));
        rig.wait(20);
    }
    let sent: Vec<_> = rig.heard().into_iter().filter(|(port, _)| *port == 4000).collect();
    let rfcis: Vec<u8> = sent.iter().map(|(_, packet)| data(packet).0).collect();
    assert_eq!(rfcis, [[2; 2].as_slice(), &[1; 50]].concat());
    let [first, second, third] = [0, 1, 2].map(|index| numbers(&sent[index].1));
    assert_eq!([second.0.wrapping_sub(first.0), third.0.wrapping_sub(second.0)], [1, 1]);
    assert_eq!([second.1.wrapping_sub(first.1), third.1.wrapping_sub(second.1)], [16_000, 8000]);
}
