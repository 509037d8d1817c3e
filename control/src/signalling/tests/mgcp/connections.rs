//! The life of endpoints and connections.

use nbgw_engine::Nanos;

use super::*;
use crate::model::Backend;

#[test]
fn a_wildcard_create_names_its_endpoint_and_describes_its_connection() {
    let reply = Rig::new("").ask("CRCX", ANY, "C: 2f\nL: p:20, a:GSM-EFR, nt:IN\nM: recvonly\n");
    let expected = "200 101 OK\nZ: rtpbridge/1@mgw\nI: 00000AB1\n\n\
                    v=0\no=- 2737 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n\
                    m=audio 16384 RTP/AVP 110\na=rtpmap:110 GSM-EFR/8000\na=ptime:20\n";
    assert_eq!(reply, expected.replace('\n', "\r\n"));
}

#[test]
fn case_and_spelling_do_not_matter() {
    let mut rig = Rig::new("");
    let reply = rig.send(
        "crcx 1 RTPBRIDGE/0A@MGW mgcp 1.0\nc:2F\nm:\tSENDRECV\nl: A:amr\n\n\
         c=IN IP4 127.0.0.2\nm=audio 4000 RTP/AVP 98\na=rtpmap:98 amr/8000/1\n\0",
    );
    assert_eq!(formats(&reply), "98\na=rtpmap:98 AMR/8000\na=ptime:20");
    assert_eq!(line(&reply, "I: "), Some("00000AB1"));
    assert_eq!(code(&rig.send("DLCX  2\ta@mgw MGCP 1.0\rC: 2f\ri: ab1\0")), 250);
}

#[test]
fn a_repeated_wildcard_create_makes_one_call() {
    let mut rig = Rig::new("");
    let create = "CRCX 1 rtpbridge/*@mgw MGCP 1.0\nC: 1\nM: recvonly\n";
    let first = rig.send(create);
    rig.create(ANY, "recvonly", "");
    assert_eq!(rig.send(create), first);
    assert_eq!((rig.gateway.call_count(), rig.server.counts.figures().repeats), (2, 1));

    assert_ne!(rig.deliver(peer(2728), create.as_bytes()), [first]);
    rig.send(&create.replace("C: 1", "C: 2"));
    assert_eq!(rig.gateway.call_count(), 4);
}

#[test]
fn an_agent_that_restarts_at_once_is_not_taken_to_repeat_itself() {
    let mut rig = Rig::new("");
    let run = |rig: &mut Rig| {
        rig.send("DLCX 1 rtpbridge/*@mgw MGCP 1.0\r\n");
        assert_eq!(rig.gateway.call_count(), 0);
        rig.send("CRCX 2 rtpbridge/*@mgw MGCP 1.0\r\nC: 1\r\nM: recvonly\r\n")
    };
    assert_ne!(run(&mut rig), run(&mut rig));
    assert_eq!((rig.gateway.call_count(), rig.server.counts.figures().repeats), (1, 0));
}

#[test]
fn a_delete_gives_statistics_and_the_last_one_frees_the_endpoint() {
    let mut rig = Rig::new("");
    let (a, b) = rig.bridge("8", "8");
    for number in [1, 2, 4] {
        rig.speak(4000, &a, &alaw(number));
        rig.wait(if number == 2 { 200 } else { 20 });
    }
    // RFC 3550 6.4.1: one packet 160 ms late is a jitter of 160 / 16.
    let replies = [&a, &b].map(|leg| rig.on("DLCX", leg, "C: 2f\n"));
    assert_eq!(replies[0], "250 103 OK\r\nP: PS=0, OS=0, PR=3, OR=480, PL=1, JI=10\r\n");
    assert_eq!(replies[1], "250 104 OK\r\nP: PS=3, OS=480, PR=0, OR=0, PL=0, JI=0\r\n");
    assert_eq!(rig.gateway.call_count(), 0);
}

#[test]
fn endpoints_are_taken_in_turn_until_none_is_free() {
    let mut rig = Rig::new("endpoints = 3");
    let first = rig.create(ANY, "recvonly", "");
    rig.on("DLCX", &first, "");
    rig.create("rtpbridge/3@mgw", "recvonly", "");
    assert_eq!(rig.create("rtpbridge/$@mgw", "recvonly", "").endpoint, "rtpbridge/2@mgw");
    assert_eq!(rig.create(ANY, "recvonly", "").endpoint, "rtpbridge/1@mgw");
    assert_eq!(code(&rig.ask("CRCX", ANY, "C: 1\nM: recvonly")), 403);
    assert_eq!(code(&rig.ask("AUEP", "rtpbridge/4@mgw", "")), 500);
}

