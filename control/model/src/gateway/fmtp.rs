//! The format parameters of AMR and AMR-WB (RFC 4867 8.1) and of EVS (TS 26.445 A.3.1), and the
//! answer to them (RFC 4867 8.3.1).

use nbgw_engine::Codec;
use nbgw_wire::speech::{Bandwidth, Family, Format, FrameType, Modes, Packing};

use super::{Call, TerminationRequest};
use crate::error::printable;
use crate::{Error, Result};

/// The rates of EVS primary mode in kbit/s, by rate field.
const EVS_RATES: [f64; 12] = [5.9, 7.2, 8.0, 9.6, 13.2, 16.4, 24.4, 32.0, 48.0, 64.0, 96.0, 128.0];
const BANDWIDTHS: [(&str, Bandwidth); 4] = [
    ("nb", Bandwidth::Narrow),
    ("wb", Bandwidth::Wide),
    ("swb", Bandwidth::SuperWide),
    ("fb", Bandwidth::Full),
];

/// What an answer repeats. Any other parameter is left out of it.
const REPEATED: [&str; 15] = [
    "octet-align",
    "crc",
    "robust-sorting",
    "interleaving",
    "mode-set",
    "mode-change-period",
    "mode-change-capability",
    "mode-change-neighbor",
    "max-red",
    "br",
    "bw",
    "hf-only",
    "cmr",
    "dtx",
    "evs-mode-switch",
];
/// What an answer repeats under the name of the other direction.
const MIRRORED: [[&str; 2]; 2] = [["br-send", "br-recv"], ["bw-send", "bw-recv"]];

/// Goes before parameters that leave the packing unsaid, where it is taken to be the other side's.
/// The first name marks the second as ours.
pub(super) const ASSUMED: &str = "x-assumed;octet-align=1;";

/// The parameters alone, if they were pasted with the start of their SDP line.
pub(super) fn without_prefix(fmtp: &str) -> &str {
    let Some((first, rest)) = fmtp.trim_start().split_once([' ', '\t']) else { return fmtp };
    let first = first.to_ascii_lowercase();
    let number = first.trim_start_matches("a=").trim_start_matches("fmtp:");
    // A parameter may be a bare number, but then the next follows a semicolon.
    if number.parse::<u8>().is_ok() && !rest.trim_start().starts_with(';') {
        rest.trim_start()
    } else {
        fmtp
    }
}

/// Each name, in lower case, with its value. A name alone means 1.
fn parameters(fmtp: &str) -> impl Iterator<Item = (String, &str)> {
    fmtp.split(';').filter(|item| !item.trim().is_empty()).map(|item| {
        let (name, value) = item.split_once('=').unwrap_or((item, "1"));
        (name.trim().to_ascii_lowercase(), value.trim())
    })
}

pub(super) fn value<'a>(fmtp: &'a str, name: &str) -> Option<&'a str> {
    parameters(fmtp).filter(|(other, _)| other == name).map(|(_, value)| value).last()
}

/// Whether payloads of `codec` are laid out alike under both sets of parameters.
pub(super) fn same_layout(codec: &str, a: &str, b: &str) -> bool {
    // Each with its default: RFC 4867 8.1, TS 26.445 A.3.1, RFC 3952 and RFC 5577.
    let decisive: &[(&str, &str)] = match &*codec.to_ascii_uppercase() {
        "AMR" | "AMR-WB" => &[
            ("crc", "0"),
            ("robust-sorting", "0"),
            ("interleaving", ""),
            ("channels", "1"),
            ("octet-align", "0"),
        ],
        "EVS" => &[("hf-only", "0"), ("ch-send", "1"), ("ch-recv", "1")],
        "ILBC" => &[("mode", "30")],
        "G7221" => &[("bitrate", "")],
        _ => &[],
    };
    decisive.iter().all(|&(name, default)| {
        // The options that the gateway does not read imply octet alignment.
        let is_implied =
            name == "octet-align" && unread_option(a).is_some_and(|it| !it.starts_with("ch"));
        is_implied || value(a, name).unwrap_or(default) == value(b, name).unwrap_or(default)
    })
}

