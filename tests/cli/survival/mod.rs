//! A gateway's process when things go wrong, and when it is told to stop.

pub(crate) mod faults;
mod links;
mod restarts;
mod signals;

use std::net::{SocketAddr, UdpSocket};

use serde_json::{Value, json};

use crate::process::{Running, Site, receive, rtp};

pub(crate) const NETWORK: &str = "[[network]]\nname = 'core'\naddress = '127.0.0.1'\n";

/// A gateway whose calls survive it. `more` follows its network's keys.
pub(crate) fn lasting(site: &Site, more: &str) -> Running {
    site.run("nbgw.toml", &format!("state_dir = 'state'\n{NETWORK}{more}"))
}

pub(crate) fn lone_leg() -> Value {
    json!({ "terminations": [{ "type": "rtp" }] })
}

/// A relayed call, and its two peers.
struct Relay {
    speaker: UdpSocket,
    listener: UdpSocket,
    inlet: SocketAddr,
    sequence: u16,
}

impl Relay {
    /// The peers have `port`, and the even port after it.
    fn new(site: &Site, gateway: &mut Running, port: u16) -> Self {
        let [speaker, listener] =
            [port, port + 2].map(|port| site.socket(&format!("127.0.0.2:{port}")));
        let leg = |peer: &UdpSocket| json!({ "type": "rtp", "codec": "PCMA", "remote": peer.local_addr().unwrap() });
        let call =
            gateway.post("/v1/calls", json!({ "terminations": [leg(&speaker), leg(&listener)] }));
        let inlet = site.address(&format!("127.0.0.1:{}", call["terminations"][0]["local_port"]));
        Self { speaker, listener, inlet, sequence: 0 }
    }

    /// Sends one packet through, and gives it as it came out.
    fn carry(&mut self) -> Vec<u8> {
        self.sequence += 1;
        let payload = [self.sequence as u8; 160];
        let packet = rtp(8, self.sequence, u32::from(self.sequence) * 160, &payload);
        self.speaker.send_to(&packet, self.inlet).unwrap();
        let heard = receive(&self.listener);
        assert_eq!(heard[12..], payload);
        heard
    }
}

/// An MGCP call agent.
pub(crate) struct Agent {
    socket: UdpSocket,
    transaction: u32,
}

impl Agent {
    pub(crate) const TABLE: &str = "[mgcp]\nlisten = '127.0.0.1:2427'\n";

    pub(crate) fn new(site: &Site) -> Self {
        let socket = site.socket("127.0.0.1:2727");
        socket.connect(site.address("127.0.0.1:2427")).unwrap();
        Self { socket, transaction: 0 }
    }

    pub(crate) fn ask(&mut self, verb: &str, endpoint: &str, lines: &str) -> String {
        self.transaction += 1;
        let command = format!("{verb} {} {endpoint} MGCP 1.0\r\n{lines}", self.transaction);
        self.socket.send(command.as_bytes()).unwrap();
        String::from_utf8(receive(&self.socket)).unwrap()
    }

    pub(crate) fn create(&mut self) -> String {
        self.ask("CRCX", "rtpbridge/*@mgw", "C: 2f\r\nM: recvonly\r\nL: a:PCMA\r\n")
    }
}
