//! `nbgw doctor`: whether this machine and user can run XDP on an interface. It changes nothing.

mod host;
mod link;
mod ports;

use std::io::Write;
use std::path::PathBuf;

use anyhow::ensure;
use nbgw_control::ConfigFile;
use nbgw_io::{Interface, Uplink};
use serde::Serialize;

#[derive(clap::Args)]
pub(crate) struct DoctorArgs {
    /// The interface that XDP is to run on
    #[arg(long, short, value_name = "NAME")]
    interface: String,
    /// Check this file's addresses, ports, MTU and workers, in place of the defaults
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// The gateway would start, but may be slow or lose packets.
    Warning,
    /// The gateway would not start, or would carry nothing.
    Failure,
}

#[derive(Debug, Serialize)]
struct Finding {
    verdict: Verdict,
    found: String,
    remedy: Option<String>,
}

impl Finding {
    fn ok(found: impl Into<String>) -> Self {
        Self { verdict: Verdict::Ok, found: found.into(), remedy: None }
    }

    fn warning(found: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, found: found.into(), remedy: Some(remedy.into()) }
    }

    fn failure(found: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Failure, ..Self::warning(found, remedy) }
    }
}

#[derive(Serialize)]
struct Check {
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

/// What `nbgw status` will show for the queues of one NIC.
#[derive(Serialize)]
struct Mode {
    interface: String,
    io: &'static str,
    attach: &'static str,
}

#[derive(Serialize)]
struct Report {
    checks: Vec<Check>,
    modes: Vec<Mode>,
}

/// Prints every finding, and fails if any is a failure.
pub(crate) fn doctor(args: &DoctorArgs, out: &mut impl Write) -> anyhow::Result<()> {
    let report = examine(args)?;
    let checks = &report.checks;
    if args.json {
        writeln!(out, "{:#}", serde_json::json!(report))?;
    } else {
        checks.iter().try_for_each(|check| print(check, out))?;
    }
    out.flush()?;
    let failures = checks.iter().filter(|it| it.finding.verdict == Verdict::Failure).count();
    ensure!(failures == 0, "{failures} of {} checks failed", checks.len());
    Ok(())
}

fn examine(args: &DoctorArgs) -> anyhow::Result<Report> {
    let file =
        args.config.as_deref().map_or_else(|| Ok(ConfigFile::default()), ConfigFile::read)?;
    let (mut config, name) = (file.check()?, &args.interface);
    let only_network = config.networks.len() == 1;
    let mut settings = std::mem::take(&mut config.io.networks);
    if args.config.is_some() {
        config.networks.retain(|network| network.interface.as_ref() == Some(name));
        ensure!(
            !config.networks.is_empty(),
            "no network of the file is on {name:?}; add `interface` to one, or leave --config out"
        );
    }
    settings.retain(|network| network.interface.as_ref() == Some(name));
    let networks = config.networks.iter().zip(&settings).collect();
    let demands = link::Demands { networks, workers: config.workers };
    let capabilities = host::Capabilities::of_this_process();
    let mut findings = vec![("kernel", host::kernel()), ("capabilities", capabilities.judge())];
    let mut modes = Vec::new();
    match Uplink::query(name) {
        Ok(uplink) => {
            findings.extend(link::examine(&uplink, &demands));
            let mut locked_octets = |nic: &Interface| {
                let forecast = nic.forecast(demands.mode());
                let (io, attach) = (forecast.mode.name(), forecast.attach.name());
                modes.push(Mode { interface: nic.name.clone(), io, attach });
                nic.locked_octets(forecast.mode).ok()
            };
            let needed: Option<usize> = uplink.nics.iter().map(&mut locked_octets).sum();
            findings.extend(needed.map(|it| ("locked_memory", capabilities.judge_memory(it))));
        }
        Err(error) => findings.push(("interface", link::refusal(&error))),
    }
    findings.push(("ports", ports::examine(&config, only_network)));
    let checks = findings.into_iter().map(|(check, finding)| Check { check, finding }).collect();
    Ok(Report { checks, modes })
}

fn print(Check { check, finding }: &Check, out: &mut impl Write) -> std::io::Result<()> {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "WARN",
        Verdict::Failure => "FAIL",
    };
    writeln!(out, "{verdict:<5} {check:<14} {}", finding.found)?;
    finding.remedy.iter().try_for_each(|remedy| writeln!(out, "{:<20} remedy: {remedy}", ""))
}

/// A file of the kernel's, or nothing.
fn read(path: &str) -> String {
    std::fs::read_to_string(path).unwrap_or_default().trim().into()
}
