//! Where the journal has each owner's state: MGCP's as the label, and H.248's as an object.

use super::{Call, Termination};
use crate::owner::{Owner, Protocol};
use crate::request::{TerminationRequest, TerminationType};

const MGCP_LABEL: &str = "MGCP I:";
const MGCP_BRIDGE: &str = "mgcp:rtpbridge:";

impl From<&TerminationRequest> for Termination {
    fn from(request: &TerminationRequest) -> Self {
        let mut record = Self { keys: request.into(), ..Self::default() };
        let owners = request.owner.as_ref().and_then(|owner| owner.label());
        if owners.is_some() || record.mgcp_state().is_some() {
            record.label = std::mem::replace(&mut record.keys.label, owners.map(Into::into));
        }
        if let Some(Owner { protocol: Protocol::H248, state }) = request.owner.as_deref() {
            record.h248 = serde_json::from_str(state).ok();
        }
        record
    }
}

impl Termination {
    fn mgcp_state(&self) -> Option<&str> {
        self.keys.label.as_deref().filter(|label| label.starts_with(MGCP_LABEL))
    }
}

impl Call {
    /// The keys of each termination, with its owner.
    pub(crate) fn requests(&self) -> impl Iterator<Item = TerminationRequest> {
        // The timeslot of an MGCP endpoint comes first, and has no state.
        let is_on_timeslot = self.terminations.iter().any(|it| it.mgcp_state().is_some())
            && !self.name.as_ref().is_some_and(|name| name.starts_with(MGCP_BRIDGE));
        self.terminations.iter().enumerate().map(move |(position, stored)| {
            let mut request = TerminationRequest::from(&stored.keys);
            if let Some(state) = &stored.h248 {
                request.owner = Owner::new(Protocol::H248, state.to_string());
            } else if let Some(state) = stored.mgcp_state() {
                (request.owner, request.label) = (Owner::new(Protocol::Mgcp, state), None);
            } else if is_on_timeslot && position == 0 && request.kind == Some(TerminationType::Tdm)
            {
                request.owner = Owner::new(Protocol::Mgcp, "");
            }
            TerminationRequest { label: stored.label.clone().or(request.label), ..request }
        })
    }
}