#[test]
fn x_osmo_ign_holds_for_the_endpoint() {
    let mut rig = Rig::new("");
    let first = rig.create(ANY, "recvonly", "X-Osmo-IGN: C\n");
    let reply = rig.ask("CRCX", &first.endpoint, "C: 77\nM: recvonly");
    let second = Leg { id: line(&reply, "I: ").unwrap().into(), ..first.clone() };
    assert_eq!(code(&rig.on("DLCX", &first, "C: 1")), 250);
    rig.modify(&second, "C: 2");
    rig.on("DLCX", &second, "");

    let later = rig.create(&first.endpoint, "recvonly", "");
    assert_eq!(code(&rig.on("MDCX", &later, "C: 2")), 516);
}

#[test]
fn force_realloc_evicts_another_call() {
    let mut rig = Rig::new("force_realloc = true");
    let (old, _) = rig.bridge("8", "8");
    assert_eq!(code(&rig.ask("CRCX", &old.endpoint, "C: 30\nM: recvonly\nL: a:PCMA, p:999")), 535);
    assert_eq!(rig.gateway.bearer_counts().total, 2);
    assert_eq!(code(&rig.ask("CRCX", &old.endpoint, "C: 30\nM: recvonly")), 200);
    assert_eq!(rig.gateway.bearer_counts().total, 1);
    assert_eq!(code(&rig.on("MDCX", &old, "")), 515);
}

#[test]
fn osmux_is_declined_by_leaving_it_out() {
    let mut rig = Rig::new("");
    let leg = rig.create(ANY, "recvonly", "L: a:AMR\nX-Osmux: *\n");
    rig.modify(&leg, "X-Osmux: 2\n");
    assert!(rig.transcript.iter().skip(1).step_by(2).all(|reply| !reply.contains("Osmux")));
}

#[test]
fn abandoned_calls_are_listed_and_cleared() {
    let mut rig = Rig::new("[[call]]\nterminations = [{ type = 'rtp' }]");
    let listed = |rig: &mut Rig| rig.ask("AUEP", "*@mgw", "").matches("Z: rtpbridge/").count();
    for (verb, endpoint, rest, left) in [
        ("DLCX", "rtpbridge/1@mgw", "", 1),
        ("DLCX", "rtpbridge/1@mgw", "C: 2F", 1),
        ("DLCX", ANY, "C: 30", 1),
        ("DLCX", "ds/*@mgw", "", 2),
        ("DLCX", ANY, "", 0),
        ("RSIP", "*@mgw", "RM: restart", 0),
    ] {
        rig.ask("DLCX", "*@mgw", "");
        rig.create("1@mgw", "recvonly", "");
        rig.create("1@mgw", "recvonly", "");
        rig.ask("CRCX", "2@mgw", "C: 30\nM: recvonly");
        assert_eq!(listed(&mut rig), 2);
        assert_eq!(code(&rig.ask(verb, endpoint, rest)), 200);
        assert_eq!((listed(&mut rig), rig.gateway.call_count()), (left, left + 1), "{endpoint}");
    }
}

#[test]
fn an_abandoned_call_times_out_and_leaves_its_endpoint_free() {
    let mut rig = Rig::new("[media]\ntimeout_ms = 1000");
    let (a, _) = rig.bridge("8", "8");
    rig.wait(900);
    rig.modify(&a, "");
    rig.wait(900);
    assert_eq!(code(&rig.on("AUCX", &a, "")), 200);
    rig.wait(100);
    assert_eq!(code(&rig.on("AUCX", &a, "")), 515);
    assert_eq!(code(&rig.ask("CRCX", &a.endpoint, "C: 30\nM: recvonly")), 200);
}

