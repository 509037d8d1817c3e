//! `relay`'s latency and CPU. The subjects take turns, since a machine's speed and its stalls
//! change within seconds, and a ratio of figures taken far apart would measure that. For the same
//! reason each round finds its own loads: a top load from a fast spell is an overload in a slow one.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::measure::Bench;
use super::results::{Comparison, Cost, Delay, cpu_over_rtpengines};
use crate::latency::{self, Percentiles, Slice};
use crate::subject::Kind;
use crate::trial::Outcome;

/// rtpengine finds a load for those after it, and nbgw on XDP one for the echo.
const ORDER: [Kind; 5] = [Kind::OsmoMgw, Kind::Rtpengine, Kind::NbgwXdp, Kind::Echo, Kind::NbgwUdp];
/// The length of a turn's run for latency, at most. Its runs for CPU are half as long. Many short
/// turns give each subject its share of the machine's fast spells.
const TURN_SECONDS: f64 = 1.0;
const TRIALS_IN_TURNS: f64 = 1.5;
/// New calls stand idle for so many of those lengths. A bearer's second RTCP report comes 2 to 6 s
/// after its first, and from 3 s to 5 s they come as thickly as they do for ever after.
const SETTLING: f64 = 3.0;
/// In a second, both ways together.
const PACKETS_PER_CALL: f64 = 400.0;
const OVERLOAD: f64 = 1.5;
/// One generator cannot outrun AF_XDP, so there the top load meets so many rivals for the core.
const RIVALS: u8 = 2;

/// How many turns each contender takes, and the seconds of each.
pub(super) fn rounds(trial_seconds: f64) -> (u32, f64) {
    let seconds = TRIALS_IN_TURNS * trial_seconds;
    let count = (seconds / TURN_SECONDS).ceil();
    (count as u32, seconds / count)
}

/// What the turns of one round leave for those that follow.
#[derive(Default)]
pub(super) struct Round {
    /// rtpengine's comes first.
    at_rtpengine_load: Vec<Cost>,
    /// The echo is nbgw's yardstick, so it gets nbgw's load.
    xdp_half_load: Option<u32>,
}

impl Round {
    /// nbgw's CPU over rtpengine's. A round without both counts as the worst.
    fn ratio(&self) -> f64 {
        cpu_over_rtpengines(&self.at_rtpengine_load).unwrap_or(f64::MAX)
    }
}

/// nbgw's CPU over rtpengine's, in each round that has both.
pub(super) fn cpu_ratios(rounds: &[Round]) -> Vec<f64> {
    rounds.iter().filter_map(|round| cpu_over_rtpengines(&round.at_rtpengine_load)).collect()
}

/// Of the median round, or the worse of two, with the most CPU that each subject took in any.
pub(super) fn at_rtpengine_load(mut rounds: Vec<Round>) -> Vec<Cost> {
    rounds.sort_by(|a, b| a.ratio().total_cmp(&b.ratio()));
    let with_most_cpu = |cost: &Cost| {
        let all = rounds.iter().flat_map(|round| &round.at_rtpengine_load);
        Cost { most_cpu: most_cpu(all.filter(|other| other.subject == cost.subject)), ..*cost }
    };
    let median = rounds.get(rounds.len() / 2).into_iter();
    median.flat_map(|round| &round.at_rtpengine_load).map(with_most_cpu).collect()
}

/// A subject under one waiting policy, and what its turns have shown.
pub(super) struct Contender {
    pub kind: Kind,
    pub busy_poll: bool,
    top_load: u32,
    half_loads: Vec<u32>,
    at_half_load: Vec<Outcome>,
    runs_with_loss: u32,
    saturation: Vec<Cost>,
}

impl Contender {
    /// The subjects that have a `top_load`, in the order of their turns.
    pub(super) fn all(top_load: impl Fn(Kind) -> Option<u32>) -> Vec<Self> {
        let mut contenders = Vec::new();
        for kind in ORDER {
            let Some(own) = top_load(kind) else { continue };
            let top_load = top_load(Kind::NbgwXdp).filter(|_| kind == Kind::Echo).unwrap_or(own);
            let policies = if kind.uses_sockets() { &[false][..] } else { &[false, true] };
            contenders.extend(policies.iter().map(|&busy_poll| Self {
                kind,
                busy_poll,
                top_load,
                half_loads: Vec::new(),
                at_half_load: Vec::new(),
                runs_with_loss: 0,
                saturation: Vec::new(),
            }));
        }
        contenders
    }

    pub(super) fn take_turn(
        &mut self,
        bench: &mut Bench,
        round: &mut Round,
        seconds: f64,
    ) -> Result<()> {
        let mut full_load = self.top_load;
        if !self.busy_poll {
            if let Some(calls) = round.at_rtpengine_load.first().map(|cost| cost.calls) {
                round.at_rtpengine_load.push(bench.cost(calls, seconds / 2.0, 0)?);
            }
            full_load = self.saturate(bench, seconds / 2.0)?;
        }
        let mut half_load = (full_load.min(bench.rig.setting.max_calls) / 2).max(1);
        if !self.kind.uses_sockets() {
            half_load = *round.xdp_half_load.get_or_insert(half_load);
        }
        // The echo keeps nothing of a call, so it has nothing to settle.
        if self.kind != Kind::Echo {
            bench.stand(half_load, Duration::from_secs_f64(SETTLING * seconds))?;
        }
        let (outcome, runs_with_loss) = bench.delay(half_load, seconds)?;
        self.half_loads.push(half_load);
        self.at_half_load.push(outcome);
        self.runs_with_loss += runs_with_loss;
        if self.kind == Kind::Rtpengine {
            round.at_rtpengine_load.push(bench.cost_at_most(self.top_load, seconds / 2.0)?);
        }
        Ok(())
    }

