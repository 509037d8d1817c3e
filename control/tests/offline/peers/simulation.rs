//! Draws a peer and a network from a seed, and holds the call to the rules of `docs/peers.md`.
//!
//! `NBGW_SECONDS` goes on drawing for so long, and `NBGW_SEED` says where to start.

use std::collections::HashSet;
use std::time::Instant;

use fastrand::Rng;
use nbgw_codec::{Band, Libraries};

use super::Carrier::*;
use super::Media::*;
use super::ear::{self, Packet};
use super::talker::{Spoken, Talker};
use super::*;

const KINDS: [Kind; 14] = [
    Kind(Rtp(None), G711),
    Kind(Rtp(Some(30)), G711),
    Kind(Nb, G711),
    Kind(Iu, G711),
    Kind(Tdm, G711),
    Kind(Rtp(None), Data),
    Kind(Rtp(Some(10)), Data),
    Kind(Nb, Data),
    Kind(Transparent, Data),
    Kind(Tdm, Data),
    Kind(Rtp(None), Amr),
    Kind(Rtp(Some(40)), Amr),
    Kind(Nb, Amr),
    Kind(Iu, Amr),
];
const MOST_LOST: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    None,
    SequenceStep(u16),
    TimestampStep(u32),
    /// Every timestamp is off by up to so much.
    Wobble(u32),
    /// Both numbers start afresh. A multiplexing peer's full headers may be lost.
    Restart {
        new_ssrc: bool,
        loses_headers: bool,
    },
    SecondSource {
        units: u32,
    },
    Resize {
        units: u32,
    },
    Pause {
        units: u32,
    },
    KeyPress {
        units: u32,
        own_ssrc: bool,
        beside_media: bool,
    },
}

/// From one to `most`, with small numbers as likely as large ones.
fn any_size(random: &mut Rng, most: u32) -> u32 {
    (f64::from(most).powf(random.f64()) as u32).max(1)
}

fn draw_fault(random: &mut Rng, Kind(carrier, media): Kind) -> Fault {
    let (sign, is_rtp) = (if random.bool() { 1 } else { u32::MAX }, matches!(carrier, Rtp(_)));
    let grain = if media == Amr { 4 } else { 1 };
    match random.u8(..8) {
        // A pseudowire has one number, and tests of its own.
        _ if carrier == Tdm => Fault::None,
        0 => Fault::SequenceStep(any_size(random, 32_768).wrapping_mul(sign) as u16),
        1 => {
            let ticks = if random.bool() {
                any_size(random, 1 << 31)
            } else {
                320 * any_size(random, 1000)
            };
            Fault::TimestampStep(ticks.wrapping_mul(sign))
        }
        2 if media == Data => Fault::Wobble(any_size(random, 1 << 30)),
        3 => Fault::Restart { new_ssrc: random.bool(), loses_headers: random.bool() },
        4 => Fault::SecondSource { units: random.u32(40..400) },
        5 if is_rtp => Fault::Resize { units: random.u32(1..=40 / grain) * grain },
        6 if media != Data => Fault::Pause { units: any_size(random, 1200 / grain) * grain },
        7 if is_rtp && media != Data => Fault::KeyPress {
            units: any_size(random, 2000).max(12),
            own_ssrc: random.bool(),
            beside_media: random.bool(),
        },
        _ => draw_fault(random, Kind(carrier, media)),
    }
}

/// All that a peer did, and what the network made of it.
struct Story {
    random: Rng,
    talker: Talker,
    /// The most that the network delays a packet by, in microseconds, and its loss in thousandths.
    jitter: u64,
    loss: u16,
    datagrams: Vec<Datagram>,
    spoken: Vec<Spoken>,
    /// Each fault, and the packets of `spoken` from it to the next.
    faults: Vec<(Fault, std::ops::Range<usize>)>,
}

