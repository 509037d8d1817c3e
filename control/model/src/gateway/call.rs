//! The state of a call.

use std::fmt;
use std::net::SocketAddr;

use nbgw_engine::{
    BearerId, BearerSpec, BearerStats, ChannelId, ChannelStats, Codec, Nanos, TerminationId,
};

use super::history::History;
use super::liveness::Keepalive;
use super::topology::Topology;
use super::transcoding::Transcoder;
use super::{Binding, CallData, DataRequest, Handshake, Link, TerminationRequest, TerminationType};
use crate::rtcp::{Offer, Session};

/// Calls are numbered from 1, and a number comes again only after all 32 bits are used up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u32);

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, Default)]
pub struct Call {
    pub(super) name: Option<Box<str>>,
    pub(super) terminations: Vec<Termination>,
    pub(super) topology: Topology,
    pub(super) transcoders: Vec<Transcoder>,
    /// When the media timeout is next looked at.
    pub(super) expires: Nanos,
    pub(super) history: History,
    pub data: Option<Box<CallData>>,
}

impl Call {
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// As it was given.
    pub fn data(&self) -> Option<&DataRequest> {
        self.data.as_ref().map(|data| &data.request)
    }

    /// In the order they joined.
    pub fn terminations(&self) -> &[Termination] {
        &self.terminations
    }

    pub fn position(&self, id: TerminationId) -> Option<usize> {
        self.terminations.iter().position(|termination| termination.id() == id)
    }

    /// The links that are not both ways.
    pub fn topology(&self) -> impl Iterator<Item = Link> {
        self.topology.links(self.terminations.len())
    }
}

#[derive(Debug)]
pub struct Termination {
    pub(super) request: TerminationRequest,
    pub(super) transport: Transport,
    /// Where the engine was last told to send this termination's media.
    pub(super) sinks: Box<[TerminationId]>,
    /// Whether the engine was last told of bearers that share its table and rate limits.
    pub(super) has_partners: bool,
}

#[derive(Debug)]
pub(super) enum Transport {
    Bearer(Box<Bearer>),
    Channel(ChannelId, Codec),
}

impl Termination {
    /// It stays the same while the termination exists, also across a move.
    pub fn id(&self) -> TerminationId {
        match &self.transport {
            Transport::Bearer(bearer) => TerminationId::Bearer(bearer.id),
            Transport::Channel(id, _) => TerminationId::Channel(*id),
        }
    }

    /// Every key that was given, and the port that was allocated.
    pub fn request(&self) -> &TerminationRequest {
        &self.request
    }

    pub(super) fn is_iu(&self) -> bool {
        self.request.kind == Some(TerminationType::Iu)
    }

    /// `None` for a timeslot.
    pub fn bearer(&self) -> Option<&Bearer> {
        match &self.transport {
            Transport::Bearer(bearer) => Some(bearer),
            Transport::Channel(..) => None,
        }
    }
}

/// The RTP side of a termination.
#[derive(Debug)]
pub struct Bearer {
    pub(super) id: BearerId,
    pub binding: Binding,
    pub(super) local: SocketAddr,
    pub(super) spec: BearerSpec,
    pub(super) offer: Option<Offer>,
    /// Present while RTCP is on and the peer is known.
    pub session: Option<Session>,
    /// When one peer last gave way to another.
    pub(super) moved_at: Nanos,
    pub(super) initialised: bool,
    pub(super) keepalive: Option<Box<Keepalive>>,
    pub(super) handshake: Handshake,
}

impl Bearer {
    /// The address and RTP port that the peer sends to.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The keys with their defaults filled in.
    pub fn spec(&self) -> &BearerSpec {
        &self.spec
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TerminationStats {
    Bearer(BearerStats),
    Channel(ChannelStats),
}
