//! The front end on a gateway without sockets: it is at 127.0.0.1, and its peers at 127.0.0.2.

mod association;
mod bearers;
mod commands;
mod data;
mod judges;
mod media;
mod negotiation;
mod refusals;
mod restart;
mod slices;

use std::net::SocketAddr;
use std::time::Duration;

use nbgw_signalling::h248::text::{self, Style, Token};
use nbgw_signalling::h248::{FrontEnd, Peer, Transmit, Transport};

use crate::model::{Backend, CallId, TerminationRequest};
use crate::{Config, Gateway, Offline};

const SITE: &str = "
[[network]]
name = 'core'
address = '127.0.0.1'
mux_port = 2002
[[circuit]]
name = 'E1-0'
network = 'core'
local_port = 50000
remote = '127.0.0.2:50000'
timeslots = '1-3'
packet_ms = 5
";

/// Chooses an A-law port.
const LOCAL: &str = "L{\nv=0\nc=IN IP4 $\nm=audio $ RTP/AVP 8\n}";

struct Rig {
    gateway: Gateway<Offline>,
    front: FrontEnd,
    last_id: u32,
    /// Everything that the front end has sent.
    history: Vec<Vec<u8>>,
    /// The actions of its requests, which the rig has answered.
    reports: Vec<String>,
}

fn udp(port: u16) -> Peer {
    Peer { transport: Transport::Udp, address: peer(port) }
}

fn peer(port: u16) -> SocketAddr {
    ([127, 0, 0, 2], port).into()
}

/// An Add of a two-way RTP termination whose peer has `port`.
fn leg(port: u16, format: &str) -> String {
    format!("A=${{M{{O{{MO=SR}},R{{\nc=IN IP4 127.0.0.2\nm=audio {port} RTP/AVP {format}\n}}}}}}")
}

impl Rig {
    /// `more` follows the keys of `[h248]`.
    fn unregistered(more: &str) -> Self {
        let text = format!("{SITE}[h248]\ncontroller = '127.0.0.2:2944'\n{more}");
        let config = Config::parse(&text).unwrap();
        let gateway = Gateway::offline(&config, Duration::from_secs(1_700_000_000)).unwrap();
        let front = FrontEnd::new(config.h248.unwrap(), &gateway, 1);
        Self { gateway, front, last_id: 0, history: Vec::new(), reports: Vec::new() }
    }

    fn new(more: &str) -> Self {
        let mut rig = Self::unregistered(&format!("tokens = 'compact'\n{more}"));
        rig.wait(0);
        assert_eq!(rig.take_reports().len(), 1);
        rig
    }

    fn sent(&mut self) -> Vec<Transmit> {
        let sent: Vec<_> = std::iter::from_fn(|| self.front.poll_transmit(&self.gateway)).collect();
        self.history.extend(sent.iter().map(|transmit| transmit.message.clone()));
        sent
    }

    /// Delivers a message, and gives those that it brings about, without their headers.
    fn exchange(&mut self, from: Peer, message: impl AsRef<[u8]>) -> Vec<String> {
        self.front.handle_message(&mut self.gateway, from, message.as_ref());
        while self.front.is_busy() {
            self.front.resume(&mut self.gateway);
        }
        self.sent().iter().map(body).collect()
    }

    /// The action replies to a transaction of `actions`.
    #[track_caller]
    fn ask(&mut self, actions: &str) -> String {
        self.last_id += 1;
        let mut sent = self.exchange(udp(2944), format!("!/1 mgc T={}{{{actions}}}", self.last_id));
        let reply = sent.remove(0);
        sent.iter().for_each(|request| self.answer(request));
        let actions = reply.strip_prefix(&format!("P={}{{", self.last_id)).expect(&reply);
        actions.strip_suffix('}').unwrap().into()
    }

    #[track_caller]
    fn must(&mut self, actions: &str) -> String {
        let reply = self.ask(actions);
        assert!(!reply.contains("ER="), "{reply}");
        reply
    }

    fn answer(&mut self, request: &str) {
        let (id, action) = request.strip_prefix("T=").unwrap().split_once('{').unwrap();
        self.reports.push(action.strip_suffix('}').unwrap().into());
        let reply = format!("!/1 mgc P={id}{{C=-{{N=ROOT}}}}");
        self.front.handle_message(&mut self.gateway, udp(2944), reply.as_bytes());
    }

    fn take_reports(&mut self) -> Vec<String> {
        std::mem::take(&mut self.reports)
    }

    /// Goes on to the next deadline, if it is within `end`.
    fn step(&mut self, end: Duration) -> Option<Vec<Transmit>> {
        let now = self.gateway.backend().now();
        let wait = self.front.poll_deadline().map(|due| Duration::from_nanos((due - now).0));
        let due = wait.map(|wait| self.gateway.elapsed() + wait).filter(|due| *due <= end);
        self.gateway.run_until(due.unwrap_or(end));
        due.map(|_| self.sent())
    }

    /// Lets time pass with a controller that answers.
    fn wait(&mut self, millis: u64) {
        let end = self.gateway.elapsed() + Duration::from_millis(millis);
        while let Some(sent) = self.step(end) {
            sent.iter().for_each(|request| self.answer(&body(request)));
        }
    }

    /// Lets time pass with no answers, and gives each message with its time and its port.
    fn listen(&mut self, millis: u64) -> Vec<(u128, u16, String)> {
        let (end, mut all) = (self.gateway.elapsed() + Duration::from_millis(millis), Vec::new());
        while let Some(sent) = self.step(end) {
            let now = self.gateway.elapsed().as_millis();
            all.extend(sent.iter().map(|sent| (now, sent.to.address.port(), body(sent))));
        }
        all
    }

    fn keys(&self, call: u32, position: usize) -> &TerminationRequest {
        self.gateway.call(CallId(call)).unwrap().terminations()[position].request()
    }

    /// All that a controller's command can change in the call model.
    fn snapshot(&self) -> String {
        let calls: Vec<_> = self.gateway.calls(None).collect();
        format!("{calls:?} {:?}", self.gateway.port_blocks(nbgw_engine::NetworkId(0)))
    }
}

fn body(transmit: &Transmit) -> String {
    str::from_utf8(&transmit.message).unwrap().split_once('\n').unwrap().1.into()
}

/// The first error code in a reply.
fn code(reply: &str) -> Option<u32> {
    let message = text::parse(format!("!/1 mg x{{{reply}}}").as_bytes()).unwrap();
    message.items[0].find(Token::Error)?.number()
}

#[test]
fn a_reply_has_the_tokens_of_its_request() {
    let mut rig = Rig::new("");
    rig.exchange(udp(2944), "megaco/1 mgc transaction=1{context=-{auditvalue=Root{audit{}}}}");
    let long =
        "MEGACO/1 [127.0.0.1]:2944\nReply = 1 {\n  Context = - {\n    AuditValue = ROOT\n  }\n}\n";
    assert_eq!(str::from_utf8(rig.history.last().unwrap()), Ok(long));
    rig.exchange(udp(2944), "!/1 mgc T=2{C=-{AV=ROOT{AT{}}}}");
    let reply = rig.history.last().unwrap();
    assert_eq!(reply, b"!/1 [127.0.0.1]:2944\nP=2{C=-{AV=ROOT}}");
    assert_eq!(text::parse(reply).unwrap().style, Style::Compact);
}
