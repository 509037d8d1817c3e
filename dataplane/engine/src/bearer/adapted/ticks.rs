//! When an adaptor makes its stream. Joined to a timeslot both ways, it gives a block for each that
//! it takes, so that it keeps the circuit's clock and is fetched from memory once. Any other runs
//! on a timer.

use std::num::NonZeroU8;

use nbgw_wire::interleave::{BLOCK_OCTETS, MAX_CHANNELS};

use super::{Adapted, CLEAR};
use crate::bearer::Bearer;
use crate::circuit::Tap;
use crate::context::Context;
use crate::data::Block;
use crate::frame::Frame;
use crate::prefetch::{Hint, prefetch};
use crate::route::{Route, Sinks};
use crate::steady::Ahead;
use crate::switch::Switch;
use crate::timers::Timer;
use crate::{Adaption, BearerId, Nanos, TerminationId};

const BLOCK_PERIOD: Nanos = Nanos(BLOCK_OCTETS as u64 * Nanos::SAMPLE.0);
/// A timeslot that is later than the longest packet period has stopped, and the timer takes over.
const GRACE: Nanos = Nanos::from_millis(9);
/// How many timeslots ahead an adaptor is fetched: enough work to cover the wait for memory.
const FETCH_AHEAD: usize = 4;

impl Adapted {
    pub(super) fn timer(&self) -> Nanos {
        if self.countdown.is_some() { self.deadline + GRACE } else { self.deadline }
    }

    /// Counts a block of the timeslot, and says whether a frame is due. The timeslot takes over
    /// from the timer a little early, since its own buffer would refuse a late frame.
    fn follow_timeslot(&mut self, now: Nanos) -> bool {
        let (left, is_due) = match self.countdown {
            Some(blocks) => (blocks.get() - 1, blocks.get() == 1),
            None => (0, self.deadline < now + BLOCK_PERIOD),
        };
        self.countdown = NonZeroU8::new(if is_due { self.blocks_per_tick } else { left });
        if is_due {
            self.deadline = now;
        }
        is_due
    }
}

impl Bearer {
    #[inline(always)]
    fn prefetch_adaptor(&self) {
        if let Some(adapted) = self.adapted.as_deref() {
            prefetch(adapted);
            adapted.adaptor.prefetch_line();
            adapted.adaptor.prefetch_queue();
        }
    }

    /// Fetches the SDUs that go out next, unless a timeslot's next block does not call for them.
    #[inline(always)]
    fn prefetch_sdus(&self) {
        if let Some(adapted) = self.adapted.as_deref()
            && adapted.countdown.is_none_or(|blocks| blocks.get() == 1)
        {
            adapted.adaptor.prefetch_sdus();
        }
    }
}

impl Switch {
    /// Gives the `number`th block of a circuit to the adaptors that its timeslots feed. Returns
    /// the taps with those cut off, unless that leaves none.
    #[inline(never)]
    pub(crate) fn feed_adaptors(
        &mut self,
        taps: &[Tap],
        blocks: &[Block; MAX_CHANNELS],
        number: u32,
        ahead: Ahead<'_>,
        cx: &mut Context<'_>,
    ) -> Option<[Tap; MAX_CHANNELS]> {
        let (cells, time) = (cx.directory.bearer_cells(), number.wrapping_mul(BLOCK_OCTETS as u32));
        // A run has no need of its bearer, which should not be fetched for nothing.
        let (mut sinks, mut count, mut others) = ([(0, 0); MAX_CHANNELS], 0, 0_u32);
        for (rank, tap) in taps.iter().enumerate() {
            let at = tap.route.bearer_index();
            if cells.get(at).is_some_and(|cell| !cell.follows(tap.source, time))
                && let Some(adapted) = self.bearers[at].adapted.as_deref()
            {
                prefetch(adapted);
                sinks[count] = (rank as u32, at as u32);
                count += 1;
            } else {
                others |= u32::from(tap.route != Route::NOWHERE) << rank;
            }
        }
        let sinks = &sinks[..count];
        for (_, at) in sinks.iter().take(FETCH_AHEAD) {
            self.bearers[*at as usize].prefetch_adaptor();
        }
        for (place, &(rank, at)) in sinks.iter().enumerate() {
            let (rank, later) = (rank as usize, |by| {
                Some(&self.bearers[sinks.get::<usize>(place + by)?.1 as usize])
            });
            later(FETCH_AHEAD).inspect(|bearer| bearer.prefetch_adaptor());
            later(FETCH_AHEAD / 2).inspect(|bearer| bearer.prefetch_sdus());
            if let Some(next) = ahead.fetch(rank, cells) {
                (0..2).for_each(|line| Hint::element(&self.bearers, next).plus(64 * line).fetch());
            }
            self.feed_adaptor(BearerId(at), &taps[rank], &blocks[rank], number, cx);
        }
        (others != 0).then(|| {
            let mut left = [Tap::UNUSED; _];
            (0..taps.len())
                .filter(|rank| others >> rank & 1 == 1)
                .for_each(|rank| left[rank] = taps[rank]);
            left
        })
    }

