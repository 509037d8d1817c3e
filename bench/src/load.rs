//! `nbgw bench`: one trial at a given load.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::host::{self, Cores};
use crate::link::Fault;
use crate::report::{self, CodecCost, OutputFile, StatusLine, Summary, number};
use crate::rig::{Rig, Setting};
use crate::scenario::{self, Scenario};
use crate::site::MAX_CALLS;
use crate::subject::{Kind, Nbgw};
use crate::topology::{self, Topology};
use crate::trial::{Plan, Progress};
use crate::{arguments, interrupt};

/// Default loads, which a busy laptop carries.
const MULTIPLEXED_CALLS_ON_XDP: u32 = 1000;
const MULTIPLEXED_CALLS_ON_SOCKETS: u32 = 200;
const PLAIN_CALLS: u32 = 50;
const TRANSCODED_CALLS: u32 = 30;
const TWO_HOSTS: &str = "Two hosts";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Io {
    /// AF_XDP; needs root.
    Xdp,
    /// Kernel sockets.
    Udp,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Calls to carry [default: 1000 on XDP, 200 on sockets, 50 without multiplexing, 30 transcoded]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_CALLS as i64))]
    calls: Option<u32>,
    /// How long to measure
    #[arg(long, value_name = "S", default_value = "5", value_parser = arguments::parse_seconds)]
    seconds: f64,
    /// The kind of call
    #[arg(long, value_name = "NAME", default_value = "trunk", value_parser = arguments::scenario_parser())]
    scenario: &'static Scenario,
    /// The gateway's packet I/O [default: xdp with privilege, else udp]
    #[arg(long)]
    io: Option<Io>,
    /// Use sockets on loopback, even with privilege
    #[arg(long)]
    loopback: bool,
    /// Have the gateway's worker poll without sleeping
    #[arg(long)]
    busy_poll: bool,
    /// The playout delay of circuits and transcoders, which must outlast this machine's stalls
    #[arg(long, value_name = "MS", default_value = "60", value_parser = arguments::jitter_parser())]
    jitter_ms: u32,
    /// The generator's core and the gateway's [default: the first and the last]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Damage one packet on purpose, to see the bench fail
    #[arg(long)]
    fault: Option<Fault>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    /// Write a page of latency plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write each latency histogram to FOLDER/NAME.hgrm
    #[arg(long, value_name = "FOLDER")]
    hgrm: Option<PathBuf>,
    #[command(flatten)]
    two_hosts: TwoHosts,
}

#[derive(Debug, clap::Args)]
struct TwoHosts {
    /// Load a running gateway through this interface
    #[arg(long, value_name = "NAME", help_heading = TWO_HOSTS)]
    #[arg(requires_all = ["address", "target", "api"], conflicts_with_all = ["io", "loopback", "busy_poll"])]
    interface: Option<String>,
    /// Addresses of that interface: two for every 32,000 calls
    #[arg(long, value_name = "IP,IP", value_delimiter = ',', help_heading = TWO_HOSTS)]
    #[arg(requires = "interface")]
    address: Vec<Ipv4Addr>,
    /// Addresses of the gateway's networks, paired in turn with those
    #[arg(long, value_name = "IP", value_delimiter = ',', help_heading = TWO_HOSTS)]
    #[arg(requires = "interface")]
    target: Vec<Ipv4Addr>,
    /// The gateway's API: HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDRESS", help_heading = TWO_HOSTS, requires = "interface")]
    api: Option<String>,
    /// The API's token
    #[arg(long, env = "NBGW_TOKEN", hide_env_values = true, help_heading = TWO_HOSTS)]
    token: Option<String>,
}

/// Whether the gateway carried the load.
pub(crate) fn run(options: &Options) -> Result<bool> {
    let page = options.report.as_deref().map(OutputFile::check).transpose()?;
    if let Some(folder) = &options.hgrm {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("--hgrm: cannot make {}", folder.display()))?;
    }
    let summary = measure(options)?;
    if options.json {
        report::print(&format!("{}\n", serde_json::to_string_pretty(&summary)?))?;
    } else {
        report::print(&report::terminal::render(&summary))?;
    }
    if let Some(page) = page {
        page.write(&report::html::render(&summary))?;
    }
    if let Some(folder) = &options.hgrm {
        report::write_histograms(folder, &summary)?;
    }
    Ok(summary.passed)
}

