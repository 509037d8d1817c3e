//! `nbgw bench engine`: what a `trunk` frame costs the engine alone, as the calls grow.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use nbgw_engine_bench::{Load, Order, Shape};
use serde::{Deserialize, Serialize};

use crate::host::{self, Cores};
use crate::report::{self, number, table};

pub(crate) const FEW: usize = 3_000;
pub(crate) const HEADLINE: usize = 24_000;
pub(crate) const MANY: [usize; 2] = [30_000, 100_000];
/// The loads take turns, so that a noisy second cannot spoil one of them alone.
const ROUNDS: usize = 9;
const FRAMES_A_ROUND: usize = 2_000_000;
/// Periods in which a load has the caches to itself again before it is timed.
const WARM_UP_PERIODS: u32 = 8;
/// Gets the heap transparent huge pages also where they must be asked for.
const HUGE_PAGES: (&str, &str) = ("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct EngineCosts {
    pub loads: Vec<FrameCost>,
    /// Resident memory of the largest load, its tables and jitter buffers included.
    pub octets_per_call: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct FrameCost {
    pub calls: usize,
    /// Ports, timeslots and places in the multiplex are unrelated, as after long service.
    pub shuffled: bool,
    /// The median round's.
    pub ns_per_frame: f64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    host::pin(Cores::choose(&[])?.subject)?;
    let is_tuned = std::env::var_os(HUGE_PAGES.0).is_some();
    let costs = if is_tuned { EngineCosts::measure() } else { EngineCosts::measure_apart() }?;
    report::print(&if options.json {
        serde_json::to_string_pretty(&costs)? + "\n"
    } else {
        costs.render()
    })
}

impl EngineCosts {
    /// A process of its own starts with no freed memory, which would hide what calls take.
    pub(crate) fn measure_apart() -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let tunables = std::env::var_os(HUGE_PAGES.0).unwrap_or(HUGE_PAGES.1.into());
        command.args(["bench", "engine", "--json"]).env(HUGE_PAGES.0, tunables);
        let output = command.output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    fn measure() -> Result<Self> {
        let [many, most] = MANY;
        let before = resident_octets()?;
        let mut loads = vec![(most, Order::Fresh, Load::new(Shape::Trunk, most, Order::Fresh))];
        // A second, for every page of the jitter buffers to have been written.
        loads[0].2.run(200);
        let octets_per_call = (resident_octets()? - before) / most as f64;
        let others = [
            (many, Order::Fresh),
            (HEADLINE, Order::Fresh),
            (FEW, Order::Fresh),
            (HEADLINE, Order::Shuffled),
        ];
        loads.extend(
            others.map(|(calls, order)| (calls, order, Load::new(Shape::Trunk, calls, order))),
        );

        let mut rounds = vec![Vec::new(); loads.len()];
        for _ in 0..ROUNDS {
            for ((calls, _, load), rounds) in loads.iter_mut().zip(&mut rounds) {
                load.run(WARM_UP_PERIODS);
                rounds.push(load.run((FRAMES_A_ROUND / 2 / *calls) as u32).ns_per_frame());
            }
        }
        let costs = loads.iter().zip(rounds).map(|((calls, order, _), mut rounds)| {
            rounds.sort_by(f64::total_cmp);
            FrameCost {
                calls: *calls,
                shuffled: *order == Order::Shuffled,
                ns_per_frame: rounds[ROUNDS / 2],
            }
        });
        let mut loads: Vec<_> = costs.collect();
        loads.sort_by_key(|cost| (cost.shuffled, cost.calls));
        Ok(Self { loads, octets_per_call })
    }

    pub(crate) fn ns_per_frame(&self, calls: usize) -> Option<f64> {
        Some(self.loads.iter().find(|cost| cost.calls == calls && !cost.shuffled)?.ns_per_frame)
    }

    pub(crate) fn render(&self) -> String {
        let rows = self.loads.iter().map(|cost| {
            let order = if cost.shuffled { "shuffled" } else { "as set up" };
            [order.into(), number::count(cost.calls as u64), number::figure(cost.ns_per_frame)]
        });
        let title = format!(
            "The engine alone on `trunk`, with {} octets of memory a call",
            number::count(self.octets_per_call as u64)
        );
        table(&title, 1, ["Order of calls", "Calls", "ns a frame"], rows.collect::<Vec<_>>())
    }
}

fn resident_octets() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB"));
    Ok(line.context("the kernel reports no VmRSS")?.parse::<f64>()? * 1024.0)
}
