//! Local and Remote: their alternatives, and the numbers of each direction.

use nbgw_wire::up::{self, DataHeader, Fqc, Pdu, Rfci};

use super::bearers::{EVENTS, tunnel};
use super::{Rig, code, leg, peer};
use crate::signalling::tests::ipbcp::REQUEST;
use crate::signalling::tests::mgcp::speech::initialisation;

const EFR: &str = "GSM-EFR/8000";

fn local(formats: &str) -> String {
    format!("L{{v=0\nc=IN IP4 $\nm=audio $ RTP/AVP {formats}\n}}")
}

fn remote(port: u16, formats: &str) -> String {
    format!("R{{v=0\nc=IN IP4 127.0.0.2\nm=audio {port} RTP/AVP {formats}\n}}")
}

fn add(control: &str, descriptors: &[&str]) -> String {
    format!("A=${{M{{O{{MO=SR{control}}},{}}}}}", descriptors.join(","))
}

/// What follows `RTP/AVP` on each media line.
fn types(reply: &str) -> Vec<&str> {
    reply.split("RTP/AVP ").skip(1).map(|rest| rest.lines().next().unwrap()).collect()
}

fn rtp(payload_type: u8, number: u16, payload: &[u8]) -> Vec<u8> {
    let timestamp = (u32::from(number) * 160).to_be_bytes();
    [&[0x80, payload_type][..], &number.to_be_bytes(), &timestamp, b"peer", payload].concat()
}

/// The last packet that one from the peer at `from` brings to the peer at `to`.
fn pass(rig: &mut Rig, from: u16, to: u16, packet: &[u8]) -> Option<Vec<u8>> {
    rig.gateway.take_sent();
    rig.gateway.receive(peer(from), ([127, 0, 0, 1], from - 4000 + 16384).into(), packet);
    rig.gateway.take_sent().into_iter().rfind(|sent| sent.to == peer(to)).map(|sent| sent.payload)
}

fn passes_as(rig: &mut Rig, from: u16, to: u16, packet: &[u8]) -> Option<u8> {
    pass(rig, from, to, packet).map(|packet| packet[1] & 0x7f)
}

#[test]
fn local_is_what_is_received_and_remote_what_is_sent() {
    let mut rig = Rig::new("");
    let formats = |codec, events| {
        format!("{codec} {events}\na=rtpmap:{codec} {EFR}\na=rtpmap:{events} telephone-event/8000")
    };
    rig.must(&format!(
        "C=${{{},{}}}",
        add("", &[&local(&formats(96, 97))]),
        leg(4002, &formats(100, 101))
    ));
    let reply = rig.must(&format!("C=1{{MF=rtp/1{{M{{{}}}}}}}", remote(4000, &formats(112, 96))));
    assert_eq!(types(&reply), ["96 97"]);
    assert_eq!(types(&rig.must("C=1{AV=rtp/1{AT{M}}}")), ["96 97", "112 96"]);
    let (frame, key) = (&[0xc0; 31][..], &[5, 10, 0, 160][..]);
    for (number, (from, to, sent, payload, heard)) in (1..).zip([
        (4000, 4002, 96, frame, 100),
        (4000, 4002, 97, key, 101),
        (4000, 4002, 112, frame, 100),
        (4002, 4000, 100, frame, 112),
        (4002, 4000, 101, key, 96),
    ]) {
        assert_eq!(
            passes_as(&mut rig, from, to, &rtp(sent, number, payload)),
            Some(heard),
            "{sent}"
        );
    }
}

#[test]
fn telephone_events_take_the_clock_of_the_codec() {
    for (codec, answer) in [("AMR/8000", "116 111"), ("AMR-WB/16000", "116 110")] {
        for order in ["110 111", "111 110"] {
            let offer = format!(
                "116 {order}\na=rtpmap:116 {codec}\na=rtpmap:110 telephone-event/16000\na=rtpmap:111 telephone-event/8000"
            );
            let reply = Rig::new("")
                .must(&format!("C=${{{}}}", add("", &[&local(&offer), &remote(4000, &offer)])));
            assert_eq!(types(&reply), [answer]);
            let clock = codec.split_once('/').unwrap().1;
            assert!(
                reply.contains(&format!("{} telephone-event/{clock}", &answer[4..])),
                "{reply}"
            );
        }
    }
}

