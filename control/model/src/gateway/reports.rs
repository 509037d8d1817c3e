//! What the workers report, and the RTCP that goes back to them.

use nbgw_engine::{BearerId, CircuitId, Event, Multiplexing, Nanos, TerminationId, UpState};

use super::kinds::Transport;
use super::{Backend, Bearer, Gateway};
use crate::rtcp::{Compound, Session, Stream};

/// Timers served in one go, so that requests are answered in between.
const TIMER_BATCH: usize = 128;

/// How many bearers are in each state, kept up to date so that asking costs nothing.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    serde::Serialize,
    serde::Deserialize,
    utoipa::ToSchema,
)]
pub struct BearerCounts {
    pub total: usize,
    /// Those whose UP Initialisation is complete.
    pub initialised: usize,
    /// Those that have agreed to send multiplexed, compressed or not.
    pub multiplexing: usize,
    pub compressing: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RtcpCounts {
    pub received: u64,
    pub sent: u64,
    pub malformed: u64,
}

impl<B: Backend> Gateway<B> {
    /// When [`Self::handle_timeout`] next has something to do.
    pub fn poll_deadline(&self) -> Option<Nanos> {
        self.deadlines().into_iter().flatten().min()
    }

    /// Of the next report, and of the next keepalive, media timeout or patrol.
    pub fn deadlines(&self) -> [Option<Nanos>; 2] {
        let other = self.liveness.deadline().into_iter().chain(self.patrol_deadline()).min();
        [self.rtcp_timers.first().map(|(due, _)| *due), other]
    }

    /// As [`Self::poll_deadline`], but late enough for about so many `reports` to fall due. That
    /// delays none by more than 2% of its interval, or than `longest`.
    pub fn batch_deadline(&self, reports: u64, longest: Nanos) -> Option<Nanos> {
        let sessions = (self.rtcp_timers.len() as u64).max(50 * reports);
        let gathered =
            self.backend.now() + longest.min(Nanos(self.rtcp_interval.0 * reports / sessions));
        let [report, other] = self.deadlines();
        report.map(|due| gathered.max(due)).into_iter().chain(other).min()
    }

    /// Sends a bounded batch of the reports that are due: ask for the deadline again.
    pub fn handle_timeout(&mut self) {
        let now = self.backend.now();
        self.handle_liveness_timers(now);
        self.patrol_for_floods(now);
        for _ in 0..TIMER_BATCH {
            let Some(&(_, id)) = self.rtcp_timers.first().filter(|(due, _)| *due <= now) else {
                return;
            };
            self.rtcp_timers.pop_first();
            self.with_bearer(id, |gateway, bearer| gateway.handle_rtcp_timer(bearer));
        }
    }

    pub fn handle_rtcp(&mut self, id: BearerId, arrived: Nanos, packet: &[u8]) {
        let Some(compound) = Compound::parse(packet) else {
            self.rtcp.malformed += 1;
            self.with_bearer(id, |_, bearer| {
                tracing::warn!(local = %bearer.local(), "the peer's RTCP is malformed");
            });
            return;
        };
        self.rtcp.received += 1;
        self.with_bearer(id, |gateway, bearer| gateway.handle_compound(bearer, arrived, &compound));
    }

    pub fn handle_event(&mut self, event: Event) {
        match event {
            Event::Up(id) => {
                self.with_bearer(id, |gateway, bearer| {
                gateway.question(bearer, true);
                if let UpState::Failed { cause } = gateway.read_up_state(bearer) {
                    tracing::warn!(local = %bearer.local(), cause, "the UP Initialisation failed");
                }
            });
                self.follow_table(id);
            }
            Event::UpError { bearer, cause, by_peer } => self.with_bearer(bearer, |_, bearer| {
                let what =
                    if by_peer { "the peer reports a UP error" } else { "a UP procedure failed" };
                tracing::warn!(local = %bearer.local(), cause, "{what}");
            }),
            Event::Circuit(id) => self.log_circuit(id),
            Event::Unusable(id) => self.handle_unusable(id),
            Event::Latched { bearer, remote } => self.with_bearer(bearer, |gateway, bearer| {
                tracing::info!(local = %bearer.local(), %remote, "the peer is latched");
                gateway.backend.expect_peer(bearer.binding.network, remote.ip());
                bearer.latched = (bearer.spec.remote != Some(remote)).then(|| remote.into());
            }),
        }
    }

    /// Starts or ends the bearer's RTCP session. One needs a peer.
    pub(super) fn set_rtcp(&mut self, bearer: &mut Bearer, wanted: bool) {
        let wanted = wanted && bearer.spec.remote.is_some();
        if wanted && bearer.session.is_none() {
            // TS 29.414 6.4.3.2: the first packet goes at the very beginning.
            bearer.session = Some(Session::new(self.rtcp_interval));
            self.send_report(bearer);
        } else if !wanted && let Some(mut session) = bearer.session.take() {
            self.rtcp_timers.remove(&(session.due(), bearer.id));
            self.count_multiplexing(session.multiplexing(), None);
            let packet = session.goodbye(&self.stream(bearer));
            self.send_rtcp(bearer.id, &packet);
        }
    }