impl Story {
    fn draw(seed: u64, kind: Kind) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut talker = Talker::new(kind);
        talker.second = 999_900 + random.u64(..=200);
        (talker.offset, talker.ssrc) = (random.u32(..), 2);
        talker.sequence = random.u16(..);
        talker.full_headers =
            (!matches!(kind.0, Tdm | Transparent) && random.u8(..3) == 0).then_some(2);
        let (jitter, loss) = ([0, 2000, 7000][random.usize(..3)], [0, 0, 20][random.usize(..3)]);
        let mut story = Self {
            random,
            talker,
            jitter,
            loss,
            datagrams: vec![],
            spoken: vec![],
            faults: vec![],
        };
        for round in 0..4 {
            let fault = if round == 0 { Fault::None } else { draw_fault(&mut story.random, kind) };
            // The last packets before a fault may arrive after it.
            let first = story.spoken.len().saturating_sub(2);
            story.commit(fault);
            story.talk(200.max(8 * story.talker.units));
            story.faults.push((fault, first..story.spoken.len() - 2));
        }
        story
    }

    fn post(&mut self, (sent, port, payload): Datagram, may_be_lost: bool) -> Option<u64> {
        // The first packets find the way, and so does a full header.
        if may_be_lost && self.spoken.len() > 4 && self.random.u16(..1000) < self.loss {
            return None;
        }
        let at = sent + self.random.u64(..=self.jitter);
        if self.loss > 0 && self.random.u8(..100) == 0 {
            self.datagrams.push((at + 100, port, payload.clone()));
        }
        self.datagrams.push((at, port, payload));
        Some(at)
    }

    fn speak(&mut self) {
        let (datagram, labels) = self.talker.speak();
        let arrival = self.post(datagram, true);
        self.spoken.push(Spoken { labels, arrival });
    }

    fn talk(&mut self, units: u32) {
        let end = self.talker.unit + units;
        while self.talker.unit < end {
            self.speak();
        }
    }

    fn commit(&mut self, fault: Fault) {
        let talker = &mut self.talker;
        // A peer that compresses announces what the short header cannot show.
        let announce = |talker: &mut Talker| talker.full_headers = talker.full_headers.map(|_| 2);
        match fault {
            Fault::None => {}
            Fault::SequenceStep(step) => {
                talker.sequence = talker.sequence.wrapping_add(step);
                announce(talker);
            }
            Fault::TimestampStep(ticks) => {
                talker.offset = talker.offset.wrapping_add(ticks);
                announce(talker);
            }
            Fault::Wobble(most) => {
                let offset = talker.offset;
                for _ in 0..50 {
                    self.talker.offset =
                        offset.wrapping_add(self.random.u32(..=2 * most)).wrapping_sub(most);
                    self.speak();
                }
                self.talker.offset = offset;
            }
            Fault::Restart { new_ssrc, loses_headers } => {
                (talker.sequence, talker.offset) = (self.random.u16(..), self.random.u32(..));
                talker.ssrc += u32::from(new_ssrc);
                announce(talker);
                while loses_headers && self.talker.full_headers > Some(0) && self.talker.units <= 4
                {
                    self.spoken.push(Spoken { labels: self.talker.speak().1, arrival: None });
                }
            }
            Fault::SecondSource { units } => {
                // Short headers have no SSRC.
                let full_headers = talker.full_headers.take();
                let (sequence, offset, ssrc) =
                    (self.random.u16(..), self.random.u32(..), self.random.u32(100..));
                let mut second =
                    Talker { sequence, offset, ssrc, is_second: true, ..talker.clone() };
                let (end, phase) =
                    (second.unit + units, self.random.u64(..5000 * u64::from(second.units)));
                while second.unit < end {
                    let ((sent, port, payload), labels) = second.speak();
                    let arrival = self.post((sent + phase, port, payload), false);
                    self.spoken.push(Spoken { labels, arrival });
                }
                self.talk(units + 60 + 3 * second.units);
                self.talker.full_headers = full_headers.map(|_| 2);
            }
            Fault::Resize { units } => talker.units = units,
            Fault::Pause { units } => (talker.unit, talker.marker) = (talker.unit + units, true),
            Fault::KeyPress { units, own_ssrc, beside_media } => {
                self.press(units, own_ssrc, beside_media)
            }
        }
    }

    /// RFC 4733 2.5.1, with a report in the time of each packet.
    fn press(&mut self, units: u32, own_ssrc: bool, beside_media: bool) {
        let (start, digit) = (self.talker.unit, self.faults.len() as u8);
        let (sequence, offset, ssrc) =
            (self.random.u16(..), self.random.u32(..), self.random.u32(100..));
        let mut other =
            Talker { sequence, offset, ssrc, full_headers: None, ..self.talker.clone() };
        let timestamp = if own_ssrc { self.talker.timestamp() } else { other.timestamp() };
        let mut marker = 0x80;
        while self.talker.unit < start + units {
            if beside_media {
                self.speak();
            } else {
                (self.talker.unit, self.talker.marker) =
                    (self.talker.unit + self.talker.units, true);
            }
            let is_last = self.talker.unit >= start + units;
            let [high, low] = (((self.talker.unit - start) * 40).min(65_535) as u16).to_be_bytes();
            other.unit = self.talker.unit;
            for _ in 0..if is_last { 3 } else { 1 } {
                let sender = if own_ssrc { &mut self.talker } else { &mut other };
                let event = [digit, u8::from(is_last) << 7 | 10, high, low];
                let datagram = sender.send(EVENT | std::mem::take(&mut marker), timestamp, &event);
                self.post(datagram, false);
            }
        }
    }

    /// The packets that the gateway may drop as they came after a later one (TS 29.414 7.4.9).
    fn overtaken(&self) -> HashSet<usize> {
        let overtakes = |own: &Spoken, later: &Spoken| {
            later.arrival.zip(own.arrival).is_some_and(|(later, own)| later < own)
        };
        let is_overtaken = |at: &usize| {
            self.spoken[at + 1..].iter().take(4).any(|later| overtakes(&self.spoken[*at], later))
        };
        (0..self.spoken.len()).filter(is_overtaken).collect()
    }
}

