//! The user plane between two switches after a handover (TS 29.007 11.1 to 11.5). Each clause
//! encodes the data on Nb UP and CLEARMODE "as for the TDM case", so the transport plays no part.

use nbgw_wire::csd::{RlpRate, RlpSdu, Service};

use super::RadioMode::{AGb, Geran, Utran};
use super::TransferCapability::{Rdi, Udi};
use super::{ChannelCoding, DataBearer, Framing};
use crate::{Error, ErrorKind, Result};

const MAX_SUBSTREAMS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub framing: Framing,
    /// Of the A interface.
    pub substreams: Option<u8>,
    /// The clause of TS 29.007 that prescribes the framing.
    pub clause: &'static str,
}

pub(super) fn choose(bearer: &DataBearer) -> Result<Choice> {
    let clause = match (bearer.source, bearer.target) {
        (_, AGb) => "11.1",
        (AGb, Utran) => "11.2",
        (AGb, Geran) if bearer.transparent => "11.3.1",
        (AGb, Geran) => "11.3.2",
        (Utran | Geran, Utran | Geran) => "11.4",
    };
    check_56k(bearer)?;
    let framing = match bearer.service() {
        _ if bearer.target == AGb => return a_interface(bearer, clause),
        Some(Service::NonTransparent(RlpRate { sdu: RlpSdu::Pair, .. })) => {
            Framing::AtrauDoublePrime
        }
        Some(Service::NonTransparent(_)) => Framing::AtrauPrime,
        _ => transparent_to_iu(bearer, clause)?,
    };
    Ok(Choice { framing, substreams: None, clause })
}

/// A-TRAU' but for the exceptions. It has no room for 32, 56 or 64 kbit/s that are not among them.
fn transparent_to_iu(bearer: &DataBearer, clause: &str) -> Result<Framing> {
    let DataBearer { rate, capability, source, target, .. } = *bearer;
    match (rate, capability) {
        (28_800 | 33_600, _) => Ok(Framing::AtrauPrime),
        (32_000, Udi) => Ok(Framing::I460),
        (32_000, Rdi) if source != AGb && target == Utran => Ok(Framing::I460),
        (56_000, Rdi) | (64_000, Udi) => Ok(Framing::Plain),
        _ => {
            let cause = format!("{rate} bit/s with capability `{capability}` has no framing");
            let usual = if rate == 56_000 { Rdi } else { Udi };
            Err(refusal("capability", &cause, clause, &format!("this rate goes with `{usual}`")))
        }
    }
}

fn a_interface(bearer: &DataBearer, clause: &'static str) -> Result<Choice> {
    let DataBearer { transparent, rate, coding, .. } = *bearer;
    let whole = |framing| Ok(Choice { framing, substreams: None, clause });
    // What one sub-stream carries: of user data, and of RLP frames.
    let (framing, user_rate, rlp_rate) = match (coding, rate) {
        // Without an IWF, the BSS splits and combines (TS 48.020 7).
        (ChannelCoding::F9_6 | ChannelCoding::F32_0, 56_000 | 64_000)
        | (ChannelCoding::F14_4, 64_000)
            if transparent =>
        {
            return whole(Framing::Plain);
        }
        (ChannelCoding::F32_0, 32_000) if transparent => return whole(Framing::I460),
        (ChannelCoding::F32_0, _) => {
            let cause = "TCH/F32.0 is for transparent 32, 56 and 64 kbit/s";
            return Err(refusal("coding", cause, clause, "give another channel coding"));
        }
        (ChannelCoding::F4_8, _) => (Framing::V110Narrow, 4800, 6000),
        (ChannelCoding::F9_6, _) => (Framing::V110, 9600, 12_000),
        _ => (Framing::Atrau, 14_400, 14_400),
    };
    let each = if transparent { user_rate } else { rlp_rate };
    let substreams = rate.div_ceil(each);
    if substreams > MAX_SUBSTREAMS || !(transparent || rate.is_multiple_of(each)) {
        let cause = format!("{rate} bit/s is not one to four sub-streams of {each} bit/s");
        return Err(refusal("rate", &cause, clause, "give another rate or channel coding"));
    }
    Ok(Choice { framing, substreams: Some(substreams as u8), clause })
}

fn check_56k(bearer: &DataBearer) -> Result<()> {
    let modes = [bearer.source, bearer.target];
    if !bearer.transparent || bearer.rate != 56_000 || !modes.contains(&AGb) {
        return Ok(());
    }
    let cause = match bearer.coding {
        ChannelCoding::F32_0 | ChannelCoding::F9_6 => return Ok(()),
        ChannelCoding::F14_4 if modes == [AGb, AGb] => return Ok(()),
        ChannelCoding::F14_4 => {
            "56 kbit/s on 4 x TCH/F14.4 goes through an IWF, and in Iu mode cannot"
        }
        _ => "56 kbit/s has no configuration with this channel coding",
    };
    Err(refusal("coding", cause, "11.5", "use `f32.0` or `f9.6`, which need no IWF"))
}

fn refusal(key: &str, cause: &str, clause: &str, remedy: &str) -> Error {
    Error::new(ErrorKind::Incompatible, format!("{cause} (TS 29.007 {clause})"), remedy).at(key)
}
