//! Follows one call's incoming 64 kbit/s stream, and tells loss from corruption.

use super::Tally;
use super::pattern::{Pattern, Voice};

/// What a gateway sends in place of lost octets: A-law idle, and all ones.
const FILL: [u8; 2] = [0xd5, 0xff];
/// The smallest packet that can be lost: 1 ms.
const SHORTEST_FILL: usize = 8;
/// Fewer octets than this could be found in the pattern by chance.
const SHORTEST_MATCH: usize = 6;
/// How far back a stream is looked for: 4 s.
pub(super) const OLDEST: u32 = 32_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stream {
    /// The sample expected next; 0 until the stream has been recognised.
    pub next: u32,
    /// Samples of fill since the last good one.
    filled: u32,
}

/// What a frame turned out to hold.
#[derive(Default)]
struct Findings {
    good: u64,
    missed: u64,
    slips: u64,
    first: Option<u32>,
}

impl Stream {
    pub(crate) const NEW: Self = Self { next: 0, filled: 0 };

    #[inline]
    pub(crate) fn advance(&mut self, samples: u32) {
        *self = Self { next: self.next + samples, filled: 0 };
    }

    /// Counts a frame that is wrong in the place of the expected one.
    pub(crate) fn reject(&mut self, samples: u32, tally: &mut Tally) {
        tally.corrupt(self.next, samples);
        self.skip(samples);
    }

    /// Counts fill in the place of the expected samples.
    #[inline]
    pub(crate) fn miss(&mut self, samples: u32, tally: &mut Tally) {
        tally.missed += tally.counted(self.next, samples);
        self.skip(samples);
    }

    /// Counts a frame of a stream that has whole frames of `samples` and no fill. `starts_at` says
    /// whether it is the frame of a given first sample, which is returned if there is one.
    #[inline]
    pub(crate) fn take_frame(
        &mut self,
        samples: u32,
        starts_at: impl Fn(u32) -> bool,
        tally: &mut Tally,
    ) -> Option<u32> {
        let oldest = tally.newest.saturating_sub(OLDEST).max(1).next_multiple_of(samples);
        let from = if self.next == 0 { oldest } else { self.next - self.filled };
        let mut candidates = (from..tally.newest).step_by(samples as usize);
        let Some(first) = candidates.find(|sample| starts_at(*sample)) else {
            self.reject(samples, tally);
            return None;
        };
        match self.next {
            0 => tally.locked += 1,
            next => tally.missed += tally.counted(next, first.saturating_sub(next)),
        }
        tally.good += tally.counted(first, samples);
        *self = Self { next: first + samples, filled: 0 };
        Some(first)
    }

    fn skip(&mut self, samples: u32) {
        if self.next != 0 {
            self.next += samples;
            self.filled += samples;
        }
    }

    /// Counts a frame that is not the expected one. Gives its first sample, if it has a good one.
    ///
    /// A frame may hold fill, and runs of this call's own stream that have not come before. Any
    /// other octet, be it damaged, repeated or another call's, makes the frame corrupt.
    #[cold]
    pub(crate) fn examine(&mut self, voice: Voice, frame: &[u8], tally: &mut Tally) -> Option<u32> {
        // An overloaded gateway sends little else, which must not overload the generator too.
        if is_fill(frame) {
            self.miss(frame.len() as u32, tally);
            return None;
        }
        let mut after = *self;
        let Some(findings) = after.explain(voice, frame, tally) else {
            self.reject(frame.len() as u32, tally);
            return None;
        };
        tally.locked += u32::from(self.next == 0 && after.next != 0);
        let is_past = |stream: &Self| stream.next - stream.filled > tally.outage;
        tally.resumed += u32::from(!is_past(self) && is_past(&after));
        tally.good += findings.good;
        tally.missed += findings.missed;
        tally.slips += findings.slips;
        *self = after;
        findings.first
    }

    fn explain(&mut self, voice: Voice, frame: &[u8], tally: &Tally) -> Option<Findings> {
        let mut findings = Findings::default();
        let mut rest = frame;
        while !rest.is_empty() {
            let (matching, fill) = (self.matching(voice, rest), self.fill(rest));
            let is_sure = matching.max(fill) >= SHORTEST_MATCH.min(rest.len());
            let taken = if !is_sure
                && let Some(found) = self.find(voice, rest, tally.newest)
                && found != self.next
            {
                self.jump(found, &mut findings, tally);
                0
            } else if fill > matching {
                findings.missed += tally.counted(self.next, fill as u32);
                self.skip(fill as u32);
                fill
            } else if matching > 0 {
                findings.first.get_or_insert(self.next);
                findings.good += tally.counted(self.next, matching as u32);
                self.advance(matching as u32);
                matching
            } else if rest.len() < SHORTEST_MATCH && self.is_interrupted() {
                // The stream resumes, but too few octets have come to tell where.
                self.skip(rest.len() as u32);
                rest.len()
            } else {
                return None;
            };
            rest = &rest[taken..];
        }
        Some(findings)
    }

    fn is_interrupted(&self) -> bool {
        self.next == 0 || self.filled > 0
    }

    /// How many of `octets` are the expected ones, less any that only by chance equal the fill
    /// that follows them.
    fn matching(&self, voice: Voice, octets: &[u8]) -> usize {
        if self.next == 0 {
            return 0;
        }
        let matching = Pattern::shared().matching(voice, self.next, octets);
        let fill = octets.get(matching).filter(|octet| FILL.contains(octet));
        matching - octets[..matching].iter().rev().take_while(|octet| Some(*octet) == fill).count()
    }

