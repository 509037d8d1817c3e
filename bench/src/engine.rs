//! `nbgw bench engine`: what a frame costs the engine alone, as the calls grow.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use nbgw_engine_bench::{Load, Order, Shape, Workers};
use serde::{Deserialize, Serialize};

use crate::host::{self, Cores};
use crate::report::{self, number, table};
use crate::scenario::{NB_AMR, Scenario, TRUNK, TRUNK_FULL};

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
    /// Of `trunk`.
    pub loads: Vec<FrameCost>,
    pub other_loads: Vec<FrameCost>,
    pub spread: Vec<Spread>,
    /// Resident memory of the largest load, its tables and jitter buffers included.
    pub octets_per_call: f64,
}

/// The shuffled trunk on four workers. Each figure is the median round's.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Spread {
    /// Whether the peer sends to each call's own multiplex port.
    pub port_per_worker: bool,
    pub sum_over_one: f64,
    pub busiest_share: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FrameCost {
    pub scenario: String,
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
        use Order::{Fresh, Shuffled};
        let [many, most] = MANY;
        let before = resident_octets()?;
        let mut loads = vec![Load::new(Shape::Trunk, most, Fresh)];
        // A second, for every page of the jitter buffers to have been written.
        loads[0].run(200);
        let octets_per_call = (resident_octets()? - before) / most as f64;
        let plans: [(&Scenario, _, _, _); 8] = [
            (&TRUNK, Shape::Trunk, most, Fresh),
            (&TRUNK, Shape::Trunk, many, Fresh),
            (&TRUNK, Shape::Trunk, HEADLINE, Fresh),
            (&TRUNK, Shape::Trunk, FEW, Fresh),
            (&TRUNK_FULL, Shape::FullHeaders, HEADLINE, Shuffled),
            (&NB_AMR, Shape::Amr, FEW, Fresh),
            (&NB_AMR, Shape::Amr, most, Fresh),
            (&TRUNK, Shape::Trunk, HEADLINE, Shuffled),
        ];
        loads.extend(
            plans[1..].iter().map(|(_, shape, calls, order)| Load::new(*shape, *calls, *order)),
        );
        let shared = |port_each| {
            Load::shared(Shape::Trunk, HEADLINE, Shuffled, Workers { count: 4, port_each })
        };
        loads.extend([true, false].map(shared));

        let calls = plans.iter().map(|plan| plan.2).chain([HEADLINE; 2]);
        let mut rounds = vec![Vec::new(); loads.len()];
        for _ in 0..ROUNDS {
            for ((load, calls), rounds) in loads.iter_mut().zip(calls.clone()).zip(&mut rounds) {
                load.run(WARM_UP_PERIODS);
                rounds.push(load.run((FRAMES_A_ROUND / 2 / calls) as u32));
            }
        }
        let median = |figure: &dyn Fn(usize) -> f64| {
            let mut figures: [f64; ROUNDS] = std::array::from_fn(figure);
            *figures.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1
        };
        let costs =
            plans.iter().zip(&rounds).map(|((scenario, _, calls, order), rounds)| FrameCost {
                scenario: scenario.name.into(),
                calls: *calls,
                shuffled: *order == Shuffled,
                ns_per_frame: median(&|round| rounds[round].ns_per_frame()),
            });
        let (mut loads, other_loads): (Vec<_>, _) = costs.partition(|it| it.scenario == TRUNK.name);
        loads.sort_by_key(|cost| (cost.shuffled, cost.calls));
        let (alone, on_four) = (&rounds[plans.len() - 1], &rounds[plans.len()..]);
        let spread = [true, false].into_iter().zip(on_four).map(|(port_per_worker, four)| Spread {
            port_per_worker,
            sum_over_one: median(&|round| four[round].spent.div_duration_f64(alone[round].spent)),
            busiest_share: median(&|round| {
                four[round].most_spent.div_duration_f64(four[round].spent)
            }),
        });
        Ok(Self { loads, other_loads, spread: spread.collect(), octets_per_call })
    }

    fn all_loads(&self) -> impl Iterator<Item = &FrameCost> {
        self.loads.iter().chain(&self.other_loads)
    }

    pub(crate) fn ns_per_frame(&self, scenario: &str, calls: usize) -> Option<f64> {
        let is_it = |it: &&FrameCost| it.scenario == scenario && it.calls == calls && !it.shuffled;
        Some(self.all_loads().find(is_it)?.ns_per_frame)
    }

    pub(crate) fn render(&self) -> String {
        let rows = self.all_loads().map(|cost| {
            let order = if cost.shuffled { "shuffled" } else { "as set up" };
            let calls = number::count(cost.calls as u64);
            [cost.scenario.clone(), order.into(), calls, number::figure(cost.ns_per_frame)]
        });
        let title = format!(
            "The engine alone, with {} octets of memory a `trunk` call",
            number::count(self.octets_per_call as u64)
        );
        let spread = self.spread.iter().map(|it| {
            let ports = if it.port_per_worker { "One for each worker" } else { "One" };
            [ports.into(), number::figure(it.sum_over_one), number::percent(it.busiest_share)]
        });
        let header = ["Multiplex ports", "Their sum / one worker", "The busiest / their sum"];
        table(&title, 2, ["Scenario", "Order of calls", "Calls", "ns a frame"], rows.collect())
            + "\n"
            + &table("The shuffled `trunk` on four workers", 1, header, spread.collect())
    }
}

fn resident_octets() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB"));
    Ok(line.context("the kernel reports no VmRSS")?.parse::<f64>()? * 1024.0)
}
