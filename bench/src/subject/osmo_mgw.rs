//! osmo-mgw, driven by MGCP.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use anyhow::Result;

use super::Launch;
use super::mgcp::{CallAgent, Driven, PORT};
use super::process::{CONFIGURATION, Process};
use crate::site::Side;

pub(super) fn start(launch: &Launch<'_>) -> Result<Driven> {
    let address = launch.topology.lanes(Side::A)[0].subject;
    let endpoints = launch.max_calls.min(15_000);
    // No logging, no keepalives and no patching of RTP: the least work for each packet.
    let configuration = format!(
        "log stderr\n logging level force-all fatal\n\
             mgcp\n bind ip 127.0.0.1\n bind port {PORT}\n rtp bind-ip {address}\n \
             no rtp ip-probing\n rtp port-range 4000 65001\n no rtp keep-alive\n no rtp-patch\n \
             number endpoints {endpoints}\n"
    );
    let mut command = Command::new("osmo-mgw");
    command.args(["--disable-color", "--config-file", CONFIGURATION]);
    let mut process = Process::spawn("osmo-mgw", &mut command, &configuration, launch.cores)?;
    let mut agent = CallAgent::connect(SocketAddr::from((Ipv4Addr::LOCALHOST, PORT)))?;
    process.wait_for(|_| agent.is_answered().then_some(()))?;
    Ok(Driven { process, agent })
}
