//! `nbgw bench compare`: nbgw and its peers on the same topology, generator and cores.

pub(crate) mod mgcp;
mod plot;
mod results;
mod tables;
mod targets;
mod turn;

use std::path::PathBuf;

use anyhow::{Result, ensure};

use self::results::{AtLoad, Comparison, Confirmation, LIKE_FOR_LIKE, Version};
use self::turn::{Bench, Series};
use crate::arguments;
use crate::engine::{EngineCosts, MANY};
use crate::host::{self, CoreWatch, Cores, Machine, SERIOUS_THEFT};
use crate::report::{self, OutputFile, number};
use crate::scenario::{self, RELAY, Scenario, TRUNK};
use crate::site::MAX_CALLS;
use crate::subject::Kind;
use crate::topology;

const SUBJECTS: [Kind; 6] =
    [Kind::NbgwXdp, Kind::Echo, Kind::NbgwUdp, Kind::Kernel, Kind::Rtpengine, Kind::OsmoMgw];
const SHARES_OF_TOP_LOAD: [(f64, &str); 3] =
    [(0.25, "a quarter of "), (0.5, "half of "), (1.0, "")];
/// Of the derived calls. The rest of the core is for catching up after the machine's stalls.
const CONFIRMED_SHARE: f64 = 0.8;
/// The share of the subjects' core that may be busy before any of them runs.
const OTHERS_AT_MOST: f64 = 0.15;
const STANDING_CALLS: u32 = 10_000;
/// Files that a subject may need beside those of its calls.
const SPARE_FILES: u64 = 300;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// What to measure [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    subjects: Vec<Kind>,
    /// The kinds of call [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = arguments::scenario_parser())]
    scenarios: Vec<&'static Scenario>,
    /// The length of the run that confirms a load; a turn takes a twentieth
    #[arg(long, value_name = "S", default_value = "10", value_parser = arguments::parse_seconds)]
    seconds: f64,
    /// The turns of each subject
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Offer no more than this
    #[arg(long, value_name = "N", default_value_t = MAX_CALLS)]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=MAX_CALLS as i64))]
    max_calls: u32,
    /// The playout delay of circuits, which must outlast this machine's stalls
    #[arg(long, value_name = "MS", default_value = "60", value_parser = arguments::jitter_parser())]
    jitter_ms: u32,
    /// Has no effect, since no round is repeated or dropped
    #[arg(long, hide = true)]
    retry_seconds: Option<u64>,
    /// The generator's core and the subjects' [default: the first and the last]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Only the fixed loads: leave out rtpengine's loads, latency, set-up and the engine
    #[arg(long)]
    capacity_only: bool,
    /// Show every turn
    #[arg(long, short)]
    verbose: bool,
    /// Print the results as one JSON object, and the tables on standard error
    #[arg(long)]
    json: bool,
    /// Write a bar chart of calls per core
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

struct Run<'a> {
    options: &'a Options,
    bench: Bench,
    results: Comparison,
    /// Whether a subject broke down, or nbgw corrupted a frame.
    failed: bool,
}

