//! What the journal has yet to hear of, and what it holds beside the keys of calls.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};

use nbgw_engine::{BearerId, BearerSnapshot, BearerSpec, Nanos, TerminationId, WorkerId};
use serde_json::Value;

use super::kinds::rtp::OCTETS_PER_MS;
use super::{Backend, Bearer, CallId, Gateway, Termination};
use crate::record::{self, Record, Stream};

/// A stream that has sent nothing for this long has stopped. Silent speech sends more often.
const PAUSE_MS: u64 = 1000;

/// What a relayed stream's packet time is taken to be, until it has been measured.
const SHORTEST_USUAL_PACKET_MS: u64 = 5;

/// Where the model's changes go.
pub trait Store {
    /// Takes the batch whole, or not at all. It may be empty.
    fn append(&mut self, batch: &[Record]) -> io::Result<()>;
}

pub(super) struct Persistence {
    calls: BTreeSet<CallId>,
    circuits: BTreeSet<Box<str>>,
    /// As the journal last got it.
    written: record::Gateway,
    association: Option<Value>,
    pub bearers: BTreeMap<BearerId, Learned>,
    /// For each worker, what to ask it next.
    questions: Vec<Vec<BearerSnapshot>>,
    answers: (Sender<Vec<BearerSnapshot>>, Receiver<Vec<BearerSnapshot>>),
}

/// What a bearer's worker has told.
pub(super) struct Learned {
    pub stream: Stream,
    pub up: Option<record::Up>,
}

impl<B: Backend> Gateway<B> {
    pub fn start_keeping(&mut self) {
        self.persistence = Some(Box::new(Persistence {
            calls: BTreeSet::new(),
            circuits: BTreeSet::new(),
            written: record::Gateway::default(),
            association: None,
            bearers: BTreeMap::new(),
            questions: self.load.iter().map(|_| Vec::new()).collect(),
            answers: channel(),
        }));
    }

    /// Whether calls outlive the process.
    pub fn is_keeping(&self) -> bool {
        self.persistence.is_some()
    }

    pub fn wall_clock_ms(&self) -> u64 {
        self.backend.wall_clock().as_millis() as u64
    }

    pub(super) fn note_call(&mut self, id: CallId) {
        if let Some(persistence) = &mut self.persistence {
            persistence.calls.insert(id);
        }
    }

    pub(super) fn note_termination(&mut self, id: TerminationId) {
        if let Some(call) = self.call_of(id) {
            self.note_call(call);
        }
    }

    pub(super) fn note_circuit(&mut self, name: &str) {
        if let Some(persistence) = &mut self.persistence {
            persistence.circuits.insert(name.into());
        }
    }

    /// Has `count` circuits written again. Gives where to go on, unless these were the last.
    pub fn renew_circuits(&mut self, after: Option<&str>, count: usize) -> Option<Box<str>> {
        let names = self.circuits(after).take(count).map(|circuit| circuit.name().into());
        let names: Vec<Box<str>> = names.collect();
        names.iter().for_each(|name| self.note_circuit(name));
        names.into_iter().nth(count - 1)
    }

    pub(super) fn note_opening(&mut self, id: BearerId, spec: &BearerSpec, up: Option<record::Up>) {
        let at_ms = self.wall_clock_ms();
        let Some(persistence) = &mut self.persistence else { return };
        let stream = Stream {
            ssrc: spec.origin.ssrc,
            at_ms,
            next_sequence: spec.origin.sequence,
            timestamp: spec.origin.timestamp,
            clock_khz: spec.clock_khz(),
            packet_ns: nanos(packet_ms(spec).unwrap_or(SHORTEST_USUAL_PACKET_MS)),
            sending: false,
        };
        persistence.bearers.insert(id, Learned { stream, up });
    }

    pub(super) fn note_closing(&mut self, id: TerminationId) {
        let Some(persistence) = &mut self.persistence else { return };
        if let TerminationId::Bearer(id) = id {
            persistence.bearers.remove(&id);
        }
    }

    /// Has the bearer's worker asked where its stream stands, and perhaps for its table.
    pub(super) fn question(&mut self, bearer: &Bearer, for_table: bool) {
        if let Some(persistence) = &mut self.persistence {
            persistence.question(bearer, for_table);
        }
    }

    /// Keeps what a front end knows of its controller, apart from any call.
    pub fn keep_association(&mut self, association: Value) {
        if let Some(persistence) = &mut self.persistence {
            persistence.association = Some(association);
        }
    }

    pub fn association(&self) -> Option<&Value> {
        self.persistence.as_ref()?.association.as_ref()
    }

    pub fn has_changes(&self) -> bool {
        self.persistence.as_ref().is_some_and(|persistence| {
            !persistence.calls.is_empty()
                || !persistence.circuits.is_empty()
                || persistence.written.last_call_id != self.last_call_id.0
                || persistence.written.h248 != persistence.association
        })
    }

    /// Gives `store` all that has changed. What it fails to take is offered again.
    pub fn write_changes(&mut self, store: &mut impl Store) -> io::Result<()> {
        store.append(&self.changes())?;
        self.forget_changes();
        Ok(())
    }

