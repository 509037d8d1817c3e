//! How the generator's datagrams leave and arrive.

mod sockets;
mod xdp;

use std::net::SocketAddrV4;

use anyhow::Result;

pub(crate) use self::sockets::Sockets;
pub(crate) use self::xdp::Xdp;

/// Of UDP over IPv4, at an MTU of 1,500.
pub(crate) const MAX_PAYLOAD: usize = 1472;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Datagram<'a> {
    pub to: SocketAddrV4,
    pub payload: &'a [u8],
    /// On the monotonic clock.
    pub arrived_ns: u64,
}

/// Damage done on purpose, to show that the bench notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Fault {
    /// Flip the last bit of one packet.
    FlipBit,
    /// Leave one packet unsent.
    DropPacket,
}

pub(crate) enum Backend {
    Xdp(Box<Xdp>),
    Sockets(Sockets),
}

pub(crate) struct Link {
    backend: Backend,
    buffer: Box<[u8; MAX_PAYLOAD]>,
    /// Strikes the next packet sent.
    pub fault: Option<Fault>,
    /// Packets since the start.
    pub sent: u64,
    unsent: u64,
}

impl Link {
    pub(crate) fn new(backend: Backend) -> Self {
        Self { backend, buffer: Box::new([0; MAX_PAYLOAD]), fault: None, sent: 0, unsent: 0 }
    }

    /// Makes sure that what is sent to `address` arrives.
    pub(crate) fn listen(&mut self, address: SocketAddrV4) -> Result<()> {
        match &mut self.backend {
            Backend::Xdp(_) => Ok(()),
            Backend::Sockets(sockets) => sockets.listen(address),
        }
    }

    /// Sends the payload that `write` makes and gives the length of, unless that is nothing.
    #[inline]
    pub(crate) fn send(
        &mut self,
        from: SocketAddrV4,
        to: SocketAddrV4,
        write: impl FnOnce(&mut [u8]) -> usize,
    ) {
        let length = write(&mut self.buffer[..]);
        if length == 0 {
            return;
        }
        self.sent += 1;
        let payload = &mut self.buffer[..length];
        match self.fault.take() {
            None => {}
            Some(Fault::FlipBit) => payload[length - 1] ^= 1,
            Some(Fault::DropPacket) => return,
        }
        let sent = match &mut self.backend {
            Backend::Xdp(xdp) => xdp.send(from, to, payload),
            Backend::Sockets(sockets) => sockets.send(from, to, payload),
        };
        self.unsent += u64::from(!sent);
    }

    pub(crate) fn flush(&mut self) {
        if let Backend::Xdp(xdp) = &mut self.backend {
            xdp.flush();
        }
    }

    /// Passes on a batch of datagrams without waiting, and says how many there were.
    #[inline]
    pub(crate) fn receive(&mut self, each: impl FnMut(&Datagram<'_>)) -> usize {
        match &mut self.backend {
            Backend::Xdp(xdp) => xdp.receive(each),
            Backend::Sockets(sockets) => sockets.receive(each),
        }
    }

    /// Packets that the generator itself lost, for want of room.
    pub(crate) fn overruns(&self) -> u64 {
        match &self.backend {
            Backend::Xdp(xdp) => self.unsent + xdp.overruns(),
            Backend::Sockets(_) => self.unsent,
        }
    }
}
