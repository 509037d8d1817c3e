//! Reads captures, and explains the media in them.
//!
//! A capture is read twice. `discover` finds what each flow carries, and `measure` then counts with
//! that knowledge from the first packet on. Neither keeps packets, so memory grows only with streams.

pub mod capture;
mod codec;
mod discover;
mod expand;
mod line;
mod measure;
pub mod report;
pub mod write;

pub use measure::{Observer, Sound};

use self::capture::Capture;
use self::discover::Discovery;
use self::measure::Meter;
use self::report::Report;

type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// Whether each stream keeps its history, which only plots need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Totals,
    Timelines,
}

/// Reports the media in `capture`, and shows it to the `observers` on the way.
pub fn inspect(
    capture: &mut Capture,
    detail: Detail,
    observers: &mut [&mut dyn Observer],
) -> anyhow::Result<Report> {
    let discovery = capture.survey("Finding streams", Discovery::handle_packet)?;
    let mut meter = Meter::new(discovery.finish(), capture.tally(), detail, observers);
    capture.read("Measuring", |packet| meter.handle_packet(packet))?;
    Ok(meter.finish(capture.tally()))
}
