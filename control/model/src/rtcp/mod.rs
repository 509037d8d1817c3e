//! RTCP (RFC 3550 6), and the negotiation of multiplexing that rides on it (TS 29.414 6.4.3).

mod compound;
mod offer;
mod schedule;
mod session;

pub use compound::Compound;
pub use offer::Offer;
pub use session::{Session, Stream};
