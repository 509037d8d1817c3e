//! Timeslots as endpoints.

use super::*;

/// Runs the circuit for 200 ms with `octets` in its two timeslots, and a peer that sends A-law.
/// Gives the last payload sent to each port.
fn run(rig: &mut Rig, octets: [u8; 2], talker: &Leg) -> std::collections::BTreeMap<u16, Vec<u8>> {
    for number in 0..40u16 {
        let packet = [&[0, 0][..], &number.to_be_bytes(), &octets.repeat(40)].concat();
        rig.gateway.receive(peer(50000), ([127, 0, 0, 1], 50000).into(), &packet);
        if number % 4 == 0 {
            rig.gateway.receive(peer(4000), talker.local, &alaw(number / 4));
        }
        rig.wait(5);
    }
    let media = rig.heard().into_iter().filter(|(_, packet)| packet.len() > 1);
    media
        .map(|(port, packet)| (port, packet[if port == 50000 { 4 } else { 12 }..].into()))
        .collect()
}

#[test]
fn a_connection_carries_its_timeslot_both_ways() {
    let mut rig = Rig::new(CIRCUIT);
    let leg = rig.create("ds/E1-0/s-2/su64-0@mgw", "sendrecv", &sdp(4000, "3 8"));
    let last = run(&mut rig, [0x11, 0x22], &leg);
    assert_eq!(last[&4000], [0x22; 160]);
    assert_eq!(last[&50000], [0xd5, 0x2a].repeat(40));
    assert_eq!(code(&rig.ask("DLCX", "ds/e1-0/2@mgw", &format!("I: {}", leg.id))), 250);
    assert_eq!(rig.gateway.call_count(), 0);
}

#[test]
fn the_timeslots_law_is_configured() {
    let mut rig = Rig::new(&format!("timeslot_codec = 'PCMU'\n{CIRCUIT}"));
    let leg = rig.create("ds/e1-0/1@mgw", "sendrecv", &sdp(4000, "8"));
    assert_eq!(run(&mut rig, [0x80, 0], &leg)[&4000], [0xaa; 160]);
}

#[test]
fn loopback_loops_the_timeslot_and_netwloop_the_network() {
    let mut rig = Rig::new(CIRCUIT);
    let leg = rig.create("ds/e1-0/1@mgw", "loopback", &sdp(4000, "8"));
    let last = run(&mut rig, [0x11, 0x22], &leg);
    assert_eq!((last.get(&4000), &last[&50000]), (None, &[0x11, 0xd5].repeat(40)));

    let mut rig = Rig::new(CIRCUIT);
    let leg = rig.create("ds/e1-0/1@mgw", "netwloop", &sdp(4000, "8"));
    let last = run(&mut rig, [0x11, 0x22], &leg);
    assert_eq!((&last[&4000], &last[&50000]), (&vec![0x2a; 160], &vec![0xd5; 80]));
}

#[test]
fn connections_on_a_timeslot_hear_it_and_not_each_other() {
    let mut rig = Rig::new(CIRCUIT);
    let talker = rig.create("ds/e1-0/1@mgw", "sendrecv", &sdp(4000, "8"));
    rig.create("ds/e1-0/1@mgw", "sendonly", &sdp(4002, "8"));
    assert!(rig.reach(4000, &talker, &alaw(60_000)).is_empty());
    assert_eq!(run(&mut rig, [0x11, 0x22], &talker)[&4002], [0x11; 160]);
}

#[test]
fn wildcards_take_free_timeslots_and_spare_other_calls() {
    let other = "[[call]]\nterminations = [{ type = 'tdm', circuit = 'e1-0', timeslot = 1 }]";
    let mut rig = Rig::new(&format!("{CIRCUIT}{other}"));
    assert_eq!(
        rig.ask("AUEP", "ds/*@mgw", ""),
        "200 101 OK\r\nZ: ds/e1-0/1@mgw\r\nZ: ds/e1-0/2@mgw\r\n"
    );
    let before = rig.state();
    for (endpoint, codec, expected) in [
        ("ds/e1-0/1@mgw", "PCMA", 403),
        ("ds/e1-0/2@mgw", "GSM", 534),
        ("ds/e1-0/3@mgw", "PCMA", 500),
        ("ds/e1-1/2@mgw", "PCMA", 500),
        ("ds/e1-0/s-2/su16-0@mgw", "PCMA", 500),
    ] {
        let reply = rig.ask("CRCX", endpoint, &format!("C: 1\nM: recvonly\nL: a:{codec}"));
        assert_eq!((code(&reply), rig.state()), (expected, before.clone()), "{endpoint}");
    }
    assert_eq!(rig.create("ds/e1-0/$@mgw", "recvonly", "").endpoint, "ds/e1-0/2@mgw");
    assert_eq!(code(&rig.ask("CRCX", "ds/$@mgw", "C: 1\nM: recvonly")), 403);
    for endpoint in ["ds/e1-0/1@mgw", "ds/e1-0/*@mgw"] {
        assert_eq!(code(&rig.ask("DLCX", endpoint, "")), 200);
    }
    assert_eq!(rig.state(), before);
}

#[test]
fn iufp_on_a_timeslot_is_nb_up_at_64_kbit_s() {
    let mut rig = Rig::new(CIRCUIT);
    let leg = rig.create("ds/e1-0/1@mgw", "sendrecv", &sdp(4000, speech::IUFP));
    assert!(rig.transcript[1].ends_with("a=ptime:5\r\n"));
    let initialisation = speech::initialisation(&[&[320]]);
    assert_eq!(rig.reach(4000, &leg, &initialisation), [4000]);
    assert_eq!(run(&mut rig, [0x11, 0x22], &leg)[&4000][4..], [0x11; 40]);
}
