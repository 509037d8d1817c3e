//! A timer that wakes the thread once. Tokio's wakes it up to three times, as a deadline moves
//! down its wheel, and each wake-up stops a worker that shares the core.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Any longer would not fit a 32-bit `time_t`.
const LONGEST: Duration = Duration::from_secs(86_400);

pub(crate) struct Alarm {
    timer: TimerFd,
    readiness: AsyncFd<OwnedFd>,
}

impl Alarm {
    pub(crate) fn new() -> io::Result<Self> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        Ok(Self { readiness: watch(timer.as_fd())?, timer })
    }

    /// Replaces what was set before. It may ring early, but never late.
    pub(crate) fn set(&self, wait: Duration) -> io::Result<()> {
        // A wait of zero would disarm the timer.
        let wait = wait.clamp(Duration::from_nanos(1), LONGEST);
        Ok(self.timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?)
    }

    pub(crate) async fn rung(&self) -> io::Result<()> {
        self.readiness.readable().await.map(|mut ready| ready.clear_ready())
    }
}

/// Has the runtime tell when a descriptor becomes readable.
pub(crate) fn watch(descriptor: BorrowedFd<'_>) -> io::Result<AsyncFd<OwnedFd>> {
    #[allow(deprecated, reason = "the call is sound for an OwnedFd; its successor is unsafe")]
    AsyncFd::with_interest(descriptor.try_clone_to_owned()?, Interest::READABLE)
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn it_rings_once_for_the_last_setting() {
        let alarm = Alarm::new().unwrap();
        for wait in [0, 20, 0].map(Duration::from_millis) {
            let start = std::time::Instant::now();
            alarm.set(Duration::MAX).unwrap();
            alarm.set(wait).unwrap();
            timeout(Duration::from_secs(30), alarm.rung()).await.unwrap().unwrap();
            assert!(start.elapsed() >= wait);
            assert!(timeout(Duration::from_millis(30), alarm.rung()).await.is_err());
        }
    }
}
