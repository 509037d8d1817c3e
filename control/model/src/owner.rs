//! Whose a termination is.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The front ends whose controllers keep state of their own about a termination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Mgcp,
    H248,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owner {
    pub protocol: Protocol,
    /// What the front end needs to have back after a restart. Only it reads this.
    pub state: Box<str>,
}

impl Protocol {
    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Mgcp => "MGCP",
            Self::H248 => "H.248",
        }
    }

    /// Whether the front end knows what it has only from the call: its name and its terminations.
    /// Any other has a list of its own, notices what has gone, and tells its controller.
    pub(crate) const fn goes_by_the_call(self) -> bool {
        matches!(self, Self::Mgcp)
    }
}

impl Owner {
    pub fn new(protocol: Protocol, state: impl Into<Box<str>>) -> Option<Box<Self>> {
        Some(Box::new(Self { protocol, state: state.into() }))
    }

    /// The state, where it is a line for people to read.
    pub(crate) fn label(&self) -> Option<&str> {
        (self.protocol == Protocol::Mgcp && !self.state.is_empty()).then_some(&self.state)
    }
}
