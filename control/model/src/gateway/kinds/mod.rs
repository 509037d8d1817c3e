//! The kinds of termination. Each has its checks, opening, closing, record and view beside this
//! file, and an arm in each match of it.

pub(super) mod rtp;
mod tdm;

use nbgw_engine::{BearerStats, ChannelId, ChannelStats, Codec, TerminationId, WorkerId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::rtp::{Bearer, BearerView, DraftBearer, Resumed};
use self::tdm::TimeslotFigures;
use super::draft::Draft;
use super::{Backend, Call, Gateway, Termination};
use crate::TerminationType::{self, Iu, Nb, Rtp, Tdm};
use crate::{Error, ErrorKind, Result, TerminationRequest, record};

#[derive(Debug)]
pub(super) enum Transport {
    Bearer(Box<Bearer>),
    Channel(ChannelId, Codec),
}

#[allow(clippy::large_enum_variant, reason = "a draft lasts for one request, and most are bearers")]
pub(super) enum DraftTransport {
    Bearer(DraftBearer),
    Channel(ChannelId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TerminationStats {
    Bearer(BearerStats),
    Channel(ChannelStats),
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum TransportView {
    Bearer(Box<BearerView>),
    Timeslot { circuit: String, timeslot: u16, stats: TimeslotFigures },
}

impl Termination {
    /// It stays the same while the termination exists, also across a move.
    pub fn id(&self) -> TerminationId {
        match &self.transport {
            Transport::Bearer(bearer) => TerminationId::Bearer(bearer.id),
            Transport::Channel(id, _) => TerminationId::Channel(*id),
        }
    }

    /// For what only RTP has. `None` says nothing of which other kind it is.
    pub fn bearer(&self) -> Option<&Bearer> {
        match &self.transport {
            Transport::Bearer(bearer) => Some(bearer),
            Transport::Channel(..) => None,
        }
    }

    pub(super) fn has_peer(&self) -> bool {
        match &self.transport {
            Transport::Bearer(bearer) => bearer.spec.remote.is_some(),
            Transport::Channel(..) => true,
        }
    }

    pub(super) fn clock_khz(&self) -> u8 {
        match &self.transport {
            Transport::Bearer(bearer) => bearer.spec.clock_khz(),
            Transport::Channel(..) => 8,
        }
    }
}

impl Draft {
    pub(super) fn bearer(&self) -> Option<&DraftBearer> {
        match &self.transport {
            DraftTransport::Bearer(bearer) => Some(bearer),
            DraftTransport::Channel(_) => None,
        }
    }

    pub(super) fn channel(&self) -> Option<ChannelId> {
        match self.transport {
            DraftTransport::Bearer(_) => None,
            DraftTransport::Channel(id) => Some(id),
        }
    }

    /// The bearer, unless what it gives is paced by the host's clock, as a timeslot's media is.
    pub(super) fn rtp_source(&self) -> Option<&DraftBearer> {
        match &self.transport {
            DraftTransport::Bearer(bearer) => (!bearer.spec.is_adapted()).then_some(bearer),
            DraftTransport::Channel(_) => None,
        }
    }
}

impl DraftTransport {
    /// Has it go on from where the process before this one left it.
    pub(super) fn resume(&mut self, stored: &record::Termination, now_ms: u64) {
        match self {
            Self::Bearer(bearer) => bearer.resumed = Resumed::new(stored, now_ms),
            Self::Channel(_) => {}
        }
    }
}

impl<B: Backend> Gateway<B> {
    pub fn stats(&self, id: TerminationId) -> TerminationStats {
        let directory = self.backend.directory();
        match id {
            TerminationId::Bearer(id) => TerminationStats::Bearer(directory.bearer_stats(id)),
            TerminationId::Channel(id) => TerminationStats::Channel(directory.channel_stats(id)),
        }
    }

    /// A termination is its port or its timeslot, so those cannot change.
    pub(super) fn check_identity(
        &self,
        old: &Termination,
        change: &TerminationRequest,
        kind: TerminationType,
    ) -> Result<()> {
        fn differs<T: PartialEq>(new: Option<T>, old: Option<T>) -> bool {
            new.is_some() && new != old
        }
        let (has_its_kind, network) = match &old.transport {
            Transport::Bearer(bearer) => {
                (matches!(kind, Nb | Iu | Rtp), Some(&*self.network(bearer.binding.network).name))
            }
            Transport::Channel(..) => (kind == Tdm, None),
        };
        let changed = [
            ("type", !has_its_kind),
            ("network", differs(change.network.as_deref(), network)),
            ("local_port", differs(change.local_port, old.request.local_port)),
            ("circuit", differs(change.circuit.as_ref(), old.request.circuit.as_ref())),
            ("timeslot", differs(change.timeslot, old.request.timeslot)),
        ];
        let Some((key, _)) = changed.into_iter().find(|(_, changed)| *changed) else {
            return Ok(());
        };
        let cause = "a termination keeps its port or timeslot for life";
        Err(Error::new(ErrorKind::Immutable, cause, "remove it, and add another").at(key))
    }

    pub(super) fn draft_transport(
        &self,
        old: Option<&Termination>,
        request: &TerminationRequest,
        kind: TerminationType,
        codec: Codec,
    ) -> Result<DraftTransport> {
        Ok(match kind {
            Nb | Iu | Rtp => {
                let new = self.draft_bearer(request, kind, codec)?;
                let old = old.and_then(Termination::bearer);
                old.map_or(Ok(()), |old| rtp::check_same_offer(old, &new))?;
                DraftTransport::Bearer(new)
            }
            Tdm => DraftTransport::Channel(self.draft_channel(request)?),
        })
    }

    pub(super) fn open(&mut self, draft: Draft, worker: WorkerId) -> Termination {
        let Draft { request, codec, transport, .. } = draft;
        let transport = match transport {
            DraftTransport::Bearer(new) => {
                Transport::Bearer(self.open_bearer(new, &request, worker))
            }
            DraftTransport::Channel(id) => {
                self.submit(|directory| directory.open_channel(id, codec));
                Transport::Channel(id, codec)
            }
        };
        Termination { request, transport, sinks: Box::default(), has_partners: false }
    }

    pub(super) fn modify(&mut self, mut termination: Termination, draft: Draft) -> Termination {
        match (&mut termination.transport, draft.transport) {
            (Transport::Bearer(bearer), DraftTransport::Bearer(new)) => {
                self.modify_bearer(bearer, new, &draft.request);
            }
            (Transport::Channel(id, codec), DraftTransport::Channel(_)) => {
                if std::mem::replace(codec, draft.codec) != draft.codec {
                    self.submit(|directory| directory.open_channel(*id, *codec));
                }
            }
            (Transport::Bearer(_) | Transport::Channel(..), _) => {
                unreachable!("its kind is for life")
            }
        }
        Termination { request: draft.request, ..termination }
    }

    pub(super) fn close_transport(&mut self, transport: Transport) {
        match transport {
            Transport::Bearer(bearer) => self.close_bearer(bearer),
            Transport::Channel(id, _) => self.submit(|it| it.close(TerminationId::Channel(id))),
        }
    }

    pub(super) fn termination_record(&self, termination: &Termination) -> record::Termination {
        let mut record = record::Termination::from(&termination.request);
        match &termination.transport {
            Transport::Bearer(bearer) => self.record_bearer(bearer, &mut record),
            Transport::Channel(..) => {}
        }
        record
    }

    pub(super) fn transport_view(&self, call: &Call, position: usize) -> TransportView {
        let Termination { request, transport, .. } = &call.terminations[position];
        match transport {
            Transport::Bearer(bearer) => {
                let view = BearerView::new(self, bearer, request, call.fmtp_answer(position));
                TransportView::Bearer(Box::new(view))
            }
            Transport::Channel(id, _) => self.channel_view(*id, request),
        }
    }

    pub(super) fn is_unheard(&self, termination: &Termination) -> bool {
        match self.stats(termination.id()) {
            TerminationStats::Bearer(stats) => {
                stats.packets_received == 0 || self.is_long_ago(stats.last_received)
            }
            TerminationStats::Channel(_) => self.has_no_signal(&termination.request),
        }
    }
}
