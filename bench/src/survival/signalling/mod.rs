//! `nbgw bench signalling`: how long the requests that cover every call hold MGCP up.

mod load;
mod probe;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

use self::load::Load;
use self::probe::{Probe, Waits};
use crate::host::{self, Cores};
use crate::report::{self, number};
use crate::site::{CALLS_PER_ADDRESS, MAX_CALLS};
use crate::topology::{self, Topology};

const CALLS_ON_XDP: u32 = 30_000;
const CALLS_ON_SOCKETS: u32 = 200;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Calls that the gateway holds [default: 30000 on XDP, 200 on sockets]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_CALLS)))]
    calls: Option<u32>,
    /// Another build of nbgw to measure [default: this one]
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
    /// Use sockets on loopback, even with privilege
    #[arg(long)]
    loopback: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    during: &'static str,
    seconds: f64,
    probes: u64,
    /// CPU time of the control thread between one answer to the probe and the next.
    longest_cpu_us: f64,
    /// The same in real time.
    p99_us: f64,
    longest_us: f64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    host::raise_open_files()?;
    let uses_xdp = !options.loopback && topology::have_privilege();
    let calls = options.calls.unwrap_or(if uses_xdp { CALLS_ON_XDP } else { CALLS_ON_SOCKETS });
    let topology = if uses_xdp { Topology::veth(calls)? } else { Topology::loopback(calls) };
    let program = options.program.clone().map_or_else(std::env::current_exe, Ok)?;
    let cores = Cores::choose(&[])?;
    let rows = topology.at_subject(|| {
        let load = Load::start(&program, &topology, calls, cores)?;
        let probe = Probe::new(load.process.id(), cores.subject, load.mgcp)?;
        measure(load, &probe, calls)
    })?;
    if options.json {
        return report::print(&format!("{}\n", serde_json::to_string_pretty(&rows)?));
    }
    let cells = |row: &Row| {
        let [cpu, p99, longest] =
            [row.longest_cpu_us, row.p99_us, row.longest_us].map(number::micros);
        [row.during.into(), number::micros(row.seconds * 1e6), cpu, p99, longest]
    };
    let title = format!("MGCP's waits, with {} calls", number::count(calls));
    let header = ["During", "Which takes", "Longest, in CPU", "p99", "Longest"];
    report::print(&report::table(&title, 1, header, rows.iter().map(cells).collect()))
}

fn measure(mut load: Load<'_>, probe: &Probe, calls: u32) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    let mut row = |during, job: &mut dyn FnMut() -> Result<()>| {
        let start = Instant::now();
        let Waits { cpu, real } = probe.during(job)?;
        let micros = |nanos: u64| nanos as f64 / 1e3;
        rows.push(Row {
            during,
            seconds: start.elapsed().as_secs_f64(),
            probes: cpu.len(),
            longest_cpu_us: micros(cpu.max()),
            p99_us: micros(real.value_at_quantile(0.99)),
            longest_us: micros(real.max()),
        });
        anyhow::Ok(())
    };
    load.expect_calls(calls)?;
    row("Health checks only", &mut || load.get("/v1/health", 1, 10))?;
    row("10 scrapes", &mut || load.get("/metrics", 1, 10))?;
    row("32 scrapes at once", &mut || load.get("/metrics", 32, 1))?;
    row("5 pages of calls", &mut || load.get("/v1/calls", 1, 5))?;
    row("A reload with no change", &mut || load.reload())?;
    load.rewrite(Some("second"))?;
    row("A reload that replaces every call", &mut || load.reload())?;
    load.expect_calls(calls)?;
    load.rewrite(None)?;
    load.reload()?;

    row("Setting all up by MGCP", &mut || load.set_up_by_mgcp(calls))?;
    load.expect_calls(calls)?;
    row("DLCX with a wildcard", &mut || load.clear_by_mgcp())?;
    load.expect_calls(0)?;
    let contexts = calls.min(CALLS_PER_ADDRESS);
    row("Setting contexts up by H.248", &mut || load.set_up_by_h248(contexts))?;
    load.expect_calls(contexts)?;
    row("Subtract with a wildcard", &mut || load.clear_by_h248())?;
    load.expect_calls(0)?;
    Ok(rows)
}
