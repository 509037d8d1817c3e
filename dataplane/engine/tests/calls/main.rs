//! Calls through the engine's public interface, on virtual time.

mod allocation;
mod continuity;
mod data;
mod initialisation;
mod latching;
mod layers;
mod multiplexing;
mod payload_types;
mod pseudowires;
mod relaying;
mod repacketising;
mod rig;
mod runs;
mod simulation;
mod speech;
mod trunking;
mod wireshark;
mod workers;
