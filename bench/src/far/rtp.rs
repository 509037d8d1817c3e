//! The far end of RTP bearers, plain or multiplexed (TS 29.414 6.2, 6.4).

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use anyhow::Result;

use super::media::Media;
use super::pattern::Voice;
use super::stream::Stream;
use super::{FarEnd, NANOS_PER_SAMPLE, Packing, SdpMedia, Tally, Termination, rtcp, up};
use crate::link::{Datagram, Link, MAX_PAYLOAD};
use crate::site::{CALLS_PER_ADDRESS, FIRST_RTP_PORT, MUX_PORT, Side, Site};

const RTP_HEADER: usize = 12;
const MUX_HEADER: usize = 5;
const T_BIT: u16 = 0x8000;

/// The minimum of RFC 3550 6.2.
const REPORT_INTERVAL_NS: u64 = 5_000_000_000;
/// Negotiation is paced, so that it does not overrun the subject's control queue.
const STEP_INTERVAL_NS: u64 = 25_000;
const STEP_BURST_NS: u64 = 64 * STEP_INTERVAL_NS;
/// Between two steps of one call.
const STEP_DELAY_NS: u64 = 100_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Plain,
    /// Multiplexed, with the compressed header of BICC.
    Multiplexed,
    /// Multiplexed, with that of SIP-I, which has the payload type too (TS 29.414 7.3.2.4).
    SipI,
    /// Multiplexed, by a peer that knows no compression.
    FullHeaders,
}

