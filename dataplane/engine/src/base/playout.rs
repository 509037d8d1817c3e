//! The jitter buffer of 64 kbit/s channels that are played out at a constant rate.
//!
//! A frame is written where its time says, into a ring that already holds fill. That alone puts
//! frames back in order and replaces a lost one in place. Channels of one circuit share a ring of
//! 5 ms blocks, so that a packet is read from consecutive memory.

use nbgw_wire::interleave::{self, BLOCK_OCTETS, TILE_FRAMES, TILE_SPAN};

use super::{DropReason, Frame, Hint, Lateness, Margins, Nanos, SourceId, copy_payload};

pub(crate) const BLOCK: u32 = BLOCK_OCTETS as u32;
/// The room beyond the usual delay, for a frame and for the delay that late ones may add. Frames of
/// support mode have 20 ms at most, and those of plain RTP 200 ms (RFC 3551 4.2).
const SHORT_ROOM: u32 = 640;
const LONG_ROOM: u32 = 2240;
/// Frames over which the margin is watched before a slip is decided.
pub(crate) const WATCHED_FRAMES: u32 = 64;
/// Frames that miss the ring for this many samples on end come from a stream that has moved. Those
/// that a stall held back arrive all at once.
const PATIENCE: u32 = 400;
/// A frame this many samples from its place is on a new timeline.
const JUMP: u32 = 8000;

/// Ties one channel's source to the ring.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Anchor {
    pub source: SourceId,
    /// A frame's time plus this is its position in the played stream.
    pub offset: u32,
    /// The clock, made odd, since when no frame has fitted; or zero.
    misfit_since: u32,
    pub margins: Margins,
    lateness: Lateness,
    /// After a move, frames from before this time would be played out of order.
    pub floor: Option<u32>,
    /// A frame that is sent when it is whole comes this long after its start.
    longest: u32,
}

impl Default for Anchor {
    fn default() -> Self {
        Self::at(SourceId::NONE, 0)
    }
}

impl Anchor {
    fn at(source: SourceId, offset: u32) -> Self {
        let (margins, lateness) = (Margins::NONE, Lateness::NONE);
        Self { source, offset, misfit_since: 0, margins, lateness, floor: None, longest: 0 }
    }

    /// Puts `frame` at `position`. What has been learnt of its source still holds.
    pub(crate) fn set(&mut self, frame: &Frame<'_>, position: u32) {
        let mut lateness = if frame.source == self.source { self.lateness } else { Lateness::NONE };
        lateness.forgive();
        let anchor = Self::at(frame.source, position.wrapping_sub(frame.time));
        *self = Self { lateness, longest: frame.payload.len() as u32, ..anchor };
    }

    /// Where `frame` belongs in the played stream, if it is of this anchor's source.
    pub(crate) fn position(&self, frame: &Frame<'_>) -> Option<u32> {
        (frame.source == self.source).then(|| frame.time.wrapping_add(self.offset))
    }

    /// The delay that late frames of `frame`'s source have called for.
    pub(crate) fn extra(&self, frame: &Frame<'_>) -> u32 {
        if frame.source == self.source { self.lateness.extra } else { 0 }
    }

    /// How far the margin of a frame of `length` may be above its usual range.
    pub(crate) fn allowance(&self, length: u32) -> u32 {
        self.lateness.extra + self.longest.saturating_sub(length)
    }

    pub(crate) fn is_outgrown_by(&self, frame: &Frame<'_>) -> bool {
        frame.payload.len() as u32 > self.longest
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    InPlace,
    /// The stream was moved against the ring, which repeats fill or overwrites frames.
    Slipped,
}

#[derive(Debug)]
#[repr(C)]
pub(crate) struct Playout {
    pub ring: Box<[u8]>,
    pub block_octets: u32,
    pub ring_octets: u32,
    /// How far ahead of `position` a 5 ms frame can start.
    pub reach: u32,
    /// Changes whenever an anchor does.
    pub generation: u32,
    /// The margins that call for no slip.
    least_margin: i32,
    margin_span: u32,
    /// The position of the next sample to be played.
    pub position: u32,
    /// The position that is due when the clock reads zero.
    epoch: u32,
    blocks: u32,
    /// The block being played, and the samples already taken from it.
    head: u32,
    taken: u32,
    /// The margin that a new stream starts with, and its start's alignment.
    target: u32,
    grain: u32,
    jitter: u32,
    channels: u8,
    fill: u8,
}

impl Playout {
    /// The octets from its start that a run reads, or that find the head.
    pub(crate) const HOT_OCTETS: usize = std::mem::offset_of!(Self, taken);

