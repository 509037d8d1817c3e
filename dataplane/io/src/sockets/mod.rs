//! Kernel sockets: the whole path of a network without an interface, and the detour of one with.

mod incoming;
mod outgoing;
mod raw;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

pub(crate) use incoming::Incoming;
use nbgw_engine::{Nanos, NetworkId, Outbound};
use nbgw_wire::ids::{Dscp, Port};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use outgoing::Outgoing;
pub(crate) use raw::RawSender;
use socket2::{Domain, Socket, Type};

use crate::Error;
use crate::sys::{grow_receive_buffer, grow_send_buffer, set_option};
use crate::uplink::Home;

/// For a socket that carries a whole trunk: 20 ms at 400,000 packets/s, as the kernel counts.
const TRUNK_BUFFER: libc::c_int = 16 << 20;

/// In less than RTP's shortest packet time, a bearer's socket gets one datagram.
const ONE_DATAGRAM: Nanos = Nanos::from_millis(4);

/// Names a socket. Port 0 is the one that collects for all ports of an XDP network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    pub(crate) network: NetworkId,
    pub(crate) port: Port,
}

impl Token {
    pub(crate) fn collector(network: NetworkId) -> Self {
        Self { network, port: Port(0) }
    }

    pub(crate) fn of(event: &EpollEvent) -> Self {
        Self { network: NetworkId((event.data() >> 16) as u8), port: Port(event.data() as u16) }
    }

    fn index(self) -> usize {
        usize::from(self.network.0) << 16 | usize::from(self.port.0)
    }
}

/// Opens the socket of one port.
pub(crate) fn open(home: Home, port: Port) -> Result<OwnedFd, Error> {
    let socket = unbound(home.address).map_err(Error::system("open a UDP socket"))?;
    bind(&socket, home, port)?;
    Ok(socket.into())
}

fn bind(socket: &Socket, home: Home, port: Port) -> Result<(), Error> {
    const SO_BINDTOIFINDEX: libc::c_int = 62;
    if let Some(vrf) = home.vrf {
        // It is refused where `ip vrf exec` has already done it.
        let _ = set_option(socket, libc::SOL_SOCKET, SO_BINDTOIFINDEX, vrf);
    }
    let address = SocketAddr::new(home.address, port.0);
    socket.bind(&address.into()).map_err(|cause| bind_error(address, cause))
}

/// Opens the socket of a pseudowire, whose packets are never fragmented (RFC 5086 4.2).
pub(crate) fn open_circuit(home: Home, port: Port) -> Result<OwnedFd, Error> {
    let socket = open(home, port)?;
    let (level, name, value) = match home.address {
        IpAddr::V4(_) => (libc::SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
        IpAddr::V6(_) => (libc::SOL_IPV6, libc::IPV6_DONTFRAG, 1),
    };
    set_option(&socket, level, name, value).map_err(Error::system("set up a UDP socket"))?;
    Ok(socket)
}

/// Opens the socket of a multiplex port.
pub(crate) fn open_trunk(home: Home, port: Port) -> Result<OwnedFd, Error> {
    let socket = open(home, port)?;
    grow_receive_buffer(&socket, TRUNK_BUFFER);
    grow_send_buffer(&socket, TRUNK_BUFFER);
    Ok(socket)
}

/// Opens a socket that says which port each datagram was sent to. Its own port must be one of
/// the network's, since one that the kernel chose might later be wanted for a circuit.
pub(crate) fn open_collector(home: Home, port: Port) -> Result<OwnedFd, Error> {
    let socket = open_trunk(home, port)?;
    let (level, name) = match home.address {
        IpAddr::V4(_) => (libc::SOL_IP, libc::IP_RECVORIGDSTADDR),
        IpAddr::V6(_) => (libc::SOL_IPV6, libc::IPV6_RECVORIGDSTADDR),
    };
    set_option(&socket, level, name, 1).map_err(Error::system("set up a UDP socket"))?;
    Ok(socket)
}

/// Fails if a socket of the host has the port, as XDP would silently take its traffic.
pub(crate) fn check_free(home: Home, port: Port) -> Result<(), Error> {
    match open(home, port) {
        Err(error @ Error::AddressInUse { .. }) => Err(error),
        _ => Ok(()),
    }
}

fn unbound(address: IpAddr) -> io::Result<Socket> {
    let socket = Socket::new(domain(address), Type::DGRAM.nonblocking(), None)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1)?;
    Ok(socket)
}

fn domain(address: IpAddr) -> Domain {
    Domain::for_address(SocketAddr::new(address, 0))
}

fn bind_error(address: SocketAddr, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::AddrInUse => Error::AddressInUse { address },
        io::ErrorKind::AddrNotAvailable => Error::AddressNotLocal { address: address.ip() },
        io::ErrorKind::PermissionDenied => Error::PrivilegedPort { address },
        _ => Error::system("bind a socket")(cause),
    }
}

