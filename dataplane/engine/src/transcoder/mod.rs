//! Transcoding between terminations whose codecs are not compatible (TS 29.414 7.4.7).
//!
//! A transcoder has two ports, one facing each leg. To a worker a port is a bearer that another
//! worker has, so frames reach it as transfer records and the packet path knows nothing of it.

mod decoding;
mod encoding;
mod path;
mod rate;
mod schedule;

use std::collections::BTreeSet;
use std::sync::Arc;

use nbgw_codec::{Band, Libraries, MissingLibrary};
use nbgw_wire::speech::Family;

pub(crate) use self::path::Path;
use crate::frame::{Content, Frame, SourceId};
use crate::transfer::{Courier, Record};
use crate::{
    BearerId, Codec, Command, Counters, Directory, DropReason, Nanos, TerminationId, TranscoderId,
    WorkerId,
};

/// Encoding costs about this many times what decoding does.
const ENCODING_WEIGHT: u32 = 6;
/// The weight of one [`CodecEngine::handle_timeout`], which bounds the wait of its first frame.
const BATCH_WEIGHT: u32 = 8 * ENCODING_WEIGHT;

/// Two terminations, of which at least one has AMR or AMR-WB, and the other that or G.711.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TranscoderSpec {
    pub legs: [Leg; 2],
    /// The playout delay of what comes from a bearer, at least 10 ms.
    pub jitter: Nanos,
    /// Whether the encoders send pauses as comfort noise, to a leg that can carry it.
    pub dtx: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leg {
    pub termination: TerminationId,
    pub codec: Codec,
    /// The clock of its telephone events. Only plain RTP has them.
    pub event_clock_khz: Option<u8>,
    /// Whether what it receives goes to the other leg.
    pub flows: bool,
}

impl Codec {
    /// The library codec that transcoding this takes, if it takes one.
    pub fn band(self) -> Option<Band> {
        match self {
            Self::Speech(format) if format.family == Family::Amr => Some(Band::Narrow),
            Self::Speech(format) if format.family == Family::AmrWb => Some(Band::Wide),
            _ => None,
        }
    }
}

impl TranscoderSpec {
    pub(crate) fn paths(
        &self,
        id: TranscoderId,
        libraries: &Libraries,
    ) -> Result<[Option<Box<Path>>; 2], MissingLibrary> {
        let path = |side| Path::new(self, side, id, libraries).map(Some);
        Ok([path(0)?, path(1)?])
    }
}

/// Takes a header and a body, as [`Output::transfer`](crate::Output::transfer) does.
pub type Transfer<'a> = dyn FnMut(WorkerId, &[u8], &[u8]) + 'a;

/// The transcoders of one codec thread. Like [`Engine`](crate::Engine) it has no clock, but it is
/// free to allocate and to take its time.
#[derive(Debug)]
pub struct CodecEngine {
    directory: Arc<Directory>,
    thread: WorkerId,
    ports: Box<[Port]>,
    open: usize,
    /// Ports by their deadlines. Those that only decode come first, as they are quick and feed
    /// the short buffers of timeslots; then those that encode.
    queues: [BTreeSet<(Nanos, usize)>; 2],
    courier: Courier,
}

#[derive(Debug)]
struct Port {
    /// For what comes in here.
    path: Option<Box<Path>>,
    /// Of the path's output. It outlives the path, so that no sink takes two streams for one.
    source: SourceId,
}

/// The way from a path to its sink.
pub(crate) struct Outlet<'a, 'b> {
    counters: &'a Counters,
    source: &'a mut SourceId,
    directory: &'a Directory,
    courier: &'a mut Courier,
    transfer: &'a mut Transfer<'b>,
}

impl Outlet<'_, '_> {
    fn send(&mut self, sink: TerminationId, frame: &Frame<'_>) -> Result<(), DropReason> {
        let owner = self.directory.owner(sink).ok_or(DropReason::NotConnected)?;
        (self.transfer)(owner, self.courier.describe_frame(sink, frame), frame.payload);
        Ok(())
    }
}

impl CodecEngine {
    /// Deadlines lie on a grid of this step, so that a thread wakes for many frames at once. A
    /// driver need not look for records more often, either.
    pub const GRID: Nanos = Nanos::from_millis(5);

