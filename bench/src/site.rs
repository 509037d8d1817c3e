//! The two sides of a call, and the addresses and ports that they have.

use std::net::Ipv4Addr;

/// A Mux ID has 15 bits, and the lowest ports are privileged.
pub(crate) const CALLS_PER_ADDRESS: u32 = 32_000;
pub(crate) const MAX_CALLS: u32 = 4 * CALLS_PER_ADDRESS;
/// The further addresses of side A, for scenarios with several peer gateways.
pub(crate) const PEER_GATEWAYS: u8 = 16;
pub(crate) const MUX_PORT: u16 = 1024;
pub(crate) const FIRST_RTP_PORT: u16 = 1026;

/// One of the two terminations of every call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    A,
    B,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::A, Self::B];

    pub(crate) const fn other(self) -> Self {
        match self {
            Self::A => Self::B,
            Self::B => Self::A,
        }
    }
}

/// A pair of addresses that carries one side of up to [`CALLS_PER_ADDRESS`] calls.
#[derive(Clone, Debug)]
pub(crate) struct Lane {
    pub far: Ipv4Addr,
    pub subject: Ipv4Addr,
    /// The gateway's name for its address.
    pub network: String,
}

/// Where a far end stands.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub side: Side,
    pub lanes: Vec<Lane>,
    /// Like the first of side A's, but each with another far address. Two hosts have none.
    pub peers: Vec<Lane>,
    /// The most that it will have.
    pub calls: u32,
    /// The playout delay to ask of the gateway.
    pub jitter_ms: u32,
}
