//! Tells a dynamic payload type's format from its payloads and timestamps, with no SDP.

use std::time::Duration;

use nbgw_wire::ids::PayloadType;
use nbgw_wire::rtp::Header;
use nbgw_wire::speech::{self, Family, MAX_FRAME_OCTETS, Packing};
use nbgw_wire::up::{self, AckNack, Initialisation, Pdu, Procedure, RfcSet};

use crate::codec::{Codec, Format, sdu_frame_type};

/// After so many payloads, only one of a new size is examined.
const EXAMINED: u16 = 128;

const FIRST_DYNAMIC: u8 = 96;
const CLOCKS_HZ: [u32; 6] = [8000, 16_000, 32_000, 44_100, 48_000, 90_000];

/// The clock of UP over RTP (TS 29.414 6.2.3.1).
const UP_CLOCK_HZ: u32 = 16_000;

/// Of two that fit equally well, the earlier is taken.
const SPEECH: [(Family, Packing); 6] = [
    (Family::Amr, Packing::OctetAligned),
    (Family::Amr, Packing::BandwidthEfficient),
    (Family::AmrWb, Packing::OctetAligned),
    (Family::AmrWb, Packing::BandwidthEfficient),
    (Family::Evs, Packing::CompactOrHeaderFull),
    (Family::Evs, Packing::HeaderFull),
];

/// Formats that their size and first octet tell.
const SHAPED: [Codec; 3] = [Codec::Events, Codec::Named("GSM-EFR"), Codec::Named("GSM-HR-08")];

fn shape(payload: &[u8]) -> Option<usize> {
    match (payload.len(), payload.first()?) {
        (4, ..0x40) => Some(0),
        // RFC 3551 4.5.9.
        (31, 0xc0..=0xcf) => Some(1),
        // RFC 5993 5.2, and TS 101 318 5.2, which has no table of contents.
        (15, 0x00 | 0x20) | (14, _) => Some(2),
        _ => None,
    }
}

#[derive(Clone, Copy, Default)]
struct SpeechVotes {
    parsed: u16,
    /// With the Q bit set. An octet-aligned frame of 4.75 kbit/s is also a damaged
    /// bandwidth-efficient one.
    good: u16,
    /// The timestamp then moved on by as many frames as the payload held.
    timed: u16,
    last_frames: u8,
}

#[derive(Default)]
pub(super) struct PayloadEvidence {
    pub payload_type: PayloadType,
    /// The codec of the first Initialisation.
    pub announced: Option<Codec>,
    examined: u16,
    /// A bit for each size seen, modulo 128.
    sizes: u128,
    /// The packet before: its header, its time, and the octets of its payload and of its SDU.
    last: Option<(Header, Duration, usize, usize)>,
    neighbours: u16,
    /// Neighbours whose timestamps step as at 64 kbit/s: by their payloads, and by their SDUs.
    linear: u16,
    linear_sdus: u16,
    ticks: u32,
    time: Duration,
    packet_ticks: Option<u32>,
    speech: [SpeechVotes; SPEECH.len()],
    shaped: [u16; SHAPED.len()],
    pdus: u16,
    /// Zeros have right CRCs, so some PDU must have had more than that.
    is_up_proved: bool,
    sdus: u16,
    sdus_of: [u16; Family::ALL.len()],
}

impl PayloadEvidence {
    pub(super) fn new(payload_type: PayloadType) -> Self {
        Self { payload_type, ..Self::default() }
    }

    /// True for a sound UP control frame.
    pub(super) fn examine(
        &mut self,
        header: Header,
        payload: &[u8],
        is_whole: bool,
        at: Duration,
    ) -> bool {
        let size = 1 << (payload.len() % 128);
        if payload.is_empty() || self.examined >= EXAMINED && self.sizes & size != 0 {
            return false;
        }
        (self.examined, self.sizes) = (self.examined + 1, self.sizes | size);
        let pdu = Pdu::parse(payload).ok().filter(|_| self.payload_type.get() >= FIRST_DYNAMIC);
        self.pdus += u16::from(pdu.is_some());
        let sdu_octets = match pdu {
            Some(Pdu::Control(control, body))
                if control.procedure.0 <= Procedure::ERROR_EVENT.0 =>
            {
                let mut table = RfcSet::default();
                if (control.procedure, control.ack_nack)
                    == (Procedure::INITIALISATION, AckNack::Request)
                    && Initialisation::parse(body, &mut table).is_ok()
                {
                    self.announced.get_or_insert(Codec::of_table(&table));
                }
                // An answer has no payload CRC, so its size must vouch for it.
                let is_sound = control.ack_nack == AckNack::Request || body.len() <= 1;
                (self.is_up_proved, self.last) = (self.is_up_proved || is_sound, None);
                return is_sound;
            }
            Some(Pdu::Data(data, sdu)) => {
                let is_crc_right = |crc| crc != 0 && is_whole && crc == up::payload_crc(sdu);
                self.is_up_proved |=
                    data.frame_number != 0 || data.payload_crc.is_some_and(is_crc_right);
                self.sdus += 1;
                for family in Family::ALL {
                    self.sdus_of[family as usize] +=
                        u16::from(sdu_frame_type(family, sdu.len()).is_some());
                }
                sdu.len()
            }
            _ => 0,
        };
        let step = self.time_step(header, at);
        self.last = Some((header, at, payload.len(), sdu_octets));
        shape(payload).into_iter().for_each(|shape| self.shaped[shape] += 1);
        if self.payload_type.get() >= FIRST_DYNAMIC {
            self.examine_speech(payload, step);
        }
        false
    }

