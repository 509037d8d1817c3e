use super::{LOCAL, Peer, Rig, Transport, body, code, peer, udp};
use crate::Config;
use crate::model::Backend;

const COMPACT: &str = "tokens = 'compact'\nstandby = ['127.0.0.2:2955']\ngive_up_ms = 7000\n";

fn id(request: &str) -> &str {
    request.strip_prefix("T=").unwrap().split('{').next().unwrap()
}

/// Answers the registration that is due with `contents`.
fn answer_registration(rig: &mut Rig, contents: &str) -> Vec<String> {
    let request = rig.listen(0).remove(0).2;
    rig.exchange(udp(2944), format!("!/1 mgc P={}{{{contents}}}", id(&request)))
}

#[test]
fn registration_is_repeated_then_tried_with_the_standby() {
    let mut rig = Rig::unregistered(&format!("{COMPACT}profile = 'threegbicsn/1'"));
    let sent = rig.listen(7100);
    let times: Vec<_> = sent.iter().map(|(ms, port, _)| (*ms, *port)).collect();
    let expected = [0, 200, 600, 1400, 3000, 6200].map(|ms| (ms, 2944));
    assert_eq!(times, [&expected[..], &[(7000, 2955)]].concat());
    let restart =
        "{C=-{SC=ROOT{SV{MT=RS,RE=\"901 Cold Boot\",V=1,PF=threegbicsn/1,20231114T22132000}}}}";
    assert!(sent[..6].iter().all(|(.., text)| *text == sent[0].2 && text.ends_with(restart)));
    assert!(rig.listen(10_000).iter().any(|(_, port, _)| *port == 2944));
}

#[test]
fn a_command_before_registration_gets_505_and_can_be_repeated() {
    let mut rig = Rig::unregistered(COMPACT);
    let request = "!/1 mgc T=1{C=${A=$}}";
    let sent = rig.exchange(udp(2944), request);
    assert_eq!((code(&sent[0]), rig.gateway.call_count()), (Some(505), 0));
    rig.answer(&sent[1]);
    assert_eq!(code(&rig.exchange(udp(2944), request)[0]), None);
    assert_eq!(rig.listen(60_000), []);
}

#[test]
fn pending_slows_the_repeats_and_a_reply_is_acknowledged_on_demand() {
    let mut rig = Rig::unregistered(COMPACT);
    let request = rig.listen(0).remove(0).2;
    rig.exchange(udp(2944), format!("!/1 mgc PN={}{{}}", id(&request)));
    assert_eq!(rig.listen(4500), [(4000, 2944, request.clone())]);
    let sent = rig.exchange(udp(2944), format!("!/1 mgc P={}{{IA,C=-{{SC=ROOT}}}}", id(&request)));
    assert_eq!(sent, [format!("K{{{}}}", id(&request))]);
}

#[test]
fn a_refusal_or_a_pointer_to_a_stranger_leads_to_the_standby() {
    for contents in [
        "ER=406{}",
        "C=-{SC=ROOT{ER=502{\"not ready\"}}}",
        "C=-{SC=ROOT{SV{V=2}}}",
        "C=-{SC=ROOT{SV{MG=[127.0.0.9]:2944}}}",
    ] {
        let mut rig = Rig::unregistered(COMPACT);
        assert_eq!(answer_registration(&mut rig, contents).len(), 1);
        assert_eq!(rig.front.controller(), udp(2955), "{contents}");
    }
}

#[test]
fn the_controller_can_name_another_or_a_port() {
    let mut rig = Rig::unregistered(COMPACT);
    let sent = answer_registration(&mut rig, "C=-{SC=ROOT{SV{MG=[127.0.0.2]:3000}}}");
    assert_eq!(rig.front.controller(), udp(3000));
    assert!(sent[0].contains("MT=RS"));
    rig.exchange(
        udp(3000),
        format!("!/1 mgc P={}{{C=-{{SC=ROOT{{SV{{AD=3001}}}}}}}}", id(&sent[0])),
    );
    assert_eq!(rig.front.controller(), udp(3001));
    assert!(rig.front.is_registered());
}

