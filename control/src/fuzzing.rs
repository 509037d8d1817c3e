//! What the targets in `fuzz/` need of this crate's private parts.

use std::time::Duration;

use nbgw_engine::{BearerStats, Nanos};
use nbgw_model::rtcp::{Compound, Offer, Session, Stream};
use nbgw_signalling::ipbcp::bctp;
use nbgw_signalling::sdp::Description;
use nbgw_wire::ids::Port;

pub use crate::signalling::fuzzing::h248;
pub use crate::state::fuzzing::{journal, journal_of};
use crate::{Config, Gateway, Offline};

/// The stream that [`rtcp`] takes for its own.
pub const OWN_SSRC: u32 = 1;

/// Says whether the packet is taken. The report that follows it must be readable.
pub fn rtcp(datagram: &[u8]) -> bool {
    let Some(compound) = Compound::parse(datagram) else { return false };
    let stream = Stream {
        now: Nanos::from_millis(1250),
        wall_clock: Duration::from_secs(1_700_000_000),
        local: ([127, 0, 0, 1], 16384).into(),
        ssrc: OWN_SSRC,
        clock_khz: 8,
        offer: Some(Offer { port: Port(2002), full: true, compressed: true }),
        stats: BearerStats::default(),
    };
    let mut session = Session::new(Nanos::from_millis(5000));
    session.handle(&compound, Nanos::from_millis(1000), &stream);
    let report = session.report(&stream, &mut fastrand::Rng::with_seed(1));
    assert!(Compound::parse(&report).is_some());
    true
}

/// Says whether the octets are SDP or IPBCP. What is written of a description must be readable.
pub fn sdp(octets: &[u8]) -> bool {
    let is_ipbcp = matches!(bctp::Pdu::parse(octets), Ok(bctp::Pdu::Ipbcp(_)));
    let Ok(alternatives) = Description::parse_alternatives(&String::from_utf8_lossy(octets)) else {
        return is_ipbcp;
    };
    for description in alternatives {
        description.audio_address();
        for format in description.media.iter().flat_map(|media| &media.formats) {
            format.listed(None);
        }
        Description::parse(&description.to_string()).expect("our own SDP");
    }
    true
}

/// Gives the replies. Connection ids count from 1.
pub fn mgcp(config: &Config, mut gateway: Gateway<Offline>, datagrams: &[&[u8]]) -> Vec<Vec<u8>> {
    let settings = config.mgcp.clone().expect("a configuration with [mgcp]");
    let mut server = nbgw_signalling::mgcp::Server::new(settings, &gateway, 0);
    let (agent, mut replies) = (([127, 0, 0, 2], 2727).into(), Vec::new());
    for datagram in datagrams {
        server.handle_datagram(&mut gateway, agent, datagram, |reply| replies.push(reply));
        while server.is_busy() {
            replies.extend(server.resume(&mut gateway).map(|(_, reply)| reply));
        }
        gateway.run_until(gateway.elapsed() + Duration::from_millis(1));
    }
    replies
}
