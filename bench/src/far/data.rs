//! Both ends of a non-transparent data call at 57.6 kbit/s: SDUs on Iu, and A-TRAU' on a timeslot.
//!
//! Substitution makes a frame depend on its data in no simple way, so every SDU comes from a pool
//! whose frames are made once, bit by bit. Each call and direction walks the pool in its own order.

use std::net::SocketAddrV4;
use std::ops::Range;
use std::sync::OnceLock;

use anyhow::Result;
use serde_json::{Value, json};

use super::media::Media;
use super::pattern::Voice;
use super::pseudowire::{CONTROL_WORD, PseudowireEnd, TIMESLOTS};
use super::stream::{OLDEST, Stream};
use super::{FarEnd, Packing, Tally, Termination, up};
use crate::link::{Datagram, Link};
use crate::site::{Side, Site};

/// No call repeats an SDU within 20 s.
const POOL: u32 = 2048;
const SDU_OCTETS: usize = 72;
const SDU_SAMPLES: u32 = 80;
const FRAME_SAMPLES: u32 = 40;
const TYPE_1_HEADER: usize = 3;

type Frame = [u8; FRAME_SAMPLES as usize];

struct Pool {
    sdus: Vec<[u8; SDU_OCTETS]>,
    frames: Vec<[Frame; 2]>,
    /// What comes in place of data: both frames with M2 set, and the circuit's idle pattern.
    fill: [Frame; 3],
}

impl Pool {
    fn shared() -> &'static Self {
        static SHARED: OnceLock<Pool> = OnceLock::new();
        SHARED.get_or_init(|| {
            let mut random = fastrand::Rng::with_seed(29_007);
            let sdus: Vec<_> = (0..POOL).map(|_| std::array::from_fn(|_| random.u8(..))).collect();
            let frames = sdus.iter().map(|sdu| atrau_prime(sdu, false)).collect();
            let [first, second] = atrau_prime(&[0xff; _], true);
            Self { sdus, frames, fill: [first, second, [0xd5; _]] }
        })
    }

    #[inline]
    fn index(voice: Voice, sample: u32) -> usize {
        let mixed = voice.identity().wrapping_mul(0x9e37_79b1);
        let (start, odd_step) = (mixed >> 21, mixed >> 10 | 1);
        (start.wrapping_add((sample / SDU_SAMPLES).wrapping_mul(odd_step)) % POOL) as usize
    }

    #[inline]
    fn sdu(&self, voice: Voice, sample: u32) -> &[u8; SDU_OCTETS] {
        &self.sdus[Self::index(voice, sample)]
    }

    #[inline]
    fn frame(&self, voice: Voice, sample: u32) -> &Frame {
        &self.frames[Self::index(voice, sample)][(sample / FRAME_SAMPLES % 2) as usize]
    }
}

/// TR 23.910 10.2.2.2, at 57.6 kbit/s in both directions.
fn atrau_prime(sdu: &[u8; SDU_OCTETS], m2: bool) -> [Frame; 2] {
    let bits: String = sdu.iter().map(|octet| format!("{octet:08b}")).collect();
    [0, 1].map(|m1| {
        let mut frame = format!("{:016}110111{m1}{}", 0, u8::from(m2));
        (0..8).for_each(|field| frame += &group(&bits[288 * m1 + 36 * field..][..36]));
        std::array::from_fn(|at| u8::from_str_radix(&frame[8 * at..][..8], 2).unwrap_or_default())
    })
}

/// A field with its Z bit, after Framing Pattern Substitution (TS 48.020 11.2).
fn group(field: &str) -> String {
    let pieces: Vec<&str> = field.split("00000000").collect();
    let (blocks, mut address) = (pieces.len() - 1, 1);
    let mut sent = String::from(if blocks == 0 { "1" } else { "0" });
    for (block, piece) in pieces[..blocks].iter().enumerate() {
        address += piece.len();
        sent += &format!("1{}{address:05b}1{piece}", u8::from(block + 1 == blocks));
        address += 8;
    }
    sent + pieces[blocks]
}