fn measure(options: &Options) -> Result<Summary> {
    host::raise_open_files()?;
    let mut rig = start(options)?;
    let calls = rig.setting.max_calls;
    let Scenario { name, summary, .. } = options.scenario;
    eprintln!("{name} ({summary}): {} calls for {} s", number::count(calls), options.seconds);

    let mut line = StatusLine::new();
    rig.set_calls(calls, |done| {
        line.show(f64::from(done) / f64::from(calls), || "setting up".into())
    })?;
    // The codec is timed on the gateway's core, so only where that is on this machine.
    let timed = options.scenario.transcodes() && options.two_hosts.interface.is_none();
    let core = rig.setting.cores.subject;
    let bare_codec = || timed.then(|| scenario::bare_codec_cost(core)).transpose();
    let bare_before = bare_codec()?;
    let before = rig.inside()?;
    let (seconds, fault) = (options.seconds, options.fault);
    // A busy machine stalls a spinning thread for longer, and a jitter buffer hides the naps.
    let nap = calls <= MULTIPLEXED_CALLS_ON_XDP && !rig.playout().is_zero();
    let plan = Plan { seconds, patience: Duration::from_secs(1), nap, fault };
    let outcome = rig.trial(plan, |progress| {
        line.show(progress.seconds / seconds, || describe(progress));
    })?;
    let mut inside = rig.inside()?;
    for (reason, count) in &mut inside.drops {
        *count = count.saturating_sub(before.drops.get(reason).copied().unwrap_or(0));
    }
    let bare = bare_before.zip(bare_codec()?).map(|(first, last)| (first + last) / 2.0);
    // The threads also work before and after the window, so their time is taken frame by frame.
    let pairs = (inside.codec_calls - before.codec_calls) as f64 / 2.0;
    let on_threads = (inside.codec_cpu_seconds - before.codec_cpu_seconds) / pairs;
    let summary = Summary::new(&rig, outcome, inside);
    Ok(Summary {
        transcoding: bare.map(|bare| CodecCost::new(&summary, bare, on_threads)),
        ..summary
    })
}

fn describe(progress: &Progress) -> String {
    let Progress { frames_received, frames_lost, frames_corrupt, .. } = *progress;
    let [received, lost, corrupt] =
        [frames_received, frames_lost, frames_corrupt].map(number::count);
    format!("{received} frames, {lost} lost, {corrupt} corrupt")
}

fn start(options: &Options) -> Result<Rig> {
    let privileged = topology::have_privilege();
    let veth = privileged && !options.loopback;
    let xdp = options.io.map_or(veth, |io| io == Io::Xdp);
    let setting = Setting {
        scenario: options.scenario,
        cores: Cores::choose(&options.cores)?,
        jitter_ms: options.jitter_ms,
        busy_poll: options.busy_poll,
        max_calls: options.calls.unwrap_or(match (options.scenario.multiplexed, xdp) {
            (true, true) => MULTIPLEXED_CALLS_ON_XDP,
            (true, false) => MULTIPLEXED_CALLS_ON_SOCKETS,
            (false, _) if options.scenario.transcodes() => TRANSCODED_CALLS,
            (false, _) => PLAIN_CALLS,
        }),
    };
    if let TwoHosts { interface: Some(interface), api: Some(api), .. } = &options.two_hosts {
        return join(&options.two_hosts, interface, api, setting);
    }
    ensure!(!(xdp && options.loopback), "--io xdp cannot run on --loopback: leave one out");
    ensure!(veth || !xdp, "--io xdp needs root, for namespaces and XDP: use sudo, or --io udp");
    if !privileged && !options.loopback {
        eprintln!("Without root there is no XDP, so this run uses kernel sockets on loopback.");
    }
    let calls = setting.max_calls;
    let topology = if veth { Topology::veth(calls)? } else { Topology::loopback(calls) };
    Rig::start(if xdp { Kind::NbgwXdp } else { Kind::NbgwUdp }, topology, setting)
}

fn join(hosts: &TwoHosts, interface: &str, api: &str, setting: Setting) -> Result<Rig> {
    interrupt::catch()?;
    let gateway = Nbgw::connect(api, hosts.token.as_deref())?;
    let network = |target: &Ipv4Addr| Ok((gateway.network_at(*target)?, *target));
    let networks = hosts.target.iter().map(network).collect::<Result<Vec<_>>>()?;
    let topology = Topology::two_hosts(interface, &hosts.address, &networks, setting.max_calls)?;
    Rig::around(Box::new(gateway), topology, setting)
}
