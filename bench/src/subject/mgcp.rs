//! An MGCP call agent (RFC 3435) that bridges two RTP connections on an `rtpbridge` endpoint.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::process::Process;
use super::{Addresses, Call, Subject, sdp};
use crate::far::SdpMedia;

/// On the loopback of the subject's own namespace.
pub(super) const PORT: u16 = 2427;
const DOMAIN: &str = "mgw";
/// Commands in flight: few enough that no socket buffer overflows, so none is repeated.
const WINDOW: usize = 32;

/// A gateway, and the call agent that drives it.
pub(super) struct Driven {
    pub process: Process,
    pub agent: CallAgent,
}

impl Subject for Driven {
    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        self.agent.add(calls)
    }

    fn truncate(&mut self, calls: u32) -> Result<()> {
        self.agent.truncate(calls)
    }

    fn cpu_seconds(&mut self) -> Result<f64> {
        self.process.cpu_seconds()
    }
}

pub(super) struct CallAgent {
    socket: UdpSocket,
    transaction: usize,
    /// The endpoint of each call.
    endpoints: Vec<String>,
}

/// A command without its transaction id.
struct Command {
    verb: &'static str,
    endpoint: String,
    rest: String,
}

impl CallAgent {
    pub(super) fn connect(gateway: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind((gateway.ip(), 0))?;
        socket.connect(gateway)?;
        socket.set_read_timeout(Some(Duration::from_secs(20)))?;
        Ok(Self { socket, transaction: 0, endpoints: Vec::new() })
    }

    /// Whether the gateway answers at all.
    pub(super) fn is_answered(&mut self) -> bool {
        let audit =
            Command { verb: "AUEP", endpoint: format!("null@{DOMAIN}"), rest: String::new() };
        self.exchange(&[audit]).is_ok()
    }

    pub(super) fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        let mut addresses = Vec::with_capacity(calls.len());
        for calls in calls.chunks(WINDOW) {
            let wildcards = vec![format!("rtpbridge/*@{DOMAIN}"); calls.len()];
            let first = self.create(calls, 0, &wildcards)?;
            let endpoint = |answer: &String| {
                let name = answer.lines().find_map(|line| line.strip_prefix("Z:"));
                Ok(name.with_context(|| format!("no endpoint in {answer:?}"))?.trim().to_owned())
            };
            let endpoints = first.iter().map(endpoint).collect::<Result<Vec<_>>>()?;
            let second = self.create(calls, 1, &endpoints)?;
            self.endpoints.extend(endpoints);
            for (a, b) in first.iter().zip(&second) {
                addresses.push([Some(sdp::address_in(a)?), Some(sdp::address_in(b)?)]);
            }
        }
        Ok(addresses)
    }

    pub(super) fn truncate(&mut self, calls: u32) -> Result<()> {
        let delete = |endpoint| Command { verb: "DLCX", endpoint, rest: String::new() };
        let commands: Vec<_> = self.endpoints.drain(calls as usize..).map(delete).collect();
        commands
            .chunks(WINDOW)
            .try_for_each(|commands| succeeded(self.exchange(commands)?).map(drop))
    }

    /// Makes the connections of one side of `calls`.
    fn create(&mut self, calls: &[Call], side: usize, endpoints: &[String]) -> Result<Vec<String>> {
        let command = |(call, endpoint): (&Call, &String)| {
            let media: SdpMedia = sdp::media_of(call)?[side];
            let (id, description) = (call.number + 1, sdp::describe(&media));
            let rest = format!("C: {id:x}\r\nM: sendrecv\r\n\r\n{description}");
            Ok(Command { verb: "CRCX", endpoint: endpoint.clone(), rest })
        };
        let commands = calls.iter().zip(endpoints).map(command).collect::<Result<Vec<_>>>()?;
        succeeded(self.exchange(&commands)?)
    }

    /// Sends all the commands, then gives their answers in the same order.
    fn exchange(&mut self, commands: &[Command]) -> Result<Vec<String>> {
        let first = self.transaction + 1;
        for Command { verb, endpoint, rest } in commands {
            self.transaction += 1;
            let text = format!("{verb} {} {endpoint} MGCP 1.0\r\n{rest}", self.transaction);
            self.socket.send(text.as_bytes())?;
        }
        let mut answers = vec![String::new(); commands.len()];
        let mut buffer = [0; 4096];
        while answers.iter().any(String::is_empty) {
            let length = self.socket.recv(&mut buffer).context("no answer to an MGCP command")?;
            let answer = String::from_utf8_lossy(&buffer[..length]);
            let id = answer.split_whitespace().nth(1).and_then(|id| id.parse::<usize>().ok());
            if let Some(place) = id.and_then(|id| answers.get_mut(id.checked_sub(first)?)) {
                *place = answer.into_owned();
            }
        }
        Ok(answers)
    }
}

fn succeeded(answers: Vec<String>) -> Result<Vec<String>> {
    for answer in &answers {
        ensure!(answer.starts_with('2'), "an MGCP command was refused: {}", answer.trim());
    }
    Ok(answers)
}
