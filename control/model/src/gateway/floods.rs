//! Bounds what a bearer relays. One that sends far beyond its codec's rate is in a loop through a
//! peer that reflects, or is fed by a flood. Its source is then muted for a while, which empties
//! the loop.
//!
//! A patrol reads the counters that workers keep anyway, so the packet path pays nothing.

use nbgw_engine::{BearerStats, Codec, Nanos};

use super::{Backend, Bearer, Call, CallId, Gateway, Termination};

/// The patrol takes so many calls at a time, which bounds its share of the control thread.
const CALLS_PER_STEP: usize = 1024;
const STEP_INTERVAL: Nanos = Nanos::from_millis(100);
const ROUND_INTERVAL: Nanos = Nanos::from_millis(500);

/// How long a step waits for the thread to wake for something else, as each waking delays media.
const LEEWAY: Nanos = Nanos::from_millis(150);

/// Each source may fill this many times real time, as with telephone events beside its speech.
const TOLERATED_SPEED: u64 = 3;

/// The media that may be sent on top of that, as when a path has stalled and catches up.
const TOLERATED_BURST: Nanos = Nanos::from_millis(10_000);

/// A flood that returns within the longest pause doubles its pause.
const FIRST_PAUSE: Nanos = Nanos::from_millis(1000);
const LONGEST_PAUSE: Nanos = Nanos::from_millis(256_000);

#[derive(Default)]
pub(super) struct Patrol {
    due: Nanos,
    /// The last call of the last step, within a round.
    after: Option<CallId>,
    floods: u64,
}

/// What the patrol remembers of one bearer.
#[derive(Debug, Default)]
pub(super) struct Meter {
    /// Zero before the first look.
    looked_at: Nanos,
    received: Reading,
    sent: Reading,
    /// The media that it has sent beyond what is tolerated.
    excess: Nanos,
    pause: Option<Box<Pause>>,
}

/// Counters that wrap.
#[derive(Clone, Copy, Debug, Default)]
struct Reading {
    packets: u32,
    octets: u32,
}

#[derive(Debug)]
struct Pause {
    since: Nanos,
    length: Nanos,
    is_over: bool,
}

/// How much media passed a bearer since the last look, and in what time.
#[derive(Clone, Copy, Default)]
struct Traffic {
    elapsed: Nanos,
    received: Nanos,
    sent: Nanos,
}

impl<B: Backend> Gateway<B> {
    /// How often a termination has been muted.
    pub fn floods(&self) -> u64 {
        self.patrol.floods
    }

    pub(super) fn patrol_deadline(&self) -> Option<Nanos> {
        (self.bearers.total > 0).then_some(self.patrol.due + LEEWAY)
    }

    pub(super) fn patrol_for_floods(&mut self, now: Nanos) {
        if self.patrol.due > now {
            return;
        }
        // The calls are lent out beside the rest of the gateway.
        let (mut calls, mut last) = (std::mem::take(&mut self.calls), None);
        let first = CallId(self.patrol.after.map_or(0, |id| id.0 + 1));
        for (index, (id, call)) in calls.range_mut(first..).take(CALLS_PER_STEP).enumerate() {
            self.inspect(now, *id, call);
            last = (index + 1 == CALLS_PER_STEP).then_some(*id);
        }
        self.calls = calls;
        self.patrol.after = last;
        self.patrol.due = now + if last.is_some() { STEP_INTERVAL } else { ROUND_INTERVAL };
    }