    /// Fetches what the entries of a multiplex lead to: their bearers' adaptors, or else the sinks.
    #[inline(never)]
    pub(crate) fn prefetch_with_adaptors(
        &self,
        ids: impl Iterator<Item = BearerId>,
        cx: &Context<'_>,
    ) {
        let bearers = ids.map(|id| &self.bearers[id.index()]);
        let (mut adaptors, mut count) = ([None; MAX_CHANNELS], 0);
        for bearer in bearers.take(MAX_CHANNELS) {
            let Some(adapted) = bearer.adapted.as_deref() else {
                self.prefetch_sink(bearer.route, cx);
                continue;
            };
            prefetch(adapted);
            adapted.adaptor.prefetch_queue();
            adaptors[count] = Some(&adapted.adaptor);
            count += 1;
        }
        adaptors[..count].iter().flatten().for_each(|adaptor| adaptor.prefetch_vacancy());
    }

    #[inline(always)]
    fn feed_adaptor(
        &mut self,
        id: BearerId,
        tap: &Tap,
        block: &Block,
        number: u32,
        cx: &mut Context<'_>,
    ) {
        let (bearer, time) =
            (&mut self.bearers[id.index()], number.wrapping_mul(BLOCK_OCTETS as u32));
        let Some(adapted) = bearer.adapted.as_deref_mut() else { return };
        let to_timeslot = matches!(bearer.route.sinks(), Sinks::One(TerminationId::Channel(_)));
        // With one block to a tick the call has other terminations, and maybe other sources.
        let is_due = to_timeslot && adapted.blocks_per_tick > 1 && adapted.follow_timeslot(cx.now);
        if adapted.has_pacer
            || !adapted.take_expected(
                (tap.source, time, block),
                &mut bearer.sender,
                &bearer.peer,
                cx,
            )
        {
            let sent =
                bearer.send_adapted(&Frame::new(CLEAR, tap.source, number as u16, time, block), cx);
            cx.count(sent);
        }
        if is_due {
            self.make_frame(id, cx);
        }
    }

    /// The adaptor's timer has run out.
    #[inline(never)]
    pub(crate) fn tick_adaptor(&mut self, id: BearerId, cx: &mut Context<'_>) {
        self.has_adaptors = true;
        self.prefetch_adaptor_ticks(cx);
        let bearer = &mut self.bearers[id.index()];
        bearer.drain_pacer(cx);
        if let Some(adapted) = bearer.adapted.as_deref_mut() {
            adapted.countdown = None;
        }
        self.make_frame(id, cx);
    }

    fn prefetch_adaptor_ticks(&self, cx: &Context<'_>) {
        let steps: [fn(&Bearer); 3] =
            [Bearer::prefetch_sdus, Bearer::prefetch_adaptor, Bearer::prefetch_sender];
        for (step, timer) in steps.into_iter().zip(cx.timers.upcoming()) {
            if let Timer::Repacketiser(id) = timer {
                step(&self.bearers[id.index()]);
            }
        }
    }

    #[inline(never)]
    fn make_frame(&mut self, id: BearerId, cx: &mut Context<'_>) {
        let bearer = &mut self.bearers[id.index()];
        let route = bearer.route;
        let Some(adapted) = bearer.adapted.as_deref_mut() else { return };
        let mut blocks: [Block; Adaption::MAX_BLOCKS_PER_TICK as usize] = [[0; _]; _];
        let blocks = &mut blocks[..usize::from(adapted.blocks_per_tick)];
        adapted.adaptor.fill(blocks);
        let octets = blocks.as_flattened();
        let frame = Frame::new(CLEAR, adapted.source, adapted.sequence, adapted.time, octets);
        adapted.sequence = adapted.sequence.wrapping_add(1);
        adapted.time = adapted.time.wrapping_add(octets.len() as u32);
        adapted.deadline = adapted.deadline + Nanos(octets.len() as u64 * Nanos::SAMPLE.0);
        cx.set_timer(Timer::Repacketiser(id), adapted.timer());
        if route != Route::NOWHERE {
            let forwarded = self.forward(TerminationId::Bearer(id), route, &frame, cx);
            cx.count(forwarded);
        }
    }
}
