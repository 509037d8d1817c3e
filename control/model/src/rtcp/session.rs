//! The RTCP state of one bearer towards one peer.

use std::net::SocketAddr;
use std::time::Duration;

use nbgw_engine::{BearerStats, Multiplexing, Nanos, Selection};
use rtcp_types::{
    App, Bye, CompoundBuilder, ReceiverReport, ReportBlock, ReportBlockBuilder, RtcpPacketWriter,
    RtcpPacketWriterExt, Sdes, SdesChunk, SdesItem, SenderReport,
};

use super::compound::Compound;
use super::offer::{self, Offer};
use super::schedule::Schedule;

/// Seconds from 1900, where NTP starts, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;

/// The largest number that "cumulative number of packets lost" holds.
const MAX_CUMULATIVE_LOST: u32 = 0x7f_ffff;

/// The bearer's RTP stream at this moment.
pub struct Stream {
    pub now: Nanos,
    pub wall_clock: Duration,
    pub local: SocketAddr,
    pub ssrc: u32,
    pub clock_khz: u8,
    /// What we announce; `None` with multiplexing off.
    pub offer: Option<Offer>,
    pub stats: BearerStats,
}

/// What the peer last said of the stream that we send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerReport {
    pub packets_lost: i32,
    /// In RTP clock ticks.
    pub jitter: u32,
    /// In units of 1/65536 s.
    pub round_trip: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
struct LastSr {
    ssrc: u32,
    sent_at: u32,
    arrived: Nanos,
}

#[derive(Debug)]
pub struct Session {
    schedule: Schedule,
    multiplexing: Option<Multiplexing>,
    answered: bool,
    /// Whether the worker has had a report's interval to take up `multiplexing`.
    applied: bool,
    /// The count of packets sent at the last report, and at the one before it.
    sent_before: [u32; 2],
    /// The packets and octets that were sent under a former SSRC.
    sent_by_others: (u32, u32),
    has_collided: bool,
    received_before: u32,
    lost_before: u32,
    /// The source of the last report block, and the losses of the sources before it.
    source: Option<(u32, u32)>,
    last_sr: Option<LastSr>,
    peer_report: Option<PeerReport>,
}

impl Session {
    pub fn new(minimum_interval: Nanos) -> Self {
        Self {
            schedule: Schedule::new(minimum_interval),
            multiplexing: None,
            answered: false,
            applied: false,
            sent_before: [0; 2],
            sent_by_others: (0, 0),
            has_collided: false,
            received_before: 0,
            lost_before: 0,
            source: None,
            last_sr: None,
            peer_report: None,
        }
    }

    /// Goes on from the process before this one, with its next report at `due`.
    pub fn resumed(
        minimum_interval: Nanos,
        multiplexing: Option<Multiplexing>,
        due: Nanos,
    ) -> Self {
        let answered = multiplexing.is_some();
        let mut session = Self { multiplexing, answered, ..Self::new(minimum_interval) };
        session.schedule.due = due;
        session
    }

    pub fn due(&self) -> Nanos {
        self.schedule.due
    }

    /// What has been agreed for the direction that we send.
    pub fn multiplexing(&self) -> Option<Multiplexing> {
        self.multiplexing
    }

    pub fn peer_report(&self) -> Option<PeerReport> {
        self.peer_report
    }

