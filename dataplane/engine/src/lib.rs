//! The media engine of nbgw. It has no sockets, threads or clock: packets, commands and the time
//! go in; packets, events and the next deadline come out.

mod bearer;
mod boundary;
mod circuit;
mod circuit_stats;
mod command;
mod context;
mod data;
mod demultiplexer;
mod directory;
mod drop_reason;
mod engine;
mod frame;
mod ids;
mod lookahead;
mod multiplexer;
mod peer;
mod playout;
mod prefetch;
mod pseudowire;
mod repacketiser;
mod route;
mod snapshot;
mod spec;
mod stats;
mod steady;
mod switch;
mod time;
mod timers;
mod transcoder;
mod transfer;

pub use boundary::{Delay, Event, Inbound, Outbound, Output};
pub use circuit_stats::{CircuitStats, Defect, Defects};
pub use command::Command;
pub use directory::Directory;
pub use drop_reason::DropReason;
pub use engine::Engine;
pub use ids::{BearerId, ChannelId, CircuitId, NetworkId, TerminationId, TranscoderId, WorkerId};
pub use snapshot::{BearerSnapshot, TableAuthor, UpTable};
pub use spec::*;
pub use stats::{BearerStats, ChannelStats, Counter64, Counters, Selection, UpState};
pub use time::Nanos;
pub use transcoder::{CodecEngine, Leg, TranscoderSpec, Transfer};
