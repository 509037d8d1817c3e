//! When to send the next report (RFC 3550 6.3).

use nbgw_engine::Nanos;

/// A bearer is point to point.
const MEMBERS: f64 = 2.0;

/// 5% of a session of 80 kbit/s, which is 64 kbit/s with its headers (RFC 3550 6.2).
const RTCP_OCTETS_PER_SECOND: f64 = 500.0;

const IP_AND_UDP_OCTETS: usize = 28;

/// e - 3/2, which makes up for the delay that reconsideration adds (RFC 3550 6.3.1).
const COMPENSATION: f64 = std::f64::consts::E - 1.5;

#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    minimum: Nanos,
    /// `tn`.
    pub due: Nanos,
    /// `avg_rtcp_size`.
    average_octets: f32,
}

impl Schedule {
    pub(super) fn new(minimum: Nanos) -> Self {
        Self { minimum, due: Nanos(0), average_octets: 100.0 }
    }

    /// RFC 3550 6.3.3.
    pub(super) fn count_packet(&mut self, octets: usize) {
        self.average_octets += ((octets + IP_AND_UDP_OCTETS) as f32 - self.average_octets) / 16.0;
    }

    pub(super) fn sent(&mut self, now: Nanos, octets: usize, random: &mut fastrand::Rng) {
        self.count_packet(octets);
        self.due = now + self.reconsidered_interval(random);
    }

    /// RFC 3550 6.3.6: when the timer runs out an interval is drawn again, and if that one is
    /// longer, the report waits for it. The members never change, so these draws can all be made
    /// now, and a report takes one timer instead of nearly two.
    fn reconsidered_interval(&self, random: &mut fastrand::Rng) -> Nanos {
        let mut interval = self.interval(random);
        loop {
            match self.interval(random) {
                longer if longer > interval => interval = longer,
                _ => return interval,
            }
        }
    }

    /// RFC 3550 6.3.1. With two members, senders never get a share of their own.
    fn interval(&self, random: &mut fastrand::Rng) -> Nanos {
        let by_bandwidth = MEMBERS * f64::from(self.average_octets) / RTCP_OCTETS_PER_SECOND * 1e9;
        let deterministic = by_bandwidth.max(self.minimum.0 as f64);
        Nanos((deterministic * (0.5 + random.f64()) / COMPENSATION) as u64)
    }
}