/// Whether every subject that is installed could be measured. A missed target is no failure.
pub(crate) fn run(options: &Options) -> Result<bool> {
    ensure!(topology::have_privilege(), "compare needs root, for namespaces and XDP: use sudo");
    let plot = options.plot.as_deref().map(OutputFile::check).transpose()?;
    let (cores, awake) = (Cores::choose(&options.cores)?, host::keep_cores_awake());
    let results = Comparison {
        machine: Machine::this(),
        trial_seconds: options.seconds,
        turn_seconds: (options.seconds / 20.0).max(0.1),
        rounds: options.rounds.into(),
        jitter_ms: options.jitter_ms,
        cores_kept_awake: awake.is_ok(),
        note: LIKE_FOR_LIKE,
        ..Comparison::default()
    };
    let bench = Bench { cores, jitter_ms: options.jitter_ms };
    let mut run = Run { options, bench, results, failed: false };
    if cores.generator == cores.subject {
        run.note("The generator shares the subjects' core, and is in every figure.".into());
    }
    let watch = CoreWatch::start(cores);
    std::thread::sleep(std::time::Duration::from_millis(300));
    let is_idle = watch.shares().0 < OTHERS_AT_MOST;
    if !is_idle {
        run.note("Other work on the subjects' core is in every figure, so none is judged.".into());
    }
    run.measure_fixed_loads()?;
    run.confirm();
    if !options.capacity_only {
        run.measure_at_rtpengine_loads();
        run.measure_the_rest();
    }
    run.results.stolen_share = watch.shares().1;
    if run.results.stolen_share > SERIOUS_THEFT {
        let share = number::percent(run.results.stolen_share);
        run.note(format!("The hypervisor kept a core from running {share} of the time."));
    }

    let Run { mut results, failed, .. } = run;
    results.gain = results.split_gain(&TRUNK, Kind::NbgwXdp);
    results.targets = targets::judge(&results);
    results.targets.iter_mut().for_each(|target| target.met = target.met.filter(|_| is_idle));
    if options.json {
        eprint!("{}", tables::render(&results));
        report::print(&format!("{}\n", serde_json::to_string_pretty(&results)?))?;
    } else {
        report::print(&tables::render(&results))?;
    }
    if let Some(plot) = plot {
        plot.write(&plot::render(&results))?;
    }
    Ok(!failed)
}

impl Options {
    fn chooses(&self, scenario: &Scenario, kind: Kind) -> bool {
        let can = kind.is_nbgw() || kind == Kind::Echo || scenario.peers.contains(&kind);
        let is_named = self.scenarios.iter().any(|named| named.name == scenario.name);
        // Unless it is asked for, nbgw on sockets is measured only where there is a rival.
        let is_usual = kind != Kind::NbgwUdp || is_named || !scenario.peers.is_empty();
        can && (is_named || self.scenarios.is_empty())
            && if self.subjects.is_empty() { is_usual } else { self.subjects.contains(&kind) }
    }
}

