//! Bounds on the API's connections, which would otherwise take every descriptor.
//!
//! A controller may be silent for hours between requests, so silence alone closes nothing. The
//! limits are enforced where connections are accepted: a request sets no timer.

use std::fmt::Debug;
use std::io;
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::serve::{IncomingStream, Listener};
use tokio::time::{Interval, MissedTickBehavior, interval, sleep};

use super::stream::{Connection, Handle};
use crate::api::MAX_CONNECTIONS;

/// How often a client that waits for a place has it looked for.
const RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub connections: usize,
    /// From the first octet of a request to the first of its reply.
    pub request: Duration,
    /// A connection that has been idle for less keeps its place, so a burst of clients takes turns.
    pub least_idle: Duration,
}

pub(super) const LIMITS: Limits = Limits {
    connections: MAX_CONNECTIONS,
    request: Duration::from_secs(10),
    least_idle: Duration::from_secs(1),
};

/// A listener that keeps its connections within [`Limits`].
pub(super) struct Bounded<L> {
    listener: L,
    limits: Limits,
    open: Vec<Handle>,
    looks: Interval,
}

impl<L> Bounded<L> {
    pub(super) fn new(listener: L, limits: Limits) -> Self {
        let mut looks = interval(limits.request / 10);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { listener, limits, open: Vec::new(), looks }
    }

    fn close_overdue(&self) {
        self.open.iter().for_each(|handle| handle.close_if_asking_for(self.limits.request));
    }

    /// Whether another connection fits, perhaps in the place of the one idle for longest.
    fn make_room(&mut self) -> bool {
        self.open.retain(Handle::is_open);
        if self.open.len() < self.limits.connections {
            return true;
        }
        let idle = self.open.iter().filter_map(|it| Some((it.idleness()?, it)));
        let longest = idle.min_by_key(|(idleness, _)| *idleness);
        let longest = longest.filter(|((_, since), _)| since.elapsed() >= self.limits.least_idle);
        let cause = "the API has its limit of connections, and this was idle for longest";
        longest.inspect(|(_, handle)| handle.close(cause)).is_some()
    }
}

impl<L: Listener<Addr: Debug>> Listener for Bounded<L> {
    type Io = Connection;
    type Addr = L::Addr;

    async fn accept(&mut self) -> (Connection, L::Addr) {
        let (stream, address) = loop {
            tokio::select! {
                accepted = self.listener.accept() => break accepted,
                _ = self.looks.tick() => self.close_overdue(),
            }
        };
        while !self.make_room() {
            sleep(RETRY).await;
            self.close_overdue();
        }
        let connection = Connection::new(stream, format!("{address:?}"));
        self.open.push(connection.handle());
        (connection, address)
    }

    fn local_addr(&self) -> io::Result<L::Addr> {
        self.listener.local_addr()
    }
}

impl<L: Listener<Addr: Debug>> Connected<IncomingStream<'_, Bounded<L>>> for Handle {
    fn connect_info(stream: IncomingStream<'_, Bounded<L>>) -> Self {
        stream.io().handle()
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;
    use std::time::Instant;

    use axum::Router;
    use axum::extract::ConnectInfo;
    use axum::routing::{get, post};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};
    use tokio::time::timeout;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(30);
    const BRIEF: Duration = Duration::from_millis(200);

    async fn server(limits: Limits) -> SocketAddr {
        let hold = async |ConnectInfo(it): ConnectInfo<Handle>| std::mem::forget(it.hold());
        let admit = async |ConnectInfo(it): ConnectInfo<Handle>| it.mark_as_known();
        let slow = move |ConnectInfo(it): ConnectInfo<Handle>| async move {
            let _hold = it.hold();
            sleep(2 * limits.request).await;
        };
        let router = Router::new().route("/", get(admit).merge(post(async |_: String| ())));
        let service = router.route("/hold", get(hold)).route("/refused", get(()));
        let service = service.route("/slow", get(slow));
        let service = service.into_make_service_with_connect_info::<Handle>();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(Bounded::new(listener, limits), service).into_future());
        address
    }

    /// False if the connection is closed.
    async fn is_answered(client: &mut TcpStream, path: &str) -> bool {
        let _ = client.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).await;
        let mut reply = [0; 1024];
        let _ = timeout(PATIENCE, client.read(&mut reply)).await.unwrap();
        reply.starts_with(b"HTTP/1.1 200")
    }

    async fn client(address: SocketAddr, path: &str) -> TcpStream {
        let mut client = TcpStream::connect(address).await.unwrap();
        assert!(is_answered(&mut client, path).await);
        client
    }

    #[tokio::test]
    async fn at_the_limit_the_longest_idle_gives_way_unless_it_is_held() {
        let address = server(Limits { connections: 3, least_idle: BRIEF, ..LIMITS }).await;
        let mut held = client(address, "/hold").await;
        let mut older = client(address, "/").await;
        let start = Instant::now();
        let mut idle = client(address, "/").await;
        assert!(is_answered(&mut older, "/").await);
        let mut newcomer = client(address, "/").await;
        assert!(start.elapsed() >= BRIEF);
        assert!(!is_answered(&mut idle, "/").await);
        for client in [&mut held, &mut older, &mut newcomer] {
            assert!(is_answered(client, "/").await);
        }
        drop(newcomer);
        let _in_its_place = client(address, "/").await;
    }

    #[tokio::test]
    async fn a_busy_stranger_gives_way_before_an_idle_controller() {
        let address = server(Limits { connections: 2, least_idle: BRIEF, ..LIMITS }).await;
        let mut controller = client(address, "/").await;
        let mut stranger = client(address, "/refused").await;
        let pester = async { while is_answered(&mut stranger, "/refused").await {} };
        timeout(PATIENCE, async { tokio::join!(pester, client(address, "/")) }).await.unwrap();
        assert!(is_answered(&mut controller, "/").await);
    }

    #[tokio::test]
    async fn a_reply_that_takes_long_is_not_cut_off() {
        client(server(Limits { request: 5 * BRIEF, ..LIMITS }).await, "/slow").await;
    }

    #[tokio::test]
    async fn a_request_that_never_ends_is_cut_off_and_silence_is_not() {
        let address = server(Limits { request: 10 * BRIEF, ..LIMITS }).await;
        let mut silent = [client(address, "/").await, TcpStream::connect(address).await.unwrap()];
        let trickle = async |start: &str| {
            let mut client = TcpStream::connect(address).await.unwrap();
            client.write_all(start.as_bytes()).await.unwrap();
            while client.write_all(b"x").await.is_ok() {
                sleep(BRIEF).await;
            }
        };
        let head = trickle("GET / HTTP/1.1\r\nX: ");
        let body = trickle("POST / HTTP/1.1\r\nContent-Length: 9999\r\n\r\n");
        timeout(PATIENCE, async { tokio::join!(head, body) }).await.unwrap();
        for client in &mut silent {
            assert!(is_answered(client, "/").await);
        }
    }
}
