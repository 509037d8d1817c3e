//! `nbgw bench compare`: nbgw and its peers on the same topology, generator and cores.

mod measure;
pub(crate) mod mgcp;
mod plot;
mod results;
mod search;
mod tables;
mod targets;
mod turns;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use self::measure::Bench;
use self::results::{Capacity, Comparison, Limit, Version};
use self::turns::{Contender, Round};
use crate::arguments;
use crate::engine::{EngineCosts, MANY};
use crate::host::{self, Cores, Theft};
use crate::report::{self, OutputFile, number};
use crate::rig::{Rig, Setting};
use crate::scenario::{self, CSD, RELAY, Scenario, TRUNK};
use crate::site::MAX_CALLS;
use crate::subject::Kind;
use crate::topology::{self, Topology};

const SUBJECTS: [Kind; 5] =
    [Kind::OsmoMgw, Kind::NbgwUdp, Kind::Rtpengine, Kind::NbgwXdp, Kind::Echo];
/// A slow spell of the machine outlasts a search, so each is taken up again, minutes later.
const SEARCHES: usize = 3;
/// These are set against each other, so they follow one another, and are searched twice as often.
/// `relay` is next to the turns at its loads.
const HEADLINES: [&Scenario; 3] = [&CSD, &TRUNK, &RELAY];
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
    /// The length of a trial
    #[arg(long, value_name = "S", default_value = "10", value_parser = arguments::parse_seconds)]
    seconds: f64,
    /// Search no higher than this
    #[arg(long, value_name = "N", default_value_t = MAX_CALLS)]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=MAX_CALLS as i64))]
    max_calls: u32,
    /// The playout delay of circuits, which must outlast this machine's stalls
    #[arg(long, value_name = "MS", default_value = "30", value_parser = arguments::jitter_parser())]
    jitter_ms: u32,
    /// For each measurement, how long to go on repeating runs that the hypervisor disturbs
    #[arg(long, value_name = "S", default_value = "60", value_parser = clap::value_parser!(u64).range(..=3600))]
    retry_seconds: u64,
    /// The generator's core and the subjects' [default: the first and the last]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Find the most calls only: leave out saturation, latency and the set-up rate
    #[arg(long)]
    capacity_only: bool,
    /// Show every probe and trial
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
    cores: Cores,
    open_files: u64,
    results: Comparison,
    /// Whether a subject broke down, or nbgw corrupted a frame.
    failed: bool,
}

/// Whether every subject that is installed could be measured. A missed target is no failure.
pub(crate) fn run(options: &Options) -> Result<bool> {
    ensure!(topology::have_privilege(), "compare needs root, for namespaces and XDP: use sudo");
    let plot = options.plot.as_deref().map(OutputFile::check).transpose()?;
    let mut run = Run::new(options)?;
    let awake = host::keep_cores_awake();
    run.results.cores_kept_awake = awake.is_ok();
    let theft = Theft::watch(run.cores);
    run.measure_all()?;
    if !options.capacity_only {
        run.measure_setup();
        run.take_turns();
    }
    // Next in time to the echo, which is its yardstick.
    let has_echo = run.results.saturation.iter().any(|cost| cost.subject == Kind::Echo);
    if has_echo && options.max_calls as usize >= MANY[1] {
        match EngineCosts::measure_apart() {
            Ok(costs) => run.results.engine = Some(costs),
            Err(error) => run.fail(format!("The engine alone: {error:#}")),
        }
    }
    run.results.stolen_share = theft.share();
    if run.results.stolen_share > Theft::SERIOUS {
        let share = number::percent(run.results.stolen_share);
        run.note(format!("The hypervisor kept a core from running {share} of the time."));
    }

    let Run { mut results, failed, .. } = run;
    results.gain = results.split_gain(&TRUNK, Kind::NbgwXdp);
    results.targets = targets::judge(&results);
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

fn is_headline(scenario: &Scenario) -> bool {
    HEADLINES.iter().any(|headline| headline.name == scenario.name)
}

fn in_order_of_measuring() -> impl Iterator<Item = &'static Scenario> {
    scenario::ALL.iter().copied().filter(|scenario| !is_headline(scenario)).chain(HEADLINES)
}

impl<'a> Run<'a> {
    fn new(options: &'a Options) -> Result<Self> {
        let results = Comparison::new(options.seconds, options.jitter_ms);
        let (cores, open_files) = (Cores::choose(&options.cores)?, host::raise_open_files()?);
        let mut run = Self { options, cores, open_files, results, failed: false };
        if cores.generator == cores.subject {
            run.note(
                "The generator shares the subjects' core, so no figure is a true limit.".into(),
            );
        }
        Ok(run)
    }

    fn measure_all(&mut self) -> Result<()> {
        let Options { subjects, scenarios, .. } = self.options;
        let mut runs = Vec::new();
        for scenario in in_order_of_measuring() {
            let is_chosen = |kind: &Kind| {
                (scenarios.is_empty() || scenarios.iter().any(|one| one.name == scenario.name))
                    && (subjects.is_empty() || subjects.contains(kind))
                    && (kind.is_nbgw() || scenario.peers.contains(kind))
            };
            runs.extend(SUBJECTS.into_iter().filter(is_chosen).map(|kind| (kind, scenario)));
        }
        ensure!(
            !runs.is_empty(),
            "none of these --subjects carries these --scenarios: all carry `relay`"
        );
        for kind in SUBJECTS {
            if runs.iter().any(|run| run.0 == kind) && !self.is_installed(kind) {
                runs.retain(|run| run.0 != kind);
            }
        }
        for pass in 0..2 * SEARCHES {
            runs.retain(|(_, scenario)| pass < SEARCHES || is_headline(scenario));
            runs.retain(|&(kind, scenario)| self.search(kind, scenario));
        }
        Ok(())
    }

