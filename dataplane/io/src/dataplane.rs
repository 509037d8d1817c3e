//! Control's side of the running workers.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nbgw_engine::{BearerId, Command, Directory, Event, Nanos, NetworkId, WorkerId};
use nbgw_wire::ids::Port;

use crate::codec_thread::CodecThread;
use crate::doorbell::Doorbell;
use crate::handle::Handle;
use crate::hops::{Asker, Peer, Resolver};
use crate::mailbox::Order;
use crate::pulse::Pulse;
use crate::sockets::{self, Token};
use crate::uplink::Home;
use crate::watch::Troubles;
use crate::xdp::Program;
use crate::{CodecThreadStatus, Error, Latency, Settings, Trouble, WorkerStatus};

/// RTCP packets taken from each worker in one `drain`, so that a flood leaves control responsive.
const RTCP_BATCH: usize = 256;

/// How long a reading of the histograms waits for a worker. What is late is in the next reading.
const MEASURE_PATIENCE: Nanos = Nanos::from_millis(200);

/// The ports that one termination or circuit takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    /// An even RTP port, and the RTCP port after it.
    Bearer(NetworkId, Port),
    Circuit(NetworkId, Port),
}

impl Binding {
    fn network(self) -> NetworkId {
        let (Self::Bearer(network, _) | Self::Circuit(network, _)) = self;
        network
    }

    fn tokens(self) -> impl Iterator<Item = Token> {
        let (first, second) = match self {
            Self::Bearer(_, port) => (port, Some(port.rtcp())),
            Self::Circuit(_, port) => (port, None),
        };
        [first].into_iter().chain(second).map(move |port| Token { network: self.network(), port })
    }
}

/// What a worker has for control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report<'a> {
    Event(Event),
    Rtcp { bearer: BearerId, arrived: Nanos, packet: &'a [u8] },
}

/// What brings the packets of one uplink's networks to the workers.
pub(crate) struct Steering {
    pub(crate) networks: Vec<NetworkId>,
    /// One for each NIC.
    pub(crate) programs: Vec<Program>,
    /// See [`crate::Uplink::lift_vlan_filter`].
    pub(crate) _open_filter: Option<socket2::Socket>,
}

impl Steering {
    /// As [`Program::steer`].
    pub(crate) fn steer(
        &mut self,
        address: IpAddr,
        ports: RangeInclusive<Port>,
        ours: bool,
    ) -> Result<(), Error> {
        self.programs.iter_mut().try_for_each(|it| it.steer(address, ports.clone(), ours))
    }
}

/// The running workers. Dropping it applies what was submitted, then stops them.
pub struct Dataplane {
    pub(crate) workers: Vec<Handle>,
    pub(crate) codec_threads: Vec<CodecThread>,
    pub(crate) directory: Arc<Directory>,
    /// By network.
    pub(crate) homes: Vec<Home>,
    pub(crate) steerings: Vec<Steering>,
    pub(crate) troubles: Troubles,
    pub(crate) next_hops: Option<(Resolver, std::cell::RefCell<Asker>)>,
    pub(crate) doorbell: Arc<Doorbell>,
    pub(crate) latency: Latency,
}

impl Dataplane {
    /// Starts the layout's number of workers.
    pub fn start(settings: &Settings, directory: Arc<Directory>) -> Result<Self, Error> {
        crate::startup::start(settings, directory)
    }

    /// Call before submitting the command that opens the bearer or circuit. A failure changes nothing.
    pub fn bind(&mut self, binding: Binding, worker: WorkerId) -> Result<(), Error> {
        if self.uses_xdp(binding.network()) {
            return self.steer(binding, true);
        }
        let sockets = self.open_sockets(binding, worker).or_else(|_| {
            // Sockets that are still on their way back may hold the port, or the last descriptors.
            self.settle();
            self.open_sockets(binding, worker)
        })?;
        for (token, socket) in sockets {
            self.worker(worker).give(Order::Attach(token, Some(socket)));
        }
        Ok(())
    }

    /// Call after submitting the command that closes it; what earlier commands send still leaves.
    pub fn unbind(&mut self, binding: Binding, worker: WorkerId) {
        if !self.uses_xdp(binding.network()) {
            binding.tokens().for_each(|token| self.worker(worker).give(Order::Detach(token, None)));
        } else if let Err(error) = self.steer(binding, false) {
            tracing::warn!("{error}");
        }
    }

    fn open_sockets(
        &mut self,
        binding: Binding,
        worker: WorkerId,
    ) -> Result<Vec<(Token, OwnedFd)>, Error> {
        let home = self.homes[usize::from(binding.network().0)];
        let open = match binding {
            Binding::Bearer(..) => sockets::open,
            Binding::Circuit(..) => sockets::open_circuit,
        };
        let open = |token: Token| Ok((token, open(home, token.port)?));
        let opened = binding.tokens().map(open).collect::<Result<Vec<_>, Error>>()?;
        for (token, socket) in &opened {
            self.worker(worker).watchlist.add(*token, socket)?;
        }
        Ok(opened)
    }

