//! IPBCP messages, with the field rules of TS 29.414 6.3.3.

use std::net::{IpAddr, SocketAddr};

use nbgw_model::{Error, ErrorKind, Result};

use crate::sdp::{Attribute, Description, Encoding, Field, Format, IUFP, Media};

const MAX_OCTETS: usize = 2048;
const PCM_20MS: &str = "pcmptime=20";

/// One end of a bearer, as a Request or an Accepted announces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    pub address: SocketAddr,
    pub payload_type: u8,
    pub pcm_20ms: bool,
}

/// An end, or the rule that its announcement breaks.
pub(crate) type Announced = std::result::Result<End, String>;

/// A message from the peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Announced),
    Accepted(Announced),
    Rejected,
    Confused,
    /// A Request in a version other than 1.
    ForeignRequest,
}

impl Message {
    /// Fails only where not even the type can be told, so that no answer is possible.
    pub fn parse(text: &str) -> Result<Self> {
        let unreadable = |cause: String| {
            Error::new(ErrorKind::Syntax, cause, "pass the peer's message on unchanged")
        };
        if text.len() > MAX_OCTETS {
            return Err(unreadable(format!("the IPBCP message is over {MAX_OCTETS} octets")));
        }
        let mut words = line(text, "a=ipbcp:").unwrap_or_default().split_ascii_whitespace();
        let version: Option<u32> = words.next().and_then(|version| version.parse().ok());
        match (version, &*words.next().unwrap_or_default().to_ascii_lowercase()) {
            (Some(1), "request") => Ok(Self::Request(End::parse(text))),
            (Some(_), "request") => Ok(Self::ForeignRequest),
            (Some(1), "accepted") => Ok(Self::Accepted(End::parse(text))),
            (Some(_), "accepted") => Ok(Self::Accepted(Err("its version is not 1".into()))),
            (Some(_), "rejected") => Ok(Self::Rejected),
            (Some(_), "confused") => Ok(Self::Confused),
            _ => Err(unreadable("no `a=ipbcp` line gives a version and a known type".into())),
        }
    }
}

/// The rest of the first line that begins with `start`.
fn line<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    text.split(['\r', '\n', '\0']).find_map(|line| {
        let (head, rest) = line.trim_start().split_at_checked(start.len())?;
        head.eq_ignore_ascii_case(start).then_some(rest)
    })
}

impl End {
    fn parse(text: &str) -> Announced {
        let description = Description::parse(text).map_err(|error| error.cause)?;
        let broken = |rule: &str, clause: &str| format!("{rule} (TS 29.414 {clause})");
        let media = description.audio().filter(|_| description.media.len() == 1);
        let media = media.ok_or_else(|| broken("there must be one audio RTP/AVP", "6.3.3.4"))?;
        let address = description.audio_address();
        let address = address.ok_or_else(|| broken("an address or port is missing", "6.3.3.3"))?;
        let origin = line(text, "o=").and_then(|line| line.split_ascii_whitespace().last());
        if origin.is_some_and(|origin| origin.parse::<IpAddr>() != Ok(address.ip())) {
            return Err(broken("the origin and connection addresses differ", "6.3.3.3"));
        }
        let [Format { payload_type: Field::Given(payload_type @ 96..), encoding, fmtp }] =
            &media.formats[..]
        else {
            return Err(broken("there must be one payload type, from 96 to 127", "6.3.3.4"));
        };
        if *encoding != Encoding::parse(IUFP) {
            return Err(broken("the rtpmap must be VND.3GPP.IUFP/16000", "6.3.3.5"));
        }
        let mut parameters = fmtp.as_deref().unwrap_or_default().split([';', ' ']);
        let pcm_20ms = parameters.any(|parameter| parameter.eq_ignore_ascii_case(PCM_20MS));
        Ok(Self { address, payload_type: *payload_type, pcm_20ms })
    }

    /// A message of type `kind` from this end.
    pub fn write(self, kind: &str) -> String {
        let format = Format {
            payload_type: Field::Given(self.payload_type),
            encoding: Encoding::parse(IUFP),
            fmtp: self.pcm_20ms.then(|| PCM_20MS.into()),
        };
        let description = Description {
            connection: Some(self.address.ip().into()),
            attributes: vec![Attribute::new("ipbcp", format!("1 {kind}"))],
            media: vec![Media::audio(self.address.port(), vec![format])],
            ..Description::default()
        };
        description.to_string()
    }
}
