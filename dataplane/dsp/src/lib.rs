//! The [processors](nbgw_engine::Processor) that codec threads run.

mod transcoder;

pub use transcoder::{Leg, Transcoder, TranscoderSpec, band};
