//! Following a source: whose a packet is, its place in the sequence, and its time.

mod cadence;
mod control_frames;
mod stream;
mod timeline;

pub(crate) use self::cadence::*;
pub(crate) use self::control_frames::*;
pub(crate) use self::stream::*;
pub(crate) use self::timeline::*;
use crate::base::SourceId;

/// What a packet's header says of its place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Marks {
    pub source: SourceId,
    pub sequence: u16,
    /// The sequence number, not counting UP control frames.
    pub number: u16,
    pub timestamp: u32,
}
