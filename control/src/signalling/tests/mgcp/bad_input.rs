//! What is malformed, too large, too fast or from a stranger.

use proptest::prelude::*;

use super::*;

/// Refusals, as verb, endpoint, the rest, and code. `rtpbridge/1` has connection AB1 of call 2f.
pub(super) const REFUSED: &[(&str, &str, &str, u16)] = &[
    ("CRCX", "1@mgw", "C: 30\nM: recvonly", 400),
    ("CRCX", "rtpbridge/*@other", "C: 1\nM: recvonly", 500),
    ("CRCX", "rtpbridge/0@mgw", "C: 1\nM: recvonly", 500),
    ("AUEP", "aaln/1@mgw", "", 500),
    ("AUEP", "rtpbridge/1", "", 500),
    ("CRCX", "null@mgw", "C: 1\nM: recvonly", 502),
    ("EPCF", "1@mgw", "B: e:A", 504),
    ("NTFY", "1@mgw", "", 504),
    ("MDCX", "1@mgw", "I: AB1\n\nc=IN IP4 127.0.0.2\nm=image 4000 udptl t38", 505),
    ("MDCX", "1@mgw", "I: AB1\n\nc=IN IP4 224.0.0.1\nm=audio 4000 RTP/AVP 8", 505),
    ("MDCX", "1@mgw", "I: AB1\n\nc=IN IP6 ::1\nm=audio 4000 RTP/AVP 8", 505),
    ("MDCX", ANY, "I: AB1", 507),
    ("DLCX", ANY, "I: AB1", 507),
    ("DLCX", "rtpbridge/$@mgw", "", 507),
    ("MDCX", "1@mgw", "I: AB1\nM: inactive\n\nm=audio 99999 RTP/AVP 8", 510),
    ("MDCX", "1@mgw", "I: AB1\nM: inactive\nM: inactive", 510),
    ("MDCX", "1@mgw", "I: AB1\nM inactive", 510),
    ("DLCX", "1@mgw", "X-Note: \u{1b}[2J", 510),
    ("DLCX", "1@mgw", "X+Must: 1", 511),
    ("MDCX", "1@mgw", "I: AB1\nX: 1\nR: L/hd", 512),
    ("MDCX", "1@mgw", "I: AB1\nX: 1\nS: G/rt", 513),
    ("MDCX", "1@mgw", "M: inactive", 515),
    ("MDCX", "2@mgw", "I: AB1", 515),
    ("DLCX", "1@mgw", "I: AB2", 515),
    ("DLCX", "1@mgw", "I:", 515),
    ("CRCX", ANY, "M: recvonly", 516),
    ("CRCX", ANY, "C: 123456789012345678901234567890123\nM: recvonly", 516),
    ("MDCX", "1@mgw", "C: 30\nI: AB1", 516),
    ("DLCX", "1@mgw", "C: 30", 516),
    ("CRCX", ANY, "C: 1", 517),
    ("MDCX", "1@mgw", "I: AB1\nM: conttest", 517),
    ("MDCX", "1@mgw", "I: AB1\nL: p:20, P:10", 524),
    ("MDCX", "1@mgw", "I: AB1\nL: x+must", 525),
    ("MDCX", "1@mgw", "I: AB1\nL: nt:ATM", 532),
    ("MDCX", "1@mgw", "I: AB1\nL: k:clear:secret", 532),
    ("CRCX", ANY, "C: 1\nM: recvonly\nL: a:", 534),
    ("CRCX", ANY, "C: 1\nM: recvonly\n\nm=audio 4000 RTP/AVP 99", 534),
    ("CRCX", ANY, "C: 1\nM: recvonly\n\nm=audio 4000 RTP/AVP 8\na=rtpmap:8 GSM/8000", 534),
    ("CRCX", "1@mgw", "C: 2f\nM: recvonly\nL: a:PCMA, p:0", 535),
    ("CRCX", ANY, "C: 1\nI: 11\nM: recvonly", 539),
    ("DLCX", "1@mgw", "Y: 1", 539),
    ("MDCX", "1@mgw", "I: AB1\nL: p", 541),
];

#[test]
fn a_refused_command_gets_its_code_and_changes_nothing() {
    let mut rig = Rig::new("");
    rig.create("1@mgw", "sendrecv", &sdp(4000, "8"));
    let before = rig.state();
    for (verb, endpoint, rest, expected) in REFUSED {
        let reply = rig.ask(verb, endpoint, rest);
        assert!(reply.starts_with(&format!("{expected} {} ", rig.transaction)), "{rest}: {reply}");
        assert_eq!(rig.state(), before, "{rest}");
    }
    assert_eq!(rig.server.counts.figures().commands[&("other", 504)], 2);
}

#[test]
fn a_broken_command_line_is_answered_as_far_as_it_can_be() {
    let mut rig = Rig::new("");
    for (datagram, start) in [
        ("CRCX", "510 0 "),
        ("CRCX 1234567890 1@mgw MGCP 1.0", "510 0 "),
        ("AUEP +1 1@mgw MGCP 1.0", "510 0 "),
        ("AUEP 1", "510 1 "),
        ("AUEP 2 1@mgw", "510 2 "),
        ("AUEP 3 1@mgw MGCP 0.1", "528 3 "),
        ("AUEP 4 1@mgw MGCP 1.0 NCS 1.0", "528 4 "),
    ] {
        assert!(rig.send(datagram).starts_with(start), "{datagram}");
    }
    for silent in ["", "\0", ".\r\n", "510 0 no", "000 5"] {
        assert_eq!(rig.deliver(peer(2727), silent.as_bytes()), [""; 0]);
    }
}