impl Run<'_> {
    fn measure_fixed_loads(&mut self) -> Result<()> {
        let (options, files) =
            (self.options, host::raise_open_files()?.saturating_sub(SPARE_FILES));
        let mut all = Vec::new();
        for scenario in scenario::ALL {
            for kind in SUBJECTS.into_iter().filter(|kind| options.chooses(scenario, *kind)) {
                let calls = scenario.fixed_load.min(options.max_calls);
                if kind.uses_sockets()
                    && f64::from(calls) * scenario.sockets_per_call > files as f64
                {
                    self.note(format!("{}, {}: raise `ulimit -Hn`.", kind.label(), scenario.name));
                } else {
                    all.push(Series::new(scenario, kind, calls));
                }
                if scenario.name == RELAY.name && !options.capacity_only && kind == Kind::NbgwXdp {
                    all.push(Series { busy_poll: true, ..Series::new(scenario, kind, calls) });
                }
            }
        }
        ensure!(
            !all.is_empty(),
            "none of these --subjects carries these --scenarios: all carry `relay`"
        );
        for kind in SUBJECTS {
            if all.iter().any(|series| series.subject == kind) && !self.is_installed(kind) {
                all.retain(|series| series.subject != kind);
            }
        }
        self.take_turns(&mut all, "the fixed loads");
        for series in &all {
            let is_relay = series.scenario.name == RELAY.name && !options.capacity_only;
            self.results.latency.extend(is_relay.then(|| series.delay()));
            if !series.busy_poll {
                self.results.saturation.extend(is_relay.then(|| series.cost()));
                self.results.capacity.push(series.capacity());
            }
        }
        Ok(())
    }

    fn is_installed(&mut self, subject: Kind) -> bool {
        let version = subject.version();
        if let (None, Some((program, package))) = (&version, subject.program()) {
            self.note(format!("{program} is missing: install Debian's {package} package."));
        }
        version.map(|version| self.results.subjects.push(Version { subject, version })).is_some()
    }

    /// A subject that breaks down is left out, and the rest of the run stands.
    fn take_turns(&mut self, all: &mut Vec<Series>, what: &str) {
        for round in 1..=self.options.rounds {
            eprintln!("Round {round} of {} at {what}", self.options.rounds);
            all.retain_mut(|series| {
                let who = format!("{}, {}", series.subject.label(), series.scenario.name);
                let turn = self.bench.turn(series, self.results.turn_seconds);
                let Some(turn) = self.unless_broken(&who, turn) else { return false };
                if turn.frames_corrupt > 0 {
                    self.failed |= series.subject.is_nbgw();
                    self.note(format!("{who}: {} frames were corrupt.", turn.frames_corrupt));
                }
                if self.options.verbose {
                    let [busy, lost] = [turn.core_busy, turn.loss()].map(number::percent);
                    eprintln!("  {who}: {} calls, {busy} of the core, {lost} lost", series.calls);
                }
                series.rounds.push(turn);
                true
            });
        }
    }

    fn confirm(&mut self) {
        let Some(derived) = self.results.calls(&TRUNK, Kind::NbgwXdp) else { return };
        let calls =
            ((f64::from(derived) * CONFIRMED_SHARE) as u32).clamp(1, self.options.max_calls);
        let run =
            self.bench.plain_run(&Series::new(&TRUNK, Kind::NbgwXdp, calls), self.options.seconds);
        let Some(run) = self.unless_broken("The confirming run", run) else { return };
        self.failed |= run.frames_corrupt > 0;
        self.results.confirmed = Some(Confirmation {
            calls,
            cpu: run.core_busy,
            frames_sent: run.frames_sent,
            frames_lost: run.frames_lost + run.frames_corrupt,
            passed: run.passed(),
        });
    }

    fn measure_at_rtpengine_loads(&mut self) {
        let top = |kind| self.results.calls(&RELAY, kind);
        let Some(top) = top(Kind::NbgwXdp).and(top(Kind::Rtpengine)) else { return };
        let pair = |(share, _): (f64, _)| {
            let calls = ((f64::from(top.min(self.options.max_calls)) * share) as u32).max(1);
            [Kind::NbgwXdp, Kind::Rtpengine].map(|kind| Series::new(&RELAY, kind, calls))
        };
        let mut all: Vec<_> = SHARES_OF_TOP_LOAD.into_iter().flat_map(pair).collect();
        self.take_turns(&mut all, "rtpengine's loads");
        if all.len() < 2 * SHARES_OF_TOP_LOAD.len() {
            return;
        }
        for ((share, _), pair) in SHARES_OF_TOP_LOAD.into_iter().zip(all.chunks(2)) {
            let (nbgw, rtpengine) = (pair[0].cost(), pair[1].cost());
            let cpu_ratio = nbgw.cpu_ns_per_frame.over(&rtpengine.cpu_ns_per_frame);
            self.results.at_rtpengine_load = vec![nbgw.clone(), rtpengine.clone()];
            self.results.cpu_ratio_by_round.clone_from(&cpu_ratio.rounds);
            self.results.by_rtpengine_load.push(AtLoad { share, nbgw, rtpengine, cpu_ratio });
        }
    }

    fn measure_the_rest(&mut self) {
        if self.results.calls(&TRUNK, Kind::NbgwXdp).is_none() {
            return;
        }
        let setup = self.bench.setup(STANDING_CALLS.min(self.options.max_calls / 2));
        self.results.setup = self.unless_broken("Call set-up", setup);
        if self.options.max_calls as usize >= MANY[1] {
            self.results.engine =
                self.unless_broken("The engine alone", EngineCosts::measure_apart());
        }
    }

    fn unless_broken<T>(&mut self, who: &str, outcome: Result<T>) -> Option<T> {
        self.failed |= outcome.is_err();
        outcome.map_err(|error| self.note(format!("{who}: {error:#}"))).ok()
    }

    fn note(&mut self, problem: String) {
        eprintln!("{problem}");
        self.results.problems.push(problem);
    }
}
