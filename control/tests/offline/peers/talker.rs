//! The peer that sends. Each 5 ms of its media, or each speech frame, says which it is.

use super::*;

/// Which 5 ms a piece of media starts at, and whether it is of a second source.
pub(super) type Label = (u32, bool);

/// No octet of it is any fill.
pub(super) fn media((unit, is_second): Label, octets: usize) -> Vec<u8> {
    let head = [
        0x70 | u8::from(is_second),
        (unit >> 12) as u8 & 63,
        (unit >> 6) as u8 & 63,
        unit as u8 & 63,
    ];
    let body = (4..octets)
        .map(|at| ((unit as usize * 7 + at) % 64) as u8 & if at + 1 == octets { 0x30 } else { 63 });
    head.into_iter().chain(body).collect()
}

/// A packet as it was sent.
pub(super) struct Spoken {
    pub labels: Vec<Label>,
    /// `None` if the network lost it.
    pub arrival: Option<u64>,
}

#[derive(Clone)]
pub(super) struct Talker {
    pub kind: Kind,
    pub ssrc: u32,
    pub sequence: u16,
    /// Added to the sampling instant, gives the timestamp.
    pub offset: u32,
    /// The 5 ms that the next packet starts with, and how many it has.
    pub unit: u32,
    pub units: u32,
    pub marker: bool,
    pub is_second: bool,
    /// While it multiplexes: the full headers that it still has to send.
    pub full_headers: Option<u8>,
    /// What a million of its microseconds are to the gateway.
    pub second: u64,
}

impl Talker {
    pub(super) fn new(kind: Kind) -> Self {
        let units = match kind {
            Kind(Carrier::Rtp(_), _) | Kind(_, Media::Amr) => 4,
            Kind(Carrier::Transparent, _) => 2,
            _ => 1,
        };
        Self {
            kind,
            ssrc: 1,
            sequence: 1,
            offset: 0,
            unit: 20,
            units,
            marker: false,
            is_second: false,
            full_headers: None,
            second: 1_000_000,
        }
    }

    pub(super) fn now(&self) -> u64 {
        u64::from(self.unit) * 5 * self.second / 1000
    }

    pub(super) fn timestamp(&self) -> u32 {
        (self.unit * UNIT as u32 * self.kind.ticks()).wrapping_add(self.offset)
    }

    /// The next packet. It leaves when it is whole.
    pub(super) fn speak(&mut self) -> (Datagram, Vec<Label>) {
        let is_amr = self.kind.1 == Media::Amr;
        let units = (self.unit..self.unit + self.units).step_by(if is_amr { 4 } else { 1 });
        let labels: Vec<Label> = units.map(|unit| (unit, self.is_second)).collect();
        let mut payload: Vec<u8> =
            labels.iter().flat_map(|label| media(*label, if is_amr { 31 } else { UNIT })).collect();
        if self.kind.has_up() {
            payload = pdu([(self.unit / self.units % 16) as u8, 0], &payload);
        } else if is_amr {
            payload = [vec![0xf0], vec![0xbc; labels.len() - 1], vec![0x3c], payload].concat();
        }
        let (timestamp, marker) =
            (self.timestamp(), std::mem::take(&mut self.marker) && self.kind.is_rtp());
        self.unit += self.units;
        (self.send(CODEC | u8::from(marker) << 7, timestamp, &payload), labels)
    }

    pub(super) fn send(&mut self, kind: u8, timestamp: u32, payload: &[u8]) -> Datagram {
        let sequence = self.sequence;
        self.sequence = sequence.wrapping_add(1);
        if self.kind.0 == Carrier::Tdm {
            return (
                self.now(),
                CIRCUITS[0],
                [&[0, 0][..], &sequence.to_be_bytes(), payload].concat(),
            );
        }
        let packet = rtp(kind, sequence, timestamp, self.ssrc, payload);
        let Some(full_headers) = self.full_headers.filter(|_| packet.len() < 256) else {
            return (self.now(), A, packet);
        };
        self.full_headers = Some(full_headers.saturating_sub(1));
        let short =
            &[packet[3], packet[6], packet[7], kind][..if self.kind.has_up() { 3 } else { 4 }];
        let (t_bit, pdu) = if full_headers > 0 {
            (0, packet.clone())
        } else {
            (0x8000, [short, payload].concat())
        };
        let header =
            [&(t_bit | (A / 2)).to_be_bytes()[..], &[pdu.len() as u8], &(A / 2).to_be_bytes()];
        (self.now(), MUX, [&header.concat()[..], &pdu].concat())
    }

    /// So many packets, on a perfect network.
    pub(super) fn talk(&mut self, packets: usize) -> Vec<Datagram> {
        (0..packets).map(|_| self.speak().0).collect()
    }
}