    /// Takes in the peer's packet, and says whether to report at once.
    ///
    /// That happens once, at the peer's first offer: whichever end was set up first sent its own
    /// offer to a closed port, and would else receive unmultiplexed for a whole interval.
    pub fn handle(&mut self, compound: &Compound<'_>, arrived: Nanos, stream: &Stream) -> bool {
        self.schedule.count_packet(compound.octets);
        if let (Some(ssrc), Some(sent_at)) = (compound.reporter, compound.sent_at) {
            self.last_sr = Some(LastSr { ssrc, sent_at, arrived });
        }
        if let Some(block) = compound.block_about(stream.ssrc) {
            // RFC 3550 6.4.1: A - LSR - DLSR. Rounding can make a short trip negative.
            let queued = Duration::from_nanos((stream.now - arrived).0);
            let since = ((ntp(stream.wall_clock.saturating_sub(queued)) >> 16) as u32)
                .wrapping_sub(block.last_sr);
            let round_trip = (since.wrapping_sub(block.delay_since_last_sr) as i32).max(0) as u32;
            self.peer_report = Some(PeerReport {
                packets_lost: block.cumulative_lost,
                jitter: block.jitter,
                round_trip: (block.last_sr != 0).then_some(round_trip),
            });
        }
        // An offer stands in every report, so a report without one takes it back.
        if compound.reporter.is_some() || compound.offer.is_some() || compound.goodbye {
            let peer = compound.offer.filter(|_| !compound.goodbye);
            let agreed = stream.offer.zip(peer).and_then(|(ours, peer)| ours.agree(peer));
            self.applied &= std::mem::replace(&mut self.multiplexing, agreed) == agreed;
        }
        let answer = self.multiplexing.is_some() && !self.answered;
        self.answered |= answer;
        answer
    }

    /// The compound packet to send now. It sets the time of the next.
    pub fn report(&mut self, stream: &Stream, random: &mut fastrand::Rng) -> Vec<u8> {
        let packet = self.compound(stream, false);
        self.schedule.sent(stream.now, packet.len(), random);
        packet
    }

    /// The last compound packet. Two members may send it at once (RFC 3550 6.3.7).
    pub fn goodbye(&mut self, stream: &Stream) -> Vec<u8> {
        self.compound(stream, true)
    }

    /// If the peer has our SSRC, in its media or as `reporter`, gives the BYE under which we give
    /// it up (RFC 3550 8.2). A peer that has the next one too is a loop, and changes nothing.
    pub fn collide(&mut self, reporter: Option<u32>, stream: &Stream) -> Option<Vec<u8>> {
        if self.has_collided || ![reporter, stream.stats.remote_ssrc].contains(&Some(stream.ssrc)) {
            return None;
        }
        let goodbye = self.goodbye(stream);
        self.sent_by_others = (stream.stats.packets_sent, stream.stats.octets_sent as u32);
        self.has_collided = true;
        Some(goodbye)
    }

    /// In the order of RFC 3550 6.1: SR or RR, SDES, APP, BYE.
    fn compound(&mut self, stream: &Stream, goodbye: bool) -> Vec<u8> {
        let cname = format!("{}@{}", stream.local.port(), stream.local.ip());
        let chunk = SdesChunk::builder(stream.ssrc);
        let chunk = chunk.add_item(SdesItem::builder(SdesItem::CNAME, &cname));
        let data = stream.offer.map(|offer| offer.emit(self.selection(stream)));
        self.applied = true;
        let mut compound = self.first_packet(stream).add_packet(Sdes::builder().add_chunk(chunk));
        if let Some(data) = &data {
            let app = App::builder(stream.ssrc, offer::NAME).subtype(offer::SUBTYPE);
            compound = compound.add_packet(app.data(data));
        }
        if goodbye {
            compound = compound.add_packet(Bye::builder().add_source(stream.ssrc));
        }
        let mut packet = vec![0; compound.calculate_size().expect("every field is in range")];
        compound.write_into(&mut packet).expect("the buffer has the packet's size");
        packet
    }

    /// What the worker does, since it may have had no room for another multiplex.
    fn selection(&self, stream: &Stream) -> Selection {
        match self.multiplexing {
            _ if self.applied => stream.stats.selection,
            Some(Multiplexing { compressed: true, .. }) => Selection::Compressed,
            Some(_) => Selection::Multiplexed,
            None => Selection::Unmultiplexed,
        }
    }

