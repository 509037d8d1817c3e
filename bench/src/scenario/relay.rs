//! Plain G.711 RTP on both sides, which every subject can carry.

use super::{Scenario, TRUNK};
use crate::far::{FarEnd, Framing, Pcma, RtpEnd};
use crate::site::Site;
use crate::subject::Kind;

pub(crate) const RELAY: Scenario = Scenario {
    name: "relay",
    summary: "plain G.711 RTP, 5 ms packets",
    multiplexed: false,
    far_ends: |sites| Ok(sites.map(far_end::<40>)),
    peers: &[Kind::Rtpengine, Kind::OsmoMgw, Kind::Kernel],
    sockets_per_call: 4.0,
    fixed_load: 120,
    ..TRUNK
};

pub(super) const RELAY_20MS: Scenario = Scenario {
    name: "relay-20ms",
    summary: "plain G.711 RTP, 20 ms packets",
    far_ends: |sites| Ok(sites.map(far_end::<160>)),
    fixed_load: 400,
    ..RELAY
};

fn far_end<const OCTETS: usize>(site: Site) -> Box<dyn FarEnd> {
    Box::new(RtpEnd::new(site, Framing::Plain, Pcma::<OCTETS>::default()))
}