macro_rules! hold {
    ($rule:expr, $($why:tt)*) => {
        let holds: bool = $rule;
        if !holds {
            return Err(format!($($why)*));
        }
    };
}

/// What is true of any stream that the gateway sends.
fn judge_stream(
    story: &Story,
    kinds @ [from, to]: [Kind; 2],
    packets: &[Packet],
) -> Result<(), String> {
    hold!(packets.iter().all(|it| it.ssrc == packets[0].ssrc), "the SSRC changes");
    let numbers: HashSet<i64> = packets.iter().map(|it| it.sequence).collect();
    hold!(numbers.len() == packets.len(), "a sequence number is used twice");
    let media: Vec<&Packet> = packets.iter().filter(|it| !it.is_event).collect();
    hold!(to.1 != Data || !media.iter().any(|it| it.marker), "data has a marker");
    let (first, last) = (media[0], media[media.len() - 1]);
    let stamped = f64::from(last.timestamp.wrapping_sub(first.timestamp) / to.ticks()) / 8000.0;
    let passed = (last.at - first.at).as_secs_f64();
    hold!((stamped - passed).abs() < 0.7, "{passed} s are stamped as {stamped} s");
    if kinds.iter().any(|kind| kind.0 == Iu) {
        hold!(packets.is_sorted_by_key(|it| it.sequence), "packets leave out of order");
    }
    for (digit, (fault, _)) in story.faults.iter().enumerate() {
        let press =
            || packets.iter().filter(|it| it.is_event && usize::from(it.payload[0]) == digit);
        let timestamps: HashSet<u32> = press().map(|it| it.timestamp).collect();
        let is_due = matches!(fault, Fault::KeyPress { .. }) && from.is_rtp() && to.is_rtp();
        hold!(
            timestamps.len() == usize::from(is_due),
            "{fault:?} has the timestamps {timestamps:?}"
        );
        hold!(!is_due || press().any(|it| it.payload[1] & 0x80 != 0), "{fault:?} never ends");
    }
    Ok(())
}

