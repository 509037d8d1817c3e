//! What MGCP knows of a connection beyond its media, kept as the owner's state of its termination.
//! The API shows it as the label, unless a user has set one.

use std::fmt;

use nbgw_model::{Direction, Protocol, Termination};

use super::name::hexadecimal;

/// The connection modes of RFC 3435 3.2.2.6, and Osmocom's `confecho`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    SendOnly,
    RecvOnly,
    SendRecv,
    Conference,
    ConfEcho,
    Inactive,
    Loopback,
    NetworkLoop,
    NetworkTest,
}

impl Mode {
    pub(super) const ALL: [Self; 9] = [
        Self::SendOnly,
        Self::RecvOnly,
        Self::SendRecv,
        Self::Conference,
        Self::ConfEcho,
        Self::Inactive,
        Self::Loopback,
        Self::NetworkLoop,
        Self::NetworkTest,
    ];

    pub(super) fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|mode| mode.name().eq_ignore_ascii_case(text))
    }

    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::SendOnly => "sendonly",
            Self::RecvOnly => "recvonly",
            Self::SendRecv => "sendrecv",
            Self::Conference => "confrnce",
            Self::ConfEcho => "confecho",
            Self::Inactive => "inactive",
            Self::Loopback => "loopback",
            Self::NetworkLoop => "netwloop",
            Self::NetworkTest => "netwtest",
        }
    }

    /// RFC 3435 2.3.1: `loopback` loops the circuit. On a bridge, Osmocom means the network.
    pub(super) const fn direction(self, on_timeslot: bool) -> Direction {
        match self {
            Self::SendOnly => Direction::SendOnly,
            Self::RecvOnly => Direction::RecvOnly,
            Self::SendRecv | Self::Conference => Direction::SendRecv,
            Self::ConfEcho => Direction::ConfEcho,
            Self::Inactive => Direction::Inactive,
            Self::Loopback if on_timeslot => Direction::Inactive,
            Self::Loopback | Self::NetworkLoop | Self::NetworkTest => Direction::Loopback,
        }
    }

    pub(super) const fn is_conference(self) -> bool {
        matches!(self, Self::Conference | Self::ConfEcho)
    }
}

/// Written as `MGCP I:1A2B3C4D C:2f M:sendrecv V:1`, and then perhaps `X-Osmo-IGN:C`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Label {
    pub connection_id: u32,
    pub call_id: String,
    pub mode: Mode,
    /// Of the local descriptor.
    pub version: u32,
    pub ignores_call_id: bool,
}

impl Label {
    /// `None` if the termination is not a connection.
    pub(super) fn of(termination: &Termination) -> Option<Self> {
        let mut words = termination.state_of(Protocol::Mgcp)?.strip_prefix("MGCP ")?.split(' ');
        let mut next = |name: &str| words.next()?.strip_prefix(name);
        Some(Self {
            connection_id: hexadecimal(next("I:")?)?,
            call_id: next("C:")?.into(),
            mode: Mode::parse(next("M:")?)?,
            version: next("V:")?.parse().ok()?,
            ignores_call_id: next("X-Osmo-IGN:C").is_some(),
        })
    }

    pub(super) fn connection_text(&self) -> String {
        format!("{:08X}", self.connection_id)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { call_id, mode, version, .. } = self;
        write!(f, "MGCP I:{} C:{call_id} M:{} V:{version}", self.connection_text(), mode.name())?;
        f.write_str(if self.ignores_call_id { " X-Osmo-IGN:C" } else { "" })
    }
}
