//! The gateway on real workers, shared among the front ends.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use nbgw_engine::{Command, Directory, Nanos, NetworkId, WorkerId};
use nbgw_io::{Dataplane, Interface, Pulse, Report};
use nbgw_signalling::{Counts, ipbcp};
use nbgw_wire::ids::Port;
use tokio::sync::Notify;

use crate::alarm::{Alarm, watch};
use crate::descriptors::Descriptors;
use crate::model::{Backend, Binding, Call, CallId, Circuit, PortUsage};
use crate::state::{self, Keeper};
use crate::turns::Turns;
use crate::{Config, Error, ErrorKind, Gateway, Network, Result};

/// RTCP is sent in batches of about this size, so that no thread is woken for each packet.
const REPORTS_AT_ONCE: u64 = 64;
const SHORTEST_WAIT: Nanos = Nanos::from_millis(10);
const LONGEST_DELAY: Nanos = Nanos::from_millis(100);

/// Calls or circuits that a walk visits before it looks whether its turn is over.
const VISITS_PER_STEP: usize = 16;

pub(crate) struct Live {
    directory: Arc<Directory>,
    pub(crate) dataplane: Dataplane,
    descriptors: Descriptors,
    pub(crate) pulses: Vec<Pulse>,
    /// What the capture that runs is of.
    pub(crate) capturing: Option<String>,
    pub(crate) started: Nanos,
}

impl Live {
    /// Starts the workers, and fills in what `config` leaves to the machine.
    pub(crate) fn start(config: &mut Config) -> Result<Self> {
        for (index, network) in config.networks.iter_mut().enumerate() {
            let here = |error: Error| error.at_item("network", index);
            let link_mtu = match &network.interface {
                Some(name) => {
                    let interface = Interface::query(name);
                    Some(interface.map_err(|error| here(convert(&error).at("interface")))?.mtu)
                }
                None => Interface::mtu_of_address(network.address),
            };
            link_mtu.map_or(Ok(()), |mtu| network.fit_to_link(mtu)).map_err(here)?;
        }
        let workers = config.workers.map_or_else(|| config.io.default_workers(), Ok);
        let directory = Directory::new(config.layout(workers.map_err(|error| convert(&error))?));
        let dataplane = Dataplane::start(&config.io, directory.clone());
        let dataplane = dataplane.map_err(|error| place(&error, config))?;
        let descriptors = Descriptors::new(&config.networks);
        let pulses = dataplane.pulses();
        Ok(Self {
            directory,
            dataplane,
            descriptors,
            pulses,
            capturing: None,
            started: nbgw_io::now(),
        })
    }
}

fn convert(error: &nbgw_io::Error) -> Error {
    let kind = match error {
        nbgw_io::Error::System { .. } | nbgw_io::Error::OpenFiles { .. } => ErrorKind::Exhausted,
        nbgw_io::Error::AddressInUse { .. } => ErrorKind::PortInUse,
        _ => ErrorKind::InvalidValue,
    };
    let (cause, remedy) = error.cause_and_remedy();
    Error::new(kind, cause, remedy)
}

/// Points a start-up error at the key that it is about, where there is one.
fn place(error: &nbgw_io::Error, config: &Config) -> Error {
    use nbgw_io::Error::{AddressInUse, AddressNotLocal, Core, PrivilegedPort};
    if let Core { core, .. } = error {
        let table = if config.io.cores.contains(core) { "dataplane" } else { "transcoding" };
        return convert(error).at("cores").at(table);
    }
    let text = error.to_string();
    let key_in = |network: &Network| match error {
        AddressNotLocal { address } => (network.address == *address).then_some("address"),
        AddressInUse { address } | PrivilegedPort { address } => {
            let is_mux = network.mux_ports.contains(Port(address.port()));
            (network.address == address.ip()).then_some(if is_mux { "mux_port" } else { "ports" })
        }
        // An error of XDP starts with its interface's name.
        _ => {
            let rest = text.strip_prefix(network.interface.as_deref()?)?;
            rest.starts_with([':', ' ']).then_some("interface")
        }
    };
    let mut networks = config.networks.iter().enumerate();
    match networks.find_map(|(index, network)| Some((index, key_in(network)?))) {
        Some((index, key)) => convert(error).at(key).at_item("network", index),
        None => convert(error),
    }
}

/// Names a worker that has not gone round its loop for a second. `None` if all are healthy.
pub(crate) fn worker_fault(pulses: &[Pulse]) -> Option<String> {
    let stuck = pulses.iter().find(|pulse| pulse.is_stuck())?;
    Some(format!("{} is stuck or dead", stuck.name()))
}

