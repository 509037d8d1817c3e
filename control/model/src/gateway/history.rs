//! What is remembered of a call for the record at its end.

use nbgw_engine::Nanos;
use serde::Serialize;

use super::plan::Plan;
use super::view::{CallView, TerminationView};
use super::{Backend, Call, CallId, Gateway, Media};

/// A call may go through any number of handovers. Only the latest to leave are remembered.
const MAX_DEPARTED: usize = 16;

/// Why a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Delete,
    Dlcx,
    Subtract,
    Move,
    MediaTimeout,
    Reload,
    Shutdown,
}

impl Ending {
    const ALL: [Self; 7] = [
        Self::Delete,
        Self::Dlcx,
        Self::Subtract,
        Self::Move,
        Self::MediaTimeout,
        Self::Reload,
        Self::Shutdown,
    ];

    /// Who ended the call, and the reason.
    pub const fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Delete => ("http", "delete"),
            Self::Dlcx => ("mgcp", "dlcx"),
            Self::Subtract => ("h248", "subtract"),
            Self::Move => ("h248", "move"),
            Self::MediaTimeout => ("gateway", "media_timeout"),
            Self::Reload => ("gateway", "reload"),
            Self::Shutdown => ("gateway", "shutdown"),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct History {
    /// `None` until the call's first change has been carried out.
    started: Option<Nanos>,
    pub changed: Nanos,
    /// Persistence only while records are written.
    past: Option<Box<Past>>,
}

impl History {
    pub(super) fn note_change(&mut self, now: Nanos) {
        self.started.get_or_insert(now);
        self.changed = now;
    }
}

struct Past {
    departed: Vec<TerminationView>,
    /// Just before the last of them left.
    media: Media,
}

impl std::fmt::Debug for Past {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} departed", self.departed.len())
    }
}

/// Takes a line of JSON for each call that ends.
pub trait CallRecords: Send {
    fn write(&mut self, record: String);

    /// How many could not be written.
    fn lost(&self) -> u64;
}

#[derive(Default)]
pub struct Endings {
    counts: [u64; Ending::ALL.len()],
    pub file: Option<Box<dyn CallRecords>>,
}

impl Endings {
    pub fn counts(&self) -> impl Iterator<Item = (Ending, u64)> {
        Ending::ALL.into_iter().map(|ending| (ending, self.counts[ending as usize]))
    }
}

#[derive(Serialize)]
struct Record {
    started_unix_ms: u64,
    ended_unix_ms: u64,
    ended_by: &'static str,
    reason: &'static str,
    #[serde(flatten)]
    call: CallView,
    departed: Vec<TerminationView>,
}

impl<B: Backend> Gateway<B> {
    /// MGCP and H.248 take a call apart one termination at a time, and its record needs them all.
    pub(super) fn note_departures(&self, call: &mut Call, plan: &Plan) {
        if self.endings.file.is_none() {
            return;
        }
        let stays = |id| plan.drafts.iter().any(|draft| draft.existing == Some(id));
        let leaving = (0..call.terminations.len()).filter(|at| !stays(call.terminations[*at].id()));
        let leaving: Vec<_> = leaving.map(|at| TerminationView::new(self, call, at)).collect();
        if leaving.is_empty() {
            return;
        }
        let media = self.media(call);
        let mut departed = call.history.past.take().map(|past| past.departed).unwrap_or_default();
        departed.extend(leaving);
        departed.drain(..departed.len().saturating_sub(MAX_DEPARTED));
        call.history.past = Some(Box::new(Past { departed, media }));
    }

    /// Call while the terminations are still open.
    pub(super) fn note_end(&mut self, id: CallId, call: &mut Call, ending: Ending) {
        self.endings.counts[ending as usize] += 1;
        let (ended_by, reason) = ending.words();
        tracing::debug!(call = id.0, ended_by, reason, "call ended");
        if self.endings.file.is_none() {
            return;
        }
        let (now, mut view) = (self.backend.now(), CallView::new(self, id, call));
        let past = call.history.past.take();
        if let Some(past) = past.as_ref().filter(|_| call.terminations.len() < 2) {
            view.media = past.media;
        }
        let ended_unix_ms = self.backend.wall_clock().as_millis() as u64;
        let age = now - call.history.started.unwrap_or(now);
        let record = Record {
            started_unix_ms: ended_unix_ms.saturating_sub(age.0 / 1_000_000),
            ended_unix_ms,
            ended_by,
            reason,
            call: view,
            departed: past.map(|past| past.departed).unwrap_or_default(),
        };
        if let Some(file) = &mut self.endings.file {
            file.write(serde_json::to_string(&record).expect("its keys are strings"));
        }
    }
}
