//! The part of a bearer's state that control can read. The worker keeps no second copy, so
//! statistics are exact at any moment and cost the packet path no extra work.

use super::run::{IncomingRun, OutgoingRun};
use crate::stats::{Counter8, Counter32, Counter64};
use crate::{BearerStats, Selection, UpState};

/// A cache line for each direction: all that a frame of a run touches.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct SharedBearer {
    pub octets_received: Counter64,
    pub packets_received: Counter32,
    pub highest_sequence: Counter32,
    /// Sixteen times the interarrival jitter (RFC 3550 A.8).
    pub jitter: Counter32,
    pub last_received: Counter32,
    pub incoming: IncomingRun,

    pub(super) outgoing: OutgoingRun,
    pub octets_sent: Counter64,
    pub packets_sent: Counter32,
    pub last_sent_timestamp: Counter32,
    pub last_sent_clock: Counter32,
    /// Added to `highest_sequence`, gives the packets expected of all sources so far.
    pub expected_offset: Counter32,
    pub remote_ssrc: Counter32,
    pub slips: Counter32,
    pub knows_ssrc: Counter8,
    pub selection: Counter8,
    up: Counter8,
    in_sync: Counter8,
    /// Written by control alone.
    pub owner: Counter8,
}

const _: () =
    assert!(size_of::<SharedBearer>() == 128 && std::mem::offset_of!(SharedBearer, outgoing) == 64);

const UP_FAILED: u8 = 0x80;

impl SharedBearer {
    pub(crate) fn up(&self) -> UpState {
        match self.up.get() {
            0 => UpState::Waiting,
            version @ ..UP_FAILED => UpState::Ready { version },
            cause => UpState::Failed { cause: cause & !UP_FAILED },
        }
    }

    pub(crate) fn set_up(&self, state: UpState) {
        self.up.set(match state {
            UpState::Waiting => 0,
            UpState::Ready { version } => version,
            UpState::Failed { cause } => UP_FAILED | cause,
        });
    }

    /// `transit_change` is D of RFC 3550 6.4.1.
    #[inline(always)]
    pub(crate) fn count_received(&self, transit_change: u32, octets: usize, clock: u32) {
        let (jitter, change) = (self.jitter.get(), (transit_change as i32).unsigned_abs());
        self.jitter.set(jitter.wrapping_add(change).wrapping_sub(jitter.wrapping_add(8) >> 4));
        self.packets_received.add(1);
        self.octets_received.add(octets as u64);
        self.last_received.set(clock);
    }

    #[inline(always)]
    pub(crate) fn count_sent(&self, octets: usize) {
        self.packets_sent.add(1);
        self.octets_sent.add(octets as u64);
    }

    pub(crate) fn set_in_sync(&self, in_sync: Option<bool>) {
        self.in_sync.set(in_sync.map_or(0, |in_sync| 1 + u8::from(in_sync)));
    }

    pub(crate) fn packets_expected(&self) -> u32 {
        self.highest_sequence.get().wrapping_add(self.expected_offset.get())
    }

    pub(crate) fn read(&self) -> BearerStats {
        // Expected is read first, so that a packet arriving meanwhile does not look like a loss.
        let expected = self.packets_expected();
        let packets_received = self.packets_received.get();
        BearerStats {
            packets_received,
            octets_received: self.octets_received.get(),
            packets_lost: (expected.wrapping_sub(packets_received) as i32).max(0) as u32,
            remote_ssrc: (self.knows_ssrc.get() != 0).then(|| self.remote_ssrc.get()),
            highest_sequence: self.highest_sequence.get(),
            jitter: self.jitter.get() >> 4,
            last_received: self.last_received.get(),
            packets_sent: self.packets_sent.get(),
            octets_sent: self.octets_sent.get(),
            last_sent: (self.last_sent_timestamp.get(), self.last_sent_clock.get()),
            slips: self.slips.get(),
            up: self.up(),
            in_sync: self.in_sync.get().checked_sub(1).map(|state| state == 1),
            selection: match self.selection.get() {
                0 => Selection::Unmultiplexed,
                1 => Selection::Multiplexed,
                _ => Selection::Compressed,
            },
        }
    }

    pub(crate) fn reset(&self) {
        for total in [&self.octets_received, &self.octets_sent] {
            total.set(0);
        }
        for figure in [
            &self.packets_received,
            &self.highest_sequence,
            &self.expected_offset,
            &self.remote_ssrc,
            &self.jitter,
            &self.last_received,
            &self.packets_sent,
            &self.last_sent_timestamp,
            &self.last_sent_clock,
            &self.slips,
        ] {
            figure.set(0);
        }
        for state in [&self.knows_ssrc, &self.selection, &self.up, &self.in_sync] {
            state.set(0);
        }
    }
}
