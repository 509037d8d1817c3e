//! The floor: a process that returns each packet through AF_XDP and does nothing else.

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result};
use nbgw_io::Waiting;

use super::process::Process;
use super::{Addresses, Call, Launch, Subject, mirror};
use crate::link::Xdp;
use crate::site::{Lane, Side};

const READY: &str = "echoing";

#[derive(Debug, clap::Args)]
pub(crate) struct EchoArgs {
    interface: String,
    addresses: Vec<Ipv4Addr>,
    #[arg(long)]
    busy_poll: bool,
}

pub(crate) fn run_echo(args: &EchoArgs) -> Result<()> {
    let waiting = if args.busy_poll { Waiting::BusyPoll } else { Waiting::Adaptive };
    Xdp::echo(&args.interface, &args.addresses, waiting, || println!("{READY}"))
}

pub(super) struct Echo {
    process: Process,
    lanes: Vec<Lane>,
}

impl Echo {
    pub(super) fn start(launch: &Launch<'_>) -> Result<Self> {
        let interface = launch.topology.subject_interface().context("the echo needs veth")?;
        let lanes = Side::BOTH.map(|side| launch.topology.lanes(side)).concat();
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["bench", "echo", interface]);
        command.args(lanes.iter().map(|lane| lane.subject.to_string()));
        command.args(launch.busy_poll.then_some("--busy-poll"));
        let mut process = Process::spawn("the echo", &mut command, "", launch.cores)?;
        process.wait_for(|output| output.contains(READY).then_some(()))?;
        Ok(Self { process, lanes })
    }
}

impl Subject for Echo {
    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>> {
        Ok(mirror(calls, &self.lanes))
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
