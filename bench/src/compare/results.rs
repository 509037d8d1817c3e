//! What a comparison measured. Its fields are those of `--json`.

use serde::Serialize;

use super::targets::Target;
use super::turn::Series;
use crate::engine::EngineCosts;
use crate::host::Machine;
use crate::latency::{self, Percentiles};
use crate::scenario::{RELAY, Scenario};
use crate::subject::Kind;
use crate::trial::Outcome;

pub(super) const LIKE_FOR_LIKE: &str =
    "Only the scenarios without multiplexing are like for like: the peers cannot multiplex.";

#[derive(Debug, Default, Serialize)]
pub(crate) struct Comparison {
    pub machine: Machine,
    /// Of the run that confirms a load.
    pub trial_seconds: f64,
    pub turn_seconds: f64,
    pub rounds: usize,
    pub jitter_ms: u32,
    /// The share of a core's time that the hypervisor kept.
    pub stolen_share: f64,
    pub cores_kept_awake: bool,
    pub note: &'static str,
    pub subjects: Vec<Version>,
    pub capacity: Vec<Capacity>,
    /// Of `relay`, at its fixed load.
    pub saturation: Vec<Cost>,
    pub by_rtpengine_load: Vec<AtLoad>,
    /// The last of those, and its ratios.
    pub at_rtpengine_load: Vec<Cost>,
    pub cpu_ratio_by_round: Vec<f64>,
    /// Of `relay`, at its fixed load.
    pub latency: Vec<Delay>,
    pub confirmed: Option<Confirmation>,
    pub setup: Option<Setup>,
    pub engine: Option<EngineCosts>,
    /// Of `trunk`, for nbgw on XDP.
    pub gain: Option<Gain>,
    pub targets: Vec<Target>,
    /// What could not be measured, and why.
    pub problems: Vec<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Version {
    pub subject: Kind,
    pub version: String,
}

/// A figure of each round.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
    pub rounds: Vec<f64>,
}

impl Spread {
    pub(crate) fn of(rounds: impl IntoIterator<Item = f64>) -> Self {
        let rounds: Vec<f64> = rounds.into_iter().collect();
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = (sorted[last / 2] + sorted[last.div_ceil(2)]) / 2.0;
        Self { median, least: sorted[0], most: sorted[last], rounds }
    }

    /// Round by round, so that a slow spell of the machine strikes both alike.
    pub(super) fn over(&self, other: &Self) -> Self {
        Self::of(self.rounds.iter().zip(&other.rounds).map(|(ours, theirs)| ours / theirs))
    }
}

/// The cost of a scenario at its fixed load. `calls` is derived: those that would fill the core.
#[derive(Debug, Serialize)]
pub(crate) struct Capacity {
    pub scenario: &'static str,
    pub like_for_like: bool,
    pub limited_by: &'static str,
    pub load_calls: u32,
    #[serde(flatten)]
    pub cost: Cost,
    /// Of all rounds.
    pub frames_sent: u64,
    pub frames_lost: u64,
    pub frames_corrupt: u64,
}

/// Medians of the rounds.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Cost {
    pub subject: Kind,
    pub calls: u32,
    /// For each frame that was delivered.
    pub cpu_ns_per_frame: Spread,
    /// The busy share of the subject's core, and the highest in any round.
    pub cpu: f64,
    pub most_cpu: f64,
    /// That came out of the subject.
    pub packets_per_second: f64,
    pub cpu_ns_per_packet: f64,
    pub delivered_share: f64,
    pub stolen_share: f64,
}

/// `relay` at a share of rtpengine's top load.
#[derive(Debug, Serialize)]
pub(crate) struct AtLoad {
    pub share: f64,
    pub nbgw: Cost,
    pub rtpengine: Cost,
    pub cpu_ratio: Spread,
}

#[derive(Debug, Serialize)]
pub(crate) struct Delay {
    pub subject: Kind,
    pub busy_poll: bool,
    pub calls: u32,
    pub cpu: f64,
    pub stolen_share: f64,
    pub runs_with_loss: usize,
    /// Of all rounds together, with the machine's stalls.
    pub latency_us: Percentiles,
    /// The same, under the name that it was released with.
    pub quiet_us: Percentiles,
    /// Of each round.
    pub slices_us: Vec<Percentiles>,
}

/// One plain run of `trunk`.
#[derive(Debug, Serialize)]
pub(crate) struct Confirmation {
    pub calls: u32,
    pub cpu: f64,
    pub frames_sent: u64,
    pub frames_lost: u64,
    pub passed: bool,
}

/// Calls set up through the API while others carry traffic.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Setup {
    pub standing_calls: u32,
    pub new_calls: u32,
    pub calls_per_second: f64,
    /// Of the standing calls; corrupt frames too.
    pub frames_lost: u64,
}

/// A subject's multiplexed calls over rtpengine's `relay` calls, as a product of factors.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Gain {
    pub total: f64,
    /// That of packet I/O: the subject over rtpengine, both on `relay`.
    pub from_xdp: f64,
    /// The scenario over `relay`, both on the subject.
    pub from_multiplexing: f64,
}

