//! What controllers have asked of a front end, and how they were answered.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

/// A clone shows the same figures, so that they can be read while the front end runs.
#[derive(Clone, Debug, Default)]
pub struct Counts(Arc<Mutex<Figures>>);

#[derive(Debug, Default)]
pub struct Figures {
    /// By verb and code. H.248 has no code for success, and counts it under zero.
    pub commands: BTreeMap<(&'static str, u32), u64>,
    /// Requests answered from the reply cache.
    pub repeats: u64,
    /// Messages that did not come from a controller.
    pub strangers: u64,
}

impl Counts {
    pub fn figures(&self) -> MutexGuard<'_, Figures> {
        self.0.lock().expect("a panic ends the process")
    }

    pub(crate) fn count(&self, verb: &'static str, code: u32) {
        *self.figures().commands.entry((verb, code)).or_default() += 1;
    }
}