/// Counts a unit of `samples` that `is_at` can place in its call's stream, and gives that place.
/// Anything but a unit that has not come before is corrupt.
#[inline]
fn follow(
    stream: &mut Stream,
    samples: u32,
    tally: &mut Tally,
    is_at: impl Fn(u32) -> bool,
) -> Option<u32> {
    if stream.next == 0 || !is_at(stream.next) {
        let oldest = stream.next.max(tally.newest.saturating_sub(OLDEST)).max(1);
        let mut places = (oldest.next_multiple_of(samples)..tally.newest).step_by(samples as usize);
        let Some(found) = places.rfind(|place| is_at(*place)) else {
            stream.reject(samples, tally);
            return None;
        };
        match stream.next {
            0 => tally.locked += 1,
            next => tally.missed += tally.counted(next, found - next),
        }
        stream.next = found;
    }
    let place = stream.next;
    tally.good += tally.counted(place, samples);
    stream.advance(samples);
    Some(place)
}

/// An RLP frame of 576 bits every 10 ms, in PDUs of type 1 (TS 29.007 12.2).
pub(crate) struct IuData(&'static Pool);

impl Default for IuData {
    fn default() -> Self {
        Self(Pool::shared())
    }
}

#[inline]
fn type_1_header(frame_number: u8) -> [u8; TYPE_1_HEADER] {
    let [first, second, crc, _] = up::header(0x10 | frame_number & 0x0f, 0, 0);
    [first, second, crc]
}

impl Media for IuData {
    const SAMPLES: u32 = SDU_SAMPLES;
    const TICKS: u32 = 2;
    const PAYLOAD_TYPE: u8 = 97;
    const OCTETS: usize = TYPE_1_HEADER + SDU_OCTETS;
    const RFCIS: Option<&'static [&'static [u16]]> = Some(&[&[576]]);
    const PDU_TYPE: u8 = 1;

    fn keys(&self) -> Value {
        json!({ "type": "iu", "init": "in" })
    }

    #[inline]
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let (header, sdu) = out[..Self::OCTETS].split_at_mut(TYPE_1_HEADER);
        header.copy_from_slice(&type_1_header(period as u8));
        sdu.copy_from_slice(self.0.sdu(voice, period * SDU_SAMPLES));
        Self::OCTETS
    }

    #[inline]
    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        match payload.split_first_chunk() {
            Some((header, sdu)) if *header == type_1_header(header[0]) => {
                follow(stream, SDU_SAMPLES, tally, |sample| sdu == self.0.sdu(voice, sample))
            }
            _ => {
                stream.reject(SDU_SAMPLES, tally);
                None
            }
        }
    }
}

/// CESoPSN circuits of 5 ms packets, so that each packet has one A-TRAU frame of every call.
pub(crate) struct AtrauEnd {
    circuits: PseudowireEnd,
    pool: &'static Pool,
}

impl AtrauEnd {
    pub(crate) fn new(site: Site) -> Self {
        Self { circuits: PseudowireEnd::new(site, 5), pool: Pool::shared() }
    }
}

impl FarEnd for AtrauEnd {
    fn packing(&self) -> Packing {
        self.circuits.packing()
    }

    fn termination(&self, call: u32) -> Termination {
        self.circuits.termination(call)
    }

    fn resize(&mut self, calls: u32, link: &mut Link) -> Result<()> {
        self.circuits.resize(calls, link)
    }

    fn connect(&mut self, _call: u32, _subject: Option<SocketAddrV4>) {}

    fn signal(&mut self, _link: &mut Link, _now_ns: u64) -> usize {
        0
    }

    fn restart(&mut self, heard: Side) {
        self.circuits.restart(heard);
    }

