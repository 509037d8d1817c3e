//! Session descriptions (RFC 4566), as MGCP, H.248 and IPBCP carry them.

mod read;
mod termination;
#[cfg(test)]
mod tests;
mod write;

use std::net::{IpAddr, SocketAddr};

pub use nbgw_model::{Encoding, IUFP};

pub(crate) use self::termination::{Side, is_up};

/// A value, or the `$` that asks the gateway to choose one (RFC 3525 7.1.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field<T> {
    Given(T),
    Choose,
}

impl<T> Field<T> {
    pub fn given(self) -> Option<T> {
        match self {
            Self::Given(value) => Some(value),
            Self::Choose => None,
        }
    }
}

/// One description. `Display` writes it, with CRLF.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// For the `o=` line. A peer's is not read, since Osmocom's is not even a number.
    pub session_id: u64,
    pub session_version: u64,
    pub connection: Option<Connection>,
    /// Those before the first `m=` line, such as `ipbcp`.
    pub attributes: Vec<Attribute>,
    pub media: Vec<Media>,
}

/// A `c=` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection {
    pub ipv6: bool,
    pub address: Field<IpAddr>,
}

/// An `m=` line and what follows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Media {
    pub kind: String,
    pub port: Field<u16>,
    pub protocol: String,
    /// In order of preference. Formats that are not RTP payload types are left out.
    pub formats: Vec<Format>,
    pub connection: Option<Connection>,
    pub ptime_ms: Option<u16>,
    /// All but `rtpmap`, `fmtp` and `ptime`.
    pub attributes: Vec<Attribute>,
}

/// A payload type with its `rtpmap` and `fmtp`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub payload_type: Field<u8>,
    /// From the `rtpmap`, or else what a static payload type stands for.
    pub encoding: Option<Encoding>,
    pub fmtp: Option<String>,
}

/// `a=NAME[:VALUE]`, with the name in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    pub name: String,
    pub value: String,
}

impl Description {
    /// The first audio stream over RTP that is not turned down, or else the first.
    pub fn audio(&self) -> Option<&Media> {
        let streams = self.media.iter().filter(|media| media.is_rtp_audio());
        streams.min_by_key(|media| media.port == Field::Given(0))
    }

    /// The `c=` line that applies to the audio stream.
    pub(crate) fn audio_connection(&self) -> Option<Connection> {
        self.audio().and_then(|media| media.connection).or(self.connection)
    }

    /// The audio stream's attribute of that name, or else the session's.
    fn attribute(&self, name: &str) -> Option<&str> {
        let mut all = self.audio()?.attributes.iter().chain(&self.attributes);
        all.find(|it| it.name == name).map(|it| it.value.as_str())
    }

    /// Where audio is to be sent: `None` while the address or the port is left out, `$` or zero.
    pub fn audio_address(&self) -> Option<SocketAddr> {
        let ip = self.audio_connection()?.address.given().filter(|ip| !ip.is_unspecified())?;
        let port = self.audio()?.port.given().filter(|port| *port != 0)?;
        Some(SocketAddr::new(ip, port))
    }
}

impl From<IpAddr> for Connection {
    fn from(address: IpAddr) -> Self {
        Self { ipv6: address.is_ipv6(), address: Field::Given(address) }
    }
}

impl Media {
    pub fn audio(port: u16, formats: Vec<Format>) -> Self {
        Self {
            kind: "audio".into(),
            port: Field::Given(port),
            protocol: "RTP/AVP".into(),
            formats,
            connection: None,
            ptime_ms: None,
            attributes: Vec::new(),
        }
    }

    pub(crate) fn is_rtp_audio(&self) -> bool {
        self.kind == "audio" && self.protocol == "RTP/AVP"
    }
}

impl Attribute {
    pub fn new(name: &str, value: impl Into<String>) -> Self {
        Self { name: name.to_ascii_lowercase(), value: value.into() }
    }
}
