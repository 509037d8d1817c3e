//! The sockets of the H.248 front end.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use nbgw_signalling::h248::{FrontEnd, Peer, Settings, Transmit, Transport, tpkt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::live::Shared;
use crate::turns::SLICE;
use crate::{Error, ErrorKind, Result};

/// A further connection displaces the oldest, which may be what a dead controller left.
const MAX_CONNECTIONS: usize = 16;

/// Messages that wait for one connection. A request whose reply is lost here is repeated.
const MAX_QUEUED: usize = 1024;

/// For connecting, and for writing to a peer that does not read.
const PATIENCE: Duration = Duration::from_secs(5);

/// How long a stopping gateway waits for its last message to be written.
const LINGER: Duration = Duration::from_millis(500);

pub(crate) struct Server {
    settings: Settings,
    udp: UdpSocket,
    tcp: TcpListener,
}

/// The running front end's handle.
pub(crate) struct Running(mpsc::Sender<Input>);

enum Input {
    Message(Peer, Vec<u8>),
    Closed(Peer),
    Leave(oneshot::Sender<()>),
}

struct Connections {
    open: Vec<(SocketAddr, mpsc::Sender<Vec<u8>>)>,
    tasks: JoinSet<()>,
    inputs: mpsc::Sender<Input>,
}

impl Server {
    pub(crate) async fn bind(settings: &Settings) -> Result<Self> {
        let bind = async {
            let udp = UdpSocket::bind(settings.listen).await?;
            let tcp = TcpListener::bind(udp.local_addr()?).await?;
            Ok(Self { settings: settings.clone(), udp, tcp })
        };
        bind.await.map_err(|error: io::Error| {
            let cause = format!("cannot listen at {}: {error}", settings.listen);
            let remedy = "give an address of this machine, and a port that is free";
            Error::new(ErrorKind::PortInUse, cause, remedy).at("listen").at("h248")
        })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    pub(crate) fn spawn(self, gateway: Shared, tasks: &mut JoinSet<io::Result<()>>) -> Running {
        let (inputs, receiver) = mpsc::channel(64);
        let connections =
            Connections { open: Vec::new(), tasks: JoinSet::new(), inputs: inputs.clone() };
        tasks.spawn(self.serve(gateway, connections, receiver));
        Running(inputs)
    }

    async fn serve(
        self,
        shared: Shared,
        mut connections: Connections,
        mut inputs: mpsc::Receiver<Input>,
    ) -> io::Result<()> {
        let settings = self.settings.clone();
        let mut front = shared.with(|gateway| FrontEnd::new(settings, gateway, fastrand::u64(..)));
        front.counts = shared.signalling().h248.clone();
        let mut buffer = vec![0; 1 << 16];
        let mut last_pause = Instant::now();
        loop {
            self.flush(&shared, &mut front, &mut connections).await;
            if last_pause.elapsed() >= SLICE {
                tokio::task::yield_now().await;
                last_pause = Instant::now();
            }
            // Further messages wait in their sockets until every transaction has had a first turn.
            if front.is_behind() {
                shared.with(|gateway| front.resume(gateway));
                continue;
            }
            let wait = front.poll_deadline().map_or(u64::MAX, |due| (due - nbgw_io::now()).0);
            let input = tokio::select! {
                Ok((length, address)) = self.udp.recv_from(&mut buffer) => {
                    let from = Peer { transport: Transport::Udp, address };
                    Input::Message(from, buffer[..length].to_vec())
                }
                Some(input) = inputs.recv() => input,
                accepted = self.tcp.accept() => {
                    self.admit(accepted, &mut connections).await;
                    continue;
                }
                () = sleep(Duration::from_nanos(wait)) => continue,
                () = async {}, if front.is_busy() => {
                    shared.with(|gateway| front.resume(gateway));
                    continue;
                }
            };
            match input {
                Input::Message(from, message) => {
                    shared.with(|gateway| front.handle_message(gateway, from, &message));
                }
                Input::Closed(peer) => {
                    shared.with(|gateway| front.handle_disconnection(gateway, peer));
                }
                Input::Leave(_done) => {
                    front.leave(nbgw_io::now());
                    self.flush(&shared, &mut front, &mut connections).await;
                    connections.open.clear();
                    connections.tasks.join_all().await;
                    return Ok(());
                }
            }
        }
    }

    async fn admit(
        &self,
        accepted: io::Result<(TcpStream, SocketAddr)>,
        connections: &mut Connections,
    ) {
        match accepted {
            Ok((stream, address)) if self.settings.allowed.allows(address) => {
                connections.add(address, async { Ok(stream) });
            }
            Ok((_, from)) => tracing::warn!(%from, "H.248 from a stranger is ignored"),
            // With no descriptor left, the listener stays ready and would be polled in a spin.
            Err(_) => sleep(Duration::from_millis(10)).await,
        }
    }

    async fn flush(&self, shared: &Shared, front: &mut FrontEnd, connections: &mut Connections) {
        while let Some(Transmit { to, message }) = shared.with(|g| front.poll_transmit(g)) {
            if to.transport == Transport::Udp {
                if let Err(error) = self.udp.send_to(&message, to.address).await {
                    tracing::warn!(to = %to.address, %error, "an H.248 message is not sent");
                }
                continue;
            }
            if to == front.controller() && connections.find(to.address).is_none() {
                connections.add(to.address, connect(self.settings.listen, to.address));
            }
            if let Some(queue) = connections.find(to.address) {
                let _ = queue.try_send(tpkt::frame(&message));
            }
        }
    }
}

impl Running {
    /// Tells the controller that the gateway stops.
    pub(crate) async fn leave(self) {
        let (done, ended) = oneshot::channel();
        if self.0.send(Input::Leave(done)).await.is_ok() {
            let _ = timeout(LINGER, ended).await;
        }
    }
}

impl Connections {
    fn find(&self, address: SocketAddr) -> Option<&mpsc::Sender<Vec<u8>>> {
        let found = self.open.iter().find(|(peer, queue)| *peer == address && !queue.is_closed());
        found.map(|(_, queue)| queue)
    }