#[test]
fn a_handoff_keeps_the_calls() {
    let mut rig = Rig::new("");
    rig.must("C=${A=$}");
    let handoff = |to| format!("C=-{{SC=ROOT{{SV{{MT=HO,RE=\"903\",MG={to}}}}}}}");
    assert_eq!(code(&rig.ask(&handoff("[127.0.0.9]"))), Some(449));
    assert_eq!(rig.ask(&handoff("[127.0.0.2]:3000")), "C=-{SC=ROOT}");
    assert!(rig.take_reports()[0].contains("MT=HO,RE=\"903 MGC Directed Change\""));
    assert_eq!((rig.front.controller(), rig.gateway.call_count()), (udp(3000), 1));
}

#[test]
fn an_unanswered_notify_brings_a_failover_and_later_events_follow_it() {
    let mut rig = Rig::new("standby = ['127.0.0.2:2955']\ngive_up_ms = 1000");
    let establish = |id| format!("!/1 mgc T={id}{{C=${{A=${{E=1{{bt/TIND}},SG{{gb/EstBNC}}}}}}}}");
    rig.exchange(udp(2944), establish(1));
    let (_, port, failover) = rig.listen(1000).pop().unwrap();
    assert!(port == 2955 && failover.contains("MT=FL,RE=\"909"), "{failover}");
    assert_eq!(rig.exchange(udp(2944), establish(2)).len(), 1);
    rig.answer(&failover);
    let sent = rig.listen(0);
    assert!(matches!(&sent[..], [(_, 2955, text)] if text.contains("N=rtp/2")), "{sent:?}");
}

#[test]
fn a_lost_connection_is_followed_by_disconnected_and_a_stop_by_forced() {
    let mut rig = Rig::new("transport = 'tcp'");
    let controller = Peer { transport: Transport::Tcp, address: peer(2944) };
    rig.front.handle_disconnection(&rig.gateway, controller);
    rig.wait(1000);
    assert!(rig.take_reports()[0].contains("MT=DC"));
    rig.front.leave(rig.gateway.backend().now());
    let sent = rig.sent();
    assert!(sent[0].to == controller && body(&sent[0]).contains("MT=FO,RE=\"905"));
}

#[test]
fn a_repeated_add_makes_one_call() {
    let mut rig = Rig::new("");
    let request = format!("!/1 mgc T=7{{C=${{A=${{M{{{LOCAL}}}}}}}}}");
    let first = rig.exchange(udp(2944), &request);
    rig.wait(29_000);
    assert_eq!(rig.exchange(udp(2944), &request), first);
    assert_eq!(rig.exchange(udp(2944), "!/1 mgc K{1-7}"), [""; 0]);
    assert_eq!(rig.exchange(udp(2944), &request), first);
    let reconnected = Peer { transport: Transport::Tcp, ..udp(40_000) };
    assert_eq!(rig.exchange(reconnected, &request), first);
    assert_eq!(rig.gateway.call_count(), 1);
    assert_ne!(rig.exchange(udp(2944), request.replace("mgc", "other")), first);
    assert_eq!(rig.exchange(udp(2944), &request), first);
}

#[test]
fn strangers_get_nothing_and_haste_gets_511() {
    let mut rig = Rig::new("max_requests_per_second = 5");
    let stranger = Peer { address: ([127, 0, 0, 3], 2944).into(), ..udp(0) };
    for message in ["!/1 mgc T=1{C=${A=$}}", "nonsense"] {
        assert_eq!(rig.exchange(stranger, message), [""; 0]);
    }
    let codes: Vec<_> = (0..6).map(|_| code(&rig.ask("C=${A=$}"))).collect();
    assert_eq!(codes, [None, None, None, None, None, Some(511)]);
    assert_eq!(rig.gateway.call_count(), 5);
    rig.wait(200);
    rig.must("C=${A=$}");
}

#[test]
fn wrong_settings_are_named() {
    for (keys, place) in [
        ("standby = ['192.0.2.1:2944']", "h248.standby"),
        ("listen = '127.0.0.2:2944'", "h248.controller"),
        ("listen = '0.0.0.0:2944'", "h248.mid"),
        ("mid = 'a b'", "h248.mid"),
        ("controllers = ['127.0.0.3']", "h248.controllers"),
        ("profile = 'x'", "h248.profile"),
        ("network = 'cor'", "h248.network"),
        ("tdm_codec = 'AMR'", "h248.tdm_codec"),
        ("[ipbcp]\ntimeout_ms = 5", "ipbcp.timeout_ms"),
    ] {
        let text = format!("{}[h248]\ncontroller = '127.0.0.2:2944'\n{keys}", super::SITE);
        assert_eq!(Config::parse(&text).unwrap_err().place.to_string(), place);
    }
}
