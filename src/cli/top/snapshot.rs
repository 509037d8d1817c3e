//! What happened between two readings of a gateway.

use std::collections::BTreeMap;

use nbgw_control::Client;
use nbgw_control::view::{LatencyView, Quality, Status};
use serde::Serialize;

/// Upper bounds of a histogram's columns, but for the last, which takes all beyond.
pub(super) const BOUNDS_MICROS: [u64; 14] =
    [2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000];

pub(super) struct Reading {
    status: Status,
    latency: LatencyView,
    quality: Quality,
}

impl Reading {
    pub(super) fn take(client: &mut Client) -> anyhow::Result<Self> {
        Ok(Self {
            status: client.get("/v1/status")?,
            latency: client.get("/v1/latency")?,
            quality: client.get("/v1/quality")?,
        })
    }
}

#[derive(Serialize)]
pub(super) struct Snapshot {
    pub version: String,
    pub uptime_seconds: f64,
    pub interval_seconds: f64,
    pub faults: Vec<String>,
    pub draining: bool,
    /// Of one core.
    pub cpu_percent: f64,
    pub calls: usize,
    pub circuits: usize,
    #[serde(flatten)]
    pub quality: Quality,
    pub workers: Vec<Worker>,
    /// Each of the status's totals.
    pub per_second: BTreeMap<String, f64>,
    pub mux_saved_bits_per_second: f64,
    /// The reasons that have ever been counted, the most frequent just now first.
    pub drops: Vec<Drops>,
    pub latency_us: BTreeMap<String, Delays>,
}

#[derive(Serialize)]
pub(super) struct Worker {
    pub worker: u8,
    pub core: Option<usize>,
    pub cpu_percent: f64,
    pub received_per_second: f64,
    pub sent_per_second: f64,
    /// Each queue with the mode that it really uses.
    pub io: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Drops {
    pub reason: String,
    pub per_second: f64,
    pub total: u64,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub(super) struct Delays {
    pub count: u64,
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
    #[serde(skip)]
    pub columns: [u64; BOUNDS_MICROS.len() + 1],
}

/// The seconds between two readings.
#[derive(Clone, Copy)]
struct Interval(f64);

impl Interval {
    fn rate(self, before: f64, after: f64) -> f64 {
        if self.0 > 0.0 { (after - before).max(0.0) / self.0 } else { 0.0 }
    }

    fn count_rate(self, before: Option<&u64>, after: u64) -> f64 {
        self.rate(*before.unwrap_or(&0) as f64, after as f64)
    }
}

impl Snapshot {
    pub(super) fn between(before: &Reading, after: &Reading) -> Self {
        let (old, new) = (&before.status, &after.status);
        let interval = Interval(new.uptime_seconds - old.uptime_seconds);
        let per_second: BTreeMap<String, f64> = (new.totals.iter())
            .map(|(name, total)| (name.clone(), interval.count_rate(old.totals.get(name), *total)))
            .collect();
        let delays = |(name, buckets): (&String, &Vec<(u64, u64)>)| {
            let earlier = before.latency.histograms_ns.get(name).map_or(&[][..], Vec::as_slice);
            (name.clone(), Delays::between(earlier, buckets))
        };
        Self {
            version: new.version.clone(),
            uptime_seconds: new.uptime_seconds,
            interval_seconds: interval.0,
            faults: new.faults.clone(),
            draining: new.draining,
            cpu_percent: 100.0 * interval.rate(old.cpu_seconds, new.cpu_seconds),
            calls: new.calls,
            circuits: new.circuits,
            quality: after.quality.clone(),
            workers: workers(old, new, interval),
            mux_saved_bits_per_second: 8.0 * per_second.get("mux_octets_saved").unwrap_or(&0.0),
            per_second,
            drops: drops(old, new, interval),
            latency_us: after.latency.histograms_ns.iter().map(delays).collect(),
        }
    }

    pub(super) fn rate(&self, total: &str) -> f64 {
        self.per_second.get(total).copied().unwrap_or_default()
    }
}

fn workers(before: &Status, after: &Status, interval: Interval) -> Vec<Worker> {
    let pairs = before.workers.iter().zip(&after.workers);
    let workers = pairs.map(|(old, new)| {
        let queues = after.queues.iter().filter(|queue| queue.worker == new.worker);
        Worker {
            worker: new.worker,
            core: new.core,
            cpu_percent: 100.0 * interval.rate(old.cpu_seconds, new.cpu_seconds),
            received_per_second: interval
                .count_rate(Some(&old.packets_received), new.packets_received),
            sent_per_second: interval.count_rate(Some(&old.packets_sent), new.packets_sent),
            io: queues.map(|queue| queue.describe()).collect(),
        }
    });
    workers.collect()
}

fn drops(before: &Status, after: &Status, interval: Interval) -> Vec<Drops> {
    let counted = after.drops.iter().filter(|(_, total)| **total > 0);
    let mut drops: Vec<_> = counted
        .map(|(reason, &total)| {
            let per_second = interval.count_rate(before.drops.get(reason), total);
            Drops { reason: reason.clone(), per_second, total }
        })
        .collect();
    drops.sort_by(|a, b| b.per_second.total_cmp(&a.per_second).then(b.total.cmp(&a.total)));
    drops
}

impl Delays {
    /// Both are cumulative, as pairs of nanoseconds and count in rising order.
    fn between(before: &[(u64, u64)], after: &[(u64, u64)]) -> Self {
        let before: BTreeMap<u64, u64> = before.iter().copied().collect();
        let added = after.iter().map(|(nanos, count)| {
            (*nanos, count.saturating_sub(before.get(nanos).copied().unwrap_or(0)))
        });
        let added: Vec<(u64, u64)> = added.filter(|(_, count)| *count > 0).collect();
        let mut delays = Self { count: added.iter().map(|(_, n)| n).sum(), ..Self::default() };
        let mut below = 0;
        for (nanos, count) in added {
            let micros = nanos as f64 / 1000.0;
            for (percentile, percent) in [(&mut delays.p50, 50), (&mut delays.p99, 99)] {
                if below * 100 < delays.count * percent {
                    *percentile = micros;
                }
            }
            delays.max = micros;
            delays.columns[BOUNDS_MICROS.partition_point(|bound| bound * 1000 < nanos)] += count;
            below += count;
        }
        delays
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_are_those_of_the_interval_alone() {
        let before = [(1000, 500), (900_000_000, 7)];
        let after = [(1000, 550), (20_000, 49), (3_000_000, 1), (900_000_000, 7)];
        let columns = [50, 0, 0, 49, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0];
        let expected = Delays { count: 100, p50: 1.0, p99: 20.0, max: 3000.0, columns };
        assert_eq!(Delays::between(&before, &after), expected);
    }
}
