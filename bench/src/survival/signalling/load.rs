//! A gateway with many calls, and the requests that cover them all.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nbgw_control::{ApiAddress, Client};
use nix::sys::signal::{Signal, kill};
use tempfile::TempDir;

use super::PATIENCE;
use crate::host::Cores;
use crate::site::{CALLS_PER_ADDRESS, Lane, Side};
use crate::subject::process::Process;
use crate::topology::Topology;

/// Commands that are sent ahead of their replies.
const WINDOW: u32 = 16;

pub(super) struct Load<'a> {
    pub process: Process,
    pub mgcp: SocketAddr,
    file: File<'a>,
    api: ApiAddress,
    agent: UdpSocket,
    controller: UdpSocket,
    reloads: usize,
}

struct File<'a> {
    folder: TempDir,
    topology: &'a Topology,
    calls: u32,
    settings: String,
}

pub(super) fn socket(to: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket.connect(to).map(|()| socket)?)
}

impl File<'_> {
    /// With a `label`, it has all the calls, and with another they are all different.
    fn write(&self, label: Option<&str>) -> Result<()> {
        let mut text = self.settings.clone();
        for call in (0..self.calls).filter(|_| label.is_some()) {
            let leg = |side| {
                let Lane { network, far, .. } =
                    &self.topology.lanes(side)[(call / CALLS_PER_ADDRESS) as usize];
                format!(
                    "{{ type = 'rtp', codec = 'PCMA', network = '{network}', remote = '{far}:4000' }}"
                )
            };
            let (name, a, b) = (label.unwrap_or_default(), leg(Side::A), leg(Side::B));
            writeln!(text, "[[call]]\nname = '{name}-{call}'\nterminations = [{a}, {b}]")?;
        }
        Ok(std::fs::write(self.folder.path().join("nbgw.toml"), text)?)
    }
}

impl<'a> Load<'a> {
    /// Starts `program` with so many static calls, a journal and call records.
    pub(super) fn start(
        program: &Path,
        topology: &'a Topology,
        calls: u32,
        cores: Cores,
    ) -> Result<Self> {
        let host = Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), 1);
        let (mgcp, h248) = (SocketAddr::from((host, 2427)), SocketAddr::from((host, 2944)));
        let (agent, controller) = (socket(mgcp)?, socket(h248)?);
        let folder = tempfile::Builder::new().prefix("nbgw-bench-").tempdir()?;
        let api = ApiAddress::Unix(folder.path().join("api.sock"));
        let lanes = || [Side::A, Side::B].into_iter().flat_map(|side| topology.lanes(side));
        let mut settings = format!(
            "state_dir = 'state'\napi.listen = '{api}'\nlog.call_records = 'records'\n\
             dataplane.cores = [{}]\nmgcp = {{ listen = '{mgcp}', endpoints = 1_000_000, \
             max_requests_per_second = 10_000_000 }}\n\
             h248 = {{ listen = '{h248}', controller = '{}', tokens = 'compact', network = '{}' }}\n",
            cores.generator,
            controller.local_addr()?,
            lanes().next().context("there is no network")?.network,
        );
        for Lane { network, subject, .. } in lanes() {
            writeln!(settings, "[[network]]\nname = '{network}'\naddress = '{subject}'")?;
            writeln!(settings, "ports = '1024-65535'\nquarantine_ms = 0")?;
            topology
                .subject_interface()
                .map_or(Ok(()), |it| writeln!(settings, "interface = '{it}'"))?;
        }
        let file = File { folder, topology, calls, settings };
        file.write(Some("first"))?;
        let mut command = Command::new(program);
        command.args(["run", "--config"]).arg(file.folder.path().join("nbgw.toml"));
        let mut process = Process::spawn("the gateway", &mut command, "", cores)?;
        process.wait_for(|output| output.contains("nbgw is ready").then_some(()))?;
        let load = Self { process, mgcp, file, api, agent, controller, reloads: 0 };
        load.register().map(|()| load)
    }

    fn register(&self) -> Result<()> {
        let request = receive(&self.controller)?;
        let id = request.split_once("T=").and_then(|(_, rest)| rest.split_once('{'));
        let (id, _) = id.context("the gateway does not register")?;
        Ok(self
            .controller
            .send(format!("!/1 mgc P={id}{{C=-{{SC=ROOT}}}}").as_bytes())
            .map(drop)?)
    }

    /// So many clients each ask for `path` so many times, five times a second.
    pub(super) fn get(&self, path: &str, clients: usize, times: usize) -> Result<()> {
        let clients = (0..clients).map(|_| Client::connect(&self.api, None));
        let mut clients = clients.collect::<Result<Vec<_>>>()?;
        for _ in 0..times {
            clients.iter_mut().try_for_each(|it| it.send([("GET", path, String::new())]))?;
            for client in &mut clients {
                ensure!(client.receive()?.0 == 200, "{path} is refused");
            }
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    }

    pub(super) fn rewrite(&self, label: Option<&str>) -> Result<()> {
        self.file.write(label)
    }

    pub(super) fn reload(&mut self) -> Result<()> {
        kill(self.process.id(), Signal::SIGHUP)?;
        self.reloads += 1;
        self.process
            .wait_for(|log| (log.matches(" reloaded ").count() == self.reloads).then_some(()))
    }

    pub(super) fn expect_calls(&self, count: u32) -> Result<()> {
        let status: serde_json::Value = Client::connect(&self.api, None)?.get("/v1/status")?;
        ensure!(status["calls"] == count, "there are {} calls, and not {count}", status["calls"]);
        Ok(())
    }

    pub(super) fn set_up_by_mgcp(&self, calls: u32) -> Result<()> {
        let command = |id| format!("CRCX {id} rtpbridge/*@mgw MGCP 1.0\nC: {id}\nM: recvonly\n");
        exchange(&self.agent, calls, command)
    }

    pub(super) fn clear_by_mgcp(&self) -> Result<()> {
        exchange(&self.agent, 1, |_| "DLCX 1 *@mgw MGCP 1.0\n".into())
    }

    /// They all go on one network.
    pub(super) fn set_up_by_h248(&self, calls: u32) -> Result<()> {
        exchange(&self.controller, calls, |id| format!("!/1 mgc T={id}{{C=${{A=$}}}}"))
    }

    pub(super) fn clear_by_h248(&self) -> Result<()> {
        exchange(&self.controller, 1, |_| "!/1 mgc T=999999{C=*{W-S=*}}".into())
    }
}

fn receive(socket: &UdpSocket) -> Result<String> {
    let mut message = [0; 2000];
    let length = socket.recv(&mut message).context("the gateway does not answer")?;
    Ok(String::from_utf8_lossy(&message[..length]).into())
}

fn exchange(socket: &UdpSocket, count: u32, request: impl Fn(u32) -> String) -> Result<()> {
    for id in 1..=count + WINDOW {
        if id <= count {
            socket.send(request(id).as_bytes())?;
        }
        if id > WINDOW {
            // A repeat of the gateway's own registration may be among the replies.
            while receive(socket)?.contains("SC=ROOT") {}
        }
    }
    Ok(())
}
