//! rtpengine in user space, driven by its ng protocol.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::process::Process;
use super::{Addresses, Call, Launch, Subject, sdp};
use crate::site::Side;

/// On the loopback of the subject's own namespace.
const CONTROL: &str = "127.0.0.1:2223";

/// One thread for its one core, no logging, and no timer that would end a resting call.
const SETTINGS: [&str; 14] = [
    "--config-file=none",
    "--foreground",
    "--log-stderr",
    "--log-level=2",
    "--table=-1",
    "--num-threads=1",
    "--media-num-threads=0",
    "--endpoint-learning=off",
    "--delete-delay=0",
    "--timeout=86400",
    "--silent-timeout=86400",
    "--offer-timeout=86400",
    "--port-min=4000",
    "--port-max=65000",
];

pub(super) struct Rtpengine {
    process: Process,
    ng: Ng,
    /// The call id of each call. None is used twice, as a deleted call lingers for a moment.
    calls: Vec<String>,
}

struct Ng {
    socket: UdpSocket,
    cookie: u64,
}

impl Rtpengine {
    pub(super) fn start(launch: &Launch<'_>) -> Result<Self> {
        let mut command = Command::new("rtpengine");
        command.args(SETTINGS).arg(format!("--listen-ng={CONTROL}"));
        command.arg(format!("--interface={}", launch.topology.lanes(Side::A)[0].subject));
        let mut process = Process::spawn("rtpengine", &mut command, "", launch.cores)?;
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.connect(CONTROL)?;
        socket.set_read_timeout(Some(Duration::from_secs(20)))?;
        let mut ng = Ng { socket, cookie: 0 };
        process.wait_for(|_| ng.request(&[("command", "ping")]).ok())?;
        Ok(Self { process, ng, calls: Vec::new() })
    }

    fn add_one(&mut self, call: &Call) -> Result<Addresses> {
        let [a, b] = sdp::media_of(call)?.map(|media| sdp::describe(&media));
        let id = format!("bench-{}", self.ng.cookie);
        let common = [("call-id", &id[..]), ("from-tag", "a"), ("ICE", "remove")];
        let offer = [("command", "offer"), ("sdp", &a)];
        let answer = [("command", "answer"), ("sdp", &b), ("to-tag", "b")];
        // Each rewritten description goes on to the other side, and tells it where to send.
        let for_b = sdp::address_in(&self.ng.request(&[&common[..], &offer].concat())?)?;
        let for_a = sdp::address_in(&self.ng.request(&[&common[..], &answer].concat())?)?;
        self.calls.push(id);
        Ok([Some(for_a), Some(for_b)])
    }
}

impl Ng {
    /// Sends a bencoded dictionary of strings, and gives the answer as it came.
    fn request(&mut self, entries: &[(&str, &str)]) -> Result<String> {
        self.cookie += 1;
        let string = |text: &str| format!("{}:{text}", text.len());
        let body: String =
            entries.iter().map(|(key, value)| string(key) + &string(value)).collect();
        self.socket.send(format!("{} d{body}e", self.cookie).as_bytes())?;
        let mut buffer = [0; 16_384];
        let length = self.socket.recv(&mut buffer).context("rtpengine did not answer")?;
        let answer = String::from_utf8_lossy(&buffer[..length]).into_owned();
        ensure!(!answer.contains("6:result5:error"), "rtpengine refused: {answer}");
        Ok(answer)
    }
}

impl Subject for Rtpengine {
    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        calls.iter().map(|call| self.add_one(call)).collect()
    }

    fn truncate(&mut self, calls: u32) -> Result<()> {
        for id in self.calls.split_off(calls as usize) {
            self.ng.request(&[("command", "delete"), ("call-id", &id)])?;
        }
        Ok(())
    }

    fn cpu_seconds(&mut self) -> Result<f64> {
        self.process.cpu_seconds()
    }
}
