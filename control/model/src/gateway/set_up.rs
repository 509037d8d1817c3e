//! The exchange by which a bearer comes to know its peer, whichever protocol carries it.

use nbgw_engine::{Nanos, TerminationId};

use super::{Backend, Bearer, Gateway};

/// How far one bearer has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Handshake {
    #[default]
    Idle,
    Requested {
        deadline: Nanos,
    },
    Established,
    /// Another Request, ours or the peer's, may follow.
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Timeout,
    Rejected,
    /// The peer has another version of the protocol.
    Confused,
    /// The peer cannot take the protocol in the form that it came in.
    Tunnel,
    /// What is wrong with the peer's Accepted.
    Unacceptable(Box<str>),
}

impl<B: Backend> Gateway<B> {
    /// The timer needs no wake-up: it has run out when someone looks after its deadline.
    pub fn handshake(&self, bearer: &Bearer) -> Handshake {
        match bearer.handshake.as_deref().cloned().unwrap_or_default() {
            _ if bearer.spec.remote.is_some() => Handshake::Established,
            Handshake::Requested { deadline } if deadline <= self.backend.now() => {
                Handshake::Failed(Failure::Timeout)
            }
            state => state,
        }
    }

    pub fn set_handshake(&mut self, id: TerminationId, state: Handshake) {
        if let TerminationId::Bearer(bearer) = id {
            self.with_bearer(bearer, |_, bearer| bearer.handshake = Some(state.into()));
            self.note_termination(id);
        }
    }
}