fn ports(binding: Binding) -> nbgw_io::Binding {
    match binding.usage {
        PortUsage::Block => nbgw_io::Binding::Bearer(binding.network, binding.port),
        PortUsage::Pseudowire => nbgw_io::Binding::Circuit(binding.network, binding.port),
    }
}

impl Backend for Live {
    fn directory(&self) -> &Directory {
        &self.directory
    }

    fn now(&self) -> Nanos {
        nbgw_io::now()
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn bind(&mut self, binding: Binding) -> Result<()> {
        self.descriptors.take(binding)?;
        self.dataplane.bind(ports(binding), binding.worker).map_err(|error| {
            self.descriptors.give_back(binding);
            convert(&error).at("local_port")
        })
    }

    fn unbind(&mut self, binding: Binding) {
        self.descriptors.give_back(binding);
        self.dataplane.unbind(ports(binding), binding.worker);
    }

    fn expect_peer(&self, network: NetworkId, peer: IpAddr) {
        self.dataplane.expect_peer(network, peer);
    }

    fn load_percent(&self, worker: WorkerId) -> u8 {
        self.pulses[usize::from(worker.0)].load_percent()
    }

    fn fault(&self) -> Option<String> {
        worker_fault(&self.pulses)
    }

    fn submit(&mut self, command: Command) {
        self.dataplane.submit(command);
    }
}

/// A front end's handle on the running gateway. All front ends run on one thread, so the lock is
/// never contended.
#[derive(Clone)]
pub(crate) struct Shared(Arc<Inner>);

/// For the metrics.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reloads {
    pub done: u64,
    pub failed: u64,
    /// Whether the gateway is not as its file says, as far as a reload can make it so.
    pub last_failed: bool,
    pub keys_awaiting_restart: usize,
}

/// What the front ends show to one another.
pub(crate) struct Signalling {
    pub mgcp: Counts,
    pub h248: Counts,
    pub ipbcp: ipbcp::Settings,
}

struct Inner {
    signalling: Signalling,
    running: Mutex<Running>,
    reloads: Mutex<Reloads>,
    turns: Turns,
    timers_changed: Notify,
    draining: Notify,
}

struct Running {
    gateway: Gateway<Live>,
    keeper: Option<Keeper>,
}

impl Shared {
    pub(crate) fn new(
        gateway: Gateway<Live>,
        keeper: Option<Keeper>,
        ipbcp: ipbcp::Settings,
    ) -> Self {
        let signalling = Signalling { mgcp: Counts::default(), h248: Counts::default(), ipbcp };
        let running = Mutex::new(Running { gateway, keeper });
        Self(Arc::new(Inner {
            signalling,
            running,
            reloads: Mutex::default(),
            turns: Turns::new(),
            timers_changed: Notify::new(),
            draining: Notify::new(),
        }))
    }

    pub(crate) fn signalling(&self) -> &Signalling {
        &self.0.signalling
    }