#[test]
fn the_reserve_properties_decide_what_is_answered() {
    let groups = "L{v=0\nm=audio $ RTP/AVP 8 0\nv=0\nm=audio $ RTP/AVP 3 18\n}";
    for (control, answer) in [
        ("", &["8"][..]),
        (",RV=ON", &["8 0"]),
        (",RG=ON", &["8", "3"]),
        (",RV=ON,RG=ON", &["8", "0", "3", "18"]),
    ] {
        let mut rig = Rig::new("");
        assert_eq!(types(&rig.must(&format!("C=${{{}}}", add(control, &[groups])))), answer);
        // Only what was answered is left to choose from.
        let reply = rig.ask(&format!("C=1{{{}}}", leg(4002, "3")));
        assert_eq!(code(&reply), (!answer.contains(&"3")).then_some(515), "{control}");
    }
}

#[test]
fn any_reserved_format_is_received_until_the_reservation_ends() {
    let mut rig = Rig::new("");
    let both = add(",RV=ON", &[&local("8 0 3"), &remote(4000, "3 0 8")]);
    let reply = rig.must(&format!("C=${{{},{}}}", both, leg(4002, "8")));
    assert_eq!(types(&reply)[0], "8 0");
    pass(&mut rig, 4000, 4002, &rtp(0, 1, &[0x80; 160]));
    assert_eq!(pass(&mut rig, 4000, 4002, &rtp(0, 2, &[0x80; 160])).unwrap()[12], 0xaa);
    rig.must("C=1{MF=rtp/1{M{O{RV=OFF}}}}");
    assert_eq!(types(&rig.must("C=1{AV=rtp/1{AT{M}}}")), ["0", "0"]);
    for number in 3..6 {
        rig.wait(1000);
        assert_eq!(pass(&mut rig, 4000, 4002, &rtp(8, number, &[0xaa; 160])), None);
    }
}

#[test]
fn a_reply_has_what_later_commands_of_its_transaction_have_made_of_the_choice() {
    let mut rig = Rig::new("");
    let reply = rig.must(&format!("C=${{{},{}}}", leg(4000, "18 3"), leg(4002, "3")));
    assert_eq!(types(&reply), ["3", "3"]);
}

#[test]
fn the_group_that_joins_gives_the_peers_port() {
    let mut rig = Rig::new("");
    let group =
        |port, format| format!("v=0\nc=IN IP4 127.0.0.2\nm=audio {port} RTP/AVP {format}\n");
    let groups = format!("R{{{}{}}}", group(4010, 18), group(4012, 8));
    rig.must(&format!("C=${{A=tdm/$,{}}}", add("", &[&groups])));
    assert_eq!(rig.keys(1, 1).remote, Some(peer(4012)));
}

#[test]
fn naming_the_codec_keeps_the_payload_type_that_ipbcp_agreed() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{A=${{{EVENTS},{}}}}}", tunnel(&REQUEST.replace("97", "101"))));
    let named = local("$ 8\na=rtpmap:$ VND.3GPP.IUFP/16000");
    assert_eq!(types(&rig.must(&format!("C=1{{MF=rtp/1{{M{{{named}}}}}}}"))), ["101"]);
    assert_eq!(
        (rig.keys(1, 0).codec_name(), rig.keys(1, 0).remote_payload_type),
        ("PCMA", Some(101))
    );
}

#[test]
fn up_terminations_with_no_codec_relay_sdus() {
    for first in ["RAN", "CN"] {
        let mut rig = Rig::new("");
        let side = |interface, init, port| {
            let control = format!(",threegup/interface={interface},threegup/initdir={init}");
            add(&control, &[&remote(port, "96\na=rtpmap:96 VND.3GPP.IUFP/16000")])
        };
        rig.must(&format!("C=${{{},{}}}", side(first, "In", 4000), side("CN", "Out", 4002)));
        // RLP frames, which are no codec's.
        let passed_on = pass(&mut rig, 4000, 4002, &initialisation(&[&[576]])).unwrap();
        let Ok(Pdu::Control(request, _)) = Pdu::parse(&passed_on[12..]) else { panic!() };
        let ack = up::ControlHeader { ack_nack: up::AckNack::Ack, ..request };
        pass(&mut rig, 4002, 4000, &rtp(96, 0, &ack.emit(&[])));
        let sdu = [0x5a; 72];
        let payload_crc = Some(up::payload_crc(&sdu));
        let header =
            DataHeader { frame_number: 0, fqc: Fqc::Good, rfci: Rfci::from_field(0), payload_crc };
        let packet = rtp(96, 1, &[&header.emit().0[..], &sdu].concat());
        for (from, to) in [(4000, 4002), (4002, 4000)] {
            assert_eq!(pass(&mut rig, from, to, &packet).unwrap()[16..], sdu, "{first}");
        }
    }
}

