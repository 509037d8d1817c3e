//! The figures of one stream.

use std::time::Duration;

use nbgw_wire::ids::PayloadType;
use nbgw_wire::mux::{CompressedHeader, Form};
use nbgw_wire::pseudowire::Protocol;
use nbgw_wire::rtp::Header;
use nbgw_wire::speech::{Family, Packing};

use super::pseudowire::LineMeter;
use super::sequence::Sequence;
use super::up::UpMeter;
use super::{Content, Sound, rounded};
use crate::capture::Flow;
use crate::codec::{Codec, Format};
use crate::discover::Profile;
use crate::expand::Expander;
use crate::line::Line;
use crate::report::{Answer, Kind, PayloadCount, Stream, Timeline};

pub(super) struct StreamMeter {
    pub number: usize,
    pub flow: Flow,
    pub sequence: Sequence,
    pub timeline: Option<Timeline>,
    pub multiplex: Option<usize>,
    pub multiplexed: u64,
    first_at: Duration,
    last_at: Duration,
    types: Vec<(PayloadType, Format, u64)>,
    /// The clock of the last packet that had one.
    clock_hz: u32,
    ssrc: Option<u32>,
    form: Form,
    expander: Expander,
    compressed: u64,
    up: UpMeter,
    line: Option<Box<LineMeter>>,
}

impl StreamMeter {
    pub(super) fn new(
        number: usize,
        flow: Flow,
        profile: Profile,
        line: Option<Line>,
        at: Duration,
    ) -> Self {
        let mut expander = Expander::default();
        profile.origin.into_iter().for_each(|origin| expander.learn(origin, at));
        Self {
            number,
            flow,
            sequence: Sequence::default(),
            timeline: None,
            multiplex: None,
            multiplexed: 0,
            first_at: at,
            last_at: at,
            types: profile.formats.into_iter().map(|(kind, format)| (kind, format, 0)).collect(),
            clock_hz: 8000,
            ssrc: None,
            form: profile.form,
            expander,
            compressed: 0,
            up: UpMeter::default(),
            line: line.map(|line| Box::new(LineMeter::new(line))),
        }
    }

