//! The first reading: which flows are RTP, multiplexes or pseudowires, and what their streams carry.
//!
//! No header proves anything alone, as a quarter of all random datagrams start like RTP. What
//! counts is a packet that follows the one before it, in the sequence numbers of one of the three.

mod payload;
mod pseudowire;
mod stream;

use std::time::Duration;

use nbgw_model::rtcp::Compound;
use nbgw_wire::mux::{self, Entries};
use nbgw_wire::rtp;

use self::pseudowire::LineEvidence;
pub(crate) use self::stream::Profile;
use self::stream::StreamEvidence;
use crate::Map;
use crate::capture::{Flow, Packet, Udp};
use crate::line::Line;

/// How far ahead a sequence number may be, and still follow.
const MAX_STEP: u16 = 8;

/// A packet that follows adds two to a score, and any other takes one off. This score settles it.
const SETTLED: u8 = 8;

/// With so many more flows and streams, those that have shown nothing are forgotten.
const MAX_UNPROVED: usize = 1 << 17;

/// But not those heard this recently, or in a very busy capture none would live to its second packet.
const GRACE: Duration = Duration::from_millis(200);

/// A datagram that was captured in part is of use with an RTP header and one of UP, or a control word.
pub(crate) const LEAST_CAPTURED: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Carrier {
    Rtp,
    Multiplex,
    Pseudowire(Line, Span),
}

/// The times of the first packet and of the last.
pub(crate) type Span = (Duration, Duration);

pub(crate) struct Findings {
    pub carriers: Map<Flow, Carrier>,
    pub profiles: Map<Flow, Profile>,
}

#[derive(Clone, Copy, PartialEq)]
enum Guess {
    Pseudowire,
    Rtp,
    Multiplex,
}

impl Guess {
    /// A pseudowire with RTP headers is RTP too, so it comes first.
    const ALL: [Self; 3] = [Self::Pseudowire, Self::Rtp, Self::Multiplex];
}

#[derive(Default)]
struct FlowEvidence {
    packets: u32,
    last_at: Duration,
    scores: [u8; 3],
    settled: Option<Guess>,
    line: Option<Box<LineEvidence>>,
}

impl FlowEvidence {
    /// A flow too short to be settled is judged by what it has shown.
    fn verdict(&self) -> Option<Guess> {
        let score = |guess: &Guess| self.scores[*guess as usize];
        let best = Guess::ALL.into_iter().rev().max_by_key(score);
        self.settled.or(best.filter(|best| u32::from(score(best)) * 2 >= self.packets.max(3)))
    }
}

#[derive(Default)]
pub(crate) struct Discovery {
    flows: Map<Flow, FlowEvidence>,
    streams: Map<Flow, Box<StreamEvidence>>,
    /// The flows and streams that the last clearing left.
    proved: usize,
}

impl Discovery {
    pub(crate) fn handle_packet(&mut self, packet: &Packet<'_>) {
        let Some(udp) = packet.udp.filter(|udp| is_usable(udp) && rtcp(udp).is_none()) else {
            return;
        };
        if self.flows.len() + self.streams.len() > 2 * self.proved + MAX_UNPROVED {
            let since = packet.at.saturating_sub(GRACE);
            self.flows.retain(|_, flow| flow.verdict().is_some() || flow.last_at >= since);
            self.streams.retain(|_, stream| stream.is_worth_keeping(since));
            self.proved = self.flows.len() + self.streams.len();
        }
        let (flow, at) = (self.flows.entry(udp.flow).or_default(), packet.at);
        (flow.packets, flow.last_at) = (flow.packets.saturating_add(1), at);
        for guess in Guess::ALL {
            if flow.settled.is_some_and(|settled| settled != guess) {
                continue;
            }
            let follows = match guess {
                Guess::Pseudowire => LineEvidence::examine(&mut flow.line, &udp, at),
                Guess::Rtp => media(udp.payload).is_some_and(|packet| {
                    self.streams.entry(udp.flow).or_default().examine(&packet, udp.is_whole(), at)
                }),
                Guess::Multiplex => {
                    (flow.settled.is_some() || is_tiled(udp.payload))
                        && examine_entries(&mut self.streams, &udp, at)
                }
            };
            let score = &mut flow.scores[guess as usize];
            *score = if follows { score.saturating_add(2) } else { score.saturating_sub(1) };
            if *score >= SETTLED {
                flow.settled = Some(guess);
            }
        }
    }

    pub(crate) fn finish(self) -> Findings {
        let carrier = |(key, flow): (Flow, FlowEvidence)| {
            let carrier = match flow.verdict()? {
                Guess::Rtp => Carrier::Rtp,
                Guess::Multiplex => Carrier::Multiplex,
                Guess::Pseudowire => flow.line?.carrier()?,
            };
            Some((key, carrier))
        };
        // One Initialisation sets up both directions.
        let announced = |flow: Flow| self.streams.get(&flow)?.announced();
        let profiles = self.streams.iter().map(|(flow, stream)| {
            (*flow, stream.profile(announced(*flow).or_else(|| announced(flow.reversed()))))
        });
        Findings {
            profiles: profiles.collect(),
            carriers: self.flows.into_iter().filter_map(carrier).collect(),
        }
    }
}

fn examine_entries(
    streams: &mut Map<Flow, Box<StreamEvidence>>,
    udp: &Udp<'_>,
    at: Duration,
) -> bool {
    let mut follows = false;
    for entry in Entries(udp.payload).flatten().filter(|_| udp.is_whole()) {
        let stream = streams.entry(inner_flow(udp.flow, entry.header)).or_default();
        follows |= match entry.header.compressed {
            true => stream.examine_compressed(entry.pdu, at),
            false => media(entry.pdu).is_some_and(|packet| stream.examine(&packet, true, at)),
        };
    }
    follows
}

/// Whether entries fill the datagram exactly.
fn is_tiled(payload: &[u8]) -> bool {
    Entries(payload)
        .all(|entry| entry.is_ok_and(|it| it.header.compressed || media(it.pdu).is_some()))
}

pub(crate) fn is_usable(udp: &Udp<'_>) -> bool {
    udp.is_whole() || udp.captured >= LEAST_CAPTURED
}

pub(crate) fn rtcp<'a>(udp: &Udp<'a>) -> Option<Compound<'a>> {
    (rtp::is_rtcp(udp.payload) && udp.is_whole()).then(|| Compound::parse(udp.payload))?
}

/// An RTP packet that is not RTCP.
pub(crate) fn media(octets: &[u8]) -> Option<rtp::Packet<'_>> {
    rtp::Packet::parse(octets).filter(|_| !rtp::is_rtcp(octets))
}

/// The flow that an entry would have without its multiplex (TS 29.414 6.4.2.3).
pub(crate) fn inner_flow(outer: Flow, header: mux::Header) -> Flow {
    outer.with_ports(header.source_id.port().0, header.mux_id.port().0)
}
