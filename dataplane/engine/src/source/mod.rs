//! Following a source: whose a packet is, its place in the sequence, and its time.
//!
//! The sequence number and the timestamp are two witnesses. While they agree they are believed.
//! When one steps and the other runs on, the gateway's own clock says which is right.

mod cadence;
mod compression;
mod control_frames;
mod doubts;
mod key_press;
mod stream;
mod timeline;

pub(crate) use self::cadence::*;
pub(crate) use self::control_frames::*;
pub(crate) use self::doubts::*;
pub(crate) use self::key_press::*;
pub(crate) use self::stream::*;
pub(crate) use self::timeline::*;
use crate::base::SourceId;

/// A packet's place in its source's stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Marks {
    pub source: SourceId,
    pub sequence: u16,
    /// The sequence number without its steps, and not counting UP control frames.
    pub number: u16,
    pub timestamp: u32,
}