    /// `thread` is one of [`Layout::codec_threads`](crate::Layout::codec_threads).
    pub fn new(directory: Arc<Directory>, thread: WorkerId) -> Self {
        let port = |index| Port {
            path: None,
            source: SourceId::first_of(TerminationId::Bearer(BearerId(index))),
        };
        Self {
            ports: directory.transcoder_ports().map(port).collect(),
            directory,
            thread,
            open: 0,
            queues: Default::default(),
            courier: Courier::new(0),
        }
    }

    /// Whether it has no transcoder, and so expects no record.
    pub fn is_idle(&self) -> bool {
        self.open == 0
    }

    pub fn handle_command(&mut self, command: &mut Command) {
        let Some((id, paths)) = command.transcoder() else { return };
        for (at, path) in (2 * usize::from(id.0)..).zip(paths) {
            self.unschedule(at);
            let former = std::mem::replace(&mut self.ports[at].path, path.take());
            self.open -= usize::from(former.is_some());
            if let Some(path) = &mut self.ports[at].path {
                former.into_iter().for_each(|former| path.succeed(former));
                self.open += 1;
            }
            self.schedule(at);
        }
    }

    /// Takes a record from a worker. Speech is only put aside here.
    pub fn handle_transfer(&mut self, now: Nanos, record: &[u8], transfer: &mut Transfer<'_>) {
        let Some(Record::Frame(TerminationId::Bearer(port), frame)) = Record::parse(record) else {
            unreachable!("a worker sends a transcoder's port nothing but frames");
        };
        let at = (port.0 - self.directory.transcoder_ports().start) as usize;
        let taken = self.take(at, &frame, now, transfer);
        self.count(taken);
    }

    fn take(
        &mut self,
        at: usize,
        frame: &Frame<'_>,
        now: Nanos,
        transfer: &mut Transfer<'_>,
    ) -> Result<(), DropReason> {
        // A record may be older than the call that has the port now.
        let path = self.ports[at].path.as_ref().filter(|path| path.is_fed_by(frame.source));
        let paused = path.ok_or(DropReason::NotConnected)?.deadline().is_none();
        if let Content::Signal(signal) = frame.content {
            // What a leg wishes for binds the path that leads to it.
            self.ports[at ^ 1].path.iter_mut().for_each(|back| back.hear(signal, frame.payload));
            return Ok(());
        }
        let taken = self.with_path(at, transfer, |path, out| path.accept(frame, now, out));
        if paused {
            self.schedule(at);
        }
        taken
    }

    /// Does what is due by `now`, but no more than a bounded batch: ask for the deadline again.
    pub fn handle_timeout(&mut self, now: Nanos, transfer: &mut Transfer<'_>) {
        let mut spent = 0;
        for (queue, weight) in [(0, 1), (1, ENCODING_WEIGHT)] {
            while let Some(&(due, at)) = self.queues[queue].first()
                && due <= now
                && spent < BATCH_WEIGHT
            {
                self.queues[queue].pop_first();
                let played = self.with_path(at, transfer, |path, out| path.play(now, out));
                self.count(played);
                self.schedule(at);
                spent += weight;
            }
        }
    }

    pub fn poll_deadline(&self) -> Option<Nanos> {
        self.queues.iter().filter_map(|queue| Some(queue.first()?.0)).min()
    }

    fn with_path(
        &mut self,
        at: usize,
        transfer: &mut Transfer<'_>,
        action: impl FnOnce(&mut Path, &mut Outlet<'_, '_>) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let (Port { path, source }, directory) = (&mut self.ports[at], &*self.directory);
        let (counters, courier) = (directory.counters(self.thread), &mut self.courier);
        let path = path.as_mut().ok_or(DropReason::NotConnected)?;
        action(path, &mut Outlet { counters, source, directory, courier, transfer })
    }

    fn schedule(&mut self, at: usize) {
        if let Some((queue, due)) = self.place_in_queues(at) {
            self.queues[queue].insert((due, at));
        }
    }

    fn unschedule(&mut self, at: usize) {
        if let Some((queue, due)) = self.place_in_queues(at) {
            self.queues[queue].remove(&(due, at));
        }
    }

    fn place_in_queues(&self, at: usize) -> Option<(usize, Nanos)> {
        let path = self.ports[at].path.as_ref()?;
        Some((path.encodes().into(), path.deadline()?))
    }

    fn count(&self, outcome: Result<(), DropReason>) {
        if let Err(reason) = outcome {
            self.directory.counters(self.thread).drops(reason).add(1);
        }
    }
}
