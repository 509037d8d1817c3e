//! What a termination's `codec` and payload types mean to the engine.

use nbgw_engine::Codec;
use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::Family;

use super::{TerminationRequest, TerminationType, fmtp};
use crate::encoding::{Encoding, FIRST_DYNAMIC_TYPE, IUFP, static_name};
use crate::error::printable;
use crate::{Error, ErrorKind, Result, input};

pub(super) const MAX_CODEC_OCTETS: usize = 64;
const DEFAULT_DYNAMIC_TYPE: u8 = 97;

impl TerminationRequest {
    /// The codec as given, or else the one that the payload type stands for.
    pub fn codec_text(&self) -> &str {
        let usual = if self.kind == Some(TerminationType::Iu) { "AMR" } else { "CLEARMODE" };
        self.codec.as_deref().or(self.payload_type.and_then(static_name)).unwrap_or(usual)
    }

    /// The codec without its clock rate.
    pub fn codec_name(&self) -> &str {
        self.codec_text().split('/').next().unwrap_or_default()
    }
}

pub(super) fn family(name: &str) -> Option<Family> {
    Family::ALL.into_iter().find(|family| family.name().eq_ignore_ascii_case(name))
}

pub(super) fn not_a_codec(text: &str) -> Error {
    let cause = format!("`{}` is not a codec", printable(text));
    Error::invalid("codec", cause, r#"write it as "PCMA" or "opus/48000", in whole kHz"#)
}

pub(super) fn resolve(request: &TerminationRequest, kind: TerminationType) -> Result<Codec> {
    let text = request.codec_text();
    let encoding = Encoding::parse(text).filter(|_| text.len() <= MAX_CODEC_OCTETS);
    let parts = encoding.and_then(|encoding| Some((encoding.clock_khz()?, encoding)));
    let (clock_khz, encoding) = parts.ok_or_else(|| not_a_codec(text))?;
    let has_up = matches!(kind, TerminationType::Nb | TerminationType::Iu);
    let parameters = request.fmtp.as_deref().unwrap_or_default();
    let one_channel = encoding.channel_count() == 1;
    let readable = kind == TerminationType::Rtp && fmtp::unread_option(parameters).is_none();
    if let Some(family) = family(&encoding.name).filter(|family| family.clock_khz() == clock_khz)
        && one_channel
        && (has_up || readable)
    {
        return fmtp::parse(family, parameters).map(Codec::Speech);
    }
    // Support mode with whatever frames its Initialisation lists.
    if has_up && (encoding.is("IUFP") || encoding.is(IUFP)) {
        return Ok(Codec::Sdus);
    }
    let known = [("CLEARMODE", Codec::Clearmode), ("PCMA", Codec::Pcma), ("PCMU", Codec::Pcmu)];
    match known.into_iter().find(|(known, _)| encoding.is(known)) {
        Some((_, codec)) if clock_khz == 8 && one_channel => Ok(codec),
        _ if kind == TerminationType::Rtp => Ok(Codec::Relayed { clock_khz }),
        _ => {
            let cause = format!("a termination of this type cannot carry {}", request.codec_text());
            let remedy = match has_up {
                true => "use `AMR`, `AMR-WB`, `EVS`, `IUFP`, `CLEARMODE`, `PCMA` or `PCMU`",
                false => "use `CLEARMODE`, `PCMA` or `PCMU`",
            };
            Err(Error::new(ErrorKind::Incompatible, cause, remedy).at("codec"))
        }
    }
}

/// The payload types of one direction: the codec's, and that of telephone events. `keys` name them.
pub(super) fn payload_types(
    request: &TerminationRequest,
    [key, events_key]: [&str; 2],
    [number, events]: [Option<u16>; 2],
) -> Result<(PayloadType, Option<PayloadType>)> {
    let (codec, is_plain) = (request.codec_name(), request.kind == Some(TerminationType::Rtp));
    let usual = Encoding::parse(codec).and_then(|it| it.static_payload_type()).filter(|_| is_plain);
    let usual = usual.unwrap_or(DEFAULT_DYNAMIC_TYPE).into();
    let number = number.unwrap_or(usual);
    if let Some(other) = static_name(number).filter(|_| is_plain && number != usual) {
        let cause = format!("payload type {number} means {other}, but the codec is {codec}");
        return Err(Error::invalid(key, cause, format!("use {usual}, or 96 to 127")));
    }
    // TS 29.414 6.2.3.1.6: the UP protocol has a dynamic payload type.
    let media =
        input::payload_type(key, number, if is_plain { 0 } else { FIRST_DYNAMIC_TYPE.into() })?;
    if events == Some(number) {
        let cause = format!("payload type {number} is the codec's");
        return Err(Error::invalid(events_key, cause, "give events a type of their own"));
    }
    let events =
        events.map(|number| input::payload_type(events_key, number, FIRST_DYNAMIC_TYPE.into()));
    Ok((media, events.transpose()?))
}
