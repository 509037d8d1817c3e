//! The gateway's main job: 64 kbit/s between multiplexed Nb and a TDM timeslot.

use anyhow::Result;

use super::Scenario;
use crate::far::{FarEnds, Framing, NbClearmode, PeersEnd, PseudowireEnd, RtpEnd};
use crate::site::Site;

pub(crate) const TRUNK: Scenario = Scenario {
    name: "trunk",
    summary: "multiplexed Nb to CESoPSN, 5 ms packets",
    multiplexed: true,
    far_ends: |[nb, tdm]| towards(nb, PseudowireEnd::new(tdm, 5)),
    complete_call: |_| {},
    peers: &[],
    sockets_per_call: 2.0 + 1.0 / 31.0,
    fixed_load: 6200,
    loses_one_in: None,
    churn: 0.0,
    allowed_loss: 0.000_01,
};

pub(crate) const TRUNK_MIXED: Scenario = Scenario {
    name: "trunk-mixed",
    summary: "16 peers with three kinds of header, in no order, with loss and calls replaced",
    far_ends: |[nb, tdm]| {
        let framings = [Framing::Multiplexed, Framing::FullHeaders, Framing::SipI];
        Ok([Box::new(PeersEnd::new(&nb, 16, &framings)?), Box::new(PseudowireEnd::new(tdm, 5))])
    },
    loses_one_in: Some(1000),
    churn: 0.01,
    // What is left unsent, and up to half a second of each call that is replaced.
    allowed_loss: 0.001 + 0.01 * 0.5,
    ..TRUNK
};

pub(crate) const TRUNK_FULL: Scenario = Scenario {
    name: "trunk-full",
    summary: "multiplexed Nb with full headers, in no order, to CESoPSN",
    far_ends: |[nb, tdm]| {
        let peer = PeersEnd::new(&nb, 1, &[Framing::FullHeaders])?;
        Ok([Box::new(peer), Box::new(PseudowireEnd::new(tdm, 5))])
    },
    ..TRUNK
};

pub(crate) const TRUNK_1MS: Scenario = Scenario {
    name: "trunk-1ms",
    summary: "multiplexed Nb to CESoPSN, 1 ms pseudowire packets",
    far_ends: |[nb, tdm]| towards(nb, PseudowireEnd::new(tdm, 1)),
    fixed_load: 1860,
    ..TRUNK
};

pub(crate) const SATOP: Scenario = Scenario {
    name: "satop",
    summary: "multiplexed Nb to framed E1 in SAToP, 1 ms packets",
    far_ends: |[nb, tdm]| towards(nb, PseudowireEnd::satop(tdm)),
    ..TRUNK_1MS
};

fn towards(nb: Site, tdm: PseudowireEnd) -> Result<FarEnds> {
    Ok([Box::new(RtpEnd::new(nb, Framing::Multiplexed, NbClearmode::default())), Box::new(tdm)])
}
