//! Loss, disorder and jitter (RFC 3550 A.1 and A.8). Unlike the RFC's count, a duplicate does not
//! hide a loss.

use std::time::Duration;

/// How far ahead a sequence number may be and still be of the same source.
const MAX_DROPOUT: u16 = 3000;

/// How far behind: the bits of [`Source::arrived`].
const MAX_MISORDER: u16 = 128;

/// Sources that may take turns, as around a handover.
const MAX_SOURCES: usize = 4;

#[derive(Clone, Copy, Debug)]
struct Source {
    ssrc: u32,
    /// Sequence numbers, with their wraps counted.
    lowest: i64,
    highest: i64,
    /// Bit n is set if the packet n before the highest has arrived.
    arrived: u128,
    first_at: Duration,
    last_at: Duration,
    /// The timestamp and arrival of the last packet that counted for jitter.
    timing: Option<(u32, Duration)>,
}

impl Source {
    /// How far `sequence` is from the highest, if it is of this source.
    fn step(&self, sequence: u16, at: Duration) -> Option<i64> {
        let ahead = sequence.wrapping_sub(self.highest as u16);
        if ahead < MAX_DROPOUT || ahead.wrapping_neg() < MAX_MISORDER {
            return Some((ahead as i16).into());
        }
        // A longer outage is loss too, if that many packets were due in the time that has passed.
        let rate =
            (self.highest - self.lowest) as f64 / (self.last_at - self.first_at).as_secs_f64();
        let due = rate * at.saturating_sub(self.last_at).as_secs_f64();
        let step = f64::from(ahead) + 65536.0 * ((due - f64::from(ahead)) / 65536.0).round();
        ((step / due - 1.0).abs() < 0.1 && step < f64::from(u32::MAX)).then_some(step as i64)
    }
}

#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// The one heard last is first.
    sources: Vec<Source>,
    pub packets: u64,
    pub lost: u64,
    pub reordered: u64,
    pub duplicates: u64,
    pub restarts: u64,
    pub gap_max: Duration,
    pub jitter: Jitter,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Jitter {
    pub now_ms: f64,
    max_ms: f64,
    sum_ms: f64,
    samples: u64,
}

impl Jitter {
    pub(super) fn mean_and_max_ms(&self) -> Option<(f64, f64)> {
        (self.samples > 0).then(|| (self.sum_ms / self.samples as f64, self.max_ms))
    }
}

impl Sequence {
    /// The packet's sequence number with its wraps counted, or `None` for a duplicate.
    pub(super) fn count(&mut self, ssrc: u32, sequence: u16, at: Duration) -> Option<i64> {
        self.packets += 1;
        if let Some(last) = self.sources.first() {
            self.gap_max = self.gap_max.max(at.saturating_sub(last.last_at));
        }
        let mut sources = self.sources.iter().enumerate().filter(|(_, it)| it.ssrc == ssrc);
        let Some((place, step)) =
            sources.find_map(|(place, it)| Some((place, it.step(sequence, at)?)))
        else {
            self.restarts += u64::from(!self.sources.is_empty());
            self.sources.truncate(MAX_SOURCES - 1);
            self.sources.reserve_exact(1);
            let (lowest, highest) = (sequence.into(), sequence.into());
            let source = Source {
                ssrc,
                lowest,
                highest,
                arrived: 1,
                first_at: at,
                last_at: at,
                timing: None,
            };
            self.sources.insert(0, source);
            return Some(highest);
        };
        self.sources.swap(0, place);
        let source = &mut self.sources[0];
        let number = source.highest + step;
        source.last_at = source.last_at.max(at);
        if step > 0 {
            self.lost += step as u64 - 1;
            (source.highest, source.arrived) =
                (number, source.arrived.unbounded_shl(step as u32) | 1);
            return Some(number);
        }
        let bit = 1 << -step;
        if source.arrived & bit != 0 {
            self.duplicates += 1;
            return None;
        }
        source.arrived |= bit;
        self.reordered += 1;
        // It fills a hole, or it comes from before the first and may leave holes behind it.
        self.lost = self.lost + (source.lowest - number).max(0) as u64 - 1;
        source.lowest = source.lowest.min(number);
        Some(number)
    }

    /// Takes the timestamp of the packet that was counted last.
    pub(super) fn time(&mut self, timestamp: u32, clock_hz: f64) {
        let Some(source) = self.sources.first_mut() else { return };
        let Some((last, then)) = source.timing.replace((timestamp, source.last_at)) else { return };
        let sent_s = f64::from(timestamp.wrapping_sub(last) as i32) / clock_hz;
        let deviation_ms = 1000.0 * ((source.last_at - then).as_secs_f64() - sent_s).abs();
        let jitter = &mut self.jitter;
        jitter.now_ms += (deviation_ms - jitter.now_ms) / 16.0;
        jitter.max_ms = jitter.max_ms.max(jitter.now_ms);
        jitter.sum_ms += jitter.now_ms;
        jitter.samples += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lost, reordered, duplicates and restarts, of packets given as SSRC, number and millisecond.
    fn figures(packets: impl IntoIterator<Item = (u32, u16, u64)>) -> [u64; 4] {
        let mut it = Sequence::default();
        for (ssrc, sequence, millis) in packets {
            it.count(ssrc, sequence, Duration::from_millis(millis));
        }
        [it.lost, it.reordered, it.duplicates, it.restarts]
    }

    fn of_numbers(numbers: &[u16]) -> [u64; 4] {
        figures(numbers.iter().zip(0..).map(|(number, place)| (1, *number, 20 * place)))
    }

    #[test]
    fn loss_disorder_and_duplicates_are_told_apart() {
        assert_eq!(of_numbers(&[65534, 65535, 0, 2]), [1, 0, 0, 0]);
        assert_eq!(of_numbers(&[1, 3, 2, 4]), [0, 1, 0, 0]);
        assert_eq!(of_numbers(&[1, 1, 3, 3, 1]), [1, 0, 3, 0]);
        assert_eq!(of_numbers(&[2, 65535, 0, 3]), [1, 2, 0, 0]);
    }

    #[test]
    fn a_new_start_is_no_loss() {
        assert_eq!(of_numbers(&[1, 2, 3, 40_000, 40_001]), [0, 0, 0, 1]);
        assert_eq!(of_numbers(&[1, 2, 9000, 3, 4]), [0, 0, 0, 1]);
        assert_eq!(figures([(1, 5, 0), (2, 70, 1), (1, 6, 20), (2, 71, 21)]), [0, 0, 0, 1]);
    }

    #[test]
    fn a_long_outage_is_loss() {
        for outage in [5000, 50_000, 200_000] {
            let numbers = (0..100).chain(100 + outage..200 + outage);
            assert_eq!(figures(numbers.map(|n| (1, n as u16, n))), [outage, 0, 0, 0]);
        }
    }
}
