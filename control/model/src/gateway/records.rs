//! Calls and circuits to the journal's records, and back.

use nbgw_engine::{Multiplexing, Nanos, StreamOrigin, TableAuthor, TerminationId, UpTable};
use nbgw_wire::ids::Port;
use nbgw_wire::up::{Rfc, RfcSet, Rfci};

use super::draft::DraftTransport;
use super::topology::Topology;
use super::{Backend, Bearer, CallId, CallRequest, Gateway, Handshake, Link, Termination};
use crate::record::{self, Author, Record, State, Stream, TerminationKeys};
use crate::rtcp::Session;
use crate::{Error, Result};

/// The first reports of restored bearers are spread over this time, and leave the way to media.
const FIRST_REPORTS_MS: std::ops::Range<u64> = 200..2500;

/// How a bearer of the process before this one goes on.
pub(super) struct Resumed {
    pub origin: StreamOrigin,
    pub table: Option<UpTable>,
    multiplexing: Option<Multiplexing>,
    ipbcp_wait: Option<Nanos>,
}

impl<B: Backend> Gateway<B> {
    pub(super) fn gateway_record(&self) -> record::Gateway {
        record::Gateway { last_call_id: self.last_call_id.0, h248: self.kept_association() }
    }

    pub fn records_but_calls(&self) -> Vec<Record> {
        let circuits = self.circuits.keys().map(|name| self.circuit_record(name));
        [Record::Gateway(self.gateway_record())].into_iter().chain(circuits).collect()
    }

    pub fn state(&self) -> State {
        let mut state = State::default();
        let calls = self.calls.keys().map(|id| self.call_record(*id));
        self.records_but_calls().into_iter().chain(calls).for_each(|record| state.apply(record));
        state
    }

    pub(super) fn circuit_record(&self, name: &str) -> Record {
        let Some(circuit) = self.circuits.get(name) else {
            return Record::CircuitDeleted(name.into());
        };
        let (origin, period) = (circuit.spec.origin, circuit.spec.packet_period());
        let sent = self.circuit_stats(circuit).packets_sent;
        let mut keys = record::CircuitKeys::from(&circuit.request);
        keys.network = Some(self.network(circuit.spec.network).name.as_str().into());
        Record::Circuit(Box::new(record::Circuit {
            keys,
            declared: self.declared.circuits.get(name).copied(),
            stream: Stream {
                ssrc: origin.ssrc,
                at_ms: self.wall_clock_ms(),
                next_sequence: origin.sequence.wrapping_add(sent as u16),
                timestamp: origin.timestamp.wrapping_add(Nanos(sent * period.0).samples() as u32),
                clock_khz: 8,
                packet_ns: period.0 as u32,
                sending: true,
            },
        }))
    }

    pub fn call_record(&self, id: CallId) -> Record {
        let Some(call) = self.calls.get(&id) else { return Record::CallEnded(id.0) };
        let link = |Link { from, to, flow }| record::Link { from, to, flow };
        Record::Call(Box::new(record::Call {
            id: id.0,
            name: call.name.clone(),
            declared: self.declared.calls.get(&id).copied(),
            terminations: call.terminations.iter().map(|it| self.termination_record(it)).collect(),
            topology: call.topology().map(link).collect(),
            data: call.data().map(Into::into),
            framing: call.data.as_ref().and_then(|data| data.named),
        }))
    }

    fn termination_record(&self, termination: &Termination) -> record::Termination {
        let bearer = termination.bearer();
        let learned = bearer.and_then(|bearer| self.persistence.as_ref()?.bearers.get(&bearer.id));
        let initialised = bearer.is_some_and(|bearer| bearer.initialised);
        let multiplexing = bearer.and_then(|bearer| bearer.session.as_ref()?.multiplexing());
        let mut keys = TerminationKeys::from(&termination.request);
        // By the next start, the only network may be one of several.
        keys.network = bearer.map(|it| self.network(it.binding.network).name.as_str().into());
        record::Termination {
            keys,
            stream: learned.map(|learned| learned.stream),
            up: learned.filter(|_| initialised).and_then(|learned| learned.up.clone()),
            multiplexing: multiplexing.map(|Multiplexing { port, full, compressed }| {
                record::Multiplexing { port: port.0, full, compressed }
            }),
            ipbcp_wait_ms: match bearer.map(|bearer| self.handshake(bearer)) {
                Some(Handshake::Requested { deadline }) => {
                    Some(((deadline - self.backend.now()).0 / 1_000_000) as u32)
                }
                _ => None,
            },
            h248: self.kept_h248(termination.id()).cloned(),
        }
    }

    /// Sets up all that the configuration still allows, and says how much it does not. The rest
    /// is not written off, as the journal that holds it is about to be set aside.
    pub fn restore(&mut self, state: &State) -> usize {
        let mut lost = 0;
        for (name, circuit) in &state.circuits {
            if let Err(error) = self.restore_circuit(name, circuit) {
                tracing::error!(circuit = &**name, "the circuit cannot be restored: {error}");
                lost += 1;
            }
        }
        // If a damaged line held a call's end, it is the newer call that has a right to the ports.
        for call in state.calls.values().rev() {
            if let Err(error) = self.restore_call(call) {
                tracing::error!(call = call.id, "the call cannot be restored: {error}");
                lost += 1;
            }
        }
        self.last_call_id = CallId(state.gateway.last_call_id);
        state.gateway.h248.into_iter().for_each(|association| self.keep_association(association));
        lost
    }

