use std::time::Duration;

use nbgw_engine::TerminationId;
use nbgw_signalling::ipbcp::bctp::{self, Pdu};
use nbgw_signalling::ipbcp::*;
use proptest::prelude::*;

use crate::model::{Failure, Handshake, TerminationRequest, TerminationType};
use crate::{Config, ErrorKind, Gateway, Offline};

/// The example of TS 29.414 6.3.3.5, with the session lines that it leaves out.
pub(crate) const REQUEST: &str = "v=0\r\no=- 0 0 IN IP4 127.0.0.2\r\ns=-\r\nc=IN IP4 127.0.0.2\r\n\
    t=0 0\r\na=ipbcp:1 Request\r\nm=audio 49170 RTP/AVP 97\r\n\
    a=rtpmap:97 VND.3GPP.IUFP/16000\r\na=fmtp:97 pcmptime=20\r\n";

struct Side {
    gateway: Gateway<Offline>,
    ipbcp: Settings,
    id: TerminationId,
}

impl Side {
    fn new(address: &str, pcm_20ms: bool) -> Self {
        let text = format!(
            "[ipbcp]\npcm_20ms = {pcm_20ms}\n[[network]]\nname = 'n'\naddress = '{address}'"
        );
        let config = Config::parse(&text).unwrap();
        let mut gateway = Gateway::offline(&config, Duration::ZERO).unwrap();
        let keys = TerminationRequest { kind: Some(TerminationType::Nb), ..Default::default() };
        let (_, id) = gateway.add_termination(None, keys).unwrap();
        Self { gateway, ipbcp: config.ipbcp, id }
    }

    fn request(&mut self) -> Vec<u8> {
        self.ipbcp.request_bearer(&mut self.gateway, self.id).unwrap()
    }

    fn take(&mut self, pdu: &[u8]) -> Response {
        self.ipbcp.handle_pdu(&mut self.gateway, self.id, &Pdu::parse(pdu).unwrap()).unwrap()
    }

    fn answer(&mut self, text: &str) -> String {
        bctp::message(&self.take(&bctp::wrap(text)).answer.unwrap()).unwrap().into()
    }

    fn state(&self) -> Handshake {
        handshake(&self.gateway, self.id).unwrap()
    }

    fn keys(&self) -> TerminationRequest {
        self.gateway.termination(self.id).unwrap().request().clone()
    }

    fn packet_octets(&mut self, codec: &str) -> Option<u16> {
        let change = TerminationRequest { codec: Some(codec.into()), ..Default::default() };
        self.gateway.modify_termination(self.id, change).unwrap();
        self.gateway.termination(self.id).unwrap().bearer().unwrap().spec().packet_octets
    }
}

fn accepted() -> String {
    REQUEST.replace("Request", "Accepted")
}

#[test]
fn the_request_is_that_of_the_standard() {
    let request = Side::new("127.0.0.2", true).request();
    assert_eq!(request, [b"\x20\x20", REQUEST.replace("49170", "16384").as_bytes()].concat());
}

#[test]
fn the_recorded_request_is_accepted_with_its_payload_type() {
    let Some(items) = nbgw_testkit::corpus_items("ipbcp/request-bctp.hex") else { return };
    let mut side = Side::new("192.0.2.1", true);
    let answer = side.take(&items[0]).answer.unwrap();
    let end = "a=ipbcp:1 Accepted\r\nm=audio 16384 RTP/AVP 100\r\n\
               a=rtpmap:100 VND.3GPP.IUFP/16000\r\n";
    assert!(answer.ends_with(end.as_bytes()));
    assert_eq!(side.keys().remote.map(|remote| remote.port()), Some(40072));
}