    pub(super) fn expand<'a>(&mut self, pdu: &'a [u8], at: Duration) -> Option<(Header, &'a [u8])> {
        let (short, payload) = CompressedHeader::parse(self.form, pdu)?;
        self.compressed += 1;
        Some((self.expander.expand(short, at, self.clock_hz), payload))
    }

    pub(super) fn note_ssrc(&mut self, ssrc: u32) {
        self.ssrc.get_or_insert(ssrc);
    }

    pub(super) fn count_rtp<'a>(
        &mut self,
        header: Header,
        payload: &'a [u8],
        is_whole: bool,
        at: Duration,
    ) -> Option<Sound<'a>> {
        self.last_at = at;
        self.expander.learn(header, at);
        let place = self.types.iter().position(|(kind, ..)| *kind == header.payload_type);
        let place = place.unwrap_or_else(|| {
            let (codec, clock_hz) = Codec::of_static(header.payload_type).unzip();
            let format = Format { codec: codec.unwrap_or_default(), clock_hz, ..Format::default() };
            self.types.push((header.payload_type, format, 0));
            self.types.len() - 1
        });
        let (_, format, packets) = &mut self.types[place];
        *packets += 1;
        self.sequence.count(header.ssrc, header.sequence, at)?;
        // A control frame has no sampling time, and an event's timestamp stands still.
        let (payload, good) =
            if format.up { self.up.count(payload, is_whole)? } else { (payload, true) };
        self.clock_hz = format.clock_hz.filter(|_| !format.codec.is_companion())?;
        self.sequence.time(header.timestamp, self.clock_hz.into());
        let (stream, timestamp, content) =
            (self.number, header.timestamp, Content::Rtp { format: *format, good });
        is_whole.then_some(Sound {
            stream,
            at,
            timestamp,
            clock_hz: self.clock_hz.into(),
            content,
            payload,
        })
    }

    pub(super) fn count_pseudowire<'a>(
        &mut self,
        datagram: &'a [u8],
        is_whole: bool,
        at: Duration,
    ) -> Option<Sound<'a>> {
        let meter = self.line.as_mut()?;
        let Ok(packet) = meter.line.encapsulation.parse(datagram) else {
            meter.figures.malformed += 1;
            return None;
        };
        self.last_at = at;
        let number = self.sequence.count(0, packet.sequence, at)?;
        meter.count(&packet, number, is_whole);
        // Packets leave at a constant rate, so their numbers are their timestamps.
        let (timestamp, clock_hz) = (number as u32, meter.line.packets_per_second());
        self.sequence.time(timestamp, clock_hz);
        let (payload, content) = (packet.payload.filter(|_| is_whole)?, Content::Line(meter.line));
        Some(Sound { stream: self.number, at, timestamp, clock_hz, content, payload })
    }

    pub(super) fn answer(&self) -> Option<Answer> {
        self.up.answer
    }

    /// `answer` is that of the other direction, and `epoch` the capture's first time.
    pub(super) fn finish(mut self, answer: Option<Answer>, epoch: Duration) -> Stream {
        self.types.retain(|(.., packets)| *packets > 0);
        self.types
            .sort_by_key(|(_, format, packets)| (format.codec.is_companion(), u64::MAX - packets));
        let format = self.types.first().map(|(_, format, _)| *format).unwrap_or_default();
        let line = self.line.as_ref().map(|meter| meter.line);
        let kind = match line.map(|line| line.encapsulation.protocol) {
            Some(Protocol::Cesopsn) => Kind::Cesopsn,
            Some(Protocol::Satop) => Kind::Satop,
            Some(Protocol::Tdmoip) => Kind::Tdmoip,
            None if format.up => Kind::Up,
            None => Kind::Rtp,
        };
        let mut up = self.types.iter().any(|(_, format, _)| format.up).then_some(self.up.figures);
        if let Some(initialisation) = up.as_mut().and_then(|up| up.initialisation.as_mut()) {
            initialisation.answer = answer;
        }
        // A stream of nothing but BICC's compressed headers never tells its payload type.
        if self.ssrc.is_none() && self.form == Form::Bicc {
            self.types.clear();
        }
        let count = |(kind, format, packets): &(PayloadType, Format, u64)| PayloadCount {
            payload_type: kind.get(),
            codec: format.codec.name(),
            packets: *packets,
        };
        let payload_type =
            self.types.first().map(|(kind, ..)| *kind).or(line.and_then(|it| it.encapsulation.rtp));
        let packet_s = match line {
            Some(line) => Some(1.0 / line.packets_per_second()),
            None => format
                .packet_ticks
                .zip(format.clock_hz)
                .map(|(ticks, hz)| f64::from(ticks) / f64::from(hz)),
        };
        let (jitter_mean_ms, jitter_max_ms) = self.sequence.jitter.mean_and_max_ms().unzip();
        let up_errors = up.as_ref().map(|up| up.header_crc_errors + up.payload_crc_errors);
        Stream {
            number: self.number,
            source: self.flow.source,
            destination: self.flow.destination,
            kind,
            codec: format.codec.name(),
            fmtp: match format.codec {
                _ if format.up => None,
                Codec::Speech(Family::Evs, Packing::HeaderFull) => Some("hf-only=1"),
                Codec::Speech(_, Packing::OctetAligned) => Some("octet-align=1"),
                _ => None,
            },
            payload_type: payload_type.map(PayloadType::get),
            payload_types: self.types.iter().map(count).collect(),
            ssrc: self.ssrc,
            clock_hz: format.clock_hz,
            packet_ms: packet_s.map(|seconds| rounded(1000.0 * seconds)),
            start_s: self.first_at.saturating_sub(epoch).as_secs_f64(),
            duration_s: self.last_at.saturating_sub(self.first_at).as_secs_f64(),
            packets: self.sequence.packets,
            lost: self.sequence.lost,
            reordered: self.sequence.reordered,
            duplicates: self.sequence.duplicates,
            restarts: self.sequence.restarts,
            jitter_mean_ms: jitter_mean_ms.map(rounded),
            jitter_max_ms: jitter_max_ms.map(rounded),
            gap_max_ms: rounded(1000.0 * self.sequence.gap_max.as_secs_f64()),
            crc_errors: up_errors.or(self.line.as_ref().and_then(|meter| meter.crc_errors)),
            rtcp_packets: 0,
            multiplex: self.multiplex,
            multiplexed: self.multiplexed,
            compressed: self.compressed,
            up,
            pseudowire: self.line.map(|meter| meter.figures),
            format,
            line,
            timeline: self.timeline,
        }
    }
}
