//! A gateway at 127.0.0.1 on a virtual clock, whose agent and peers are at 127.0.0.2.

mod bad_input;
mod connections;
mod media;
mod negotiation;
mod networks;
mod restart;
mod slices;
pub(super) mod speech;
mod timeslots;
mod wire;

use std::net::SocketAddr;
use std::time::Duration;

use nbgw_signalling::mgcp::Server;

use crate::{Config, Gateway, Offline};

const NETWORK: &str = "[[network]]\nname = 'core'\naddress = '127.0.0.1'\nmux_port = 2002\n";
const CIRCUIT: &str = "[[circuit]]\nname = 'e1-0'\nlocal_port = 50000\n\
                       remote = '127.0.0.2:50000'\ntimeslots = '1-2'\npacket_ms = 5\n";
const ANY: &str = "rtpbridge/*@mgw";

struct Rig {
    gateway: Gateway<Offline>,
    server: Server,
    transaction: u32,
    /// Every datagram to and from the agent.
    transcript: Vec<String>,
}

/// A connection, as its agent knows it.
#[derive(Clone, Debug, PartialEq)]
struct Leg {
    endpoint: String,
    id: String,
    local: SocketAddr,
}

impl Rig {
    /// `more` follows the line `[mgcp]`.
    fn new(more: &str) -> Self {
        Self::with_config(&format!("{NETWORK}[mgcp]\n{more}"))
    }

    fn with_config(text: &str) -> Self {
        let config = Config::parse(text).unwrap();
        let gateway = Gateway::offline(&config, Duration::ZERO).unwrap();
        let server = Server::new(config.mgcp.unwrap(), &gateway, 0xab0);
        Self { gateway, server, transaction: 100, transcript: Vec::new() }
    }

    fn deliver(&mut self, from: SocketAddr, datagram: &[u8]) -> Vec<String> {
        let mut replies = Vec::new();
        let keep = |reply| replies.push(String::from_utf8(reply).unwrap());
        self.server.handle_datagram(&mut self.gateway, from, datagram, keep);
        while self.server.is_busy() {
            let reply = self.server.resume(&mut self.gateway);
            replies.extend(reply.map(|(_, reply)| String::from_utf8(reply).unwrap()));
        }
        self.transcript.push(String::from_utf8_lossy(datagram).into());
        self.transcript.extend(replies.clone());
        replies
    }

    #[track_caller]
    fn send(&mut self, datagram: &str) -> String {
        let [reply] = self.deliver(peer(2727), datagram.as_bytes()).try_into().unwrap();
        reply
    }

    #[track_caller]
    fn ask(&mut self, verb: &str, endpoint: &str, rest: &str) -> String {
        self.transaction += 1;
        let text = format!("{verb} {} {endpoint} MGCP 1.0\n{rest}", self.transaction);
        self.send(&text.replace('\n', "\r\n"))
    }

    #[track_caller]
    fn on(&mut self, verb: &str, leg: &Leg, rest: &str) -> String {
        self.ask(verb, &leg.endpoint, &format!("I: {}\n{rest}", leg.id))
    }

    /// Creates a connection in call `2f`.
    #[track_caller]
    fn create(&mut self, endpoint: &str, mode: &str, rest: &str) -> Leg {
        let reply = self.ask("CRCX", endpoint, &format!("C: 2f\nM: {mode}\n{rest}"));
        assert_eq!(code(&reply), 200, "{reply}");
        let endpoint = line(&reply, "Z: ").unwrap_or(endpoint).into();
        Leg { endpoint, id: line(&reply, "I: ").unwrap().into(), local: address(&reply) }
    }

    #[track_caller]
    fn modify(&mut self, leg: &Leg, rest: &str) -> String {
        let reply = self.on("MDCX", leg, rest);
        assert_eq!(code(&reply), 200, "{reply}");
        reply
    }

    /// A bridge whose peers are at ports 4000 and 4002.
    fn bridge(&mut self, a: &str, b: &str) -> (Leg, Leg) {
        let first = self.create(ANY, "sendrecv", &sdp(4000, a));
        let second = self.create(&first.endpoint, "sendrecv", &sdp(4002, b));
        (first, second)
    }

    fn wait(&mut self, millis: u64) {
        self.gateway.run_until(self.gateway.elapsed() + Duration::from_millis(millis));
    }

    /// Delivers a packet from a peer's port, and gives the RTP that it causes, by port.
    fn speak(&mut self, from: u16, leg: &Leg, packet: &[u8]) -> Vec<(u16, Vec<u8>)> {
        self.gateway.take_sent();
        assert!(self.gateway.receive(peer(from), leg.local, packet));
        self.heard()
    }

    fn heard(&mut self) -> Vec<(u16, Vec<u8>)> {
        let sent = self.gateway.take_sent().into_iter().map(|sent| (sent.to.port(), sent.payload));
        sent.filter(|(port, _)| port % 2 == 0).collect()
    }

    /// The ports that a packet reaches.
    fn reach(&mut self, from: u16, leg: &Leg, packet: &[u8]) -> Vec<u16> {
        self.speak(from, leg, packet).into_iter().map(|(port, _)| port).collect()
    }

    /// All that the model holds, to show that a refusal has changed nothing.
    fn state(&self) -> String {
        let calls: Vec<_> = self.gateway.calls(None).collect();
        format!("{calls:?} {:?}", self.gateway.port_blocks(nbgw_engine::NetworkId(0)))
    }
}

fn peer(port: u16) -> SocketAddr {
    ([127, 0, 0, 2], port).into()
}

/// `formats` ends the `m=` line, and may go on with attributes.
fn sdp(port: u16, formats: &str) -> String {
    let head = "\nv=0\no=- 2f 23 IN IP4 127.0.0.2\ns=-\nc=IN IP4 127.0.0.2\nt=0 0";
    format!("{head}\nm=audio {port} RTP/AVP {formats}\n")
}

fn code(reply: &str) -> u16 {
    reply[..3].parse().unwrap()
}

fn line<'a>(reply: &'a str, start: &str) -> Option<&'a str> {
    reply.split("\r\n").find_map(|line| line.strip_prefix(start))
}

fn address(reply: &str) -> SocketAddr {
    let ip = line(reply, "c=IN IP").unwrap()[2..].parse().unwrap();
    SocketAddr::new(
        ip,
        line(reply, "m=audio ").unwrap().split(' ').next().unwrap().parse().unwrap(),
    )
}

/// The reply's media lines, after the port.
fn formats(reply: &str) -> String {
    reply.split_once("RTP/AVP ").unwrap().1.trim_end().replace("\r\n", "\n")
}

/// The packet with this number in a stream of 20 ms packets at 8 kHz.
fn rtp(payload_type: u8, number: u16, payload: &[u8]) -> Vec<u8> {
    let timestamp = (u32::from(number) * 160).to_be_bytes();
    [&[0x80, payload_type][..], &number.to_be_bytes(), &timestamp, b"peer", payload].concat()
}

fn alaw(number: u16) -> Vec<u8> {
    rtp(8, number, &[0x2a; 160])
}

/// The sequence number, timestamp and SSRC.
fn numbers(packet: &[u8]) -> (u16, u32, u32) {
    let header = nbgw_wire::rtp::Packet::parse(packet).unwrap().header;
    (header.sequence, header.timestamp, header.ssrc)
}