    /// Gives the calls that would fill the core.
    fn saturate(&mut self, bench: &mut Bench, seconds: f64) -> Result<u32> {
        let (factor, rivals) = if self.kind.uses_sockets() { (OVERLOAD, 0) } else { (1.0, RIVALS) };
        let cost = bench.cost((f64::from(self.top_load) * factor) as u32, seconds, rivals)?;
        ensure!(cost.packets_per_second > 0.0, "no packet came through at saturation");
        self.saturation.push(cost);
        Ok(calls_to_fill_the_core(&cost))
    }

    pub(super) fn report(self, results: &mut Comparison) {
        results.latency.extend((!self.at_half_load.is_empty()).then(|| self.delay()));
        results.saturation.extend(cheapest(&self.saturation));
    }

    fn delay(&self) -> Delay {
        let runs = &self.at_half_load;
        let mean = |of: fn(&Outcome) -> f64| runs.iter().map(of).sum::<f64>() / runs.len() as f64;
        let whole = runs.iter().fold(latency::new(), |whole, run| whole + &run.end_to_end);
        let complete = || runs.iter().filter(|run| run.passed());
        let slices_us: Vec<_> = complete().flat_map(|run| run.slices.clone()).collect();
        Delay {
            subject: self.kind,
            busy_poll: self.busy_poll,
            calls: self.half_loads.iter().sum::<u32>() / runs.len() as u32,
            cpu: mean(|run| run.cpu),
            stolen_share: mean(|run| run.stolen),
            runs_with_loss: self.runs_with_loss,
            quiet_us: Slice::quiet(&slices_us, complete().count() as f64 / runs.len() as f64),
            latency_us: Percentiles::of(&whole),
            slices_us,
        }
    }
}

/// Unlike a top load, this is never the generator's limit.
fn calls_to_fill_the_core(cost: &Cost) -> u32 {
    (cost.packets_per_second / cost.cpu / PACKETS_PER_CALL) as u32
}

fn most_cpu<'a>(costs: impl IntoIterator<Item = &'a Cost>) -> f64 {
    costs.into_iter().map(|cost| cost.cpu).fold(0.0, f64::max)
}

/// As with the top loads, the best run counts, since a neighbour on the machine only ever adds.
fn cheapest(costs: &[Cost]) -> Option<Cost> {
    // `min` makes a run that delivered nothing, and so has no ratio, the worst.
    let price = |cost: &Cost| cost.cpu_ns_per_packet.min(f64::MAX);
    let most_cpu = most_cpu(costs);
    costs.iter().min_by(|a, b| price(a).total_cmp(&price(b))).map(|best| Cost { most_cpu, ..*best })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_turns_together_last_half_as_long_again_as_a_trial() {
        assert_eq!([0.5, 1.5, 10.0].map(rounds), [(1, 0.75), (3, 0.75), (15, 1.0)]);
    }

    #[test]
    fn the_echo_follows_nbgw_and_has_its_load() {
        let top_loads = [Some(200), Some(300), Some(800), Some(1000), None];
        let top_load = |kind| top_loads[ORDER.iter().position(|it| *it == kind).unwrap()];
        let turn = |it: &Contender| (it.kind, it.busy_poll, it.top_load);
        let expected = [
            (Kind::OsmoMgw, false, 200),
            (Kind::Rtpengine, false, 300),
            (Kind::NbgwXdp, false, 800),
            (Kind::NbgwXdp, true, 800),
            (Kind::Echo, false, 800),
            (Kind::Echo, true, 800),
        ];
        assert!(Contender::all(top_load).iter().map(turn).eq(expected));
    }

    #[test]
    fn a_share_of_the_core_gives_the_calls_of_all_of_it() {
        assert_eq!(calls_to_fill_the_core(&Cost::example(Kind::NbgwXdp, 800, 0.25, 0.375)), 1200);
        assert_eq!(calls_to_fill_the_core(&Cost::example(Kind::Rtpengine, 500, 1.0, 0.75)), 375);
    }

    #[test]
    fn the_median_round_counts_whole() {
        let round = |(calls, theirs, ours, delivered)| Round {
            at_rtpengine_load: vec![
                Cost::example(Kind::Rtpengine, calls, theirs, 1.0),
                Cost::example(Kind::NbgwXdp, calls, ours, delivered),
            ],
            xdp_half_load: None,
        };
        let rounds = [(300, 0.9, 0.3, 1.0), (310, 0.8, 0.4, 1.0), (320, 1.0, 0.2, 0.25)].map(round);
        assert_eq!(cpu_ratios(&rounds), [0.3 / 0.9, 0.5, 0.8]);
        let costs = at_rtpengine_load(rounds.into());
        let costs: Vec<_> = costs.iter().map(|it| (it.calls, it.cpu, it.most_cpu)).collect();
        assert_eq!(costs, [(310, 0.8, 1.0), (310, 0.4, 0.4)]);
        assert!(at_rtpengine_load(Vec::new()).is_empty());
    }

    #[test]
    fn a_run_that_delivered_nothing_is_not_the_cheapest() {
        let cost = |cpu_ns_per_packet: f64| Cost {
            cpu_ns_per_packet,
            ..Cost::example(Kind::Echo, 1, (cpu_ns_per_packet / 10_000.0).min(1.0), 1.0)
        };
        let costs = [-f64::NAN, 3000.0, 2000.0, f64::INFINITY, 2500.0].map(cost);
        let best = cheapest(&costs).unwrap();
        assert_eq!((best.cpu_ns_per_packet, best.cpu, best.most_cpu), (2000.0, 0.2, 1.0));
    }
}
