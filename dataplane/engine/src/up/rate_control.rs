//! The Rate Control procedure of support mode (TS 25.415 6.5.3), in both roles.

use nbgw_wire::up::{AckNack, Barred, Cause, ControlHeader, RfcSet};

use super::ControlFrame;
use crate::base::Nanos;

/// T_RC.
pub(crate) const TIMEOUT: Nanos = Nanos::from_millis(500);
/// N_RC.
const REPEATS: u8 = 1;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RateControl {
    /// What the peer has barred this end from sending, once it has said.
    pub heard: Option<Barred>,
    /// What this end has barred the peer from sending.
    told: Barred,
    /// The request that awaits its ACK, and how often it has been repeated.
    pending: Option<(ControlHeader, u8)>,
}

impl RateControl {
    pub(crate) fn awaits_answer(&self) -> bool {
        self.pending.is_some()
    }

    pub(crate) fn has_told(&self, barred: Barred) -> bool {
        self.told == barred
    }

    /// The peer was still initialising, and so has heard nothing.
    pub(crate) fn forget_told(&mut self) {
        *self = Self { heard: self.heard, ..Self::default() };
    }

    /// A new request supersedes one that awaits its ACK.
    pub(crate) fn tell(
        &mut self,
        header: ControlHeader,
        barred: Barred,
        set: &RfcSet,
    ) -> ControlFrame {
        (self.told, self.pending) = (barred, Some((header, 0)));
        self.frame(header, set)
    }

    /// Answers a request. The ACK has this end's own limit.
    pub(crate) fn answer(
        &mut self,
        header: ControlHeader,
        payload: &[u8],
        set: &RfcSet,
    ) -> ControlFrame {
        match Barred::parse(payload) {
            Ok(barred) if set.iter().any(|rfc| rfc.bits() > 0 && !barred.contains(rfc.rfci)) => {
                self.heard = Some(barred);
                self.frame(ControlHeader { ack_nack: AckNack::Ack, ..header }, set)
            }
            Ok(_) => ControlFrame::nack(header, Cause::UNEXPECTED_VALUE),
            Err(cause) => ControlFrame::nack(header, cause),
        }
    }

    pub(crate) fn is_answered_by(&self, header: ControlHeader) -> bool {
        self.pending.is_some_and(|(request, _)| request.frame_number == header.frame_number)
    }

    pub(crate) fn acknowledged(&mut self) {
        self.pending = None;
    }

    /// After a NACK, or when T_RC runs out. `None` once the repetitions are used up.
    pub(crate) fn repeat(&mut self, set: &RfcSet) -> Option<ControlFrame> {
        let (header, repeats) = self.pending.take().filter(|(_, repeats)| *repeats < REPEATS)?;
        self.pending = Some((header, repeats + 1));
        Some(self.frame(header, set))
    }

    fn frame(&self, header: ControlHeader, set: &RfcSet) -> ControlFrame {
        let highest = set.iter().map(|rfc| rfc.rfci).max_by_key(|rfci| rfci.get());
        ControlFrame::new(header, self.told.emit(highest.unwrap_or_default(), &mut [0; _]))
    }
}