/// The set of sockets that one worker receives from. Control adds to it, so as to see any failure.
pub(crate) struct Watchlist(Epoll);

impl Watchlist {
    pub(crate) fn new() -> Result<Self, Error> {
        Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)
            .map(Self)
            .map_err(Error::system("make an epoll"))
    }

    pub(crate) fn add(&self, token: Token, socket: &OwnedFd) -> Result<(), Error> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, token.index() as u64);
        self.0.add(socket, event).map_err(Error::system("watch a socket"))
    }

    /// Fills `events` with sockets that are readable now, and gives their number.
    pub(crate) fn ready(&self, events: &mut [EpollEvent]) -> usize {
        self.0.wait(events, EpollTimeout::ZERO).unwrap_or(0)
    }
}

impl AsFd for Watchlist {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}

struct Entry {
    socket: OwnedFd,
    /// The kernel's count of this socket's overruns, as last seen.
    overruns: u32,
    /// Whether it serves many calls. Other workers may then have it too, so its options stay.
    is_trunk: bool,
    last_read: Nanos,
    /// What the socket sets of its own accord: that of the first datagram it sent.
    dscp: Option<Dscp>,
}

impl Entry {
    fn new(socket: OwnedFd, is_trunk: bool) -> Self {
        Self { socket, overruns: 0, is_trunk, last_read: Nanos(0), dscp: None }
    }

    #[cold]
    fn adopt_dscp(&mut self, datagram: &Outbound<'_>) {
        let (level, name) = outgoing::class_option(datagram.remote);
        let class = libc::c_int::from(datagram.dscp.traffic_class());
        self.dscp = set_option(&self.socket, level, name, class).ok().map(|()| datagram.dscp);
    }
}

/// One worker's sockets, and what it has yet to send on them.
pub(crate) struct Sockets {
    watchlist: Arc<Watchlist>,
    by_token: Box<[Option<Entry>]>,
    outgoing: Outgoing,
}

impl Sockets {
    pub(crate) fn new(networks: usize, watchlist: Arc<Watchlist>) -> Self {
        Self {
            watchlist,
            by_token: (0..networks << 16).map(|_| None).collect(),
            outgoing: Outgoing::new(),
        }
    }

    /// Takes the socket of one bearer or circuit.
    pub(crate) fn insert(&mut self, token: Token, socket: OwnedFd) {
        self.by_token[token.index()] = Some(Entry::new(socket, false));
    }

    pub(crate) fn insert_trunk(&mut self, token: Token, socket: OwnedFd) {
        self.by_token[token.index()] = Some(Entry::new(socket, true));
    }

    /// Sends what waits, and gives the socket up.
    pub(crate) fn remove(&mut self, token: Token) -> Option<OwnedFd> {
        self.outgoing.flush();
        let socket = self.by_token[token.index()].take()?.socket;
        let _ = self.watchlist.0.delete(&socket);
        Some(socket)
    }

    /// Fills `incoming` from one socket, and gives the number of datagrams that it lost before.
    /// `lag` is how long ago the worker had served every socket that was ready.
    pub(crate) fn receive(
        &mut self,
        token: Token,
        clock: Nanos,
        lag: Nanos,
        incoming: &mut Incoming,
    ) -> u32 {
        incoming.clear();
        let Some(entry) = &mut self.by_token[token.index()] else { return 0 };
        // Looking for a second datagram costs a fifth as much as reading the first. Should there
        // be one after all, the socket is ready again in the next turn, and is then read out.
        let unread_for = clock - std::mem::replace(&mut entry.last_read, clock);
        let is_sparse = !entry.is_trunk && lag < ONE_DATAGRAM && unread_for >= ONE_DATAGRAM;
        let most = if is_sparse { 1 } else { incoming::BATCH };
        let overruns = incoming.fill(entry.socket.as_fd(), most).unwrap_or(entry.overruns);
        overruns.wrapping_sub(std::mem::replace(&mut entry.overruns, overruns))
    }

    #[inline]
    pub(crate) fn send(&mut self, datagram: &Outbound<'_>) {
        let token = Token { network: datagram.network, port: datagram.local_port };
        let Some(entry) = &mut self.by_token[token.index()] else {
            // The kernel refuses this descriptor, and that is counted like any other failure.
            return self.outgoing.push(-1, None, datagram);
        };
        if entry.dscp.is_none() && !entry.is_trunk {
            entry.adopt_dscp(datagram);
        }
        self.outgoing.push(entry.socket.as_raw_fd(), entry.dscp, datagram);
    }

    /// Sends what waits.
    #[inline]
    pub(crate) fn flush(&mut self, counters: &nbgw_engine::Counters) {
        self.outgoing.flush();
        self.outgoing.count_failures(counters);
    }
}