    pub(super) fn set_initialised(&mut self, bearer: &mut Bearer, initialised: bool) {
        self.bearers.initialised += usize::from(initialised);
        self.bearers.initialised -= usize::from(bearer.initialised);
        bearer.initialised = initialised;
    }

    fn read_up_state(&mut self, bearer: &mut Bearer) -> UpState {
        let state = self.backend.directory().bearer_stats(bearer.id).up;
        self.set_initialised(bearer, matches!(state, UpState::Ready { .. }));
        state
    }

    fn handle_rtcp_timer(&mut self, bearer: &mut Bearer) {
        // An event is lost if the queue to control is full.
        self.read_up_state(bearer);
        self.resolve_collision(bearer, None);
        self.send_report(bearer);
    }

    /// Takes another SSRC if the peer has ours, and says whether it has.
    fn resolve_collision(&mut self, bearer: &mut Bearer, reporter: Option<u32>) -> bool {
        let stream = self.stream(bearer);
        let goodbye =
            bearer.session.as_mut().and_then(|session| session.collide(reporter, &stream));
        let Some(goodbye) = goodbye else { return false };
        tracing::info!(local = %bearer.local(), "the peer has our SSRC, so it is changed");
        self.send_rtcp(bearer.id, &goodbye);
        bearer.spec.origin.ssrc ^= self.random.u32(1..);
        self.submit(|directory| directory.modify_bearer(bearer.id, &bearer.spec));
        self.question(bearer, false);
        true
    }

    fn handle_compound(&mut self, bearer: &mut Bearer, arrived: Nanos, compound: &Compound<'_>) {
        // It has waited on the worker, and is from the peer before this one.
        if arrived < bearer.moved_at {
            return;
        }
        let has_collided = self.resolve_collision(bearer, compound.reporter);
        let stream = self.stream(bearer);
        let Some(session) = &mut bearer.session else { return };
        let before = session.multiplexing();
        let answer = session.handle(compound, arrived, &stream);
        let after = session.multiplexing();
        if after != before {
            self.count_multiplexing(before, after);
            self.submit(|directory| directory.set_multiplexing(bearer.id, after));
            self.note_termination(TerminationId::Bearer(bearer.id));
        }
        if answer || has_collided {
            self.send_report(bearer);
        }
    }

    fn send_report(&mut self, bearer: &mut Bearer) {
        let stream = self.stream(bearer);
        let Some(session) = &mut bearer.session else { return };
        self.rtcp_timers.remove(&(session.due(), bearer.id));
        let packet = session.report(&stream, &mut self.random);
        self.rtcp_timers.insert((session.due(), bearer.id));
        self.send_rtcp(bearer.id, &packet);
    }

    fn send_rtcp(&mut self, id: BearerId, packet: &[u8]) {
        self.rtcp.sent += 1;
        self.submit(|directory| directory.send_rtcp(id, packet));
    }

    fn stream(&self, bearer: &Bearer) -> Stream {
        let stats = self.backend.directory().bearer_stats(bearer.id);
        let mux_port = self.network(bearer.binding.network).mux_ports.of(bearer.binding.worker);
        Stream {
            now: self.backend.now(),
            wall_clock: self.backend.wall_clock(),
            local: bearer.local(),
            ssrc: bearer.spec.origin.ssrc,
            clock_khz: bearer.spec.clock_khz(),
            offer: bearer
                .offer
                .zip(mux_port)
                .map(|(offer, port)| crate::rtcp::Offer { port, ..offer }),
            stats,
        }
    }

    pub(super) fn count_multiplexing(
        &mut self,
        before: Option<Multiplexing>,
        after: Option<Multiplexing>,
    ) {
        let compressed = |state: Option<Multiplexing>| state.is_some_and(|state| state.compressed);
        self.bearers.multiplexing += usize::from(after.is_some());
        self.bearers.multiplexing -= usize::from(before.is_some());
        self.bearers.compressing += usize::from(compressed(after));
        self.bearers.compressing -= usize::from(compressed(before));
    }

    fn log_circuit(&self, id: CircuitId) {
        let Some(circuit) = self.circuit_names.get(&id).map(|name| &**name) else { return };
        let stats = self.backend.directory().circuit_stats(id);
        let [defects, alarms] = [stats.defects, stats.alarms]
            .map(|set| set.iter().map(|defect| defect.name()).collect::<Vec<_>>().join(","));
        if alarms.is_empty() {
            tracing::info!(circuit, defects, "the circuit's state changed");
        } else {
            tracing::warn!(circuit, defects, alarms, "the circuit is in alarm");
        }
    }

    /// Lends out the bearer beside the rest of the gateway. A report may outlive its bearer.
    pub(super) fn with_bearer(
        &mut self,
        id: BearerId,
        action: impl FnOnce(&mut Self, &mut Bearer),
    ) {
        let id = TerminationId::Bearer(id);
        let Some(call) = self.call_of(id) else { return };
        let Some(found) = self.calls.get_mut(&call) else { return };
        let mut terminations = std::mem::take(&mut found.terminations);
        let termination = terminations.iter_mut().find(|termination| termination.id() == id);
        if let Some(Transport::Bearer(bearer)) = termination.map(|it| &mut it.transport) {
            action(self, bearer);
        }
        self.calls.entry(call).or_default().terminations = terminations;
    }
}
