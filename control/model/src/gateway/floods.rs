//! Bounds what a bearer relays. One that sends far beyond its codec's rate is in a loop through a
//! peer that reflects, or is fed by a flood. Its source is then muted for a while, which empties
//! the loop.
//!
//! A patrol reads the counters that workers keep anyway, so the packet path pays nothing. It leaves
//! out a bearer that is joined only to timeslots, as a circuit keeps its own pace.

use std::collections::BTreeMap;
use std::ops::Bound;

use nbgw_engine::{BearerId, Codec, Directory, Nanos, TerminationId};

use super::{Backend, Call, Gateway, Termination};

/// The patrol takes so many bearers at a time, which bounds its share of the control thread.
const BEARERS_PER_STEP: usize = 2048;
const STEP_INTERVAL: Nanos = Nanos::from_millis(100);
const ROUND_INTERVAL: Nanos = Nanos::from_millis(500);

/// How long a step waits for the thread to wake for something else, as each waking delays media.
const LEEWAY: Nanos = Nanos::from_millis(150);

/// Each source may fill this many times real time, as with telephone events beside its speech.
const TOLERATED_SPEED: u32 = 3;

/// The media that may be sent on top of that, as when a path has stalled and catches up.
const TOLERATED_BURST: Samples = 10_000 * MILLISECOND;

/// A flood that returns within the longest pause doubles its pause.
const FIRST_PAUSE: Nanos = Nanos::from_millis(1000);
const LONGEST_PAUSE: Nanos = Nanos::from_millis(256_000);

/// Time, or media, at 8 kHz. It wraps.
type Samples = u32;
const MILLISECOND: Samples = 8;

#[derive(Default)]
pub(super) struct Patrol {
    due: Nanos,
    /// The last bearer of the last step, within a round.
    after: Option<BearerId>,
    /// Apart from the calls, so that a step touches little memory.
    meters: BTreeMap<BearerId, Meter>,
    pauses: BTreeMap<BearerId, Pause>,
    floods: u64,
}

#[derive(Clone, Copy)]
struct Meter {
    /// What a packet and an octet of its codec stand for, at the least.
    packet: u8,
    octet: u8,
    sources: u8,
    /// Whether `last` has been read since the call's last change.
    is_set: bool,
    last: Reading,
    /// How many times real time it received before that.
    speed: u16,
    /// The media that it has sent beyond what is tolerated.
    excess: Samples,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    time: Samples,
    received: Samples,
    sent: Samples,
}

struct Pause {
    since: Nanos,
    length: Nanos,
    is_over: bool,
}

impl<B: Backend> Gateway<B> {
    /// How often a termination has been muted.
    pub fn floods(&self) -> u64 {
        self.patrol.floods
    }

    /// Follows any change to a call. The change may have mended a loop, and so ends a pause.
    pub(super) fn set_meters(&mut self, call: &Call) {
        let bearers = call.terminations.iter().enumerate();
        let bearers = bearers.filter_map(|(at, termination)| Some((at, termination.bearer()?)));
        for (at, bearer) in bearers.clone() {
            self.end_pause(bearer.id, &call.terminations[at]);
            let relays = bearers.clone().any(|(to, _)| call.feeds(at, to) || call.feeds(to, at));
            if !relays {
                self.patrol.meters.remove(&bearer.id);
                continue;
            }
            let sources = (0..call.terminations.len()).filter(|from| call.feeds(*from, at));
            self.patrol.meters.insert(bearer.id, Meter::new(bearer.spec.codec, sources.count()));
        }
    }

    pub(super) fn remove_meter(&mut self, id: BearerId) {
        self.patrol.meters.remove(&id);
        self.patrol.pauses.remove(&id);
    }

    pub(super) fn patrol_deadline(&self) -> Option<Nanos> {
        (!self.patrol.meters.is_empty()).then_some(self.patrol.due + LEEWAY)
    }