    /// An SR if we have sent since the report before last, else an RR (RFC 3550 6.4).
    fn first_packet<'a>(&mut self, stream: &Stream) -> CompoundBuilder<'a> {
        let stats = &stream.stats;
        let block = self.report_block(stream).into_iter();
        let we_sent = stats.packets_sent != self.sent_before[1];
        self.sent_before = [stats.packets_sent, self.sent_before[0]];
        let compound = rtcp_types::Compound::builder();
        if !we_sent {
            let report = ReceiverReport::builder(stream.ssrc);
            return compound.add_packet(block.fold(report, |rr, b| rr.add_report_block(b)));
        }
        let (timestamp, sent_at) = stats.last_sent;
        // The worker may have sent a packet since the clock was read.
        let samples_since = (stream.now.samples() as u32).wrapping_sub(sent_at) as i32;
        let ticks_since = i64::from(samples_since) * i64::from(stream.clock_khz) / 8;
        let report = SenderReport::builder(stream.ssrc)
            .ntp_timestamp(ntp(stream.wall_clock))
            .rtp_timestamp(timestamp.wrapping_add(ticks_since as u32))
            .packet_count(stats.packets_sent.wrapping_sub(self.sent_by_others.0))
            .octet_count((stats.octets_sent as u32).wrapping_sub(self.sent_by_others.1));
        compound.add_packet(block.fold(report, |sr, b| sr.add_report_block(b)))
    }

    /// The report on the peer, if it has been heard since the last one (RFC 3550 6.4.1, A.3).
    fn report_block(&mut self, stream: &Stream) -> Option<ReportBlockBuilder> {
        let stats = &stream.stats;
        let received = stats.packets_received.wrapping_sub(self.received_before);
        let ssrc = stats.remote_ssrc.filter(|_| received > 0)?;
        let lost_by_others = match self.source {
            Some((source, lost)) if source == ssrc => lost,
            _ => self.lost_before,
        };
        let lost = u64::from(stats.packets_lost.saturating_sub(self.lost_before));
        self.source = Some((ssrc, lost_by_others));
        (self.received_before, self.lost_before) = (stats.packets_received, stats.packets_lost);
        let cumulative = stats.packets_lost.saturating_sub(lost_by_others);
        let block = ReportBlock::builder(ssrc)
            .fraction_lost((lost * 256 / (lost + u64::from(received))) as u8)
            .cumulative_lost(cumulative.min(MAX_CUMULATIVE_LOST))
            .extended_sequence_number(stats.highest_sequence)
            .interarrival_jitter(stats.jitter);
        let Some(last) = self.last_sr.filter(|last| last.ssrc == ssrc) else { return Some(block) };
        let delay = (u128::from((stream.now - last.arrived).0) << 16) / 1_000_000_000;
        let block = block.last_sender_report_timestamp(last.sent_at);
        Some(block.delay_since_last_sender_report_timestamp(delay as u32))
    }
}

/// RFC 3550 4.
fn ntp(wall_clock: Duration) -> u64 {
    let fraction = (u64::from(wall_clock.subsec_nanos()) << 32) / 1_000_000_000;
    wall_clock.as_secs().wrapping_add(NTP_TO_UNIX) << 32 | fraction
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::hex;

    use super::*;

    /// The worked example of RFC 3550 6.4.1, figure 2.
    #[test]
    fn the_round_trip_leaves_out_the_peers_delay() {
        let report = hex("81c90007 00000002 00000001 00000000 00000000 00000000 b7052000 00054000");
        let stream = Stream {
            now: Nanos::from_millis(1250),
            // The report arrived at 0xb44db710.8000, a quarter of a second ago.
            wall_clock: Duration::new(0xb44d_b710 - NTP_TO_UNIX, 750_000_000),
            local: ([127, 0, 0, 1], 16384).into(),
            ssrc: 1,
            clock_khz: 8,
            offer: None,
            stats: BearerStats::default(),
        };
        let mut session = Session::new(Nanos::from_millis(5000));
        session.handle(&Compound::parse(&report).unwrap(), Nanos::from_millis(1000), &stream);
        assert_eq!(session.peer_report().unwrap().round_trip, Some(0x0006_2000));
    }
}
