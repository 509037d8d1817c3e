//! The second reading: counts each stream and multiplex, now that their kinds are known.

mod multiplex;
mod pseudowire;
mod sequence;
mod stream;
mod timeline;
mod up;

use std::time::Duration;

use nbgw_model::rtcp::Compound;
use nbgw_wire::mux::Entries;
use nbgw_wire::rtp;

use self::multiplex::MultiplexMeter;
use self::stream::StreamMeter;
use crate::capture::{Flow, Packet, Tally, Udp};
use crate::codec::Format;
use crate::discover::{self, Carrier, Findings, Profile, Span};
use crate::line::Line;
use crate::report::{Negotiation, Report, Stream, Summary, Timeline};
use crate::{Detail, Map};

/// The Selection field (TS 29.414 6.4.3.3).
const SELECTIONS: [&str; 4] = ["plain", "multiplexed", "compressed", "reserved"];

/// Sees a capture's contents in time order.
pub trait Observer {
    /// Any packet but a multiplex.
    fn handle_packet(&mut self, _: &Packet<'_>) -> anyhow::Result<()> {
        Ok(())
    }

    /// An RTP packet from a multiplex, as it would have been sent without.
    fn handle_entry(&mut self, _at: Duration, _: &Udp<'_>) -> anyhow::Result<()> {
        Ok(())
    }

    fn handle_sound(&mut self, _: &Sound<'_>) -> anyhow::Result<()> {
        Ok(())
    }
}

/// The media of one packet, without its headers. Duplicates are left out.
pub struct Sound<'a> {
    pub(crate) stream: usize,
    pub(crate) at: Duration,
    pub(crate) timestamp: u32,
    pub(crate) clock_hz: f64,
    pub(crate) content: Content,
    pub(crate) payload: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Content {
    Rtp { format: Format, good: bool },
    Line(Line),
}

pub(crate) struct Meter<'a, 'b> {
    findings: Findings,
    observers: &'a mut [&'b mut dyn Observer],
    epoch: Duration,
    summary: Summary,
    timeline: Option<Timeline>,
    streams: Numbered<StreamMeter>,
    multiplexes: Numbered<MultiplexMeter>,
    negotiations: Numbered<Negotiation>,
    /// By stream. RTCP may come before its stream does.
    rtcp_packets: Map<Flow, u64>,
    /// A compressed PDU with its whole header.
    expanded: Vec<u8>,
}

/// Items by flow, numbered from 1 as they appear.
struct Numbered<T> {
    places: Map<Flow, usize>,
    items: Vec<T>,
}

impl<T> Numbered<T> {
    fn new() -> Self {
        Self { places: Map::default(), items: Vec::new() }
    }

    fn get(&mut self, flow: Flow) -> Option<&mut T> {
        self.places.get(&flow).map(|place| &mut self.items[*place])
    }

    fn place(&mut self, flow: Flow, new: impl FnOnce(usize) -> T) -> usize {
        *self.places.entry(flow).or_insert_with(|| {
            self.items.push(new(self.items.len() + 1));
            self.items.len() - 1
        })
    }
}