    /// A ring that is played `packet` samples at a time, and fed 5 ms frames until told otherwise.
    pub(crate) fn new(
        channels: usize,
        packet: u32,
        jitter: Nanos,
        fill: u8,
        is_long: bool,
    ) -> Self {
        let ring = vec![fill; Self::octets(channels, packet, jitter, is_long)].into();
        let (jitter, block_octets) = (jitter.samples() as u32, channels as u32 * BLOCK);
        let mut playout = Self {
            ring,
            block_octets,
            ring_octets: 0,
            reach: 0,
            generation: 0,
            least_margin: 0,
            margin_span: 0,
            blocks: 0,
            head: 0,
            taken: 0,
            position: 0,
            epoch: 0,
            target: 0,
            grain: 1,
            jitter,
            channels: channels as u8,
            fill,
        };
        playout.measure();
        playout.aim(packet, BLOCK);
        playout
    }

    /// The size of a ring. Only a long one takes the longest frames of plain RTP.
    pub(crate) fn octets(channels: usize, packet: u32, jitter: Nanos, is_long: bool) -> usize {
        let (jitter, room) =
            (jitter.samples() as u32, if is_long { LONG_ROOM } else { SHORT_ROOM });
        let blocks = (jitter + packet + surplus(jitter) + room).div_ceil(BLOCK) + 1;
        (blocks * BLOCK) as usize * channels + slack(channels)
    }

    fn measure(&mut self) {
        self.blocks = (self.ring.len() - slack(self.channels.into())) as u32 / self.block_octets;
        (self.ring_octets, self.reach) =
            (self.blocks * self.block_octets, (self.blocks - 2) * BLOCK);
    }

    /// Goes on in `ring`, if that is longer, and leaves the other in its place.
    pub(crate) fn lengthen(&mut self, ring: &mut Box<[u8]>) {
        if ring.len() > self.ring.len() {
            let (head, end) = (self.start_of(self.head, 0), self.ring_octets as usize);
            ring[..end - head].copy_from_slice(&self.ring[head..end]);
            ring[end - head..end].copy_from_slice(&self.ring[..head]);
            ring[end..].fill(self.fill);
            std::mem::swap(&mut self.ring, ring);
            self.head = 0;
            self.measure();
            self.end_runs();
        }
    }

    /// Sets the target for frames of `frame` samples: a packet waits for the last frame in it.
    pub(crate) fn aim(&mut self, packet: u32, frame: u32) {
        self.grain = greatest_common_divisor(packet, frame);
        self.target = self.jitter + packet - self.grain;
        let shortfall = (self.jitter / 2).max(2 * TILE_FRAMES as u32);
        self.least_margin = self.target as i32 - shortfall as i32;
        self.margin_span = shortfall + surplus(self.jitter);
    }

    pub(crate) fn target(&self) -> u32 {
        self.target
    }

    /// Renumbers the next sample. The ring must hold nothing but fill.
    pub(crate) fn skip_to(&mut self, position: u32) {
        self.position = position;
    }

    /// Says when the next sample will be played.
    #[inline]
    pub(crate) fn schedule(&mut self, deadline: Nanos) {
        self.epoch = self.position.wrapping_sub(deadline.samples() as u32);
    }

    #[inline(always)]
    pub(crate) fn write(
        &mut self,
        channel: usize,
        anchor: &mut Anchor,
        frame: &Frame<'_>,
        clock: u32,
    ) -> Result<Written, DropReason> {
        let (length, mut written) = (frame.payload.len() as u32, Written::InPlace);
        if frame.source != anchor.source
            || !self.holds(frame.time.wrapping_add(anchor.offset), frame.payload.len())
            || anchor.is_outgrown_by(frame)
            || anchor.misfit_since != 0
            || anchor.floor.is_some()
        {
            written = self.realign(channel, anchor, *frame, clock)?;
        }
        let position = frame.time.wrapping_add(anchor.offset);
        self.store(channel, position, frame.payload);
        if let Some(margins) = anchor.margins.watch(self.margin(position, clock), WATCHED_FRAMES)
            && self.slip_if_drifted(anchor, margins, length)
        {
            self.clear_from(channel, frame.time.wrapping_add(length).wrapping_add(anchor.offset));
            written = Written::Slipped;
        }
        Ok(written)
    }

    /// Ends every run into this ring.
    pub(crate) fn end_runs(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }

    #[inline(always)]
    pub(crate) fn is_on_target(&self, position: u32, allowance: u32, clock: u32) -> bool {
        self.margin(position, clock).wrapping_sub(self.least_margin) as u32
            <= self.margin_span + allowance
    }

