//! Carries one load, for a profiler or for callgrind: `frames SHAPE CALLS PERIODS [shuffled]`.

use std::error::Error;

use nbgw_engine_bench::{Load, Order, Shape};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [shape, calls, periods, order @ ..] = &arguments[..] else {
        return Err("give a shape, the calls, and the periods of 5 ms".into());
    };
    let shape = match shape.as_str() {
        "trunk" => Shape::Trunk,
        "full" => Shape::FullHeaders,
        "amr" => Shape::Amr,
        "nb" => Shape::Nb,
        "relay" => Shape::Relay,
        "csd" => Shape::Csd,
        _ => return Err("the shapes are trunk, full, amr, nb, relay and csd".into()),
    };
    let order = if order.is_empty() { Order::Fresh } else { Order::Shuffled };
    let measured = Load::new(shape, calls.parse()?, order).run(periods.parse()?);
    println!("{} frames, {:.1} ns each", measured.frames, measured.ns_per_frame());
    Ok(())
}
