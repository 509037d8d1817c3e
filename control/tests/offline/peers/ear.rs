//! The peer that listens.

use super::talker::{Label, media};
use super::*;

pub(super) struct Packet {
    pub at: Duration,
    pub marker: bool,
    pub is_event: bool,
    /// From the first packet's.
    pub sequence: i64,
    pub timestamp: u32,
    pub ssrc: u32,
    pub payload: Vec<u8>,
}

/// What left the second termination, but for UP control frames, in the order that it left.
pub(super) fn packets(kind: Kind, sent: &[Sent]) -> Vec<Packet> {
    let (mut packets, mut last) = (Vec::new(), None);
    for Sent { at, to, payload, .. } in sent {
        let word = |at: usize| u32::from_be_bytes(payload[at..at + 4].try_into().unwrap());
        let header = match kind.0 {
            Carrier::Tdm if to.port() == CIRCUITS[1] => 4,
            _ if to.port() != B || (kind.has_up() && payload[12] >> 4 == 14) => continue,
            _ => 12 + 4 * usize::from(kind.has_up()),
        };
        let (number, before) = (word(0) as u16, *last.get_or_insert((word(0) as u16, 0)));
        let sequence = before.1 + i64::from(number.wrapping_sub(before.0) as i16);
        last = Some((number, sequence));
        let (timestamp, ssrc) =
            if kind.0 == Carrier::Tdm { (40 * sequence as u32, 0) } else { (word(4), word(8)) };
        let (marker, is_event) = (payload[1] >> 7 == 1, kind.is_rtp() && payload[1] & 127 == EVENT);
        packets.push(Packet {
            at: *at,
            marker,
            is_event,
            sequence,
            timestamp,
            ssrc,
            payload: payload[header..].to_vec(),
        });
    }
    packets
}

/// Each piece of media that is whole, with its place in all that was heard.
pub(super) fn labels<'a>(
    kind: Kind,
    packets: impl Iterator<Item = &'a Packet>,
) -> Vec<(usize, Label)> {
    let octets: Vec<u8> =
        packets.filter(|it| !it.is_event).flat_map(|it| it.payload.iter().copied()).collect();
    let length = if kind.1 == Media::Amr { 31 } else { UNIT };
    let label = |(at, piece): (usize, &[u8])| {
        let &[tag @ 0x70..=0x71, high, middle, low, ..] = piece else { return None };
        let label = (u32::from(high) << 12 | u32::from(middle) << 6 | u32::from(low), tag == 0x71);
        (piece == media(label, length)).then_some((at, label))
    };
    octets.windows(length).enumerate().filter_map(label).collect()
}
