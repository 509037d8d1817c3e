//! A controller for each front end, with one call of two legs.

use std::time::Duration;

use nbgw_signalling::ipbcp::bctp;
use nbgw_signalling::{h248, mgcp};
use serde_json::{Value, json};

use super::peer::{Kind, Peer, Wire, json_list, media_lines, numbered};
use crate::model::CallId;
use crate::view::CallView;
use crate::{Config, Gateway, Offline};

const SITE: &str = "
[[network]]
name = 'core'
address = '127.0.0.1'
ports = '16384-16399'
[[circuit]]
name = 'e1'
local_port = 50000
remote = '127.0.0.2:50000'
timeslots = '1'
packet_ms = 5
[transcoding]
dtx = false
[dataplane]
max_circuits = 1
[mgcp]
keepalive = false
[h248]
controller = '127.0.0.2:2944'
tokens = 'compact'
";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Front {
    Mgcp,
    H248,
    Http,
}

pub(super) struct Controller {
    pub front: Front,
    pub gateway: Gateway<Offline>,
    config: Config,
    mgcp: mgcp::Server,
    h248: h248::FrontEnd,
    transaction: u32,
    endpoint: &'static str,
    /// What each leg that has been made is called.
    names: Vec<String>,
    pub log: Vec<String>,
}

pub(super) const CALL: CallId = CallId(1);

fn after<'a>(text: &'a str, start: &str) -> &'a str {
    text.split_once(start).unwrap().1.split(['\r', '{', '}']).next().unwrap()
}

impl Controller {
    pub(super) fn new(front: Front) -> Self {
        let config = Config::parse(SITE).unwrap();
        let gateway = Gateway::offline(&config, Duration::ZERO).unwrap();
        let mgcp = mgcp::Server::new(config.mgcp.clone().unwrap(), &gateway, 0);
        let mut h248 = h248::FrontEnd::new(config.h248.clone().unwrap(), &gateway, 1);
        let registration =
            String::from_utf8(h248.poll_transmit(&gateway).unwrap().message).unwrap();
        let (names, log) = Default::default();
        let mut new =
            Self { front, gateway, config, mgcp, h248, transaction: 0, endpoint: "1", names, log };
        new.tell_h248(&format!("P={}{{C=-{{SC=ROOT}}}}", after(&registration, "\nT=")));
        new
    }

    pub(super) fn view(&self) -> Value {
        json!(CallView::of(&self.gateway, CALL).unwrap())
    }

    /// A restart must choose nothing anew. It may find a number free for an alias that H.248 has
    /// given up since the last change.
    pub(super) fn check_restart(&self) {
        let backend = Offline::new(&self.config, 1, Duration::ZERO);
        let mut next = Gateway::empty(&self.config, backend, 2);
        next.restore(self.gateway.state());
        let specs = |gateway: &Gateway<Offline>| {
            let bearers =
                gateway.call(CALL).unwrap().terminations().iter().filter_map(|it| it.bearer());
            bearers
                .map(|it| nbgw_engine::BearerSpec {
                    origin: Default::default(),
                    alias_payload_type: None,
                    ..*it.spec()
                })
                .collect::<Vec<_>>()
        };
        assert_eq!(specs(&next), specs(&self.gateway));
    }

    /// Adds or changes a leg, and has its peer read the answer. Says whether that was accepted.
    pub(super) fn offer(
        &mut self,
        leg: usize,
        peer: &mut Peer,
        random: &mut fastrand::Rng,
    ) -> bool {
        let accepted = match self.front {
            Front::Mgcp => self.by_mgcp(leg, peer, random),
            Front::H248 => self.by_h248(leg, peer, random),
            Front::Http => self.by_http(leg, peer, random),
        };
        if matches!(peer.kind, Kind::Nb | Kind::Timeslot) {
            peer.answer.clone_from(&peer.offer);
        }
        peer.reserved.clone_from(&peer.answer);
        accepted.is_some()
    }

    /// Tells a peer what the gateway now receives from it.
    pub(super) fn audit(&mut self, leg: usize, peer: &mut Peer) {
        let name = self.names[leg].clone();
        match self.front {
            _ if peer.kind != Kind::Plain => {}
            Front::Mgcp => {
                peer.read_answer(&self.ask_mgcp("AUCX", &format!("I: {name}\nF: LC")).unwrap())
            }
            Front::H248 => peer.read_answer(local(
                &self.ask_h248(&format!("C=1{{AV={name}{{AT{{M}}}}}}")).unwrap(),
            )),
            Front::Http => self.read_view(leg, peer),
        }
    }