impl<'a, 'b> Meter<'a, 'b> {
    pub(crate) fn new(
        findings: Findings,
        tally: Tally,
        detail: Detail,
        observers: &'a mut [&'b mut dyn Observer],
    ) -> Self {
        let (epoch, end) = tally.span.unwrap_or_default();
        Self {
            findings,
            observers,
            epoch,
            summary: Summary::default(),
            timeline: (detail == Detail::Timelines)
                .then(|| Timeline::new(0.0, (end - epoch).as_secs_f64())),
            streams: Numbered::new(),
            multiplexes: Numbered::new(),
            negotiations: Numbered::new(),
            rtcp_packets: Map::default(),
            expanded: Vec::new(),
        }
    }

    pub(crate) fn handle_packet(&mut self, packet: &Packet<'_>) -> anyhow::Result<()> {
        if let Some(udp) = packet.udp.filter(discover::is_usable) {
            let (at, is_whole) = (packet.at, udp.is_whole());
            match (discover::rtcp(&udp), self.findings.carriers.get(&udp.flow).copied()) {
                (Some(compound), _) => self.count_rtcp(udp.flow, &compound, at),
                (_, Some(Carrier::Multiplex)) if is_whole => return self.count_multiplex(&udp, at),
                (_, Some(Carrier::Rtp)) => {
                    if let Some(rtp::Packet { header, payload, .. }) = discover::media(udp.payload)
                    {
                        self.summary.media += 1;
                        let place = self.stream(udp.flow, None, at);
                        self.streams.items[place].note_ssrc(header.ssrc);
                        self.count(place, at, |it| it.count_rtp(header, payload, is_whole, at))?;
                    }
                }
                (_, Some(Carrier::Pseudowire(line, span))) => {
                    self.summary.media += 1;
                    let place = self.stream(udp.flow, Some((line, span)), at);
                    self.count(place, at, |it| it.count_pseudowire(udp.payload, is_whole, at))?;
                }
                _ => {}
            }
        }
        self.observers.iter_mut().try_for_each(|observer| observer.handle_packet(packet))
    }

    fn stream(&mut self, flow: Flow, line: Option<(Line, Span)>, at: Duration) -> usize {
        self.streams.place(flow, |number| {
            let profile = self.findings.profiles.remove(&flow).filter(|_| line.is_none());
            let profile = profile.unwrap_or_else(|| Profile::unknown(at));
            let end = line.map_or(profile.span, |(_, span)| span).1.max(at);
            let seconds = |time: Duration| time.saturating_sub(self.epoch).as_secs_f64();
            let mut stream =
                StreamMeter::new(number, flow, profile, line.map(|(line, _)| line), at);
            stream.timeline =
                self.timeline.as_ref().map(|_| Timeline::new(seconds(at), seconds(end)));
            stream
        })
    }

    /// Has a stream count a packet, and passes on what that shows.
    fn count<'c>(
        &mut self,
        place: usize,
        at: Duration,
        count: impl FnOnce(&mut StreamMeter) -> Option<Sound<'c>>,
    ) -> anyhow::Result<()> {
        let stream = &mut self.streams.items[place];
        let lost_before = stream.sequence.lost;
        let sound = count(stream);
        for timeline in stream.timeline.iter_mut().chain(&mut self.timeline) {
            let lost = stream.sequence.lost as i64 - lost_before as i64;
            timeline.note(
                at.saturating_sub(self.epoch).as_secs_f64(),
                lost,
                stream.sequence.jitter.now_ms,
            );
        }
        let Some(sound) = sound else { return Ok(()) };
        self.observers.iter_mut().try_for_each(|observer| observer.handle_sound(&sound))
    }

    fn count_multiplex(&mut self, udp: &Udp<'_>, at: Duration) -> anyhow::Result<()> {
        self.summary.media += 1;
        let outer =
            self.multiplexes.place(udp.flow, |number| MultiplexMeter::new(number, udp.flow, at));
        self.multiplexes.items[outer].count_packet(udp.payload.len(), at);
        for entry in Entries(udp.payload) {
            let read = entry.ok().and_then(|entry| {
                let flow = discover::inner_flow(udp.flow, entry.header);
                let whole =
                    if entry.header.compressed { None } else { Some(discover::media(entry.pdu)?) };
                let place = self.stream(flow, None, at);
                let stream = &mut self.streams.items[place];
                let Some(rtp::Packet { header, payload, .. }) = whole else {
                    return stream.expand(entry.pdu, at).map(|packet| (entry, flow, place, packet));
                };
                stream.note_ssrc(header.ssrc);
                Some((entry, flow, place, (header, payload)))
            });
            let multiplex = &mut self.multiplexes.items[outer];
            let Some((entry, flow, place, (header, payload))) = read else {
                multiplex.figures.malformed += 1;
                continue;
            };
            let (stream, compressed) = (&mut self.streams.items[place], entry.header.compressed);
            stream.multiplexed += 1;
            multiplex.figures.streams +=
                u64::from(stream.multiplex.replace(outer + 1) != Some(outer + 1));
            multiplex.count_pdu(
                if compressed { rtp::HEADER_OCTETS + payload.len() } else { entry.pdu.len() },
                compressed,
            );
            self.count(place, at, |it| it.count_rtp(header, payload, true, at))?;
            for observer in self.observers.iter_mut() {
                self.expanded.clear();
                self.expanded.extend_from_slice(&header.emit(false));
                self.expanded.extend_from_slice(payload);
                let payload = if compressed { &self.expanded } else { entry.pdu };
                observer.handle_entry(
                    at,
                    &Udp { flow, dscp: udp.dscp, payload, captured: payload.len() },
                )?;
            }
        }
        Ok(())
    }

    fn count_rtcp(&mut self, flow: Flow, compound: &Compound<'_>, at: Duration) {
        self.summary.rtcp += 1;
        // RTCP has the port after its stream's, or shares that port (RFC 5761).
        let before = flow.with_ports(
            flow.source.port().wrapping_sub(1),
            flow.destination.port().wrapping_sub(1),
        );
        let is_shared = self.findings.carriers.contains_key(&flow)
            || self.findings.carriers.contains_key(&flow.reversed());
        let bearer = if is_shared { flow } else { before };
        if self.streams.places.contains_key(&bearer) || self.findings.profiles.contains_key(&bearer)
        {
            *self.rtcp_packets.entry(bearer).or_default() += 1;
        }
        let Some(offer) = compound.offer else { return };
        let said = |first_s, packets| Negotiation {
            source: bearer.source,
            destination: bearer.destination,
            first_s,
            packets,
            multiplexing: offer.full,
            compression: offer.compressed,
            mux_port: offer.port.0,
            selection: SELECTIONS[usize::from(compound.selection)],
            answered: false,
        };
        let place = self
            .negotiations
            .place(bearer, |_| said(at.saturating_sub(self.epoch).as_secs_f64(), 0));
        let last = &mut self.negotiations.items[place];
        *last = said(last.first_s, last.packets + 1);
    }

    pub(crate) fn finish(mut self, tally: Tally) -> Report {
        let flows: Vec<Flow> = self.streams.items.iter().map(|stream| stream.flow).collect();
        let answers: Vec<_> =
            flows.iter().map(|flow| self.streams.get(flow.reversed())?.answer()).collect();
        let streams = self.streams.items.into_iter().zip(answers).map(|(stream, answer)| {
            let rtcp_packets = self.rtcp_packets.get(&stream.flow).copied().unwrap_or_default();
            Stream { rtcp_packets, ..stream.finish(answer, self.epoch) }
        });
        for it in &mut self.negotiations.items {
            let flow = Flow { source: it.source, destination: it.destination };
            it.answered = self.negotiations.places.contains_key(&flow.reversed());
        }
        let Tally { packets, foreign, out_of_order, truncated, cut_short, span } = tally;
        let Summary { media, rtcp, .. } = self.summary;
        Report {
            capture: Summary {
                packets,
                media,
                rtcp,
                other: packets.saturating_sub(media + rtcp + foreign),
                foreign,
                out_of_order,
                truncated,
                cut_short,
                start_s: self.epoch.as_secs_f64(),
                duration_s: span.map_or(0.0, |(first, last)| (last - first).as_secs_f64()),
                notes: tally.notes(),
            },
            streams: streams.collect(),
            multiplexes: self.multiplexes.items.into_iter().map(MultiplexMeter::finish).collect(),
            negotiations: self.negotiations.items,
            timeline: self.timeline,
        }
    }
}

/// To three decimals.
fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