#[test]
fn what_is_past_a_limit_is_refused_whole() {
    let mut rig = Rig::new("");
    let create = "CRCX 1 rtpbridge/*@mgw MGCP 1.0\nC: 1\nM: recvonly\n";
    let padded =
        |octets: usize| format!("{create}X-Pad: {}", "a".repeat(octets - create.len() - 7));
    for datagram in [
        padded(8193),
        format!("{create}.\n").repeat(33),
        create.to_owned() + &"X-A: 1\n".repeat(31),
    ] {
        assert!(rig.send(&datagram).starts_with("510 1 "));
    }
    assert_eq!(rig.gateway.call_count(), 0);
    assert_eq!(code(&rig.send(&padded(8192))), 200);
}

#[test]
fn only_controllers_are_answered() {
    let mut rig = Rig::new("controllers = ['127.0.0.2:2727']");
    let create = b"CRCX 1 rtpbridge/*@mgw MGCP 1.0\nC: 1\nM: recvonly\n";
    for stranger in [peer(2728), ([127, 0, 0, 3], 2727).into()] {
        assert!(rig.deliver(stranger, create).is_empty());
    }
    assert_eq!((rig.gateway.call_count(), rig.server.counts.figures().strangers), (0, 2));
    assert_eq!(code(&rig.deliver(peer(2727), create)[0]), 200);
}

#[test]
fn media_holds_no_command_whatever_address_it_comes_from() {
    const COMMAND: &[u8] = b"\n.\nDLCX 9 1@mgw MGCP 1.0\n";
    let mut rig = Rig::with_config(&format!("{NETWORK}{CIRCUIT}[mgcp]"));
    let leg = rig.create("1@mgw", "recvonly", "");
    let own = |port| SocketAddr::new(leg.local.ip(), port);
    for port in [leg.local.port(), leg.local.port() + 1, 2002, 50000, 2427] {
        assert!(rig.deliver(own(port), COMMAND).is_empty(), "{port}");
    }
    // As through a NAT: RTP, a multiplex whose header spells a line with a dot, and a pseudowire.
    for header in [&rtp(8, 1, b"")[..], b"\n.\n\n.\x80", b"\0\0ab"] {
        assert!(rig.deliver(peer(2727), &[header, COMMAND].concat()).is_empty());
    }
    let disguised = [b"AUEP 8 1@mgw MGCP 1.0\n\n\x01", COMMAND].concat();
    assert_eq!(rig.deliver(peer(2727), &disguised), ["510 8 the datagram is not text\r\n"]);
    assert_eq!(code(&rig.on("MDCX", &leg, "\nc=IN IP4 127.0.0.1\nm=audio 2427 RTP/AVP 8")), 505);
    assert_eq!(rig.gateway.call_count(), 1);

    // An agent on the same host may have a port of the range, and a name in Latin-1.
    let latin = b"CRCX 7 2@mgw MGCP 1.0\nC: 1\nM: recvonly\n\nv=0\ns=G\xf6teborg\n\
                  c=IN IP4 127.0.0.2\nm=audio 4000 RTP/AVP 8\n\0";
    assert_eq!(code(&rig.deliver(own(30000), latin)[0]), 200);
}

#[test]
fn a_command_over_the_rate_can_be_sent_again() {
    let mut rig = Rig::new("max_requests_per_second = 2");
    let create = |id| format!("CRCX {id} rtpbridge/*@mgw MGCP 1.0\nC: 1\nM: recvonly\n");
    assert_eq!([1, 2, 3, 2].map(|id| code(&rig.send(&create(id)))), [200, 200, 409, 200]);
    rig.wait(500);
    assert_eq!((code(&rig.send(&create(3))), rig.gateway.call_count()), (200, 3));
}

proptest! {
    #[test]
    fn a_damaged_command_gets_replies_of_plain_lines(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
        verb in "CRCX|MDCX|DLCX|AUCX",
    ) {
        let networks = "[[network]]\nname = 'core'\naddress = '127.0.0.1'\nports = '4000-4009'\n";
        let mut rig = Rig::with_config(&format!("{networks}[mgcp]\ndomain = '*'"));
        rig.create("1@mgw", "recvonly", "");
        let before = rig.state();
        let id = if verb == "CRCX" { "M: sendrecv" } else { "I: AB1" };
        let media = sdp(4000, "98\na=rtpmap:98 GSM-EFR/8000\na=fmtp:98 x=1");
        let text = format!("{verb} 1 1@mgw MGCP 1.0\nC: 2f\n{id}\nL: p:20, a:GSM\n{media}");
        let mut datagram = text.into_bytes();
        for (index, octet) in edits {
            *index.get_mut(&mut datagram) = octet;
        }
        let replies = rig.deliver(peer(2727), &datagram);
        for reply in &replies {
            prop_assert!(!reply.replace("\r\n", "").contains(char::is_control), "{reply:?}");
            prop_assert!(code(reply) < 300 || reply.lines().count() == 1, "{reply:?}");
        }
        if replies.iter().all(|reply| code(reply) >= 400) {
            prop_assert_eq!(rig.state(), before);
        }
    }
}
