//! The kinds of call that the bench can load a gateway with. A new kind is a module here, with a
//! `Media` or a `FarEnd` of its own if no existing one fits.

mod csd;
mod iu_amr;
mod nb;
mod relay;
mod transcode;
mod trunk;

use anyhow::Result;
use serde_json::Value;

pub(crate) use self::csd::CSD;
pub(crate) use self::iu_amr::IU_AMR;
pub(crate) use self::nb::NB_AMR;
pub(crate) use self::relay::RELAY;
pub(crate) use self::transcode::bare_codec_cost;
pub(crate) use self::trunk::{SATOP, TRUNK, TRUNK_1MS, TRUNK_FULL, TRUNK_MIXED};
use crate::far::FarEnds;
use crate::site::Site;
use crate::subject::Kind;

pub(crate) const ALL: &[&Scenario] = &[
    &TRUNK,
    &TRUNK_MIXED,
    &TRUNK_FULL,
    &TRUNK_1MS,
    &SATOP,
    &nb::NB_TO_NB,
    &NB_AMR,
    &CSD,
    &RELAY,
    &relay::RELAY_20MS,
    &IU_AMR,
    &transcode::TRANSCODE,
];

#[derive(Debug)]
pub(crate) struct Scenario {
    pub name: &'static str,
    pub summary: &'static str,
    /// Whether the Nb side is multiplexed, which the peers cannot do.
    pub multiplexed: bool,
    pub far_ends: fn([Site; 2]) -> Result<FarEnds>,
    /// Adds keys beside `terminations` to each call.
    pub complete_call: fn(&mut Value),
    /// The subjects other than nbgw and the echo that can carry such calls.
    pub peers: &'static [Kind],
    /// What a subject on kernel sockets needs: two for each port block, and one for each circuit.
    pub sockets_per_call: f64,
    /// The calls at which it is compared: every subject carries them, with time to spare.
    pub fixed_load: u32,
    /// One packet of media in so many is left unsent.
    pub loses_one_in: Option<u64>,
    /// The share of the calls that is replaced each second.
    pub churn: f64,
    /// The share of the frames that may be lost.
    pub allowed_loss: f64,
}

pub(crate) fn named(name: &str) -> Option<&'static Scenario> {
    ALL.iter().copied().find(|scenario| scenario.name == name)
}
