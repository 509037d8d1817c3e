//! What others wrote, and what others make of what we write.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use nbgw_testkit::tshark::{self, Captured};

use super::bearers::{EVENTS, tunnel};
use super::refusals::{WRONG_ACTIONS, busy_rig};
use super::text::{Body, Item, Style, Value};
use super::{Rig, Token, peer, text, udp};
use crate::model::{Backend, CallId};
use crate::signalling::tests::ipbcp::REQUEST;

/// A message of every kind that the gateway sends, in both styles.
fn repertoire() -> Vec<Vec<u8>> {
    let everything = "AT{M,E,SG,SA,PG,OE,EB,DM,MD,MX}";
    let actions = [
        format!(
            "C=${{PR=1,EG,A=${{M{{O{{threegup/upversions=[1,2]}}}},{EVENTS},SG{{gb/EstBNC}}}}}}"
        ),
        format!("C=3{{MF=rtp/3{{{}}}}}", tunnel("a=ipbcp:1 Rejected")),
        format!("C=3{{MF=rtp/3{{M{{O{{bt/TunOpt=1}}}},{}}}}}", tunnel(REQUEST)),
        format!("C=*{{AV=*{{{everything}}}}},C=-{{AV=ROOT{{{everything}}},AV=*{{AT{{M}}}}}}"),
        "C=1{AC=*{AT{E,SG,SA}},W-AV=*{AT{PG}}},C=*{AV=ROOT{AT{}}}".into(),
        "C=3{TP{rtp/1,rtp/3,OW},CA{TP,EG,PR},MV=rtp/1}".into(),
        "C=3{TP{*,*,IS}},C=-{SC=ROOT{SV{MT=RS,RE=\"901\"}}}".into(),
        "C=3{S=*},C=*{W-S=tdm/*}".into(),
    ];
    let mut messages = Rig::unregistered("profile = 'x/1'");
    messages.sent();
    let mut messages = messages.history;
    for header in ["MEGACO/1 mgc", "!/1 mgc"] {
        let mut rig = busy_rig();
        let wrong = WRONG_ACTIONS.iter().map(|(action, _)| (*action, true));
        for (id, (action, fails)) in wrong.chain(actions.iter().map(|a| (&**a, false))).enumerate()
        {
            let sent = rig.exchange(udp(2944), format!("{header} T={}{{{action}}}", id + 10));
            assert_eq!(sent[0].contains("ER=") || sent[0].contains("Error"), fails, "{sent:?}");
        }
        rig.exchange(udp(2944), format!("{header} }}"));
        rig.exchange(udp(2944), format!("{header} P=1{{IA,C=-{{N=ROOT}}}}"));
        rig.gateway.delete_call(CallId(2)).unwrap();
        rig.wait(100);
        rig.front.leave(rig.gateway.backend().now());
        rig.sent();
        messages.append(&mut rig.history);
    }
    messages
}

fn assert_wireshark_is_content(messages: &[Vec<u8>]) -> Vec<Vec<String>> {
    let captured = |payload: &Vec<u8>| Captured {
        at: Duration::ZERO,
        from: ([127, 0, 0, 1], 2944).into(),
        to: peer(2944),
        payload: payload.clone(),
    };
    let fields = ["frame.protocols", "_ws.expert.message", "megaco.error_code", "sdp.media.port"];
    let rows = tshark::fields(&messages.iter().map(captured).collect::<Vec<_>>(), &[], &fields);
    assert_eq!(rows.len(), messages.len());
    let faults = rows
        .iter()
        .zip(messages)
        .filter(|(row, _)| !row[0].contains("megaco") || !row[1].is_empty());
    let faults: Vec<_> = faults.map(|(row, text)| (row, String::from_utf8_lossy(text))).collect();
    assert!(faults.is_empty(), "{faults:#?}");
    rows
}

#[test]
fn wireshark_decodes_all_that_is_sent() {
    if tshark::available() {
        let rows = assert_wireshark_is_content(&repertoire());
        assert!(rows.iter().any(|row| row[2] == "440"));
        assert!(rows.iter().any(|row| row[3] == "16384"));
    }
}

