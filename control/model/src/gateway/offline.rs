//! The gateway in one thread on a clock of the caller's, for replay and for tests.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use nbgw_engine::{
    BearerId, CodecEngine, Command, Delay, Directory, Engine, Event, Inbound, Nanos, NetworkId,
    Outbound, Output, WorkerId,
};
use nbgw_wire::ids::{Dscp, Port};

use crate::{Backend, Binding, Gateway, Result, Settings};

/// Where the engines' clock starts. No live clock starts at zero either.
const START: Nanos = Nanos::from_millis(1000);

/// Any fixed number: the same input must give the same output.
const SEED: u64 = 29_414;

/// A datagram that the gateway sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent {
    /// The time since the start.
    pub at: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub dscp: Dscp,
    pub payload: Vec<u8>,
}

pub struct Offline {
    engines: Vec<Engine>,
    codec_engines: Vec<CodecEngine>,
    /// The wall clock at the start.
    epoch: Duration,
    out: Collector,
}

enum Pending {
    Transfer(WorkerId, Vec<u8>),
    Rtcp(BearerId, Vec<u8>),
    Event(Event),
}

struct Collector {
    directory: Arc<Directory>,
    now: Nanos,
    sent: Vec<Sent>,
    pending: VecDeque<Pending>,
}

impl Offline {
    pub fn new(settings: &Settings, workers: u8, epoch: Duration) -> Self {
        let directory = Directory::new(settings.layout(workers));
        let engines = (0..workers).map(|n| Engine::new(directory.clone(), WorkerId(n))).collect();
        let threads = directory.layout().codec_threads();
        let codec_engines = threads.map(|id| CodecEngine::new(directory.clone(), id)).collect();
        let out = Collector { directory, now: START, sent: Vec::new(), pending: VecDeque::new() };
        Self { engines, codec_engines, epoch, out }
    }
}

impl Gateway<Offline> {
    /// Starts when the wall clock reads `epoch`.
    pub fn offline(settings: &Settings, epoch: Duration) -> Result<Self> {
        Self::start(settings, Offline::new(settings, settings.workers.unwrap_or(1), epoch), SEED)
    }

    /// Delivers a datagram now. False if it is for no address and port of the gateway.
    pub fn receive(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> bool {
        let Some(network) = self.network_at(to) else { return false };
        let datagram = Inbound { network, local_port: Port(to.port()), remote: from, payload };
        let Offline { engines, out, .. } = self.backend_mut();
        engines[0].handle_datagram(out.now, &datagram, out);
        self.settle();
        true
    }

    /// Does all that is due until `elapsed` after the start. The clock never goes back.
    pub fn run_until(&mut self, elapsed: Duration) {
        let end = START + Nanos(elapsed.as_nanos() as u64);
        self.settle();
        while let Some(due) = self.next_deadline().filter(|due| *due <= end) {
            let Offline { engines, codec_engines, out, .. } = self.backend_mut();
            out.now = out.now.max(due);
            engines.iter_mut().for_each(|engine| engine.handle_timeout(out.now, out));
            for engine in codec_engines {
                engine.handle_timeout(out.now, &mut |to, head, body| out.transfer(to, head, body));
            }
            self.handle_timeout();
            self.settle();
        }
        let out = &mut self.backend_mut().out;
        out.now = out.now.max(end);
    }

    /// The time since the start.
    pub fn elapsed(&self) -> Duration {
        self.backend().out.elapsed()
    }

    /// What was sent since this was last called.
    pub fn take_sent(&mut self) -> Vec<Sent> {
        std::mem::take(&mut self.backend_mut().out.sent)
    }

    fn next_deadline(&self) -> Option<Nanos> {
        let engines = self.backend().engines.iter();
        let codecs = self.backend().codec_engines.iter().filter_map(CodecEngine::poll_deadline);
        engines.filter_map(Engine::poll_deadline).chain(codecs).chain(self.poll_deadline()).min()
    }

    fn settle(&mut self) {
        while let Some(pending) = self.backend_mut().out.pending.pop_front() {
            let now = self.backend().out.now;
            match pending {
                Pending::Transfer(worker, record) => self.backend_mut().transfer(worker, &record),
                Pending::Rtcp(bearer, packet) => self.handle_rtcp(bearer, now, &packet),
                Pending::Event(event) => self.handle_event(event),
            }
        }
    }
}

impl Offline {
    fn transfer(&mut self, worker: WorkerId, record: &[u8]) {
        let (at, out) = (usize::from(worker.0), &mut self.out);
        match at.checked_sub(self.engines.len()) {
            None => self.engines[at].handle_transfer(out.now, record, out),
            Some(thread) => self.codec_engines[thread].handle_transfer(
                out.now,
                record,
                &mut |to, head, body| out.transfer(to, head, body),
            ),
        }
    }
}

impl Backend for Offline {
    fn directory(&self) -> &Directory {
        &self.out.directory
    }

    fn now(&self) -> Nanos {
        self.out.now
    }

    fn wall_clock(&self) -> Duration {
        self.epoch + self.out.elapsed()
    }

    fn bind(&mut self, _: Binding) -> Result<()> {
        Ok(())
    }

    fn unbind(&mut self, _: Binding) {}

    fn expect_peer(&self, _: NetworkId, _: IpAddr) {}

    fn submit(&mut self, mut command: Command) {
        let at = usize::from(command.worker().0);
        match at.checked_sub(self.engines.len()) {
            None => self.engines[at].handle_command(self.out.now, &mut command, &mut self.out),
            Some(thread) => self.codec_engines[thread].handle_command(&mut command),
        }
    }
}

impl Collector {
    fn elapsed(&self) -> Duration {
        Duration::from_nanos((self.now - START).0)
    }
}

impl Output for Collector {
    fn send(&mut self, datagram: &Outbound<'_>) {
        let address = self.directory.layout().networks[usize::from(datagram.network.0)].address;
        self.sent.push(Sent {
            at: self.elapsed(),
            from: SocketAddr::new(address, datagram.local_port.0),
            to: datagram.remote,
            dscp: datagram.dscp,
            payload: datagram.payload.to_vec(),
        });
    }

    fn transfer(&mut self, worker: WorkerId, header: &[u8], body: &[u8]) {
        self.pending.push_back(Pending::Transfer(worker, [header, body].concat()));
    }

    fn rtcp(&mut self, bearer: BearerId, packet: &[u8]) {
        self.pending.push_back(Pending::Rtcp(bearer, packet.to_vec()));
    }

    fn event(&mut self, event: Event) {
        self.pending.push_back(Pending::Event(event));
    }

    fn observe(&mut self, _: Delay, _: Nanos) {}
}
