//! The fast path of data calls: a circuit's block goes straight to the rate adaptors that it feeds.

use nbgw_wire::interleave::{BLOCK_OCTETS, MAX_CHANNELS};

use super::super::Switch;
use super::Ahead;
use crate::base::{
    BLOCK, BearerId, Content, Frame, Hint, Route, Sinks, TerminationId, Timer, prefetch,
};
use crate::context::Context;
use crate::payload::{Csd, Payload, Transport};
use crate::rtp::Bearer;
use crate::tdm::{Block, Tap};

/// How many timeslots ahead an adaptor is fetched: enough work to cover the wait for memory.
const FETCH_AHEAD: usize = 4;

impl Bearer {
    #[inline(always)]
    fn csd(&self) -> Option<&Csd> {
        if let Payload::Csd(csd) = &self.payload { Some(csd) } else { None }
    }

    #[inline(always)]
    fn prefetch_adaptor(&self) {
        if let Some(csd) = self.csd() {
            prefetch(csd);
            csd.adaptor.prefetch_line();
            csd.adaptor.prefetch_queue();
        }
    }

    /// Fetches the SDUs that go out next, unless a timeslot's next block does not call for them.
    #[inline(always)]
    fn prefetch_sdus(&self) {
        if let Some(csd) = self.csd().filter(|csd| csd.countdown.is_none_or(|left| left.get() == 1))
        {
            csd.adaptor.sdus.prefetch();
        }
    }
}

impl Switch {
    /// Gives the `number`th block of a circuit to the adaptors that its timeslots feed. Returns
    /// the taps with those cut off, unless that leaves none.
    #[inline(never)]
    pub(in crate::switch) fn feed_adaptors(
        &mut self,
        taps: &[Tap],
        blocks: &Block,
        number: u32,
        sets_pace: bool,
        ahead: Ahead<'_>,
        cx: &mut Context<'_>,
    ) -> Option<[Tap; MAX_CHANNELS]> {
        let (bearers, time) =
            (cx.directory.shared_bearers(), number.wrapping_mul(BLOCK_OCTETS as u32));
        // A run has no need of its bearer, which should not be fetched for nothing.
        let (mut sinks, mut count, mut others) = ([(0, 0); MAX_CHANNELS], 0, 0_u32);
        for (rank, tap) in taps.iter().enumerate() {
            let at = tap.route.bearer_index();
            if bearers.get(at).is_some_and(|shared| !shared.follows(tap.source, time))
                && let Some(csd) = self.bearers[at].csd()
            {
                prefetch(csd);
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
            if let Some(next) = ahead.fetch(rank, bearers) {
                (0..2).for_each(|line| Hint::element(&self.bearers, next).plus(64 * line).fetch());
            }
            self.feed_adaptor(BearerId(at), &taps[rank], &blocks[rank], number, sets_pace, cx);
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
    pub(in crate::switch) fn prefetch_with_adaptors(
        &self,
        ids: impl Iterator<Item = BearerId>,
        cx: &Context<'_>,
    ) {
        let bearers = ids.map(|id| &self.bearers[id.index()]);
        let (mut adaptors, mut count) = ([None; MAX_CHANNELS], 0);
        for bearer in bearers.take(MAX_CHANNELS) {
            let Some(csd) = bearer.csd() else {
                self.prefetch_sink(bearer.route, cx);
                continue;
            };
            prefetch(csd);
            csd.adaptor.prefetch_queue();
            adaptors[count] = Some(&csd.adaptor);
            count += 1;
        }
        adaptors[..count].iter().flatten().for_each(|adaptor| adaptor.sdus.prefetch_vacancy());
    }

    #[inline(always)]
    fn feed_adaptor(
        &mut self,
        id: BearerId,
        tap: &Tap,
        block: &[u8; BLOCK_OCTETS],
        number: u32,
        sets_pace: bool,
        cx: &mut Context<'_>,
    ) {
        let (bearer, time) = (&mut self.bearers[id.index()], number.wrapping_mul(BLOCK));
        let to_timeslot = matches!(bearer.route.sinks(), Sinks::One(TerminationId::Channel(_)));
        let Some((Payload::Csd(csd), mut outlet)) = bearer.split(cx) else { return };
        let is_due = sets_pace && to_timeslot && csd.follow_timeslot(outlet.now());
        if csd.send_expected((tap.source, time, block), &mut outlet) {
            cx.counters.fast_path_frames.add(1);
        } else {
            let frame =
                Frame::new(Content::Octets(tap.law), tap.source, number as u16, time, block);
            let sent = bearer.convert(frame, cx);
            cx.count(sent);
            cx.counters.general_path_frames.add(1);
        }
        if is_due {
            self.tick_adaptor(id, cx);
        }
    }

    pub(in crate::switch) fn prefetch_adaptor_ticks(&self, cx: &Context<'_>) {
        let steps: [fn(&Bearer); 3] =
            [Bearer::prefetch_sdus, Bearer::prefetch_adaptor, |bearer| prefetch(&bearer.sender)];
        for (step, timer) in steps.into_iter().zip(cx.timers.upcoming()) {
            if let Timer::Payload(id) = timer {
                step(&self.bearers[id.index()]);
            }
        }
    }
}
