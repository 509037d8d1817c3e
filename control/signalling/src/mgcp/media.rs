//! What a command asks of a connection's media: its LocalConnectionOptions (RFC 3435 3.2.2.10), its
//! RemoteConnectionDescriptor, and the codec that follows from them (2.6).

use std::net::IpAddr;

use nbgw_model::{Init, TerminationRequest, TerminationType};

use super::message::{Command, has_prefix};
use super::name::Name;
use super::reply::{Code, Outcome};
use crate::sdp::{Description, Encoding, Field, Format, IUFP};

pub(super) const DEFAULT_PTIME_MS: u16 = 20;
const MAX_OPTIONS: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Wishes {
    /// Those of `a:`, in order of preference.
    codecs: Vec<Encoding>,
    ptime_ms: Option<u16>,
    dscp: Option<u16>,
    remote: Option<Description>,
}

impl Wishes {
    pub(super) fn read(command: &Command<'_>) -> Outcome<Self> {
        let mut wishes = Self::default();
        wishes.read_options(command.parameter("L").unwrap_or_default())?;
        wishes.remote = command.sdp.map(Description::parse).transpose()?;
        if wishes.remote.as_ref().is_some_and(|remote| remote.audio().is_none()) {
            return Code::UNSUPPORTED_DESCRIPTOR.refuse("the SDP has no m=audio over RTP/AVP");
        }
        Ok(wishes)
    }

    fn read_options(&mut self, text: &str) -> Outcome<()> {
        let mut quoted = false;
        let options = text.split(|c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        });
        let mut seen: Vec<String> = Vec::new();
        for option in options.map(str::trim).filter(|option| !option.is_empty()) {
            let parts = option.split_once(':').or(has_prefix(option, "x").then_some((option, "")));
            let Some((name, value)) = parts.filter(|_| seen.len() < MAX_OPTIONS) else {
                return Code::INVALID_OPTIONS.refuse(format!("cannot take the option {option}"));
            };
            let name = name.trim_end().to_ascii_lowercase();
            if seen.contains(&name) {
                return Code::INCONSISTENT_OPTIONS.refuse(format!("option {name} is given twice"));
            }
            self.read_option(&name, value.trim_start())
                .map_err(|code| code.because(format!("the option {option} is not supported")))?;
            seen.push(name);
        }
        Ok(())
    }

    /// Echo cancellation, gain, silence suppression and the like do not apply to a relay.
    fn read_option(&mut self, name: &str, value: &str) -> Result<(), Code> {
        match name {
            "a" => {
                let codecs: Option<_> =
                    value.split(';').map(|c| Encoding::parse(c.trim())).collect();
                self.codecs = codecs.ok_or(Code::CODEC_NEGOTIATION_FAILURE)?;
            }
            "p" => {
                let range = nbgw_model::input::parse_range(value).ok_or(Code::INVALID_OPTIONS)?;
                self.ptime_ms = Some(DEFAULT_PTIME_MS.clamp(*range.start(), *range.end()));
            }
            "t" => {
                let octet = u8::from_str_radix(value, 16).map_err(|_| Code::INVALID_OPTIONS)?;
                self.dscp = Some((octet >> 2).into());
            }
            "nt" if value.split(';').any(|network| network.eq_ignore_ascii_case("IN")) => {}
            "nt" | "k" => return Err(Code::UNSUPPORTED_OPTION_VALUE),
            _ if name.starts_with("x+") => return Err(Code::UNKNOWN_OPTION_EXTENSION),
            _ => {}
        }
        Ok(())
    }

    /// The peer's address, which may be known before its port is.
    pub(super) fn peer(&self) -> Option<IpAddr> {
        let address = self.remote.as_ref()?.audio_connection()?.address.given();
        address.filter(|address| !address.is_unspecified())
    }

    /// The format for a connection that `has` one already, or not. Among several, one that needs
    /// no conversion to what `others` on the endpoint carry wins. `None` if nothing is asked for.
    pub(super) fn format(
        &self,
        has: Option<&Format>,
        others: &[Encoding],
    ) -> Outcome<Option<Format>> {
        let mut offered: Vec<Format> = match self.remote.as_ref().and_then(Description::audio) {
            Some(audio) => audio.formats.iter().map(|format| named(format, has)).collect(),
            None if self.codecs.is_empty() => return Ok(None),
            None => self.codecs.iter().map(|codec| numbered(codec, has)).collect(),
        };
        offered.retain(Format::is_codec);
        let rank =
            |format: &Format| self.codecs.iter().position(|c| format.encoding.as_ref() == Some(c));
        // Where the two lists have nothing in common, osmo-mgw goes by the SDP.
        if offered.iter().any(|format| rank(format).is_some()) {
            offered.retain(|format| rank(format).is_some());
            offered.sort_by_key(rank);
        }
        let shared =
            |format: &&Format| format.encoding.as_ref().is_some_and(|c| others.contains(c));
        match offered.iter().find(shared).or(offered.first()) {
            Some(format) => Ok(Some(format.clone())),
            None => Code::CODEC_NEGOTIATION_FAILURE.refuse("no codec is named"),
        }
    }

    /// The keys that give a termination `format`, and all else that was asked for.
    pub(super) fn keys(&self, format: &Format, endpoint: &Name) -> TerminationRequest {
        let audio = self.remote.as_ref().and_then(Description::audio);
        let ptime_ms = audio.and_then(|audio| audio.ptime_ms).or(self.ptime_ms);
        let remote = self.remote.as_ref().and_then(Description::audio_address);
        TerminationRequest {
            remote,
            // `m=audio 0` means that the port is not known, and `c=IN IP4 0.0.0.0` means hold.
            forget_remote: self.remote.is_some() && remote.is_none(),
            ptime_ms: ptime_ms.filter(|_| !is_up(format)),
            dscp: self.dscp,
            ..format_keys(format, endpoint)
        }
    }
}

