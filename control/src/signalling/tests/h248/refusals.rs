use proptest::prelude::*;

use nbgw_signalling::h248::{Peer, Transport};

use super::bearers::{EVENTS, tunnel};
use super::{LOCAL, Rig, code, leg, text, udp};

/// Each is sent to a gateway whose context 1 has rtp/1 and timeslot 1, and context 2 rtp/2.
pub(super) const WRONG_ACTIONS: &[(&str, u32)] = &[
    ("", 403),
    ("C=1{MF=$}", 410),
    ("C=${A=*}", 410),
    ("C=9{S=*}", 411),
    ("C=-{A=$}", 421),
    ("C=-{S=tdm/e1_0/2}", 421),
    ("C=${S=*}", 421),
    ("C=*{TP{*,*,IS}}", 421),
    ("C=1{TP{*,*,OW}}", 421),
    ("C=x{A=$}", 422),
    ("C=1{TP{rtp/1,BW}}", 422),
    ("C=1{S=rtp/7}", 430),
    ("C=${MV=rtp/7}", 430),
    ("C=1{S=x/*}", 431),
    ("C=${A=tdm/e1_0/1}", 433),
    ("C=${A=rtp/1}", 433),
    ("C=1{MV=rtp/1}", 433),
    ("C=1{S=rtp/2}", 435),
    ("C=1{TP{rtp/1,rtp/2,BW}}", 435),
    ("C=${A=${M{O{xyz/a=1}}}}", 440),
    ("C=1{TP{rtp/1,tdm/e1_0/1,IS,rtp/1,$,BW},A=${E=1{al/of}}}", 440),
    ("C=1{MF=rtp/1{M{O{MO=IN}},SG{cg/rt}}}", 440),
    ("C=1{MF=tdm/e1_0/1{M{O{threegup/mode=Supp}}}}", 440),
    ("C=${A=$},C=1{S}", 442),
    ("C=${A=$,Frobnicate=$}", 443),
    ("C=${A=${MD[V18,V22]}}", 444),
    ("C=${A=${DM=x{xx}}}", 444),
    ("C=${A=${E=1{g/cause{EM{SG{}}}}}}", 446),
    ("C=1{S=rtp/1{M{O{MO=SR}}}}", 447),
    ("C=${A=${AT{},AT{}}}", 448),
    ("C=${A=${M{O{threegup/upversions=3}}}}", 449),
    ("C=${A=${M{O{threegup/mode=Trans,threegup/interface=CN}}}}", 449),
    ("C=${A=tdm/e1_0/2{M{O{tdmc/ec=on}}}}", 449),
    ("C=${A=${M{L{c=IN IP4 127.0.0.7}}}}", 449),
    ("C=${A=${M{O{nt/jit=9999}}}}", 449),
    ("C=${A=${E=1{bt/TIND},SG{bt/BIT{BIT=2020}}}}", 449),
    ("C=${A=${M{O{threegup/x=1}}}}", 450),
    ("C=${A=${E=1{bt/x}}}", 451),
    ("C=${A=${SG{bt/x}}}", 452),
    ("C=${A=${M{TS{MO=SR}}}}", 455),
    ("C=${A=${M{O{MO=SR,Mode=IN}}}}", 456),
    ("C=${A=${SG{bt/BIT}}}", 457),
    ("C=${A=${M{L{c=\"\\}{;\u{1b}é}}}}", 474),
    ("C=${A=${M{ST=1{O{MO=SR}},ST=2{O{MO=SR}}}}}", 501),
    ("C=${A=${M{L{m=audio 16384 RTP/AVP 8}}}}", 510),
    ("C=${A=${E=1{nt/qualert}}}", 512),
    ("C=${A=${SG{gb/EstBNC}}}", 513),
    ("C=${A=${E=1{bt/TIND},SG{gb/ModBNC}}}", 513),
    ("C=1{A=${M{O{MO=SR},L{m=audio $ RTP/AVP 18}}}}", 515),
    ("C=1{MV=rtp/2}", 515),
    ("C=${A=${M{L{m=video $ RTP/AVP 31}}}}", 515),
    ("C=${A=${M{O{MO=x}}}}", 517),
    ("C=-{MF=ROOT{M{TS{root/maxNumberOfContexts=1}}}}", 534),
    ("C=1{S=ROOT}", 542),
];

pub(super) fn busy_rig() -> Rig {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{},A=tdm/e1_0/1{{M{{O{{MO=SR}}}}}}}}", leg(4000, "8")));
    rig.must(&format!("C=${{{}}}", leg(4002, "18")));
    rig
}

#[test]
fn a_wrong_command_gets_its_code_and_changes_nothing() {
    let mut rig = busy_rig();
    let state = |rig: &mut Rig| (rig.snapshot(), rig.ask("C=*{AV=*{AT{M,E}}}"));
    let before = state(&mut rig);
    for (actions, expected) in WRONG_ACTIONS {
        let reply = rig.ask(actions);
        assert_eq!(code(&reply), Some(*expected), "{actions}: {reply}");
        assert_eq!(state(&mut rig), before, "{actions}");
    }
}

