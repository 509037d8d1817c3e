//! The front ends, on gateways that have a configuration and a journal but no sockets.

mod h248;
mod ipbcp;
mod mgcp;
mod simulation;
