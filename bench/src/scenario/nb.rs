//! A transit gateway: 64 kbit/s between two multiplexed Nb bearers.

use super::Scenario;
use crate::far::{FarEnd, Framing, NbClearmode, RtpEnd};
use crate::site::Site;

pub(super) const NB_TO_NB: Scenario = Scenario {
    name: "nb-nb",
    summary: "Nb to Nb, multiplexed on both sides, 5 ms frames",
    multiplexed: true,
    far_ends: |sites| sites.map(far_end),
    complete_call: |_| {},
    peers: &[],
    sockets_per_call: 4.0,
    light_load: 4000,
};

fn far_end(site: Site) -> Box<dyn FarEnd> {
    Box::new(RtpEnd::new(site, Framing::Multiplexed, NbClearmode::default()))
}
