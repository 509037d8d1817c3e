//! The gateway's state as JSON: what the API sends and the commands read.

mod call;
mod circuit;
mod quality;
mod status;
mod transcoding;

pub(crate) use call::{CallList, CallView, TerminationView, TransportView, UpView};
pub(crate) use circuit::{CircuitList, CircuitView};
pub(crate) use quality::{ImpairedCall, Quality};
pub use status::Percentiles;
pub(crate) use status::{LatencyView, Status, TOTALS, drops, histograms};
