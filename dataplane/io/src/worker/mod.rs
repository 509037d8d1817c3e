//! The loop of one worker. It never allocates, locks, logs or blocks while it has work.

mod carrier;
mod outlet;
mod transfer;

use std::os::fd::AsFd;
use std::sync::Arc;

use carrier::Carrier;
pub(crate) use carrier::Local;
use nbgw_engine::{Directory, DropReason, Nanos, WorkerId};
use nix::sys::epoll::EpollEvent;
use nix::time::ClockId;
pub(crate) use outlet::Exit;
use outlet::Outlet;
pub(crate) use transfer::{Colleague, Mesh, Record, mesh};

use crate::doorbell::Doorbell;
use crate::hops::Asker;
use crate::mailbox::WorkerEnd;
use crate::records::Reader;
use crate::sockets::{Incoming, Sockets, Token, Watchlist};
use crate::waiting::Waiter;
use crate::xdp::{BATCH, RETRY, Receiver, Transmitter};
use crate::{Waiting, clock, now};

/// Sockets served in one turn, and batches taken from each.
const READY_SOCKETS: usize = 256;
const SOCKET_BATCHES: usize = 8;

/// Records taken from one other worker in one turn: those of a batch of full multiplexes.
const TRANSFERS: usize = 2048;

/// While it is busy, a worker that has only XDP networks looks at its sockets this often.
const COLLECTOR_INTERVAL: Nanos = Nanos::from_micros(250);

const HOUSEKEEPING_INTERVAL: Nanos = Nanos::from_millis(20);

/// A busy worker tells control of RTCP at its first housekeeping after this time. That is sooner
/// than control's own timer, so one wake-up serves for both.
const ANNOUNCEMENT_INTERVAL: Nanos = Nanos::from_millis(80);

/// Turns in which a stopping worker sends what is left, even if packets keep coming.
const LAST_TURNS: usize = 64;

/// Places among the waiter's sources.
const DOORBELL: usize = 0;
const WATCHLIST: usize = 1;

/// A queue that a worker receives from.
pub(crate) struct Inlet {
    pub(crate) receiver: Receiver,
    pub(crate) locals: Vec<Local>,
}

/// All that a worker is made from.
pub(crate) struct Parts {
    pub(crate) id: WorkerId,
    pub(crate) directory: Arc<Directory>,
    pub(crate) waiting: Waiting,
    pub(crate) inlets: Vec<Inlet>,
    pub(crate) transmitters: Vec<Transmitter>,
    pub(crate) exits: Vec<Exit>,
    pub(crate) asker: Option<Asker>,
    pub(crate) watchlist: Arc<Watchlist>,
    pub(crate) sockets: Sockets,
    pub(crate) mesh: Mesh,
    pub(crate) mailbox: WorkerEnd,
    pub(crate) control: Arc<Doorbell>,
}

pub(crate) struct Worker {
    carrier: Carrier,
    inlets: Vec<Inlet>,
    transfers: Vec<Reader>,
    watchlist: Arc<Watchlist>,
    ready: Box<[EpollEvent]>,
    incoming: Incoming,
    waiter: Waiter,
    /// Zero if a network depends on kernel sockets.
    socket_interval: Nanos,
    next_socket_poll: Nanos,
    /// When one turn last took in all sockets that were ready.
    sockets_served: Nanos,
    next_housekeeping: Nanos,
    next_announcement: Nanos,
    /// The queues' overruns that have been counted.
    overruns: u64,
}

impl Worker {
    /// Call on the worker's own thread, so that its tables lie in its own NUMA node.
    pub(crate) fn new(parts: Parts) -> Self {
        let own = [parts.mailbox.shared.doorbell.as_fd(), parts.watchlist.as_fd()];
        let queues = parts.inlets.iter().map(|inlet| inlet.receiver.as_fd());
        let waiter = Waiter::new(parts.waiting, own.into_iter().chain(queues));
        let on_sockets = parts.exits.iter().any(|exit| matches!(exit, Exit::Sockets));
        Self {
            carrier: Carrier::new(Outlet {
                id: parts.id,
                directory: parts.directory,
                exits: parts.exits,
                transmitters: parts.transmitters,
                asker: parts.asker,
                sockets: parts.sockets,
                colleagues: parts.mesh.outgoing,
                mailbox: parts.mailbox,
                control: parts.control,
                news: false,
                routine: 0,
                latency: Box::default(),
                tap: None,
                now: now(),
                lag: Nanos(0),
            }),
            inlets: parts.inlets,
            transfers: parts.mesh.incoming,
            watchlist: parts.watchlist,
            ready: vec![EpollEvent::empty(); READY_SOCKETS].into(),
            incoming: Incoming::new(),
            waiter,
            socket_interval: if on_sockets { Nanos(0) } else { COLLECTOR_INTERVAL },
            next_socket_poll: Nanos(0),
            sockets_served: Nanos(0),
            next_housekeeping: Nanos(0),
            next_announcement: Nanos(0),
            overruns: 0,
        }
    }