    /// The step of the timestamp, if this is the next packet after the last.
    fn time_step(&mut self, header: Header, at: Duration) -> Option<u32> {
        let (last, then, octets, sdu_octets) = self.last?;
        let step = header.timestamp.wrapping_sub(last.timestamp);
        if header.sequence != last.sequence.wrapping_add(1) || !(1..=1 << 16).contains(&step) {
            return None;
        }
        self.neighbours += 1;
        self.linear += u16::from(step as usize == octets);
        self.linear_sdus += u16::from([sdu_octets, 2 * sdu_octets].contains(&(step as usize)));
        (self.ticks, self.time) = (self.ticks + step, self.time + at.saturating_sub(then));
        self.packet_ticks = Some(self.packet_ticks.map_or(step, |shortest| shortest.min(step)));
        Some(step)
    }

    fn examine_speech(&mut self, payload: &[u8], step: Option<u32>) {
        for (votes, (family, packing)) in self.speech.iter_mut().zip(SPEECH) {
            let ticks = u32::from(votes.last_frames) * 20 * u32::from(family.clock_khz());
            votes.timed += u16::from(step == Some(ticks));
            votes.last_frames = 0;
            let format = speech::Format { packing, ..speech::Format::new(family) };
            if let Some(mut frames) = format.parse(payload) {
                votes.parsed += 1;
                votes.last_frames = frames.remaining() as u8;
                votes.good +=
                    u16::from(frames.next(&mut [0; MAX_FRAME_OCTETS]).is_some_and(|it| it.good));
            }
        }
    }

    /// The usual rate that the timestamps come nearest to, against the capture's clock.
    fn measured_clock_hz(&self) -> Option<u32> {
        let rate = f64::from(self.ticks) / self.time.as_secs_f64();
        let error = |clock: &u32| (rate / f64::from(*clock) - 1.0).abs();
        let nearest = CLOCKS_HZ.into_iter().min_by(|a, b| error(a).total_cmp(&error(b)));
        nearest.filter(|clock| error(clock) < 0.2)
    }

    pub(super) fn format(&self, announced: Option<Codec>) -> Format {
        let up = self.is_up_proved && 2 * self.pdus >= self.examined;
        let measured = self.measured_clock_hz();
        let (codec, clock_hz) = match Codec::of_static(self.payload_type) {
            Some((codec, clock_hz)) => (codec, Some(clock_hz)),
            None if up => {
                let codec = announced.unwrap_or_else(|| self.codec_of_sdus());
                // Some peers count 8 kHz, against the standard.
                (codec, measured.filter(|clock| *clock == 8000).or(Some(UP_CLOCK_HZ)))
            }
            None => match self.codec_of_payloads(measured) {
                codec @ Codec::Speech(family, _) => {
                    (codec, Some(1000 * u32::from(family.clock_khz())))
                }
                Codec::Unknown => (Codec::Unknown, measured),
                codec => (codec, Some(8000)),
            },
        };
        Format { up, codec, clock_hz, packet_ticks: self.packet_ticks }
    }

    fn codec_of_sdus(&self) -> Codec {
        let votes = |family: &Family| self.sdus_of[*family as usize];
        let best = Family::ALL.into_iter().rev().max_by_key(votes);
        match best.filter(|family| is_most(votes(family), self.sdus)) {
            _ if is_most(self.linear_sdus, self.neighbours) => Codec::Clearmode,
            family => family.map_or(Codec::Unknown, Codec::in_up),
        }
    }

    fn codec_of_payloads(&self, clock_hz: Option<u32>) -> Codec {
        if is_most(self.linear, self.neighbours) && clock_hz.is_none_or(|clock| clock == 8000) {
            return Codec::Clearmode;
        }
        // Compact EVS has no header, so nothing but its timing tells it from other payloads.
        let fits = |(votes, (family, _)): &(&SpeechVotes, (Family, Packing))| {
            is_most(votes.parsed, self.examined) && (*family != Family::Evs || votes.timed > 0)
        };
        let speech = self.speech.iter().zip(SPEECH).filter(fits);
        let best = speech.rev().max_by_key(|(votes, _)| votes.parsed + votes.good + votes.timed);
        let shaped =
            SHAPED.into_iter().zip(self.shaped).find(|(_, it)| is_most(*it, self.examined));
        let speech = best.map(|(_, (family, packing))| Codec::Speech(family, packing));
        speech.or(shaped.map(|(codec, _)| codec)).unwrap_or_default()
    }
}

fn is_most(part: u16, whole: u16) -> bool {
    part > 0 && 5 * part >= 4 * whole
}
