//! The state of a call.

use std::fmt;

use nbgw_engine::{Nanos, TerminationId};

use super::history::History;
use super::kinds::Transport;
use super::processors::Processor;
use super::topology::Topology;
use super::unusable::Mismatch;
use super::{CallData, DataRequest, Link, TerminationRequest, TerminationType};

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
    pub(super) processors: Vec<Processor>,
    /// When the media timeout is next looked at.
    pub(super) expires: Nanos,
    pub(super) history: History,
    pub(super) mismatch: Option<Box<Mismatch>>,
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

impl Termination {
    /// Every key that was given, and the port that was allocated.
    pub fn request(&self) -> &TerminationRequest {
        &self.request
    }

    /// What the API shows: the label that was set, or else what its owner calls it.
    pub fn label(&self) -> Option<&str> {
        self.request.label.as_deref().or_else(|| self.request.owner.as_ref()?.label())
    }

    pub(super) fn is_iu(&self) -> bool {
        self.request.kind == Some(TerminationType::Iu)
    }
}
