//! The order of incoming frames, and the sampling instant of each (TS 29.414 7.4.9).

use super::Marks;
use crate::base::DropReason;

/// The 16 kHz ticks of a speech frame: 20 ms. All times here are in such ticks.
pub(crate) const FRAME_TICKS: u32 = 320;
const FRAME: i32 = FRAME_TICKS as i32;
/// Redundant frames reach back no further. A timestamp that does has been reset.
const LONGEST_REDUNDANCY: i32 = 50 * FRAME;

/// The frames by which a timestamp may be ahead of the other witnesses and still be believed.
const JITTER_FRAMES: i32 = 2;
/// The frames more by which it may be ahead of the clock if a short count agrees with it.
const AGREED_FRAMES: i32 = 10;
/// Packets in a row with no new frame, after which the timestamps are taken to stand still.
const MOST_REPEATS: u8 = 4;
/// Exact timestamps that tell one step from timestamps that are always false.
const EXACT_TO_BELIEVE: u8 = 8;

/// RFC 3550 A.1. A packet that seems older still follows a long run of unusable ones.
const LONGEST_MISORDER: u16 = 100;

/// Whether a timestamp is believed that agrees with a count of `packets`, but is `ahead` of the
/// clock by so many frames. The short numbers of compressed headers can agree by chance.
fn is_borne_out(packets: i32, ahead: i32) -> bool {
    ahead <= AGREED_FRAMES || packets > u8::MAX.into()
}

/// A frame's `sequence` and `time`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
    pub sequence: u16,
    pub time: u32,
}

