//! Session descriptions (RFC 4566), as MGCP, H.248 and IPBCP carry them.

mod read;
mod termination;
#[cfg(test)]
mod tests;
mod write;

use std::net::{IpAddr, SocketAddr};

pub use termination::IUFP;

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

/// `NAME/RATE[/CHANNELS]`. Known names are in their registered case, however they were written.
#[derive(Clone, Debug, Eq)]
pub struct Encoding {
    pub name: String,
    pub clock_hz: u32,
    pub channels: Option<u8>,
}

/// `a=NAME[:VALUE]`, with the name in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    pub name: String,
    pub value: String,
}

impl Description {
    /// The first audio stream over RTP.
    pub fn audio(&self) -> Option<&Media> {
        self.media.iter().find(|media| media.is_rtp_audio())
    }

    /// The `c=` line that applies to the audio stream.
    pub(crate) fn audio_connection(&self) -> Option<Connection> {
        self.audio().and_then(|media| media.connection).or(self.connection)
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

/// RFC 4566 6: names ignore case, and one channel need not be stated.
impl PartialEq for Encoding {
    fn eq(&self, other: &Self) -> bool {
        self.name.eq_ignore_ascii_case(&other.name)
            && self.clock_hz == other.clock_hz
            && self.channels.unwrap_or(1) == other.channels.unwrap_or(1)
    }
}