/// For media that is not transcoded: every piece that arrived is heard, but for a few at a fault.
fn judge_media(
    story: &Story,
    [from, to]: [Kind; 2],
    mut packets: Vec<Packet>,
) -> Result<(), String> {
    packets.sort_by_key(|it| it.sequence);
    let heard = ear::labels(to, packets.iter());
    let set: HashSet<_> = heard.iter().map(|(_, label)| *label).collect();
    hold!(set.len() == heard.len(), "media is heard twice");
    let keeps_order = from.1 == Amr || from.0 == Iu || to.0 == Iu;
    let excused = if keeps_order { story.overtaken() } else { HashSet::new() };
    let is_heard = |spoken: &Spoken| spoken.labels.iter().all(|label| set.contains(label));
    let mut is_unbroken = story.loss == 0;
    let mut longest = 0;
    for (at, (fault, range)) in story.faults.iter().enumerate() {
        // A new source does without the delay that longer packets had added, and cuts that much off.
        let length = story.spoken[range.end - 1].labels.len();
        longest = length.max(longest);
        let next = story.faults.get(at + 1).map(|(fault, _)| fault);
        let is_cut = matches!(next, Some(Fault::Restart { .. } | Fault::SecondSource { .. }));
        let cut = if is_cut { (longest - length).div_ceil(length) } else { 0 };
        let due =
            range.clone().filter(|at| story.spoken[*at].arrival.is_some() && !excused.contains(at));
        let missing = due.map(|at| &story.spoken[at]).filter(|spoken| !is_heard(spoken));
        let (second, first): (Vec<_>, Vec<_>) = missing.partition(|spoken| spoken.labels[0].1);
        let (lost, most) = match *fault {
            // The first source is heard again once the second has stopped, 60 ms after its time.
            Fault::SecondSource { units } => {
                let (start, length) = (
                    story.spoken[range.start + 2].labels[0].0,
                    story.spoken[range.start].labels.len() as u32,
                );
                let over = start + units + 16 + 4 * length * if from.1 == Amr { 4 } else { 1 };
                let after = first.iter().filter(|spoken| spoken.labels[0].0 > over).count();
                (second.len().min(first.len()) + after, MOST_LOST)
            }
            Fault::None => (first.len(), usize::from(story.jitter > 0) * 2),
            Fault::Pause { .. } | Fault::Resize { .. } => (first.len(), 1),
            // With both numbers new, its full headers and its short ones are each on probation.
            Fault::Restart { new_ssrc: false, .. } => (first.len(), MOST_LOST + 3),
            _ => (first.len(), MOST_LOST),
        };
        hold!(
            lost <= most + cut,
            "{fault:?} loses {lost} packets: {:?}",
            first.iter().chain(&second).map(|it| it.labels[0].0).take(12).collect::<Vec<_>>()
        );
        is_unbroken &= matches!(fault, Fault::None | Fault::TimestampStep(_) | Fault::Wobble(_));
        if from.1 == Data && is_unbroken {
            // The first packets of all may have been overtaken.
            let units =
                story.spoken[range.start.max(4) - 1..range.end].iter().flat_map(|it| &it.labels);
            let places =
                units.map(|label| heard.iter().find(|(_, own)| own == label).map(|(at, _)| *at));
            let places: Vec<Option<usize>> = places.collect();
            let is_exact =
                places.windows(2).all(|pair| pair[0].is_some_and(|at| pair[1] == Some(at + UNIT)));
            hold!(is_exact, "{fault:?} breaks the data stream");
        }
    }
    Ok(())
}