#[test]
fn a_wrong_message_gets_its_code_and_changes_nothing() {
    let mut rig = Rig::new("");
    let add = "T=1{C=${A=$}}";
    for (message, start) in [
        (String::new(), "Error = 400"),
        ("GET / HTTP/1.1".into(), "Error = 400"),
        (format!("!/1 mgc {add} T=2{{C=$"), "P=1{ER=403"),
        (format!("!/1 mgc {add} X=1"), "P=1{ER=403"),
        ("!/1 mgc T=4294967296{C=${A=$}}".into(), "ER=403"),
        (format!("!/1 mgc {add:40000}"), "P=1{ER=403{\"the message is over"),
        (format!("!/1 mgc T=1{}", "{x".repeat(10_000)), "P=1{ER=403"),
        (format!("!/2 mgc {add}"), "P=1{ER=406"),
        (format!("!/1 mgc {}", add.repeat(65)), "ER=413"),
        (format!("!/1 mgc T=1{{C=${{{}}}}}", ["A=$"; 65].join(",")), "P=1{ER=510"),
    ] {
        let sent = rig.exchange(udp(2944), &message);
        assert!(sent[0].starts_with(start), "{start}: {sent:?}");
        assert_eq!(rig.gateway.call_count(), 0);
    }
    assert_eq!(rig.exchange(udp(2944), "!/1 mgc ER=400{}"), [""; 0]);
}

#[test]
fn a_full_context_and_a_network_without_ports_are_refused() {
    let mut rig = Rig::new("[[network]]\nname = 'few'\naddress = '127.0.0.5'\nports = '100-101'");
    assert_eq!(code(&rig.ask(&format!("C=${{{}}}", ["A=$"; 9].join(",")))), Some(434));
    let add = "C=${A=${M{O{ipdc/realm=few}}}}";
    assert_eq!((code(&rig.ask(add)), code(&rig.ask(add))), (None, Some(510)));
    assert_eq!(rig.gateway.call_count(), 2);
}

fn action() -> impl Strategy<Value = String> {
    let name = "(\\$|\\$|\\*|ROOT|rtp/[1-4*]|tdm/e1_0/[1-2$])";
    let descriptors = [
        String::new(),
        format!("{{M{{O{{MO=SR}},{LOCAL}}}}}"),
        leg(4000, "18").replace("A=$", ""),
        format!("{{{EVENTS},SG{{gb/EstBNC}}}}"),
        format!("{{{EVENTS},{}}}", tunnel(crate::signalling::tests::ipbcp::REQUEST)),
        "{AT{M,SA,PG,E}}".into(),
    ];
    let verb = format!("(O-)?(W-)?(A|A|A|MF|MV|S|AV|AC)={name}");
    let verb = proptest::string::string_regex(&verb).unwrap();
    let command = (verb, proptest::sample::select(descriptors.to_vec())).prop_map(|(a, b)| a + &b);
    let start = format!("C=[$$*123-]\\{{(TP\\{{{name},{name},(IS|OW|BW)\\}},){{0,1}}");
    (proptest::string::string_regex(&start).unwrap(), proptest::collection::vec(command, 1..4))
        .prop_map(|(start, commands)| format!("{start}{}}}", commands.join(",")))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn no_sequence_of_commands_leaks_a_call(actions in proptest::collection::vec(action(), 1..40)) {
        let mut rig = busy_rig();
        for action in &actions {
            rig.ask(action);
            let listed = rig.ask("C=*{AV=ROOT{AT{}}}").matches("C=").count();
            prop_assert_eq!(listed, rig.gateway.call_count().max(1));
        }
        rig.ask("C=*{W-S=*}");
        prop_assert_eq!((rig.gateway.call_count(), rig.gateway.bearer_counts().total), (0, 0));
    }

    #[test]
    fn a_damaged_request_gets_a_well_formed_answer(
        cases in proptest::collection::vec((action(), any::<(prop::sample::Index, u8)>()), 20),
    ) {
        let mut rig = busy_rig();
        for (id, (action, (at, octet))) in cases.iter().enumerate() {
            let mut message = format!("!/1 mgc T={id}{{{action}}}").into_bytes();
            *at.get_mut(&mut message) = *octet;
            rig.exchange(udp(2944), message);
        }
        prop_assert!(rig.history.iter().all(|message| text::parse(message).is_ok()));
    }
}

#[test]
fn media_holds_no_command_whatever_address_it_comes_from() {
    const COMMAND: &[u8] = b"!/1 mgc T=99{C=*{W-S=*}}";
    let mut rig = Rig::new("controllers = ['127.0.0.0/8']");
    rig.must(&format!("C=${{{}}}", leg(4000, "8")));
    for port in [16384, 2002, 50000] {
        let own = Peer { transport: Transport::Udp, address: ([127, 0, 0, 1], port).into() };
        assert!(rig.exchange(own, COMMAND).is_empty());
    }
    // The header of a multiplex can open a comment, which hides the RTP header.
    assert!(rig.exchange(udp(2944), [b";abcd\x80\x08rtp\n", COMMAND].concat()).is_empty());
    assert_eq!(rig.gateway.call_count(), 1);
    let to_ourselves = leg(2944, "8").replace("127.0.0.2", "127.0.0.1");
    assert_eq!(code(&rig.ask(&format!("C=1{{{to_ourselves}}}"))), Some(449));
}

#[test]
fn a_tap_of_the_api_does_not_get_a_command_refused() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{{}}}", leg(4000, "18")));
    let change = |json| serde_json::from_value(json).unwrap();
    let (call, tap) =
        (crate::model::CallId(1), serde_json::json!({ "type": "rtp", "codec": "G729" }));
    rig.gateway
        .change_call_as_guest(call, &change(serde_json::json!({ "terminations": [{}, tap] })))
        .unwrap();
    let to_gsm = "C=1{MF=rtp/1{M{R{\nc=IN IP4 127.0.0.2\nm=audio 4000 RTP/AVP 3\n}}}}";
    rig.must(to_gsm);
    assert_eq!(rig.keys(1, 0).codec_name(), "GSM");
    let rejoin = serde_json::json!({ "topology": [{ "from": 0, "to": 1, "flow": "bothway" }] });
    let refusal = rig.gateway.change_call_as_guest(call, &change(rejoin)).unwrap_err();
    assert_eq!(refusal.kind, crate::ErrorKind::Incompatible);
}