    /// The whole range of bearers is steered from the start.
    fn steer(&mut self, binding: Binding, ours: bool) -> Result<(), Error> {
        let Binding::Circuit(network, port) = binding else { return Ok(()) };
        let home = self.homes[usize::from(network.0)];
        if ours {
            sockets::check_free(home, port)?;
        }
        let steering = self.steerings.iter_mut().find(|it| it.networks.contains(&network));
        steering.expect("the network uses XDP").steer(home.address, port..=port, ours)
    }

    /// Has the next hop resolved ahead of the first packet. Cheap to repeat; unused peers expire.
    pub fn expect_peer(&self, network: NetworkId, peer: IpAddr) {
        if let Some((_, asker)) = self.next_hops.as_ref().filter(|_| self.uses_xdp(network)) {
            asker.borrow_mut().link(Peer { network, address: peer });
        }
    }

    /// Queues a command, waiting for room if need be. Follow a batch of them with `wake`.
    ///
    /// The worker applies it before it handles any packet that arrives after this call.
    pub fn submit(&mut self, command: Command) {
        match usize::from(command.worker().0).checked_sub(self.workers.len()) {
            Some(thread) => self.codec_threads[thread].submit(command),
            None => self.worker(command.worker()).give(Order::Engine(command)),
        }
    }

    /// Wakes the workers that have been given something.
    pub fn wake(&mut self) {
        self.workers.iter_mut().for_each(Handle::wake);
    }

    /// Wakes the workers and waits until they have applied everything submitted, or are stuck.
    pub fn settle(&mut self) {
        self.settle_by(Nanos(u64::MAX));
    }

    fn settle_by(&mut self, deadline: Nanos) {
        self.wake();
        self.workers.iter_mut().for_each(|worker| worker.wait_until_outstanding(0, deadline));
    }

    /// Readable when `drain` has something to do. `drain` resets it.
    pub fn readiness(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }

    /// Drops spent commands, and passes on all events and a bounded batch of RTCP. If more is left,
    /// `readiness` is signalled anew: clear an edge-triggered poller before this call, not after.
    pub fn drain(&mut self, mut report: impl FnMut(Report<'_>)) {
        self.doorbell.silence();
        self.doorbell.arm();
        for worker in &mut self.workers {
            worker.reclaim();
            let mailbox = &mut worker.mailbox;
            for _ in 0..mailbox.events.slots() {
                mailbox.events.pop().into_iter().for_each(|event| report(Report::Event(event)));
            }
            let more = mailbox.read_rtcp(RTCP_BATCH, |bearer, arrived, packet| {
                report(Report::Rtcp { bearer, arrived, packet })
            });
            if more {
                self.doorbell.ring();
            }
        }
    }

    /// One for each thread that carries media.
    pub fn pulses(&self) -> Vec<Pulse> {
        let of_codecs = self.codec_threads.iter().enumerate().map(|(n, thread)| thread.pulse(n));
        self.workers.iter().map(|worker| worker.pulse.clone()).chain(of_codecs).collect()
    }

    pub fn status(&self) -> Vec<WorkerStatus> {
        self.workers.iter().map(Handle::status).collect()
    }

    /// What is wrong on the uplinks now.
    pub fn troubles(&self) -> Vec<Trouble> {
        self.troubles.get()
    }

    pub fn codec_threads(&self) -> Vec<CodecThreadStatus> {
        self.codec_threads.iter().map(CodecThread::status).collect()
    }

    /// All workers' delays since the start or the last reset.
    pub fn latency(&mut self) -> &Latency {
        let responsive = self.workers.iter_mut().filter(|worker| worker.is_responsive());
        responsive.for_each(|worker| worker.give(Order::Measure(Box::default())));
        self.settle_by(crate::now() + MEASURE_PATIENCE);
        for part in self.workers.iter_mut().filter_map(|worker| worker.measured.take()) {
            self.latency.add(&part);
        }
        &self.latency
    }

    pub fn reset_latency(&mut self) {
        self.latency();
        self.latency = Latency::default();
    }

    fn worker(&mut self, id: WorkerId) -> &mut Handle {
        &mut self.workers[usize::from(id.0)]
    }

    fn uses_xdp(&self, network: NetworkId) -> bool {
        self.steerings.iter().any(|steering| steering.networks.contains(&network))
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        // A worker without a queue sends through one with a lower id, which must outlast it.
        self.workers.drain(..).rev().for_each(drop);
    }
}
