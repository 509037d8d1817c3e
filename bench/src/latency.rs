//! Histograms of delay, in nanoseconds to three significant figures.

pub(crate) use nbgw_control::view::Percentiles;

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
