//! Responses (RFC 3435 3.3) and their return codes (2.4).

use std::fmt::{Display, Write};
use std::net::SocketAddr;

use nbgw_model::error::Step;
use nbgw_model::{Error, ErrorKind};

use super::message::Verb;

/// Osmocom's client keeps 255 octets of commentary.
const MAX_COMMENTARY_CHARS: usize = 200;

/// `Err` is the refusal to send. A command that is refused has changed nothing.
pub(super) type Outcome<T = Reply> = Result<T, Reply>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Code(pub u16);

impl Code {
    pub(super) const OK: Self = Self(200);
    pub(super) const DELETED: Self = Self(250);
    pub(super) const TRANSIENT_ERROR: Self = Self(400);
    pub(super) const NO_RESOURCES_NOW: Self = Self(403);
    const INTERNAL_OVERLOAD: Self = Self(409);
    pub(super) const OVERLOAD: Self = Self(409);
    pub(super) const UNKNOWN_ENDPOINT: Self = Self(500);
    pub(super) const NO_RESOURCES: Self = Self(502);
    pub(super) const UNKNOWN_COMMAND: Self = Self(504);
    pub(super) const UNSUPPORTED_DESCRIPTOR: Self = Self(505);
    pub(super) const UNSUPPORTED_FUNCTIONALITY: Self = Self(507);
    pub(super) const PROTOCOL_ERROR: Self = Self(510);
    pub(super) const UNKNOWN_EXTENSION: Self = Self(511);
    pub(super) const CANNOT_DETECT: Self = Self(512);
    pub(super) const CANNOT_GENERATE: Self = Self(513);
    pub(super) const INCORRECT_CONNECTION_ID: Self = Self(515);
    pub(super) const INCORRECT_CALL_ID: Self = Self(516);
    pub(super) const INVALID_MODE: Self = Self(517);
    pub(super) const INCONSISTENT_OPTIONS: Self = Self(524);
    pub(super) const UNKNOWN_OPTION_EXTENSION: Self = Self(525);
    pub(super) const INCOMPATIBLE_VERSION: Self = Self(528);
    pub(super) const UNSUPPORTED_OPTION_VALUE: Self = Self(532);
    pub(super) const RESPONSE_TOO_LARGE: Self = Self(533);
    pub(super) const CODEC_NEGOTIATION_FAILURE: Self = Self(534);
    pub(super) const UNSUPPORTED_PACKETIZATION: Self = Self(535);
    pub(super) const UNSUPPORTED_PARAMETER: Self = Self(539);
    pub(super) const CONNECTION_LIMIT: Self = Self(540);
    pub(super) const INVALID_OPTIONS: Self = Self(541);

    /// `cause` may quote the peer: it becomes one short line of visible ASCII.
    pub(super) fn because(self, cause: impl AsRef<str>) -> Reply {
        let visible = |c: char| if c.is_ascii_graphic() || c == ' ' { c } else { '?' };
        let commentary = cause.as_ref().chars().take(MAX_COMMENTARY_CHARS).map(visible).collect();
        Reply { code: self, commentary, body: String::new() }
    }

    pub(super) fn refuse<T>(self, cause: impl AsRef<str>) -> Outcome<T> {
        Err(self.because(cause))
    }
}

#[derive(Debug)]
pub(super) struct Reply {
    pub code: Code,
    commentary: String,
    body: String,
}

impl Reply {
    pub(super) fn ok() -> Self {
        Code::OK.because("OK")
    }

    pub(super) fn parameter(&mut self, name: &str, value: impl Display) {
        let _ = write!(self.body, "{name}: {value}\r\n");
    }

    /// Descriptors come after the last parameter.
    pub(super) fn descriptor(&mut self, description: impl Display) {
        let _ = write!(self.body, "\r\n{description}");
    }

    pub(super) fn body_octets(&self) -> usize {
        self.body.len()
    }

    pub(super) fn emit(&self, transaction: u32) -> Vec<u8> {
        format!("{} {transaction} {}\r\n{}", self.code.0, self.commentary, self.body).into_bytes()
    }

    pub(super) fn log(&self, from: SocketAddr, verb: Verb, transaction: u32) {
        let (verb, code, cause) = (verb.name(), self.code.0, &self.commentary);
        if matches!(self.code, Code::OK | Code::DELETED) {
            tracing::debug!(%from, verb, transaction, code, "an MGCP command was carried out");
        } else {
            tracing::warn!(%from, verb, transaction, code, cause, "an MGCP command was refused");
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let key = match error.place.0.last() {
            Some(Step::Key(key)) => key.as_str(),
            _ => "",
        };
        let code = match (error.kind, key) {
            (ErrorKind::Exhausted | ErrorKind::PortInUse | ErrorKind::TimeslotInUse, _) => {
                Code::NO_RESOURCES_NOW
            }
            (ErrorKind::Overloaded, _) => Code::INTERNAL_OVERLOAD,
            (ErrorKind::Unavailable, _) => Code::NO_RESOURCES_NOW,
            (ErrorKind::TooManyTerminations, _) => Code::CONNECTION_LIMIT,
            (_, "ptime_ms" | "max_ptime_ms") => Code::UNSUPPORTED_PACKETIZATION,
            (_, "remote" | "remote_rtcp") => Code::UNSUPPORTED_DESCRIPTOR,
            (ErrorKind::Incompatible, _)
            | (_, "codec" | "payload_type" | "remote_payload_type" | "fmtp" | "formats") => {
                Code::CODEC_NEGOTIATION_FAILURE
            }
            _ => Code::PROTOCOL_ERROR,
        };
        code.because(error.cause)
    }
}
