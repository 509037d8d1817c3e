//! Sequence numbers and timestamps across a restart, without a write for each packet.
//!
//! The journal holds one moment of each stream, and the clock says where the stream has got to
//! since. A peer so sees the outage as lost packets, which RFC 3550 A.1 takes up to 3,000 of.

use nbgw_engine::StreamOrigin;

use super::Stream;

/// Every stream is compared with its record this often.
pub const SWEEP_MS: u64 = 5000;

/// A stream resumes this far ahead, so that no number that was sent comes again.
const MARGIN_MS: u64 = 100;

/// How many numbers a record may be ahead of its stream, as in silence, before it is renewed.
const MAX_LEAD: i64 = 500;

/// The most that is skipped for a stream that may have started since it was last looked at.
const MAX_SKIP: u64 = 2500;

impl Stream {
    pub fn resume(&self, now_ms: u64) -> StreamOrigin {
        let (sequence, timestamp) = self.after(now_ms.saturating_sub(self.at_ms) + MARGIN_MS);
        StreamOrigin { ssrc: self.ssrc, sequence, timestamp }
    }

    /// Whether this record would still resume the stream well, now that it is at `actual`.
    pub(crate) fn foretells(&self, actual: &Self) -> bool {
        let pace =
            |stream: &Self| (stream.ssrc, stream.packet_ns, stream.clock_khz, stream.sending);
        if !self.sending {
            return pace(self) == pace(actual) && self.next_sequence == actual.next_sequence;
        }
        let (sequence, timestamp) = self.after(actual.at_ms.saturating_sub(self.at_ms));
        let lead = i64::from(sequence.wrapping_sub(actual.next_sequence) as i16);
        let ticks = i64::from(timestamp.wrapping_sub(actual.timestamp) as i32);
        pace(self) == pace(actual)
            && (-(self.packets_in(MARGIN_MS / 2) as i64)..=MAX_LEAD).contains(&lead)
            && ticks.unsigned_abs() <= MARGIN_MS / 2 * u64::from(self.clock_khz)
    }

    fn after(&self, elapsed_ms: u64) -> (u16, u32) {
        let periods = self.packets_in(elapsed_ms);
        let nanos = u128::from(periods) * u128::from(self.packet_ns);
        let ticks = nanos * u128::from(self.clock_khz) / 1_000_000;
        let packets = match self.sending {
            true => periods,
            false => periods.min(self.packets_in(SWEEP_MS + 1000)).min(MAX_SKIP),
        };
        (self.next_sequence.wrapping_add(packets as u16), self.timestamp.wrapping_add(ticks as u32))
    }

    fn packets_in(&self, millis: u64) -> u64 {
        millis.saturating_mul(1_000_000) / u64::from(self.packet_ns.max(1))
    }
}
