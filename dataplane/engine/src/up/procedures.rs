//! Gives each control frame and timeout to its procedure, and runs that of Error Events.

use nbgw_wire::up::{
    AckNack, Barred, Cause, ControlHeader, ErrorEvent, Pdu, Procedure, RfcSet, Rfci,
};

use super::{ControlFrame, UpLink};
use crate::base::{DropReason, Nanos};
use crate::shared::UpState;

/// However many faulty frames come, Error Events leave no more often than this.
const ERROR_EVENT_INTERVAL: Nanos = Nanos::from_millis(1000);

impl UpLink {
    #[cold]
    pub(crate) fn sdu_bits(&self, rfci: Rfci) -> Result<usize, DropReason> {
        let set = self.set().ok_or(DropReason::UpNotInitialised)?;
        Ok(set.get(rfci).ok_or(DropReason::UpUnknownRfci)?.bits())
    }

    /// What the peer has barred, if it has said, and of which table.
    pub(crate) fn barred(&self) -> Option<(Barred, &RfcSet)> {
        self.rate.heard.zip(self.set())
    }

    /// Takes a PDU of type 14. Even one that is dropped may have a `reply`.
    pub(crate) fn handle_control(
        &mut self,
        now: Nanos,
        pdu: Pdu<'_>,
        reply: &mut Option<ControlFrame>,
    ) -> Result<(), DropReason> {
        let (header, payload) = match pdu {
            Pdu::Control(header, payload) => (header, payload),
            Pdu::DamagedRequest(header) => {
                let nack = || ControlFrame::nack(header, Cause::PAYLOAD_CRC);
                *reply = header.procedure.is_acknowledged().then(nack);
                return Err(DropReason::UpPayloadCrc);
            }
            Pdu::Data(..) => return Err(DropReason::UpUnexpected),
        };
        let is_ready = self.set().is_some();
        *reply = match (header.procedure, header.ack_nack) {
            (Procedure::INITIALISATION, _) => self.handle_frame(header, payload)?,
            (Procedure::RATE_CONTROL, AckNack::Request) => Some(match is_ready {
                true => self.rate.answer(header, payload, &self.set),
                false => ControlFrame::nack(header, Cause::UNEXPECTED_PROCEDURE),
            }),
            (Procedure::RATE_CONTROL, answer) if is_ready && self.rate.is_answered_by(header) => {
                if answer == AckNack::Nack {
                    self.repeat_rate_control()
                } else {
                    self.rate.acknowledged();
                    None
                }
            }
            // TS 29.414 7.4.3. Nor does it apply to a call without transcoding (TS 26.202 6.1.2).
            (Procedure::TIME_ALIGNMENT, AckNack::Request) => {
                Some(ControlFrame::nack(header, Cause::TIME_ALIGNMENT_NOT_SUPPORTED))
            }
            // TS 25.415 6.5.5. A faulty Error Event is never answered with another.
            (Procedure::ERROR_EVENT, AckNack::Request) => {
                let event = ErrorEvent::parse(payload).ok_or(DropReason::UpMalformed)?;
                self.error = is_due(&mut self.next_error_heard, now).then_some((event, true));
                None
            }
            (_, AckNack::Request) => {
                *reply = self.error_event(now, ErrorEvent::local(Cause::UNKNOWN_PROCEDURE));
                return Err(DropReason::UpUnexpected);
            }
            _ => return Err(DropReason::UpUnexpected),
        };
        Ok(())
    }

    /// How long the answer to a frame of ours is waited for, if it wants one.
    pub(crate) fn timeout(&self, header: ControlHeader) -> Option<Nanos> {
        match (header.procedure, header.ack_nack) {
            (Procedure::INITIALISATION, AckNack::Request) => Some(self.spec.init_timeout),
            (Procedure::RATE_CONTROL, AckNack::Request) => Some(super::rate_control::TIMEOUT),
            _ => None,
        }
    }

    pub(crate) fn handle_timeout(&mut self) -> Option<ControlFrame> {
        match self.awaits_answer() {
            true => self.repeat(Cause::INITIALISATION_TIMER_EXPIRY),
            false => self.repeat_rate_control(),
        }
    }

    fn repeat_rate_control(&mut self) -> Option<ControlFrame> {
        self.set()?;
        let repeated = self.rate.repeat(&self.set);
        // A peer of version 1 may have obeyed without a word.
        if repeated.is_none() && self.state() != (UpState::Ready { version: 1 }) {
            self.error = Some((ErrorEvent::local(Cause::RATE_CONTROL_FAILURE), false));
        }
        repeated
    }

    /// Bars the peer from sending these RFCIs, and frees all others, unless it has been told so.
    pub(crate) fn bar(&mut self, barred: Barred) -> Option<ControlFrame> {
        if self.rate.has_told(barred) {
            return None;
        }
        let header = self.next_request(Procedure::RATE_CONTROL)?;
        Some(self.rate.tell(header, barred, &self.set))
    }

    pub(crate) fn error_event(&mut self, now: Nanos, event: ErrorEvent) -> Option<ControlFrame> {
        if self.set().is_none() || !is_due(&mut self.next_error_sent, now) {
            return None;
        }
        Some(ControlFrame::new(self.next_request(Procedure::ERROR_EVENT)?, &event.emit()))
    }
}

/// Whether the time for the next Error Event has come. If so, it moves on.
fn is_due(next: &mut Nanos, now: Nanos) -> bool {
    let due = *next <= now;
    if due {
        *next = now + ERROR_EVENT_INTERVAL;
    }
    due
}
