//! Calls per core as an SVG bar chart, on a linear scale and with its own background.

use super::results::{Capacity, Comparison, LIKE_FOR_LIKE};
use crate::report::{escape, number};
use crate::scenario::{self, Scenario};
use crate::subject::Kind;

const WIDTH: u32 = 860;
const MARGIN: u32 = 24;
const BARS_LEFT: u32 = 160;
/// Leaves room for the longest bar's label.
const LONGEST_BAR: f64 = 490.0;
const ROW: u32 = 22;
const STYLE: &str = "text{font:13px system-ui,sans-serif;fill:#17202b}\
    .title{font-size:19px;font-weight:600}.strong{font-weight:600}.faint{fill:#5b6675}";

pub(super) fn render(results: &Comparison) -> String {
    // The echo carries no calls.
    let rows = || results.capacity.iter().filter(|row| row.cost.subject != Kind::Echo);
    let most = rows().map(|found| found.cost.calls).max().unwrap_or(1);
    let mut body = String::new();
    let mut y = 62;
    for scenario in scenario::ALL {
        let found: Vec<_> = rows().filter(|row| row.scenario == scenario.name).collect();
        if found.is_empty() {
            continue;
        }
        y += ROW + 12;
        let Scenario { name, summary, .. } = scenario;
        body += &format!(
            r#"<text x="{MARGIN}" y="{y}"><tspan class="strong">{name}</tspan><tspan class="faint" dx="10">{summary}</tspan></text>"#
        );
        for found in found {
            y += ROW;
            body += &bar(found, results.over_rtpengine(scenario, found.cost.subject), most, y);
        }
    }
    y += 14;
    for note in
        [LIKE_FOR_LIKE, "The multiplexed ones are set against rtpengine's relay, in user space."]
    {
        y += 18;
        body += &format!(r#"<text class="faint" x="{MARGIN}" y="{y}">{note}</text>"#);
    }
    let height = y + MARGIN;
    let machine = escape(&format!("{}, {}", results.machine.cpu, results.machine.kernel));
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" height="{height}" role="img">
<title>Calls on one core</title>
<style>{STYLE}</style>
<rect width="{WIDTH}" height="{height}" rx="8" fill="#fff"/>
<text class="title" x="{MARGIN}" y="38">Calls on one core</text>
<text class="faint" x="{MARGIN}" y="60">Derived from the CPU a frame at a fixed load, over veth. {machine}.</text>
{body}
</svg>
"##
    )
}

fn bar(found: &Capacity, multiple: Option<f64>, most: u32, y: u32) -> String {
    let subject = found.cost.subject;
    let colour = match subject {
        Kind::NbgwXdp => "#1f62d0",
        Kind::NbgwUdp => "#8db4f0",
        Kind::Rtpengine | Kind::OsmoMgw => "#d9822b",
        Kind::Kernel | Kind::Echo => "#a9b1bc",
    };
    let length = (f64::from(found.cost.calls) / f64::from(most) * LONGEST_BAR).max(1.0);
    let multiple = multiple.filter(|_| subject != Kind::Rtpengine);
    let multiple = multiple.map(|multiple| format!("{} × rtpengine", number::figure(multiple)));
    let (label, calls, multiple) =
        (subject.label(), number::count(found.cost.calls), multiple.unwrap_or_default());
    let (label_x, top, value_x) = (BARS_LEFT - 10, y - 13, f64::from(BARS_LEFT) + length + 8.0);
    format!(
        r#"
<text x="{label_x}" y="{y}" text-anchor="end">{label}</text><rect x="{BARS_LEFT}" y="{top}" width="{length:.1}" height="16" rx="2" fill="{colour}"/>
<text x="{value_x:.1}" y="{y}"><tspan class="strong">{calls}</tspan><tspan class="faint" dx="8">{multiple}</tspan></text>
"#
    )
}
