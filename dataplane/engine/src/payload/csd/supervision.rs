//! Whether a framed stream is in sync, and what each fault in it counts as.

use crate::base::DropReason;

/// Bad frames in a row after which sync is lost.
const FRAMES_TO_LOSE: u8 = 3;
/// Good frames in a row that gain it. One alone proves little: in an 8 kbit/s sub-stream, the end
/// of a timeslot's idle pattern looks like a V.110 frame.
const FRAMES_TO_GAIN: u8 = 2;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Supervision {
    in_sync: bool,
    /// An idle channel before the far end starts is no fault.
    has_had_sync: bool,
    /// Frames in a row that speak against `in_sync`.
    contrary: u8,
}

impl Supervision {
    pub(super) fn in_sync(self) -> bool {
        self.in_sync
    }

    #[inline]
    pub(super) fn good(&mut self) {
        self.contrary = if self.in_sync { 0 } else { self.contrary + 1 };
        if self.contrary == FRAMES_TO_GAIN {
            *self = Self { in_sync: true, has_had_sync: true, contrary: 0 };
        }
    }

    pub(super) fn bad(&mut self) -> Option<DropReason> {
        if !self.in_sync {
            self.contrary = 0;
            return self.has_had_sync.then_some(DropReason::DataNoSync);
        }
        self.contrary += 1;
        if self.contrary == FRAMES_TO_LOSE {
            (self.in_sync, self.contrary) = (false, 0);
        }
        Some(DropReason::DataMalformed)
    }
}