    fn ask_mgcp(&mut self, verb: &str, rest: &str) -> Option<String> {
        self.transaction += 1;
        let text = format!("{verb} {} {}@mgw MGCP 1.0\n{rest}", self.transaction, self.endpoint);
        let mut reply = String::new();
        let from = ([127, 0, 0, 2], 2727).into();
        self.mgcp.handle_datagram(&mut self.gateway, from, text.as_bytes(), |it| {
            reply = String::from_utf8(it).unwrap()
        });
        self.log.extend([text, reply.clone()]);
        reply.starts_with("200").then_some(reply)
    }

    fn by_mgcp(&mut self, leg: usize, peer: &mut Peer, random: &mut fastrand::Rng) -> Option<()> {
        if peer.kind == Kind::Timeslot {
            self.endpoint = "ds/e1/1";
            self.names.push(String::new());
            return Some(());
        }
        // Osmocom's agents name the codecs first, and give the SDP later.
        if leg == self.names.len() && peer.kind == Kind::Plain && random.bool() {
            let names: Vec<_> = peer.offer.iter().map(|(_, wire)| wire.rtpmap()).collect();
            let reply = self
                .ask_mgcp("CRCX", &format!("C: 1\nM: recvonly\nL: p:20, a:{}", names.join(";")))?;
            self.names.push(after(&reply, "I: ").into());
        }
        let rest = format!("C: 1\nM: sendrecv\n\n{}", peer.sdp());
        let reply = match self.names.get(leg) {
            Some(name) => self.ask_mgcp("MDCX", &format!("I: {name}\n{rest}"))?,
            None => self
                .ask_mgcp("CRCX", &rest)
                .inspect(|it| self.names.push(after(it, "I: ").into()))?,
        };
        peer.read_answer(&reply);
        Some(())
    }

    fn tell_h248(&mut self, transaction: &str) -> String {
        let from =
            h248::Peer { transport: h248::Transport::Udp, address: ([127, 0, 0, 2], 2944).into() };
        self.h248.handle_message(
            &mut self.gateway,
            from,
            format!("!/1 mgc {transaction}").as_bytes(),
        );
        let sent: Vec<_> = std::iter::from_fn(|| self.h248.poll_transmit(&self.gateway)).collect();
        sent.first().map(|it| String::from_utf8(it.message.clone()).unwrap()).unwrap_or_default()
    }

    fn ask_h248(&mut self, action: &str) -> Option<String> {
        self.transaction += 1;
        let reply = self.tell_h248(&format!("T={}{{{action}}}", self.transaction));
        self.log.extend([action.into(), reply.clone()]);
        (!reply.contains("ER=")).then_some(reply)
    }

    fn by_h248(&mut self, leg: usize, peer: &mut Peer, random: &mut fastrand::Rng) -> Option<()> {
        let (sdp, (number, wire)) = (peer.sdp(), peer.offer[0]);
        let up = |number: &str| {
            format!(
                "L{{m=audio $ RTP/AVP {number} 120\na=rtpmap:{number} VND.3GPP.IUFP/16000\na=rtpmap:120 {}}}",
                wire.rtpmap()
            )
        };
        let descriptors = match peer.kind {
            Kind::Timeslot => "M{O{MO=SR}}".into(),
            Kind::Iu => format!("M{{O{{MO=SR,threegup/interface=RAN}},{},R{{{sdp}}}}}", up("110")),
            Kind::Nb => {
                let request = bctp::hex(&bctp::wrap(&ipbcp_request(peer.port, number)));
                format!("M{{O{{MO=SR}},{}}},E=1{{bt/TIND}},SG{{bt/BIT{{BIT={request}}}}}", up("$"))
            }
            Kind::Plain => {
                let [value, group] = [0; 2].map(|_| ["OFF", "ON"][random.usize(..2)]);
                let group = if value == "ON" { group } else { value };
                let ours = numbered(peer.offer.iter().map(|(_, wire)| *wire), random);
                let local = format!("L{{{}}},", media_lines("$", &ours));
                let local = if leg < self.names.len() || random.bool() { &local } else { "" };
                format!("M{{O{{MO=SR,RV={value},RG={group}}},{local}R{{{sdp}}}}}")
            }
        };
        let (context, new) = (
            if self.names.is_empty() { "$" } else { "1" },
            if peer.kind == Kind::Timeslot { "tdm/$" } else { "$" },
        );
        let command = self.names.get(leg).map_or(format!("A={new}"), |name| format!("MF={name}"));
        let reply = self.ask_h248(&format!("C={context}{{{command}{{{descriptors}}}}}"))?;
        if leg == self.names.len() {
            self.names.push(after(&reply, "{A=").into());
        }
        if peer.kind != Kind::Timeslot {
            peer.read_answer(local(&reply));
        }
        Some(())
    }

