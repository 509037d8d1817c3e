use super::{LOCAL, Rig, code, leg};
use crate::model::{CallId, Direction, TerminationRequest, TerminationType};

#[test]
fn add_chooses_the_context_the_name_and_the_port() {
    let mut rig = Rig::new("");
    let reply = rig.ask(&format!("C=${{A=TDM/e1_0/2,A=${{M{{ST=3{{O{{MO=RC}},{LOCAL}}}}}}}}}"));
    let sdp = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
               m=audio 16384 RTP/AVP 8\r\n";
    assert_eq!(reply, format!("C=1{{A=tdm/e1_0/2,A=rtp/1{{M{{ST=3{{L{{\n{sdp}}}}}}}}}}}"));
    assert_eq!(rig.keys(1, 1).label.as_deref(), Some("h248 rtp/1"));
    assert_eq!(rig.keys(1, 0).timeslot, Some(2));
    assert_eq!(rig.keys(1, 0).direction, Some(Direction::Inactive));
    assert_eq!(rig.keys(1, 1).direction, Some(Direction::RecvOnly));
}

#[test]
fn a_free_timeslot_is_chosen_until_none_is_left() {
    let mut rig = Rig::new("");
    rig.must("C=${A=tdm/e1_0/1}");
    assert_eq!(rig.ask("C=${A=tdm/e1_0/$,A=tdm/$}"), "C=2{A=tdm/e1_0/2,A=tdm/e1_0/3}");
    assert_eq!(code(&rig.ask("C=${A=tdm/$}")), Some(432));
}

#[test]
fn wildcards_reach_what_they_match_and_only_h248_calls() {
    let mut rig = Rig::new("");
    rig.must("C=${A=tdm/e1_0/1,A=$},C=${A=$}");
    let foreign = TerminationRequest { kind: Some(TerminationType::Nb), ..Default::default() };
    rig.gateway.add_termination(None, foreign).unwrap();
    for (request, reply) in [
        ("C=-{AV=*{AT{}}}", "C=-{AV=tdm/e1_0/2,AV=tdm/e1_0/3}"),
        ("C=-{AV=tdm/*/3{AT{}}}", "C=-{AV=tdm/e1_0/3}"),
        ("C=*{AV=ROOT{AT{}}}", "C=1{AV=ROOT},C=2{AV=ROOT}"),
        ("C=*{AV=rtp/*{AT{}}}", "C=1{AV=rtp/1},C=2{AV=rtp/2}"),
        ("C=*{AV=tdm/e1_0/1{AT{}}}", "C=1{AV=tdm/e1_0/1}"),
        ("C=1{MF=*{M{O{MO=SR}}}}", "C=1{MF=tdm/e1_0/1,MF=rtp/1}"),
        ("C=*{W-S=*}", "C=*{S=*}"),
        ("C=*{AV=ROOT{AT{}}}", "C=*{AV=ROOT}"),
    ] {
        assert_eq!(rig.ask(request), reply);
    }
    assert_eq!(code(&rig.ask("C=3{S=*}")), Some(411));
    assert_eq!(rig.gateway.call_count(), 1);
}

#[test]
fn move_keeps_the_port_and_ends_the_emptied_context() {
    let mut rig = Rig::new("");
    rig.must("C=${A=$},C=${A=$}");
    let reply = rig.ask("C=2{TP{rtp/1,rtp/2,OW},CA{TP},MV=rtp/1{M{O{MO=SO}}}}");
    assert_eq!(reply, "C=2{TP{rtp/1,rtp/2,OW},MV=rtp/1}");
    assert_eq!(rig.keys(2, 1).local_port, Some(16384));
    assert_eq!(rig.keys(2, 1).direction, Some(Direction::SendOnly));
    assert_eq!(code(&rig.ask("C=1{AV=*{AT{}}}")), Some(411));
    assert_eq!(rig.ask("C=${MV=rtp/2}"), "C=3{MV=rtp/2}");
}

#[test]
fn context_properties_are_kept_and_audited() {
    let mut rig = Rig::new("");
    rig.must("C=${PR=3,EG,A=$,A=$,A=$}");
    rig.must("C=1{TP{rtp/3,*,IS,rtp/2,rtp/3,OW}}");
    let topology = "TP{rtp/1,rtp/2,BW,rtp/1,rtp/3,IS,rtp/2,rtp/3,OW}";
    assert_eq!(rig.ask("C=1{CA{TP,EG,PR}}"), format!("C=1{{PR=3,EG,{topology}}}"));
}

#[test]
fn an_audit_returns_what_was_set() {
    let mut rig = Rig::new("");
    rig.must("C=-{MF=tdm/e1_0/1{M{O{MO=LB,TDMC/EC=off}},E=9{g/*}}}");
    let expected = "AV=tdm/e1_0/1{M{TS{SI=IV},ST=1{O{MO=LB,tdmc/ec=off}}},E=9{g/cause}}";
    assert_eq!(rig.ask("C=-{AV=tdm/e1_0/1{AT{M,E,SG}}}"), format!("C=-{{{expected}}}"));
    rig.must("C=${A=tdm/e1_0/1}");
    assert_eq!(rig.ask("C=1{AV=tdm/e1_0/1{AT{M,E,SG}}}"), format!("C=1{{{expected}}}"));
    rig.must("C=1{S=*}");
    assert!(rig.ask("C=-{AV=tdm/e1_0/1{AT{M,E}}}").ends_with("O{MO=IN}}},E}}"));

    rig.must(&format!("C=${{{}}}", leg(4000, "0")));
    let reply = rig.ask("C=2{AV=rtp/1{AT{M,PG}}}");
    assert!(reply.contains("c=IN IP4 127.0.0.2\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0"), "{reply}");
    assert!(reply.contains("threegup-1"));
    assert!(rig.ask("C=-{AV=ROOT{AT{M}}}").contains("root/maxNumberOfContexts=8195"));
    assert!(rig.ask("C=2{AC=rtp/1{AT{SG}}}").contains("SG{gb/EstBNC,gb/RelBNC,bt/BIT"));
}

