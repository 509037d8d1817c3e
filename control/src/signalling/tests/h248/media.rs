use std::collections::BTreeMap;

use super::{Rig, leg, peer};
use crate::model::TerminationType;

/// 20 ms of A-law from the peer at `from` to the gateway's `port`.
fn speak(rig: &mut Rig, from: u16, port: u16, sequence: u16, fill: u8) {
    let timestamp = (u32::from(from) * 77_777 + u32::from(sequence) * 160).to_be_bytes();
    let (ssrc, sequence) = (u32::from(from).to_be_bytes(), (sequence + from).to_be_bytes());
    let packet = [&[0x80, 8][..], &sequence, &timestamp, &ssrc, &[fill; 160]].concat();
    assert!(rig.gateway.receive(peer(from), ([127, 0, 0, 1], port).into(), &packet));
}

/// The RTP packets sent to each of the peer's ports.
fn heard(rig: &mut Rig) -> BTreeMap<u16, Vec<Vec<u8>>> {
    let mut heard: BTreeMap<u16, Vec<_>> = BTreeMap::new();
    for sent in rig.gateway.take_sent() {
        if sent.to.port() < 50_000 && sent.to.port().is_multiple_of(2) {
            heard.entry(sent.to.port()).or_default().push(sent.payload);
        }
    }
    heard
}

#[test]
fn modes_decide_which_way_media_passes() {
    for (mode, ports) in
        [("SR", &[4000, 4002][..]), ("SO", &[4000]), ("RC", &[4002]), ("IN", &[]), ("LB", &[4000])]
    {
        let mut rig = Rig::new("");
        rig.must(&format!("C=${{{},{}}}", leg(4000, "8"), leg(4002, "8")));
        rig.must(&format!("C=1{{MF=rtp/1{{M{{O{{MO={mode}}}}}}}}}"));
        speak(&mut rig, 4000, 16384, 0, 1);
        speak(&mut rig, 4002, 16386, 0, 2);
        rig.wait(100);
        let heard = heard(&mut rig);
        assert!(heard.keys().eq(ports), "{mode}: {:?}", heard.keys());
        assert!(heard.get(&4000).is_none_or(|it| it[0][12] == if mode == "LB" { 1 } else { 2 }));
    }
}

#[test]
fn a_handover_loses_no_frame_on_the_leg_that_stays() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{},{}}}", leg(4000, "8"), leg(4002, "8")));
    let join = format!("C=1{{TP{{rtp/2,$,IS,rtp/1,$,OW}},{}}}", leg(4004, "8"));
    for frame in 0..40 {
        match frame {
            10 => rig.must(&join),
            20 => rig.must("C=1{TP{rtp/1,rtp/2,OW,rtp/1,rtp/3,BW}}"),
            30 => rig.must("C=1{S=rtp/2}"),
            _ => String::new(),
        };
        for (index, base) in [(0, 0), (1, 100), (2, 200)] {
            speak(&mut rig, 4000 + 2 * index, 16384 + 2 * index, frame, base + frame as u8);
        }
        rig.wait(20);
    }
    let heard = heard(&mut rig);
    let fills = |port| heard[&port].iter().map(|packet| packet[12]).collect::<Vec<u8>>();
    assert_eq!(fills(4000), (100..120).chain(220..240).collect::<Vec<_>>());
    assert_eq!(fills(4002), (0..30).collect::<Vec<_>>());
    assert_eq!(fills(4004), (10..40).collect::<Vec<_>>());
    let field =
        |packet: &[u8], at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
    for pair in heard[&4000].windows(2) {
        let step = |at| field(&pair[1], at).wrapping_sub(field(&pair[0], at));
        assert_eq!((step(0) & 0xffff, step(4), step(8)), (1, 160, 0));
    }
}

#[test]
fn subtract_returns_the_statistics() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{},{}}}", leg(4000, "8"), leg(4002, "8")));
    for frame in 0..100 {
        if frame % 25 != 10 {
            speak(&mut rig, 4000, 16384, frame, 0);
        }
        rig.wait(20);
    }
    let first = "nt/dur=2000,nt/os=0,nt/or=15360,rtp/ps=0,rtp/pr=96,rtp/pl=4.00,rtp/jit=0";
    let second = "nt/dur=2000,nt/os=15360,nt/or=0,rtp/ps=96,rtp/pr=0,rtp/pl=0.00,rtp/jit=0";
    assert_eq!(
        rig.ask("C=1{S=*}"),
        format!("C=1{{S=rtp/1{{SA{{{first}}}}},S=rtp/2{{SA{{{second}}}}}}}")
    );
    assert_eq!(rig.gateway.call_count(), 0);
}

