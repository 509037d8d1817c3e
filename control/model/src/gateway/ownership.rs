//! What others may do to a controller's terminations: watch them, tune them, join them, and end
//! their call. What the controller has agreed with its peers stays as it is.

use nbgw_engine::TerminationId;

use super::draft::Draft;
use super::{Backend, CallId, CallRequest, Gateway, Termination, TerminationRequest};
use crate::{Error, ErrorKind, Protocol, Result};

impl Termination {
    pub fn owner(&self) -> Option<Protocol> {
        Some(self.request.owner.as_ref()?.protocol)
    }

    /// What `protocol` has noted on it, if that is its owner.
    pub fn state_of(&self, protocol: Protocol) -> Option<&str> {
        Some(&self.request.owner.as_ref().filter(|owner| owner.protocol == protocol)?.state)
    }

    pub fn check_unowned(&self) -> Result<()> {
        self.owner().map_or(Ok(()), |owner| Err(refusal(owner)))
    }
}

impl<B: Backend> Gateway<B> {
    /// As [`Self::change_call`], for one who owns no termination.
    pub fn change_call_as_guest(&mut self, id: CallId, change: &CallRequest) -> Result<()> {
        let call = self.call(id)?;
        let owner_at = |position: usize| call.terminations.get(position)?.owner();
        for (position, entry) in change.terminations.iter().enumerate() {
            if let Some(owner) = owner_at(position).filter(|owner| !is_harmless(entry, *owner)) {
                return Err(refusal(owner).at_item("terminations", position));
            }
        }
        for (index, link) in change.topology.iter().enumerate() {
            if let Some(owner) = owner_at(link.from).and(owner_at(link.to)) {
                return Err(refusal(owner).at_item("topology", index));
            }
        }
        if let Some(owner) = call.terminations.iter().find_map(Termination::owner) {
            let renames = change.name.is_some() && change.name != call.name;
            let keys = [
                ("name", renames && owner.goes_by_the_call()),
                ("data", change.data.is_some()),
                ("framing", change.framing.is_some()),
            ];
            if let Some((key, _)) = keys.into_iter().find(|(_, is_given)| *is_given) {
                return Err(refusal(owner).at(key));
            }
        }
        self.change_call(id, change).map(drop)
    }

    /// Replaces the owner's state, and nothing else.
    pub fn set_owner_state(&mut self, id: TerminationId, state: String) {
        let Ok((call, position)) = self.locate(id) else { return };
        let termination = self.calls.get_mut(&call).map(|call| &mut call.terminations[position]);
        let owner = termination.and_then(|termination| termination.request.owner.as_mut());
        if let Some(owner) = owner.filter(|owner| *owner.state != state) {
            owner.state = state.into();
            self.note_call(call);
        }
    }
}

/// Whether one of the two is a guest that `change` leaves alone. A guest must not be why a
/// controller's command is refused, so it is cut off if it no longer fits.
pub(super) fn gives_way(a: &Draft, b: &Draft, change: &CallRequest) -> bool {
    let guest = match (&a.request.owner, &b.request.owner) {
        (Some(_), None) => b.entry,
        (None, Some(_)) => a.entry,
        _ => return false,
    };
    change.terminations.get(guest).is_none_or(|entry| *entry == TerminationRequest::default())
        && !change.topology.iter().any(|link| link.from == guest || link.to == guest)
}

fn is_harmless(entry: &TerminationRequest, owner: Protocol) -> bool {
    let rest = TerminationRequest {
        remove: entry.remove && owner.goes_by_the_call(),
        label: None,
        jitter_ms: None,
        dscp: None,
        latch: None,
        keepalive_ms: None,
        ..entry.clone()
    };
    rest == TerminationRequest::default()
}

fn refusal(owner: Protocol) -> Error {
    let cause = format!("this belongs to an {} controller", owner.name());
    Error::new(ErrorKind::Immutable, cause, "change it through that controller, or delete the call")
}
