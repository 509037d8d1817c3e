//! A transit gateway: 64 kbit/s or speech between two multiplexed Nb bearers.

use super::{Scenario, TRUNK};
use crate::far::{FarEnd, Framing, NbAmr, NbClearmode, RtpEnd};
use crate::site::Site;

pub(super) const NB_TO_NB: Scenario = Scenario {
    name: "nb-nb",
    summary: "Nb to Nb, multiplexed on both sides, 5 ms frames",
    far_ends: |sites| Ok(sites.map(far_end)),
    sockets_per_call: 4.0,
    ..TRUNK
};

pub(crate) const NB_AMR: Scenario = Scenario {
    name: "nb-amr",
    summary: "AMR in multiplexed Nb on both sides, with DTX, mode changes and two RFCI tables",
    far_ends: |[a, b]| {
        Ok([
            Box::new(RtpEnd::new(a, Framing::Multiplexed, NbAmr::<false>::default())),
            Box::new(RtpEnd::new(b, Framing::Multiplexed, NbAmr::<true>::default())),
        ])
    },
    // A call has a seventh of a trunk's frames.
    fixed_load: 20_000,
    ..NB_TO_NB
};

fn far_end(site: Site) -> Box<dyn FarEnd> {
    Box::new(RtpEnd::new(site, Framing::Multiplexed, NbClearmode::default()))
}
