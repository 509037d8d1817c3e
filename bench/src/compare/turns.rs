//! `relay`'s latency and CPU. The subjects take turns, since a machine's speed and its stalls
//! change within minutes, and a ratio of figures taken so far apart would measure that.

use std::time::Duration;

use anyhow::Result;

use super::measure::Bench;
use super::results::{Comparison, Cost, Delay};
use crate::latency::{self, Percentiles, Slice};
use crate::subject::Kind;
use crate::trial::Outcome;

/// The length of a turn's run for latency, at most. Its runs for CPU are half as long.
const TURN_SECONDS: f64 = 2.0;
/// New calls stand idle for so many of those lengths. A bearer's second RTCP report comes 2 to 6 s
/// after its first, and from 3 s to 5 s they come as thickly as they do for ever after.
const SETTLING: f64 = 1.5;
const OVERLOAD: f64 = 1.25;
/// One generator cannot outrun AF_XDP, so there the top load meets so many rivals for the core.
const RIVALS: u8 = 2;

/// How many turns each contender takes, and the seconds of each: together, a trial's.
pub(super) fn rounds(trial_seconds: f64) -> (u32, f64) {
    let count = (trial_seconds / TURN_SECONDS).ceil();
    (count as u32, trial_seconds / count)
}

/// A subject under one waiting policy, and what its turns have shown.
pub(super) struct Contender {
    pub kind: Kind,
    pub busy_poll: bool,
    half_load: u32,
    rtpengine_load: Option<u32>,
    overload: Option<u32>,
    at_half_load: Vec<Outcome>,
    runs_with_loss: u32,
    at_rtpengine_load: Vec<Cost>,
    saturation: Vec<Cost>,
}

impl Contender {
    /// Those of `subjects` that have a `top_load`.
    pub(super) fn all(subjects: &[Kind], top_load: impl Fn(Kind) -> Option<u32>) -> Vec<Self> {
        let mut contenders = Vec::new();
        for &kind in subjects {
            let Some(own) = top_load(kind) else { continue };
            // The echo is nbgw's yardstick, so it gets nbgw's load.
            let load = top_load(Kind::NbgwXdp).filter(|_| kind == Kind::Echo).unwrap_or(own);
            let latency_only = |busy_poll| Self {
                kind,
                busy_poll,
                half_load: load / 2,
                rtpengine_load: None,
                overload: None,
                at_half_load: Vec::new(),
                runs_with_loss: 0,
                at_rtpengine_load: Vec::new(),
                saturation: Vec::new(),
            };
            let overload = f64::from(load) * if kind.uses_sockets() { OVERLOAD } else { 1.0 };
            contenders.push(Self {
                rtpengine_load: top_load(Kind::Rtpengine).filter(|_| kind != Kind::OsmoMgw),
                overload: Some(overload as u32),
                ..latency_only(false)
            });
            contenders.extend((!kind.uses_sockets()).then(|| latency_only(true)));
        }
        contenders
    }

    pub(super) fn take_turn(&mut self, bench: &mut Bench, seconds: f64) -> Result<()> {
        bench.stand(self.half_load, Duration::from_secs_f64(SETTLING * seconds))?;
        let (outcome, runs_with_loss) = bench.delay(self.half_load, seconds)?;
        self.at_half_load.push(outcome);
        self.runs_with_loss += runs_with_loss;
        if let Some(calls) = self.rtpengine_load {
            self.at_rtpengine_load.push(bench.cost(calls, seconds / 2.0, 0)?);
        }
        if let Some(calls) = self.overload {
            let rivals = if self.kind.uses_sockets() { 0 } else { RIVALS };
            self.saturation.push(bench.cost(calls, seconds / 2.0, rivals)?);
        }
        Ok(())
    }

    pub(super) fn report(self, results: &mut Comparison) {
        results.latency.extend((!self.at_half_load.is_empty()).then(|| self.delay()));
        results.at_rtpengine_load.extend(cheapest(&self.at_rtpengine_load));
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
            calls: self.half_load,
            cpu: mean(|run| run.cpu),
            stolen_share: mean(|run| run.stolen),
            runs_with_loss: self.runs_with_loss,
            quiet_us: Slice::quiet(&slices_us, complete().count() as f64 / runs.len() as f64),
            latency_us: Percentiles::of(&whole),
            slices_us,
        }
    }
}

/// As with the top loads, the best run counts, since a neighbour on the machine only ever adds.
fn cheapest(costs: &[Cost]) -> Option<Cost> {
    // `min` makes a run that delivered nothing, and so has no ratio, the worst.
    let price = |cost: &Cost| cost.cpu_ns_per_packet.min(f64::MAX);
    let most_cpu = costs.iter().map(|cost| cost.cpu).fold(0.0, f64::max);
    costs.iter().min_by(|a, b| price(a).total_cmp(&price(b))).map(|best| Cost { most_cpu, ..*best })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_turns_together_last_as_long_as_a_trial() {
        assert_eq!([0.25, 5.25, 10.0].map(rounds), [(1, 0.25), (3, 1.75), (5, 2.0)]);
    }

    #[test]
    fn each_has_half_its_own_load_but_the_echo_has_nbgws() {
        let subjects = [Kind::OsmoMgw, Kind::NbgwUdp, Kind::Rtpengine, Kind::NbgwXdp, Kind::Echo];
        let top_loads = [Some(200), None, Some(300), Some(800), Some(1000)];
        let top_load = |kind| top_loads[subjects.iter().position(|it| *it == kind).unwrap()];
        let loads = |it: &Contender| (it.busy_poll, it.half_load, it.rtpengine_load, it.overload);
        let expected = [
            (false, 100, None, Some(250)),
            (false, 150, Some(300), Some(375)),
            (false, 400, Some(300), Some(800)),
            (true, 400, None, None),
            (false, 400, Some(300), Some(800)),
            (true, 400, None, None),
        ];
        assert!(Contender::all(&subjects, top_load).iter().map(loads).eq(expected));
    }

    #[test]
    fn a_run_that_delivered_nothing_is_not_the_cheapest() {
        let cost = |cpu_ns_per_packet: f64| Cost {
            subject: Kind::Echo,
            calls: 1,
            cpu: (cpu_ns_per_packet / 10_000.0).min(1.0),
            most_cpu: 0.0,
            packets_per_second: 1.0,
            cpu_ns_per_packet,
            delivered_share: 1.0,
            stolen_share: 0.0,
        };
        let costs = [-f64::NAN, 3000.0, 2000.0, f64::INFINITY, 2500.0].map(cost);
        let best = cheapest(&costs).unwrap();
        assert_eq!((best.cpu_ns_per_packet, best.cpu, best.most_cpu), (2000.0, 0.2, 1.0));
    }
}
