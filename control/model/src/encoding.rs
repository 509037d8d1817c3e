//! The names of RTP payload formats, with their clock rates and usual payload types.

use std::fmt;

/// The UP protocol in RTP (TS 29.414 6.3.3.5).
pub const IUFP: &str = "VND.3GPP.IUFP";
/// RFC 4733.
pub const TELEPHONE_EVENT: &str = "telephone-event";

pub(crate) const FIRST_DYNAMIC_TYPE: u8 = 96;

/// Names, clock rates and usual payload types: RFC 3551's static ones, then Osmocom's.
const KNOWN: [(&str, u32, u8); 17] = [
    ("PCMU", 8000, 0),
    ("GSM", 8000, 3),
    ("G723", 8000, 4),
    ("PCMA", 8000, 8),
    ("G722", 8000, 9),
    ("CN", 8000, 13),
    ("G729", 8000, 18),
    (IUFP, 16_000, 96),
    ("IUFP", 16_000, 96),
    ("opus", 48_000, 96),
    (TELEPHONE_EVENT, 8000, 101),
    ("GSM-EFR", 8000, 110),
    ("GSM-HR-08", 8000, 111),
    ("AMR", 8000, 112),
    ("AMR-WB", 16_000, 113),
    ("EVS", 16_000, 114),
    ("CLEARMODE", 8000, 120),
];

/// `NAME/RATE[/CHANNELS]`. Known names are in their registered case, however they were written.
#[derive(Clone, Debug, Eq)]
pub struct Encoding {
    pub name: String,
    pub clock_hz: u32,
    pub channels: Option<u8>,
}

fn known(name: &str) -> Option<(&'static str, u32, u8)> {
    KNOWN.into_iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))
}

impl Encoding {
    /// Reads `NAME[/RATE[/CHANNELS]]`. The name is a token of RFC 4566 9.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('/');
        let allowed =
            |octet: u8| octet.is_ascii_alphanumeric() || b"-_.+!#%&'*^`|~".contains(&octet);
        let name = parts.next().filter(|name| !name.is_empty() && name.bytes().all(allowed))?;
        let (name, usual_hz, _) = known(name).unwrap_or((name, 8000, 0));
        let clock_hz = parts.next().map_or(Ok(usual_hz), str::parse).ok()?;
        let channels = parts.next().map(str::parse).transpose().ok()?;
        parts.next().is_none().then(|| Self { name: name.into(), clock_hz, channels })
    }

    pub fn of_static_type(number: u8) -> Option<Self> {
        Self::parse(static_name(number.into())?)
    }

    /// The payload type to give it where nobody has given one, if the name is a known one.
    pub(crate) fn usual_payload_type(&self) -> Option<u8> {
        known(&self.name).map(|(.., number)| number)
    }

    pub(crate) fn static_payload_type(&self) -> Option<u8> {
        self.usual_payload_type().filter(|number| *number < FIRST_DYNAMIC_TYPE)
    }

    /// `None` unless it is a whole number that the engine can count in.
    pub(crate) fn clock_khz(&self) -> Option<u8> {
        u8::try_from(self.clock_hz / 1000)
            .ok()
            .filter(|khz| *khz > 0 && self.clock_hz.is_multiple_of(1000))
    }

    /// RFC 4566 6: one channel need not be stated. Opus states two whatever it has (RFC 7587).
    pub(crate) fn channel_count(&self) -> u8 {
        self.channels.filter(|_| !self.is("opus")).unwrap_or(1)
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// Whether it can be a stream's own, unlike DTMF and comfort noise.
    pub fn is_codec(&self) -> bool {
        !self.is(TELEPHONE_EVENT) && !self.is("CN")
    }

    /// As the key `codec` has it: the name alone, where the rest goes without saying.
    pub fn key(&self) -> Box<str> {
        let is_usual = known(&self.name).is_some_and(|(_, hz, _)| hz == self.clock_hz);
        if is_usual && self.channels.is_none_or(|count| count == 1) {
            self.name.as_str().into()
        } else {
            self.to_string().into()
        }
    }
}

pub(crate) fn static_name(number: u16) -> Option<&'static str> {
    let found =
        KNOWN.iter().find(|(.., usual)| u16::from(*usual) == number && *usual < FIRST_DYNAMIC_TYPE);
    found.map(|(name, ..)| *name)
}

impl PartialEq for Encoding {
    fn eq(&self, other: &Self) -> bool {
        self.is(&other.name)
            && (self.clock_hz, self.channel_count()) == (other.clock_hz, other.channel_count())
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.name, self.clock_hz)?;
        self.channels.iter().try_for_each(|channels| write!(f, "/{channels}"))
    }
}
