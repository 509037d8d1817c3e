//! The project's speed targets, each a ratio of figures from one comparison.

use serde::Serialize;

use super::results::{Comparison, cpu_over_rtpengines};
use crate::engine::{FEW, HEADLINE, MANY};
use crate::latency::Slice;
use crate::scenario::{CSD, IU_AMR, RELAY, TRUNK};
use crate::subject::Kind;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Debug, Serialize)]
pub(crate) struct Target {
    pub what: String,
    #[serde(flatten)]
    pub bound: Bound,
    /// `None` if a figure that it needs was not measured.
    pub measured: Option<f64>,
    pub met: Option<bool>,
}

impl Target {
    pub(crate) fn new(what: impl Into<String>, measured: Option<f64>, bound: Bound) -> Self {
        let met = measured.map(|value| match bound {
            Bound::AtLeast(least) => value >= least,
            Bound::AtMost(most) => value <= most,
        });
        Self { what: what.into(), bound, measured, met }
    }
}

pub(super) fn judge(results: &Comparison) -> Vec<Target> {
    let calls = |scenario| results.calls(scenario, Kind::NbgwXdp).map(f64::from);
    let iu_amr_calls = |kind| results.calls(&IU_AMR, kind).map(f64::from);
    let mut targets = vec![
        Target::new(
            "trunk calls / rtpengine's relay calls",
            results.over_rtpengine(&TRUNK, Kind::NbgwXdp),
            Bound::AtLeast(40.0),
        ),
        Target::new(
            "csd calls / trunk calls",
            ratio(calls(&CSD), calls(&TRUNK)),
            Bound::AtLeast(0.5),
        ),
        Target::new(
            "relay CPU a packet at saturation / the echo's",
            ratio(results.packet_cost_ns(Kind::NbgwXdp), results.packet_cost_ns(Kind::Echo)),
            Bound::AtMost(1.3),
        ),
        Target::new(
            "relay CPU at rtpengine's top load / rtpengine's",
            cpu_over_rtpengines(&results.at_rtpengine_load),
            Bound::AtMost(0.5),
        ),
        Target::new(
            "relay calls on sockets / rtpengine's",
            results.over_rtpengine(&RELAY, Kind::NbgwUdp),
            Bound::AtLeast(1.0),
        ),
        Target::new(
            "relay CPU a packet on sockets at saturation / rtpengine's",
            ratio(results.packet_cost_ns(Kind::NbgwUdp), results.packet_cost_ns(Kind::Rtpengine)),
            Bound::AtMost(1.0),
        ),
        Target::new(
            "iu-amr calls / osmo-mgw's",
            ratio(iu_amr_calls(Kind::NbgwXdp), iu_amr_calls(Kind::OsmoMgw)),
            Bound::AtLeast(4.0),
        ),
    ];
    targets.extend(latency(results, "p50", |latency| latency.p50));
    targets.extend(latency(results, "p99", |latency| latency.p99));
    targets.extend(engine(results));
    let rate = results.setup.map(|setup| setup.calls_per_second);
    let lost = results.setup.map(|setup| setup.frames_lost as f64);
    targets.push(Target::new("calls set up in a second", rate, Bound::AtLeast(5000.0)));
    targets.push(Target::new("frames lost by standing calls meanwhile", lost, Bound::AtMost(0.0)));
    targets
}

fn engine(results: &Comparison) -> [Target; 4] {
    let cost = |calls| results.engine.as_ref()?.ns_per_frame(calls);
    let growth = |calls| {
        Target::new(
            format!("engine's frame at {calls} calls / at {FEW}"),
            ratio(cost(calls), cost(FEW)),
            Bound::AtMost(1.5),
        )
    };
    let frames = ratio(results.packet_cost_ns(Kind::Echo), cost(HEADLINE));
    let memory = results.engine.as_ref().map(|engine| engine.octets_per_call / 1024.0);
    [
        Target::new(
            "engine's frames for the CPU of one echoed packet",
            frames,
            Bound::AtLeast(50.0),
        ),
        growth(MANY[0]),
        growth(MANY[1]),
        Target::new("engine's KiB a call", memory, Bound::AtMost(4.0)),
    ]
}

fn latency(results: &Comparison, name: &str, pick: fn(&Slice) -> f64) -> [Target; 4] {
    let row = |subject, busy_poll| {
        results.latency.iter().find(|row| (row.subject, row.busy_poll) == (subject, busy_poll))
    };
    let of = |subject, busy_poll| row(subject, busy_poll)?.quiet_us.as_ref().map(pick);
    let better_peer = of(Kind::Rtpengine, false).zip(of(Kind::OsmoMgw, false));
    let better_peer = better_peer.map(|(rtpengine, osmo_mgw)| rtpengine.min(osmo_mgw));
    [
        ("the echo's, both by default", false, of(Kind::Echo, false), 1.5),
        ("the echo's, both busy polling", true, of(Kind::Echo, true), 1.5),
        ("the better peer's, by default", false, better_peer, 1.0),
        ("the better peer's, busy polling", true, better_peer, 1.0),
    ]
    .map(|(whose, busy_poll, theirs, most)| {
        let measured = ratio(of(Kind::NbgwXdp, busy_poll), theirs);
        let what = format!("relay's quiet {name} / {whose}");
        let target = Target::new(what, measured, Bound::AtMost(most));
        let lost = row(Kind::NbgwXdp, busy_poll).is_some_and(|row| row.quiet_us.is_none());
        Target { met: if lost { Some(false) } else { target.met }, ..target }
    })
}

fn ratio(ours: Option<f64>, theirs: Option<f64>) -> Option<f64> {
    Some(ours? / theirs?).filter(|ratio| ratio.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::results::Cost;

    #[test]
    fn saturation_is_judged_only_if_both_were_saturated() {
        let verdict = |delivered: [f64; 2]| {
            let mut results = Comparison::new(10.0, 30);
            results.saturation.push(Cost::example(Kind::NbgwXdp, 800, 0.33, delivered[0]));
            results.saturation.push(Cost::example(Kind::Echo, 800, 0.33, delivered[1]));
            judge(&results).into_iter().find(|it| it.what.contains("saturation")).unwrap().met
        };
        let verdicts = [[0.5, 0.6], [0.5, 0.7], [0.96, 0.9], [0.9, 0.96]].map(verdict);
        assert_eq!(verdicts, [Some(true), Some(false), None, None]);
    }
}
