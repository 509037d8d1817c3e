use nbgw_signalling::ipbcp::bctp;

use super::{Rig, code, peer, udp};
use crate::model::{Delivery, Direction, Init, Mux, TerminationType};
use crate::signalling::tests::ipbcp::REQUEST;

pub(super) const EVENTS: &str = "E=5{bt/TIND,gb/BNCChange,g/cause}";

pub(super) fn tunnel(message: &str) -> String {
    format!("SG{{bt/BIT{{BIT={}}}}}", bctp::hex(&bctp::wrap(message)))
}

fn tunnelled(report: &str) -> String {
    let hex = report.split_once(":bt/TIND{BIT=").expect(report).1.trim_end_matches('}');
    bctp::message(&bctp::octets(hex).unwrap()).unwrap().into()
}

fn established(context: u32) -> String {
    format!("C={context}{{N=rtp/1{{OE=5{{20231114T22132000:gb/BNCChange{{Type=Est}}}}}}}}")
}

#[test]
fn threegup_is_read_by_name_and_by_number() {
    for properties in [
        "threegup/mode=Supp,threegup/interface=cn,threegup/initdir=OUT,threegup/delerrsdu=NA,\
         threegup/upversions=[2,3]",
        "threegup/mode=2,threegup/interface=2,threegup/initdir=2,threegup/delerrsdu=3,\
         threegup/upversions=2",
    ] {
        let mut rig = Rig::new("nb_mux = 'compressed'");
        let reply =
            rig.must(&format!("C=${{A=${{M{{O{{{properties}}},L{{m=audio $ RTP/AVP 0}}}}}}}}"));
        assert!(reply.contains("a=rtpmap:97 VND.3GPP.IUFP/16000"), "{reply}");
        let keys = rig.keys(1, 0);
        assert_eq!((keys.kind, keys.codec_name()), (Some(TerminationType::Nb), "PCMU"));
        assert_eq!((keys.init, keys.mux), (Some(Init::Out), Some(Mux::Compressed)));
        assert_eq!(keys.erroneous_sdus, Some(Delivery::Unchecked));
        assert_eq!(keys.up_versions.as_deref(), Some(&[2][..]));
    }
}

#[test]
fn the_initiator_tunnels_a_request_and_takes_the_answer() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{A=${{M{{O{{MO=SR,bcp/BNCChar=IP/RTP}}}},{EVENTS},SG{{gb/EstBNC}}}}}}"));
    assert!(tunnelled(&rig.take_reports()[0]).contains("a=ipbcp:1 Request\r\nm=audio 16384"));
    rig.must(&format!("C=1{{MF=rtp/1{{{}}}}}", tunnel(&REQUEST.replace("Request", "Accepted"))));
    assert_eq!(rig.take_reports(), [established(1)]);
    assert_eq!(rig.keys(1, 0).remote, Some(peer(49170)));
    assert_eq!(code(&rig.ask("C=1{MF=rtp/1{SG{gb/EstBNC}}}")), Some(513));
    rig.must("C=1{MF=rtp/1{SG{gb/RelBNC{Generalcause=NR}}}}");
    assert_eq!(rig.keys(1, 0).direction, Some(Direction::Inactive));
}

#[test]
fn the_responder_accepts_once() {
    let mut rig = Rig::new("");
    rig.must(&format!("C=${{A=${{{EVENTS},{}}}}}", tunnel(REQUEST)));
    let reports = rig.take_reports();
    assert!(tunnelled(&reports[0]).contains("a=ipbcp:1 Accepted"));
    assert_eq!(reports[1..], [established(1)]);
    rig.must(&format!("C=1{{MF=rtp/1{{{}}}}}", tunnel(REQUEST)));
    let reports = rig.take_reports();
    assert!(reports.len() == 1 && tunnelled(&reports[0]).contains("a=ipbcp:1 Rejected"));
}

#[test]
fn tunnel_option_1_puts_the_notify_in_the_message_of_the_reply() {
    let mut rig = Rig::new("");
    let add =
        format!("!/1 mgc T=1{{C=${{A=${{M{{O{{bt/TunOpt=1}}}},{EVENTS},SG{{gb/EstBNC}}}}}}}}");
    let sent = rig.exchange(udp(2944), add);
    let [message] = &sent[..] else { panic!("{sent:?}") };
    let notify = &message[message.find("}T=").unwrap() + 1..];
    assert!(message.starts_with("P=1{") && tunnelled(notify).contains("Request"));
    assert_eq!(rig.listen(200), [(200, 2944, notify.into())]);
}

#[test]
fn failures_are_notified_once_with_their_cause() {
    let mut rig = Rig::new("[ipbcp]\ntimeout_ms = 2000");
    let only_cause = |rig: &mut Rig, millis, cause: &str| {
        rig.wait(millis);
        let mut reports = rig.take_reports();
        reports.retain(|report| report.contains("g/cause"));
        assert!(matches!(&reports[..], [one] if one.contains(cause)), "{reports:?}");
    };
    rig.must(&format!("C=${{A=${{M{{O{{threegup/initdir=Out}}}},{EVENTS},SG{{gb/EstBNC}}}}}}"));
    only_cause(&mut rig, 2100, "Generalcause=FT,Failurecause=\"the IPBCP Request was not");
    rig.must("C=1{MF=rtp/1{SG{gb/EstBNC}}}");
    rig.must(&format!("C=1{{MF=rtp/1{{{}}}}}", tunnel("a=ipbcp:1 Rejected")));
    only_cause(&mut rig, 3000, "Generalcause=IW,Failurecause=\"the peer rejected");
    rig.must(&format!("C=1{{MF=rtp/1{{{}}}}}", tunnel(REQUEST)));
    only_cause(&mut rig, 10_000, "the UP Initialisation failed");
}