    fn is_installed(&mut self, subject: Kind) -> bool {
        match (subject.version(), subject.program()) {
            (Some(version), _) => self.results.subjects.push(Version { subject, version }),
            (None, program) => {
                let (program, package) = program.unwrap_or_default();
                self.note(format!("{program} is missing: install Debian's {package} package."));
                return false;
            }
        }
        true
    }

    /// Looks for the subject's top load, or a higher one. Says whether it has one.
    fn search(&mut self, kind: Kind, scenario: &'static Scenario) -> bool {
        let (start, known) = (Instant::now(), self.results.calls(scenario, kind));
        eprintln!("{}, {}", kind.label(), scenario.name);
        self.with_bench(kind, scenario, false, |run, bench| {
            let found = bench.capacity(run.ceiling(kind, scenario).1, known)?;
            let rows = &mut run.results.capacity;
            let is_own = |row: &Capacity| (row.scenario, row.cost.subject) == (scenario.name, kind);
            let earlier = rows.extract_if(.., |row| is_own(row)).next();
            let frames_corrupt =
                bench.frames_corrupt + earlier.as_ref().map_or(0, |row| row.frames_corrupt);
            match &found {
                Some(found) => {
                    let calls = number::count(found.cost.calls);
                    eprintln!("  {calls} calls, found in {} s", start.elapsed().as_secs());
                }
                None => eprintln!("  no more than before"),
            }
            rows.extend(found.or(earlier).map(|row| Capacity { frames_corrupt, ..row }));
            Ok(())
        });
        self.results.calls(scenario, kind).is_some()
    }

    fn measure_setup(&mut self) {
        if self.results.calls(&TRUNK, Kind::NbgwXdp).is_some() {
            let standing = STANDING_CALLS.min(self.options.max_calls / 2);
            self.with_bench(Kind::NbgwXdp, &TRUNK, false, |run, bench| {
                bench.setup(standing, standing).map(|setup| run.results.setup = Some(setup))
            });
        }
    }

    fn take_turns(&mut self) {
        let mut contenders = Contender::all(|kind| self.results.calls(&RELAY, kind));
        let (count, seconds) = turns::rounds(self.options.seconds);
        if contenders.is_empty() {
            return;
        }
        let take_round = |number| {
            eprintln!("Latency and CPU of {}, round {number} of {count}", RELAY.name);
            let mut round = Round::default();
            for contender in &mut contenders {
                self.with_bench(contender.kind, &RELAY, contender.busy_poll, |_, bench| {
                    bench.retry_time /= count;
                    contender.take_turn(bench, &mut round, seconds)
                });
            }
            round
        };
        let rounds: Vec<Round> = (1..=count).map(take_round).collect();
        self.results.cpu_ratio_by_round = turns::cpu_ratios(&rounds);
        self.results.at_rtpengine_load = turns::at_rtpengine_load(rounds);
        contenders.into_iter().for_each(|contender| contender.report(&mut self.results));
    }

    /// One subject's breakdown leaves the rest of a long run standing.
    fn with_bench(
        &mut self,
        kind: Kind,
        scenario: &'static Scenario,
        busy_poll: bool,
        measure: impl FnOnce(&mut Self, &mut Bench) -> Result<()>,
    ) {
        let what = format!("{}, {}", kind.label(), scenario.name);
        let measured = self.start(kind, scenario, busy_poll).and_then(|mut bench| {
            let measured = measure(self, &mut bench);
            if bench.frames_corrupt > 0 {
                self.failed |= kind.is_nbgw();
                self.note(format!("{what}: {} frames were corrupt.", bench.frames_corrupt));
            }
            measured
        });
        if let Err(error) = measured {
            self.fail(format!("{what}: {error:#}"));
        }
    }

    fn fail(&mut self, problem: String) {
        self.failed = true;
        self.note(problem);
    }

    fn note(&mut self, problem: String) {
        eprintln!("{problem}");
        self.results.problems.push(problem);
    }

    fn start(&self, kind: Kind, scenario: &'static Scenario, busy_poll: bool) -> Result<Bench> {
        let Options { seconds, jitter_ms, verbose, .. } = *self.options;
        let max_calls = self.ceiling(kind, scenario).0;
        let setting = Setting { scenario, cores: self.cores, jitter_ms, busy_poll, max_calls };
        let rig = Rig::start(kind, Topology::veth(max_calls)?, setting)?;
        let retry_time = Duration::from_secs(self.options.retry_seconds);
        Ok(Bench {
            rig,
            kind,
            trial_seconds: seconds,
            verbose,
            overloaded: false,
            retry_time,
            frames_corrupt: 0,
        })
    }

    /// The most calls that can be tried, and why no more.
    fn ceiling(&self, kind: Kind, scenario: &Scenario) -> (u32, Limit) {
        let by_files =
            self.open_files.saturating_sub(SPARE_FILES) as f64 / scenario.sockets_per_call;
        match by_files as u32 {
            calls if kind.uses_sockets() && calls < self.options.max_calls => {
                (calls.max(1), Limit::OpenFiles)
            }
            _ => (self.options.max_calls, Limit::MaxCalls),
        }
    }
}
