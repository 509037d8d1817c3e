//! The counts of one queue, as any thread can read them while its worker runs or stands still.

use std::sync::Arc;

use super::program::Tally;
use super::ring::Ring;
use super::socket::Socket;

/// Frames since the start, modulo 2³².
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reading {
    /// By the XDP program.
    pub(crate) redirected: u32,
    /// Those of them that reached the socket, or that it counted as lost.
    pub(crate) arrived: u32,
    /// By the worker, for sending.
    pub(crate) queued: u32,
    /// Those of them that the driver has taken.
    pub(crate) taken: u32,
    /// Those of them that it has given back.
    pub(crate) completed: u32,
}

/// Second views of a socket's rings.
pub(super) struct Indices {
    pub(super) socket: Arc<Socket>,
    pub(super) receive: Ring<libc::xdp_desc>,
    pub(super) transmit: Ring<libc::xdp_desc>,
    pub(super) completion: Ring<u64>,
}

pub(crate) struct Gauge {
    pub(super) tally: Tally,
    pub(super) indices: Indices,
}

impl Gauge {
    pub(crate) fn read(&self) -> Reading {
        let Indices { socket, receive, transmit, completion } = &self.indices;
        Reading {
            redirected: self.tally.redirected(),
            arrived: receive.produced().wrapping_add(socket.overruns() as u32),
            // In this order, so that none is seen ahead of the one that it follows.
            completed: completion.produced(),
            taken: transmit.consumed(),
            queued: transmit.produced(),
        }
    }
}
