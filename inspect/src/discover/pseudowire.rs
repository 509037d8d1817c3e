//! Tells a pseudowire's format and timeslots. The three formats share their control word, so it is
//! the payload and the packet rate that differ.

use std::time::Duration;

use nbgw_wire::g704::{Deframer, Framing};
use nbgw_wire::ids::PayloadType;
use nbgw_wire::pseudowire::{Encapsulation, Protocol};
use nbgw_wire::{aal1, rtp};

use super::{Carrier, MAX_STEP, Span};
use crate::capture::Udp;
use crate::line::{Line, OCTETS_PER_TIMESLOT, T1_WIDTH, aal1_share};

/// The payloads that are searched for framing: 100 ms or more of a line.
const EXAMINED: u32 = 128;

const L_BIT: u8 = 0x08;
const LEN_BITS: u8 = 0x3f;

/// A CRC-4 line is also a plain E1, so it comes first.
const FRAMINGS: [Framing; 4] = [Framing::E1Crc4, Framing::E1, Framing::Esf, Framing::Sf];

pub(super) struct LineEvidence {
    rtp: Option<PayloadType>,
    sequence: u16,
    span: Span,
    /// Packets sent and the time that they took, over those that follow.
    steps: u64,
    time: Duration,
    /// The size of most payloads, with its lead in votes (Boyer and Moore).
    octets: (u16, u32),
    examined: u32,
    aal1: u32,
    first_octet: u8,
    deframers: Vec<Deframer>,
    aligned: [bool; FRAMINGS.len()],
}

impl LineEvidence {
    /// Whether the datagram has a control word that follows.
    pub(super) fn examine(evidence: &mut Option<Box<Self>>, udp: &Udp<'_>, at: Duration) -> bool {
        let Some((rtp, sequence, payload)) = split(udp.payload) else { return false };
        let this = evidence.get_or_insert_with(|| {
            Box::new(Self {
                rtp,
                sequence,
                span: (at, at),
                steps: 0,
                time: Duration::ZERO,
                octets: (0, 0),
                examined: 0,
                aal1: 0,
                first_octet: 0,
                deframers: Vec::new(),
                aligned: Default::default(),
            })
        });
        let step = sequence.wrapping_sub(this.sequence) as i16;
        // Steps back count too, or disorder would make the line seem faster.
        if step.unsigned_abs() <= 100 {
            this.steps = this.steps.saturating_add_signed(step.into());
            this.time += at.saturating_sub(this.span.1);
        }
        let follows = (1..=MAX_STEP as i16).contains(&step) && rtp == this.rtp;
        (this.rtp, this.sequence, this.span.1) = (rtp, sequence, at);
        if let Some(payload) = payload.filter(|payload| !payload.is_empty()) {
            this.octets = match this.octets {
                (octets, lead) if usize::from(octets) == payload.len() => {
                    (octets, lead.saturating_add(1))
                }
                (_, 0) => (payload.len() as u16, 1),
                (octets, lead) => (octets, lead - 1),
            };
            if follows && udp.is_whole() && this.examined < EXAMINED {
                this.examine_payload(payload, step as usize - 1);
            }
        }
        follows
    }

    fn examine_payload(&mut self, payload: &[u8], missing: usize) {
        self.examined += 1;
        let (pdus, rest) = payload.as_chunks::<{ aal1::PDU_OCTETS }>();
        let first = aal1::Header::parse(payload[0]).map_or(0, |header| header.sequence);
        let is_next = |(place, pdu): (usize, &[u8; aal1::PDU_OCTETS])| {
            let sequence = first.wrapping_add(place as u8);
            [false, true]
                .into_iter()
                .any(|indication| aal1::Header { indication, sequence }.emit() == pdu[0])
        };
        // A constant octet can be a header too, but not one that counts.
        let has_counted =
            std::mem::replace(&mut self.first_octet, payload[0]) != payload[0] || pdus.len() > 1;
        self.aal1 +=
            u32::from(rest.is_empty() && has_counted && pdus.iter().enumerate().all(is_next));
        if self.examined == 4 {
            self.deframers = FRAMINGS.map(Deframer::new).into();
        }
        for (deframer, aligned) in self.deframers.iter_mut().zip(&mut self.aligned) {
            deframer.push_missing(missing * payload.len(), |_| {});
            deframer.push(payload, |_| {});
            *aligned = deframer.is_aligned();
        }
        if self.examined == EXAMINED {
            self.deframers = Vec::new();
        }
    }

    /// `None` if the rate is that of no line.
    pub(super) fn carrier(&self) -> Option<Carrier> {
        let octets = self.octets.0;
        let width =
            self.steps as f64 * f64::from(octets) / self.time.as_secs_f64() / OCTETS_PER_TIMESLOT;
        if !(0.5..64.0).contains(&width) {
            return None;
        }
        let aligned = |places: [usize; 2]| {
            places.into_iter().find(|it| self.aligned[*it]).map(|it| FRAMINGS[it])
        };
        let distance = |timeslots: f64| (timeslots - width).abs();
        let divisors = (1..=31u8).filter(|timeslots| octets.is_multiple_of((*timeslots).into()));
        let timeslots =
            divisors.min_by(|a, b| distance((*a).into()).total_cmp(&distance((*b).into())))?;
        let is_nearer = |other: f64| distance(other) < distance(timeslots.into());
        let t1 = aligned([2, 3]).filter(|_| distance(T1_WIDTH) < 4.0);
        let (protocol, framing, timeslots) = if 2 * self.aal1 > self.examined {
            (Protocol::Tdmoip, None, (width * aal1_share(true)).round().clamp(1.0, 31.0) as u8)
        } else if is_nearer(32.0) && distance(32.0) < distance(T1_WIDTH) {
            (Protocol::Satop, aligned([0, 1]).or(Some(Framing::E1)), 31)
        } else if t1.is_some()
            || is_nearer(T1_WIDTH) && (timeslots != 24 || self.time.as_secs() >= 10)
        {
            // An unframed T1 is half a percent faster than 24 timeslots, which takes time to see.
            (Protocol::Satop, t1.or(Some(Framing::Esf)), 24)
        } else {
            (Protocol::Cesopsn, None, timeslots)
        };
        let encapsulation = Encapsulation { protocol, rtp: self.rtp, payload_octets: octets };
        Some(Carrier::Pseudowire(Line { encapsulation, framing, timeslots }, self.span))
    }
}

/// The payload type of an RTP header, the sequence number, and the payload if the line is sound.
type Parts<'a> = (Option<PayloadType>, u16, Option<&'a [u8]>);

fn split(datagram: &[u8]) -> Option<Parts<'_>> {
    let outer = rtp::Packet::parse(datagram);
    let (&[flags, second, high, low], body) =
        outer.map_or(datagram, |it| it.payload).split_first_chunk()?;
    let sequence = u16::from_be_bytes([high, low]);
    if flags >> 4 != 0 || outer.is_some_and(|outer| outer.header.sequence != sequence) {
        return None;
    }
    // LEN counts the headers too, and leaves out the padding of a short frame.
    let payload = match usize::from(second & LEN_BITS).checked_sub(datagram.len() - body.len()) {
        Some(octets @ 1..) => body.get(..octets).unwrap_or(body),
        _ => body,
    };
    Some((
        outer.map(|outer| outer.header.payload_type),
        sequence,
        (flags & L_BIT == 0).then_some(payload),
    ))
}
