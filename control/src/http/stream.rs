//! An accepted stream, which its listener can take away, and which sends replies together.
//!
//! A system call for each reply, and the client's waking for it, took a third of a call's set-up.
//! So what is written waits until the connection's task has nothing more to do at once.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::AbortHandle;

/// Beyond this, a writer waits for the client to read.
const MAX_UNSENT: usize = 64 << 10;

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub(super) struct Connection(Arc<Mutex<State>>);

/// A connection as its listener and its handlers know it.
#[derive(Clone)]
pub(super) struct Handle(Weak<Mutex<State>>);

/// While this lives, its connection counts as neither idle nor late.
pub(super) struct Hold(Handle);

struct State {
    stream: Option<Box<dyn Stream>>,
    /// Of the connection's task.
    waker: Waker,
    unsent: Vec<u8>,
    /// The task that sends it. There is one whenever anything is unsent.
    sender: Option<AbortHandle>,
    /// Whether a writer waits for that task's end.
    is_waiting: bool,
    failure: Option<io::ErrorKind>,
    peer: String,
    opened: Instant,
    /// Whether any request on it has been let in.
    is_known: bool,
    last_used: Instant,
    /// When the first octet came that has had nothing in reply.
    asking_since: Option<Instant>,
    holds: u32,
}

impl Connection {
    pub(super) fn new(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: String,
    ) -> Self {
        Self(Arc::new(Mutex::new(State {
            stream: Some(Box::new(stream)),
            waker: Waker::noop().clone(),
            unsent: Vec::new(),
            sender: None,
            is_waiting: false,
            failure: None,
            peer,
            opened: Instant::now(),
            is_known: false,
            last_used: Instant::now(),
            asking_since: None,
            holds: 0,
        })))
    }

    pub(super) fn handle(&self) -> Handle {
        Handle(Arc::downgrade(&self.0))
    }

    /// For the connection's task, which is then woken if the stream is taken away.
    fn state(&self, cx: &Context<'_>) -> MutexGuard<'_, State> {
        let mut state = lock(&self.0);
        state.waker.clone_from(cx.waker());
        state
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        lock(&self.0).hang_up();
    }
}

impl Handle {
    pub(super) fn mark_as_known(&self) {
        self.with(|state| state.is_known = true);
    }

    pub(super) fn peer(&self) -> Option<String> {
        self.with(|state| state.peer.clone())
    }

    pub(super) fn hold(self) -> Hold {
        self.with(|state| state.holds += 1);
        Hold(self)
    }

    pub(super) fn is_open(&self) -> bool {
        self.with(|state| state.stream.is_some()) == Some(true)
    }

    /// The least gives way first. A stranger is idle however much it sends, so that it can neither
    /// keep its place nor take a controller's.
    pub(super) fn idleness(&self) -> Option<(bool, Instant)> {
        self.with(|state| {
            let since = if state.is_known { state.last_used } else { state.opened };
            (state.holds == 0).then_some((state.is_known, since))
        })?
    }

    pub(super) fn close_if_asking_for(&self, limit: Duration) {
        let since = self.with(|state| state.asking_since.filter(|_| state.holds == 0));
        if since.flatten().is_some_and(|it| it.elapsed() >= limit) {
            self.close("its request is not complete in time");
        }
    }

    pub(super) fn close(&self, cause: &str) {
        self.with(|state| {
            if state.hang_up() {
                tracing::warn!(from = state.peer, cause, "a connection to the API is closed");
                state.waker.wake_by_ref();
            }
        });
    }

    fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.0.upgrade().map(|state| action(&mut lock(&state)))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.with(|state| state.holds -= 1);
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("a panic ends the process")
}

fn open(stream: &mut Option<Box<dyn Stream>>) -> io::Result<Pin<&mut Box<dyn Stream>>> {
    stream.as_mut().map(Pin::new).ok_or(io::ErrorKind::ConnectionAborted.into())
}

impl State {
    /// The client gets what it will take at once, and no more. Says whether the stream was open.
    fn hang_up(&mut self) -> bool {
        if let Some(sender) = self.sender.take() {
            let _ = self.poll_send(&mut Context::from_waker(Waker::noop()));
            sender.abort();
        }
        self.stream.take().is_some()
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(open(&mut self.stream)?.poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                octets => drop(self.unsent.drain(..octets)),
            }
        }
        // TLS has a buffer of its own.
        open(&mut self.stream)?.poll_flush(cx)
    }

    fn end_sending(&mut self, result: io::Result<()>) {
        (self.sender, self.failure) = (None, result.err().map(|error| error.kind()));
        if std::mem::take(&mut self.is_waiting) {
            self.waker.wake_by_ref();
        }
    }

    fn poll_unsent_below(&mut self, octets: usize) -> Poll<io::Result<()>> {
        open(&mut self.stream)?;
        match self.failure {
            Some(kind) => Poll::Ready(Err(kind.into())),
            None if self.unsent.len() < octets => Poll::Ready(Ok(())),
            None => {
                self.is_waiting = true;
                Poll::Pending
            }
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (mut state, before) = (self.state(cx), buffer.filled().len());
        let polled = open(&mut state.stream)?.poll_read(cx, buffer);
        if buffer.filled().len() > before {
            state.last_used = Instant::now();
            state.asking_since = state.asking_since.or(Some(state.last_used));
        }
        polled
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        octets: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(octets)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state(cx);
        state.asking_since = None;
        ready!(state.poll_unsent_below(MAX_UNSENT))?;
        state.last_used = Instant::now();
        let before = state.unsent.len();
        for part in parts {
            let room = MAX_UNSENT - state.unsent.len();
            state.unsent.extend_from_slice(&part[..part.len().min(room)]);
        }
        state.sender.get_or_insert_with(|| {
            let shared = self.0.clone();
            let send = move |cx: &mut Context<'_>| {
                let mut state = lock(&shared);
                state.poll_send(cx).map(|result| state.end_sending(result))
            };
            tokio::spawn(poll_fn(send)).abort_handle()
        });
        Poll::Ready(Ok(state.unsent.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is unsent leaves by itself.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.state(cx).poll_unsent_below(usize::MAX)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state(cx);
        ready!(state.poll_unsent_below(1))?;
        open(&mut state.stream)?.poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn replies_leave_together_when_their_task_pauses_or_drops_them() {
        let (near, mut far) = duplex(100);
        let (mut stream, mut heard) = (Connection::new(near, String::new()), [0; 9]);
        for reply in [b"one", b"two"] {
            stream.write_all(reply).await.unwrap();
            stream.flush().await.unwrap();
        }
        assert_eq!(lock(&stream.0).unsent, b"onetwo");
        assert_eq!(far.read(&mut heard).await.unwrap(), 6);
        stream.write_all(b"last").await.unwrap();
        drop(stream);
        let mut rest = Vec::new();
        far.read_to_end(&mut rest).await.unwrap();
        assert_eq!(rest, b"last");
    }

    #[tokio::test]
    async fn a_slow_client_gets_a_long_reply_whole_and_one_that_has_gone_is_an_error() {
        let long: Vec<u8> = (0..=250).cycle().take(5 * MAX_UNSENT).collect();
        let (near, mut far) = duplex(1000);
        let (mut stream, mut heard) = (Connection::new(near, String::new()), Vec::new());
        let write = async {
            stream.write_all(&long).await?;
            stream.shutdown().await
        };
        tokio::try_join!(write, far.read_to_end(&mut heard)).unwrap();
        assert!(heard == long);

        let (near, _) = duplex(1000);
        let gone = Connection::new(near, String::new()).write_all(&long).await;
        assert_eq!(gone.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }
}
