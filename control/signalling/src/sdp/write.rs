//! Writes descriptions with every line that RFC 4566 5 demands, in its order.

use std::fmt::{Display, Formatter, Result};

use super::{Attribute, Connection, Description, Encoding, Field, Media};

impl Display for Description {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str("v=0\r\n")?;
        if let Some(origin) = self.audio_connection() {
            write!(f, "o=- {} {} {origin}\r\n", self.session_id, self.session_version)?;
        }
        f.write_str("s=-\r\n")?;
        self.connection.iter().try_for_each(|connection| write!(f, "c={connection}\r\n"))?;
        f.write_str("t=0 0\r\n")?;
        self.attributes.iter().try_for_each(|attribute| attribute.fmt(f))?;
        self.media.iter().try_for_each(|media| media.fmt(f))
    }
}

impl Display for Media {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "m={} {} {}", self.kind, self.port, self.protocol)?;
        self.formats.iter().try_for_each(|format| write!(f, " {}", format.payload_type))?;
        f.write_str(if self.formats.is_empty() { " -\r\n" } else { "\r\n" })?;
        self.connection.iter().try_for_each(|connection| write!(f, "c={connection}\r\n"))?;
        for format in &self.formats {
            let implied = format.payload_type.given().and_then(Encoding::of_static_type);
            if let Some(encoding) = format.encoding.as_ref().filter(|_| format.encoding != implied)
            {
                write!(f, "a=rtpmap:{} {encoding}\r\n", format.payload_type)?;
            }
            if let Some(fmtp) = format.fmtp.as_deref().filter(|fmtp| !fmtp.is_empty()) {
                write!(f, "a=fmtp:{} {fmtp}\r\n", format.payload_type)?;
            }
        }
        self.ptime_ms.iter().try_for_each(|ms| write!(f, "a=ptime:{ms}\r\n"))?;
        self.attributes.iter().try_for_each(|attribute| attribute.fmt(f))
    }
}

impl Display for Attribute {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let colon = if self.value.is_empty() { "" } else { ":" };
        write!(f, "a={}{colon}{}\r\n", self.name, self.value)
    }
}

impl Display for Connection {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "IN {} {}", if self.ipv6 { "IP6" } else { "IP4" }, self.address)
    }
}

impl<T: Display> Display for Field<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Given(value) => value.fmt(f),
            Self::Choose => f.write_str("$"),
        }
    }
}