    fn inspect(&mut self, now: Nanos, id: CallId, call: &mut Call) {
        // A circuit keeps its own pace, whatever it is given.
        let bearers = call.terminations.iter().filter(|it| it.bearer().is_some());
        let is_of_note = |it: &Termination| {
            it.sinks.contains(&it.id()) || it.bearer().is_some_and(Bearer::is_muted)
        };
        if bearers.clone().nth(1).is_none() && !bearers.clone().any(is_of_note) {
            return;
        }
        let mut traffic = [Traffic::default(); super::MAX_TERMINATIONS];
        for (termination, traffic) in call.terminations.iter_mut().zip(&mut traffic) {
            let Some(bearer) = termination.bearer_mut() else { continue };
            *traffic = bearer.measure(now, &self.backend.directory().bearer_stats(bearer.id));
            self.review_pause(now, call.history.changed, termination, *traffic);
        }
        let traffic = &traffic[..call.terminations.len()];
        for (to, &Traffic { elapsed, sent, .. }) in traffic.iter().enumerate() {
            let feeds =
                |from: &usize| call.terminations[*from].sinks.contains(&call.way(*from, to));
            let sources = (0..call.terminations.len()).filter(feeds);
            let tolerated = Nanos(elapsed.0 * TOLERATED_SPEED * sources.clone().count() as u64);
            let loudest = sources.max_by_key(|from| traffic[*from].received);
            let Some(sink) = call.terminations[to].bearer_mut() else { continue };
            sink.meter.excess = sink.meter.excess + sent - tolerated;
            if sink.meter.excess > TOLERATED_BURST {
                sink.meter.excess = Nanos(0);
                loudest
                    .into_iter()
                    .for_each(|from| self.mute(now, id, &mut call.terminations[from]));
            }
        }
    }

    fn mute(&mut self, now: Nanos, call: CallId, source: &mut Termination) {
        let id = source.id();
        let Some(bearer) = source.bearer_mut().filter(|bearer| !bearer.is_muted()) else { return };
        let doubled = bearer.meter.pause.as_ref().map(|last| last.length + last.length);
        let length = doubled.unwrap_or(FIRST_PAUSE).min(LONGEST_PAUSE);
        bearer.meter.pause = Some(Box::new(Pause { since: now, length, is_over: false }));
        self.patrol.floods += 1;
        self.submit(|directory| directory.connect(id, &[]));
        tracing::warn!(
            call = call.0,
            local = %bearer.local(),
            seconds = length.0 / FIRST_PAUSE.0,
            "media comes far faster than its codec's rate, as in a loop, and is muted"
        );
    }

    /// A change to the call may have mended a loop, and so ends a pause early.
    fn review_pause(&mut self, now: Nanos, changed: Nanos, it: &mut Termination, seen: Traffic) {
        let Some(meter) = it.bearer_mut().map(|bearer| &mut bearer.meter) else { return };
        meter.pause.take_if(|last| last.is_over && now > last.since + last.length + LONGEST_PAUSE);
        let Some(pause) = meter.pause.as_mut().filter(|pause| !pause.is_over) else { return };
        let is_calm = seen.received.0 <= seen.elapsed.0 * TOLERATED_SPEED;
        pause.is_over = is_calm && (now >= pause.since + pause.length || changed > pause.since);
        // A change may also have connected it again.
        let sinks = if pause.is_over { &it.sinks[..] } else { &[] };
        self.submit(|directory| directory.connect(it.id(), sinks));
    }
}

impl Bearer {
    fn is_muted(&self) -> bool {
        self.meter.pause.as_ref().is_some_and(|pause| !pause.is_over)
    }

    fn measure(&mut self, now: Nanos, stats: &BearerStats) -> Traffic {
        let received =
            Reading { packets: stats.packets_received, octets: stats.octets_received as u32 };
        let sent = Reading { packets: stats.packets_sent, octets: stats.octets_sent as u32 };
        let (meter, codec) = (&mut self.meter, self.spec.codec);
        let traffic = Traffic {
            elapsed: now - meter.looked_at,
            received: received.media_since(meter.received, codec),
            sent: sent.media_since(meter.sent, codec),
        };
        let is_first = meter.looked_at == Nanos(0);
        (meter.looked_at, meter.received, meter.sent) = (now, received, sent);
        if is_first { Traffic::default() } else { traffic }
    }
}

impl Reading {
    /// How long a stream of `codec` takes, at the least, to advance the counters so far.
    fn media_since(self, before: Self, codec: Codec) -> Nanos {
        // A counter that has gone back has started over.
        let advance = |now: u32, then: u32| (now.wrapping_sub(then) as i32).max(0) as u64;
        let (packet, octet) = match codec {
            Codec::Speech(_) => (Nanos::from_millis(20), Nanos(0)),
            Codec::Sdus | Codec::Relayed { .. } => (Nanos::from_millis(5), Nanos(0)),
            Codec::Clearmode | Codec::Pcma | Codec::Pcmu => (Nanos::from_millis(1), Nanos::SAMPLE),
        };
        let by_packets = advance(self.packets, before.packets) * packet.0;
        Nanos(by_packets.max(advance(self.octets, before.octets) * octet.0))
    }
}
