//! The project's speed targets, each a ratio of figures from one comparison.

use serde::Serialize;

use super::results::Comparison;
use crate::engine::{EngineCosts, FEW, HEADLINE, MANY};
use crate::scenario::{
    CSD, IU_AMR, NB_AMR, RELAY, SATOP, Scenario, TRUNK, TRUNK_1MS, TRUNK_FULL, TRUNK_MIXED,
};
use crate::subject::Kind::{self, Echo, NbgwUdp, NbgwXdp, OsmoMgw, Rtpengine};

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
    let at_most = |what: String, measured, most| Target::new(what, measured, Bound::AtMost(most));
    let frame = |(ours, kind): (&Scenario, Kind), (theirs, other): (&Scenario, Kind), most| {
        let whose = if other == kind { theirs.name } else { other.label() };
        let what = format!("{} on {}: CPU a frame / that of {whose}", kind.label(), ours.name);
        at_most(what, results.cost_ratio((ours, kind), (theirs, other)), most)
    };
    let over_echo = |scenario, most| frame((scenario, NbgwXdp), (scenario, Echo), most);
    let over_trunk = |scenario, most| frame((scenario, NbgwXdp), (&TRUNK, NbgwXdp), most);
    let calls = |scenario, kind| results.calls(scenario, kind).map(f64::from);
    let at_least = |what: &str, measured, least| Target::new(what, measured, Bound::AtLeast(least));
    let mut targets = vec![
        over_echo(&TRUNK, 1.3),
        over_trunk(&TRUNK_MIXED, 1.2),
        over_trunk(&TRUNK_FULL, 1.2),
        over_trunk(&NB_AMR, 1.5),
        over_echo(&TRUNK_1MS, 1.2),
        over_echo(&SATOP, 1.2),
        over_echo(&RELAY, 1.3),
        frame((&RELAY, NbgwUdp), (&RELAY, Rtpengine), 1.0),
        at_least(
            "trunk calls / rtpengine's relay calls",
            results.over_rtpengine(&TRUNK, NbgwXdp),
            40.0,
        ),
        at_least(
            "csd calls / trunk calls",
            ratio(calls(&CSD, NbgwXdp), calls(&TRUNK, NbgwXdp)),
            0.5,
        ),
        at_least(
            "iu-amr calls / osmo-mgw's",
            ratio(calls(&IU_AMR, NbgwXdp), calls(&IU_AMR, OsmoMgw)),
            4.0,
        ),
    ];
    for (place, (_, words)) in super::SHARES_OF_TOP_LOAD.iter().enumerate() {
        let measured = results.by_rtpengine_load.get(place).map(|it| it.cpu_ratio.median);
        targets.push(at_most(
            format!("relay CPU at {words}rtpengine's top load / rtpengine's"),
            measured,
            0.5,
        ));
    }
    targets.extend(engine(results.engine.as_ref()));
    let rate = results.setup.map(|setup| setup.calls_per_second);
    let lost = results.setup.map(|setup| setup.frames_lost as f64);
    targets.push(at_least("calls set up in a second", rate, 5000.0));
    targets.push(at_most("frames lost by standing calls meanwhile".into(), lost, 0.0));
    targets
}

fn engine(costs: Option<&EngineCosts>) -> Vec<Target> {
    let at_most = |what: String, measured, most| Target::new(what, measured, Bound::AtMost(most));
    let growth = |scenario: &Scenario, calls| {
        let cost = |calls| costs?.ns_per_frame(scenario.name, calls);
        let what = format!("engine's {} frame at {calls} calls / at {FEW}", scenario.name);
        at_most(what, ratio(cost(calls), cost(FEW)), 1.5)
    };
    let mut targets =
        vec![growth(&TRUNK, MANY[0]), growth(&TRUNK, MANY[1]), growth(&NB_AMR, MANY[1])];
    for (own_ports, words) in [(true, "a port each"), (false, "one port")] {
        let spread =
            costs.and_then(|it| it.spread.iter().find(|it| it.port_per_worker == own_ports));
        let what = |figure| format!("four workers with {words}, {HEADLINE} calls: {figure}");
        targets.push(at_most(
            what("their sum / one worker"),
            spread.map(|it| it.sum_over_one),
            1.25,
        ));
        targets.push(at_most(
            what("the busiest / their sum"),
            spread.map(|it| it.busiest_share),
            0.4,
        ));
    }
    targets.push(at_most(
        "engine's KiB a call".into(),
        costs.map(|it| it.octets_per_call / 1024.0),
        4.0,
    ));
    targets
}

fn ratio(ours: Option<f64>, theirs: Option<f64>) -> Option<f64> {
    Some(ours? / theirs?).filter(|ratio| ratio.is_finite())
}