impl Place {
    pub(crate) fn after(self, frames: usize) -> Self {
        Self {
            sequence: self.sequence.wrapping_add(frames as u16),
            time: self.time.wrapping_add(frames as u32 * FRAME_TICKS),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Cadence {
    /// Of the newest packet. Its timestamp is that of the newest frame.
    last: Option<Marks>,
    /// When the newest frame came, and with how many before it.
    arrival: u32,
    companions: u8,
    /// The packets since then that had no new frame, and where the last of them ended.
    repeats: (u8, u32),
    /// Whether the newest frame was NO_DATA, which a later packet may replace.
    is_empty: bool,
    place: Place,
    /// Packets of other payload types, whose numbers no frame has passed yet.
    others: u16,
    frame_number: u8,
    in_silence: bool,
    /// In support mode: the exact timestamps still to come before they are believed again.
    doubt: u8,
    numbered_by_time: bool,
}

impl Cadence {
    /// The packet before this one, and how many packets on this one is. Late ones are dropped.
    fn follow(&mut self, marks: Marks) -> Result<(Marks, i32), DropReason> {
        let Some(last) = self.last.filter(|last| last.source == marks.source) else {
            *self = Self::default();
            let before = Marks { timestamp: marks.timestamp.wrapping_sub(FRAME_TICKS), ..marks };
            return Ok((before, 1));
        };
        if last.number.wrapping_sub(marks.number) < LONGEST_MISORDER {
            return Err(DropReason::OutOfSequence);
        }
        let packets = marks.number.wrapping_sub(last.number);
        let others = self.others.min(packets - 1);
        self.others -= others;
        Ok((last, (packets - others).into()))
    }

    /// The frames since the newest, by the gateway's own clock.
    fn frames_until(&self, now: u32) -> i32 {
        let ticks = if self.last.is_some() { now.wrapping_sub(self.arrival) as i32 } else { 0 };
        ticks.clamp(0, 1 << 30).saturating_add(FRAME / 2) / FRAME
    }

    fn advance(&mut self, marks: Marks, packets: i32, ticks: i32) -> Place {
        self.last = Some(marks);
        self.place = Place {
            sequence: self.place.sequence.wrapping_add(packets as u16),
            time: self.place.time.wrapping_add(ticks as u32),
        };
        self.place
    }

    /// For an SDU of no known codec, whose timestamp is taken as it is.
    pub(crate) fn place_untimed(&mut self, marks: Marks) -> Result<Place, DropReason> {
        let (last, packets) = self.follow(marks)?;
        Ok(self.advance(marks, packets, marks.timestamp.wrapping_sub(last.timestamp) as i32))
    }

    /// For a packet of another payload type. An event has the timestamp of its start, so it leaves
    /// the time and the order of speech alone.
    pub(crate) fn place_other(&mut self, marks: Marks, now: u32) -> Place {
        let last = self.last.filter(|last| last.source == marks.source).unwrap_or_else(|| {
            let timestamp = marks.timestamp.wrapping_sub(FRAME_TICKS);
            let before = Marks { number: marks.number.wrapping_sub(1), timestamp, ..marks };
            *self = Self { last: Some(before), arrival: now, ..Self::default() };
            before
        });
        let is_ahead = last.number.wrapping_sub(marks.number) >= LONGEST_MISORDER;
        self.others = self.others.saturating_add(is_ahead.into());
        let place = self.advance(last, 1, 0);
        Place {
            time: place.time.wrapping_add(marks.timestamp.wrapping_sub(last.timestamp)),
            ..place
        }
    }

    /// For an RTP payload of `frames` frames, or with none, of NO_DATA alone. Returns how many at
    /// its front have come before, as redundancy (RFC 4867 4.1), and the place of the next.
    pub(crate) fn place_payload(
        &mut self,
        marks: Marks,
        frames: usize,
        now: u32,
    ) -> Result<(usize, Place), DropReason> {
        let (last, packets) = self.follow(marks)?;
        let (is_empty, frames) = (frames == 0, frames.max(1));
        let (passed, companions) = (self.frames_until(now), i32::from(self.companions));
        let newest = marks.timestamp.wrapping_add((frames - 1) as u32 * FRAME_TICKS);
        let mut ticks = marks.timestamp.wrapping_sub(last.timestamp) as i32;
        let new_from = if self.is_empty && !is_empty { 0 } else { FRAME };
        let stale_of =
            |ticks: i32| ((new_from + FRAME / 2 - 1).saturating_sub(ticks).max(0) / FRAME) as usize;
        // Redundancy only repeats. A stream that moves on in the past has stepped back.
        let (repeats, repeated) = self.repeats;
        let has_stepped_back = stale_of(ticks) >= frames
            && (repeats >= MOST_REPEATS || repeats > 0 && newest.wrapping_sub(repeated) as i32 > 0);
        let reach = (passed.max(companions) + 1 + JITTER_FRAMES).saturating_mul(FRAME);
        let is_as_counted = ticks / FRAME == (packets - 1) * (companions + 1) + 1
            && is_borne_out(packets, ticks.saturating_sub(reach) / FRAME / (companions + 1));
        if has_stepped_back || !(is_as_counted || (-LONGEST_REDUNDANCY..=reach).contains(&ticks)) {
            ticks = (passed - companions).max(1) * FRAME;
        }
        let stale = stale_of(ticks);
        if stale >= frames {
            self.repeats = (repeats + 1, newest);
            self.advance(Marks { timestamp: last.timestamp, ..marks }, packets - 1, 0);
            return Err(DropReason::Duplicate);
        }
        let ticks = ticks + stale as i32 * FRAME;
        let first = self.advance(Marks { timestamp: newest, ..marks }, packets, ticks);
        (self.arrival, self.companions) = (now, (frames - stale - 1) as u8);
        (self.repeats, self.is_empty) = ((0, 0), is_empty);
        self.place = first.after(frames - stale - 1);
        Ok((stale, first))
    }

    /// For a speech frame in support mode, where the frame number may count time or PDUs, and the
    /// timestamp need not be the sampling instant (TS 29.414 6.2.3.1.8).
    pub(crate) fn place_pdu(
        &mut self,
        marks: Marks,
        frame_number: u8,
        is_speech: bool,
        now: u32,
    ) -> Result<Place, DropReason> {
        let (last, packets) = self.follow(marks)?;
        let passed = self.frames_until(now);
        let numbers = match self.last {
            Some(_) => i32::from(frame_number.wrapping_sub(self.frame_number) % 16),
            None => 1,
        };
        let stamped =
            (marks.timestamp.wrapping_sub(last.timestamp) as i32).saturating_add(FRAME / 4) / FRAME;
        // Some peers number frames by their RTP sequence number, which control frames take too.
        let by_pdu = [packets, marks.sequence.wrapping_sub(last.sequence).into()];
        self.numbered_by_time |=
            by_pdu.iter().all(|step| step % 16 != numbers) && numbers > packets;
        // Frames have 20 ms each, so the timestamps run at some other rate, or count PDUs.
        if stamped < 1 || (self.numbered_by_time && stamped + 1 < numbers) {
            self.doubt = EXACT_TO_BELIEVE;
        } else if (stamped, numbers, packets) == (1, 1, 1) {
            self.doubt = self.doubt.saturating_sub(1);
        }
        let ahead = stamped - passed - JITTER_FRAMES;
        let has_stepped =
            ahead > 0 && !([packets, numbers].contains(&stamped) && is_borne_out(packets, ahead));
        let frames = if self.doubt == 0 && !has_stepped {
            let ticks = marks.timestamp.wrapping_sub(last.timestamp) as i32;
            ticks.saturating_add(FRAME / 2) / FRAME
        } else if self.numbered_by_time {
            numbers + (passed - numbers + 8).max(0) / 16 * 16
        } else if packets > passed + 2 * JITTER_FRAMES {
            passed
        } else if self.in_silence {
            passed.max(packets)
        } else {
            packets
        };
        (self.frame_number, self.in_silence, self.arrival) = (frame_number, !is_speech, now);
        Ok(self.advance(marks, packets, frames.max(1).wrapping_mul(FRAME)))
    }
}
