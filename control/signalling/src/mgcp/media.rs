//! What a command asks of a connection's media: its LocalConnectionOptions (RFC 3435 3.2.2.10), its
//! RemoteConnectionDescriptor, and the lists of formats that follow from them (2.6).

use std::net::IpAddr;

use nbgw_model::{Init, MAX_FORMATS, RtpFormat, TerminationRequest, TerminationType};

use super::message::{Command, has_prefix};
use super::name::Name;
use super::reply::{Code, Outcome};
use crate::sdp::{Description, Encoding, is_up};

pub(super) const DEFAULT_PTIME_MS: u16 = 20;
const MAX_OPTIONS: usize = 32;
/// Osmocom's.
const UP_PAYLOAD_TYPE: u16 = 96;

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

    /// The keys of a connection that has the keys `before`, or is new. `carried` is what the rest of
    /// the endpoint has.
    pub(super) fn keys(
        &self,
        before: Option<&TerminationRequest>,
        carried: &[Encoding],
        endpoint: &Name,
    ) -> Outcome<TerminationRequest> {
        let theirs = self
            .remote
            .as_ref()
            .map(|remote| Description::listed(std::slice::from_ref(remote), before));
        let ours = match (&theirs, before) {
            (Some(theirs), _) => self.approved(theirs),
            (None, _) if !self.codecs.is_empty() => self.codecs.iter().map(named).collect(),
            (None, Some(_)) => Vec::new(),
            // For a connection that names no codec: what the endpoint carries, or PCMU as in osmo-mgw.
            (None, None) => carried
                .first()
                .cloned()
                .or_else(|| Encoding::parse("PCMU"))
                .iter()
                .map(named)
                .collect(),
        };
        // The framing is not the model's to choose: a peer with Iu UP is another kind of termination.
        let codecs = ours
            .iter()
            .filter_map(|it| Some((it, Encoding::parse(&it.codec).filter(Encoding::is_codec)?)));
        let lead = codecs
            .min_by_key(|(_, encoding)| !carried.contains(encoding))
            .map(|(format, _)| format);
        let was_plain = before.is_some_and(|before| before.kind == Some(TerminationType::Rtp));
        let is_plain = lead.map_or(was_plain, |lead| !is_up(lead));
        let peer =
            self.remote.as_ref().map(|remote| remote.peer_keys(is_plain)).unwrap_or_default();
        // `p:` is a demand until new SDP comes without it (RFC 3435 2.6), and SDP's own time a hint.
        let ptime_ms = self.ptime_ms.filter(|_| is_plain && peer.ptime_hint_ms.is_none());
        let lapsed = before
            .and_then(|it| it.ptime_ms)
            .filter(|_| is_plain && was_plain && theirs.is_some() && ptime_ms.is_none());
        let keys = TerminationRequest {
            // `m=audio 0` means that the port is not known, and `c=IN IP4 0.0.0.0` means hold.
            forget_remote: self.remote.is_some() && peer.remote.is_none(),
            ptime_ms,
            ptime_hint_ms: peer.ptime_hint_ms.or(lapsed),
            dscp: self.dscp,
            ..peer
        };
        match lead {
            Some(lead) if !is_plain => {
                Ok(up_keys(lead, before.filter(|_| !was_plain), endpoint, keys))
            }
            Some(_) => Ok(plain_keys(ours, theirs, before.filter(|_| was_plain), keys)),
            None if theirs.is_none() && ours.is_empty() => Ok(keys),
            None => Code::CODEC_NEGOTIATION_FAILURE.refuse("no codec is named"),
        }
    }

    /// Those of the peer's formats that `a:` allows, in its order. Where the two have no codec in
    /// common, osmo-mgw goes by the SDP.
    fn approved(&self, theirs: &[RtpFormat]) -> Vec<RtpFormat> {
        let rank = |format: &RtpFormat| {
            let encoding = Encoding::parse(&format.codec)?;
            self.codecs.iter().position(|codec| *codec == encoding)
        };
        let mut formats = theirs.to_vec();
        if theirs.iter().any(|format| rank(format).is_some_and(|at| self.codecs[at].is_codec())) {
            formats.retain(|format| rank(format).is_some());
            formats.sort_by_key(rank);
        }
        formats
    }
}

fn named(codec: &Encoding) -> RtpFormat {
    RtpFormat { codec: codec.key(), payload_type: None, fmtp: None }
}

/// As osmo-mgw does, the answer repeats the peer's numbers. One that an earlier answer gave stays
/// good too, unless the peer now uses it for something else.
fn plain_keys(
    mut ours: Vec<RtpFormat>,
    theirs: Option<Vec<RtpFormat>>,
    before: Option<&TerminationRequest>,
    keys: TerminationRequest,
) -> TerminationRequest {
    ours.retain(|format| !is_up(format));
    let is_good = |old: &&RtpFormat| {
        theirs
            .as_ref()
            .is_some_and(|theirs| theirs.iter().all(|new| new.payload_type != old.payload_type))
            && ours.iter().any(|new| new.codec == old.codec)
    };
    let former = before.and_then(|before| before.formats.as_deref()).unwrap_or_default();
    ours.extend(former.iter().filter(is_good).cloned().collect::<Vec<_>>());
    ours.truncate(MAX_FORMATS);
    TerminationRequest {
        kind: Some(TerminationType::Rtp),
        formats: Some(ours.into()),
        remote_formats: theirs.map(Into::into),
        passthrough: Some(true),
        ..keys
    }
}

/// SDP does not say what the UP protocol carries, nor which end initialises it. On a bridge, the
/// first Initialisation to arrive settles both. Its frames are relayed, or as speech transcoded.
fn up_keys(
    format: &RtpFormat,
    before: Option<&TerminationRequest>,
    endpoint: &Name,
    keys: TerminationRequest,
) -> TerminationRequest {
    let (kind, codecs, init) = match endpoint {
        Name::Bridge(_) => (TerminationType::Iu, &["IUFP", "AMR", "AMR-WB"][..], Init::Relay),
        Name::Timeslot(..) => (TerminationType::Nb, &["CLEARMODE"][..], Init::In),
    };
    let payload_type = format.payload_type.or(before.and_then(|before| before.payload_type));
    TerminationRequest {
        kind: Some(kind),
        payload_type: payload_type.or(Some(UP_PAYLOAD_TYPE)),
        formats: Some(
            codecs.iter().filter_map(|name| Encoding::parse(name)).map(|it| named(&it)).collect(),
        ),
        init: Some(init),
        ..keys
    }
}