    /// How many of `octets` are fill. A short run is not believed, as a flipped bit could make it.
    fn fill(&self, octets: &[u8]) -> usize {
        let run = octets.iter().take_while(|octet| **octet == octets[0]).count();
        let shortest = if run == octets.len() { SHORTEST_FILL / 2 } else { SHORTEST_FILL };
        if FILL.contains(&octets[0]) && (run >= shortest || self.is_interrupted()) {
            run
        } else {
            0
        }
    }

    fn jump(&mut self, to: u32, findings: &mut Findings, tally: &Tally) {
        if to < self.next {
            findings.slips += tally.counted(to, 1);
        } else if self.next != 0 {
            findings.missed += tally.counted(self.next, to - self.next);
        }
        self.next = to;
    }

    /// Where in the stream `octets` start, among the samples that have not arrived yet.
    fn find(&self, voice: Voice, octets: &[u8], newest: u32) -> Option<u32> {
        let pattern = Pattern::shared();
        let start = octets.first_chunk::<SHORTEST_MATCH>()?.map(|octet| octet ^ voice.key);
        let is_at = |sample: &u32| pattern.unkeyed(voice, *sample, SHORTEST_MATCH) == start;
        let oldest = (self.next - self.filled).max(newest.saturating_sub(OLDEST)).max(1);
        // Streams nearly always move by whole milliseconds, and resume near where they stopped.
        let mut likely = (oldest.div_ceil(8)..newest / 8).map(|millisecond| millisecond * 8);
        let found = if self.next == 0 { likely.rfind(is_at) } else { likely.find(is_at) };
        found.or_else(|| (oldest..newest).find(is_at))
    }
}

/// Whether there is nothing but fill. Has no early exit, so that it compiles to vector code.
#[inline]
pub(super) fn is_fill(octets: &[u8]) -> bool {
    let first = octets[0];
    FILL.contains(&first) && octets.iter().fold(0, |other, octet| other | (octet ^ first)) == 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::far::{NANOS_PER_SAMPLE, Packing, Schedule};
    use crate::site::Side;

    const START: u32 = 8000;

    fn octets(call: u32, samples: std::ops::Range<u32>) -> Vec<u8> {
        let mut out = vec![0; samples.len()];
        Pattern::shared().write(Voice::new(Side::A, call), START + samples.start, &mut out);
        out
    }

    fn judge(parts: &[Vec<u8>]) -> (u64, u64, u64, u64) {
        judge_call(5, parts)
    }

    /// The good samples, missed samples, slips and corrupt frames of `parts`, cut into frames of 40.
    fn judge_call(call: u32, parts: &[Vec<u8>]) -> (u64, u64, u64, u64) {
        let mut tally = Tally::new(Schedule::new(Packing { samples: 40, calls: 1 }, 10));
        tally.open(START..START + 1000);
        tally.now_ns = u64::from(START + 400) * NANOS_PER_SAMPLE;
        tally.newest = START + 400;
        let mut stream = Stream::NEW;
        for frame in parts.concat().chunks(40) {
            stream.examine(Voice::new(Side::A, call), frame, &mut tally);
        }
        (tally.good, tally.missed, tally.slips, tally.corrupt_frames)
    }

    #[test]
    fn a_stream_is_found_after_fill_of_any_length() {
        for fill in 0..=34 {
            assert_eq!(judge(&[vec![0xd5; fill], octets(5, 0..120)]), (120, 0, 0, 0));
        }
    }

    #[test]
    fn fill_in_place_of_a_frame_is_loss() {
        let stream = [octets(5, 0..50), vec![0xd5; 40], octets(5, 90..160)];
        assert_eq!(judge(&stream), (120, 40, 0, 0));
        let stream = [octets(5, 0..48), vec![0xff; 8], octets(5, 56..120)];
        assert_eq!(judge(&stream), (112, 8, 0, 0));
    }

    #[test]
    fn a_missing_packet_is_loss() {
        assert_eq!(judge(&[octets(5, 0..40), octets(5, 80..160)]), (120, 40, 0, 0));
    }

    #[test]
    fn inserted_fill_is_a_slip() {
        let stream = [octets(5, 0..40), vec![0xd5; 16], octets(5, 40..104)];
        assert_eq!(judge(&stream), (104, 16, 1, 0));
    }

    #[test]
    fn octets_that_match_by_chance_do_not_make_loss_corrupt() {
        // Over all keys, the octets beside each gap take nearly every value.
        for call in 0..248 {
            for (fill, resumes) in [(8, 56), (8, 48), (32, 48), (0, 88), (72, 64)] {
                let rest = octets(call, resumes..resumes + 112 - fill);
                let stream = [octets(call, 0..48), vec![0xd5; fill as usize], rest];
                assert_eq!(judge_call(call, &stream).3, 0, "call {call}, {fill} octets of fill");
            }
        }
    }

    #[test]
    fn every_flipped_bit_is_caught() {
        for (call, bit) in (0..248).flat_map(|call| (0..320).map(move |bit| (call, bit))) {
            if call == 5 || !(8..312).contains(&bit) {
                let mut stream = octets(call, 0..120);
                stream[40 + bit / 8] ^= 1 << (bit % 8);
                assert_eq!(judge_call(call, &[stream]), (80, 0, 0, 1), "call {call}, bit {bit}");
            }
        }
    }

    #[test]
    fn a_repeated_frame_is_corrupt() {
        assert_eq!(judge(&[octets(5, 0..80), octets(5, 40..80)]), (80, 0, 0, 1));
    }

    #[test]
    fn a_frame_of_another_call_is_corrupt() {
        for other in [6, 5 + 248] {
            let stream = [octets(5, 0..40), octets(other, 40..80), octets(5, 80..120)];
            assert_eq!(judge(&stream), (80, 0, 0, 1));
        }
    }
}
