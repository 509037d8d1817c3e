//! Signs of life: the keepalives that bearers send, and the end of calls that show none.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use nbgw_engine::{BearerId, Nanos};

use super::kinds::Transport;
use super::unusable::PATIENCE;
use super::{Backend, Bearer, Call, CallId, Direction, Ending, Gateway, Termination};

/// Timers served in one go, so that requests are answered in between.
const TIMER_BATCH: usize = 128;

#[derive(Default)]
pub(super) struct Liveness {
    media_timeout: Option<Nanos>,
    timers: BTreeSet<(Nanos, Timer)>,
    timed_out: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Media(CallId),
    Keepalive(BearerId),
    Mismatch(CallId),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Keepalive {
    to: SocketAddr,
    /// Zero for once only.
    interval: Nanos,
    due: Nanos,
}

impl Liveness {
    pub(super) fn new(media_timeout: Option<Nanos>) -> Self {
        Self { media_timeout, ..Self::default() }
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        self.timers.first().map(|(due, _)| *due)
    }
}

impl<B: Backend> Gateway<B> {
    /// How many calls the media timeout has ended.
    pub fn calls_timed_out(&self) -> u64 {
        self.liveness.timed_out
    }

    /// Follows any change to a call. A change shows that its controller still knows of it.
    pub(super) fn watch(&mut self, id: CallId, call: &mut Call) {
        self.unwatch(id, call);
        if let Some(timeout) = self.liveness.media_timeout {
            call.expires = self.backend.now() + timeout;
            self.liveness.timers.insert((call.expires, Timer::Media(id)));
        }
        call.terminations.iter_mut().for_each(|termination| self.set_keepalive(termination));
    }

    pub(super) fn watch_mismatch(&mut self, id: CallId) {
        self.liveness.timers.insert((self.backend.now() + PATIENCE, Timer::Mismatch(id)));
    }

    pub(super) fn unwatch(&mut self, id: CallId, call: &Call) {
        self.liveness.timers.remove(&(call.expires, Timer::Media(id)));
    }

    pub(super) fn stop_keepalive(&mut self, bearer: &mut Bearer) {
        if let Some(keepalive) = bearer.keepalive.take() {
            self.liveness.timers.remove(&(keepalive.due, Timer::Keepalive(bearer.id)));
        }
    }

    pub(super) fn handle_liveness_timers(&mut self, now: Nanos) {
        for _ in 0..TIMER_BATCH {
            if self.liveness.deadline().is_none_or(|due| due > now) {
                return;
            }
            match self.liveness.timers.pop_first() {
                Some((_, Timer::Media(id))) => self.check_media(id),
                Some((_, Timer::Keepalive(id))) => self.with_bearer(id, Self::send_keepalive),
                Some((_, Timer::Mismatch(id))) => self.log_mismatch(id),
                None => return,
            }
        }
    }

    /// A keepalive opens the way in, so only a bearer that receives has a use for one.
    fn set_keepalive(&mut self, termination: &mut Termination) {
        let Termination { request, transport: Transport::Bearer(bearer), .. } = termination else {
            return;
        };
        let deaf = matches!(request.direction, Some(Direction::SendOnly | Direction::Inactive));
        let interval = request.keepalive_ms.map(|ms| Nanos::from_millis(ms.into()));
        let wanted = bearer.spec.remote.zip(interval).filter(|_| !deaf);
        if wanted != bearer.keepalive.as_deref().map(|now| (now.to, now.interval)) {
            self.stop_keepalive(bearer);
            bearer.keepalive =
                wanted.map(|(to, interval)| Box::new(Keepalive { to, interval, due: Nanos(0) }));
            self.send_keepalive(bearer);
        }
    }

    fn send_keepalive(&mut self, bearer: &mut Bearer) {
        let (id, rtcp) = (bearer.id, bearer.session.is_some());
        let Some(keepalive) = &mut bearer.keepalive else { return };
        self.submit(|directory| directory.send_keepalive(id, rtcp));
        if keepalive.interval > Nanos(0) {
            keepalive.due = self.backend.now() + keepalive.interval;
            self.liveness.timers.insert((keepalive.due, Timer::Keepalive(id)));
        }
    }

    fn check_media(&mut self, id: CallId) {
        let Some((timeout, silence)) = self.liveness.media_timeout.zip(self.silence(id)) else {
            return;
        };
        if silence >= timeout {
            let name = self.calls[&id].name().unwrap_or_default();
            tracing::warn!(call = id.0, name, "the call has had no media, and is ended");
            self.liveness.timed_out += u64::from(self.end_call(id, Ending::MediaTimeout).is_ok());
        } else if let Some(call) = self.calls.get_mut(&id) {
            call.expires = self.backend.now() + (timeout - silence);
            self.liveness.timers.insert((call.expires, Timer::Media(id)));
        }
    }

    /// How long no bearer of the call has heard RTP or a keepalive. `None` if it cannot time out.
    /// RTCP does not count: two gateways would keep an abandoned call up between them for ever.
    fn silence(&self, id: CallId) -> Option<Nanos> {
        let call = self.calls.get(&id).filter(|_| !self.declared.calls.contains_key(&id))?;
        let silences = call.terminations.iter().filter_map(Termination::bearer).map(|bearer| {
            // Read before the clock is, so that it cannot lie ahead.
            match self.backend.directory().bearer_stats(bearer.id).last_received {
                0 => Nanos(u64::MAX),
                heard => {
                    let samples = (self.backend.now().samples() as u32).wrapping_sub(heard);
                    Nanos(u64::from(samples) * Nanos::SAMPLE.0)
                }
            }
        });
        silences.min()
    }
}
