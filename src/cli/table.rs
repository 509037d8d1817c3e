//! Columns of text that line up.

use std::fmt::Display;
use std::io::{self, Write};

pub(super) struct Table(Vec<Vec<String>>);

impl Table {
    pub(super) fn new(headings: &[&str]) -> Self {
        Self(vec![headings.iter().map(ToString::to_string).collect()])
    }

    pub(super) fn row(&mut self, cells: &[&dyn Display]) {
        self.0.push(cells.iter().map(ToString::to_string).collect());
    }

    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let width =
            |column: usize| self.0.iter().map(|row| cells_of(&row[column])).max().unwrap_or(0);
        let widths: Vec<usize> = (0..self.0[0].len()).map(width).collect();
        for row in &self.0 {
            let cells = row
                .iter()
                .zip(&widths)
                .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cells_of(cell)));
            writeln!(out, "{}", cells.collect::<String>().trim_end())?;
        }
        Ok(())
    }
}

/// How wide a terminal shows it: a name may be in any script.
fn cells_of(text: &str) -> usize {
    ratatui::text::Span::raw(text).width()
}

pub(super) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}