#[test]
fn a_peers_table_outlives_the_start_and_the_end_of_relaying() {
    let mut rig = Rig::new("");
    let side = |port| {
        let iufp = remote(port, "96\na=rtpmap:96 VND.3GPP.IUFP/16000");
        add(",threegup/interface=CN,threegup/initdir=In", &[&iufp])
    };
    let sdu = [0x5a; 40];
    let payload_crc = Some(up::payload_crc(&sdu));
    let header =
        DataHeader { frame_number: 0, fqc: Fqc::Good, rfci: Rfci::from_field(0), payload_crc };
    let packet = |number| rtp(96, number, &[&header.emit().0[..], &sdu].concat());
    for (context, port) in [("$", 4000), ("1", 4002)] {
        rig.must(&format!("C={context}{{{}}}", side(port)));
        pass(&mut rig, port, port, &initialisation(&[&[320]])).unwrap();
    }
    for (from, to) in [(4000, 4002), (4002, 4000)] {
        assert_eq!(pass(&mut rig, from, to, &packet(1)).unwrap()[16..], sdu);
    }
    rig.must(&format!("C=1{{S=rtp/2,{}}}", leg(4004, "8\na=ptime:5")));
    assert_eq!(pass(&mut rig, 4000, 4004, &packet(2)).unwrap()[12..], sdu);
    assert_eq!(pass(&mut rig, 4004, 4000, &rtp(8, 1, &sdu)).unwrap()[16..], sdu);
}

#[test]
fn a_peers_rtcp_port_and_longest_packet_are_obeyed() {
    for (line, rtcp) in [
        ("45001", peer(45001)),
        ("45001 IN IP4 127.0.0.3", ([127, 0, 0, 3], 45001).into()),
        ("9 IN IP4 0.0.0.0", peer(4001)),
    ] {
        let mut rig = Rig::new("");
        rig.must(&format!(
            "C=${{{},{}}}",
            leg(4000, &format!("8\na=rtcp:{line}\na=maxptime:10")),
            leg(4002, "8")
        ));
        for number in 0..10 {
            rig.gateway.receive(
                peer(4002),
                ([127, 0, 0, 1], 16386).into(),
                &rtp(8, number, &[1; 160]),
            );
            rig.wait(20);
        }
        let sent = rig.gateway.take_sent();
        let from = |port| sent.iter().filter(move |sent| sent.from.port() == port);
        assert!(from(16385).count() > 0 && from(16385).all(|sent| sent.to == rtcp), "{line}");
        assert!(from(16384).count() > 10 && from(16384).all(|sent| sent.payload.len() == 12 + 80));
    }
}

#[test]
fn latch_is_a_setting() {
    for (more, latch) in [("latch = true", Some(true)), ("", None)] {
        let mut rig = Rig::new(more);
        rig.must(&format!("C=${{{}}}", leg(4000, "8")));
        assert_eq!(rig.keys(1, 0).latch, latch);
    }
}

#[test]
fn a_property_that_is_left_out_keeps_its_value() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{}}}", add(",nt/jit=40,RV=ON", &[&remote(4000, "8")])));
    let before = rig.must("C=1{AV=rtp/1{AT{M}}}");
    rig.must("C=1{MF=rtp/1{M{O{MO=SR},L{}}}}");
    assert!(before.contains("nt/jit=40,RV=ON") && rig.must("C=1{AV=rtp/1{AT{M}}}") == before);
    rig.must("C=1{MF=rtp/1{M{R{}}}}");
    assert_eq!(rig.keys(1, 0).direction, Some(crate::model::Direction::RecvOnly));
}
