//! The packets of the far ends, made a batch at a time.

use nbgw_wire::csd::atrau::{self, Control, RateCode};
use nbgw_wire::ids::Port;
use nbgw_wire::mux::{self, CompressedHeader, Form};
use nbgw_wire::rtp;
use nbgw_wire::up::{
    self, AckNack, ControlHeader, DataHeader, Fqc, Initialisation, Procedure, Rfc, RfcSet, Rfci,
};

use crate::Shape;
use crate::gateway::{PAYLOAD_TYPE, Place, TIMESLOTS};

const FRAME_OCTETS: usize = 40;
const RLP_OCTETS: usize = 2 * atrau::DATA_OCTETS;
/// Room for 28 entries of Nb.
const MULTIPLEX_OCTETS: usize = 1472;
/// Different payloads, so that no branch can be learned from them.
const PAYLOADS: usize = 61;

/// AMR at 12.2, 7.4, 5.9 and 4.75 kbit/s, and SID.
const AMR_FRAMES: [&[u16]; 5] =
    [&[81, 103, 60], &[61, 87, 0], &[55, 63, 0], &[42, 53, 0], &[39, 0, 0]];
/// Periods of 20 ms, in half of which a call talks.
const AMR_CYCLE: usize = 100;

/// Datagrams that have arrived together.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// Where its multiplexes go.
    mux_port: Port,
    octets: Vec<u8>,
    /// Each datagram's port and first octet.
    starts: Vec<(Place, usize)>,
}

impl Batch {
    pub(crate) fn to(mux_port: Port) -> Self {
        Self { mux_port, ..Self::default() }
    }

    pub(crate) fn clear(&mut self) {
        self.octets.clear();
        self.starts.clear();
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    pub(crate) fn get(&self, at: usize) -> Option<(Place, &[u8])> {
        let (place, start) = *self.starts.get(at)?;
        let end = self.starts.get(at + 1).map_or(self.octets.len(), |next| next.1);
        Some((place, &self.octets[start..end]))
    }

    fn push(&mut self, place: Place, parts: &[&[u8]]) {
        self.starts.push((place, self.octets.len()));

        self.extend(parts);
    }

    fn push_entry(&mut self, bearer: Place, compressed: bool, parts: &[&[u8]]) {
        let place = Place { port: self.mux_port, ..bearer };
        let length = parts.iter().map(|part| part.len()).sum::<usize>();
        let end = self.octets.len() + mux::HEADER_OCTETS + length;
        if self.starts.last().is_none_or(|last| last.0 != place || end - last.1 > MULTIPLEX_OCTETS)
        {
            self.push(place, &[]);
        }
        let (id, length) = (bearer.port.mux_id(), length as u8);
        self.extend(&[&mux::Header { compressed, mux_id: id, source_id: id }.emit(length)]);
        self.extend(parts);
    }

    fn extend(&mut self, parts: &[&[u8]]) {
        parts.iter().for_each(|part| self.octets.extend_from_slice(part));
    }
}

#[derive(Debug)]
pub(crate) struct Far {
    payloads: [([u8; FRAME_OCTETS], u16); PAYLOADS],
    shape: Shape,
    sdus: [[u8; RLP_OCTETS]; PAYLOADS],
    /// For each of [`AMR_FRAMES`], different frames with their CRCs.
    speech: [Vec<(Vec<u8>, u16)>; 5],
    /// A circuit's packets, in turn.
    frames: Vec<Vec<u8>>,
}

impl Far {
    pub(crate) fn new(shape: Shape, random: &mut fastrand::Rng) -> Self {
        let payloads = std::array::from_fn(|_| {
            let payload = std::array::from_fn(|_| random.u8(..));
            (payload, up::payload_crc(&payload))
        });
        let sdus: [[u8; RLP_OCTETS]; PAYLOADS] =
            std::array::from_fn(|_| std::array::from_fn(|_| random.u8(..)));
        let frames = match shape {
            Shape::Csd => (0..2 * PAYLOADS).map(|round| atrau_packet(&sdus, round)).collect(),
            _ => vec![(0..TIMESLOTS * FRAME_OCTETS).map(|_| random.u8(..)).collect()],
        };
        let speech = AMR_FRAMES.map(|subflows| {
            let bits = usize::from(subflows.iter().sum::<u16>());
            let frame = |sdu: &[u8; RLP_OCTETS]| {
                let mut frame = sdu[..bits.div_ceil(8)].to_vec();
                frame[bits / 8] &= !(0xff >> (bits % 8));
                let crc = up::payload_crc(&frame);
                (frame, crc)
            };
            sdus.iter().map(frame).collect()
        });
        Self { payloads, shape, sdus, speech, frames }
    }

