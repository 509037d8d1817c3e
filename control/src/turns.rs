//! Shares the control thread between signalling and the work that can wait: HTTP, reloads,
//! timers and the upkeep of the journal.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;

/// How long all such work together goes on before the sockets of signalling are looked at.
pub(crate) const SLICE: Duration = Duration::from_micros(500);

/// When the present slice began.
pub(crate) struct Turns(Mutex<Instant>);

impl Turns {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    /// Due before each short step. While one task pauses here, all others queue behind it, so a
    /// hundred clients hold signalling up no longer than one does.
    pub(crate) async fn take(&self) {
        let mut began = self.0.lock().await;
        if began.elapsed() >= SLICE {
            tokio::task::yield_now().await;
            *began = Instant::now();
        }
    }
}

/// By default glibc puts off merging small blocks that are freed, and then merges them all in one
/// call; and it gives the top of the heap back in one call too. After many calls have ended, either
/// takes over 10 ms.
#[allow(unsafe_code)]
pub(crate) fn keep_allocator_steady() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set parameters, under the allocator's own lock.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MXFAST, 0);
        nix::libc::mallopt(nix::libc::M_TRIM_THRESHOLD, -1);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[tokio::test]
    async fn many_tasks_share_one_slice() {
        let (turns, steps) = (Arc::new(Turns::new()), Arc::new(AtomicU32::new(0)));
        for _ in 0..50 {
            let (turns, steps) = (turns.clone(), steps.clone());
            tokio::spawn(async move {
                for _ in 0..2 {
                    turns.take().await;
                    std::thread::sleep(SLICE);
                    steps.fetch_add(1, Relaxed);
                }
            });
        }
        // This stands for signalling, which runs whenever the thread looks for input.
        let mut seen = 0;
        while seen < 100 {
            tokio::task::yield_now().await;
            let before = std::mem::replace(&mut seen, steps.load(Relaxed));
            assert!(seen - before <= 2, "{before} to {seen}");
        }
    }
}
