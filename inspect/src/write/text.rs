//! The report for a terminal.

use std::io::{self, Write};

use super::tables::{self, Table};
use crate::report::Report;

pub fn text(report: &Report, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", tables::contents(report))?;
    report.capture.notes.iter().try_for_each(|note| writeln!(out, "{note}"))?;
    if report.streams.is_empty() {
        writeln!(out, "\n{}", tables::NOTHING_FOUND)?;
    } else {
        writeln!(out)?;
        table(&tables::streams(report.streams.iter()), out)?;
    }
    let mut separator = "\n";
    for stream in &report.streams {
        for remark in tables::remarks(stream) {
            writeln!(out, "{}Stream {}: {remark}", std::mem::take(&mut separator), stream.number)?;
        }
    }
    let sections = [
        ("Multiplexes".into(), tables::multiplexes(&report.multiplexes)),
        ("Multiplex negotiation in RTCP".into(), tables::negotiations(&report.negotiations)),
    ];
    let initialisations = tables::initialisations(report).into_iter();
    let initialisations = initialisations.map(|(who, it)| (format!("Initialisation. {who}"), it));
    for (heading, section) in sections.into_iter().chain(initialisations) {
        if !section.rows.is_empty() {
            writeln!(out, "\n{heading}")?;
            table(&section, out)?;
        }
    }
    Ok(())
}

fn table(table: &Table, out: &mut impl Write) -> io::Result<()> {
    let headings: Vec<String> =
        table.columns.iter().map(|(heading, _)| heading.to_uppercase()).collect();
    let rows = || [&headings].into_iter().chain(&table.rows);
    let width = |column: usize| rows().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..headings.len()).map(width).collect();
    for row in rows() {
        let cells =
            row.iter().zip(&widths).zip(&table.columns).map(|((cell, width), (_, is_number))| {
                if *is_number { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") }
            });
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}