/// SDP does not say what the UP protocol carries, nor which end initialises it. On a bridge, the
/// first Initialisation to arrive settles both.
fn format_keys(format: &Format, endpoint: &Name) -> TerminationRequest {
    let (kind, codec, init) = match endpoint {
        Name::Bridge(_) => (TerminationType::Iu, "IUFP", Init::Relay),
        Name::Timeslot(..) => (TerminationType::Nb, "CLEARMODE", Init::In),
    };
    let keys = format.termination(kind).unwrap_or_default();
    if !is_up(format) {
        return TerminationRequest { passthrough: Some(true), ..keys };
    }
    TerminationRequest { codec: Some(codec.into()), init: Some(init), ..keys }
}

fn is_up(format: &Format) -> bool {
    format.encoding.as_ref().is_some_and(|encoding| encoding.is(IUFP))
}

/// For a connection that names no codec: what the endpoint carries, or else PCMU as in osmo-mgw.
pub(super) fn usual(others: &[Encoding]) -> Format {
    let encoding = others.first().cloned().or_else(|| Encoding::parse("PCMU"));
    Format { payload_type: Field::Choose, encoding, fmtp: None }
}

/// A dynamic payload type with no `rtpmap` keeps the meaning that it has.
fn named(format: &Format, has: Option<&Format>) -> Format {
    let same =
        has.filter(|has| format.encoding.is_none() && has.payload_type == format.payload_type);
    same.unwrap_or(format).clone()
}

/// A codec that is only named keeps the payload type and the parameters that it has.
fn numbered(codec: &Encoding, has: Option<&Format>) -> Format {
    let new = || Format { payload_type: Field::Choose, encoding: Some(codec.clone()), fmtp: None };
    has.filter(|has| has.encoding.as_ref() == Some(codec)).cloned().unwrap_or_else(new)
}
