//! Load generator and benchmarks of nbgw.

mod arguments;
mod cli;
mod compare;
mod engine;
mod far;
mod generator;
mod host;
mod interrupt;
mod latency;
mod link;
mod load;
mod report;
mod rig;
mod scenario;
mod site;
mod subject;
mod survival;
mod topology;
mod trial;

pub use cli::{Args, run};
pub use report::write_hgrm;
