//! A comparison as Markdown tables, aligned so that they also read well in a terminal.

use super::results::{Capacity, Comparison, Cost, Delay, Gain, LIKE_FOR_LIKE, Limit};
use super::targets::{Bound, Target};
use crate::engine::EngineCosts;
use crate::latency::Slice;
use crate::report::{number, table};
use crate::scenario;
use crate::subject::Kind;

/// The order in which subjects are shown.
pub(super) const ORDER: [Kind; 5] =
    [Kind::NbgwXdp, Kind::NbgwUdp, Kind::Rtpengine, Kind::OsmoMgw, Kind::Echo];

pub(super) fn render(results: &Comparison) -> String {
    let sections = [
        setting(results),
        capacity(results),
        results.gain.map(gain).unwrap_or_default(),
        costs("`relay` at saturation, like for like", &results.saturation),
        costs("`relay` at rtpengine's top load, like for like", &results.at_rtpengine_load),
        cpu_by_round(&results.cpu_ratio_by_round),
        latency(&results.latency),
        setup(results),
        results.engine.as_ref().map(EngineCosts::render).unwrap_or_default(),
        targets(
            "Targets, for nbgw on XDP unless they say otherwise. Only `relay` is like for like.",
            &results.targets,
        ),
        results.problems.iter().map(|problem| format!("- {problem}\n")).collect(),
    ];
    sections.iter().filter(|text| !text.is_empty()).map(|text| format!("\n{text}")).collect()
}

fn setting(results: &Comparison) -> String {
    let peers = results.subjects.iter().filter(|entry| entry.subject.program().is_some());
    let peers: String =
        peers.map(|peer| format!(", {} {}", peer.subject.label(), peer.version)).collect();
    let (machine, version) = (&results.machine, env!("CARGO_PKG_VERSION"));
    let idle =
        if results.cores_kept_awake { "idle cores kept awake" } else { "idle cores may halt" };
    format!("{}, {}, veth, {idle}; nbgw {version}{peers}\n", machine.cpu, machine.kernel)
}

fn capacity(results: &Comparison) -> String {
    let mut rows = Vec::new();
    for scenario in scenario::ALL {
        for found in ORDER.iter().filter_map(|kind| results.capacity(scenario, *kind)) {
            let Capacity { cost, limited_by, .. } = found;
            let multiple = results.over_rtpengine(scenario, cost.subject);
            let split = results.split_gain(scenario, cost.subject).map(|gain| {
                [gain.from_xdp, gain.from_multiplexing].map(number::figure).join(" x ")
            });
            rows.push([
                scenario.name.into(),
                cost.subject.label().into(),
                limit(*limited_by).into(),
                number::count(cost.calls),
                multiple.map(number::figure).unwrap_or_default(),
                split.unwrap_or_default(),
                number::percent(cost.cpu),
                number::count(cost.packets_per_second as u64),
            ]);
        }
    }
    let title = format!(
        "Calls on one core, for {} s with at most 0.001% of frames lost\n{LIKE_FOR_LIKE}\n\
         The multiplexed ones are set against rtpengine's `relay`, and that gain is split in the \
         factor of packet I/O, which is the subject's on `relay`, and that of multiplexing.",
        results.trial_seconds
    );
    let header = [
        "Scenario",
        "Subject",
        "Limit",
        "Calls",
        "x rtpengine",
        "I/O x multiplexing",
        "CPU",
        "Packets out/s",
    ];
    table(&title, 3, header, rows)
}

const fn limit(limit: Limit) -> &'static str {
    match limit {
        Limit::Subject => "its core",
        Limit::Generator => "the generator",
        Limit::Hypervisor => "the hypervisor",
        Limit::OpenFiles => "open files",
        Limit::MaxCalls => "--max-calls",
    }
}

fn gain(gain: Gain) -> String {
    let [total, xdp, multiplexing] =
        [gain.total, gain.from_xdp, gain.from_multiplexing].map(number::figure);
    format!(
        "`trunk` carries {total} x rtpengine's calls: {xdp} x from XDP (like for like), \
         times {multiplexing} x from multiplexing.\n"
    )
}

