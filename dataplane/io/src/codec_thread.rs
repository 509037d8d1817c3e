//! The threads that transcode. They have no sockets: frames come and go by transfer rings.
//!
//! One that has calls wakes on the clock and leaves its doorbell unarmed, so that handing it a frame
//! costs a worker no system call.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};

use nbgw_engine::{CodecEngine, Command, Directory, DropReason, Nanos, WorkerId};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::handle::Thread;
use crate::mailbox::Shared;
use crate::pulse::Pulse;
use crate::records::Reader;
use crate::settings::allowed_cores;
use crate::waiting::Waiter;
use crate::worker::{Colleague, Mesh, Record};
use crate::{CodecThreadStatus, Error, Waiting, now};

/// Control's hold on one codec thread.
pub(crate) struct CodecThread {
    /// Dropped before `thread`, which stops when it finds this end closed.
    commands: Sender<Command>,
    thread: Thread,
    cores: Vec<usize>,
}

/// The cores that no worker is pinned to, or all of them if there is no such core.
pub(crate) fn spare_cores(of_workers: &[Option<usize>]) -> Vec<usize> {
    let allowed = allowed_cores();
    let spare = allowed.iter().copied().filter(|core| !of_workers.contains(&Some(*core)));
    Some(spare.collect::<Vec<_>>()).filter(|spare| !spare.is_empty()).unwrap_or(allowed)
}

impl CodecThread {
    pub(crate) fn spawn(
        id: WorkerId,
        directory: Arc<Directory>,
        mesh: Mesh,
        shared: Arc<Shared>,
        cores: Vec<usize>,
    ) -> Result<Self, Error> {
        let name = format!("nbgw-codec{}", id.0 - directory.layout().workers);
        let (commands, inbox) = mpsc::channel();
        let mut affinity = CpuSet::new();
        let chosen = cores.iter().try_for_each(|core| affinity.set(*core));
        chosen.map_err(Error::system("choose a codec thread's cores"))?;
        let own = shared.clone();
        let run = move || {
            crate::keep_capabilities(&[]);
            if let Err(error) = sched_setaffinity(Pid::from_raw(0), &affinity) {
                tracing::warn!("a codec thread cannot keep to its cores: {error}");
            }
            let engine = CodecEngine::new(directory.clone(), id);
            let Mesh { incoming, outgoing } = mesh;
            Running { id, directory, engine, inbox, incoming, outgoing, shared: own }.run();
        };
        let handle = std::thread::Builder::new().name(name).spawn(run);
        let handle = handle.map_err(Error::system("start a codec thread"))?;
        Ok(Self { commands, thread: Thread::new(handle, shared), cores })
    }

    /// The thread carries it out before it reads any record that is written after this call.
    pub(crate) fn submit(&self, command: Command) {
        self.commands.send(command).expect("a codec thread runs until control stops it");
        self.thread.shared.doorbell.ring();
    }

    pub(crate) fn pulse(&self, number: usize) -> Pulse {
        Pulse::new(format!("codec thread {number}"), self.thread.shared.clone())
    }

    pub(crate) fn status(&self) -> CodecThreadStatus {
        CodecThreadStatus {
            cores: self.cores.clone(),
            cpu_time: self.thread.cpu_time(),
            heartbeat: Nanos(self.thread.shared.heartbeat.get()),
        }
    }
}

struct Running {
    id: WorkerId,
    directory: Arc<Directory>,
    engine: CodecEngine,
    inbox: Receiver<Command>,
    incoming: Vec<Reader>,
    outgoing: Vec<Colleague>,
    shared: Arc<Shared>,
}

impl Running {
    fn run(mut self) {
        let shared = self.shared.clone();
        let mut waiter = Waiter::new(Waiting::Adaptive, [shared.doorbell.as_fd()]);
        loop {
            let (clock, was_idle) = (now(), self.engine.is_idle());
            shared.heartbeat.set(clock.0);
            if was_idle {
                shared.doorbell.arm()
            } else {
                shared.doorbell.disarm()
            }
            if !self.turn(clock) {
                return;
            }
            let (grid, waits_for_bell) = (CodecEngine::GRID.0, was_idle && self.engine.is_idle());
            let next_look = (!waits_for_bell).then_some(Nanos((clock.0 / grid + 1) * grid));
            let deadline = next_look.into_iter().chain(self.engine.poll_deadline()).min();
            if deadline.is_none_or(|deadline| deadline > now()) {
                waiter.sleep(deadline);
                if waiter.is_ready(0) {
                    shared.doorbell.silence();
                }
            }
        }
    }

    /// One bounded round. Says whether control wants the thread to go on.
    fn turn(&mut self, clock: Nanos) -> bool {
        // Records are looked at first, so that the commands that they depend on are seen too.
        self.incoming.iter_mut().for_each(|ring| _ = ring.poll());
        loop {
            match self.inbox.try_recv() {
                Ok(mut command) => self.engine.handle_command(&mut command),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return false,
            }
        }
        let counters = self.directory.counters(self.id);
        let mut transfer = |worker: WorkerId, header: &[u8], body: &[u8]| {
            if !self.outgoing[usize::from(worker.0)].hand_to_engine(header, body) {
                counters.drops(DropReason::TransferFull).add(1);
            }
        };
        for ring in &mut self.incoming {
            ring.read(usize::MAX, |record| {
                if let Some(Record::ForEngine(record)) = Record::parse(record) {
                    self.engine.handle_transfer(clock, record, &mut transfer);
                }
            });
        }
        self.engine.handle_timeout(clock, &mut transfer);
        self.outgoing.iter_mut().for_each(Colleague::flush);
        true
    }
}
