//! The call model, RTCP and the configuration, on engines in this process and a virtual clock.

mod calls;
mod circuits;
mod config;
mod data;
mod formats;
mod liveness;
mod loops;
mod memory;
mod negotiation;
mod peers;
mod ports;
mod reports;
mod rig;
mod speech;
mod transcoding;
