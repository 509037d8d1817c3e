//! The UDP socket that MGCP is served on.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use nbgw_signalling::mgcp::{MAX_DATAGRAM_OCTETS, Server, Settings};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::UdpSocket;

use crate::live::Shared;
use crate::turns::SLICE;
use crate::{Error, ErrorKind, Result};

/// Datagrams served for one waking of the workers, before other front ends get their turn.
const BATCH: usize = 32;
/// Osmocom's client never repeats a command, so a burst must not overflow the socket.
const RECEIVE_BUFFER_OCTETS: usize = 4 << 20;

pub(crate) struct Listener {
    socket: UdpSocket,
    settings: Settings,
}

impl Listener {
    pub(crate) async fn bind(settings: Option<&Settings>) -> Result<Option<Self>> {
        let Some(settings) = settings.cloned() else { return Ok(None) };
        let socket = UdpSocket::bind(settings.listen).await.map_err(|error| {
            let cause = format!("cannot listen on {}: {error}", settings.listen);
            let remedy = "give an address of this host, and stop any other gateway that has it";
            Error::new(ErrorKind::PortInUse, cause, remedy).at("listen").at("mgcp")
        })?;
        // Without privilege, the kernel grants what `net.core.rmem_max` allows.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_OCTETS)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_OCTETS));
        Ok(Some(Self { socket, settings }))
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub(crate) async fn serve(self, shared: Shared) -> io::Result<()> {
        let Self { socket, settings } = self;
        tracing::info!(address = %socket.local_addr()?, "serving MGCP");
        let mut server = shared.with(|gateway| Server::new(settings, gateway, fastrand::u32(..)));
        server.counts = shared.signalling().mgcp.clone();
        // One octet more shows that a datagram was too long.
        let mut buffer = vec![0; MAX_DATAGRAM_OCTETS + 1];
        let mut outbox: Vec<(SocketAddr, Vec<u8>)> = Vec::new();
        loop {
            match server.poll_deadline() {
                _ if server.is_busy() => {}
                Some(due) => {
                    let wait = Duration::from_nanos((due - nbgw_io::now()).0);
                    tokio::time::timeout(wait, socket.readable()).await.unwrap_or(Ok(()))?;
                    outbox.extend(server.poll_transmit(nbgw_io::now()));
                }
                None => socket.readable().await?,
            }
            shared.with(|gateway| {
                outbox.extend(server.resume(gateway));
                let start = Instant::now();
                for _ in (0..BATCH).take_while(|_| start.elapsed() < SLICE) {
                    let Ok((length, from)) = socket.try_recv_from(&mut buffer) else { break };
                    let send = |reply| outbox.push((from, reply));
                    server.handle_datagram(gateway, from, &buffer[..length], send);
                }
            });
            for (to, datagram) in outbox.drain(..) {
                if let Err(error) = socket.send_to(&datagram, to).await {
                    tracing::warn!(%to, %error, "an MGCP message could not be sent");
                }
            }
            tokio::task::yield_now().await;
        }
    }
}
