//! Results, as people and programs read them.

mod hgrm;
pub(crate) mod html;
pub(crate) mod number;
mod percentile_plot;
mod status_line;
mod summary;
mod table;
pub(crate) mod terminal;

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};

pub use self::hgrm::write_hgrm;
pub(crate) use self::status_line::StatusLine;
pub(crate) use self::summary::{CodecCost, Summary};
pub(crate) use self::table::table;

/// A file that is known to be writable before the run that fills it.
pub(crate) struct OutputFile<'a>(&'a Path);

impl<'a> OutputFile<'a> {
    /// Leaves the file as it was, so that a failed run destroys no earlier result.
    pub(crate) fn check(path: &'a Path) -> Result<Self> {
        let is_new = path.symlink_metadata().is_err();
        OpenOptions::new()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| cannot_write(path))?;
        if is_new {
            std::fs::remove_file(path)?;
        }
        Ok(Self(path))
    }

    pub(crate) fn write(&self, text: &str) -> Result<()> {
        std::fs::write(self.0, text).with_context(|| cannot_write(self.0))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}: name a file in a folder that you may write to", path.display())
}

/// Writes to standard output. A reader that has left is no error.
pub(crate) fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(crate) fn write_histograms(folder: &Path, summary: &Summary) -> Result<()> {
    for (name, latency) in &summary.histograms {
        let path = folder.join(format!("{name}.hgrm"));
        let mut text = Vec::new();
        write_hgrm(&mut text, latency)?;
        std::fs::write(&path, text).with_context(|| cannot_write(&path))?;
    }
    Ok(())
}

/// Makes text safe inside HTML and SVG.
pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
