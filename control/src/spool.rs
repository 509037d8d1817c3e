//! Lines on their way to a file or a pipe. A thread of their own writes them, so that a reader or
//! a disk that stalls holds nobody up.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const LINES_PER_WRITE: usize = 64;
const LOOK_INTERVAL: Duration = Duration::from_millis(1);

/// Writes whole lines, and says whether it could.
type Sink = Box<dyn FnMut(&[u8]) -> bool + Send>;

pub(crate) struct Spool {
    name: &'static str,
    max_waiting_octets: usize,
    lines: Sender<Vec<u8>>,
    unstarted: Mutex<Option<(Receiver<Vec<u8>>, Sink)>>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    waiting_octets: AtomicUsize,
    lost: AtomicU64,
}

impl Spool {
    /// Lines wait until [`Self::start`]. `name` is the thread's.
    pub(crate) fn new(
        name: &'static str,
        max_waiting_octets: usize,
        sink: impl FnMut(&[u8]) -> bool + Send + 'static,
    ) -> Self {
        let (lines, queue) = channel();
        let unstarted = Mutex::new(Some((queue, Box::new(sink) as Sink)));
        Self { name, max_waiting_octets, lines, unstarted, counts: Arc::default() }
    }

    /// A thread keeps the capabilities that it starts with, so this is due once they are given up.
    pub(crate) fn start(&self) {
        let unstarted = self.unstarted.lock().expect("a panic ends the process").take();
        let Some((queue, mut sink)) = unstarted else { return };
        let counts = self.counts.clone();
        let write = move || {
            while let Ok(first) = queue.recv() {
                let mut batch = vec![first];
                batch.extend(queue.try_iter().take(LINES_PER_WRITE - 1));
                let text = batch.concat();
                if !sink(&text) {
                    counts.lost.fetch_add(batch.len() as u64, Relaxed);
                }
                counts.waiting_octets.fetch_sub(text.len(), Relaxed);
            }
        };
        // With no thread the queue is gone, and every line is counted as lost.
        let _ = std::thread::Builder::new().name(self.name.into()).spawn(write);
    }

    /// Takes a line with its end. False if there is no room, and so it is lost.
    pub(crate) fn push(&self, line: Vec<u8>) -> bool {
        let (octets, waiting) = (line.len(), &self.counts.waiting_octets);
        let has_room = waiting.fetch_add(octets, Relaxed) < self.max_waiting_octets;
        let is_taken = has_room && self.lines.send(line).is_ok();
        if !is_taken {
            waiting.fetch_sub(octets, Relaxed);
            self.counts.lost.fetch_add(1, Relaxed);
        }
        is_taken
    }

    pub(crate) fn lost(&self) -> u64 {
        self.counts.lost.load(Relaxed)
    }

    /// Waits until no line is left. False if `patience` runs out first.
    pub(crate) fn flush(&self, patience: Duration) -> bool {
        let start = Instant::now();
        while self.counts.waiting_octets.load(Relaxed) > 0 {
            self.start();
            if start.elapsed() >= patience {
                return false;
            }
            std::thread::sleep(LOOK_INTERVAL);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::sync_channel;

    use super::*;

    #[test]
    fn a_stalled_sink_loses_only_the_lines_past_the_bound() {
        let (to, written) = sync_channel(0);
        let spool = Spool::new("test", 30, move |text| to.send(text.to_vec()).is_ok());
        let taken = (10..99).filter(|number| spool.push(format!("{number}\n").into())).count();
        assert_eq!((taken, spool.lost()), (10, 79));
        assert!(!spool.flush(Duration::from_millis(20)));

        assert_eq!(written.recv().unwrap(), b"10\n11\n12\n13\n14\n15\n16\n17\n18\n19\n");
        assert!(spool.flush(Duration::from_secs(30)));
        drop(written);
        assert!(spool.push("refused by the sink\n".into()));
        assert!(spool.flush(Duration::from_secs(30)));
        assert_eq!(spool.lost(), 80);
    }
}
