//! A 3G call's conversion of framing, which osmo-mgw can do too.

use super::{Scenario, TRUNK};
use crate::far::{Framing, IuAmr, RtpAmr, RtpEnd};
use crate::subject::Kind;

pub(crate) const IU_AMR: Scenario = Scenario {
    name: "iu-amr",
    summary: "Iu UP to octet-aligned AMR in RTP, 12.2 kbit/s",
    multiplexed: false,
    far_ends: |[iu, rtp]| {
        Ok([
            Box::new(RtpEnd::new(iu, Framing::Plain, IuAmr::default())),
            Box::new(RtpEnd::new(rtp, Framing::Plain, RtpAmr::default())),
        ])
    },
    peers: &[Kind::OsmoMgw],
    sockets_per_call: 4.0,
    fixed_load: 300,
    ..TRUNK
};
