//! Circuit-switched data bearers: what one is, the framing it takes, and the RAB that it needs.

mod capability;
mod choice;
mod qos;
mod request;
#[cfg(test)]
mod tests;

use nbgw_wire::csd::assumed::RateCodes;
use nbgw_wire::csd::atrau::RateCode;
use nbgw_wire::csd::{RlpRate, RlpSdu, Service, UserRate};

use self::capability::BearerCapability;
pub use self::choice::Choice;
pub use self::qos::RabQos;
pub use self::request::*;
use crate::error::{printable, within};
use crate::{Error, ErrorKind, Result};

/// The non-transparent rates of UTRAN (TS 29.007 12.2, note 1).
const UTRAN_RLP_RATES: [u32; 3] = [14_400, 28_800, 57_600];

/// A [`DataRequest`] with its defaults, and known to be one that the standard allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataBearer {
    pub transparent: bool,
    /// The user rate, or the highest RAB subflow combination bit rate.
    pub rate: u32,
    pub capability: TransferCapability,
    pub source: RadioMode,
    pub target: RadioMode,
    pub coding: ChannelCoding,
    pub codes: RateCodes,
}

impl DataBearer {
    /// The bearer, and the framing that TS 29.007 prescribes for it.
    pub fn resolve(request: &DataRequest) -> Result<(Self, Choice)> {
        let element = request.bearer_capability.as_deref().map(BearerCapability::parse);
        let element = element.transpose()?;
        let mode = request.mode.or(element.map(|element| element.mode));
        let mode = mode.filter(|mode| *mode != DataMode::Off).ok_or_else(|| {
            Error::missing(
                "mode",
                "give `transparent` or `non-transparent`, or a bearer capability",
            )
        })?;
        let transparent = mode == DataMode::Transparent;
        let rate = request.rate.or(element.map(|e| offered_rate(e, transparent, request)));
        let rate = rate.ok_or_else(|| Error::missing("rate", "give it in bit/s, such as 28800"))?;
        let rate = within("rate", rate, 300..=64_000)?;
        let coding = request.coding.unwrap_or_else(|| usual_coding(transparent, rate));
        // UTRAN has no channel coding, so one that is given is the source's.
        let as_given = transparent || request.target == Some(RadioMode::Utran);
        let rate = if as_given { rate } else { subflow_rate(rate, coding) };
        let in_utran = transparent || UTRAN_RLP_RATES.contains(&rate);
        let bearer = Self {
            transparent,
            rate,
            capability: (request.capability.or(element.map(|element| element.capability)))
                .unwrap_or_else(|| usual_capability(transparent, rate)),
            source: request.source.unwrap_or(RadioMode::Utran),
            target: (request.target).unwrap_or(if in_utran {
                RadioMode::Utran
            } else {
                RadioMode::Geran
            }),
            coding,
            codes: rate_codes(request)?,
        };
        bearer.check_rate()?;
        Ok((bearer, choice::choose(&bearer)?))
    }

    pub fn mode(&self) -> DataMode {
        if self.transparent { DataMode::Transparent } else { DataMode::NonTransparent }
    }

    /// `None` for a rate that only A/Gb mode has.
    pub fn service(&self) -> Option<Service> {
        match self.transparent {
            true => UserRate::new(self.rate).map(Service::Transparent),
            false => RlpRate::new(self.rate).map(Service::NonTransparent),
        }
    }

    /// The non-transparent rates that the RAB has, highest first.
    pub fn subflow_rates(&self) -> impl Iterator<Item = RlpRate> {
        let highest = RlpRate::new(self.rate).filter(|_| !self.transparent);
        let in_utran = self.target == RadioMode::Utran
            || (self.target, self.source) == (RadioMode::AGb, RadioMode::Utran);
        highest.into_iter().flat_map(move |highest| {
            let rates =
                (1..=highest.channels).rev().map(move |n| RlpRate { channels: n, ..highest });
            let skipped = RlpRate { sdu: RlpSdu::Single, channels: 3 };
            rates.filter(move |rate| *rate == highest || !(in_utran && *rate == skipped))
        })
    }

    /// Whether 56 kbit/s goes through an IWF in A/Gb mode (TS 29.007 11.5).
    pub(crate) fn has_iwf_at_56k(&self) -> bool {
        let in_gsm = [self.source, self.target].contains(&RadioMode::AGb);
        self.transparent && self.rate == 56_000 && self.coding == ChannelCoding::F14_4 && in_gsm
    }

