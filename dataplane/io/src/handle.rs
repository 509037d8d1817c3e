//! Control's hold on one worker thread.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nbgw_engine::{Nanos, WorkerId};
use nix::time::ClockId;

use crate::mailbox::{ControlEnd, ORDERS, Order, Shared};
use crate::pulse::Pulse;
use crate::sockets::Watchlist;
use crate::worker::{Parts, Worker};
use crate::{Error, Latency, QueueStatus, WorkerStatus, clock};

/// How long control sleeps between looks at a worker that it waits for.
const PATIENCE: Duration = Duration::from_micros(50);

pub(crate) struct Handle {
    /// Dropped before `thread`: the worker stops when it finds this end closed.
    pub(crate) mailbox: ControlEnd,
    thread: Thread,
    pub(crate) watchlist: Arc<Watchlist>,
    id: WorkerId,
    core: Option<usize>,
    queues: Vec<QueueStatus>,
    /// Orders that have not come back.
    outstanding: usize,
    /// Orders that a stuck worker has no room for.
    backlog: VecDeque<Order>,
    pub(crate) pulse: Pulse,
    /// Whether an order was given since the last wake-up.
    unannounced: bool,
    /// The histograms that the worker last gave back.
    pub(crate) measured: Option<Box<Latency>>,
}

/// Wakes the thread and waits for its end when dropped.
pub(crate) struct Thread {
    handle: Option<JoinHandle<()>>,
    pub(crate) shared: Arc<Shared>,
}

impl Thread {
    pub(crate) fn new(handle: JoinHandle<()>, shared: Arc<Shared>) -> Self {
        Self { handle: Some(handle), shared }
    }

    pub(crate) fn cpu_time(&self) -> Duration {
        let read = |handle: &JoinHandle<()>| {
            let mut clock = 0;
            // SAFETY: the thread has not been joined, so its id is valid.
            let failure =
                unsafe { libc::pthread_getcpuclockid(handle.as_pthread_t() as _, &mut clock) };
            (failure == 0).then(|| clock::read(ClockId::from_raw(clock)))
        };
        Duration::from_nanos(self.handle.as_ref().and_then(read).unwrap_or_default().0)
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.shared.doorbell.ring();
        let _ = self.handle.take().map(JoinHandle::join);
    }
}

impl Handle {
    /// Returns once the worker has made its tables.
    pub(crate) fn spawn(
        parts: Parts,
        mailbox: ControlEnd,
        core: Option<usize>,
        queues: Vec<QueueStatus>,
    ) -> Result<Self, Error> {
        let (id, watchlist) = (parts.id, parts.watchlist.clone());
        let (ready, is_ready) = std::sync::mpsc::sync_channel(1);
        let run = move || {
            crate::keep_capabilities(&[]);
            let pinned =
                core.is_some_and(|id| core_affinity::set_for_current(core_affinity::CoreId { id }));
            let mut worker = Worker::new(parts);
            let _ = ready.send(pinned);
            drop(ready);
            worker.run();
        };
        let handle = std::thread::Builder::new().name(format!("nbgw-worker{}", id.0)).spawn(run);
        let handle = Some(handle.map_err(Error::system("start a worker"))?);
        let core = core.filter(|_| is_ready.recv() == Ok(true));
        // Closed once the worker is past its last allocation.
        while is_ready.recv().is_ok() {}
        let thread = Thread { handle, shared: mailbox.shared.clone() };
        Ok(Self {
            backlog: VecDeque::new(),
            pulse: Pulse::new(format!("worker {}", id.0), mailbox.shared.clone()),
            mailbox,
            thread,
            watchlist,
            id,
            core,
            queues,
            outstanding: 0,
            unannounced: false,
            measured: None,
        })
    }

    pub(crate) fn give(&mut self, order: Order) {
        if self.outstanding == ORDERS {
            self.wait_until_outstanding(ORDERS - 1, Nanos(u64::MAX));
        }
        self.backlog.push_back(order);
        self.pass_backlog_on();
    }

    fn pass_backlog_on(&mut self) {
        while self.outstanding < ORDERS
            && let Some(order) = self.backlog.pop_front()
        {
            assert!(
                self.mailbox.orders.push(order).is_ok(),
                "the ring holds all outstanding orders"
            );
            self.outstanding += 1;
            self.unannounced = true;
        }
    }

    /// Whether it can be given an order without a wait, and is likely to carry it out.
    pub(crate) fn is_responsive(&self) -> bool {
        self.outstanding < ORDERS && !self.pulse.is_stuck()
    }

    pub(crate) fn wake(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.mailbox.shared.doorbell.ring();
        }
    }

    /// Takes back spent orders, and frees what they hold.
    pub(crate) fn reclaim(&mut self) {
        while let Ok(order) = self.mailbox.spent.pop() {
            self.outstanding -= 1;
            if let Order::Measure(latency) = order {
                match &mut self.measured {
                    Some(earlier) => earlier.add(&latency),
                    none => *none = Some(latency),
                }
            }
        }
        self.pass_backlog_on();
    }

    /// Gives up at `deadline`, or when the worker is found stuck.
    pub(crate) fn wait_until_outstanding(&mut self, at_most: usize, deadline: Nanos) {
        loop {
            self.reclaim();
            self.wake();
            if self.outstanding <= at_most || self.pulse.is_stuck() || crate::now() >= deadline {
                return;
            }
            std::thread::sleep(PATIENCE);
        }
    }

    pub(crate) fn status(&self) -> WorkerStatus {
        let shared = &self.mailbox.shared;
        WorkerStatus {
            worker: self.id,
            core: self.core,
            cpu_time: self.thread.cpu_time(),
            load_percent: self.pulse.load_percent(),
            heartbeat: Nanos(shared.heartbeat.get()),
            kernel_received: shared.kernel_received.get(),
            kernel_sent: shared.kernel_sent.get(),
            frames_in_use: shared.frames_in_use.get(),
            queues: self.queues.clone(),
        }
    }
}