    fn restore_circuit(&mut self, name: &str, stored: &record::Circuit) -> Result<()> {
        let origin = stored.stream.resume(self.wall_clock_ms());
        self.open_circuit((&stored.keys).into(), Some(origin))?;
        self.declared.circuits.extend(stored.declared.map(|digest| (name.into(), digest)));
        Ok(())
    }

    fn restore_call(&mut self, stored: &record::Call) -> Result<()> {
        let link = |&record::Link { from, to, flow }| Link { from, to, flow };
        let request = CallRequest {
            terminations: stored.terminations.iter().map(|it| (&it.keys).into()).collect(),
            topology: stored.topology.iter().map(link).collect(),
            data: stored.data.as_ref().map(Into::into),
            framing: stored.framing,
            ..CallRequest::default()
        };
        let (id, name) = (CallId(stored.id), stored.name.as_deref());
        name.map_or(Ok(()), |name| self.check_call_name(id, name))?;
        if request.terminations.is_empty() {
            return Err(Error::missing("terminations", "set the call up again"));
        }
        let mut plan = self.plan(&[], Topology::default(), None, &request)?;
        for (draft, stored) in plan.drafts.iter_mut().zip(&stored.terminations) {
            if let DraftTransport::Bearer(bearer) = &mut draft.transport {
                bearer.resumed = Resumed::new(stored, self.wall_clock_ms());
            }
        }
        self.carry_out(id, plan, name)?;
        self.declared.calls.extend(stored.declared.map(|digest| (id, digest)));
        let ids: Vec<TerminationId> =
            self.calls[&id].terminations.iter().map(Termination::id).collect();
        for (id, stored) in ids.into_iter().zip(&stored.terminations) {
            stored.h248.iter().for_each(|note| self.keep_h248(id, note.clone()));
        }
        Ok(())
    }

    /// Takes up what had been agreed with the peer, for a bearer that has just opened.
    pub(super) fn resume(&mut self, bearer: &mut Bearer, resumed: &Resumed, has_rtcp: bool) {
        let now = self.backend.now();
        self.set_initialised(bearer, resumed.table.is_some() && bearer.spec.up.is_some());
        if let Some(wait) = resumed.ipbcp_wait {
            bearer.handshake = Handshake::Requested { deadline: now + wait };
        }
        if has_rtcp && bearer.spec.remote.is_some() {
            let agreed = resumed.multiplexing.filter(|_| bearer.offer.is_some());
            let due = now + Nanos::from_millis(self.random.u64(FIRST_REPORTS_MS));
            bearer.session = Some(Session::resumed(self.rtcp_interval, agreed, due));
            self.rtcp_timers.insert((due, bearer.id));
            self.count_multiplexing(None, agreed);
            self.submit(|directory| directory.set_multiplexing(bearer.id, agreed));
        }
    }
}

impl Resumed {
    fn new(stored: &record::Termination, now_ms: u64) -> Option<Box<Self>> {
        Some(Box::new(Self {
            origin: stored.stream?.resume(now_ms),
            table: stored.up.as_ref().and_then(table),
            multiplexing: stored.multiplexing.map(
                |record::Multiplexing { port, full, compressed }| Multiplexing {
                    port: Port(port),
                    full,
                    compressed,
                },
            ),
            ipbcp_wait: stored.ipbcp_wait_ms.map(|ms| Nanos::from_millis(ms.into())),
        }))
    }
}

/// `None` for a table that no Initialisation can have set up.
fn table(stored: &record::Up) -> Option<UpTable> {
    let mut set = RfcSet::default();
    for record::Rfci { rfci, subflow_bits, ipti } in &stored.rfcis {
        let rfci = Rfci::from_field(*rfci);
        set.push(Rfc { rfci, subflows: subflow_bits, ipti: *ipti }).ok()?;
    }
    (matches!(stored.version, 1 | 2) && !set.is_empty()).then_some(UpTable {
        set,
        version: stored.version,
        payload_crc: stored.pdu_type == 0,
        author: match stored.author {
            Author::Own => TableAuthor::Own,
            Author::Peer => TableAuthor::Peer,
            Author::Partner => TableAuthor::Partner,
        },
    })
}

impl From<&UpTable> for record::Up {
    fn from(table: &UpTable) -> Self {
        let rfci = |rfc: Rfc<'_>| record::Rfci {
            rfci: rfc.rfci.get(),
            subflow_bits: rfc.subflows.into(),
            ipti: rfc.ipti,
        };
        Self {
            version: table.version,
            pdu_type: u8::from(!table.payload_crc),
            author: match table.author {
                TableAuthor::Own => Author::Own,
                TableAuthor::Peer => Author::Peer,
                TableAuthor::Partner => Author::Partner,
            },
            rfcis: table.set.iter().map(rfci).collect(),
        }
    }
}
