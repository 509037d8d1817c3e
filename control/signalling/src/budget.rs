//! How much one request may do before others are served. Work is counted and not timed, so that
//! the same requests always interleave in the same way.

/// Looking at a call, or at one of a circuit's timeslots.
pub(crate) const LOOK: usize = 1;

/// Changing or ending a call, with its records in the journal and the file of call records.
pub(crate) const CHANGE: usize = 16;

/// About a millisecond's work.
pub(crate) const SLICE: usize = 32 * CHANGE;

/// Long requests that may be under way at once.
pub(crate) const MAX_JOBS: usize = 256;
