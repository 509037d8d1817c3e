//! What crosses between the engine and whatever drives it.

use std::net::SocketAddr;

use nbgw_wire::ids::{Dscp, Port};

use super::{BearerId, CircuitId, Nanos, NetworkId, WorkerId};

/// A UDP datagram that arrived.
#[derive(Clone, Copy, Debug)]
pub struct Inbound<'a> {
    pub network: NetworkId,
    pub local_port: Port,
    pub remote: SocketAddr,
    pub payload: &'a [u8],
}

/// A UDP datagram to send.
#[derive(Clone, Copy, Debug)]
pub struct Outbound<'a> {
    pub network: NetworkId,
    pub local_port: Port,
    pub remote: SocketAddr,
    pub dscp: Dscp,
    pub payload: &'a [u8],
}

/// A delay that only the engine can see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// From a multiplex's first PDU until it was sent.
    MuxHold,
    /// From a pseudowire packet's deadline until it was sent.
    TdmLateness,
}

/// A change that control may want to log or report. The state itself is in the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// [`BearerStats::up`](crate::BearerStats) changed, or another table came into force.
    Up(BearerId),
    /// The peer sent an Error Event, or a procedure of ours failed (TS 25.415 6.6.3.16).
    UpError { bearer: BearerId, cause: u8, by_peer: bool },
    /// A defect or alarm of [`CircuitStats`](crate::CircuitStats) changed.
    Circuit(CircuitId),
    /// [`BearerStats::unusable`](crate::BearerStats) has risen. It is told four times a second at most.
    Unusable(BearerId),
    /// The bearer has [latched](crate::BearerSpec::latch) on to a new address.
    Latched { bearer: BearerId, remote: SocketAddr },
}

/// Takes what the engine produces. No method may block; one that has no room drops and counts.
pub trait Output {
    fn send(&mut self, datagram: &Outbound<'_>);

    /// Queues `header` then `body` as one record for `worker`'s
    /// [`Engine::handle_transfer`](crate::Engine::handle_transfer). A record is under 66,000 octets.
    fn transfer(&mut self, worker: WorkerId, header: &[u8], body: &[u8]);

    /// Passes RTCP from the bearer's peer to control. The source address has been checked.
    fn rtcp(&mut self, bearer: BearerId, packet: &[u8]);

    fn event(&mut self, event: Event);

    fn observe(&mut self, delay: Delay, span: Nanos);
}
