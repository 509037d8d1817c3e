//! What the journal holds of a bearer beside its keys, and how it goes on from there.

use nbgw_engine::{Multiplexing, Nanos, StreamOrigin, TableAuthor, UpTable};
use nbgw_wire::ids::Port;
use nbgw_wire::up::{Rfc, RfcSet, Rfci};

use super::Bearer;
use crate::record::{self, Author};
use crate::rtcp::Session;
use crate::{Backend, Gateway, Handshake};

/// The first reports of restored bearers are spread over this time, and leave the way to media.
const FIRST_REPORTS_MS: std::ops::Range<u64> = 200..2500;

/// How a bearer of the process before this one goes on.
pub(in crate::gateway) struct Resumed {
    pub origin: StreamOrigin,
    pub table: Option<UpTable>,
    multiplexing: Option<Multiplexing>,
    set_up_wait: Option<Nanos>,
}

impl<B: Backend> Gateway<B> {
    pub(in crate::gateway) fn record_bearer(
        &self,
        bearer: &Bearer,
        record: &mut record::Termination,
    ) {
        // By the next start, the only network may be one of several.
        record.keys.network = Some(self.network(bearer.binding.network).name.as_str().into());
        if let Some(learned) = self.persistence.as_ref().and_then(|it| it.bearers.get(&bearer.id)) {
            record.stream = Some(learned.stream);
            record.up = learned.up.clone().filter(|_| bearer.initialised);
        }
        record.multiplexing = bearer.session.as_ref().and_then(Session::multiplexing).map(
            |Multiplexing { port, full, compressed }| record::Multiplexing {
                port: port.0,
                full,
                compressed,
            },
        );
        if let Handshake::Requested { deadline } = self.handshake(bearer) {
            record.set_up_wait_ms = Some(((deadline - self.backend.now()).0 / 1_000_000) as u32);
        }
    }

    /// Takes up what had been agreed with the peer, for a bearer that has just opened.
    pub(super) fn resume(&mut self, bearer: &mut Bearer, resumed: &Resumed, has_rtcp: bool) {
        let now = self.backend.now();
        self.set_initialised(bearer, resumed.table.is_some() && bearer.spec.up.is_some());
        if let Some(wait) = resumed.set_up_wait {
            bearer.handshake = Some(Handshake::Requested { deadline: now + wait }.into());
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
    pub(in crate::gateway) fn new(stored: &record::Termination, now_ms: u64) -> Option<Box<Self>> {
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
            set_up_wait: stored.set_up_wait_ms.map(|ms| Nanos::from_millis(ms.into())),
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
