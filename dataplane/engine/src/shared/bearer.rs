//! The part of a bearer's state that control can read. The worker keeps no second copy, so
//! statistics are exact at any moment and cost the packet path no extra work.

use super::{BearerStats, Notes, Selection, UpState};
use crate::base::{Counter8, Counter16, Counter32, Counter64, clear};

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
    /// Of the newest packet of media, and the clock less the timestamp at the last to arrive.
    pub timestamp: Counter32,
    pub transit: Counter32,
    pub incoming: IncomingRun,

    pub outgoing: OutgoingRun,
    pub octets_sent: Counter64,
    pub packets_sent: Counter32,
    pub last_sent_timestamp: Counter32,
    pub last_sent_clock: Counter32,
    /// Ours, for a run with full headers.
    pub ssrc: Counter32,
    /// Added to `highest_sequence`, gives the packets expected of all sources so far.
    pub expected_offset: Counter32,
    pub remote_ssrc: Counter32,
    pub slips: Counter32,
    pub knows_ssrc: Counter8,
    pub selection: Counter8,
    up: Counter8,
    in_sync: Counter8,
}

const _: () =
    assert!(size_of::<SharedBearer>() == 128 && std::mem::offset_of!(SharedBearer, outgoing) == 64);

/// What the fast path expects of the next frame. Only the bearer's worker uses a run. It is here
/// to be beside the counters.
#[derive(Debug, Default)]
pub(crate) struct IncomingRun {
    /// Zero unless the run is on.
    pub peer: Counter32,
    /// Octets 1 to 4 of the Multiplex Header. Octet 0 has led here. With full headers, the payload
    /// type stands in place of the length.
    pub header: Counter32,

    /// Of the next frame.
    pub time: Counter32,
    pub sink: Counter32,
    /// For a timeslot, where its frames go. For a bearer, only the token: our source.
    pub place: RunPlace,
}

/// Where the next frame of a run goes.
#[derive(Debug, Default)]
pub(crate) struct RunPlace {
    /// The ring's generation when the run started.
    pub token: Counter32,
    /// The anchor's offset.
    pub offset: Counter32,
    /// The channel's start in the frame's first block, and the frame's start after that.
    pub at: Counter32,
    pub within: Counter8,
    /// Frames on end whose margin was off target.
    pub off_target: Counter8,
    /// The blocks by which the margin may be above its usual range.
    pub allowance: Counter8,
    /// The run's RFCI, in an octet that would be padding.
    pub rfci: Counter8,
}

#[derive(Debug, Default)]
pub(crate) struct OutgoingRun {
    /// The source and time of the next frame, or zero unless the run is on.
    pub key: Counter64,
    /// The first octets of each entry.
    pub header: Counter64,
    pub next_sequence: Counter16,
    /// The multiplex, and the form of header.
    pub lane: Counter16,
    /// Added to the sequence number, gives the frame number.
    pub frame_number_offset: Counter8,
    pub rfci: Counter8,
}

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

    /// RFC 3550 A.8.
    #[inline(always)]
    pub(crate) fn note_transit(&self, transit: u32) {
        let change = (transit.wrapping_sub(self.transit.get()) as i32).unsigned_abs();
        let jitter = self.jitter.get();
        self.jitter.set(jitter.wrapping_add(change).wrapping_sub(jitter.wrapping_add(8) >> 4));
        self.transit.set(transit);
    }

    #[inline(always)]
    pub(crate) fn count_received(&self, octets: usize, clock: u32) {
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

    pub(crate) fn read(&self, notes: &Notes) -> BearerStats {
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
            unusable: notes.unusable(),
            stray_payload_type: notes.stray_payload_type(),
            family: notes.family(),
            in_sync: self.in_sync.get().checked_sub(1).map(|state| state == 1),
            selection: match self.selection.get() {
                0 => Selection::Unmultiplexed,
                1 => Selection::Multiplexed,
                _ => Selection::Compressed,
            },
        }
    }

    pub(crate) fn reset(&self) {
        clear!(self: octets_received packets_received highest_sequence expected_offset remote_ssrc);
        clear!(self: knows_ssrc jitter last_received octets_sent packets_sent last_sent_timestamp);
        clear!(self: last_sent_clock slips selection up in_sync);
    }
}
