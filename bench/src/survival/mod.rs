//! What the gateway withstands: a crash, an overload, and a long time of calls coming and going.

mod admission;
pub(crate) mod overload;
pub(crate) mod restart;
pub(crate) mod signalling;
pub(crate) mod soak;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tempfile::TempDir;

use crate::generator::{Generator, Traffic};
use crate::host::{self, Cores};
use crate::rig::{Rig, Setting};
use crate::scenario::Scenario;
use crate::subject::{Kind, Nbgw};
use crate::topology::{self, Topology};
use crate::trial::Plan;
use crate::{arguments, report};

#[derive(Debug, clap::Args)]
struct Common {
    /// Use sockets on loopback, even with privilege
    #[arg(long)]
    loopback: bool,
    /// The playout delay of circuits, which must outlast this machine's stalls
    #[arg(long, value_name = "MS", default_value = "60", value_parser = arguments::jitter_parser())]
    jitter_ms: u32,
    /// The generator's core and the gateway's [default: the first and the last]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

/// A gateway that keeps a journal, in a folder that goes when this does.
struct Stage {
    rig: Rig,
    _state_dir: TempDir,
}

impl Common {
    fn uses_xdp(&self) -> bool {
        !self.loopback && topology::have_privilege()
    }

    fn start(&self, scenario: &'static Scenario, max_calls: u32) -> Result<Stage> {
        self.start_with(scenario, max_calls, Cores::choose(&self.cores)?, |_| {})
    }

    /// A second stage needs the `cores` of the first, which has pinned this thread to one.
    fn start_with(
        &self,
        scenario: &'static Scenario,
        max_calls: u32,
        cores: Cores,
        configure: fn(&mut Nbgw),
    ) -> Result<Stage> {
        host::raise_open_files()?;
        let (kind, topology) = match self.uses_xdp() {
            true => (Kind::NbgwXdp, Topology::veth(max_calls)?),
            false => (Kind::NbgwUdp, Topology::loopback(max_calls)),
        };
        let jitter_ms = self.jitter_ms;
        let setting = Setting { scenario, cores, jitter_ms, busy_poll: false, max_calls };
        let state_dir = tempfile::Builder::new().prefix("nbgw-bench-").tempdir()?;
        let mut rig = Rig::start(kind, topology, setting)?;
        let gateway = nbgw(&mut rig.subject);
        gateway.kill();
        configure(gateway);
        gateway.keep_state_in(state_dir.path());
        rig.topology.at_subject(|| gateway.spawn(cores))?;
        gateway.reconnect(&rig.topology)?;
        Ok(Stage { rig, _state_dir: state_dir })
    }

    fn print(&self, result: &impl Serialize, rows: &[(&str, String)]) -> Result<()> {
        if self.json {
            return report::print(&format!("{}\n", serde_json::to_string_pretty(result)?));
        }
        let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        let lines = rows.iter().map(|(name, value)| format!("{name:width$}  {value}\n"));
        report::print(&lines.collect::<String>())
    }
}

fn nbgw(subject: &mut Box<dyn crate::subject::Subject>) -> &mut Nbgw {
    subject.as_nbgw().expect("the stage has started nbgw")
}

/// Carries traffic while another thread does `job`.
fn carry_during<T: Send>(
    generator: &mut Generator,
    traffic: &mut Traffic,
    job: impl FnOnce() -> T + Send,
) -> T {
    std::thread::scope(|scope| {
        let job = scope.spawn(job);
        while !job.is_finished() {
            generator.poll(generator.now_ns(), Some(traffic), true);
        }
        job.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn verifying(seconds: f64) -> Plan {
    Plan { seconds, patience: Duration::from_secs(1), nap: true, fault: None }
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

/// Whether memory has grown by no more than the allocator's own unevenness: 2% and 2 MiB.
fn is_flat(before: u64, after: u64) -> bool {
    after <= before + before / 50 + (2 << 20)
}