    /// Runs until control closes its end of the mailbox.
    pub(crate) fn run(&mut self) {
        while !self.carrier.outlet.mailbox.orders.is_abandoned() {
            if !self.turn() && !self.waiter.pause(std::mem::take(&mut self.carrier.has_worked)) {
                self.sleep();
            }
        }
        // As after a stall, every socket is read out.
        self.sockets_served = Nanos(0);
        (0..LAST_TURNS).all(|_| self.turn());
    }

    /// One bounded round of everything. Says whether work is left over.
    fn turn(&mut self) -> bool {
        let clock = now();
        // After a stall the engine's time follows the waiting packets' arrivals. Were it to jump
        // ahead, jitter buffers would play fill in place of frames that came in time.
        let backlog = self.inlets.iter().filter_map(|inlet| inlet.receiver.backlog_since(clock));
        self.carrier.advance(backlog.fold(clock, Nanos::min), clock);

        let mut more = self.serve_queues();
        more |= self.serve_sockets(clock);
        more |= self.serve_transfers();
        self.carrier.obey();
        more |= self.carrier.keep_time();
        self.carrier.flush();
        if clock >= self.next_housekeeping {
            self.keep_house(clock);
        }
        more
    }

    fn serve_queues(&mut self) -> bool {
        let mut more = false;
        for inlet in &mut self.inlets {
            let batch = inlet.receiver.receive();
            self.carrier.carry_frames(&batch, &inlet.locals);
            more |= batch.len() == BATCH;
        }
        more
    }

    fn serve_sockets(&mut self, clock: Nanos) -> bool {
        if clock < self.next_socket_poll {
            return false;
        }
        self.next_socket_poll = clock + self.socket_interval;
        let count = self.watchlist.ready(&mut self.ready);
        let (mut more, lag) = (count == READY_SOCKETS, clock - self.sockets_served);
        if !more {
            self.sockets_served = clock;
        }
        if count == 0 {
            return false;
        }
        let epoch = clock::read(ClockId::CLOCK_REALTIME) - now();
        // A socket may be readable before the order that brings it has been seen.
        self.carrier.obey();
        for token in self.ready[..count].iter().map(Token::of) {
            more |= (0..SOCKET_BATCHES).all(|_| {
                let lost =
                    self.carrier.outlet.sockets.receive(token, clock, lag, &mut self.incoming);
                self.carrier.outlet.counters().drops(DropReason::RxRingFull).add(lost.into());
                self.carrier.carry_datagrams(token, &self.incoming, epoch);
                self.incoming.is_full()
            });
        }
        if more {
            self.next_socket_poll = clock;
        }
        more
    }

    fn serve_transfers(&mut self) -> bool {
        let mut more = false;
        for ring in &mut self.transfers {
            if ring.poll() {
                self.carrier.obey();
                more |= ring.read(TRANSFERS, |record| self.carrier.carry_transfer(record));
            }
        }
        more
    }

    fn keep_house(&mut self, clock: Nanos) {
        self.next_housekeeping = clock + HOUSEKEEPING_INTERVAL;
        if clock >= self.next_announcement {
            self.next_announcement = clock + ANNOUNCEMENT_INTERVAL;
            self.carrier.outlet.announce_routine();
        }
        let outlet = &self.carrier.outlet;
        outlet.mailbox.shared.heartbeat.set(clock.0);
        outlet.mailbox.shared.load_percent.set(self.waiter.load.percent(clock).into());
        let receiving = self.inlets.iter().map(|inlet| inlet.receiver.frames_in_use());
        let frames = receiving.chain(outlet.transmitters.iter().map(Transmitter::frames_in_use));
        outlet.mailbox.shared.frames_in_use.set(frames.map(u64::from).sum());
        let overruns: u64 = self.inlets.iter().map(|inlet| inlet.receiver.overruns()).sum();
        let counted = std::mem::replace(&mut self.overruns, overruns);
        outlet.counters().drops(DropReason::RxRingFull).add(overruns.saturating_sub(counted));
    }

    fn sleep(&mut self) {
        // With a timer running, the worker is soon back, and its housekeeping will do it.
        let soon = now() + HOUSEKEEPING_INTERVAL;
        if self.carrier.engine.poll_deadline().is_none_or(|deadline| deadline > soon) {
            self.carrier.outlet.announce_routine();
        }
        let Carrier { engine, outlet, .. } = &self.carrier;
        let (orders, doorbell) = (&outlet.mailbox.orders, &outlet.mailbox.shared.doorbell);
        doorbell.arm();
        if orders.is_empty()
            && !orders.is_abandoned()
            && !self.transfers.iter_mut().any(Reader::poll)
        {
            let retry =
                outlet.transmitters.iter().any(Transmitter::is_behind).then(|| now() + RETRY);
            self.waiter.sleep(engine.poll_deadline().into_iter().chain(retry).min());
            if self.waiter.is_ready(DOORBELL) {
                doorbell.silence();
            }
            if self.waiter.is_ready(WATCHLIST) {
                self.next_socket_poll = Nanos(0);
            }
        }
        doorbell.disarm();
    }
}
