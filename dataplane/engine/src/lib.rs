//! The media engine of nbgw. It has no sockets, threads or clock: packets, commands and the time
//! go in; packets, events and the next deadline come out.
//!
//! Each module imports only those before it in `tests/calls/layers.rs`.

mod base;
mod codec_engine;
mod command;
mod context;
mod engine;
mod mux;
mod payload;
mod processor;
mod rtp;
mod shared;
mod source;
mod switch;
mod tdm;
mod transfer;
mod up;

pub use base::*;
pub use codec_engine::{CodecEngine, Transfer};
pub use command::Command;
pub use engine::Engine;
pub use payload::{RateLimit, unpack_table};
pub use processor::*;
pub use shared::*;
