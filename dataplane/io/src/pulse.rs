//! A thread's signs of life, for any other thread to read.

use std::sync::Arc;

use nbgw_engine::Nanos;

use crate::mailbox::Shared;

/// Four times the longest that an idle thread sleeps.
const STUCK_AFTER: Nanos = Nanos::from_millis(1000);

#[derive(Clone)]
pub struct Pulse {
    name: String,
    shared: Arc<Shared>,
}

impl Pulse {
    pub(crate) fn new(name: String, shared: Arc<Shared>) -> Self {
        Self { name, shared }
    }

    /// Such as `worker 0`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// When the thread last went round its loop.
    pub fn last_beat(&self) -> Nanos {
        Nanos(self.shared.heartbeat.get())
    }

    /// The share of the last second or two in which a worker had no time to spare.
    pub fn load_percent(&self) -> u8 {
        self.shared.load_percent.get() as u8
    }

    /// Whether its last beat was over a second ago. So it is for a thread that has died.
    pub fn is_stuck(&self) -> bool {
        crate::now() - self.last_beat() > STUCK_AFTER
    }
}
