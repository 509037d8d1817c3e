//! The entry points of one codec thread's engine.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::base::{BearerId, DropReason, Frame, Nanos, PortId, SourceId, TerminationId, WorkerId};
use crate::command::Command;
use crate::processor::{Connected, Connection, Effort, Ports, Processor};
use crate::shared::{Counters, Directory};
use crate::transfer::{Courier, Record};

const EFFORTS: [Effort; 2] = [Effort::Light, Effort::Heavy];
/// The work of one [`CodecEngine::handle_timeout`], which bounds the wait of its first frame.
const BATCH: u32 = 8 * Effort::Heavy as u32;

/// Takes a header and a body, as [`Output::transfer`](crate::Output::transfer) does.
pub type Transfer<'a> = dyn FnMut(WorkerId, &[u8], &[u8]) + 'a;

/// The processors of one codec thread. Like [`Engine`](crate::Engine) it has no clock.
#[derive(Debug)]
pub struct CodecEngine {
    directory: Arc<Directory>,
    thread: WorkerId,
    /// Each at the number of its first port, with its places in the queues.
    processors: Box<[(Option<Connected>, Deadlines)]>,
    ports: Box<[Port]>,
    open: usize,
    /// For each effort, processors by their deadlines.
    queues: [BTreeSet<(Nanos, usize)>; 2],
    courier: Courier,
}

type Deadlines = [Option<Nanos>; 2];

#[derive(Debug)]
struct Port {
    /// The processor that last had it.
    processor: usize,
    /// It outlives the processor, so that no sink takes two streams for one.
    source: SourceId,
}

struct Outlet<'a, 'b> {
    connections: &'a [Connection],
    ports: &'a mut [Port],
    counters: &'a Counters,
    directory: &'a Directory,
    courier: &'a mut Courier,
    transfer: &'a mut Transfer<'b>,
}

impl Ports for Outlet<'_, '_> {
    fn send(&mut self, port: u8, frame: &Frame<'_>) -> Result<(), DropReason> {
        let Connection { port, leg } = self.connections[usize::from(port)];
        let owner = self.directory.owner(leg).ok_or(DropReason::NotConnected)?;
        let frame = Frame { source: self.ports[port.0 as usize].source, ..*frame };
        (self.transfer)(owner, self.courier.describe_frame(leg, &frame), frame.payload);
        Ok(())
    }

    fn restart(&mut self, port: u8) {
        let port = &mut self.ports[self.connections[usize::from(port)].port.0 as usize];
        port.source = port.source.restarted();
    }

    fn counters(&self) -> &Counters {
        self.counters
    }
}

impl CodecEngine {
    /// Deadlines lie on a grid of this step, so that a thread wakes for many frames at once. A
    /// driver need not look for records more often, either.
    pub const GRID: Nanos = Nanos::from_millis(5);

    /// `thread` is one of [`Layout::codec_threads`](crate::Layout::codec_threads).
    pub fn new(directory: Arc<Directory>, thread: WorkerId) -> Self {
        let port = |index| Port {
            processor: 0,
            source: SourceId::first_of(TerminationId::Bearer(BearerId(index))),
        };
        Self {
            processors: directory.processor_ports().map(|_| Default::default()).collect(),
            ports: directory.processor_ports().map(port).collect(),
            directory,
            thread,
            open: 0,
            queues: Default::default(),
            courier: Courier::new(0),
        }
    }

    /// Whether it has no processor, and so expects no record.
    pub fn is_idle(&self) -> bool {
        self.open == 0
    }

    pub fn handle_command(&mut self, command: &mut Command) {
        let Some((PortId(first), mut new)) = command.take_processor() else { return };
        let (at, former) = (first as usize, self.processors[first as usize].0.take());
        self.open = self.open + usize::from(new.is_some()) - usize::from(former.is_some());
        if let Some(Connected { processor, connections }) = &mut new {
            former.into_iter().for_each(|former| processor.succeed(former.processor));
            connections.iter().for_each(|each| self.ports[each.port.0 as usize].processor = at);
        }
        self.processors[at].0 = new;
        self.schedule(at);
    }

    /// Takes a record from a worker.
    pub fn handle_transfer(&mut self, now: Nanos, record: &[u8], transfer: &mut Transfer<'_>) {
        let Some(Record::Frame(TerminationId::Bearer(id), frame)) = Record::parse(record) else {
            unreachable!("a worker sends a port nothing but frames");
        };
        let port = PortId(id.0 - self.directory.processor_ports().start);
        self.drive(self.ports[port.0 as usize].processor, transfer, |processor, out| {
            // A record may be older than the call that has the port now.
            let is_its = |each: &Connection| each.port == port && frame.source.is_of(each.leg);
            let port = out.connections.iter().position(is_its).ok_or(DropReason::NotConnected)?;
            let taken = processor.handle_frame(now, port as u8, &frame, out);
            if let Some((to, record)) =
                out.courier.describe_drop(frame.source, taken, out.directory)
            {
                (out.transfer)(to, record, &[]);
            }
            taken
        });
    }

    /// Does what is due by `now`, but no more than a bounded batch: ask for the deadline again.
    pub fn handle_timeout(&mut self, now: Nanos, transfer: &mut Transfer<'_>) {
        let mut spent = 0;
        for (queue, effort) in EFFORTS.into_iter().enumerate() {
            while let Some(&(_, at)) =
                self.queues[queue].first().filter(|(due, _)| *due <= now && spent < BATCH)
            {
                self.drive(at, transfer, |processor, out| {
                    processor.handle_timeout(now, effort, out)
                });
                spent += effort as u32;
            }
        }
    }

    pub fn poll_deadline(&self) -> Option<Nanos> {
        self.queues.iter().filter_map(|queue| Some(queue.first()?.0)).min()
    }

    fn drive(
        &mut self,
        at: usize,
        transfer: &mut Transfer<'_>,
        step: impl FnOnce(&mut dyn Processor, &mut Outlet<'_, '_>) -> Result<(), DropReason>,
    ) {
        let Self { directory, ports, courier, .. } = self;
        let (counters, connected) =
            (directory.counters(self.thread), self.processors[at].0.as_mut());
        counters.count(connected.ok_or(DropReason::NotConnected).and_then(
            |Connected { processor, connections }| {
                step(
                    &mut **processor,
                    &mut Outlet { connections, ports, counters, directory, courier, transfer },
                )
            },
        ));
        self.schedule(at);
    }

    fn schedule(&mut self, at: usize) {
        let (connected, queued) = &mut self.processors[at];
        for ((queue, queued), effort) in self.queues.iter_mut().zip(queued).zip(EFFORTS) {
            let due = connected.as_ref().and_then(|it| it.processor.poll_deadline(effort));
            if due != *queued {
                std::mem::replace(queued, due).map(|due| queue.remove(&(due, at)));
                queue.extend(due.map(|due| (due, at)));
            }
        }
    }
}