#[test]
fn a_failure_ends_the_transaction_unless_the_command_is_optional() {
    let mut rig = Rig::new("");
    let reply = rig.ask("C=${A=tdm/e1_0/1,A=tdm/e1_0/9,A=tdm/e1_0/2},C=${A=$}");
    let error = "A=tdm/e1_0/9{ER=430{\"tdm/e1_0/9: there is no such termination\"}}";
    assert_eq!(reply, format!("C=1{{A=tdm/e1_0/1,{error}}}"));
    assert_eq!(rig.ask("C=1{o-A=tdm/e1_0/9,A=tdm/e1_0/2}"), format!("C=1{{{error},A=tdm/e1_0/2}}"));
    assert_eq!(rig.gateway.call_count(), 1);
}

#[test]
fn a_call_cleared_through_the_api_is_reported_and_forgotten() {
    let mut rig = Rig::new("");
    rig.must("C=${A=$,A=tdm/e1_0/1}");
    rig.gateway.delete_call(CallId(1)).unwrap();
    rig.wait(200);
    let forced = "C=1{SC=rtp/1{SV{MT=FO,RE=\"905 Termination taken out of service\"}}}";
    assert_eq!(rig.take_reports(), [forced]);
    assert_eq!(code(&rig.ask("C=1{S=*}")), Some(411));
    assert_eq!(rig.ask("C=${A=tdm/e1_0/1}"), "C=2{A=tdm/e1_0/1}");
}

#[test]
fn a_call_with_no_media_times_out_where_configured() {
    let mut rig = Rig::new("[media]\ntimeout_ms = 2000");
    rig.must(&format!("C=${{{},{}}}", leg(4000, "8"), leg(4002, "8")));
    rig.wait(10_000);
    assert_eq!((rig.take_reports().len(), rig.gateway.call_count()), (2, 0));
}

#[test]
fn circuits_are_found_however_their_names_are_spelled() {
    let circuit = |name, port| {
        format!("[[circuit]]\nname = '{name}'\nlocal_port = {port}\nremote = '127.0.0.2:{port}'\n")
    };
    let mut rig = Rig::new(&(circuit("a-b", 50_002) + &circuit("c_d", 50_004)));
    rig.must("C=${A=tdm/a_b/31,A=tdm/c_d/1,A=tdm/e1_0/1}");
    for name in ["tdm/a_b/01", "tdm/a_b", "tdm/a_b/1/1", "x/a_b/1", "tdm/a_b/32"] {
        assert_eq!(code(&rig.ask(&format!("C=${{A={name}}}"))), Some(430), "{name}");
    }
}

#[test]
fn a_circuit_in_alarm_is_notified_once_and_is_out_of_service() {
    let mut rig = Rig::new("");
    rig.must("C=${A=tdm/e1_0/1{E=4{nt/netfail}}}");
    rig.wait(10_000);
    let reports = rig.take_reports();
    assert!(matches!(&reports[..], [one] if one.contains(":nt/netfail{cs=\"")), "{reports:?}");
    assert!(rig.ask("C=-{AV=tdm/e1_0/2{AT{M}}}").contains("SI=OS"));
}

#[test]
fn a_reply_that_cannot_fit_is_refused_before_anything_changes() {
    let mut rig = Rig::new("");
    for _ in 0..400 {
        rig.must("C=${A=$}");
    }
    assert_eq!(code(&rig.ask("C=*{S=*}")), Some(533));
    assert_eq!(code(&rig.ask("C=*{AV=*{AT{M,SA}}}")), Some(533));
    assert_eq!(rig.gateway.call_count(), 400);
    assert_eq!(rig.must("C=*{AV=*{AT{}}}").matches("AV=").count(), 400);
    rig.must("C=*{W-S=*}");
    assert_eq!(rig.gateway.call_count(), 0);
}

#[test]
fn echo_cancellation_is_refused_unless_the_operator_waives_it() {
    let actions =
        ["C=-{MF=tdm/e1_0/2", "C=${A=tdm/e1_0/3", "C=1{MF=tdm/e1_0/1", "C=${MV=tdm/e1_0/1"];
    for (key, expected) in [("", Some(449)), ("ignore_echo_cancellation = true", None)] {
        let mut rig = Rig::new(key);
        rig.must("C=${A=tdm/e1_0/1}");
        for action in actions {
            assert_eq!(code(&rig.ask(&[action, "{M{O{tdmc/ec=ON}}}}"].concat())), expected);
        }
        let audit = rig.must("C=*{AV=tdm/e1_0/1{AT{M}}}");
        assert_eq!(audit.contains("tdmc/ec=ON"), expected.is_none(), "{audit}");
    }
}
