//! `nbgw bench soak`: calls come and go for a long time, and nothing may be left of them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::Value;

use super::{Common, is_flat, mebibytes, nbgw, verifying};
use crate::arguments;
use crate::report::number;
use crate::rig::Rig;
use crate::scenario::Scenario;
use crate::site::MAX_CALLS;

const MULTIPLEXED_CALLS_ON_XDP: u32 = 2000;
const OTHER_CALLS: u32 = 50;
/// Of traffic at each number of calls.
const TRAFFIC_SECONDS: f64 = 0.5;
const SAMPLES: f64 = 20.0;
const SETTLING_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The most calls at a time [default: 2000 multiplexed on XDP, else 50]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_CALLS as i64))]
    calls: Option<u32>,
    /// How long to go on
    #[arg(long, value_name = "S", default_value = "60", value_parser = arguments::parse_seconds)]
    seconds: f64,
    /// The kind of call
    #[arg(long, value_name = "NAME", default_value = "trunk", value_parser = arguments::scenario_parser())]
    scenario: &'static Scenario,
    #[command(flatten)]
    common: Common,
}

#[derive(Default, Serialize)]
struct Results {
    io: Option<String>,
    calls: u32,
    seconds: f64,
    calls_set_up: u64,
    frames_sent: u64,
    frames_lost: u64,
    frames_corrupt: u64,
    /// With all calls up.
    memory: Vec<Sample>,
    memory_is_flat: bool,
    leaked: Holdings,
    passed: bool,
}

#[derive(Clone, Copy, Serialize)]
struct Sample {
    seconds: f64,
    rss_bytes: u64,
}

/// What calls and packets take from the gateway.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
struct Holdings {
    port_blocks: i64,
    bearers: i64,
    open_files: i64,
    xdp_frames: i64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let Options { calls, seconds, scenario, common } = options;
    let is_large = scenario.multiplexed && common.uses_xdp();
    let calls = calls.unwrap_or(if is_large { MULTIPLEXED_CALLS_ON_XDP } else { OTHER_CALLS });
    let stage = &mut common.start(scenario, calls)?;
    let rig = &mut stage.rig;
    // The journal is first compacted, with files of its own open.
    std::thread::sleep(Duration::from_millis(500));
    let at_first = Holdings::of(rig)?;
    let mut results = Results { io: rig.inside()?.io, calls, ..Results::default() };
    results.churn(rig, *seconds)?;
    rig.set_calls(0, |_| {})?;
    let emptied = Instant::now();
    while {
        std::thread::sleep(Duration::from_millis(100));
        results.leaked = Holdings::of(rig)?.less(at_first);
        !results.leaked.is_none() && emptied.elapsed() < SETTLING_PATIENCE
    } {}
    results.memory_is_flat = stays_flat(&results.memory);
    results.passed =
        results.memory_is_flat && results.leaked.is_none() && results.frames_corrupt == 0;
    common.print(&results, &results.rows())?;
    ensure!(results.passed, "the gateway leaked, grew, or corrupted frames");
    Ok(())
}

impl Results {
    /// Each round sets all calls up, and then ends a random number of them, or all.
    fn churn(&mut self, rig: &mut Rig, seconds: f64) -> Result<()> {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(0));
        while self.seconds < seconds {
            self.calls_set_up += u64::from(self.calls - rig.calls);
            rig.set_calls(self.calls, |_| {})?;
            let outcome = rig.trial(verifying(TRAFFIC_SECONDS), |_| {})?;
            self.frames_sent += outcome.frames_sent;
            self.frames_lost += outcome.frames_lost;
            self.frames_corrupt += outcome.frames_corrupt;
            self.seconds = start.elapsed().as_secs_f64();
            if self.seconds >= self.memory.len() as f64 * seconds / SAMPLES
                || self.seconds >= seconds
            {
                self.sample(nbgw(&mut rig.subject).rss_bytes()?);
            }
            let staying = random.u32(..self.calls + self.calls / 4).saturating_sub(self.calls / 4);
            rig.set_calls(staying, |_| {})?;
        }
        Ok(())
    }

    fn sample(&mut self, rss_bytes: u64) {
        self.memory.push(Sample { seconds: self.seconds, rss_bytes });
        let (calls, memory) = (number::count(self.calls_set_up), mebibytes(rss_bytes));
        eprintln!("{:6.0} s  {memory:>10}  {calls} calls so far", self.seconds);
    }

    fn rows(&self) -> Vec<(&str, String)> {
        let [calls, sent, lost, corrupt] =
            [self.calls_set_up, self.frames_sent, self.frames_lost, self.frames_corrupt]
                .map(number::count);
        let io = self.io.as_deref().unwrap_or("?");
        let [halfway, last] = halves(&self.memory).map(mebibytes);
        let verdict = if self.memory_is_flat { "flat" } else { "GROWING" };
        let Holdings { port_blocks, bearers, open_files, xdp_frames } = self.leaked;
        vec![
            (
                "Calls",
                format!("{calls} in {:.0} s on {io}, up to {} at a time", self.seconds, self.calls),
            ),
            ("Frames", format!("{sent} sent, {lost} lost, {corrupt} corrupt")),
            (
                "Memory",
                format!("{verdict}: at most {halfway} in the first half, {last} in the second"),
            ),
            (
                "Leaked",
                format!(
                    "{port_blocks} port blocks, {bearers} bearers, {open_files} files, {xdp_frames} XDP frames"
                ),
            ),
        ]
    }
}

/// The most memory in each half of the run.
fn halves(memory: &[Sample]) -> [u64; 2] {
    let (first, second) = memory.split_at(memory.len().div_ceil(2));
    [first, second].map(|half| half.iter().map(|sample| sample.rss_bytes).max().unwrap_or(0))
}

fn stays_flat(memory: &[Sample]) -> bool {
    let [first, second] = halves(memory);
    is_flat(first, second)
}

impl Holdings {
    fn of(rig: &mut Rig) -> Result<Self> {
        let gateway = nbgw(&mut rig.subject);
        let status = rig.generator.serve_during(|| gateway.status())?;
        let sum = |list: &str, key: &str| -> i64 {
            let items = status[list].as_array().into_iter().flatten();
            items.filter_map(|item: &Value| item[key].as_i64()).sum()
        };
        Ok(Self {
            port_blocks: sum("networks", "port_blocks_used"),
            bearers: status["bearers"]["total"].as_i64().unwrap_or(0),
            open_files: gateway.open_files()? as i64,
            xdp_frames: sum("workers", "xdp_frames_in_use"),
        })
    }

    fn less(self, other: Self) -> Self {
        Self {
            port_blocks: self.port_blocks - other.port_blocks,
            bearers: self.bearers - other.bearers,
            open_files: (self.open_files - other.open_files).max(0),
            xdp_frames: (self.xdp_frames - other.xdp_frames).max(0),
        }
    }

    fn is_none(self) -> bool {
        self == Self::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warming_up_is_flat_and_a_steady_climb_is_not() {
        let run = |mebibytes: [u64; 6]| {
            stays_flat(&mebibytes.map(|size| Sample { seconds: 0.0, rss_bytes: size << 20 }))
        };
        assert!(run([80, 99, 100, 101, 100, 101]));
        assert!(!run([100, 102, 104, 106, 108, 110]));
    }
}
