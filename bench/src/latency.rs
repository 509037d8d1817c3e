//! Histograms of delay, in nanoseconds to three significant figures.

pub(crate) use nbgw_control::view::Percentiles;
use serde::Serialize;

pub(crate) type Latency = hdrhistogram::Histogram<u64>;

pub(crate) const END_TO_END: &str = "end_to_end";
pub(crate) const GENERATOR_LATENESS: &str = "generator_lateness";

pub(crate) fn new() -> Latency {
    Latency::new_with_max(60_000_000_000, 3).expect("the bounds are valid")
}

/// What the histogram of this name measures.
pub(crate) fn meaning(name: &str) -> &'static str {
    match name {
        END_TO_END => "From the time a frame was due to be sent until it reached the other far end",
        "gateway" => "From a packet's arrival until the worker had dealt with it",
        "mux_hold" => "From a multiplex's first PDU until it was sent",
        "tdm_lateness" => "From a pseudowire packet's deadline until it was sent",
        GENERATOR_LATENESS => "From the time a packet was due until the generator sent it",
        _ => "",
    }
}

/// The delays of a span of time that is shorter than that between the machine's stalls, in
/// microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Slice {
    pub p50: f64,
    pub p99: f64,
}

impl Slice {
    /// Long enough for each to hold a round of the gateway's own RTCP.
    pub(crate) const SECONDS: f64 = 0.1;

    /// `delays_ns` is not empty.
    pub(crate) fn of(delays_ns: &mut [u32]) -> Self {
        delays_ns.sort_unstable();
        let at = |percent: usize| delays_ns[(delays_ns.len() * percent).div_ceil(100) - 1];
        Self { p50: f64::from(at(50)) / 1000.0, p99: f64::from(at(99)) / 1000.0 }
    }

    /// The lower quartile of each percentile. `slices` are the `complete` share of all: the others
    /// are of runs that lost frames, perhaps their slowest, and so count as the worst.
    pub(crate) fn quiet(slices: &[Self], complete: f64) -> Option<Self> {
        let rank = (slices.len() as f64 / complete / 4.0) as usize;
        let quartile = |pick: fn(&Self) -> f64| {
            let mut values: Vec<f64> = slices.iter().map(pick).collect();
            values.sort_by(f64::total_cmp);
            values.get(rank).copied()
        };
        Some(Self { p50: quartile(|slice| slice.p50)?, p99: quartile(|slice| slice.p99)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quiet_slice_shows_a_regular_delay_and_not_a_rare_stall() {
        let slice = |slow: u32, delay_ns| {
            let mut delays: Vec<_> =
                (0..200).map(|n| if n < slow { delay_ns } else { 10_000 }).collect();
            Slice::of(&mut delays)
        };
        let (quiet, regular, stalled) = (slice(2, 90_000), slice(3, 90_000), slice(150, 5_000_000));
        assert_eq!(
            Slice::quiet(&[stalled, quiet, stalled, stalled, quiet], 1.0),
            Some(Slice { p50: 10.0, p99: 10.0 })
        );
        assert_eq!(
            Slice::quiet(&[regular, stalled, regular], 1.0),
            Some(Slice { p50: 10.0, p99: 90.0 })
        );
        assert_eq!(Slice::quiet(&[quiet, regular, stalled], 0.5), Some(regular));
        assert_eq!(Slice::quiet(&[quiet, quiet], 0.2), None);
        assert_eq!(Slice::quiet(&[], 0.0), None);
    }
}