#[test]
fn a_remote_with_no_port_holds_the_stream() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{},{}}}", leg(4000, "8"), leg(4002, "8")));
    for (frame, port, packets) in [(0, 0, 0), (1, 4002, 1)] {
        rig.must(&format!(
            "C=1{{MF=rtp/2{{M{{R{{c=IN IP4 127.0.0.2\nm=audio {port} RTP/AVP 8}}}}}}}}"
        ));
        speak(&mut rig, 4000, 16384, frame, 0);
        assert_eq!(heard(&mut rig).len(), packets);
    }
}

#[test]
fn the_codec_is_the_first_that_both_ends_and_the_context_can_use() {
    let mut rig = Rig::new("");
    let local = "L{v=0\nm=image $ udptl t38\nv=0\nc=IN IP4 $\nm=audio $ RTP/AVP 18 0 8\n}";
    let remote = "R{c=IN IP4 127.0.0.2\nm=audio 4000 RTP/AVP 8 0\na=ptime:30\n}";
    assert!(rig.must(&format!("C=${{A=${{M{{{local}}}}}}}")).contains("RTP/AVP 18\r"));
    assert!(rig.must(&format!("C=${{A=tdm/$,A=${{M{{{local}}}}}}}")).contains("RTP/AVP 8\r"));
    assert!(rig.must(&format!("C=2{{MF=rtp/2{{M{{{remote}}}}}}}")).contains("AVP 8\r\na=ptime:30"));
    assert!(rig.must(&format!("C=${{A=${{M{{{local},{remote}}}}}}}")).contains("RTP/AVP 0\r"));
}

#[test]
fn a_modify_changes_the_framing_and_the_clock() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{}}}", leg(4000, "8\na=ptime:30")));
    let remote =
        "R{c=IN IP4 127.0.0.2\nm=audio 4000 RTP/AVP 99\na=rtpmap:99 vnd.3gpp.iufp/16000/1}";
    rig.must(&format!("C=1{{MF=rtp/1{{M{{{remote}}}}}}}"));
    let (_, call) = rig.gateway.calls(None).next().unwrap();
    let spec = call.terminations()[0].bearer().unwrap().spec();
    assert_eq!((spec.clock_khz(), spec.payload_type.get()), (16, 99));
    assert_eq!(rig.keys(1, 0).kind, Some(TerminationType::Nb));
}

#[test]
fn the_network_follows_the_address_the_family_or_the_realm() {
    let more = "[[network]]\nname = 'access'\naddress = '127.0.0.5'\n\
                [[network]]\nname = 'six'\naddress = '::1'";
    let mut rig = Rig::new(&format!("network = 'access'\n{more}"));
    for (media, address) in [
        ("O{MO=IN}", "IP4 127.0.0.5"),
        ("O{ipdc/realm=\"core\"}", "IP4 127.0.0.1"),
        ("L{c=IN IP4 127.0.0.1\nm=audio 20000 RTP/AVP 8}", "127.0.0.1\r\nt=0 0\r\nm=audio 20000"),
        ("L{c=IN IP6 $}", "IP6 ::1"),
    ] {
        assert!(rig.must(&format!("C=${{A=${{M{{{media}}}}}}}")).contains(address), "{media}");
    }
}

#[test]
fn iu_joins_amr_on_rtp_and_telephone_events_are_answered() {
    let mut rig = Rig::new("");
    let formats = "112 101\na=rtpmap:112 amr/8000/1\na=fmtp:112 octet-align=1\na=ptime:40\n\
                   a=rtpmap:101 telephone-event/8000";
    let iu = "A=${M{O{MO=SR,threegup/interface=RAN,threegup/mode=Supp,threegup/initdir=In}}}";
    let reply = rig.must(&format!("C=${{{iu},{}}}", leg(4000, formats)));
    for line in ["AVP 112 101\r", "a=fmtp:112 octet-align=1", "101 telephone-event/8000\r"] {
        assert!(reply.contains(line), "{reply}");
    }
    assert_eq!(
        (rig.keys(1, 0).kind, rig.keys(1, 0).codec_name()),
        (Some(TerminationType::Iu), "AMR")
    );
    rig.must("C=*{MF=rtp/2{M{O{threegup/interface=CN}}}}");
    assert_eq!(
        (rig.keys(1, 1).kind, rig.keys(1, 1).codec_name()),
        (Some(TerminationType::Nb), "AMR")
    );
}
