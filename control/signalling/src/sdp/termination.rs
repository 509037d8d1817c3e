//! Between SDP's codecs and the call model's terminations.

use nbgw_model::{Termination, TerminationRequest, TerminationType};

use super::{Description, Encoding, Field, Format, Media};

/// The UP protocol in RTP (TS 29.414 6.3.3.5).
pub const IUFP: &str = "VND.3GPP.IUFP";

const FIRST_DYNAMIC_TYPE: u8 = 96;

/// Names, clock rates and usual payload types: RFC 3551's static ones, then Osmocom's.
const KNOWN: [(&str, u32, u8); 15] = [
    ("PCMU", 8000, 0),
    ("GSM", 8000, 3),
    ("G723", 8000, 4),
    ("PCMA", 8000, 8),
    ("G722", 8000, 9),
    ("CN", 8000, 13),
    ("G729", 8000, 18),
    (IUFP, 16_000, 96),
    ("telephone-event", 8000, 101),
    ("GSM-EFR", 8000, 110),
    ("GSM-HR-08", 8000, 111),
    ("AMR", 8000, 112),
    ("AMR-WB", 16_000, 113),
    ("EVS", 16_000, 114),
    ("CLEARMODE", 8000, 120),
];

fn known(name: &str) -> Option<(&'static str, u32, u8)> {
    KNOWN.into_iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))
}

impl Encoding {
    /// Reads `NAME[/RATE[/CHANNELS]]`.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('/');
        let allowed = |octet: u8| octet.is_ascii_alphanumeric() || b"-_.+".contains(&octet);
        let name =
            parts.next().filter(|n| (1..=48).contains(&n.len()) && n.bytes().all(allowed))?;
        let (name, usual_hz, _) = known(name).unwrap_or((name, 8000, 0));
        let clock_hz = parts.next().map_or(Ok(usual_hz), str::parse).ok()?;
        let channels = parts.next().map(str::parse).transpose().ok()?;
        parts.next().is_none().then(|| Self { name: name.into(), clock_hz, channels })
    }

    pub(crate) fn of_static_type(number: u8) -> Option<Self> {
        let found = KNOWN.into_iter().find(|(.., n)| *n == number && number < FIRST_DYNAMIC_TYPE);
        found.map(|(name, clock_hz, _)| Self { name: name.into(), clock_hz, channels: None })
    }

    /// The payload type to give it where the peer has given none, if the name is a known one.
    pub(crate) fn usual_payload_type(&self) -> Option<u8> {
        known(&self.name).map(|(.., number)| number)
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

impl Format {
    /// Whether it names a codec that can be a stream's own, unlike DTMF and comfort noise.
    pub(crate) fn is_codec(&self) -> bool {
        self.encoding.as_ref().is_some_and(|name| !name.is("telephone-event") && !name.is("CN"))
    }

    /// The keys of a termination that carries this format: of type `up` if it is the UP protocol,
    /// whose codec SDP does not tell, and otherwise `rtp`.
    pub fn termination(&self, up: TerminationType) -> Option<TerminationRequest> {
        let encoding = self.encoding.as_ref()?;
        let number = self.payload_type.given().or(encoding.usual_payload_type());
        let payload_type = Some(number.unwrap_or(FIRST_DYNAMIC_TYPE).into());
        if encoding.is(IUFP) {
            return Some(TerminationRequest { kind: Some(up), payload_type, ..Default::default() });
        }
        let usual_clock = known(&encoding.name).is_some_and(|(_, hz, _)| hz == encoding.clock_hz);
        let codec = if usual_clock { encoding.name.clone() } else { encoding.to_string() };
        Some(TerminationRequest {
            kind: Some(TerminationType::Rtp),
            payload_type,
            codec: Some(codec.into()),
            // Empty rather than absent, so that a former codec's parameters do not stay.
            fmtp: Some(self.fmtp.as_deref().unwrap_or_default().into()),
            ..Default::default()
        })
    }
}

impl Description {
    /// What the peer of a termination needs to know. `None` for a timeslot.
    pub(crate) fn of_termination(termination: &Termination) -> Option<Self> {
        let (bearer, request) = (termination.bearer()?, termination.request());
        let plain = request.kind == Some(TerminationType::Rtp);
        let format = Format {
            payload_type: Field::Given(bearer.spec().payload_type.get()),
            encoding: Encoding::parse(if plain { request.codec_text() } else { IUFP }),
            fmtp: request.fmtp.as_deref().filter(|fmtp| plain && !fmtp.is_empty()).map(Into::into),
        };
        let media = Media {
            ptime_ms: request.ptime_ms.filter(|_| plain),
            ..Media::audio(bearer.local().port(), vec![format])
        };
        let connection = Some(bearer.local().ip().into());
        Some(Self { connection, media: vec![media], ..Self::default() })
    }
}
