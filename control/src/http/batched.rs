//! A stream that sends the replies to pipelined requests together.
//!
//! A system call for each reply, and the client's waking for it, took a third of a call's set-up.
//! So what is written waits until the connection's task has nothing more to do at once.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::AbortHandle;

/// Beyond this, a writer waits for the client to read.
const MAX_UNSENT: usize = 64 << 10;

pub(super) struct Batched<S: AsyncWrite + Unpin>(Arc<Mutex<State<S>>>);

struct State<S> {
    stream: S,
    unsent: Vec<u8>,
    /// The task that sends it. There is one whenever anything is unsent.
    sender: Option<AbortHandle>,
    /// Of a writer that waits for that task's end.
    waiting: Option<Waker>,
    failure: Option<io::ErrorKind>,
}

impl<S: AsyncWrite + Unpin> Batched<S> {
    pub(super) fn new(stream: S) -> Self {
        let state =
            State { stream, unsent: Vec::new(), sender: None, waiting: None, failure: None };
        Self(Arc::new(Mutex::new(state)))
    }
}

fn lock<S>(state: &Mutex<State<S>>) -> MutexGuard<'_, State<S>> {
    state.lock().expect("a panic ends the process")
}

impl<S: AsyncWrite + Unpin> State<S> {
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.unsent.is_empty() && self.failure.is_none() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent)) {
                Ok(0) => self.failure = Some(io::ErrorKind::WriteZero),
                Ok(octets) => drop(self.unsent.drain(..octets)),
                Err(error) => self.failure = Some(error.kind()),
            }
        }
        // TLS has a buffer of its own.
        if let Err(error) = ready!(Pin::new(&mut self.stream).poll_flush(cx)) {
            self.failure = Some(error.kind());
        }
        self.sender = None;
        self.waiting.take().into_iter().for_each(Waker::wake);
        Poll::Ready(())
    }

    fn poll_unsent_below(&mut self, octets: usize, cx: &Context<'_>) -> Poll<io::Result<()>> {
        match self.failure {
            Some(kind) => Poll::Ready(Err(kind.into())),
            None if self.unsent.len() < octets => Poll::Ready(Ok(())),
            None => {
                self.waiting = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

/// A connection that is dropped gets what it will take at once, and no more.
impl<S: AsyncWrite + Unpin> Drop for Batched<S> {
    fn drop(&mut self) {
        let mut state = lock(&self.0);
        if let Some(sender) = state.sender.take() {
            let _ = state.poll_send(&mut Context::from_waker(Waker::noop()));
            sender.abort();
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin + Send + 'static> AsyncWrite for Batched<S> {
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
        let mut state = lock(&self.0);
        ready!(state.poll_unsent_below(MAX_UNSENT, cx))?;
        let before = state.unsent.len();
        for part in parts {
            let room = MAX_UNSENT - state.unsent.len();
            state.unsent.extend_from_slice(&part[..part.len().min(room)]);
        }
        state.sender.get_or_insert_with(|| {
            let shared = self.0.clone();
            tokio::spawn(poll_fn(move |cx| lock(&shared).poll_send(cx))).abort_handle()
        });
        Poll::Ready(Ok(state.unsent.len() - before))
    }

    /// What is unsent leaves by itself.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        lock(&self.0).poll_unsent_below(usize::MAX, cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = lock(&self.0);
        ready!(state.poll_unsent_below(1, cx))?;
        Pin::new(&mut state.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn replies_leave_together_when_their_task_pauses_or_drops_them() {
        let (near, mut far) = duplex(100);
        let (mut stream, mut heard) = (Batched::new(near), [0; 9]);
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
        let (mut stream, mut heard) = (Batched::new(near), Vec::new());
        let write = async {
            stream.write_all(&long).await?;
            stream.shutdown().await
        };
        tokio::try_join!(write, far.read_to_end(&mut heard)).unwrap();
        assert!(heard == long);

        let (near, _) = duplex(1000);
        let gone = Batched::new(near).write_all(&long).await;
        assert_eq!(gone.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }
}
