//! The flag on a call whose media is dropped because its ends disagree.

use nbgw_engine::{BearerId, DropReason, Nanos, TerminationId};
use nbgw_wire::ids::PayloadType;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::draft::Draft;
use super::join::check_join;
use super::plan::Plan;
use super::{Backend, Bearer, Call, CallId, Direction, Gateway, Termination};

/// What ends sooner is a stray packet, or what was under way during a change.
pub(super) const PATIENCE: Nanos = Nanos::from_millis(450);

/// The flag stays for this long after the last drop, which is longer than a pause in speech.
const LINGER: Nanos = Nanos::from_millis(1000);

/// Why a call's media is being dropped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Unusable {
    /// The position of the termination whose peer sends it.
    pub termination: usize,
    /// A drop reason, or `incompatible`.
    pub reason: String,
    pub cause: String,
}

/// Drops from one peer that have followed each other closely.
#[derive(Clone, Copy, Debug)]
pub(super) struct Drops {
    first: Nanos,
    last: Nanos,
    reason: DropReason,
    /// The bearer's counts at `last`: unusable, and received.
    counts: [u32; 2],
    /// Whether they are most of what the peer sends.
    prevail: bool,
}

/// Two terminations that a controller has joined, and that the gateway has had to isolate.
#[derive(Clone, Debug)]
pub(super) struct Mismatch {
    since: Nanos,
    position: usize,
    cause: String,
}

impl Plan {
    /// Only a front end that goes by the call leaves isolating to the model.
    pub(super) fn mismatch(&self, now: Nanos) -> Option<Box<Mismatch>> {
        let is_live = |(_, draft): &(usize, &Draft)| {
            let keys = &draft.request;
            keys.owner.as_ref().is_some_and(|owner| owner.protocol.goes_by_the_call())
                && keys.remote.is_some()
                && !matches!(keys.direction, Some(Direction::Inactive | Direction::Loopback))
        };
        let live = || self.drafts.iter().enumerate().filter(is_live);
        let sources = live().filter(|(_, it)| it.request.direction.unwrap_or_default().receives());
        let on_timeslot = self.drafts.iter().any(|draft| draft.channel().is_some());
        sources.filter(|_| !on_timeslot).find_map(|(position, source)| {
            let cause = live().find_map(|(_, sink)| check_join(source, sink).err())?.cause;
            Some(Box::new(Mismatch { since: now, position, cause }))
        })
    }
}

impl Drops {
    fn is_flagged(&self, now: Nanos) -> bool {
        self.last - self.first >= PATIENCE && now - self.last < LINGER
    }
}

impl<B: Backend> Gateway<B> {
    pub(super) fn handle_unusable(&mut self, id: BearerId) {
        let (stats, now) = (self.backend.directory().bearer_stats(id), self.backend.now());
        let followed =
            stats.stray_payload_type.and_then(|it| self.follow_peer(id, it.get().into()));
        let (Some((reason, count)), None) = (stats.unusable, followed) else { return };
        let call = self.call_of(TerminationId::Bearer(id)).map(|call| call.0);
        self.with_bearer(id, |_, bearer| {
            let old = bearer.drops.take().filter(|old| now - old.last < LINGER);
            let counts = [count, stats.packets_received];
            let [dropped, received] = [0, 1].map(|at| counts[at].wrapping_sub(old.as_ref().map_or(0, |it| it.counts[at])));
            // What comes from elsewhere is not counted as received.
            let is_foreign = matches!(reason, DropReason::WrongSource | DropReason::WrongSourceId);
            let prevail = if is_foreign { received == 0 } else { dropped > received / 2 };
            let new = Drops { first: old.as_ref().map_or(now, |it| it.first), last: now, reason, counts, prevail };
            if new.is_flagged(now) && !old.is_some_and(|old| old.is_flagged(now)) {
                let (local, cause) = (bearer.local(), cause(bearer, reason, stats.stray_payload_type));
                tracing::warn!(call, %local, reason = reason.name(), cause, "media is dropped as unusable");
            }
            bearer.drops = Some(Box::new(new));
        });
    }

    /// Gives whether the mismatch is new, and so has yet to be logged.
    pub(super) fn set_mismatch(&self, call: &mut Call, plan: &Plan) -> bool {
        let (old, mut new) = (call.mismatch.take(), plan.mismatch(self.backend.now()));
        if let (Some(old), Some(new)) = (&old, &mut new) {
            new.since = old.since;
        }
        call.mismatch = new;
        old.is_none() && call.mismatch.is_some()
    }

    pub(super) fn log_mismatch(&self, id: CallId) {
        if let Some(Mismatch { cause, .. }) =
            self.calls.get(&id).and_then(|call| self.mismatch(call))
        {
            tracing::warn!(
                call = id.0,
                reason = "incompatible",
                cause,
                "media is dropped as unusable"
            );
        }
    }

    /// An agent changes one connection after the other, so a mismatch counts only if it lasts.
    pub(super) fn mismatch<'a>(&self, call: &'a Call) -> Option<&'a Mismatch> {
        call.mismatch.as_deref().filter(|it| self.backend.now() - it.since >= PATIENCE)
    }

    fn drops<'a>(&self, termination: &'a Termination) -> Option<(&'a Bearer, &'a Drops)> {
        let bearer = termination.bearer()?;
        Some((bearer, bearer.drops.as_deref().filter(|it| it.is_flagged(self.backend.now()))?))
    }

    /// Whether most of what its peer sends is being dropped.
    pub(super) fn is_unusable(&self, termination: &Termination) -> bool {
        self.drops(termination).is_some_and(|(_, drops)| drops.prevail)
    }

    pub fn unusable(&self, call: &Call) -> Option<Unusable> {
        if let Some(Mismatch { position, cause, .. }) = self.mismatch(call) {
            return Some(Unusable {
                termination: *position,
                reason: "incompatible".into(),
                cause: cause.clone(),
            });
        }
        call.terminations.iter().enumerate().find_map(|(position, termination)| {
            let (bearer, &Drops { reason, .. }) = self.drops(termination)?;
            let stray = self.backend.directory().bearer_stats(bearer.id).stray_payload_type;
            Some(Unusable {
                termination: position,
                reason: reason.name().into(),
                cause: cause(bearer, reason, stray),
            })
        })
    }
}

fn cause(bearer: &Bearer, reason: DropReason, stray: Option<PayloadType>) -> String {
    match stray.filter(|_| reason == DropReason::PayloadType) {
        Some(stray) => format!(
            "The peer sends payload type {}, and the call has {}.",
            stray.get(),
            bearer.spec.payload_type.get()
        ),
        None => reason.meaning().into(),
    }
}
