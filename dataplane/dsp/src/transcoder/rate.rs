//! The mode that an encoder uses, within its leg's mode set, CMR and Rate Control.
//!
//! The mode changes at every second frame at most, and to its neighbour among those allowed. That
//! suits any `mode-change-period` and `mode-change-neighbor` (RFC 4867 8.1).

use nbgw_wire::speech::{Bandwidth, ModeRequest, Modes};

#[derive(Clone, Copy, Debug)]
pub(super) struct Rate {
    configured: Modes,
    allowed: Modes,
    wanted: u8,
    /// `None` until the first frame.
    present: Option<u8>,
    may_change: bool,
}

impl Rate {
    pub(super) fn new(configured: Modes) -> Self {
        let mut rate =
            Self { configured, allowed: configured, wanted: 0, present: None, may_change: false };
        rate.limit(configured, ModeRequest::NONE);
        rate
    }

    /// Aims for the highest of `modes` that is not above `request`.
    pub(super) fn limit(&mut self, modes: Modes, request: ModeRequest) {
        let common = self.configured & modes;
        self.allowed = if common.is_empty() { self.configured } else { common };
        let requested = request.within(self.allowed, Bandwidth::Wide).mode();
        self.wanted = requested.or(self.allowed.iter().next_back()).map_or(0, |mode| mode.code());
    }

    /// The mode of the next frame.
    pub(super) fn next(&mut self) -> u8 {
        self.may_change ^= true;
        let mut allowed = self.allowed.iter().map(|mode| mode.code());
        let mode = match self.present {
            Some(mode) if mode == self.wanted || !self.may_change => Some(mode),
            Some(mode) if mode < self.wanted => allowed.find(|other| *other > mode),
            Some(mode) => allowed.rfind(|other| *other < mode),
            None => None,
        };
        *self.present.insert(mode.unwrap_or(self.wanted))
    }
}
