//! The floor: a process that returns each packet through AF_XDP and does nothing else.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;

use anyhow::{Context, Result};
use nbgw_io::Waiting;

use super::process::Process;
use super::{Addresses, Call, Launch, Subject, sdp};
use crate::link::Xdp;
use crate::site::Side;

const READY: &str = "echoing";

#[derive(Debug, clap::Args)]
pub(crate) struct EchoArgs {
    interface: String,
    address: Ipv4Addr,
    #[arg(long)]
    busy_poll: bool,
}

pub(crate) fn run_echo(args: &EchoArgs) -> Result<()> {
    let waiting = if args.busy_poll { Waiting::BusyPoll } else { Waiting::Adaptive };
    Xdp::echo(&args.interface, &[args.address], waiting, || println!("{READY}"))
}

pub(super) struct Echo {
    process: Process,
    address: Ipv4Addr,
}

impl Echo {
    pub(super) fn start(launch: &Launch<'_>) -> Result<Self> {
        let interface = launch.topology.subject_interface().context("the echo needs veth")?;
        let address = launch.topology.lanes(Side::A)[0].subject;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["bench", "echo", interface, &address.to_string()]);
        command.args(launch.busy_poll.then_some("--busy-poll"));
        let mut process = Process::spawn("the echo", &mut command, "", launch.cores)?;
        process.wait_for(|output| output.contains(READY).then_some(()))?;
        Ok(Self { process, address })
    }
}

impl Subject for Echo {
    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        let same_port = |remote: SocketAddrV4| Some(SocketAddrV4::new(self.address, remote.port()));
        calls.iter().map(|call| Ok(sdp::media_of(call)?.map(|end| same_port(end.remote)))).collect()
    }

    fn truncate(&mut self, _calls: u32) -> Result<()> {
        Ok(())
    }

    fn cpu_seconds(&mut self) -> Result<f64> {
        self.process.cpu_seconds()
    }

    fn reflects(&self) -> bool {
        true
    }
}