    fn by_http(&mut self, leg: usize, peer: &mut Peer, random: &mut fastrand::Rng) -> Option<()> {
        let address = |port| format!("127.0.0.2:{port}");
        let (remote, (number, wire)) = (address(peer.port), peer.offer[0]);
        let ours = numbered(peer.offer.iter().map(|(_, wire)| *wire), random);
        let keys = match peer.kind {
            Kind::Timeslot => {
                json!({ "type": "tdm", "circuit": "e1", "timeslot": 1, "codec": "PCMA" })
            }
            Kind::Iu => {
                json!({ "type": "iu", "codec": wire.rtpmap(), "remote": remote, "remote_payload_type": number })
            }
            Kind::Nb => json!({ "type": "nb", "codec": "PCMA" }),
            Kind::Plain => json!({
                "type": "rtp", "remote": remote, "remote_rtcp": peer.rtcp_port.map(address),
                "formats": if random.bool() { json_list(&ours) } else { json!([]) },
                "remote_formats": json_list(&peer.offer),
                "ptime_hint_ms": peer.ptime_ms, "max_ptime_ms": peer.max_ptime_ms.unwrap_or(0),
            }),
        };
        let change = crate::model::change_at(leg, serde_json::from_value(keys.clone()).unwrap());
        let outcome = match self.names.is_empty() {
            true => self.gateway.create_call(&change).map(drop),
            false => self.gateway.change_call_as_guest(CALL, &change),
        };
        self.log.push(format!("leg {leg}: {keys}\n{outcome:?}"));
        outcome.ok()?;
        self.names.resize(self.names.len().max(leg + 1), String::new());
        if peer.kind == Kind::Nb {
            let id = self.gateway.call(CALL).unwrap().terminations()[leg].id();
            let request = bctp::Pdu::parse(&bctp::wrap(&ipbcp_request(peer.port, number))).unwrap();
            assert_eq!(
                self.config.ipbcp.handle_pdu(&mut self.gateway, id, &request).unwrap().refusal,
                None
            );
        }
        if peer.kind != Kind::Timeslot {
            self.read_view(leg, peer);
        }
        Some(())
    }

    fn read_view(&self, leg: usize, peer: &mut Peer) {
        let view = &self.view()["terminations"][leg];
        let number = |key: &str| view[key].as_u64().map(|number| number as u8);
        let wire = match peer.kind {
            Kind::Plain => Wire::named(
                view["codec"].as_str().unwrap(),
                view["fmtp"].as_str().unwrap_or_default(),
            ),
            _ => peer.offer[0].1,
        };
        peer.to = view["local_port"].as_u64().unwrap() as u16;
        peer.answer = vec![(number("payload_type").unwrap(), wire)];
        if let Some(received) = number("dtmf_payload_type") {
            let sent = number("remote_dtmf_payload_type").unwrap_or(received);
            peer.answer
                .push((received, peer.offer.iter().find(|(number, _)| *number == sent).unwrap().1));
        }
    }
}

fn local(reply: &str) -> &str {
    reply.split_once("L{").unwrap().1.split('}').next().unwrap()
}

fn ipbcp_request(port: u16, number: u8) -> String {
    format!(
        "v=0\r\nc=IN IP4 127.0.0.2\r\na=ipbcp:1 Request\r\nm=audio {port} RTP/AVP {number}\r\na=rtpmap:{number} VND.3GPP.IUFP/16000\r\n"
    )
}
