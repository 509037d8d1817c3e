//! What a comparison measured. Its fields are those of `--json`.

use serde::Serialize;

use super::targets::Target;
use crate::engine::EngineCosts;
use crate::host::Machine;
use crate::latency::{Percentiles, Slice};
use crate::scenario::{RELAY, Scenario};
use crate::subject::Kind;

pub(super) const LIKE_FOR_LIKE: &str =
    "Only the scenarios without multiplexing are like for like: the peers cannot multiplex.";

/// A subject that delivers less than this share always has another packet waiting.
const SATURATED: f64 = 0.95;

#[derive(Debug, Serialize)]
pub(crate) struct Comparison {
    pub machine: Machine,
    pub trial_seconds: f64,
    pub jitter_ms: u32,
    /// The share of a core's time that the hypervisor kept.
    pub stolen_share: f64,
    pub cores_kept_awake: bool,
    pub note: &'static str,
    pub subjects: Vec<Version>,
    pub capacity: Vec<Capacity>,
    /// Of `relay`, overloaded.
    pub saturation: Vec<Cost>,
    /// Of `relay`, at the most calls that rtpengine carried in the median round.
    pub at_rtpengine_load: Vec<Cost>,
    /// There, the CPU of nbgw on XDP over rtpengine's.
    pub cpu_ratio_by_round: Vec<f64>,
    /// Of `relay`, at half load.
    pub latency: Vec<Delay>,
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

/// The most calls that one core carried, and the trial that showed it.
#[derive(Debug, Serialize)]
pub(crate) struct Capacity {
    pub scenario: &'static str,
    pub like_for_like: bool,
    pub limited_by: Limit,
    #[serde(flatten)]
    pub cost: Cost,
    pub frames_sent: u64,
    pub frames_lost: u64,
    /// In any run of its searches, overloaded ones too.
    pub frames_corrupt: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Limit {
    Subject,
    Generator,
    Hypervisor,
    OpenFiles,
    MaxCalls,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Cost {
    pub subject: Kind,
    pub calls: u32,
    /// The share of one core.
    pub cpu: f64,
    /// That came out of the subject.
    pub packets_per_second: f64,
    pub cpu_ns_per_packet: f64,
    /// The highest share in any turn.
    pub most_cpu: f64,
    /// Packets out for each packet in.
    pub delivered_share: f64,
    /// Of the run, by the hypervisor.
    pub stolen_share: f64,
}

/// The CPU of nbgw on XDP as a share of rtpengine's, among `costs` of one load.
pub(super) fn cpu_over_rtpengines(costs: &[Cost]) -> Option<f64> {
    let cost = |kind| costs.iter().find(|cost| cost.subject == kind);
    let (ours, theirs) = (cost(Kind::NbgwXdp)?, cost(Kind::Rtpengine)?);
    // What nbgw did not deliver must not pass for a saving.
    Some(ours.cpu / ours.delivered_share.min(1.0) / theirs.cpu).filter(|ratio| ratio.is_finite())
}

#[derive(Debug, Serialize)]
pub(crate) struct Delay {
    pub subject: Kind,
    pub busy_poll: bool,
    /// The mean of the turns'.
    pub calls: u32,
    pub cpu: f64,
    pub stolen_share: f64,
    pub runs_with_loss: u32,
    /// Of the slices that had no stall. `None` if three quarters of the turns lost frames.
    pub quiet_us: Option<Slice>,
    /// Of the whole run, with the machine's stalls.
    pub latency_us: Percentiles,
    /// Of each turn that lost no frame: one direction, and then the other.
    pub slices_us: Vec<Slice>,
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

impl Comparison {
    pub(super) fn new(trial_seconds: f64, jitter_ms: u32) -> Self {
        Self {
            machine: Machine::this(),
            trial_seconds,
            jitter_ms,
            stolen_share: 0.0,
            cores_kept_awake: false,
            note: LIKE_FOR_LIKE,
            subjects: Vec::new(),
            capacity: Vec::new(),
            saturation: Vec::new(),
            at_rtpengine_load: Vec::new(),
            cpu_ratio_by_round: Vec::new(),
            latency: Vec::new(),
            setup: None,
            engine: None,
            gain: None,
            targets: Vec::new(),
            problems: Vec::new(),
        }
    }

    pub(crate) fn capacity(&self, scenario: &Scenario, subject: Kind) -> Option<&Capacity> {
        let mut rows = self.capacity.iter();
        rows.find(|row| row.scenario == scenario.name && row.cost.subject == subject)
    }

    /// `None` also for a subject that carried nothing.
    pub(crate) fn calls(&self, scenario: &Scenario, subject: Kind) -> Option<u32> {
        Some(self.capacity(scenario, subject)?.cost.calls).filter(|calls| *calls > 0)
    }

    /// CPU for each packet of `relay` at saturation. `None` for a subject that kept up, since one
    /// that polls would then have its waiting counted.
    pub(crate) fn packet_cost_ns(&self, subject: Kind) -> Option<f64> {
        let cost = self.saturation.iter().find(|cost| cost.subject == subject)?;
        (cost.delivered_share < SATURATED).then_some(cost.cpu_ns_per_packet)
    }

    /// A subject's calls as a multiple of rtpengine's: in the same scenario if rtpengine can carry
    /// it, and otherwise in `relay`.
    pub(super) fn over_rtpengine(&self, scenario: &Scenario, subject: Kind) -> Option<f64> {
        let reference = if scenario.multiplexed { &RELAY } else { scenario };
        let theirs = self.calls(reference, Kind::Rtpengine)?;
        Some(f64::from(self.calls(scenario, subject)?) / f64::from(theirs))
    }

    /// `None` for a scenario without multiplexing.
    pub(super) fn split_gain(&self, scenario: &Scenario, subject: Kind) -> Option<Gain> {
        let total = self.over_rtpengine(scenario, subject).filter(|_| scenario.multiplexed)?;
        let from_xdp = self.over_rtpengine(&RELAY, subject)?;
        Some(Gain { total, from_xdp, from_multiplexing: total / from_xdp })
    }
}

#[cfg(test)]
impl Cost {
    pub(super) fn example(subject: Kind, calls: u32, cpu: f64, delivered_share: f64) -> Self {
        let packets_per_second = 400.0 * f64::from(calls) * delivered_share;
        Self {
            subject,
            calls,
            cpu,
            packets_per_second,
            cpu_ns_per_packet: cpu * 1e9 / packets_per_second,
            most_cpu: cpu,
            delivered_share,
            stolen_share: 0.0,
        }
    }
}