    /// A transparent rate survives a handover, so both modes must have it. A non-transparent one
    /// is the target's.
    fn check_rate(&self) -> Result<()> {
        let rate = self.rate;
        let all_gsm = (self.source, self.target) == (RadioMode::AGb, RadioMode::AGb);
        let (cause, remedy) = match (self.transparent, self.target) {
            (true, _) if !all_gsm && self.service().is_none() => (
                format!("Iu mode has no transparent bearer of {rate} bit/s (TS 29.007 12.3)"),
                "give 28800, 32000, 33600, 56000 or 64000",
            ),
            (false, RadioMode::Utran) if !UTRAN_RLP_RATES.contains(&rate) => (
                format!("UTRAN has no non-transparent bearer of {rate} bit/s (TS 29.007 12.2)"),
                "give 14400, 28800 or 57600",
            ),
            (false, RadioMode::Geran) if self.service().is_none() => (
                format!("Iu mode has no non-transparent bearer of {rate} bit/s (TS 29.007 12.2)"),
                "give one to four times 12000 or 14400",
            ),
            _ => return Ok(()),
        };
        Err(Error::invalid("rate", cause, remedy))
    }
}

/// TR 23.910 5.2.1: the highest rate that is not above the one wanted, and at least the lowest.
fn offered_rate(element: BearerCapability, transparent: bool, request: &DataRequest) -> u32 {
    if transparent {
        return element.user_rate;
    }
    let wanted = element.wanted_rate.unwrap_or(element.user_rate.min(9600));
    let rates: &[u32] = match (request.target, request.coding) {
        (Some(RadioMode::Utran), _) => &UTRAN_RLP_RATES,
        (_, Some(ChannelCoding::F4_8)) => &[4800, 9600, 14_400, 19_200],
        (_, Some(ChannelCoding::F9_6)) => &[9600, 19_200, 28_800, 38_400],
        (None, _) => &UTRAN_RLP_RATES,
        (_, None) => return wanted.max(4800),
        (_, Some(_)) => &[14_400, 28_800, 43_200, 57_600],
    };
    rates.iter().copied().rfind(|rate| *rate <= wanted).unwrap_or(rates[0])
}

/// TS 29.007 12.2: with 240-bit RLP frames, the RAB is a quarter faster than the user rate.
fn subflow_rate(rate: u32, coding: ChannelCoding) -> u32 {
    let short_frames = matches!(coding, ChannelCoding::F4_8 | ChannelCoding::F9_6);
    if short_frames && !rate.is_multiple_of(6000) && rate.is_multiple_of(4800) {
        return rate / 4 * 5;
    }
    rate
}

fn usual_coding(transparent: bool, rate: u32) -> ChannelCoding {
    match rate {
        ..=6000 => ChannelCoding::F4_8,
        9600 | 19_200 => ChannelCoding::F9_6,
        32_000 | 56_000 | 64_000 if transparent => ChannelCoding::F32_0,
        _ if transparent || rate.is_multiple_of(14_400) => ChannelCoding::F14_4,
        _ => ChannelCoding::F9_6,
    }
}

/// TR 23.910 5.1.1.
fn usual_capability(transparent: bool, rate: u32) -> TransferCapability {
    match rate {
        56_000 if transparent => TransferCapability::Rdi,
        28_800 | 33_600 if transparent => TransferCapability::Audio,
        _ => TransferCapability::Udi,
    }
}

fn rate_codes(request: &DataRequest) -> Result<RateCodes> {
    let mut codes = RateCodes::default();
    for (key, code) in &request.rate_codes {
        let rate = key.parse().ok().and_then(RlpRate::new);
        let rate = rate.filter(|rate| RateCodes::is_assumed(*rate)).ok_or_else(|| {
            let cause = format!("`{}` is not a rate whose code is assumed", printable(key));
            let remedy = "use 12000, 24000, 36000, 43200 or 48000";
            Error::new(ErrorKind::UnknownKey, cause, remedy).at(key).at("rate_codes")
        })?;
        let code = within(key, *code, 0..=15).map_err(|error| error.at("rate_codes"))?;
        codes.set(rate, RateCode(code as u8));
    }
    for family in [RlpSdu::Single, RlpSdu::Pair].map(|sdu| codes.of(sdu)) {
        if let Some(at) = (1..family.len()).find(|at| family[..*at].contains(&family[*at])) {
            let cause = format!("two rates of one SDU size would have the code {}", family[at].0);
            return Err(Error::invalid("rate_codes", cause, "give each its own"));
        }
    }
    Ok(codes)
}