impl Framing {
    /// What stands before each payload of a steady stream.
    const fn header_octets(self) -> usize {
        match self {
            Self::Multiplexed => 3,
            Self::SipI => 4,
            Self::Plain | Self::FullHeaders => RTP_HEADER,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Leg {
    stream: Stream,
    /// RTP packets sent; the sequence number is the low half.
    sent: u32,
    subject: SocketAddrV4,
    /// From the subject's Multiplexing packet; 0 until then.
    mux_port: u16,
    full_headers_due: u8,
    reported: bool,
    initialised: bool,
    negotiating: bool,
}

impl Leg {
    const NEW: Self = Self {
        stream: Stream::NEW,
        sent: 0,
        subject: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0),
        mux_port: 0,
        full_headers_due: 0,
        reported: false,
        initialised: false,
        negotiating: false,
    };
}

pub(crate) struct RtpEnd<M> {
    site: Site,
    heard: Side,
    framing: Framing,
    media: M,
    legs: Vec<Leg>,
    /// The number that each of its calls has at the other far end, if that differs.
    numbers: Vec<u32>,
    /// Calls with a step of negotiation to make, and the earliest time for it.
    steps: VecDeque<(u32, u64)>,
    next_step_ns: u64,
    /// The next call to send its periodic report, and when.
    next_report: (u32, u64),
}

impl<M: Media> RtpEnd<M> {
    pub(crate) fn new(site: Site, framing: Framing, media: M) -> Self {
        let (heard, legs, steps) = (site.side.other(), Vec::new(), VecDeque::new());
        Self {
            site,
            heard,
            framing,
            media,
            legs,
            numbers: Vec::new(),
            steps,
            next_step_ns: 0,
            next_report: (0, 0),
        }
    }

    fn is_multiplexed(&self) -> bool {
        self.framing != Framing::Plain
    }

    pub(super) fn with_numbers(self, numbers: Vec<u32>) -> Self {
        Self { numbers, ..self }
    }

    #[inline]
    fn number(&self, call: u32) -> u32 {
        self.numbers.get(call as usize).copied().unwrap_or(call)
    }

    #[inline]
    fn address(&self, call: u32) -> SocketAddrV4 {
        SocketAddrV4::new(self.site.lanes[(call / CALLS_PER_ADDRESS) as usize].far, port(call))
    }

    fn ssrc(&self, call: u32) -> u32 {
        0xbe00_0000 | (self.site.side as u32) << 23 | call
    }

    /// Writes the next RTP header of `call`.
    #[inline]
    fn write_header(&mut self, call: u32, timestamp: u32, out: &mut [u8]) {
        let ssrc = self.ssrc(call);
        let leg = &mut self.legs[call as usize];
        out[..2].copy_from_slice(&[0x80, M::PAYLOAD_TYPE]);
        out[2..4].copy_from_slice(&(leg.sent as u16).to_be_bytes());
        out[4..8].copy_from_slice(&timestamp.to_be_bytes());
        out[8..12].copy_from_slice(&ssrc.to_be_bytes());
        leg.sent += 1;
    }

    #[inline]
    fn write_packet(&mut self, call: u32, period: u32, out: &mut [u8]) -> usize {
        self.write_header(call, (period * M::SAMPLES).wrapping_mul(M::TICKS), out);
        let voice = Voice::new(self.site.side, self.number(call));
        RTP_HEADER + self.media.write(voice, period, &mut out[RTP_HEADER..])
    }

    /// Writes as many of `calls` as fit one multiplex to one address (TS 29.414 6.4.2.4).
    fn write_multiplex(&mut self, calls: &mut Range<u32>, period: u32, out: &mut [u8]) -> usize {
        let [.., ts_high, ts_low] = (period * M::SAMPLES).wrapping_mul(M::TICKS).to_be_bytes();
        let end = calls.end.min((calls.start + 1).next_multiple_of(CALLS_PER_ADDRESS));
        let mut used = 0;
        while calls.start < end {
            let call = calls.start;
            let voice = Voice::new(self.site.side, self.number(call));
            let leg = &mut self.legs[call as usize];
            if !leg.initialised || self.media.is_silent(voice, period) {
                calls.start += 1;
                continue;
            }
            let compressed = leg.full_headers_due == 0 && self.framing != Framing::FullHeaders;
            let header = if compressed { self.framing.header_octets() } else { RTP_HEADER };
            let room = used..used + MUX_HEADER + header + M::OCTETS;
            let Some(entry) = out.get_mut(room) else { break };
            let mut mux_id = leg.subject.port() / 2;
            let length = if compressed {
                mux_id |= T_BIT;
                // BICC's header ends before the last of these.
                entry[5..9].copy_from_slice(&[leg.sent as u8, ts_high, ts_low, M::PAYLOAD_TYPE]);
                leg.sent += 1;
                header + self.media.write(voice, period, &mut entry[MUX_HEADER + header..])
            } else {
                leg.full_headers_due = leg.full_headers_due.saturating_sub(1);
                self.write_packet(call, period, &mut entry[MUX_HEADER..])
            };
            entry[..2].copy_from_slice(&mux_id.to_be_bytes());
            entry[2] = length as u8;
            entry[3..5].copy_from_slice(&(port(call) / 2).to_be_bytes());
            used += MUX_HEADER + length;
            calls.start += 1;
        }
        used
    }

    fn send_report(&mut self, link: &mut Link, call: u32, now_ns: u64) {
        let leg = self.legs[call as usize];
        let report = rtcp::Report {
            ssrc: self.ssrc(call),
            elapsed_ns: now_ns,
            timestamp: timestamp_at::<M>(now_ns),
            packets: leg.sent,
            octets: leg.sent.wrapping_mul(M::OCTETS as u32),
            mux_port: self.is_multiplexed().then_some(MUX_PORT),
            compresses: self.framing != Framing::FullHeaders,
            multiplexing: leg.mux_port != 0,
        };
        link.send(rtcp_of(self.address(call)), rtcp_of(leg.subject), |out| report.write(out));
        self.legs[call as usize].reported = true;
    }

    fn start_negotiating(&mut self, call: u32) {
        if !std::mem::replace(&mut self.legs[call as usize].negotiating, true) {
            self.steps.push_back((call, 0));
        }
    }

    /// RTCP goes before the Initialisation, so that the subject multiplexes from its first frame.
    fn step(&mut self, link: &mut Link, call: u32, now_ns: u64) {
        let leg = self.legs[call as usize];
        if self.is_multiplexed() && (!leg.reported || leg.mux_port == 0) {
            self.send_report(link, call, now_ns);
        } else if let Some(rfcis) = M::RFCIS.filter(|_| !leg.initialised) {
            let pdu = up::initialisation(rfcis, M::PDU_TYPE);
            link.send(self.address(call), leg.subject, |out| {
                self.write_header(call, timestamp_at::<M>(now_ns), out);
                out[RTP_HEADER..][..pdu.len()].copy_from_slice(&pdu);
                RTP_HEADER + pdu.len()
            });
        }
        self.steps.push_back((call, now_ns + STEP_DELAY_NS));
    }

    fn is_ready(&self, leg: &Leg) -> bool {
        leg.initialised && (!self.is_multiplexed() || leg.reported && leg.mux_port != 0)
    }

    fn negotiate(&mut self, link: &mut Link, now_ns: u64) {
        self.next_step_ns = self.next_step_ns.max(now_ns.saturating_sub(STEP_BURST_NS));
        while let Some(&(call, due_ns)) = self.steps.front() {
            if self.is_ready(&self.legs[call as usize]) {
                self.legs[call as usize].negotiating = false;
            } else if due_ns.max(self.next_step_ns) <= now_ns {
                self.next_step_ns += STEP_INTERVAL_NS;
                self.step(link, call, now_ns);
            } else {
                break;
            }
            self.steps.pop_front();
        }
    }

    fn report_periodically(&mut self, link: &mut Link, now_ns: u64) {
        let (call, due_ns) = self.next_report;
        if due_ns > now_ns || self.legs.is_empty() {
            return;
        }
        let calls = self.legs.len() as u32;
        let call = call % calls;
        if self.legs[call as usize].subject.port() != 0 {
            self.send_report(link, call, now_ns);
        }
        let due_ns = due_ns.max(now_ns.saturating_sub(STEP_DELAY_NS));
        self.next_report = (call + 1, due_ns + REPORT_INTERVAL_NS / u64::from(calls));
    }

    /// Takes one RTP payload, and gives its first sample if it has a good one.
    #[inline]
    fn take(&mut self, call: u32, payload: &[u8], tally: Option<&mut Tally>) -> Option<u32> {
        let voice = Voice::new(self.heard, self.number(call));
        let leg = &mut self.legs[call as usize];
        if M::RFCIS.is_some() && up::is_control(payload) {
            leg.initialised |= up::is_initialisation_ack(payload) || up::is_initialisation(payload);
            return None;
        }
        self.media.check(voice, &mut leg.stream, payload, tally?)
    }

    fn receive_plain(&mut self, call: u32, packet: &[u8], mut tally: Option<&mut Tally>) {
        // Anything else, such as osmo-mgw's keepalive, holds no frame.
        let Some(payload) = rtp_payload::<M>(packet) else { return };
        if self.is_multiplexed() && self.legs[call as usize].initialised {
            // The subject has missed our Multiplexing packet.
            self.legs[call as usize].reported &= self.legs[call as usize].negotiating;
            self.start_negotiating(call);
        }
        if let (Some(sample), Some(tally)) = (self.take(call, payload, tally.as_deref_mut()), tally)
        {
            tally.time(self.number(call), sample);
        }
    }

    fn receive_multiplex(&mut self, lane: u32, mut rest: &[u8], mut tally: Option<&mut Tally>) {
        let mut first_good = None;
        while let Some((header, tail)) = rest.split_first_chunk::<MUX_HEADER>()
            && let Some((pdu, tail)) = tail.split_at_checked(usize::from(header[2]))
        {
            rest = tail;
            let mux_id = u16::from_be_bytes([header[0], header[1]]);
            let source_port = u16::from_be_bytes([header[3], header[4]]) << 1;
            let Some(call) = self.call_at(lane, mux_id << 1) else { continue };
            let payload = match mux_id & T_BIT {
                0 => rtp_payload::<M>(pdu),
                _ => pdu.get(self.framing.header_octets()..),
            };
            // A peer would discard these, so their frames will be found missing.
            let Some(payload) = payload else { continue };
            if source_port == self.legs[call as usize].subject.port() {
                let sample = self.take(call, payload, tally.as_deref_mut());
                first_good = first_good.or(sample.map(|sample| (call, sample)));
            }
        }
        if let Some(tally) = tally {
            if let Some((call, sample)) = first_good {
                tally.time(self.number(call), sample);
            }
            if !rest.is_empty() {
                tally.corrupt(0, 0);
            }
        }
    }

    #[inline]
    fn call_at(&self, lane: u32, port: u16) -> Option<u32> {
        let call = lane * CALLS_PER_ADDRESS + u32::from(port.checked_sub(FIRST_RTP_PORT)? / 2);
        ((call as usize) < self.legs.len()).then_some(call)
    }
}

impl<M: Media> FarEnd for RtpEnd<M> {
    fn packing(&self) -> Packing {
        let fitting = MAX_PAYLOAD / (MUX_HEADER + self.framing.header_octets() + M::MEAN_OCTETS);
        Packing {
            samples: M::SAMPLES,
            calls: if self.is_multiplexed() { fitting as u32 } else { 1 },
        }
    }

    fn termination(&self, call: u32) -> Termination {
        let remote = self.address(call);
        let mut json = self.media.keys();
        json["network"] = self.site.lanes[(call / CALLS_PER_ADDRESS) as usize].network[..].into();
        json["remote"] = remote.to_string().into();
        json["payload_type"] = M::PAYLOAD_TYPE.into();
        json["mux"] = if self.is_multiplexed() { "compressed" } else { "off" }.into();
        if self.framing == Framing::SipI {
            json["ptime_ms"] = (M::SAMPLES / 8).into();
        }
        let sdp = M::RTPMAP.filter(|_| !self.is_multiplexed()).map(|rtpmap| SdpMedia {
            remote,
            payload_type: M::PAYLOAD_TYPE,
            rtpmap,
            fmtp: M::FMTP,
        });
        Termination { json, circuit: None, sdp }
    }

    fn resize(&mut self, calls: u32, link: &mut Link) -> Result<()> {
        for call in self.legs.len() as u32..calls {
            let address = self.address(call);
            link.listen(address)?;
            link.listen(rtcp_of(address))?;
            link.listen(SocketAddrV4::new(*address.ip(), MUX_PORT))?;
        }
        self.legs.resize(calls as usize, Leg { initialised: M::RFCIS.is_none(), ..Leg::NEW });
        self.steps.retain(|(call, _)| *call < calls);
        self.next_report.1 = 0;
        Ok(())
    }

    fn connect(&mut self, call: u32, subject: Option<SocketAddrV4>) {
        if let Some(subject) = subject {
            // A call that replaces another goes on with its stream, and so is checked as before.
            let leg = &mut self.legs[call as usize];
            (leg.subject, leg.full_headers_due) = (subject, 2);
            (leg.reported, leg.initialised) = (false, M::RFCIS.is_none());
            self.start_negotiating(call);
        }
    }

    fn signal(&mut self, link: &mut Link, now_ns: u64) -> usize {
        if !self.steps.is_empty() {
            self.negotiate(link, now_ns);
        }
        self.report_periodically(link, now_ns);
        self.steps.len()
    }

    fn restart(&mut self, heard: Side) {
        self.heard = heard;
        for leg in &mut self.legs {
            (leg.stream, leg.full_headers_due) = (Stream::NEW, 2);
        }
    }

    fn send(&mut self, link: &mut Link, period: u32, mut calls: Range<u32>) {
        if !self.is_multiplexed() {
            let (call, to) = (calls.start, self.legs[calls.start as usize].subject);
            return link.send(self.address(call), to, |out| self.write_packet(call, period, out));
        }
        while !calls.is_empty() {
            let leg = &self.legs[calls.start as usize];
            let from = SocketAddrV4::new(*self.address(calls.start).ip(), MUX_PORT);
            let to = SocketAddrV4::new(*leg.subject.ip(), leg.mux_port);
            link.send(from, to, |out| self.write_multiplex(&mut calls, period, out));
        }
    }

    fn receive(&mut self, datagram: &Datagram<'_>, tally: Option<&mut Tally>) {
        let Datagram { to, payload, .. } = *datagram;
        let Some(lane) = self.site.lanes.iter().position(|lane| lane.far == *to.ip()) else {
            return;
        };
        if to.port() == MUX_PORT {
            return self.receive_multiplex(lane as u32, payload, tally);
        }
        let Some(call) = self.call_at(lane as u32, to.port()) else { return };
        if to.port().is_multiple_of(2) {
            self.receive_plain(call, payload, tally);
        } else if let Some(port) = rtcp::offered_mux_port(payload) {
            self.legs[call as usize].mux_port = port;
        }
    }
}

#[inline]
fn port(call: u32) -> u16 {
    FIRST_RTP_PORT + (call % CALLS_PER_ADDRESS * 2) as u16
}

fn rtcp_of(rtp: SocketAddrV4) -> SocketAddrV4 {
    SocketAddrV4::new(*rtp.ip(), rtp.port() | 1)
}

/// The RTP timestamp of the packet period that holds `now_ns`.
fn timestamp_at<M: Media>(now_ns: u64) -> u32 {
    let sample = (now_ns / NANOS_PER_SAMPLE) as u32;
    (sample - sample % M::SAMPLES).wrapping_mul(M::TICKS)
}

#[inline]
fn rtp_payload<M: Media>(packet: &[u8]) -> Option<&[u8]> {
    let (header, payload) = packet.split_first_chunk::<RTP_HEADER>()?;
    (header[0] == 0x80 && header[1] & 0x7f == M::PAYLOAD_TYPE).then_some(payload)
}