    pub(crate) fn reloads(&self) -> MutexGuard<'_, Reloads> {
        self.0.reloads.lock().expect("a panic ends the process")
    }

    /// The calls and the circuits of the journal that wait for another start.
    pub(crate) fn unrestored(&self) -> (usize, usize) {
        self.with_keeper(|_, keeper| keeper.as_ref().map(Keeper::unrestored).unwrap_or_default())
    }

    /// Due before each short step of work that is less urgent than signalling.
    pub(crate) async fn take_turn(&self) {
        self.0.turns.take().await;
    }

    /// Visits the calls after `after` in turns with signalling, which may change them meanwhile.
    pub(crate) async fn walk_calls(
        &self,
        mut after: Option<CallId>,
        mut visit: impl FnMut(&Gateway<Live>, CallId, &Call) -> ControlFlow<()>,
    ) {
        let step = |gateway: &Gateway<Live>| {
            let mut calls = gateway.calls(after);
            for _ in 0..VISITS_PER_STEP {
                let Some((id, call)) = calls.next() else { return ControlFlow::Break(()) };
                after = Some(id);
                visit(gateway, id, call)?;
            }
            ControlFlow::Continue(())
        };
        self.walk(step).await;
    }

    /// The same for circuits.
    pub(crate) async fn walk_circuits(
        &self,
        mut after: Option<String>,
        mut visit: impl FnMut(&Gateway<Live>, &Circuit) -> ControlFlow<()>,
    ) {
        let step = |gateway: &Gateway<Live>| {
            let start = after.take();
            let mut circuits = gateway.circuits(start.as_deref());
            for _ in 0..VISITS_PER_STEP {
                let Some(circuit) = circuits.next() else { return ControlFlow::Break(()) };
                after = Some(circuit.name().to_owned());
                visit(gateway, circuit)?;
            }
            ControlFlow::Continue(())
        };
        self.walk(step).await;
    }

    async fn walk(&self, mut step: impl FnMut(&Gateway<Live>) -> ControlFlow<()>) {
        while step(&self.0.running.lock().expect("a panic ends the process").gateway).is_continue()
        {
            self.take_turn().await;
        }
    }

    /// Runs `action`, writes what it changed to the journal, and wakes the workers for whatever it
    /// ordered. No reply may leave from within it.
    pub(crate) fn with<T>(&self, action: impl FnOnce(&mut Gateway<Live>) -> T) -> T {
        self.with_keeper(|gateway, _| action(gateway))
    }

    fn with_keeper<T>(
        &self,
        action: impl FnOnce(&mut Gateway<Live>, &mut Option<Keeper>) -> T,
    ) -> T {
        let Inner { running, timers_changed, draining, .. } = &*self.0;
        let Running { gateway, keeper } = &mut *running.lock().expect("a panic ends the process");
        let deadlines =
            |gateway: &Gateway<Live>| gateway.deadlines().map(|due| due.unwrap_or(Nanos(u64::MAX)));
        let before = deadlines(gateway);
        let result = action(gateway, keeper);
        if let Some(keeper) = keeper {
            keeper.save(gateway);
        }
        gateway.backend_mut().dataplane.wake();
        if deadlines(gateway).into_iter().zip(before).any(|(now, before)| now < before) {
            timers_changed.notify_one();
        }
        if gateway.is_draining() {
            draining.notify_one();
        }
        result
    }

    pub(crate) async fn until_draining(&self) {
        while !self.with(|gateway| gateway.is_draining()) {
            self.0.draining.notified().await;
        }
    }

    pub(crate) async fn serve_journal(self) -> std::io::Result<()> {
        let mut ticks = tokio::time::interval(state::TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.take_turn().await;
            self.with_keeper(|gateway, keeper| keeper.as_mut().map(|keeper| keeper.tick(gateway)));
            while self
                .with_keeper(|it, keeper| keeper.as_mut().is_some_and(|keeper| keeper.sweep(it)))
            {
                self.take_turn().await;
            }
        }
    }

    pub(crate) fn close_journal(&self) -> anyhow::Result<()> {
        self.with_keeper(|gateway, keeper| keeper.take().map_or(Ok(()), |it| it.close(gateway)))
    }

    pub(crate) async fn serve_timers(self) -> std::io::Result<()> {
        let alarm = Alarm::new()?;
        loop {
            self.take_turn().await;
            let [due, batch] = self.with(|gateway| {
                gateway.handle_timeout();
                let deadlines = [
                    gateway.poll_deadline(),
                    gateway.batch_deadline(REPORTS_AT_ONCE, LONGEST_DELAY),
                ];
                deadlines.map(|due| due.map_or(Nanos(u64::MAX), |due| due - nbgw_io::now()))
            });
            if due == Nanos(0) {
                continue;
            }
            alarm.set(Duration::from_nanos(batch.max(SHORTEST_WAIT).0))?;
            tokio::select! {
                rung = alarm.rung() => rung?,
                () = self.0.timers_changed.notified() => {}
            }
        }
    }

    pub(crate) async fn serve_workers(self) -> std::io::Result<()> {
        let fd = self.with(|gateway| watch(gateway.backend().dataplane.readiness()))?;
        let mut last_batch = Instant::now();
        loop {
            fd.readable().await?.clear_ready();
            self.with(take_reports);
            // Reports that are due go now, which saves waking for them, but still in batches.
            if last_batch.elapsed() >= Duration::from_nanos(LONGEST_DELAY.0 / 2) {
                last_batch = Instant::now();
                self.0.timers_changed.notify_one();
            }
            // A flood of RTCP must not keep requests waiting.
            tokio::task::yield_now().await;
        }
    }
}

fn take_reports(gateway: &mut Gateway<Live>) {
    let (mut events, mut packets) = (Vec::new(), Vec::new());
    gateway.backend_mut().dataplane.drain(|report| match report {
        Report::Event(event) => events.push(event),
        Report::Rtcp { bearer, arrived, packet } => {
            packets.push((bearer, arrived, packet.to_vec()))
        }
    });
    events.into_iter().for_each(|event| gateway.handle_event(event));
    for (bearer, arrived, packet) in packets {
        gateway.handle_rtcp(bearer, arrived, &packet);
    }
}
