//! `relay`'s latency and CPU. The subjects take turns of a second, since a machine's speed and its
//! stalls change within minutes, and a ratio of figures taken so far apart would measure that.

use anyhow::Result;

use super::measure::Bench;
use super::results::{Comparison, Cost, Delay};
use crate::latency::{self, Percentiles, Slice};
use crate::scenario::RELAY;
use crate::subject::Kind;
use crate::trial::Outcome;

/// CPU is the best of this many rounds. They are the last, next in time to the engine alone.
const CPU_ROUNDS: u32 = 3;
const OVERLOAD: f64 = 1.25;

/// One turn of every contender.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Round {
    seconds: f64,
    measures_cpu: bool,
}

impl Round {
    /// Rounds that together last as long as a trial.
    pub(super) fn all(trial_seconds: f64) -> impl ExactSizeIterator<Item = Self> {
        let count = trial_seconds.ceil() as u32;
        let seconds = trial_seconds / f64::from(count);
        (0..count).map(move |at| Self { seconds, measures_cpu: at + CPU_ROUNDS >= count })
    }
}

/// A subject under one waiting policy, and what its turns have shown.
pub(super) struct Contender {
    pub kind: Kind,
    pub busy_poll: bool,
    half_load: u32,
    at_half_load: Vec<Outcome>,
    at_rtpengine_load: Option<Cheapest>,
    saturation: Option<Cheapest>,
}

/// The run of one load in which a packet cost least.
struct Cheapest {
    calls: u32,
    cost: Option<Cost>,
}

impl Contender {
    /// Those whose top load `results` has.
    pub(super) fn all(results: &Comparison) -> Vec<Self> {
        let top_load = |kind| results.calls(&RELAY, kind);
        let mut contenders = Vec::new();
        for kind in results.subjects.iter().map(|version| version.subject) {
            let Some(own) = top_load(kind) else { continue };
            // The echo is nbgw's yardstick, so it gets nbgw's load.
            let half_load =
                top_load(Kind::NbgwXdp).filter(|_| kind == Kind::Echo).unwrap_or(own) / 2;
            let rtpengine_load = top_load(Kind::Rtpengine).filter(|_| kind != Kind::OsmoMgw);
            let latency_only = |busy_poll| Self {
                kind,
                busy_poll,
                half_load,
                at_half_load: Vec::new(),
                at_rtpengine_load: None,
                saturation: None,
            };
            contenders.push(Self {
                at_rtpengine_load: rtpengine_load.map(Cheapest::at),
                saturation: Some(Cheapest::at((f64::from(own) * OVERLOAD) as u32)),
                ..latency_only(false)
            });
            contenders.extend((!kind.uses_sockets()).then(|| latency_only(true)));
        }
        contenders
    }

    pub(super) fn take_turn(&mut self, bench: &mut Bench, round: Round) -> Result<()> {
        self.at_half_load.push(bench.delay(self.half_load, round.seconds)?);
        if round.measures_cpu {
            for cheapest in self.at_rtpengine_load.iter_mut().chain(&mut self.saturation) {
                cheapest.consider(bench.cost(cheapest.calls, round.seconds)?);
            }
        }
        Ok(())
    }

    pub(super) fn report(self, results: &mut Comparison) {
        results.latency.push(self.delay());
        results.at_rtpengine_load.extend(self.at_rtpengine_load.and_then(|it| it.cost));
        results.saturation.extend(self.saturation.and_then(|it| it.cost));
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
            quiet_us: Slice::quiet(&slices_us, complete().count() as f64 / runs.len() as f64),
            latency_us: Percentiles::of(&whole),
            slices_us,
        }
    }
}

impl Cheapest {
    fn at(calls: u32) -> Self {
        Self { calls, cost: None }
    }

    fn consider(&mut self, next: Cost) {
        // `min` makes a run that delivered nothing, and so has no ratio, the worst.
        let price = |cost: Cost| cost.cpu_ns_per_packet.min(f64::MAX);
        if self.cost.is_none_or(|best| price(next) < price(best)) {
            self.cost = Some(next);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_last_as_long_as_a_trial_and_the_last_three_measure_cpu() {
        let rounds = |seconds| {
            Round::all(seconds).map(|it| (it.seconds, it.measures_cpu)).collect::<Vec<_>>()
        };
        assert_eq!(rounds(0.25), [(0.25, true)]);
        assert_eq!(rounds(3.5), [(0.875, false), (0.875, true), (0.875, true), (0.875, true)]);
    }

    #[test]
    fn a_run_that_delivered_nothing_is_not_the_cheapest() {
        let mut cheapest = Cheapest::at(1);
        for cpu_ns_per_packet in [f64::NAN, 3000.0, 2000.0, f64::INFINITY, f64::NAN, 2500.0] {
            let (subject, cpu, packets_per_second) = (Kind::Echo, 1.0, 1.0);
            let (calls, stolen_share) = (1, 0.0);
            let cost =
                Cost { subject, calls, cpu, packets_per_second, cpu_ns_per_packet, stolen_share };
            cheapest.consider(cost);
        }
        assert_eq!(cheapest.cost.unwrap().cpu_ns_per_packet, 2000.0);
    }
}
