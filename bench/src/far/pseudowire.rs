//! The far end of circuits of 31 timeslots, in CESoPSN (RFC 5086) or SAToP (RFC 4553).

use std::net::SocketAddrV4;
use std::ops::Range;

use anyhow::Result;
use serde_json::json;

use super::pattern::{Pattern, Voice};
use super::stream::{self, Stream};
use super::{FarEnd, Packing, Tally, Termination};
use crate::link::{Datagram, Link};
use crate::site::{Side, Site};

pub(super) const TIMESLOTS: usize = 31;
pub(super) const CONTROL_WORD: usize = 4;
const L_BIT: u8 = 0x08;
/// Both ends of circuit `n` use this port plus `n`.
const FIRST_PORT: u16 = 50_000;
const LONGEST_PACKET_SAMPLES: usize = 64;

/// Timeslot 0 of an E1 without CRC-4: the frame alignment signal, and the frame between two.
const ALIGNMENT: [u8; 2] = [0x9b, 0xdf];

/// A frame of 31 timeslots is handled as two vectors of 16, which overlap in the middle.
type Half = [u8; 16];
const SECOND_HALF: usize = TIMESLOTS - 16;

pub(crate) struct PseudowireEnd {
    pub(super) site: Site,
    pub(super) heard: Side,
    samples: usize,
    /// Whether frames have timeslot 0 too, as in SAToP.
    is_framed: bool,
    pattern: &'static Pattern,
    pub(super) streams: Vec<Stream>,
}

impl PseudowireEnd {
    pub(crate) fn new(site: Site, packet_ms: usize) -> Self {
        let (heard, pattern) = (site.side.other(), Pattern::shared());
        Self { site, heard, samples: packet_ms * 8, is_framed: false, pattern, streams: Vec::new() }
    }

    pub(crate) fn satop(site: Site) -> Self {
        Self { is_framed: true, ..Self::new(site, 1) }
    }

    fn payload_octets(&self) -> usize {
        self.samples * (TIMESLOTS + usize::from(self.is_framed))
    }

    /// Our address and the gateway's for the circuit of `call`.
    pub(super) fn addresses(&self, call: u32) -> (SocketAddrV4, SocketAddrV4) {
        let (lane, port) = (&self.site.lanes[0], FIRST_PORT + (call as usize / TIMESLOTS) as u16);
        (SocketAddrV4::new(lane.far, port), SocketAddrV4::new(lane.subject, port))
    }

    /// The first call of a packet's circuit, and its frames.
    pub(super) fn open<'a>(
        &self,
        datagram: &Datagram<'a>,
        tally: &mut Tally,
    ) -> Option<(usize, &'a [u8])> {
        let first_call = usize::from(datagram.to.port().wrapping_sub(FIRST_PORT)) * TIMESLOTS;
        self.streams.get(first_call)?;
        match datagram.payload {
            // The gateway says that it has no data: it will be found missing.
            [flags, ..] if flags & L_BIT != 0 => None,
            [0..=0x0f, _, _, _, frames @ ..] if frames.len() == self.payload_octets() => {
                Some((first_call, frames))
            }
            _ => {
                tally.corrupt(0, 0);
                None
            }
        }
    }

    /// Checks the timeslots of one packet. The gateway may delay each call by a different amount,
    /// so the packet is compared once for every position that its streams are at: mostly once.
    fn check(&mut self, first_call: usize, frames: &[u8], tally: &mut Tally) {
        let end = self.streams.len().min(first_call + TIMESLOTS);
        let streams = &mut self.streams[first_call..end];
        let voice = Voice::new(self.heard, first_call as u32);
        let samples = self.samples as u32;
        if stream::is_fill(frames) {
            return streams.iter_mut().for_each(|stream| stream.miss(samples, tally));
        }
        let mut unchecked = (1_u32 << streams.len()) - 1;
        let mut unexpected = 0;
        let mut timed = false;
        while unchecked != 0 {
            let first = unchecked.trailing_zeros();
            let sample = streams[first as usize].next;
            let expected = self.pattern.unkeyed(voice, sample, self.samples);
            let wrong = differences(frames, expected, voice.key);
            let mut good = 0;
            for (timeslot, stream) in streams.iter_mut().enumerate() {
                if stream.next == sample && unchecked >> timeslot & 1 == 1 {
                    unchecked ^= 1 << timeslot;
                    if wrong[timeslot] == 0 {
                        stream.advance(samples);
                        good += 1;
                    } else {
                        unexpected |= 1_u32 << timeslot;
                    }
                }
            }
            tally.good += good * tally.counted(sample, samples);
            if unexpected >> first & 1 == 0 && !std::mem::replace(&mut timed, true) {
                tally.time(first_call as u32 + first, sample);
            }
        }
        if unexpected != 0 {
            self.examine(first_call, unexpected, frames, tally);
        }
    }

    #[cold]
    fn examine(&mut self, first_call: usize, timeslots: u32, frames: &[u8], tally: &mut Tally) {
        for timeslot in (0..TIMESLOTS).filter(|timeslot| timeslots >> timeslot & 1 == 1) {
            let mut octets = [0; LONGEST_PACKET_SAMPLES];
            for (octet, frame) in octets.iter_mut().zip(frames.chunks_exact(TIMESLOTS)) {
                *octet = frame[timeslot];
            }
            let call = first_call + timeslot;
            let voice = Voice::new(self.heard, call as u32);
            self.streams[call].examine(voice, &octets[..self.samples], tally);
        }
    }
}

