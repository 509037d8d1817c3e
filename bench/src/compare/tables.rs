//! A comparison as Markdown.

use super::results::{Comparison, Confirmation, LIKE_FOR_LIKE, Spread};
use super::targets::{Bound, Target};
use crate::engine::EngineCosts;
use crate::report::{number, table};
use crate::scenario;
use crate::subject::Kind;

pub(super) fn render(results: &Comparison) -> String {
    let sections = [
        setting(results),
        costs(results),
        headline(results),
        by_load(results),
        latency(results),
        results.engine.as_ref().map(EngineCosts::render).unwrap_or_default(),
        targets("Targets", &results.targets),
        results.problems.iter().map(|problem| format!("- {problem}\n")).collect(),
    ];
    sections.into_iter().filter(|it| !it.is_empty()).collect::<Vec<_>>().join("\n")
}

fn setting(results: &Comparison) -> String {
    let Comparison { machine, rounds, turn_seconds, .. } = results;
    let versions =
        results.subjects.iter().map(|it| format!("{} {}", it.subject.label(), it.version));
    format!(
        "{}, {}, veth. {rounds} rounds of {turn_seconds} s, of which {:.1}% was stolen.\n{}.\n{LIKE_FOR_LIKE}\n",
        machine.cpu,
        machine.kernel,
        results.stolen_share * 100.0,
        versions.collect::<Vec<_>>().join(", "),
    )
}

fn range(Spread { least, most, .. }: &Spread) -> String {
    format!("{} to {}", number::figure(*least), number::figure(*most))
}

fn costs(results: &Comparison) -> String {
    let rows = results.capacity.iter().map(|row| {
        let (cost, scenario) = (&row.cost, scenario::named(row.scenario));
        let over_echo =
            scenario.and_then(|it| results.cost_ratio((it, cost.subject), (it, Kind::Echo)));
        let late = if row.limited_by == "generator" { " (generator late)" } else { "" };
        [
            row.scenario.into(),
            format!("{}{late}", cost.subject.label()),
            number::count(row.load_calls),
            number::percent(cost.cpu),
            number::percent(row.frames_lost as f64 / row.frames_sent.max(1) as f64),
            number::figure(cost.cpu_ns_per_frame.median),
            range(&cost.cpu_ns_per_frame),
            over_echo.map(number::figure).unwrap_or_default(),
            number::count(cost.calls),
        ]
    });
    let header = [
        "Scenario",
        "Subject",
        "Calls",
        "Core",
        "Lost",
        "ns a frame",
        "Range",
        "/ echo",
        "Calls a core, derived",
    ];
    table("CPU a frame at a fixed load", 2, header, rows.collect())
}

fn headline(results: &Comparison) -> String {
    let gain = results.gain.map(|gain| {
        let [total, io, mux] =
            [gain.total, gain.from_xdp, gain.from_multiplexing].map(number::figure);
        format!("trunk over rtpengine's relay, as I/O x multiplexing: {total} = {io} x {mux}.\n")
    });
    let confirmed = results.confirmed.as_ref().map(|run| {
        let Confirmation { calls, frames_sent, frames_lost, .. } = *run;
        let [calls, sent, lost] = [calls.into(), frames_sent, frames_lost].map(number::count);
        let (seconds, cpu) = (results.trial_seconds, number::percent(run.cpu));
        let verdict = if run.passed { "confirmed" } else { "NOT confirmed" };
        format!("{calls} trunk calls are {verdict}: {seconds} s at {cpu} of the core lost {lost} of {sent} frames.\n")
    });
    [gain, confirmed].into_iter().flatten().collect()
}

fn by_load(results: &Comparison) -> String {
    let rows = results.by_rtpengine_load.iter().map(|row| {
        [
            number::percent(row.share),
            number::count(row.nbgw.calls),
            number::percent(row.nbgw.cpu),
            number::percent(row.rtpengine.cpu),
            number::figure(row.cpu_ratio.median),
            range(&row.cpu_ratio),
        ]
    });
    let header = ["Share", "Calls", "nbgw's core", "rtpengine's", "Ratio a frame", "Range"];
    table("relay by the share of rtpengine's derived top load", 0, header, rows.collect())
}

fn latency(results: &Comparison) -> String {
    let rows = results.latency.iter().map(|row| {
        let polling = if row.busy_poll { ", busy polling" } else { "" };
        let all = row.latency_us;
        let [p50, p99, p999] = [all.p50, all.p99, all.p999].map(number::micros);
        [format!("{}{polling}", row.subject.label()), number::count(row.calls), p50, p99, p999]
    });
    let header = ["Subject", "Calls", "p50", "p99", "p99.9"];
    table("Latency of relay, over all rounds", 1, header, rows.collect())
}

pub(super) fn targets(title: &str, targets: &[Target]) -> String {
    let row = |target: &Target| {
        let (words, bound) = match target.bound {
            Bound::AtLeast(bound) => ("at least", bound),
            Bound::AtMost(bound) => ("at most", bound),
        };
        let bound = if bound < 1000.0 { bound.to_string() } else { number::figure(bound) };
        let verdict = target.met.map_or("not judged", |met| if met { "met" } else { "MISSED" });
        let measured = target.measured.map(number::figure).unwrap_or_default();
        [target.what.clone(), format!("{words} {bound}"), measured, verdict.into()]
    };
    table(title, 2, ["What", "Target", "Measured", "Verdict"], targets.iter().map(row).collect())
}