    /// The block of a position that the ring holds, and the place within it.
    #[inline(always)]
    pub(crate) fn locate(&self, position: u32) -> (u32, usize) {
        let ahead = position.wrapping_sub(self.position) + self.taken;
        (self.head + ahead / BLOCK, (ahead % BLOCK) as usize)
    }

    #[inline(always)]
    pub(crate) fn holds(&self, position: u32, length: usize) -> bool {
        position.wrapping_sub(self.position) as usize + length
            <= ((self.blocks - 1) * BLOCK) as usize
    }

    #[inline(always)]
    fn margin(&self, position: u32, clock: u32) -> i32 {
        position.wrapping_sub(self.epoch).wrapping_sub(clock) as i32
    }

    #[inline(always)]
    fn store(&mut self, channel: usize, position: u32, payload: &[u8]) {
        let (block, within) = self.locate(position);
        if within + payload.len() <= BLOCK_OCTETS {
            let at = self.start_of(block, channel) + within;
            copy_payload(&mut self.ring[at..][..payload.len()], payload);
        } else {
            self.store_across(channel, block, within, payload);
        }
    }

    fn store_across(&mut self, channel: usize, block: u32, within: usize, payload: &[u8]) {
        let (first, rest) = payload.split_at(BLOCK_OCTETS - within);
        let at = self.start_of(block, channel) + within;
        self.ring[at..][..first.len()].copy_from_slice(first);
        for (block, piece) in (block + 1..).zip(rest.chunks(BLOCK_OCTETS)) {
            let at = self.start_of(block, channel);
            copy_payload(&mut self.ring[at..][..piece.len()], piece);
        }
    }

    /// `block` may be up to one turn past the ring's end.
    #[inline(always)]
    pub(crate) fn start_of(&self, block: u32, channel: usize) -> usize {
        let block = if block >= self.blocks { block - self.blocks } else { block };
        (block * self.block_octets) as usize + channel * BLOCK_OCTETS
    }

    /// Anchors a new source, or decides what becomes of a frame that is out of the ordinary.
    #[cold]
    fn realign(
        &mut self,
        channel: usize,
        anchor: &mut Anchor,
        frame: Frame<'_>,
        clock: u32,
    ) -> Result<Written, DropReason> {
        let (length, mut written) = (frame.payload.len(), Written::InPlace);
        if let Some(position) = anchor.position(&frame) {
            let margin = self.margin(position, clock);
            if anchor.floor.is_some_and(|floor| (1..JUMP).contains(&floor.wrapping_sub(frame.time)))
            {
                return Err(DropReason::Late);
            }
            // Longer packets come later, and will all do so from now on.
            let has_grown = anchor.is_outgrown_by(&frame) && margin < self.least_margin;
            if self.holds(position, length) && !has_grown {
                let written = self.make_room(channel, anchor, length as u32);
                let fits = self.holds(frame.time.wrapping_add(anchor.offset), length);
                return fits.then_some(written).ok_or(DropReason::Early);
            }
            if anchor.misfit_since == 0 {
                anchor.misfit_since = clock | 1;
            }
            let lasting = clock.wrapping_sub(anchor.misfit_since) as i32 >= PATIENCE as i32;
            if !(has_grown || lasting || frame.marker || margin.unsigned_abs() > JUMP) {
                let by @ 1.. = self.position.wrapping_sub(position) as i32 else {
                    return Err(DropReason::Early);
                };
                anchor.lateness.miss(by as u32, clock);
                return Err(DropReason::Late);
            }
            written = Written::Slipped;
        }
        let target = (self.target + anchor.extra(&frame)) as i32;
        let wait = target.saturating_sub(self.margin(self.position, clock)).max(0) as u32;
        let ahead = (wait + self.taken).next_multiple_of(self.grain) - self.taken;
        let position = self.position.wrapping_add(ahead);
        if !self.holds(position, length) {
            return Err(DropReason::Early);
        }
        if anchor.source != SourceId::NONE {
            self.clear_from(channel, position);
        }
        anchor.set(&frame, position);
        self.end_runs();
        Ok(written)
    }

