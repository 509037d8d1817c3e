//! A listener that shakes hands for TLS.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use axum::serve::Listener;
use tokio::net::TcpStream;
use tokio::runtime;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::Access;

/// They count among the API's connections.
pub(super) const MAX_HANDSHAKES: usize = 32;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

/// A handshake keeps its place for this long, and then gives way to a client that waits.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// Gives the connections whose handshakes have succeeded. Anybody can ask for one, and each takes
/// up to milliseconds of arithmetic, so they are done on a thread of their own.
pub(super) struct Secured<L> {
    listener: L,
    access: Access,
    thread: runtime::Handle,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
    /// When each began, the oldest first.
    begun: VecDeque<(Instant, AbortHandle)>,
}

impl<L> Secured<L> {
    pub(super) fn new(listener: L, access: Access) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_time().build()?;
        let thread = runtime.handle().clone();
        let serve = move || runtime.block_on(std::future::pending::<()>());
        std::thread::Builder::new().name("nbgw-tls".into()).spawn(serve)?;
        Ok(Self { listener, access, thread, handshakes: JoinSet::new(), begun: VecDeque::new() })
    }

    fn begin(&mut self, stream: TcpStream, from: SocketAddr) {
        if self.begun.len() == MAX_HANDSHAKES {
            self.begun.pop_front().into_iter().for_each(|(_, oldest)| oldest.abort());
        }
        let Some(identity) = self.access.identity() else { return };
        let handshake = async move {
            let shaken = timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(identity).accept(stream)).await;
            let failed =
                |error: &io::Error| tracing::warn!(%from, %error, "a TLS handshake failed");
            let stream = shaken.unwrap_or_else(|late| Err(late.into())).inspect_err(failed);
            Some((stream.ok()?, from))
        };
        self.begun.push_back((Instant::now(), self.handshakes.spawn_on(handshake, &self.thread)));
    }
}

impl<L: Listener<Io = TcpStream, Addr = SocketAddr>> Listener for Secured<L> {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let oldest = self.begun.front().filter(|_| self.begun.len() == MAX_HANDSHAKES);
            let room_at = oldest.map(|(since, _)| *since + LEAST_PATIENCE);
            let listener = &mut self.listener;
            let newcomer = async {
                if let Some(room_at) = room_at {
                    sleep_until(room_at.into()).await;
                }
                listener.accept().await
            };
            tokio::select! {
                biased;
                Some(ended) = self.handshakes.join_next_with_id() => {
                    let Ok((id, connection)) = ended else { continue };
                    self.begun.retain(|(_, handshake)| handshake.id() != id);
                    if let Some(connection) = connection {
                        return connection;
                    }
                }
                (stream, from) = newcomer => self.begin(stream, from),
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
