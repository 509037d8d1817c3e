//! The gateway's state as JSON: what the API sends and the commands read.

mod status;
mod transcoding;

pub use nbgw_model::view::*;
pub use status::{LatencyView, Percentiles, Status};
pub(crate) use status::{TOTALS, histograms};