impl FarEnd for PseudowireEnd {
    fn packing(&self) -> Packing {
        Packing { samples: self.samples as u32, calls: TIMESLOTS as u32 }
    }

    fn termination(&self, call: u32) -> Termination {
        let (ours, gateway) = self.addresses(call);
        let name = format!("bench-{}", call as usize / TIMESLOTS);
        let timeslot = call as usize % TIMESLOTS + 1;
        let circuit = (timeslot == 1).then(|| {
            json!({
                "name": name,
                "network": self.site.lanes[0].network,
                "format": if self.is_framed { "satop" } else { "cesopsn" },
                "local_port": gateway.port(),
                "remote": ours,
                "timeslots": "1-31",
                "packet_ms": self.samples / 8,
                "jitter_ms": self.site.jitter_ms,
            })
        });
        let json = json!({ "type": "tdm", "circuit": name, "timeslot": timeslot });
        Termination { json, circuit, sdp: None }
    }

    fn resize(&mut self, calls: u32, link: &mut Link) -> Result<()> {
        for call in self.streams.len() as u32..calls {
            link.listen(self.addresses(call).0)?;
        }
        self.streams.resize(calls as usize, Stream::NEW);
        Ok(())
    }

    fn connect(&mut self, _call: u32, _subject: Option<SocketAddrV4>) {}

    fn signal(&mut self, _link: &mut Link, _now_ns: u64) -> usize {
        0
    }

    fn restart(&mut self, heard: Side) {
        self.heard = heard;
        self.streams.fill(Stream::NEW);
    }

    fn send(&mut self, link: &mut Link, period: u32, calls: Range<u32>) {
        let (ours, gateway) = self.addresses(calls.start);
        let voice = Voice::new(self.site.side, calls.start);
        let octets = self.pattern.unkeyed(voice, period * self.samples as u32, self.samples);
        link.send(ours, gateway, |out| {
            let length = CONTROL_WORD + self.payload_octets();
            let (control_word, frames) = out[..length].split_at_mut(CONTROL_WORD);
            control_word.copy_from_slice(&(period & 0xffff).to_be_bytes());
            interleave(octets, voice.key, frames);
            for frame in (0..self.samples).rev().filter(|_| self.is_framed) {
                let start = frame * (TIMESLOTS + 1);
                frames.copy_within(frame * TIMESLOTS..(frame + 1) * TIMESLOTS, start + 1);
                frames[start] = ALIGNMENT[frame % 2];
            }
            length
        });
    }

    fn receive(&mut self, datagram: &Datagram<'_>, tally: Option<&mut Tally>) {
        let Some(tally) = tally else { return };
        let Some((first_call, frames)) = self.open(datagram, tally) else { return };
        if !self.is_framed {
            return self.check(first_call, frames, tally);
        }
        // The gateway starts each packet with a frame.
        let frames = frames.as_chunks::<{ TIMESLOTS + 1 }>().0;
        let timeslots: [[u8; TIMESLOTS]; 8] =
            std::array::from_fn(|frame| *frames[frame].last_chunk().expect("all but the first"));
        self.check(first_call, timeslots.as_flattened(), tally);
    }
}

/// The keys of a circuit's calls, which count up from that of its first.
#[inline]
fn keys(first_key: u8) -> [Half; 2] {
    [0, SECOND_HALF].map(|start| std::array::from_fn(|i| first_key + (start + i) as u8))
}

#[inline]
fn interleave(octets: &[u8], first_key: u8, frames: &mut [u8]) {
    let [low, high] = keys(first_key);
    for (frame, octet) in frames.as_chunks_mut::<TIMESLOTS>().0.iter_mut().zip(octets) {
        frame[..16].copy_from_slice(&xor(low, [*octet; 16]));
        frame[SECOND_HALF..].copy_from_slice(&xor(high, [*octet; 16]));
    }
}

/// For each timeslot, the bits that differ in any frame from what [`interleave`] makes.
#[inline]
fn differences(frames: &[u8], octets: &[u8], first_key: u8) -> [u8; TIMESLOTS] {
    let keys = keys(first_key);
    let mut wrong = [Half::default(); 2];
    for (frame, octet) in frames.as_chunks::<TIMESLOTS>().0.iter().zip(octets) {
        for (half, start) in [0, SECOND_HALF].into_iter().enumerate() {
            let got: Half = std::array::from_fn(|i| frame[start + i]);
            let difference = xor(xor(got, keys[half]), [*octet; 16]);
            wrong[half] = std::array::from_fn(|i| wrong[half][i] | difference[i]);
        }
    }
    let mut timeslots = [0; TIMESLOTS];
    timeslots[..16].copy_from_slice(&wrong[0]);
    timeslots[SECOND_HALF..].copy_from_slice(&wrong[1]);
    timeslots
}

#[inline]
fn xor(a: Half, b: Half) -> Half {
    std::array::from_fn(|i| a[i] ^ b[i])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_octet_anywhere_shows_in_its_own_timeslot_alone() {
        let octets = [1, 2, 3, 4, 5, 6, 7, 8];
        let mut frames = [0; 8 * TIMESLOTS];
        interleave(&octets, 217, &mut frames);
        assert_eq!(frames[2 * TIMESLOTS + 30], 3 ^ 247);
        for place in 0..frames.len() {
            let mut damaged = frames;
            damaged[place] ^= 0x10;
            let mut expected = [0; TIMESLOTS];
            expected[place % TIMESLOTS] = 0x10;
            assert_eq!(differences(&damaged, &octets, 217), expected);
        }
    }
}
