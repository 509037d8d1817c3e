//! Codec names, with their payload types and clock rates.

use nbgw_engine::Codec;
use nbgw_wire::ids::PayloadType;
use nbgw_wire::speech::Family;

use super::{TerminationRequest, TerminationType, fmtp};
use crate::error::printable;
use crate::{Error, ErrorKind, Result, input};

/// The static payload types of RFC 3551 table 4 that telephony uses.
const STATIC_TYPES: [(u16, &str); 7] =
    [(0, "PCMU"), (3, "GSM"), (4, "G723"), (8, "PCMA"), (9, "G722"), (13, "CN"), (18, "G729")];

/// Codecs whose RTP clock is not 8 kHz.
const CLOCKS_KHZ: [(&str, u8); 5] =
    [("AMR-WB", 16), ("EVS", 16), ("opus", 48), (IUFP[0], 16), (IUFP[1], 16)];

/// Support mode with whatever frames its Initialisation lists.
const IUFP: [&str; 2] = ["IUFP", "VND.3GPP.IUFP"];

const FIRST_DYNAMIC_TYPE: u16 = 96;
const DEFAULT_DYNAMIC_TYPE: u16 = 97;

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

fn static_name(payload_type: u16) -> Option<&'static str> {
    STATIC_TYPES.iter().find(|(number, _)| *number == payload_type).map(|(_, name)| *name)
}

pub(super) fn family(name: &str) -> Option<Family> {
    Family::ALL.into_iter().find(|family| family.name().eq_ignore_ascii_case(name))
}

pub(super) fn resolve(request: &TerminationRequest, kind: TerminationType) -> Result<Codec> {
    let (name, clock_khz) = parse(request.codec_text()).ok_or_else(|| {
        let cause = format!("`{}` is not a codec", printable(request.codec_text()));
        Error::invalid("codec", cause, r#"write it as "PCMA" or "opus/48000", in whole kHz"#)
    })?;
    let has_up = matches!(kind, TerminationType::Nb | TerminationType::Iu);
    let parameters = request.fmtp.as_deref().unwrap_or_default();
    let one_channel = request.codec_text().split('/').nth(2).is_none_or(|count| count == "1");
    let readable = kind == TerminationType::Rtp && fmtp::unread_option(parameters).is_none();
    if let Some(family) = family(name).filter(|family| family.clock_khz() == clock_khz)
        && one_channel
        && (has_up || readable)
    {
        return fmtp::parse(family, parameters).map(Codec::Speech);
    }
    if has_up && IUFP.iter().any(|known| known.eq_ignore_ascii_case(name)) {
        return Ok(Codec::Sdus);
    }
    let known = [("CLEARMODE", Codec::Clearmode), ("PCMA", Codec::Pcma), ("PCMU", Codec::Pcmu)];
    match known.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        Some((_, codec)) if clock_khz == 8 => Ok(codec),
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

/// Reads an SDP encoding, `NAME[/RATE[/CHANNELS]]`, as its name and its clock in kHz.
fn parse(text: &str) -> Option<(&str, u8)> {
    let mut parts = text.split('/');
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.+".contains(c);
    let name = parts.next().filter(|name| !name.is_empty() && name.chars().all(allowed))?;
    let usual = CLOCKS_KHZ.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    let clock_khz = match parts.next() {
        Some(rate) => {
            let hertz: u32 = rate.parse().ok().filter(|hertz| hertz % 1000 == 0 && *hertz > 0)?;
            u8::try_from(hertz / 1000).ok()?
        }
        None => usual.map_or(8, |(_, khz)| *khz),
    };
    let channels = parts.next().is_none_or(|count| count.parse::<u8>().is_ok());
    (channels && parts.next().is_none() && text.len() <= 64).then_some((name, clock_khz))
}

pub(super) fn payload_type(
    request: &TerminationRequest,
    kind: TerminationType,
) -> Result<PayloadType> {
    if kind != TerminationType::Rtp {
        // TS 29.414 6.2.3.1.6: the UP protocol has a dynamic payload type.
        let number = request.payload_type.unwrap_or(DEFAULT_DYNAMIC_TYPE);
        return input::payload_type("payload_type", number, FIRST_DYNAMIC_TYPE);
    }
    let codec = request.codec_name();
    let usual = STATIC_TYPES.iter().find(|(_, name)| name.eq_ignore_ascii_case(codec));
    let usual = usual.map_or(DEFAULT_DYNAMIC_TYPE, |(number, _)| *number);
    let number = request.payload_type.unwrap_or(usual);
    if let Some(other) = static_name(number).filter(|_| number != usual) {
        let cause = format!("payload type {number} means {other}, but the codec is {codec}");
        return Err(Error::invalid("payload_type", cause, format!("use {usual}, or 96 to 127")));
    }
    input::payload_type("payload_type", number, 0)
}

pub(super) fn dtmf_payload_type(
    request: &TerminationRequest,
    media: PayloadType,
) -> Result<Option<PayloadType>> {
    let Some(number) = request.dtmf_payload_type else { return Ok(None) };
    let events = input::payload_type("dtmf_payload_type", number, FIRST_DYNAMIC_TYPE)?;
    if events == media {
        let cause = format!("payload type {number} is the codec's");
        return Err(Error::invalid("dtmf_payload_type", cause, "give events a type of their own"));
    }
    Ok(Some(events))
}