fn in_order<T>(rows: &[T], subject: fn(&T) -> Kind) -> impl Iterator<Item = &T> {
    ORDER.into_iter().flat_map(move |kind| rows.iter().filter(move |row| subject(row) == kind))
}

fn costs(title: &str, costs: &[Cost]) -> String {
    let row = |cost: &Cost| {
        [
            cost.subject.label().into(),
            number::count(cost.calls),
            number::percent(cost.cpu),
            number::percent(cost.most_cpu),
            number::count(cost.packets_per_second as u64),
            number::nanos(cost.cpu_ns_per_packet),
            format!("{:.0}%", cost.delivered_share * 100.0),
            format!("{:.0}%", cost.stolen_share * 100.0),
        ]
    };
    let header = [
        "Subject",
        "Calls",
        "CPU",
        "Most CPU",
        "Packets out/s",
        "CPU a packet",
        "Delivered",
        "Stolen",
    ];
    table(title, 1, header, in_order(costs, |cost| cost.subject).map(row).collect())
}

fn cpu_by_round(ratios: &[f64]) -> String {
    if ratios.is_empty() {
        return String::new();
    }
    let ratios: Vec<_> = ratios.iter().map(|ratio| format!("{ratio:.2}")).collect();
    format!("That is the median round. In each, nbgw's CPU / rtpengine's: {}\n", ratios.join(" "))
}

fn latency(delays: &[Delay]) -> String {
    let row = |delay: &Delay| {
        let Delay { subject, busy_poll, calls, cpu, stolen_share, quiet_us, latency_us, .. } =
            delay;
        let quiet = |pick: fn(Slice) -> f64| {
            quiet_us.map_or("lost frames".into(), |slice| number::micros(pick(slice)))
        };
        [
            subject.label().into(),
            if *busy_poll { "busy polling" } else { "default" }.into(),
            number::count(*calls),
            number::percent(*cpu),
            format!("{:.0}%", stolen_share * 100.0),
            number::count(delay.runs_with_loss),
            quiet(|slice| slice.p50),
            quiet(|slice| slice.p99),
            number::micros(latency_us.p50),
            number::micros(latency_us.p99),
        ]
    };
    let header = [
        "Subject",
        "Waiting",
        "Calls",
        "CPU",
        "Stolen",
        "Runs with loss",
        "Quiet p50",
        "Quiet p99",
        "Whole run's p50",
        "Whole run's p99",
    ];
    let rows = in_order(delays, |delay| delay.subject).map(row).collect();
    let title = "`relay` latency at half load, end to end, like for like\n\
                 Half load is half of the packets that a whole core delivers at saturation.";
    table(title, 2, header, rows)
}

fn setup(results: &Comparison) -> String {
    let Some(setup) = results.setup else { return String::new() };
    let [new, standing] = [setup.new_calls, setup.standing_calls].map(number::count);
    let (rate, lost) = (number::figure(setup.calls_per_second), number::count(setup.frames_lost));
    format!(
        "{new} `trunk` calls were set up at {rate} a second, while {standing} others lost {lost} frames.\n"
    )
}

pub(super) fn targets(title: &str, targets: &[Target]) -> String {
    let row = |target: &Target| {
        let (words, bound) = match target.bound {
            Bound::AtLeast(bound) => ("at least", bound),
            Bound::AtMost(bound) => ("at most", bound),
        };
        let bound = if bound < 1000.0 { bound.to_string() } else { number::figure(bound) };
        let verdict = target.met.map_or("not measured", |met| if met { "met" } else { "MISSED" });
        let measured = target.measured.map(number::figure).unwrap_or_default();
        [target.what.clone(), format!("{words} {bound}"), measured, verdict.into()]
    };
    table(title, 2, ["What", "Target", "Measured", "Verdict"], targets.iter().map(row).collect())
}