#[test]
fn megaco_decodes_all_that_is_sent() {
    if !nbgw_testkit::have_program("erl", "erlang-megaco") {
        return;
    }
    let (folder, messages) = (tempfile::tempdir().unwrap(), repertoire());
    for (index, message) in messages.iter().enumerate() {
        std::fs::write(folder.path().join(format!("{index}.txt")), message).unwrap();
    }
    let script = r#"
        [begin
             {ok, Text} = file:read_file(Name),
             case megaco_pretty_text_encoder:decode_message([], 1, Text) of
                 {ok, _} -> io:format("ok~n");
                 Error -> io:format("~s~n~P~n", [Text, Error, 12])
             end
         end || Name <- filelib:wildcard("*.txt")],
        halt()."#;
    let output =
        Command::new("erl").args(["-noshell", "-eval", script]).current_dir(&folder).output();
    let output = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(output == "ok\n".repeat(messages.len()), "{}", output.replace("ok\n", ""));
}

/// Gives a recorded request our context ids and termination names.
fn translate(item: &mut Item, ours: &BTreeMap<String, String>) {
    if let Some(theirs) = item.text().filter(|_| !item.is(Token::Transaction)) {
        let key = if item.is(Token::Context) { format!("C{theirs}") } else { theirs.into() };
        let name = ours.get(&key).cloned();
        item.value = Value::One(name.unwrap_or(theirs.replace("tgw/s1/c", "tdm/e1_0/")).into());
    }
    if let Body::Items(items) = &mut item.body {
        items.iter_mut().for_each(|item| translate(item, ours));
    }
}

/// Notes which of our contexts and terminations stand for those that the recorded gateway made.
fn learn(theirs: &Item, ours: &Item, names: &mut BTreeMap<String, String>) {
    for (theirs, ours) in theirs.items().iter().zip(ours.items()) {
        let adds = theirs.items().iter().zip(ours.items()).filter(|(it, _)| it.is(Token::Add));
        for (their_add, our_add) in adds {
            names.insert(format!("C{}", theirs.text().unwrap()), ours.text().unwrap().into());
            names.insert(their_add.text().unwrap().into(), our_add.text().unwrap().into());
        }
    }
}

#[test]
fn a_recorded_session_goes_as_it_did_with_the_recorded_gateway() {
    let Some(recorded) = nbgw_testkit::corpus_items("h248/trunk-gateway-session.hex") else {
        return;
    };
    let messages: Vec<_> = recorded.iter().map(|octets| text::parse(octets).unwrap()).collect();
    let gateway = &messages[0].mid;
    let mut rig = Rig::new("");
    let (mut names, mut replies, mut differences) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    let code = |reply: &Item| reply.find(Token::Error).and_then(Item::number);
    for message in &messages {
        let mut item = message.items[0].clone();
        if message.mid != *gateway && item.is(Token::Transaction) {
            translate(&mut item, &names);
            rig.exchange(udp(2944), format!("MEGACO/1 mgc {}", item.write(Style::Long)));
            let reply = text::parse(rig.history.last().unwrap()).unwrap().items.remove(0);
            replies.insert(item.number(), reply);
        } else if message.mid == *gateway && item.is(Token::Reply) {
            let ours = &replies[&item.number()];
            learn(&item, ours, &mut names);
            if code(&item).is_some() != code(ours).is_some() {
                differences.push((item.number().unwrap(), code(ours)));
            }
        }
    }
    assert_eq!((messages.len(), replies.len()), (163, 77));
    let refused = |code, ids: &'static [u32]| ids.iter().map(move |id| (*id, Some(code)));
    let mut expected: Vec<_> = refused(410, &[58, 65]) // Subtract = $, which it lets pass.
        .chain(refused(440, &[77])) // A digit map.
        .chain(refused(449, &[75, 79, 82, 85, 89, 90, 93, 94])) // Gain and echo cancellation.
        .chain(refused(421, &[91, 95])) // Contexts that 90 and 94 did not make.
        .collect();
    expected.sort();
    assert_eq!(differences, expected);
    if tshark::available() {
        assert_wireshark_is_content(&rig.history);
    }
}
