//! Transactions that are too long to be done in one go.

use serde_json::json;

use super::{Rig, body, code, udp};
use crate::model::CallId;

fn with_contexts(count: usize) -> Rig {
    let mut rig = Rig::new("");
    for _ in 0..count {
        rig.must("C=${A=$}");
    }
    rig
}

/// Delivers a message, and gives what is sent before any further slice.
fn deliver(rig: &mut Rig, transactions: &str) -> Vec<String> {
    let message = format!("!/1 mgc {transactions}");
    rig.front.handle_message(&mut rig.gateway, udp(2944), message.as_bytes());
    rig.sent().iter().map(body).collect()
}

/// Gives what is sent meanwhile, and the most calls that one slice has made or ended.
fn finish(rig: &mut Rig) -> (Vec<String>, usize) {
    let mut most = 0;
    while rig.front.is_busy() {
        let before = rig.gateway.call_count();
        rig.front.resume(&mut rig.gateway);
        most = most.max(before.abs_diff(rig.gateway.call_count()));
    }
    (rig.sent().iter().map(body).collect(), most)
}

#[test]
fn a_long_wildcard_lets_others_in_and_spares_new_contexts() {
    const CLEAR: &str = "T=9000{C=*{W-S=*},C=-{AV=ROOT{AT{}}}}";
    let mut rig = with_contexts(1500);
    rig.must("C=${A=tdm/e1_0/1}");
    assert_eq!(deliver(&mut rig, CLEAR), [""; 0]);
    assert!(deliver(&mut rig, "T=9001{C=${A=$}}")[0].starts_with("P=9001{C=1502{A=rtp/"));
    assert_eq!(deliver(&mut rig, CLEAR), ["PN=9000{}"]);
    while rig.gateway.call(CallId(1)).is_ok() {
        rig.front.resume(&mut rig.gateway);
    }
    // Of its matches, one is subtracted, and the timeslot of another goes to a call of the API.
    assert_eq!(code(&deliver(&mut rig, "T=9002{C=1400{S=*}}")[0]), None);
    rig.gateway.delete_call(CallId(1501)).unwrap();
    let slot = json!({ "terminations": [{ "type": "tdm", "circuit": "E1-0", "timeslot": 1 }] });
    rig.gateway.create_call(&serde_json::from_value(slot).unwrap()).unwrap();

    let (sent, most) = finish(&mut rig);
    assert_eq!((&*sent[0], most), ("P=9000{IA,C=*{S=*},C=-{AV=ROOT}}", 32));
    assert_eq!(rig.gateway.calls(None).map(|(id, _)| id.0).collect::<Vec<_>>(), [1502, 1503]);
    assert_eq!(deliver(&mut rig, CLEAR)[0], sent[0]);
}

#[test]
fn the_transactions_of_a_full_message_keep_their_order() {
    let mut rig = Rig::new("");
    let actions = ["C=${A=$}"; 10].join(",");
    let message: String = (100..164).map(|id| format!("T={id}{{{actions}}}")).collect();
    let mut sent = deliver(&mut rig, &message);
    assert!(sent.len() < 7 && rig.front.is_behind());
    let (later, most) = finish(&mut rig);
    sent.extend(later);
    assert!(most <= 32 && sent.len() == 64);
    for (number, reply) in sent.iter().enumerate() {
        assert!(
            reply.starts_with(&format!("P={}{{C={}{{", 100 + number, 1 + 10 * number)),
            "{reply}"
        );
    }
}

#[test]
fn a_long_reply_is_whole_or_is_refused_with_nothing_changed() {
    let mut rig = with_contexts(700);
    assert_eq!(rig.must("C=*{AV=ROOT{AT{}}}").matches("AV=ROOT").count(), 700);
    let mut rig = with_contexts(2500);
    for actions in ["C=*{AV=ROOT{AT{}}}", "C=*{AV=*{AT{}}}", "C=*{S=*}"] {
        assert_eq!((code(&rig.ask(actions)), rig.gateway.call_count()), (Some(533), 2500));
    }
}
