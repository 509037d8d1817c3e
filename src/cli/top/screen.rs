//! Draws a snapshot. All of it fits 80 by 24; a larger terminal shows longer lists.

use nbgw_model::Media;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph};

use super::snapshot::{Delays, Snapshot};
use crate::cli::table::or_dash;

const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Names every third of the histograms' columns, each of which is two cells wide.
const AXIS: &str = "2us   20us  200us 2ms   20ms  ";

/// Rows that workers may not take: the summary, the latency, and the least of the other lists.
const OTHER_ROWS: u16 = 3 + 5 + 10;

pub(super) fn draw(frame: &mut Frame<'_>, snapshot: &Snapshot, trouble: Option<&str>) {
    let spare = frame.area().height.saturating_sub(OTHER_ROWS).max(3);
    let [top, workers_area, latency_area, middle, bottom] = Layout::vertical([
        Constraint::Length(3),
        Constraint::Length(spare.min(snapshot.workers.len() as u16 + 2)),
        Constraint::Length(snapshot.latency_us.len() as u16 + 2),
        Constraint::Fill(1),
        Constraint::Fill(1),
    ])
    .areas(frame.area());
    let [left, right] =
        Layout::horizontal([Constraint::Length(38), Constraint::Fill(1)]).spacing(2).areas(middle);
    frame.render_widget(Paragraph::new(summary(snapshot, trouble)), top);
    workers(snapshot).draw(frame, workers_area);
    latency(snapshot).draw(frame, latency_area);
    drops(snapshot).draw(frame, left);
    alarms(snapshot).draw(frame, right);
    calls(snapshot).draw(frame, bottom);
}

struct Panel {
    title: &'static str,
    headings: String,
    rows: Vec<Line<'static>>,
    /// How many rows there would be, had the gateway named all.
    total: usize,
}

impl Panel {
    fn new(
        title: &'static str,
        headings: String,
        rows: impl Iterator<Item = Line<'static>>,
    ) -> Self {
        let rows: Vec<_> = rows.collect();
        Self { title, headings, total: rows.len(), rows }
    }

    fn draw(self, frame: &mut Frame<'_>, area: Rect) {
        let shown = self.rows.len().min(area.height.saturating_sub(2).into());
        let title = match shown < self.total {
            true => format!("{} ({shown} of {}) ", self.title, self.total),
            false => format!("{} ", self.title),
        };
        let first = if self.rows.is_empty() { "none".into() } else { self.headings };
        let lines: Vec<_> = [Line::from(first).dim()].into_iter().chain(self.rows).collect();
        let block = Block::new().borders(Borders::TOP).title(title.bold());
        frame.render_widget(Paragraph::new(lines).block(block), area);
    }
}

fn summary(snapshot: &Snapshot, trouble: Option<&str>) -> Vec<Line<'static>> {
    let Snapshot { version, cpu_percent, calls, circuits, quality, .. } = snapshot;
    let state = match (trouble, snapshot.faults.first()) {
        (Some(trouble), _) => format!("STALE: {trouble}").red().bold(),
        (None, Some(fault)) => format!("FAULT: {fault}").red().bold(),
        (None, None) if snapshot.draining => "draining".yellow().bold(),
        (None, None) => "healthy".green(),
    };
    let up = clock(snapshot.uptime_seconds as u64);
    let flagged = |count: usize, what: &str| {
        let text = Span::from(format!("{count} {what}"));
        if count > 0 { text.red().bold() } else { text }
    };
    let with = |media: Media| quality.media.get(media.name()).copied().unwrap_or(0);
    let traffic = format!(
        "packets/s {} in, {} out   slips/s {}   multiplexing saves {}bit/s",
        short(snapshot.rate("packets_received")),
        short(snapshot.rate("packets_sent")),
        short(snapshot.rate("slips")),
        short(snapshot.mux_saved_bits_per_second),
    );
    vec![
        Line::from(vec![
            format!("nbgw {version}").bold(),
            format!("   up {up}   CPU {cpu_percent:.0}%   ").into(),
            state,
            "   q quits".dim(),
        ]),
        Line::from(vec![
            format!("calls {calls}: ").into(),
            flagged(with(Media::OneWay), "one-way"),
            ", ".into(),
            flagged(with(Media::Silent), "silent"),
            ", ".into(),
            flagged(quality.lossy_calls, "lossy"),
            format!("   circuits {circuits}: ").into(),
            flagged(quality.circuits_in_alarm, "in alarm"),
        ]),
        traffic.into(),
    ]
}

