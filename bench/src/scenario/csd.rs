//! The data call with the most coding: every 64 kbit/s frame, both ways, is a full A-TRAU frame.

use anyhow::Result;
use serde_json::json;

use super::{Scenario, TRUNK};
use crate::far::{AtrauEnd, FarEnds, Framing, IuData, RtpEnd};
use crate::site::Site;

pub(crate) const CSD: Scenario = Scenario {
    name: "csd",
    summary: "57.6 kbit/s of RLP frames, from multiplexed Iu to A-TRAU' on CESoPSN",
    far_ends,
    complete_call: |call| call["data"] = json!({ "mode": "non-transparent", "rate": 57_600 }),
    fixed_load: 4030,
    ..TRUNK
};

fn far_ends([iu, tdm]: [Site; 2]) -> Result<FarEnds> {
    Ok([
        Box::new(RtpEnd::new(iu, Framing::Multiplexed, IuData::default())),
        Box::new(AtrauEnd::new(tdm)),
    ])
}