    pub(super) fn patrol_for_floods(&mut self, now: Nanos) {
        let Patrol { due, after, meters, pauses, .. } = &mut self.patrol;
        if *due > now {
            return;
        }
        let (start, mut flooded, mut calm) = (after.take(), Vec::new(), Vec::new());
        let step =
            meters.range_mut((start.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        for (index, (&id, meter)) in step.take(BEARERS_PER_STEP).enumerate() {
            let reading = meter.read(self.backend.directory(), id, now);
            flooded.extend(meter.is_exceeded_at(reading).then_some(id));
            let has_served = |pause: &Pause| now >= pause.since + pause.length;
            if u32::from(meter.speed) <= TOLERATED_SPEED && pauses.get(&id).is_some_and(has_served)
            {
                calm.push(id);
            }
            *after = (index + 1 == BEARERS_PER_STEP).then_some(id);
        }
        *due = now + if after.is_some() { STEP_INTERVAL } else { ROUND_INTERVAL };
        calm.into_iter().for_each(|id| self.release(now, id));
        for id in flooded {
            self.mute_source_of(now, id);
        }
    }

    /// Of several sources, it is the one that receives most.
    fn mute_source_of(&mut self, now: Nanos, sink: BearerId) -> Option<()> {
        let (id, to) = self.locate(TerminationId::Bearer(sink)).ok()?;
        let call = &self.calls[&id];
        let sources = (0..call.terminations.len()).filter(|from| call.feeds(*from, to));
        let speed = |id: BearerId| {
            let meter = self.patrol.meters.get(&id)?;
            let reading = meter.read(self.backend.directory(), id, now);
            Some(meter.speed.max(meter.speed_until(reading)))
        };
        let sources = sources.filter_map(|from| call.terminations[from].bearer());
        let source = sources.max_by_key(|bearer| speed(bearer.id))?;
        let (source, local) = (source.id, source.local());
        self.submit(|directory| directory.connect(TerminationId::Bearer(source), &[]));
        let length = match self.patrol.pauses.get(&source) {
            Some(last) if !last.is_over => return None,
            Some(last) => LONGEST_PAUSE.min(last.length + last.length),
            None => FIRST_PAUSE,
        };
        self.patrol.pauses.insert(source, Pause { since: now, length, is_over: false });
        self.patrol.floods += 1;
        tracing::warn!(
            call = id.0,
            %local,
            seconds = length.0 / FIRST_PAUSE.0,
            "media comes far faster than its codec's rate, as in a loop, and is muted"
        );
        Some(())
    }

    fn release(&mut self, now: Nanos, id: BearerId) {
        let Some(pause) = self.patrol.pauses.get_mut(&id) else { return };
        if !std::mem::replace(&mut pause.is_over, true) {
            // It is remembered from its real end on.
            pause.since = now - pause.length;
            let sinks = self.termination(TerminationId::Bearer(id)).map(|it| it.sinks.clone());
            self.submit(|it| it.connect(TerminationId::Bearer(id), &sinks.unwrap_or_default()));
        } else if now > pause.since + pause.length + LONGEST_PAUSE {
            self.patrol.pauses.remove(&id);
        }
    }

    fn end_pause(&mut self, id: BearerId, termination: &Termination) {
        if let Some(pause) = self.patrol.pauses.get_mut(&id).filter(|pause| !pause.is_over) {
            pause.is_over = true;
            self.submit(|directory| directory.connect(termination.id(), &termination.sinks));
        }
    }
}

impl Call {
    /// Whether what the termination at `from` receives goes to the one at `to`.
    pub(super) fn feeds(&self, from: usize, to: usize) -> bool {
        self.terminations[from].sinks.contains(&self.way(from, to))
    }
}

impl Meter {
    fn new(codec: Codec, sources: usize) -> Self {
        let (packet_ms, octet) = match codec {
            Codec::Speech(_) => (20, 0),
            Codec::Sdus | Codec::Relayed { .. } => (5, 0),
            Codec::Clearmode | Codec::Pcma | Codec::Pcmu => (1, 1),
        };
        let (packet, sources) = (packet_ms * MILLISECOND as u8, sources as u8);
        Self {
            packet,
            octet,
            sources,
            is_set: false,
            last: Reading::default(),
            speed: 0,
            excess: 0,
        }
    }

    fn read(&self, directory: &Directory, id: BearerId, now: Nanos) -> Reading {
        let media = |packets: u32, octets: u64| {
            packets
                .wrapping_mul(self.packet.into())
                .wrapping_add(octets as u32 * u32::from(self.octet))
        };
        let stats = directory.bearer_stats(id);
        Reading {
            time: now.samples() as Samples,
            received: media(stats.packets_received, stats.octets_received),
            sent: media(stats.packets_sent, stats.octets_sent),
        }
    }

    fn speed_until(&self, reading: Reading) -> u16 {
        let Reading { time, received, .. } = self.advance(reading);
        (received / time.max(1)).try_into().unwrap_or(u16::MAX)
    }

    fn advance(&self, reading: Reading) -> Reading {
        // A counter that has gone back has started over.
        let since = |now: Samples, then| {
            if self.is_set { (now.wrapping_sub(then) as i32).max(0) as Samples } else { 0 }
        };
        Reading {
            time: since(reading.time, self.last.time),
            received: since(reading.received, self.last.received),
            sent: since(reading.sent, self.last.sent),
        }
    }

    fn is_exceeded_at(&mut self, reading: Reading) -> bool {
        let Reading { time, sent, .. } = self.advance(reading);
        let tolerated = time.saturating_mul(TOLERATED_SPEED * u32::from(self.sources));
        let excess = (self.excess + sent).saturating_sub(tolerated);
        (self.speed, self.last, self.is_set) = (self.speed_until(reading), reading, true);
        self.excess = if excess > TOLERATED_BURST { 0 } else { excess };
        excess > TOLERATED_BURST
    }
}