fn workers(snapshot: &Snapshot) -> Panel {
    let row = |[id, core, load, received, sent, io]: [&str; 6]| {
        format!("{id:>3} {core:>4}  {load:<15} {received:>7} {sent:>7}  {io}")
    };
    let rows = snapshot.workers.iter().map(|worker| {
        let tenths = (worker.cpu_percent / 10.0).round().min(10.0) as usize;
        let load = format!("{:·<10} {:3.0}%", "█".repeat(tenths), worker.cpu_percent);
        Line::from(row([
            &worker.worker.to_string(),
            &or_dash(worker.core),
            &load,
            &short(worker.received_per_second),
            &short(worker.sent_per_second),
            &worker.io.join(", "),
        ]))
    });
    Panel::new("Workers", row(["ID", "CORE", "LOAD", "IN/s", "OUT/s", "I/O"]), rows)
}

fn latency(snapshot: &Snapshot) -> Panel {
    let row = |[name, count, p50, p99, max, bars]: [&str; 6]| {
        format!("{name:<13} {count:>7} {p50:>8} {p99:>8} {max:>8}  {bars}")
    };
    let rows = snapshot.latency_us.iter().map(|(name, delays)| {
        let [p50, p99, max] = [delays.p50, delays.p99, delays.max]
            .map(|micros| or_dash((delays.count > 0).then(|| duration(micros))));
        Line::from(row([name, &short(delays.count as f64), &p50, &p99, &max, &bars(delays)]))
    });
    Panel::new("Latency since the last screen", row(["", "COUNT", "P50", "P99", "MAX", AXIS]), rows)
}

/// Rounded up, so that a single slow packet shows.
fn bars(delays: &Delays) -> String {
    let tallest = delays.columns.iter().copied().max().unwrap_or(0).max(1);
    delays
        .columns
        .iter()
        .flat_map(|count| [BARS[(count * 8).div_ceil(tallest) as usize]; 2])
        .collect()
}

fn drops(snapshot: &Snapshot) -> Panel {
    let row = |[reason, rate, total]: [&str; 3]| format!("{reason:<20} {rate:>8} {total:>8}");
    let rows = snapshot.drops.iter().map(|drops| {
        let line = row([&drops.reason, &short(drops.per_second), &short(drops.total as f64)]);
        if drops.per_second > 0.0 { Line::from(line).yellow() } else { line.into() }
    });
    Panel::new("Drops", row(["REASON", "NOW/s", "TOTAL"]), rows)
}

fn alarms(snapshot: &Snapshot) -> Panel {
    let row = |circuit: &str, alarms: &str| format!("{circuit:<14} {alarms}");
    let alarms = snapshot.quality.alarms.iter();
    let rows = alarms.map(|(circuit, alarms)| Line::from(row(circuit, &alarms.join(", "))).red());
    let panel = Panel::new("Circuits in alarm", row("CIRCUIT", "ALARMS"), rows);
    Panel { total: snapshot.quality.circuits_in_alarm, ..panel }
}

fn calls(snapshot: &Snapshot) -> Panel {
    let row = |[id, media, lost, loss, jitter, slips, name]: [&str; 7]| {
        format!("{id:>10}  {media:<8} {lost:>7} {loss:>7} {jitter:>8} {slips:>6}  {name}")
    };
    let rows = snapshot.quality.worst_calls.iter().map(|call| {
        let line = Line::from(row([
            &call.id.to_string(),
            &call.media.name().replace('_', "-"),
            &short(call.figures.packets_lost as f64),
            &format!("{:.2}%", 100.0 * call.figures.loss_ratio),
            &duration(1000.0 * call.figures.jitter_ms),
            &short(call.figures.slips as f64),
            call.name.as_deref().unwrap_or_default(),
        ]));
        if call.media.is_fault() { line.red() } else { line }
    });
    let headings = row(["CALL", "MEDIA", "LOST", "LOSS", "JITTER", "SLIPS", "NAME"]);
    Panel::new("Worst calls", headings, rows)
}

/// At most four digits, and a prefix.
fn short(number: f64) -> String {
    let scales = [(1e12, 'T'), (1e9, 'G'), (1e6, 'M'), (1e3, 'k')];
    match scales.into_iter().find(|(scale, _)| number >= *scale) {
        Some((scale, prefix)) => format!("{:.1}{prefix}", number / scale),
        None => format!("{number:.0}"),
    }
}

fn duration(micros: f64) -> String {
    if micros < 1000.0 { format!("{micros:.0}us") } else { format!("{:.1}ms", micros / 1000.0) }
}

fn clock(seconds: u64) -> String {
    let time = format!("{}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    match seconds / 86_400 {
        0 => time,
        days => format!("{days}d {time}"),
    }
}