    fn send(&mut self, link: &mut Link, period: u32, calls: Range<u32>) {
        let (ours, gateway) = self.circuits.addresses(calls.start);
        let frames: [&Frame; TIMESLOTS] = std::array::from_fn(|timeslot| {
            let voice = Voice::new(self.circuits.site.side, calls.start + timeslot as u32);
            self.pool.frame(voice, period * FRAME_SAMPLES)
        });
        link.send(ours, gateway, |out| {
            let length = CONTROL_WORD + FRAME_SAMPLES as usize * TIMESLOTS;
            let (control_word, payload) = out[..length].split_at_mut(CONTROL_WORD);
            control_word.copy_from_slice(&(period & 0xffff).to_be_bytes());
            for (at, row) in (0..FRAME_SAMPLES as usize).zip(payload.as_chunks_mut().0) {
                *row = frames.map(|frame| frame[at]);
            }
            length
        });
    }

    fn receive(&mut self, datagram: &Datagram<'_>, tally: Option<&mut Tally>) {
        let Some(tally) = tally else { return };
        let Some((first_call, payload)) = self.circuits.open(datagram, tally) else { return };
        let Some(rows) =
            payload.as_chunks::<TIMESLOTS>().0.first_chunk::<{ FRAME_SAMPLES as usize }>()
        else {
            return;
        };
        let mut timed = None;
        for (timeslot, stream) in (0..TIMESLOTS).zip(&mut self.circuits.streams[first_call..]) {
            let (call, frame) =
                ((first_call + timeslot) as u32, rows.each_ref().map(|row| row[timeslot]));
            let voice = Voice::new(self.circuits.heard, call);
            // RLP frames keep their order but not their time, so fill between them is no loss.
            if !self.pool.fill.contains(&frame) {
                let is_at = |sample| frame == *self.pool.frame(voice, sample);
                timed = timed
                    .or(follow(stream, FRAME_SAMPLES, tally, is_at).map(|sample| (call, sample)));
            }
        }
        if let Some((call, sample)) = timed {
            tally.time(call, sample);
        }
    }
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::hex;

    use super::*;
    use crate::far::{NANOS_PER_SAMPLE, Schedule};

    #[test]
    fn frames_are_as_computed_from_the_standard() {
        let zeros =
            "0000DC41C9D1F9820E4E8FCC1072747E608393A3F3041C9D1F9820E4E8FCC1072747E608393A3F30";
        assert_eq!(atrau_prime(&[0; _], false)[0][..], hex(zeros));
        assert_eq!(
            group(&format!("{:036b}", 0xa_00b0_0c01_u64)),
            format!("{:037b}", 0x8_9b46_bf7d_u64)
        );
    }

    #[test]
    fn a_gap_is_loss_and_a_repeated_damaged_or_foreign_sdu_is_corrupt() {
        let (media, mut stream) = (IuData::default(), Stream::NEW);
        let mut tally = Tally::new(Schedule::new(Packing { samples: 80, calls: 1 }, 10));
        tally.open(8000..16_000);
        (tally.now_ns, tally.newest) = (9000 * NANOS_PER_SAMPLE, 9000);
        let mut hear = |call, period, damage| {
            let mut pdu = [0; IuData::OCTETS];
            media.write(Voice::new(Side::A, call), period, &mut pdu);
            pdu[40] ^= damage;
            media.check(Voice::new(Side::A, 5), &mut stream, &pdu, &mut tally);
            (tally.good, tally.missed, tally.corrupt_frames)
        };
        assert_eq!(hear(5, 100, 0), (80, 0, 0));
        assert_eq!(hear(5, 103, 0), (160, 160, 0));
        assert_eq!(hear(5, 103, 0), (160, 160, 1));
        assert_eq!(hear(5, 105, 4), (160, 160, 2));
        assert_eq!(hear(6, 106, 0), (160, 160, 3));
        assert_eq!(hear(5, 107, 0), (240, 160, 3));
    }
}