pub(super) fn without_mode_set(fmtp: &str) -> String {
    let others = fmtp.split(';').filter(|item| value(item, "mode-set").is_none());
    others.collect::<Vec<_>>().join(";")
}

/// The peer's parameters, with only those modes that ours allow. `None` if that leaves none.
pub(super) fn narrowed(theirs: &str, ours: &str) -> Option<String> {
    let Some(allowed) = value(ours, "mode-set") else { return Some(theirs.into()) };
    let offered = value(theirs, "mode-set").unwrap_or(allowed);
    let common = offered
        .split(',')
        .map(str::trim)
        .filter(|it| allowed.split(',').any(|mode| mode.trim() == *it));
    let common = common.collect::<Vec<_>>().join(",");
    if value(theirs, "mode-set") == Some(&common) {
        return Some(theirs.into());
    }
    (!common.is_empty()).then(|| {
        format!("{};mode-set={common}", without_mode_set(theirs))
            .trim_start_matches([';', ' '])
            .into()
    })
}

/// The first option that gives payloads a layout which the gateway does not read.
pub(super) fn unread_option(fmtp: &str) -> Option<String> {
    let unread = |(name, value): &(String, &str)| match name.as_str() {
        "crc" | "robust-sorting" => *value != "0",
        "channels" | "ch-send" | "ch-recv" => *value != "1",
        name => name == "interleaving",
    };
    parameters(fmtp).find(unread).map(|(name, value)| format!("{name}={}", printable(value)))
}

/// Parameters that are unknown, or that ask nothing of a gateway, are ignored.
pub(super) fn parse(family: Family, fmtp: &str) -> Result<Format> {
    let mut format = Format::new(family);
    let (is_evs, mut rates) = (family == Family::Evs, Modes::default());
    // The mode set of EVS is that of its AMR-WB IO mode.
    let listed = if is_evs { Family::AmrWb } else { family };
    let mut modes = listed.modes();
    for (name, value) in parameters(fmtp) {
        let wrong = |remedy: &str| {
            let cause = format!("{} has no `{name}={}`", family.name(), printable(value));
            Error::invalid("fmtp", cause, remedy)
        };
        let flag = || flag(value).ok_or_else(|| wrong("give 0 or 1"));
        match (name.as_str(), is_evs) {
            // Left unread, it could hide a parameter that decides how payloads are laid out.
            (name, _) if is_pasted(name, value) => {
                let cause =
                    format!("`{}={}` is not one parameter", printable(name), printable(value));
                return Err(Error::invalid(
                    "fmtp",
                    cause,
                    r#"write it as "octet-align=1; mode-set=7""#,
                ));
            }
            ("mode-set", _) => {
                let remedy = format!("list modes from 0 to {}", listed.modes().iter().count() - 1);
                modes = mode_set(listed, value).ok_or_else(|| wrong(&remedy))?;
            }
            ("mode-change-period" | "mode-change-capability", _) if !matches!(value, "1" | "2") => {
                return Err(wrong("give 1 or 2"));
            }
            ("octet-align", false) if flag()? => format.packing = Packing::OctetAligned,
            ("hf-only", true) if flag()? => format.packing = Packing::HeaderFull,
            ("cmr", true) if value == "-1" => format.primary_requests = false,
            ("cmr", true) => {
                format.request_in_every_packet = flag().map_err(|_| wrong("give -1, 0 or 1"))?
            }
            ("br" | "br-send" | "br-recv", true) => {
                rates = rates
                    | rate_range(value).ok_or_else(|| {
                        wrong("give a rate in kbit/s, or a range such as 5.9-24.4")
                    })?;
            }
            // Requests ask the peer what to send.
            ("bw" | "bw-send", true) => {
                format.bandwidth = widest(value)
                    .ok_or_else(|| wrong("give nb, wb, swb or fb, or a range such as nb-swb"))?;
            }
            _ => {}
        }
    }
    let rates = if is_evs && rates.is_empty() { family.own_modes() } else { rates };
    Ok(Format { modes: modes | rates, ..format })
}

