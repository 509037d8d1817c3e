//! Between SDP and the keys of the call model's terminations.

use std::net::SocketAddr;

use nbgw_engine::Codec;
use nbgw_model::{
    Call, MAX_FMTP_OCTETS, MAX_FORMATS, RtpFormat, TerminationRequest, TerminationType,
};

use super::{Attribute, Description, Encoding, Field, Format, IUFP, Media, read};

/// Longer names belong to no codec.
const MAX_NAME_OCTETS: usize = 48;

/// Whose address and numbers a description has: the gateway's or its peer's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Local,
    Remote,
}

pub(crate) fn is_up(format: &RtpFormat) -> bool {
    Encoding::parse(&format.codec).is_some_and(|encoding| encoding.is(IUFP))
}

impl Format {
    /// A dynamic payload type with no `rtpmap` keeps the meaning that it has in `before`.
    pub fn listed(&self, before: Option<&TerminationRequest>) -> Option<RtpFormat> {
        let payload_type = self.payload_type.given().map(u16::from);
        let Some(encoding) = &self.encoding else {
            let before = before.filter(|_| payload_type.is_some())?;
            let is_plain = before.kind == Some(TerminationType::Rtp);
            let in_force = RtpFormat {
                codec: if is_plain { before.codec_text() } else { IUFP }.into(),
                payload_type: before.payload_type,
                fmtp: before.stated_fmtp().filter(|_| is_plain).map(Into::into),
            };
            let lists = before.remote_formats.iter().chain(&before.formats).filter(|_| is_plain);
            let known =
                lists.flatten().chain([&in_force]).find(|it| it.payload_type == payload_type)?;
            return Some(RtpFormat {
                fmtp: self.fmtp.as_deref().map(Into::into).or(known.fmtp.clone()),
                ..known.clone()
            });
        };
        let fits = encoding.name.len() <= MAX_NAME_OCTETS
            && self.fmtp.as_ref().is_none_or(|it| it.len() <= MAX_FMTP_OCTETS);
        fits.then(|| RtpFormat {
            codec: encoding.key(),
            payload_type,
            fmtp: self.fmtp.as_deref().map(Into::into),
        })
    }

    /// The codec and the telephone events of `keys`.
    pub(crate) fn of_keys(keys: &TerminationRequest, side: Side) -> Vec<Self> {
        let format = |encoding, own: Option<u16>, remote: Option<u16>, fmtp: Option<&str>| {
            let number = remote.filter(|_| side == Side::Remote).or(own);
            let payload_type = number.map_or(Field::Choose, |number| Field::Given(number as u8));
            Self { payload_type, encoding, fmtp: fmtp.map(Into::into) }
        };
        let is_plain = keys.kind == Some(TerminationType::Rtp);
        let codec = Encoding::parse(if is_plain { keys.codec_text() } else { IUFP });
        let codec = format(
            codec,
            keys.payload_type,
            keys.remote_payload_type,
            keys.stated_fmtp().filter(|_| is_plain),
        );
        let events = keys.answered_events().map(|encoding| {
            format(Some(encoding), keys.dtmf_payload_type, keys.remote_dtmf_payload_type, None)
        });
        [codec].into_iter().chain(events).collect()
    }
}

impl Description {
    /// The formats that the audio streams of `all` name, in order.
    pub(crate) fn listed(all: &[Self], before: Option<&TerminationRequest>) -> Vec<RtpFormat> {
        let formats = all.iter().filter_map(Self::audio).flat_map(|audio| &audio.formats);
        formats.filter_map(|format| format.listed(before)).take(MAX_FORMATS).collect()
    }

    pub(crate) fn ptime_ms(&self) -> Option<u16> {
        self.audio()?.ptime_ms.or_else(|| read::millis(self.attribute("ptime")?))
    }

    /// What a peer's description says beside its formats, for a termination of plain RTP or not.
    pub(crate) fn peer_keys(&self, is_plain: bool) -> TerminationRequest {
        let max_ptime_ms = self.attribute("maxptime").and_then(read::millis);
        TerminationRequest {
            remote: self.audio_address(),
            remote_rtcp: self.rtcp_address().map(Box::new),
            ptime_hint_ms: self.ptime_ms().filter(|_| is_plain),
            max_ptime_ms: is_plain.then_some(max_ptime_ms.unwrap_or(0)),
            ..Default::default()
        }
    }

    /// RFC 3605 2.1. Offers of ICE put an address of zeros there, which means nothing.
    fn rtcp_address(&self) -> Option<SocketAddr> {
        let (rtp, value) = (self.audio_address()?, self.attribute("rtcp")?);
        let (port, address) = value.split_once([' ', '\t']).unwrap_or((value, ""));
        let ip = read::connection(address).and_then(|it| it.address.given()).unwrap_or(rtp.ip());
        let port = port.parse().ok().filter(|port| *port != 0)?;
        (!ip.is_unspecified() && ip.is_ipv4() == rtp.is_ipv4()).then_some(SocketAddr::new(ip, port))
    }

    /// One end of the termination at `position`. `None` for a timeslot, and for a peer not yet known.
    pub(crate) fn of_termination(call: &Call, position: usize, side: Side) -> Option<Self> {
        let termination = call.terminations().get(position)?;
        let (bearer, keys) = (termination.bearer()?, termination.request());
        let address = if side == Side::Local { bearer.local() } else { keys.remote? };
        let mut media = Media::audio(address.port(), Format::of_keys(keys, side));
        if media.formats[0].payload_type == Field::Choose {
            media.formats[0].payload_type = Field::Given(bearer.spec().payload_type.get());
        }
        if keys.kind == Some(TerminationType::Rtp) {
            media.formats[0].fmtp = call.fmtp_answer(position);
            media.ptime_ms = keys.ptime_ms.or(keys.ptime_hint_ms).and(bearer.ptime_ms(keys));
        }
        // Payloads that the gateway cannot cut up must come short enough for those who get them.
        if side == Side::Local && matches!(bearer.spec().codec, Codec::Relayed { .. }) {
            let others = call.terminations().iter().filter(|other| other.id() != termination.id());
            if let Some(limit) = others.filter_map(|other| other.request().max_ptime_ms).min() {
                media.ptime_ms = media.ptime_ms.map(|ms| ms.min(limit));
                media.attributes.push(Attribute::new("maxptime", limit.to_string()));
            }
        }
        Some(Self { connection: Some(address.ip().into()), media: vec![media], ..Self::default() })
    }
}
