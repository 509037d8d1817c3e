//! Tests that need real drivers, or kernel modules that a build machine may lack.
//!
//! `scripts/test-nics.sh` runs them in a guest, one at a time. They judge behaviour, never time.

mod bonds;
mod drivers;
mod lab;
mod oldest;
mod stacks;
mod trunk;