#[test]
fn audits_give_what_is_asked_for() {
    let mut rig = Rig::new("");
    let a = rig.create(ANY, "sendonly", &sdp(4000, "3"));
    let b = rig.create(&a.endpoint, "recvonly", "");
    assert_eq!(rig.ask("AUEP", "null@mgw", ""), "200 103 OK\r\n");
    let reply = rig.ask("AUEP", &a.endpoint, "F: i, MD, ES");
    assert_eq!(reply, "200 104 OK\r\nI: 00000AB1, 00000AB2\r\nMD: 8192\r\n");
    assert!(line(&rig.ask("AUEP", &a.endpoint, "F: A"), "A: a:").unwrap().contains(";confecho"));

    let reply = rig.on("AUCX", &a, "F: C,M,L,RC,LC");
    let [head, local, remote] = reply.split("\r\n\r\n").collect::<Vec<_>>()[..] else { panic!() };
    assert_eq!(head, "200 106 OK\r\nC: 2f\r\nL: p:20, a:GSM\r\nM: sendonly");
    assert_eq!((address(local), address(remote)), (a.local, peer(4000)));
    assert_eq!(rig.on("AUCX", &b, "F: RC"), "200 107 OK\r\n\r\nv=0\r\n");

    for _ in 0..300 {
        rig.create(ANY, "recvonly", "");
    }
    assert_eq!(code(&rig.ask("AUEP", ANY, "")), 533);
}

#[test]
fn piggybacked_commands_stand_alone() {
    let datagram = "200 7 OK\r\n.\r\nCRCX 1 1@mgw MGCP 1.0\r\nC: 1\r\nM: recvonly\r\n.\r\n\
                    MDCX 2 1@mgw MGCP 1.0\r\n.\r\nDLCX 3 1@mgw MGCP 1.0\r\nI: AB1\r\nK: 1-2\r\n";
    let replies = Rig::new("").deliver(peer(2727), datagram.as_bytes());
    assert_eq!(
        replies.iter().map(|reply| &reply[..5]).collect::<Vec<_>>(),
        ["200 1", "515 2", "250 3"]
    );
}

#[test]
fn a_restart_is_announced_until_it_is_answered() {
    let announcements = |rig: &mut Rig, most: usize| {
        let (start, mut times) = (rig.gateway.backend().now(), Vec::new());
        while let Some(due) = rig.server.poll_deadline().filter(|_| times.len() < most) {
            assert_eq!(rig.server.poll_transmit(due - Nanos(1)), None);
            let Some((to, text)) = rig.server.poll_transmit(due) else { break };
            assert_eq!(
                (to, &*text),
                (peer(2727), &b"RSIP 2737 *@mgw MGCP 1.0\r\nRM: restart\r\n"[..])
            );
            times.push((due - start).0 / 1_000_000);
        }
        times
    };
    let mut rig = Rig::new("call_agent = '127.0.0.2:2727'");
    assert_eq!(
        announcements(&mut rig, 99),
        [0, 200, 600, 1400, 3000, 6200, 10_200, 14_200, 18_200]
    );
    assert_eq!(rig.server.poll_deadline(), None);

    let mut rig = Rig::new("call_agent = '127.0.0.2:2727'");
    assert!(rig.deliver(peer(2727), b"200 1 OK").is_empty());
    assert_eq!(announcements(&mut rig, 2), [0, 200]);
    rig.deliver(peer(2727), b"200 2737 OK");
    assert_eq!(rig.server.poll_deadline(), None);
}

#[test]
fn an_agent_hears_of_the_restart_before_it_gets_a_connection() {
    let mut rig = Rig::new("call_agent = '127.0.0.2:2727'");
    let mut starts = |datagram: &str| {
        let sent = rig.deliver(peer(2727), datagram.as_bytes());
        sent.iter().map(|text| text[..8].to_owned()).collect::<Vec<_>>()
    };
    let create = format!("CRCX 1000 {ANY} MGCP 1.0\nC: 1\nM: recvonly");
    assert_eq!(starts("AUEP 2000 null@mgw MGCP 1.0"), ["200 2000"]);
    starts("100 2737 Pending");
    assert_eq!(starts(&create), ["RSIP 273", "200 1000"]);
    // The transient error ends that transaction, so a late success for it is not the answer.
    starts("400 2737 Busy");
    starts("200 2737 OK");
    assert!(rig.deliver(peer(2727), create.as_bytes())[0].starts_with("RSIP 2738 "));
    rig.deliver(peer(2727), b"200 2738 OK");
    assert_eq!((code(&rig.send(&create)), rig.server.poll_deadline()), (200, None));
}

#[test]
fn connections_can_be_deleted_while_changes_are_refused() {
    let mut rig = Rig::new("");
    let (first, second) = rig.bridge("8", "8");
    let fault =
        crate::model::StoreFault { cause: "full".into(), is_behind: true, refuses_changes: true };
    rig.gateway.set_store_fault(Some(fault));
    assert_eq!(code(&rig.on("MDCX", &first, "M: recvonly")), 403);
    assert_eq!([first, second].map(|leg| code(&rig.on("DLCX", &leg, ""))), [250, 250]);
    assert_eq!(rig.gateway.call_count(), 0);
}
