//! The packet-loss state, and the alarms that lasting defects raise (RFC 5086 6.2.2, 6.3).

use crate::base::Nanos;
use crate::shared::{Defect, Defects, SharedCircuit};

/// The RFCs leave both numbers open. These ride out a reordering and a short burst of loss.
const LOSSES_TO_ENTER: u8 = 10;
const ARRIVALS_TO_LEAVE: u8 = 3;

const ALARM_RISES_AFTER: Nanos = Nanos::from_millis(2_500);
const ALARM_CLEARS_AFTER: Nanos = Nanos::from_millis(10_000);

#[derive(Debug, Default)]
pub(super) struct Monitor {
    /// Consecutive packets that speak against the present packet-loss state.
    run: u8,
    defects: Defects,
    published: Defects,
    alarms: Defects,
    /// When each defect last came or went.
    changed_at: [Nanos; Defect::ALL.len()],
}

impl Monitor {
    pub(super) fn defects(&self) -> Defects {
        self.defects
    }

    /// Whether a defect has lasted long enough for its alarm, and is still there.
    #[inline]
    pub(super) fn has_failed(&self) -> bool {
        self.alarms.0 & self.defects.0 != 0
    }

    /// A packet was played, and it showed these defects.
    #[inline]
    pub(super) fn arrived(&mut self, defect_bits: u8) {
        let in_loss = self.defects.contains(Defect::PacketLoss) && self.run + 1 < ARRIVALS_TO_LEAVE;
        self.run = if in_loss { self.run + 1 } else { 0 };
        self.defects = Defects(defect_bits | if in_loss { Defect::PacketLoss.bit() } else { 0 });
    }

    pub(super) fn missed(&mut self) {
        self.run += 1;
        if self.defects.contains(Defect::PacketLoss) || self.run == LOSSES_TO_ENTER {
            // What the last packet said about the far end is no longer known to hold.
            (self.defects, self.run) = (Defects(Defect::PacketLoss.bit()), 0);
        }
    }

    /// Brings the alarms and `shared` up to date. Returns whether anything changed.
    #[inline]
    pub(super) fn publish(&mut self, now: Nanos, shared: &SharedCircuit) -> bool {
        (self.defects != self.published || self.defects != self.alarms)
            && self.integrate(now, shared)
    }

    #[cold]
    fn integrate(&mut self, now: Nanos, shared: &SharedCircuit) -> bool {
        let before = (self.published, self.alarms);
        for (defect, changed_at) in Defect::ALL.into_iter().zip(self.changed_at.iter_mut()) {
            let present = self.defects.contains(defect);
            if present != self.published.contains(defect) {
                *changed_at = now;
            }
            let wait = if present { ALARM_RISES_AFTER } else { ALARM_CLEARS_AFTER };
            if present != self.alarms.contains(defect) && now - *changed_at >= wait {
                self.alarms.0 ^= defect.bit();
            }
        }
        self.published = self.defects;
        shared.defects.set(self.defects.0);
        shared.alarms.set(self.alarms.0);
        before != (self.published, self.alarms)
    }
}
