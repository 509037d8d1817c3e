//! Loads for nbgw's engine alone, on virtual time. Packets are made while the stopwatch stands
//! still, and what the engine sends is counted and let go.

mod far;
mod gateway;
mod load;

pub use load::{Load, Measured, Order, Shape, Workers};
