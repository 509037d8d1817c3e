//! `nbgw bench mgcp`: how fast nbgw and osmo-mgw set calls up, when idle and with calls standing.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::targets::{Bound, Target};
use super::{SPARE_FILES, STANDING_CALLS, tables};
use crate::host::{self, Cores, Machine};
use crate::report::{self, number};
use crate::rig::{self, Setting};
use crate::scenario::RELAY;
use crate::subject::{Kind, Launch};
use crate::topology::{self, Topology};

const SUBJECTS: [Kind; 3] = [Kind::NbgwXdp, Kind::NbgwUdp, Kind::OsmoMgw];

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The calls set up in each round
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=2500))]
    calls: u32,
    /// The calls that stand meanwhile, in the second measurement
    #[arg(long, value_name = "N", default_value_t = STANDING_CALLS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=12_500))]
    standing: u32,
    /// The best of this many rounds counts
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The call agent's core and the subjects' [default: the first and the last]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Print the results as one JSON object, and the tables on standard error
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results {
    machine: Machine,
    osmo_mgw_version: Option<String>,
    new_calls: u32,
    rates: Vec<Rate>,
    targets: Vec<Target>,
    /// What could not be measured as asked, and why.
    problems: Vec<String>,
}

#[derive(Clone, Copy, Serialize)]
struct Rate {
    subject: Kind,
    standing_calls: u32,
    calls_per_second: f64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    ensure!(topology::have_privilege(), "this needs root, for namespaces and XDP: use sudo");
    let (cores, open_files) = (Cores::choose(&options.cores)?, host::raise_open_files()?);
    let on_sockets =
        (open_files.saturating_sub(SPARE_FILES) as f64 / RELAY.sockets_per_call) as u32;
    ensure!(on_sockets > options.calls, "too few open files: raise `ulimit -Hn`, or lower --calls");
    let standing_on_sockets = options.standing.min(on_sockets - options.calls);

    let (mut rates, mut problems) = (Vec::new(), Vec::new());
    if standing_on_sockets < options.standing {
        let [files, calls] = [open_files, standing_on_sockets.into()].map(number::count);
        problems.push(format!(
            "With {files} open files, only {calls} calls can stand on sockets: raise `ulimit -Hn`."
        ));
    }
    let osmo_mgw_version = Kind::OsmoMgw.version();
    for subject in SUBJECTS {
        if subject == Kind::OsmoMgw && osmo_mgw_version.is_none() {
            problems.push("osmo-mgw is missing: install Debian's osmo-mgw package.".into());
            continue;
        }
        let most = if subject.uses_sockets() { standing_on_sockets } else { options.standing };
        for standing in [0, most] {
            let rate = measure(subject, standing, options, cores)?;
            let (standing, figure) =
                (number::count(standing), number::figure(rate.calls_per_second));
            eprintln!("{}, {standing} standing: {figure} calls a second", subject.label());
            rates.push(rate);
        }
    }
    let (machine, targets) = (Machine::this(), judge(&rates));
    let results =
        Results { machine, osmo_mgw_version, new_calls: options.calls, rates, targets, problems };
    if options.json {
        eprint!("{}", render(&results));
        return report::print(&format!("{}\n", serde_json::to_string_pretty(&results)?));
    }
    report::print(&render(&results))
}

/// Each measurement has a fresh subject that is sized for it, as osmo-mgw slows with its size.
fn measure(kind: Kind, standing_calls: u32, options: &Options, cores: Cores) -> Result<Rate> {
    let max_calls = standing_calls + options.calls;
    let topology = Topology::veth(max_calls)?;
    let setting = Setting { scenario: &RELAY, cores, jitter_ms: 0, busy_poll: false, max_calls };
    let ends = rig::far_ends(&topology, &setting)?;
    let calls: Vec<_> = (0..max_calls).map(|number| rig::call(&RELAY, &ends, number)).collect();
    let first_call = &calls[0];
    let launch = Launch {
        topology: &topology,
        cores,
        max_calls,
        busy_poll: false,
        transcoding_jitter_ms: None,
        first_call,
    };
    let mut subject = kind.start_with_mgcp(&launch)?;

    let (standing, new) = calls.split_at(standing_calls as usize);
    subject.add(standing)?;
    let mut calls_per_second: f64 = 0.0;
    for _ in 0..options.rounds {
        let start = Instant::now();
        subject.add(new)?;
        calls_per_second = calls_per_second.max(new.len() as f64 / start.elapsed().as_secs_f64());
        subject.truncate(standing_calls)?;
    }
    Ok(Rate { subject: kind, standing_calls, calls_per_second })
}

/// Every figure of nbgw is set against osmo-mgw's best, which is usually its idle one.
fn judge(rates: &[Rate]) -> Vec<Target> {
    let theirs = rates.iter().filter(|rate| rate.subject == Kind::OsmoMgw);
    let best = theirs.map(|rate| rate.calls_per_second).reduce(f64::max);
    let target = |rate: &Rate| {
        let (subject, standing) = (rate.subject.label(), number::count(rate.standing_calls));
        let what = format!("{subject}, {standing} standing / osmo-mgw's best");
        Target::new(what, best.map(|best| rate.calls_per_second / best), Bound::AtLeast(1.0))
    };
    rates.iter().filter(|rate| rate.subject.is_nbgw()).map(target).collect()
}

fn render(results: &Results) -> String {
    let Results { machine, osmo_mgw_version, new_calls, rates, targets, problems } = results;
    let peer = osmo_mgw_version.as_ref().map(|version| format!(", osmo-mgw {version}"));
    let title = format!(
        "{}, {}, veth; nbgw {}{}\n\n{} calls set up by MGCP on one core, with two CRCX each",
        machine.cpu,
        machine.kernel,
        env!("CARGO_PKG_VERSION"),
        peer.unwrap_or_default(),
        number::count(*new_calls),
    );
    let row = |rate: &Rate| {
        let figure = number::figure(rate.calls_per_second);
        [rate.subject.label().into(), number::count(rate.standing_calls), figure]
    };
    let header = ["Subject", "Calls standing", "Calls a second"];
    let rates = crate::report::table(&title, 1, header, rates.iter().map(row).collect());
    let problems: String = problems.iter().map(|problem| format!("\n- {problem}\n")).collect();
    format!("{rates}\n{}{problems}", tables::targets("Targets", targets))
}