#[test]
fn twenty_ms_needs_both_ends_and_pcm() {
    for (first, second) in [(false, false), (false, true), (true, false), (true, true)] {
        let (mut a, mut b) = (Side::new("::1", first), Side::new("2001:db8::2", second));
        let answer = b.take(&a.request()).answer.unwrap();
        assert_eq!(bctp::message(&answer).unwrap().contains("pcmptime=20"), first && second);
        assert!(a.take(&answer).answer.is_none());
        assert_eq!(a.keys().remote, "[2001:db8::2]:16384".parse().ok());
        for side in [&mut a, &mut b] {
            assert_eq!(side.state(), Handshake::Established);
            assert_eq!(side.packet_octets("PCMA"), Some(if first && second { 160 } else { 40 }));
            assert_eq!(side.packet_octets("CLEARMODE"), Some(40));
        }
    }
}

#[test]
fn twenty_ms_that_was_not_offered_is_not_used() {
    let mut side = Side::new("127.0.0.1", false);
    side.request();
    side.take(&bctp::wrap(&accepted()));
    assert_eq!((side.state(), side.packet_octets("PCMA")), (Handshake::Established, Some(40)));
}

#[test]
fn a_request_that_breaks_a_field_rule_is_rejected() {
    let mut side = Side::new("127.0.0.1", true);
    let before = side.keys();
    for (right, wrong, cause) in [
        ("0 IN IP4 127.0.0.2", "0 IN IP4 127.0.0.3", "6.3.3.3"),
        ("c=IN IP4 127.0.0.2\r\n", "", "6.3.3.3"),
        ("m=audio", "m=data", "6.3.3.4"),
        ("RTP/AVP", "RTP/SAVP", "6.3.3.4"),
        ("AVP 97", "AVP 97 98", "6.3.3.4"),
        ("97", "95", "6.3.3.4"),
        ("49170", "49171", "6.2.2"),
        ("IUFP/16000", "IUFP/8000", "6.3.3.5"),
        ("VND.3GPP.IUFP", "AMR-WB", "6.3.3.5"),
        ("IP4 127.0.0.2", "IP6 ::2", "cannot be reached"),
        ("s=-", "nonsense", "nonsense"),
    ] {
        let Response { answer, refusal } = side.take(&bctp::wrap(&REQUEST.replace(right, wrong)));
        assert_eq!(Pdu::parse(&answer.unwrap()), Ok(Pdu::Ipbcp(Message::Rejected)), "{wrong}");
        assert!(refusal.as_ref().unwrap().contains(cause), "{refusal:?}");
        assert_eq!((side.state(), side.keys()), (Handshake::Idle, before.clone()));
    }
}

#[test]
fn the_session_name_and_other_attributes_are_ignored() {
    for lines in ["a=ptime:5\na=x\n\0", "a=ptime:x\n", "a=ptime:20.5\n", "a=rtcp:x\na=y:\x01\n"] {
        let text = REQUEST.replace("s=-", "s=any").replace('\r', "") + lines;
        assert!(
            Side::new("127.0.0.1", true).answer(&text).contains("a=ipbcp:1 Accepted"),
            "{lines}"
        );
    }
}

#[test]
fn another_version_is_answered_with_confused() {
    let mut side = Side::new("127.0.0.1", true);
    assert!(side.answer(&REQUEST.replace("ipbcp:1", "ipbcp:2")).contains("a=ipbcp:1 Confused"));
    assert_eq!(side.state(), Handshake::Idle);
}

#[test]
fn a_bearer_cannot_be_modified() {
    let mut side = Side::new("127.0.0.1", true);
    side.answer(REQUEST);
    let before = side.keys();
    assert!(side.answer(&REQUEST.replace("49170", "49172")).contains("Rejected"));
    assert_eq!(
        side.ipbcp.request_bearer(&mut side.gateway, side.id).unwrap_err().kind,
        ErrorKind::Immutable
    );
    assert_eq!((side.state(), side.keys()), (Handshake::Established, before));
}