    fn changes(&self) -> Vec<Record> {
        let Some(persistence) = &self.persistence else { return Vec::new() };
        let gateway = Some(self.gateway_record()).filter(|record| *record != persistence.written);
        let circuits = persistence.circuits.iter().map(|name| self.circuit_record(name));
        let calls = persistence.calls.iter().map(|id| self.call_record(*id));
        gateway.map(Record::Gateway).into_iter().chain(circuits).chain(calls).collect()
    }

    fn forget_changes(&mut self) {
        let written = self.gateway_record();
        if let Some(persistence) = &mut self.persistence {
            (persistence.written, persistence.calls, persistence.circuits) =
                (written, BTreeSet::new(), BTreeSet::new());
        }
    }

    /// Questions the bearers of `count` calls. Gives where to go on, unless these were the last.
    pub fn sweep(&mut self, after: Option<CallId>, count: usize) -> Option<CallId> {
        let mut persistence = self.persistence.take()?;
        let mut last = None;
        for (index, (id, call)) in self.calls(after).take(count).enumerate() {
            for bearer in call.terminations.iter().filter_map(Termination::bearer) {
                // The event that tells of a table is lost if the queue to control is full.
                let has_table =
                    persistence.bearers.get(&bearer.id).is_some_and(|old| old.up.is_some());
                persistence.question(bearer, bearer.initialised && !has_table);
            }
            last = (index + 1 == count).then_some(id);
        }
        self.persistence = Some(persistence);
        last
    }

    /// Puts the questions to the workers, and takes in the answers that have come.
    pub fn snapshot(&mut self) {
        let Some(persistence) = &mut self.persistence else { return };
        for (worker, questions) in
            (0..).zip(&mut persistence.questions).filter(|(_, it)| !it.is_empty())
        {
            let (questions, to) = (std::mem::take(questions), persistence.answers.0.clone());
            self.backend.submit(self.backend.directory().snapshot(WorkerId(worker), questions, to));
        }
        let answers: Vec<BearerSnapshot> = persistence.answers.1.try_iter().flatten().collect();
        for answer in answers {
            if self.learn(&answer) == Some(true) {
                self.note_termination(TerminationId::Bearer(answer.bearer));
            }
        }
    }

    /// Says whether the bearer's record needs renewing. An answer may outlive its bearer.
    fn learn(&mut self, answer: &BearerSnapshot) -> Option<bool> {
        let bearer = self.termination(TerminationId::Bearer(answer.bearer)).ok()?.bearer()?;
        let origin = answer.stream.filter(|found| found.ssrc == bearer.spec.origin.ssrc)?;
        let (clock_khz, packet_ms) = (bearer.spec.clock_khz(), packet_ms(&bearer.spec));
        let (now_ms, samples) = (self.wall_clock_ms(), self.backend.now().samples() as u32);
        let pause_ms = answer.sent_at.map(|then| u64::from(samples.wrapping_sub(then) / 8));
        let learned = self.persistence.as_mut()?.bearers.get_mut(&answer.bearer)?;
        let mut actual = Stream {
            ssrc: origin.ssrc,
            at_ms: now_ms.saturating_sub(pause_ms.unwrap_or(0)),
            next_sequence: origin.sequence,
            timestamp: origin.timestamp,
            clock_khz,
            sending: pause_ms.is_some_and(|ms| ms < PAUSE_MS),
            ..learned.stream
        };
        let packet_ms = packet_ms.or_else(|| measured_packet_ms(&learned.stream, &actual));
        actual.packet_ns = packet_ms.map_or(actual.packet_ns, nanos);
        let table = answer.table.as_deref().map(|table| table.as_ref().map(record::Up::from));
        let new_table = table.filter(|table| *table != learned.up);
        if new_table.is_none() && learned.stream.foretells(&actual) {
            return Some(false);
        }
        learned.stream = actual;
        if let Some(table) = new_table {
            learned.up = table;
        }
        Some(true)
    }
}

impl Persistence {
    fn question(&mut self, bearer: &Bearer, for_table: bool) {
        let worker = usize::from(bearer.binding.worker.0);
        self.questions[worker].push(BearerSnapshot::ask(bearer.id, for_table));
    }
}

/// `None` for a bearer that sends packets as they come.
fn packet_ms(spec: &BearerSpec) -> Option<u64> {
    spec.packet_octets.map(|octets| u64::from(octets / OCTETS_PER_MS))
}

/// Pauses make the mean longer than a packet, so it is rounded down to a usual packet time.
fn measured_packet_ms(before: &Stream, now: &Stream) -> Option<u64> {
    let packets = u64::from(now.next_sequence.wrapping_sub(before.next_sequence));
    let elapsed_ms = now.at_ms.saturating_sub(before.at_ms);
    // After longer, the sequence number may have wrapped.
    let usable = before.sending && now.sending && packets >= 50 && elapsed_ms < 60_000;
    let mean_us = usable.then(|| elapsed_ms * 1000 / packets)?;
    [20, 10, 5, 4, 2, 1].into_iter().find(|ms| ms * 980 <= mean_us)
}

fn nanos(millis: u64) -> u32 {
    Nanos::from_millis(millis).0 as u32
}
