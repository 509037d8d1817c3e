//! The gateway's main job: 64 kbit/s between multiplexed Nb and a TDM timeslot.

use super::Scenario;
use crate::far::{FarEnd, Framing, NbClearmode, PseudowireEnd, RtpEnd};
use crate::site::Site;

pub(crate) const TRUNK: Scenario = Scenario {
    name: "trunk",
    summary: "multiplexed Nb to CESoPSN, 5 ms packets",
    multiplexed: true,
    far_ends: far_ends::<5>,
    complete_call: |_| {},
    peers: &[],
    sockets_per_call: 2.0 + 1.0 / 31.0,
    light_load: 4000,
};

pub(super) const TRUNK_1MS: Scenario = Scenario {
    name: "trunk-1ms",
    summary: "multiplexed Nb to CESoPSN, 1 ms pseudowire packets",
    far_ends: far_ends::<1>,
    light_load: 2000,
    ..TRUNK
};

fn far_ends<const PACKET_MS: usize>([nb, tdm]: [Site; 2]) -> [Box<dyn FarEnd>; 2] {
    [
        Box::new(RtpEnd::new(nb, Framing::Multiplexed, NbClearmode::default())),
        Box::new(PseudowireEnd::new(tdm, PACKET_MS)),
    ]
}