    fn add(
        &mut self,
        address: SocketAddr,
        stream: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
    ) {
        while self.tasks.try_join_next().is_some() {}
        self.open.retain(|(_, queue)| !queue.is_closed());
        if self.open.len() == MAX_CONNECTIONS {
            self.open.remove(0);
        }
        let (queue, outgoing) = mpsc::channel(MAX_QUEUED);
        self.open.push((address, queue));
        let (peer, inputs) = (Peer { transport: Transport::Tcp, address }, self.inputs.clone());
        self.tasks.spawn(async move {
            let ended = async { converse(stream.await?, peer, outgoing, &inputs).await }.await;
            if let Err(error) = ended {
                tracing::warn!(peer = %address, %error, "an H.248 connection failed");
            }
            let _ = inputs.send(Input::Closed(peer)).await;
        });
    }
}

/// From the address that the gateway listens at, which the controller may check.
async fn connect(listen: SocketAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(listen.ip(), 0))?;
    timeout(PATIENCE, socket.connect(to)).await?
}

async fn converse(
    mut stream: TcpStream,
    peer: Peer,
    mut outgoing: mpsc::Receiver<Vec<u8>>,
    inputs: &mpsc::Sender<Input>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    nix::sys::socket::setsockopt(&stream, nix::sys::socket::sockopt::KeepAlive, &true)?;
    let (mut received, mut buffer) = (Vec::new(), [0; 4096]);
    let not_tpkt = |_| io::Error::other("the stream is not TPKT");
    loop {
        tokio::select! {
            biased;
            frame = outgoing.recv() => match frame {
                Some(frame) => timeout(PATIENCE, stream.write_all(&frame)).await??,
                None => return Ok(()),
            },
            length = stream.read(&mut buffer) => match length? {
                0 => return Ok(()),
                length => received.extend(&buffer[..length]),
            },
        }
        // An empty TPKT is a keepalive.
        while let Some(message) = tpkt::take(&mut received).map_err(not_tpkt)? {
            if !message.is_empty() {
                inputs.send(Input::Message(peer, message)).await.map_err(io::Error::other)?;
            }
        }
    }
}