/// Whether a parameter that matters has ended up inside another's name or value.
fn is_pasted(name: &str, value: &str) -> bool {
    let item = format!("{name}={value}").to_ascii_lowercase();
    !REPEATED.contains(&name)
        && ["octet-align=", "mode-set=", "hf-only="].iter().any(|it| item.contains(it))
}

fn flag(value: &str) -> Option<bool> {
    matches!(value, "0" | "1").then_some(value == "1")
}

fn mode_set(family: Family, list: &str) -> Option<Modes> {
    let mode = |code: &str| FrameType::new(family, code.trim().parse().ok()?);
    list.split(',').map(|code| mode(code).filter(|mode| mode.is_speech())).collect()
}

fn rate_range(range: &str) -> Option<Modes> {
    let (low, high) = range.split_once('-').unwrap_or((range, range));
    let code = |rate: &str| EVS_RATES.iter().position(|known| rate.trim().parse() == Ok(*known));
    let codes = code(low)? as u8..=code(high)? as u8;
    let modes: Modes = codes.filter_map(|code| FrameType::new(Family::Evs, code)).collect();
    (!modes.is_empty()).then_some(modes)
}

fn widest(range: &str) -> Option<Bandwidth> {
    let named = |name: &str| BANDWIDTHS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    let (low, high) = range.split_once('-').unwrap_or((range, range));
    named(low).and(named(high)).map(|(_, bandwidth)| *bandwidth)
}

impl TerminationRequest {
    /// The format parameters, less what the gateway has only assumed.
    pub fn stated_fmtp(&self) -> Option<&str> {
        Some(self.fmtp.as_deref()?.trim_start_matches(ASSUMED))
    }
}

impl Call {
    /// The format parameters to answer the peer of the termination at `position` with: its own, and
    /// if it named no mode set, that of the other terminations.
    pub fn fmtp_answer(&self, position: usize) -> Option<String> {
        let termination = self.terminations.get(position)?;
        let offer = termination.request.stated_fmtp();
        let Codec::Speech(format) = termination.bearer()?.spec.codec else {
            return offer.map(str::to_owned);
        };
        let answered = |(name, value): (String, &str)| {
            let mirrored = MIRRORED
                .iter()
                .find_map(|pair| Some(pair[1 - pair.iter().position(|n| *n == name)?]));
            let name = mirrored.or(REPEATED.into_iter().find(|known| *known == name))?;
            Some(format!("{name}={value}"))
        };
        let mut answer: Vec<_> =
            parameters(offer.unwrap_or_default()).filter_map(answered).collect();
        let all = format.modes & (Family::Amr.modes() | Family::AmrWb.modes());
        let codecs = self.terminations.iter().filter_map(|other| Some(other.bearer()?.spec.codec));
        let common = common_modes(all, codecs);
        if common != all && !answer.iter().any(|item| item.starts_with("mode-set=")) {
            let codes: Vec<_> = common.iter().map(|mode| mode.code().to_string()).collect();
            answer.push(format!("mode-set={}", codes.join(",")));
        }
        (!answer.is_empty()).then(|| answer.join("; "))
    }
}

/// Those of `modes` that all of `codecs` have, leaving out any codec that would leave none.
pub(super) fn common_modes(modes: Modes, codecs: impl Iterator<Item = Codec>) -> Modes {
    codecs.fold(modes, |common, codec| match codec {
        Codec::Speech(other) if !(common & other.modes).is_empty() => common & other.modes,
        _ => common,
    })
}
