//! The fast path for a trunk's ordinary frame: 5 ms of 64 kbit/s in Nb UP, multiplexed with
//! a compressed or a full header, that follows the frame before it.
//!
//! Once the general path has carried such a frame, it starts a run: one cache line that predicts
//! the next frame's headers and knows where its payload goes. A frame that is just as predicted,
//! with both CRCs good, has passed every check of the general path. Any other frame, and any
//! command, ends the run and finds the bearer as if the general path had carried them all.

mod adaptors;
mod entry;
mod incoming;
mod outgoing;
mod playout;

pub(super) use self::entry::{COMPRESSED, FULL, first_size};
pub(super) use self::incoming::PeerTags;
pub(super) use self::outgoing::Ahead;
use crate::base::{Law, SourceId};

/// A frame that the general path has just carried, and that a run would go on from.
#[derive(Clone, Copy, Debug)]
struct Latest {
    source: SourceId,
    time: u32,
    sequence: u16,
    law: Law,
}
