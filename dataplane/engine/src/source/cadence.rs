//! The order of incoming frames, and the sampling instant of each (TS 29.414 7.4.9).

use super::Marks;
use crate::base::DropReason;

/// The 16 kHz ticks of a speech frame: 20 ms. All times here are in such ticks.
pub(crate) const FRAME_TICKS: u32 = 320;
const FRAME: i32 = FRAME_TICKS as i32;
/// Redundant frames reach back no further. A timestamp that does has been reset.
const LONGEST_REDUNDANCY: i32 = 50 * FRAME;

/// RFC 3550 A.1. A packet that seems older still follows a long run of unusable ones.
const LONGEST_MISORDER: u16 = 100;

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
    arrival: u32,
    place: Place,
    frame_number: u8,
    in_silence: bool,
    /// What the stream in support mode has shown of itself so far.
    false_timestamps: bool,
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
        if last.sequence.wrapping_sub(marks.sequence) < LONGEST_MISORDER {
            return Err(DropReason::OutOfSequence);
        }
        Ok((last, i32::from(marks.number.wrapping_sub(last.number) as i16).max(1)))
    }

    /// The frames since the last packet, by the gateway's own clock.
    fn frames_until(&mut self, now: u32) -> i32 {
        let ticks = now.wrapping_sub(std::mem::replace(&mut self.arrival, now)) as i32;
        if self.last.is_some() { ticks.saturating_add(FRAME / 2) / FRAME } else { 0 }
    }

    fn advance(&mut self, marks: Marks, packets: i32, ticks: i32) -> Place {
        self.last = Some(marks);
        self.place = Place {
            sequence: self.place.sequence.wrapping_add(packets as u16),
            time: self.place.time.wrapping_add(ticks as u32),
        };
        self.place
    }

    /// For a packet whose timestamp is taken as it is: an event, or an SDU of no known codec.
    /// An event has the timestamp of its start, so it leaves the place of speech alone.
    pub(crate) fn place_untimed(
        &mut self,
        marks: Marks,
        is_event: bool,
        now: u32,
    ) -> Result<Place, DropReason> {
        let (last, packets) = self.follow(marks)?;
        let ticks = marks.timestamp.wrapping_sub(last.timestamp);
        if !is_event {
            self.arrival = now;
            return Ok(self.advance(marks, packets, ticks as i32));
        }
        let place = self.advance(Marks { timestamp: last.timestamp, ..marks }, packets, 0);
        Ok(Place { time: place.time.wrapping_add(ticks), ..place })
    }

    /// For an RTP payload of `frames` frames. Returns how many at its front have come before, as
    /// redundancy (RFC 4867 4.1), and the place of the first that has not.
    pub(crate) fn place_payload(
        &mut self,
        marks: Marks,
        frames: usize,
        now: u32,
    ) -> Result<(usize, Place), DropReason> {
        let (last, packets) = self.follow(marks)?;
        let passed = self.frames_until(now);
        let mut ticks = marks.timestamp.wrapping_sub(last.timestamp) as i32;
        if ticks < -LONGEST_REDUNDANCY {
            ticks = passed.max(1) * FRAME;
        }
        let stale = ((FRAME + FRAME / 2 - 1 - ticks).max(0) / FRAME) as usize;
        if stale >= frames {
            self.advance(Marks { timestamp: last.timestamp, ..marks }, packets - 1, 0);
            return Err(DropReason::Duplicate);
        }
        let newest = marks.timestamp.wrapping_add((frames - 1) as u32 * FRAME_TICKS);
        let first = self.advance(
            Marks { timestamp: newest, ..marks },
            packets,
            ticks + stale as i32 * FRAME,
        );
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
        self.false_timestamps |= stamped < 1 || (self.numbered_by_time && stamped + 1 < numbers);
        let frames = if !self.false_timestamps {
            let ticks = marks.timestamp.wrapping_sub(last.timestamp) as i32;
            ticks.saturating_add(FRAME / 2) / FRAME
        } else if self.numbered_by_time {
            numbers + (passed - numbers + 8).max(0) / 16 * 16
        } else if self.in_silence {
            passed.max(packets)
        } else {
            packets
        };
        (self.frame_number, self.in_silence) = (frame_number, !is_speech);
        Ok(self.advance(marks, packets, frames.max(1).wrapping_mul(FRAME)))
    }
}
