//! Runs into a timeslot's jitter buffer.

use nbgw_wire::interleave::{BLOCK_OCTETS, TILE_FRAMES};

use super::Latest;
use super::entry::Sdu;
use crate::base::{Anchor, BLOCK, Hint, Margins, Playout, WATCHED_FRAMES};
use crate::shared::RunPlace;

/// How far ahead of its own frame a run fetches the ring: enough to cover the wait for memory.
const CHANNELS_AHEAD: usize = 8;

impl Playout {
    /// Readies `place` for the frames that follow the one at `time`, if they land on whole
    /// milliseconds and that one came in good time.
    pub(super) fn start_run(
        &self,
        channel: usize,
        anchor: &mut Anchor,
        latest: Latest,
        place: &RunPlace,
        clock: u32,
    ) -> Option<()> {
        let position = latest.time.wrapping_add(anchor.offset);
        let (next, allowance) = (position.wrapping_add(BLOCK), anchor.allowance(BLOCK));
        if latest.source != anchor.source
            || !self.holds(next, BLOCK_OCTETS)
            || !self.is_on_target(position, allowance, clock)
        {
            return None;
        }
        let (block, within) = self.locate(next);
        if !within.is_multiple_of(TILE_FRAMES) {
            return None;
        }
        // The run watches the margin now, and what was seen before it says nothing after it.
        (anchor.margins, anchor.floor) = (Margins::NONE, None);
        place.allowance.set(allowance.div_ceil(BLOCK) as u8);
        place.token.set(self.generation);
        place.offset.set(anchor.offset);
        place.at.set(self.start_of(block, channel) as u32);
        place.within.set(within as u8);
        place.off_target.set(0);
        Some(())
    }

    /// As [`Self::write`] for the next frame of a run. It declines whatever may call for a slip.
    #[inline(always)]
    pub(super) fn continue_run(
        &mut self,
        place: &RunPlace,
        time: u32,
        sdu: &Sdu,
        clock: u32,
    ) -> bool {
        let position = time.wrapping_add(place.offset.get());
        if place.token.get() != self.generation || position.wrapping_sub(self.position) > self.reach
        {
            return false;
        }
        if self.is_on_target(position, 0, clock)
            || self.is_on_target(position, u32::from(place.allowance.get()) * BLOCK, clock)
        {
            place.off_target.set(0);
        } else if place.off_target.get() < WATCHED_FRAMES as u8 {
            place.off_target.add(1);
        } else {
            return false;
        }
        let at = place.at.get();
        let next = at + self.block_octets;
        let next = if next >= self.ring_octets { next - self.ring_octets } else { next };
        place.at.set(next);
        let (at, next, within) = (at as usize, next as usize, usize::from(place.within.get()));
        // The frames of a circuit's timeslots tend to come in turn.
        let ends_in = if within == 0 { at } else { next };
        Hint::element(&self.ring, ends_in + CHANNELS_AHEAD * BLOCK_OCTETS).fetch();
        if within == 0 {
            self.ring[at..at + BLOCK_OCTETS].copy_from_slice(sdu);
        } else {
            for (offset, tile) in
                (within..).step_by(TILE_FRAMES).zip(sdu.as_chunks::<TILE_FRAMES>().0)
            {
                let to =
                    if offset < BLOCK_OCTETS { at + offset } else { next + offset - BLOCK_OCTETS };
                self.ring[to..to + TILE_FRAMES].copy_from_slice(tile);
            }
        }
        true
    }

    #[inline]
    pub(in crate::switch) fn run_target(&self, place: &RunPlace) -> Hint {
        Hint::element(&self.ring, place.at.get() as usize)
    }
}