#[test]
fn a_released_bearer_is_silent_and_its_port_rests() {
    let mut side = Side::new("127.0.0.1", true);
    side.answer(REQUEST);
    let keys = side.keys();
    side.gateway.remove_termination(side.id).unwrap();
    side.gateway.take_sent();
    let again = side.gateway.add_termination(None, keys.clone());
    assert_eq!(again.unwrap_err().kind, ErrorKind::PortInUse);
    side.gateway.run_until(Duration::from_secs(10));
    assert_eq!(side.gateway.take_sent(), []);
    side.gateway.add_termination(None, keys).unwrap();
}

#[test]
fn a_crossing_request_is_rejected_and_ours_stands() {
    let mut side = Side::new("127.0.0.1", true);
    side.request();
    assert!(side.answer(REQUEST).contains("Rejected"));
    assert!(matches!(side.state(), Handshake::Requested { .. }));
}

#[test]
fn each_bad_answer_fails_the_request() {
    let echo = "it does not echo the payload type (TS 29.414 6.3.3.4)";
    let mut side = Side::new("127.0.0.1", true);
    for (answer, failure) in [
        (bctp::wrap("a=ipbcp:1 Rejected"), Failure::Rejected),
        (bctp::wrap("a=ipbcp:2 Confused"), Failure::Confused),
        (vec![0x20, 0x60], Failure::Tunnel),
        (bctp::wrap(&accepted().replace("97", "98")), Failure::Unacceptable(echo.into())),
    ] {
        side.request();
        assert!(side.take(&answer).answer.is_none());
        assert_eq!((side.state(), side.keys().remote), (Handshake::Failed(failure), None));
    }
}

#[test]
fn an_answer_after_the_timer_is_discarded() {
    let mut side = Side::new("127.0.0.1", true);
    side.request();
    side.gateway.run_until(Duration::from_millis(4999));
    assert!(matches!(side.state(), Handshake::Requested { .. }));
    side.gateway.run_until(Duration::from_millis(5000));
    assert!(side.take(&bctp::wrap(&accepted())).refusal.is_some());
    assert_eq!(side.state(), Handshake::Failed(Failure::Timeout));
}

#[test]
fn bctp_reports_what_it_does_not_carry() {
    let mut side = Side::new("127.0.0.1", true);
    assert_eq!(side.take(b"\x21\x20v=0").answer.unwrap(), [0x60, 0x20]);
    assert_eq!(side.take(b"\x20\x21v=0").answer.unwrap(), [0x20, 0x61]);
    assert!(side.take(b"\x60\x20").answer.is_none());
    assert!(side.take(&[b"\x01\x20", REQUEST.as_bytes()].concat()).refusal.is_none());
    for wrong in ["", "20", "2020", "202", "20+0", "2020é"] {
        assert!(Pdu::from_hex(wrong).is_err(), "{wrong}");
    }
    assert!(Message::parse(&format!("{REQUEST:2049}")).is_err());
}

proptest! {
    #[test]
    fn any_end_is_read_as_it_was_written(
        ip: std::net::IpAddr, port in 1u16.., payload_type in 96u8..128, pcm_20ms: bool,
    ) {
        prop_assume!(!ip.is_unspecified());
        let end = End { address: (ip, port).into(), payload_type, pcm_20ms };
        let hex = bctp::hex(&bctp::wrap(&end.write("Request")));
        prop_assert_eq!(Pdu::from_hex(&hex), Ok(Pdu::Ipbcp(Message::Request(Ok(end)))));
    }

    #[test]
    fn a_damaged_request_never_yields_an_end_that_breaks_the_rules(
        damage in proptest::collection::vec((0..REQUEST.len() + 2, any::<u8>()), 1..4),
    ) {
        let mut pdu = bctp::wrap(REQUEST);
        damage.into_iter().for_each(|(at, octet)| pdu[at] = octet);
        if let Ok(Pdu::Ipbcp(Message::Request(Ok(end)))) = Pdu::parse(&pdu) {
            prop_assert!((96..128).contains(&end.payload_type) && end.address.port() != 0);
        }
    }
}
