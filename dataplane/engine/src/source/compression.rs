//! The high bits that a compressed header leaves out (TS 29.414 6.4.2.4).

use nbgw_wire::mux::CompressedHeader;

use super::{MAX_DROPOUT, Stream};
use crate::shared::SharedBearer;

/// The RTP ticks of 128 packets of 5 ms at the slowest clock.
const HALF_A_WRAP: i32 = 128 * 40;

impl Stream {
    /// Samples without a packet after which 128 packets of 5 ms could soon have gone by.
    pub(crate) const LONG_GAP: u32 = 4000;

    /// The sequence number and timestamp at their full width. `frame_ticks` gives the length of
    /// this packet's frame if all are of that length, else zero.
    #[inline(always)]
    pub(crate) fn expand(
        &self,
        header: CompressedHeader,
        shared: &SharedBearer,
        clock: u64,
        frame_ticks: impl FnOnce() -> u32,
    ) -> (u16, u32) {
        let (highest, newest) = (shared.highest_sequence.get() as u16, shared.timestamp.get());
        let step = header.sn.wrapping_sub(highest as u8);
        let ticks = header.ts.wrapping_sub(newest as u16) as i16;
        // Since the last media: a key press may have taken its place for any time.
        let passed = self.timestamp_now(shared, clock).wrapping_sub(newest) as i32;
        let (step, ticks) = if step == 1 && passed < HALF_A_WRAP {
            (1, ticks.into())
        } else {
            let gap = (clock as u32).wrapping_sub(shared.last_received.get());
            self.count_wraps(step, ticks, passed, gap >= Self::LONG_GAP, frame_ticks())
        };
        (highest.wrapping_add(step as u16), newest.wrapping_add(ticks as u32))
    }

    /// The time that has passed says how often TS wrapped, and TS says how often SN did.
    #[cold]
    fn count_wraps(
        &self,
        step: u8,
        ticks: i16,
        passed: i32,
        after_gap: bool,
        frame_ticks: u32,
    ) -> (i32, i32) {
        let passed = if passed < HALF_A_WRAP || !self.is_heard() { 0 } else { passed };
        let ticks = passed.wrapping_add(ticks.wrapping_sub(passed as i16).into());
        // Only after a long gap can SN have wrapped, and nothing older is then still on its way.
        if !after_gap || (step == 0 && ticks < HALF_A_WRAP) {
            return ((step as i8).into(), ticks);
        }
        // A gap that whole frames explain is a burst of loss; any other holds a silence.
        let frames = (ticks as u32).checked_div(frame_ticks);
        let lost = frames.filter(|frames| *frames as u8 == step && *frames < MAX_DROPOUT as u32);
        (lost.map_or(i32::from(step.wrapping_sub(1)) + 1, |frames| frames as i32), ticks)
    }
}