    /// For a frame that fits. If too many before it were late, all that waits is put off.
    fn make_room(&mut self, channel: usize, anchor: &mut Anchor, length: u32) -> Written {
        (anchor.misfit_since, anchor.longest) = (0, anchor.longest.max(length));
        let used = self.least_margin + (self.margin_span + anchor.longest) as i32;
        let blocks = anchor.lateness.hit(BLOCK, (self.reach as i32 - used).max(0) as u32) / BLOCK;
        if blocks == 0 {
            return Written::InPlace;
        }
        let played = self.start_of(self.head, channel);
        self.ring[played..][..self.taken as usize].fill(self.fill);
        for block in (self.head..self.head + self.blocks).rev() {
            let to = self.start_of(block, channel);
            match block.checked_sub(blocks).filter(|from| *from >= self.head) {
                Some(from) => {
                    let from = self.start_of(from, channel);
                    self.ring.copy_within(from..from + BLOCK_OCTETS, to);
                }
                None => self.ring[to..to + BLOCK_OCTETS].fill(self.fill),
            }
        }
        anchor.floor = Some(self.position.wrapping_sub(anchor.offset));
        (anchor.offset, anchor.margins) =
            (anchor.offset.wrapping_add(blocks * BLOCK), Margins::NONE);
        self.end_runs();
        Written::Slipped
    }

    /// The stream is moved by whole 5 ms frames, before any is lost.
    #[cold]
    fn slip_if_drifted(&mut self, anchor: &mut Anchor, margins: Margins, length: u32) -> bool {
        let target = (self.target + anchor.lateness.extra) as i32;
        let ceiling = self.least_margin + (self.margin_span + anchor.allowance(length)) as i32;
        anchor.floor = None;
        let shift = if margins.most < self.least_margin + anchor.lateness.extra as i32 {
            target.abs_diff(margins.most).next_multiple_of(BLOCK)
        } else if margins.least > ceiling {
            (target.abs_diff(margins.least) / BLOCK * BLOCK).wrapping_neg()
        } else {
            0
        };
        anchor.offset = anchor.offset.wrapping_add(shift);
        if shift != 0 {
            self.end_runs();
        }
        shift != 0
    }

    /// Plays `count` frames, a multiple of eight, into `frames`, which has the slack that
    /// [`interleave::interleave`] asks for.
    pub(crate) fn read_frames(&mut self, count: usize, frames: &mut [u8]) {
        let channels = usize::from(self.channels);
        if channels == 1 {
            return self.read_octets(&mut frames[..count]);
        }
        let mut done = 0;
        while done < count {
            let part = (count - done).min((BLOCK - self.taken) as usize);
            let at = self.start_of(self.head, 0) + self.taken as usize;
            interleave::interleave(
                &self.ring[at..],
                part / TILE_FRAMES,
                channels,
                &mut frames[done * channels..],
            );
            self.advance(part as u32);
            done += part;
        }
    }

    /// Plays a ring of one channel.
    pub(crate) fn read_octets(&mut self, mut octets: &mut [u8]) {
        while !octets.is_empty() {
            let count = octets.len().min((BLOCK - self.taken) as usize);
            let (piece, rest) = octets.split_at_mut(count);
            copy_payload(
                piece,
                &self.ring[self.start_of(self.head, 0) + self.taken as usize..][..count],
            );
            self.advance(count as u32);
            octets = rest;
        }
    }

    #[inline]
    fn advance(&mut self, samples: u32) {
        self.position = self.position.wrapping_add(samples);
        self.taken += samples;
        if self.taken == BLOCK {
            let at = self.start_of(self.head, 0);
            self.ring[at..][..self.block_octets as usize].fill(self.fill);
            self.head = if self.head + 1 == self.blocks { 0 } else { self.head + 1 };
            self.taken = 0;
        }
    }

    /// Takes back what a channel has waiting, so that the next call on it never plays it.
    pub(crate) fn clear(&mut self, channel: usize) {
        self.clear_from(channel, self.position);
    }

    /// Frames that were placed before a stream moved would else show through its next gap.
    #[cold]
    fn clear_from(&mut self, channel: usize, position: u32) {
        let ahead = (position.wrapping_sub(self.position) as i32).max(0) as u32;
        let (first, mut within) = self.locate(self.position.wrapping_add(ahead));
        for block in first..self.head + self.blocks {
            let at = self.start_of(block, channel);
            self.ring[at + within..at + BLOCK_OCTETS].fill(self.fill);
            within = 0;
        }
    }

    /// The block that is played next.
    pub(crate) fn head_block(&self) -> Hint {
        Hint::element(&self.ring, self.start_of(self.head, 0))
    }
}

/// The vector code reads a full-width tile, whatever the number of channels.
fn slack(channels: usize) -> usize {
    if channels > 1 { TILE_SPAN } else { 0 }
}

/// How far the margin may stay above its target. A stream whose first frame was held up keeps that
/// much extra delay rather than slip.
fn surplus(jitter: u32) -> u32 {
    BLOCK + jitter.max(160)
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}
