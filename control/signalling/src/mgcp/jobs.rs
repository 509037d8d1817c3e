//! Commands whose work grows with the number of calls. Each is done a slice at a time, and other
//! commands are served in between.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::task::Poll;

use nbgw_model::{Backend, Call, CallId, Ending, Gateway};

use super::Server;
use super::label::Label;
use super::message::{Command, Verb};
use super::name::{Group, Name};
use super::reply::{Code, Outcome, Reply};
use crate::budget::{CHANGE, LOOK, SLICE};

/// A command that has not been answered yet.
pub(super) struct Job {
    pub from: SocketAddr,
    pub verb: Verb,
    pub transaction: u32,
    pub message: Box<str>,
    pub progress: Progress,
}

#[derive(Default)]
pub(super) struct Progress {
    sweep: Option<Sweep>,
    /// The bridges that a search for a free one has found in use.
    tried: u32,
}

/// A wildcard DLCX or RSIP. To the commands that follow it, it is as if it were complete.
struct Sweep {
    group: Group,
    call_id: Option<Box<str>>,
    /// The newest call at its start. Those made since are not its business.
    newest: CallId,
    after: Option<CallId>,
    /// The calls that it has dealt with ahead of their turn.
    early: BTreeSet<CallId>,
}

impl Sweep {
    /// Says whether it has ended the call.
    fn visit(&self, gateway: &mut Gateway<impl Backend>, id: CallId) -> bool {
        let is_due = !gateway.is_newer(id, self.newest) && !self.early.contains(&id);
        is_due
            && gateway.call(id).is_ok_and(|call| self.covers(call))
            && gateway.end_call(id, Ending::Dlcx).is_ok()
    }

    fn covers(&self, call: &Call) -> bool {
        let mut labels = call.terminations().iter().filter_map(Label::of);
        let is_named = |id: &str| labels.any(|label| label.call_id.eq_ignore_ascii_case(id));
        Name::of_call(call).is_some_and(|name| self.group.covers(&name))
            && self.call_id.as_deref().is_none_or(is_named)
    }
}

impl Server {
    /// Whether [`Self::resume`] has something to do.
    pub fn is_busy(&self) -> bool {
        !self.jobs.is_empty()
    }

    pub(super) fn delete_all(
        &mut self,
        gateway: &mut Gateway<impl Backend>,
        command: &Command<'_>,
        group: &Group,
        progress: &mut Progress,
    ) -> Poll<Outcome> {
        let sweep = progress.sweep.get_or_insert_with(|| Sweep {
            group: group.clone(),
            call_id: command.parameter("C").map(Into::into),
            newest: gateway.last_call_id(),
            after: None,
            early: BTreeSet::new(),
        });
        loop {
            let Some((id, _)) = gateway.calls(sweep.after).next() else {
                return Poll::Ready(Ok(Reply::ok()));
            };
            if self.spent >= SLICE {
                return Poll::Pending;
            }
            self.spent += if sweep.visit(gateway, id) { CHANGE } else { 2 * LOOK };
            sweep.after = Some(id);
        }
    }

    /// Does to one endpoint what the sweeps under way have yet to do to it.
    pub(super) fn sweep_ahead(&mut self, gateway: &mut Gateway<impl Backend>, name: &Name) {
        for sweep in self.jobs.iter_mut().filter_map(|job| job.progress.sweep.as_mut()) {
            if let Some(id) = name.holder(gateway).filter(|id| Some(*id) > sweep.after) {
                sweep.visit(gateway, id);
                sweep.early.insert(id);
            }
        }
    }

    /// Bridges are taken in turn, so that a late command for an old call does not meet a new one.
    pub(super) fn free_endpoint(
        &mut self,
        gateway: &Gateway<impl Backend>,
        group: &Group,
        progress: &mut Progress,
    ) -> Poll<Outcome<Name>> {
        let is_free = |name: &Name| name.holder(gateway).is_none();
        let none = || Code::NO_RESOURCES_NOW.because("every endpoint is in use");
        if !matches!(group, Group::All | Group::Bridges) {
            let free = group.timeslots(gateway, |it| !gateway.is_full(it)).find(is_free);
            return Poll::Ready(free.ok_or_else(none));
        }
        while progress.tried < self.settings.endpoints {
            self.last_bridge = self.last_bridge % self.settings.endpoints + 1;
            if is_free(&Name::Bridge(self.last_bridge)) {
                return Poll::Ready(Ok(Name::Bridge(self.last_bridge)));
            }
            (progress.tried, self.spent) = (progress.tried + 1, self.spent + LOOK);
            if self.spent >= SLICE {
                return Poll::Pending;
            }
        }
        Poll::Ready(Err(none()))
    }
}
