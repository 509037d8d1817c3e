//! The report as one page, with no scripts and nothing to fetch.

use std::io::{self, Write};

use super::plot::{Quantity, plot};
use super::tables::{self, Table, plural};
use crate::report::{Report, Stream, Timeline};

/// The worst streams get plots, and more get a row. The JSON has all.
const MAX_PLOTTED: usize = 24;
const MAX_ROWS: usize = 500;

/// The columns in which anything but zero is a fault.
const FAULTS: [&str; 5] = ["Lost", "Reordered", "Duplicates", "Bad CRC", "Malformed"];

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn faults(stream: &Stream) -> u64 {
    stream.lost + stream.crc_errors.unwrap_or(0)
}

/// `name` is the capture's.
pub fn html(report: &Report, name: &str, out: &mut impl Write) -> io::Result<()> {
    let (name, style) = (escape(name), include_str!("page.css"));
    writeln!(
        out,
        r#"<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{name}: nbgw inspect</title><style>{style}</style>
<main><header><p class="brand">nbgw inspect</p><h1>{name}</h1><p>{}</p>"#,
        tables::contents(report)
    )?;
    report.capture.notes.iter().try_for_each(|note| writeln!(out, "<p>{}</p>", escape(note)))?;
    writeln!(out, "</header>")?;
    let mut worst: Vec<&Stream> = report.streams.iter().collect();
    let badness = |it: &Stream| {
        (faults(it), it.reordered + it.duplicates, it.jitter_max_ms.map(f64::to_bits))
    };
    worst.sort_by_key(|it| std::cmp::Reverse(badness(it)));
    if worst.is_empty() {
        writeln!(out, r#"<p class="verdict">{}</p>"#, tables::NOTHING_FOUND)?;
    } else {
        overview(report, worst[0], out)?;
    }
    let mut listed = worst[..worst.len().min(MAX_ROWS)].to_vec();
    listed.sort_by_key(|it| it.number);
    // A lone answer to an Initialisation has nothing to plot.
    worst.retain(|it| it.packets > 1 || faults(it) > 0);
    let plotted = &worst[..worst.len().min(MAX_PLOTTED)];
    let about = "One for each direction. Jitter is that of RFC 3550, at its highest.";
    section(
        "Streams",
        about,
        &tables::streams(listed.into_iter()),
        report.streams.len(),
        plotted,
        out,
    )?;
    let about =
        "The saving is in IP octets, against one packet with a whole RTP header for each PDU.";
    section(
        "Multiplexes",
        about,
        &tables::multiplexes(&report.multiplexes),
        report.multiplexes.len(),
        &[],
        out,
    )?;
    let about = "What each end last offered in RTCP, and what it says that it sends.";
    section(
        "Multiplex negotiation",
        about,
        &tables::negotiations(&report.negotiations),
        report.negotiations.len(),
        &[],
        out,
    )?;
    let initialisations = tables::initialisations(report);
    if !initialisations.is_empty() {
        writeln!(out, r#"<h2>Initialisations</h2><div class="cards">"#)?;
        for (sentence, rfcis) in initialisations.iter().take(MAX_PLOTTED) {
            writeln!(out, "<section><p>{sentence}</p>")?;
            table(rfcis, &[], out)?;
            writeln!(out, "</section>")?;
        }
        writeln!(out, "</div>")?;
    }
    match plotted.len() {
        0 => {}
        all if all == worst.len() => writeln!(out, "<h2>Each stream, the worst first</h2>")?,
        some => writeln!(out, "<h2>The {some} worst streams</h2>")?,
    }
    plotted.iter().try_for_each(|stream| card(stream, out))?;
    let version = env!("CARGO_PKG_VERSION");
    writeln!(
        out,
        "<footer>Times count from the capture's first packet. Made by nbgw {version}.</footer></main></html>"
    )
}

fn overview(report: &Report, worst: &Stream, out: &mut impl Write) -> io::Result<()> {
    let all = &report.streams;
    let sum = |figure: fn(&Stream) -> u64| all.iter().map(figure).sum::<u64>();
    let (streams, faulty) = (plural(all.len() as u64, "stream"), sum(|it| (faults(it) > 0).into()));
    if faulty == 0 {
        writeln!(
            out,
            r#"<p class="verdict pass"><strong>Whole</strong> No loss and no CRC error in {streams}.</p>"#
        )?;
    } else {
        let number = worst.number;
        writeln!(
            out,
            r##"<p class="verdict fail"><strong>Faults</strong> Loss or CRC errors in {faulty} of {streams}. The worst is <a href="#stream-{number}">stream {number}</a>.</p>"##
        )?;
    }
    let (lost, arrived) = (sum(|it| it.lost), sum(|it| it.packets - it.duplicates));
    let jitter = all.iter().filter_map(|it| it.jitter_max_ms).reduce(f64::max);
    let mut tiles = vec![
        (
            "Streams",
            all.len().to_string(),
            format!("{} in a multiplex", sum(|it| it.multiplex.is_some().into())),
        ),
        (
            "Lost",
            lost.to_string(),
            format!("{:.3}% of packets", 100.0 * lost as f64 / (lost + arrived).max(1) as f64),
        ),
        (
            "Reordered",
            sum(|it| it.reordered).to_string(),
            plural(sum(|it| it.duplicates), "duplicate"),
        ),
        ("Jitter", jitter.map_or("-".into(), |ms| format!("{ms:.2} ms")), "at its highest".into()),
        (
            "CRC errors",
            sum(|it| it.crc_errors.unwrap_or(0)).to_string(),
            format!("{} with a CRC", plural(sum(|it| it.crc_errors.is_some().into()), "stream")),
        ),
    ];
    let (octets, plain) = report
        .multiplexes
        .iter()
        .fold((0, 0), |sum, it| (sum.0 + it.octets, sum.1 + it.plain_octets));
    if plain > 0 {
        let saved = format!("{:.1}%", 100.0 - 100.0 * octets as f64 / plain as f64);
        tiles.push((
            "Bandwidth saved",
            saved,
            format!("by {}", plural(report.multiplexes.len() as u64, "multiplex")),
        ));
    }
    write!(out, r#"<dl class="tiles">"#)?;
    for (name, value, more) in tiles {
        write!(out, "<div><dt>{name}</dt><dd>{value}<small>{more}</small></dd></div>")?;
    }
    writeln!(out, "</dl><section><h3>All streams</h3>")?;
    plots(report.timeline.as_ref(), out)?;
    writeln!(out, "</section>")
}

fn plots(timeline: Option<&Timeline>, out: &mut impl Write) -> io::Result<()> {
    let Some(timeline) = timeline else { return Ok(()) };
    write!(out, r#"<div class="plots">"#)?;
    [Quantity::Rate, Quantity::Lost, Quantity::Jitter]
        .into_iter()
        .try_for_each(|it| plot(timeline, it, out))?;
    writeln!(out, "</div>")
}

fn section(
    heading: &str,
    about: &str,
    rows: &Table,
    of: usize,
    linked: &[&Stream],
    out: &mut impl Write,
) -> io::Result<()> {
    if of == 0 {
        return Ok(());
    }
    let cut = if of > MAX_ROWS {
        format!(" {MAX_ROWS} of {of} are shown; <code>--json</code> has all.")
    } else {
        String::new()
    };
    writeln!(out, "<h2>{heading}</h2><section><p>{about}{cut}</p>")?;
    table(rows, linked, out)?;
    writeln!(out, "</section>")
}

/// A row that starts with the number of a `linked` stream leads to its plots.
fn table(table: &Table, linked: &[&Stream], out: &mut impl Write) -> io::Result<()> {
    write!(out, r#"<div class="scroll"><table><thead><tr>"#)?;
    for (heading, is_number) in &table.columns {
        write!(out, "<th{}>{heading}", if *is_number { " class=n" } else { "" })?;
    }
    write!(out, "<tbody>")?;
    for row in table.rows.iter().take(MAX_ROWS) {
        write!(out, "\n<tr>")?;
        for (place, (cell, (heading, is_number))) in row.iter().zip(&table.columns).enumerate() {
            let is_fault = FAULTS.contains(heading) && !["0", "-"].contains(&cell.as_str());
            let class = if is_fault {
                r#" class="n bad""#
            } else if *is_number {
                " class=n"
            } else {
                ""
            };
            if place == 0 && linked.iter().any(|it| it.number.to_string() == *cell) {
                write!(out, r##"<td{class}><a href="#stream-{cell}">{cell}</a>"##)?;
            } else {
                write!(out, "<td{class}>{}", escape(cell))?;
            }
        }
    }
    writeln!(out, "</table></div>")
}

fn card(stream: &Stream, out: &mut impl Write) -> io::Result<()> {
    let Stream { number, source, destination, kind, .. } = stream;
    let mut facts = vec![kind.to_string(), tables::codec(stream)];
    facts.extend(stream.packet_ms.map(|ms| format!("packets of {ms} ms")));
    facts.extend(stream.ssrc.map(|ssrc| format!("SSRC 0x{ssrc:08X}")));
    facts.extend(stream.multiplex.map(|number| format!("in multiplex {number}")));
    facts.extend(tables::remarks(stream));
    writeln!(
        out,
        r#"<section id="stream-{number}"><h3>Stream {number} <span>{source} → {destination}</span></h3><p>{}</p>"#,
        escape(&facts.join(" · "))
    )?;
    plots(stream.timeline.as_ref(), out)?;
    let figures = [
        ("Packets", Some(stream.packets.to_string())),
        ("Lost", Some(format!("{} ({:.2}%)", stream.lost, stream.loss_percent()))),
        ("Reordered", Some(stream.reordered.to_string())),
        ("CRC errors", stream.crc_errors.map(|count| count.to_string())),
        ("Mean jitter", stream.jitter_mean_ms.map(|ms| format!("{ms:.2} ms"))),
        ("Longest gap", Some(format!("{:.1} ms", stream.gap_max_ms))),
        ("Length", Some(format!("{:.1} s", stream.duration_s))),
    ];
    write!(out, "<dl>")?;
    for (name, value) in figures {
        value.map_or(Ok(()), |value| write!(out, "<div><dt>{name}</dt><dd>{value}</dd></div>"))?;
    }
    writeln!(out, "</dl></section>")
}
