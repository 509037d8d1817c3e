//! What a bearer's worker has seldom to say, and so has no room beside its counters.

use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::Family;

use crate::base::{Counter8, Counter32, DropReason, clear};

/// Control hears of unusable packets no more often than this.
const REPORT_SAMPLES: u32 = 2000;
const EVENT: u8 = u8::MAX;

/// In each octet, zero is none and any other value is one more than the number.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    unusable: Counter32,
    /// The clock, made odd, when control was last told; or zero.
    reported_at: Counter32,
    cause: Counter8,
    /// The type of the last packet that was not of the codec, or [`EVENT`].
    other_type: Counter8,
    family: Counter8,
}

impl Notes {
    /// Notes a packet that is not of the codec. With `None` it is a telephone event.
    pub(crate) fn set_other_type(&self, payload_type: Option<PayloadType>) {
        self.other_type.set(payload_type.map_or(EVENT, |number| number.get() + 1));
    }

    pub(crate) fn set_family(&self, family: Option<Family>) {
        self.family.set(family.map_or(0, |family| family as u8 + 1));
    }

    /// Counts a drop that is unusable, and says whether control should hear of it. A key press
    /// that its sink has no place for is no sign of a silent call.
    pub(crate) fn count(&self, reason: DropReason, clock: u32) -> bool {
        let is_event = reason == DropReason::PayloadType && self.other_type.get() == EVENT;
        if !reason.is_unusable() || is_event {
            return false;
        }
        self.cause.set(reason as u8 + 1);
        self.unusable.add(1);
        let last = self.reported_at.get();
        let is_due = last == 0 || (clock | 1).wrapping_sub(last) >= REPORT_SAMPLES;
        if is_due {
            self.reported_at.set(clock | 1);
        }
        is_due
    }

    pub(crate) fn report_at_once(&self) {
        self.reported_at.set(0);
    }

    pub(super) fn unusable(&self) -> Option<(DropReason, u32)> {
        let cause = DropReason::ALL.get(usize::from(self.cause.get()).checked_sub(1)?)?;
        Some((*cause, self.unusable.get()))
    }

    pub(super) fn stray_payload_type(&self) -> Option<PayloadType> {
        self.unusable().filter(|(cause, _)| *cause == DropReason::PayloadType)?;
        PayloadType::new(self.other_type.get().checked_sub(1)?)
    }

    pub(super) fn family(&self) -> Option<Family> {
        Family::ALL.get(usize::from(self.family.get()).checked_sub(1)?).copied()
    }

    pub(crate) fn reset(&self) {
        clear!(self: unusable reported_at cause other_type family);
    }
}