impl Series {
    fn spread(&self, figure: impl Fn(&Outcome) -> f64) -> Spread {
        Spread::of(self.rounds.iter().map(figure))
    }

    pub(super) fn cost(&self) -> Cost {
        let delivered = |it: &Outcome| it.frames_sent.saturating_sub(it.frames_lost).max(1) as f64;
        let cpu = self.spread(|it| it.core_busy);
        Cost {
            subject: self.subject,
            calls: self.calls,
            cpu_ns_per_frame: self.spread(|it| it.core_busy * it.seconds * 1e9 / delivered(it)),
            cpu: cpu.median,
            most_cpu: cpu.most,
            packets_per_second: self.spread(|it| it.packet_rate_received).median,
            cpu_ns_per_packet: self
                .spread(|it| it.core_busy * 1e9 / it.packet_rate_received.max(1.0))
                .median,
            delivered_share: self.spread(|it| 1.0 - it.loss()).median,
            stolen_share: self.spread(|it| it.stolen).median,
        }
    }

    pub(super) fn capacity(&self) -> Capacity {
        let total = |count: fn(&Outcome) -> u64| self.rounds.iter().map(count).sum();
        let busy = self.spread(|it| it.core_busy / (1.0 - it.loss()));
        let is_behind = self.spread(|it| u8::from(it.generator_limited).into()).median > 0.5;
        Capacity {
            scenario: self.scenario.name,
            like_for_like: !self.scenario.multiplexed,
            limited_by: if is_behind { "generator" } else { "subject" },
            load_calls: self.calls,
            cost: Cost { calls: (f64::from(self.calls) / busy.median) as u32, ..self.cost() },
            frames_sent: total(|it| it.frames_sent),
            frames_lost: total(|it| it.frames_lost),
            frames_corrupt: total(|it| it.frames_corrupt),
        }
    }

    pub(super) fn delay(&self) -> Delay {
        let Cost { cpu, stolen_share, .. } = self.cost();
        let all = self.rounds.iter().fold(latency::new(), |all, round| all + &round.end_to_end);
        Delay {
            subject: self.subject,
            busy_poll: self.busy_poll,
            calls: self.calls,
            cpu,
            stolen_share,
            runs_with_loss: self.rounds.iter().filter(|round| round.frames_lost > 0).count(),
            latency_us: Percentiles::of(&all),
            quiet_us: Percentiles::of(&all),
            slices_us: self.rounds.iter().map(|round| Percentiles::of(&round.end_to_end)).collect(),
        }
    }
}

impl Comparison {
    fn cost(&self, scenario: &Scenario, subject: Kind) -> Option<&Cost> {
        let mut rows = self.capacity.iter();
        Some(&rows.find(|row| row.scenario == scenario.name && row.cost.subject == subject)?.cost)
    }

    /// On one core. `None` also for a subject that carried nothing.
    pub(super) fn calls(&self, scenario: &Scenario, subject: Kind) -> Option<u32> {
        Some(self.cost(scenario, subject)?.calls).filter(|calls| *calls > 0)
    }

    /// The median of the rounds' ratios of CPU a frame.
    pub(super) fn cost_ratio(
        &self,
        ours: (&Scenario, Kind),
        theirs: (&Scenario, Kind),
    ) -> Option<f64> {
        let [ours, theirs] = [ours, theirs].map(|(scenario, subject)| self.cost(scenario, subject));
        Some(ours?.cpu_ns_per_frame.over(&theirs?.cpu_ns_per_frame).median)
            .filter(|it| it.is_finite())
    }

    /// A subject's calls as a multiple of rtpengine's: in the same scenario if rtpengine can carry
    /// it, and otherwise in `relay`.
    pub(super) fn over_rtpengine(&self, scenario: &Scenario, subject: Kind) -> Option<f64> {
        let reference = if scenario.multiplexed { &RELAY } else { scenario };
        let theirs = self.calls(reference, Kind::Rtpengine)?;
        Some(f64::from(self.calls(scenario, subject)?) / f64::from(theirs))
    }

    pub(super) fn split_gain(&self, scenario: &Scenario, subject: Kind) -> Option<Gain> {
        let total = self.over_rtpengine(scenario, subject)?;
        let from_xdp = self.over_rtpengine(&RELAY, subject)?;
        Some(Gain { total, from_xdp, from_multiplexing: total / from_xdp })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_round_is_dropped_and_ratios_are_taken_round_by_round() {
        let (ours, theirs) =
            (Spread::of([30.0, 10.0, 90.0, 20.0]), Spread::of([60.0, 10.0, 30.0, 40.0]));
        assert_eq!([ours.least, ours.median, ours.most], [10.0, 25.0, 90.0]);
        let ratio = ours.over(&theirs);
        assert_eq!((ratio.median, ratio.rounds), (0.75, vec![0.5, 1.0, 3.0, 0.5]));
    }
}
