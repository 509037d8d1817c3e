//! Ties a bearer to its UP link: control frames in and out, the timer, and the published state.

use std::mem;

use nbgw_wire::up::{ErrorEvent, Pdu};

use super::{Bearer, Outlet, Parts};
use crate::base::{DropReason, Event, Frame, Peer, Signal, TerminationId, Timer};
use crate::context::Context;
use crate::payload::{Payload, Transport, own_table, unpack_table};
use crate::shared::UpState;
use crate::up::{ControlFrame, UpLink};

impl Bearer {
    pub(super) fn link(&mut self) -> Option<&mut UpLink> {
        self.parts.as_mut()?.up.as_deref_mut()
    }

    /// Takes a PDU of type 14, and answers it to `from`.
    pub(super) fn receive_control(
        &mut self,
        pdu: Pdu<'_>,
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let mut reply = None;
        let taken =
            self.link().ok_or(DropReason::UpUnexpected)?.handle_control(cx.now, pdu, &mut reply);
        if taken.is_ok() || reply.is_some() {
            self.carry_out(reply, from, cx);
        }
        taken
    }

    /// Sends our Initialisation, if that is this end's part and the peer and the table are known.
    pub(super) fn start_initialisation(&mut self, cx: &mut Context<'_>) {
        let request = match self.parts.as_deref_mut() {
            Some(Parts { up: Some(link), spec, .. }) if self.peer.is_known() => {
                link.start(own_table(spec))
            }
            _ => None,
        };
        self.carry_out(request, self.peer, cx);
    }

    pub(crate) fn handle_procedure_timeout(&mut self, cx: &mut Context<'_>) {
        let request = self.link().and_then(UpLink::handle_timeout);
        self.carry_out(request, self.peer, cx);
    }

    /// Sends what a procedure has produced, and brings the bearer into line with its new state.
    pub(super) fn carry_out(
        &mut self,
        frame: Option<ControlFrame>,
        to: Peer,
        cx: &mut Context<'_>,
    ) {
        self.end_runs(cx);
        self.receiver.forget_rfci();
        let (bearer, shared) = (self.sender.id, cx.directory.shared_bearer(self.sender.id));
        let Some((payload, mut outlet)) = self.split(cx) else { return };
        let Outlet { sender, parts, cx: lent, .. } = &mut outlet;
        let (mut state, mut is_unreported, mut has_new_table) = (UpState::Waiting, false, false);
        if let Some(link) = &mut parts.up {
            (state, sender.framing) = (link.state(), link.framing());
            is_unreported = mem::take(&mut link.has_unreported_table);
            has_new_table = mem::take(&mut link.has_new_table);
            if let Some((event, by_peer)) = link.error.take() {
                lent.out.event(Event::UpError { bearer, cause: event.cause.0, by_peer });
                if let (Payload::Speech(speech), true) = (&mut *payload, by_peer) {
                    speech.pass_on_error(event);
                }
            }
        }
        if !parts.up.as_ref().is_some_and(|link| link.runs_timer()) {
            lent.timers.cancel(Timer::Procedure(bearer));
        }

        Outlet { sender, parts, cx: lent, peer: &to }.send_control(|_| frame);
        match (payload, outlet.parts.spec.data) {
            (Payload::Speech(speech), _) => speech.settle(has_new_table, &mut outlet),
            (Payload::Csd(csd), Some(data)) => csd.settle(&data, &mut outlet),
            _ => {}
        }
        let family =
            if let Payload::Speech(speech) = &self.payload { speech.family() } else { None };
        cx.directory.notes(bearer).inspect(|notes| notes.set_family(family));
        if shared.up() != state || is_unreported {
            shared.set_up(state);
            cx.out.event(Event::Up(bearer));
        }
    }

    /// Takes new partners, and leaves the old ones in their place.
    pub(crate) fn meet(&mut self, partners: &mut Box<[TerminationId]>, cx: &mut Context<'_>) {
        let Some((payload, mut outlet)) = self.split(cx) else { return };
        mem::swap(&mut outlet.parts.partners, partners);
        if let Payload::Speech(speech) = payload {
            speech.meet(|source| outlet.parts.partners.iter().any(|id| source.is_of(*id)));
            speech.obey(&mut outlet);
        }
    }

    /// Only speech has a use for signals: the rates of data go through its stream.
    #[cold]
    pub(super) fn take_signal(&mut self, signal: Signal, frame: &Frame<'_>, cx: &mut Context<'_>) {
        let Some((Payload::Speech(speech), mut outlet)) = self.split(cx) else { return };
        match signal {
            Signal::RateLimit => speech.take_limit(frame, &mut outlet),
            Signal::Error => ErrorEvent::parse(frame.payload)
                .into_iter()
                .for_each(|event| outlet.send_error_event(event)),
            Signal::Table => {
                if let (Some(link), Some((set, payload_crc))) =
                    (self.link(), unpack_table(frame.payload))
                    && link.adopt(set, payload_crc, frame.source)
                {
                    self.start_initialisation(cx);
                }
            }
        }
    }
}