/// Transcoded media cannot be recognised, but what is missing from it is counted.
fn judge_transcoded(story: &Story, from: Kind, rig: &Rig) -> Result<(), String> {
    let excused = if from.1 == Amr { story.overtaken().len() } else { 2 };
    let is_loss = |reason| {
        !matches!(reason, DropReason::Duplicate | DropReason::OtherSource | DropReason::PayloadType)
    };
    let dropped: u64 = counted_drops(rig)
        .iter()
        .filter(|(reason, _)| is_loss(*reason))
        .map(|(_, count)| count)
        .sum();
    let frames = story
        .spoken
        .iter()
        .map(|it| if from.1 == Amr { it.labels.len() } else { 1 })
        .max()
        .unwrap_or(1);
    hold!(dropped as usize <= excused + 3 * MOST_LOST * frames, "{dropped} are dropped");
    hold!(slips(rig) <= 6, "{} slips", slips(rig));
    Ok(())
}

fn simulate(seed: u64, kinds: [Kind; 2]) -> Result<(), String> {
    let (mut story, mut rig) = (Story::draw(seed, kinds[0]), call(kinds));
    let packets = ear::packets(kinds[1], &carry(&mut rig, std::mem::take(&mut story.datagrams)));
    let verdict =
        judge_stream(&story, kinds, &packets).and_then(|()| match kinds[0].1 == kinds[1].1 {
            true => judge_media(&story, kinds, packets),
            false => judge_transcoded(&story, kinds[0], &rig),
        });
    verdict.map_err(|why| {
        let Story { jitter, loss, faults, talker, .. } = story;
        let (drops, slips, mux) = (counted_drops(&rig), slips(&rig), talker.full_headers.is_some());
        format!(
            "seed {seed}, {kinds:?}: {why}\n  jitter {jitter} us, loss {loss}, mux {mux}, {faults:?}\n  {drops:?}, {slips} slips"
        )})
}

/// Every pair that can be joined.
fn pairs() -> Vec<[Kind; 2]> {
    let can_transcode = Libraries::default().codec(Band::Narrow).is_ok();
    if !can_transcode {
        nbgw_testkit::skip("install libopencore-amrnb0");
    }
    let joins = |[a, b]: &[Kind; 2]| match (a.1, b.1) {
        (G711, Amr) | (Amr, G711) => can_transcode,
        (one, other) => one == other && [a.0, b.0] != [Transparent; 2],
    };
    KINDS.into_iter().flat_map(|a| KINDS.map(|b| [a, b])).filter(joins).collect()
}

#[test]
fn no_peer_damages_the_stream_between_any_two_kinds_of_termination() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (pairs, start) = (pairs(), Instant::now());
    let (first, seconds) = (number("NBGW_SEED").unwrap_or(0), number("NBGW_SECONDS"));
    let goes_on = |seed: &u64| match seconds {
        Some(seconds) => *seed == first || start.elapsed().as_secs() < seconds,
        None => *seed < first + 2 * pairs.len() as u64,
    };
    let runs = (first..)
        .take_while(goes_on)
        .map(|seed| simulate(seed, pairs[seed as usize % pairs.len()]));
    let verdicts: Vec<_> = runs.collect();
    println!("{} calls over {} pairs", verdicts.len(), pairs.len());
    let failures: Vec<String> = verdicts.into_iter().filter_map(Result::err).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Two whose short numbers agree by chance, and one that presses a key under another SSRC.
#[test]
fn a_restart_whose_full_headers_are_lost_spoils_neither_time_nor_keys() {
    let amr = Kind(Rtp(None), Amr);
    simulate(14146, [amr, Kind(Nb, Amr)]).unwrap();
    simulate(15117, [Kind(Iu, Amr), Kind(Rtp(Some(40)), Amr)]).unwrap();
    simulate(15085, [amr, Kind(Rtp(None), Amr)]).unwrap();
}

#[test]
fn a_duplicate_of_media_that_an_event_overtook_is_not_heard() {
    let plain = Kind(Rtp(None), G711);
    simulate(18482, [plain, Kind(Nb, G711)]).unwrap();
    simulate(20685, [plain; 2]).unwrap();
    simulate(22375, [Kind(Rtp(Some(30)), G711); 2]).unwrap();
    simulate(23103, [plain, Kind(Iu, G711)]).unwrap();
}