    /// The packet before round 0.
    pub(crate) fn initialisation(&self, bearer: Place) -> Vec<u8> {
        let (bits, payload_crc) = if self.shape == Shape::Csd { (576, false) } else { (320, true) };
        let mut set = RfcSet::default();
        let subflows = if self.shape == Shape::Amr { &AMR_FRAMES[..] } else { &[&[bits][..]] };
        for (kind, subflows) in subflows.iter().enumerate() {
            let rfci =
                if self.shape == Shape::Amr { amr_rfci(bearer, kind) } else { Rfci::default() };
            set.push(Rfc { rfci, subflows, ipti: None }).expect("so few fit");
        }
        let mut buffer = [0; _];
        let (payload, _) =
            Initialisation { chained: false, versions: 2, payload_crc }.emit(&set, 0, &mut buffer);
        let control = ControlHeader {
            ack_nack: AckNack::Request,
            frame_number: 0,
            version: 2,
            procedure: Procedure::INITIALISATION,
        };
        [&header(u32::MAX, 80).emit(false)[..], &control.emit(payload), payload].concat()
    }

    pub(crate) fn nb(&self, batch: &mut Batch, bearer: Place, round: u32) {
        let (payload, crc) = self.payload(bearer, round);
        let data = DataHeader {
            frame_number: round as u8,
            fqc: Fqc::Good,
            rfci: Rfci::default(),
            payload_crc: Some(*crc),
        };
        if self.shape == Shape::FullHeaders {
            return batch.push_entry(
                bearer,
                false,
                &[&header(round, 80).emit(false), &data.emit().0, payload],
            );
        }
        let compressed = CompressedHeader::emit(&header(round, 80));
        batch.push_entry(
            bearer,
            true,
            &[&compressed[..Form::Bicc.octets()], &data.emit().0, payload],
        );
    }

    /// `round` counts periods of 20 ms, and `sequence` the packets. Says whether one was sent.
    pub(crate) fn amr(
        &self,
        batch: &mut Batch,
        bearer: Place,
        round: u32,
        sequence: &mut u16,
    ) -> bool {
        let phase = usize::from(bearer.port.0) / 2 * 37 + round as usize;
        let kind = match phase % AMR_CYCLE {
            ..20 | 46..50 => 0,
            20..26 | 40..46 => 1,
            26..30 | 36..40 => 2,
            30..36 => 3,
            // TS 26.093 5.1.2.1.
            place if place == 50 || place % 8 == 53 % 8 => 4,
            _ => return false,
        };
        let (frame, crc) = &self.speech[kind][phase % PAYLOADS];
        let (fqc, rfci) = (Fqc::Good, amr_rfci(bearer, kind));
        let data = DataHeader { frame_number: round as u8, fqc, rfci, payload_crc: Some(*crc) };
        let compressed =
            CompressedHeader::emit(&rtp::Header { sequence: *sequence, ..header(round, 320) });
        batch.push_entry(
            bearer,
            true,
            &[&compressed[..Form::Bicc.octets()], &data.emit().0, frame],
        );
        *sequence = sequence.wrapping_add(1);
        true
    }

    /// `round` counts periods of 10 ms.
    pub(crate) fn iu(&self, batch: &mut Batch, bearer: Place, round: u32) {
        let sdu = &self.sdus[(usize::from(bearer.port.0) + round as usize) % PAYLOADS];
        let (fqc, rfci) = (Fqc::Good, Rfci::default());
        let (data, octets) =
            DataHeader { frame_number: round as u8, fqc, rfci, payload_crc: None }.emit();
        let compressed = CompressedHeader::emit(&header(round, 160));
        batch.push_entry(bearer, true, &[&compressed[..Form::Bicc.octets()], &data[..octets], sdu]);
    }

    pub(crate) fn rtp(&self, batch: &mut Batch, bearer: Place, round: u32) {
        batch.push(bearer, &[&header(round, 40).emit(false), &self.payload(bearer, round).0]);
    }

    pub(crate) fn pseudowire(&self, batch: &mut Batch, circuit: Place, round: u32) {
        let frames =
            &self.frames[(2 * usize::from(circuit.port.0) + round as usize) % self.frames.len()];
        batch.push(circuit, &[&[0, 0], &(round as u16).to_be_bytes(), frames]);
    }

    fn payload(&self, bearer: Place, round: u32) -> &([u8; FRAME_OCTETS], u16) {
        &self.payloads[(usize::from(bearer.port.0) + round as usize) % PAYLOADS]
    }
}

/// 5 ms of a circuit, each timeslot of which has half an SDU.
fn atrau_packet(sdus: &[[u8; RLP_OCTETS]; PAYLOADS], round: usize) -> Vec<u8> {
    let control = Control { rate: RateCode::K57_6, c5: true, m1: round % 2 == 1, m2: false };
    let frames: [_; TIMESLOTS] = std::array::from_fn(|slot| {
        let data = sdus[(round / 2 + slot) % PAYLOADS].as_chunks().0[round % 2];
        atrau::Frame { control, data }.emit()
    });
    (0..FRAME_OCTETS).flat_map(|at| frames.map(|frame| frame[at])).collect()
}

/// Neighbouring ports number their RFCIs differently.
fn amr_rfci(bearer: Place, kind: usize) -> Rfci {
    Rfci::from_field(((kind + usize::from(bearer.port.0) / 2) % AMR_FRAMES.len()) as u8)
}

fn header(round: u32, ticks: u32) -> rtp::Header {
    let (sequence, timestamp) = (round as u16, round.wrapping_mul(ticks));
    rtp::Header { marker: false, payload_type: PAYLOAD_TYPE, sequence, timestamp, ssrc: 1 }
}
