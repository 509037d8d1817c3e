//! Acquires everything that the workers need, shares it out, and starts them.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nbgw_engine::{Directory, NetworkId, NetworkSpec, WorkerId};
use nbgw_wire::ethernet::Tags;
use nix::sys::resource::Resource;

use crate::codec_thread::{CodecThread, spare_cores};
use crate::doorbell::Doorbell;
use crate::handle::Handle;
use crate::hops::{Resolver, Site};
use crate::mailbox::{self, ControlEnd, Shared};
use crate::settings::allowed_cores;
use crate::sockets::{self, RawSender, Sockets, Token, Watchlist};
use crate::worker::{self, Exit, Inlet, Local, Mesh, Parts};
use crate::xdp::{self, Program};
use crate::{Dataplane, Error, Interface, IoMode, Latency, QueueStatus, Settings, XdpMode};

/// A worker that has not started yet.
struct Plan {
    parts: Parts,
    mailbox: ControlEnd,
    queues: Vec<QueueStatus>,
}

impl Plan {
    fn receive_from(&mut self, token: Token, socket: OwnedFd) -> Result<(), Error> {
        self.parts.watchlist.add(token, &socket)?;
        self.parts.sockets.insert_trunk(token, socket);
        Ok(())
    }
}

struct Startup<'a> {
    settings: &'a Settings,
    networks: &'a [NetworkSpec],
    plans: Vec<Plan>,
    programs: Vec<Program>,
    program_of: Vec<Option<usize>>,
    sites: Vec<Option<Site>>,
}

pub(crate) fn start(settings: &Settings, directory: Arc<Directory>) -> Result<Dataplane, Error> {
    let networks = &directory.layout().networks;
    assert_eq!(settings.networks.len(), networks.len(), "settings for each network");
    let cores = cores(settings, directory.layout().workers.into())?;
    crate::sys::raise_limit(Resource::RLIMIT_NOFILE);
    let doorbell = Arc::new(Doorbell::new()?);
    let codec_threads = directory.layout().codec_threads().map(|_| Shared::new());
    let codec_threads = codec_threads.collect::<Result<Vec<_>, _>>()?;
    let (plans, codec_meshes) = plans(settings, &directory, &doorbell, &codec_threads)?;
    let codec_threads = codec_threads.into_iter().zip(codec_meshes);
    let codec_threads = start_codec_threads(settings, &directory, &cores, codec_threads)?;
    let mut startup = Startup {
        settings,
        networks,
        plans,
        programs: Vec::new(),
        program_of: vec![None; networks.len()],
        sites: vec![None; networks.len()],
    };
    for (index, network) in settings.networks.iter().enumerate() {
        match &network.interface {
            None => startup.open_on_sockets(index)?,
            Some(name) if startup.program_of[index].is_none() => startup.open_interface(name)?,
            Some(_) => {}
        }
    }
    let Startup { mut plans, programs, program_of, sites, .. } = startup;
    let mut next_hops = None;
    if !programs.is_empty() {
        let (resolver, mut askers) = Resolver::start(sites, plans.len() + 1)?;
        plans.iter_mut().for_each(|plan| plan.parts.asker = askers.pop());
        next_hops = askers.pop().map(|asker| (resolver, asker.into()));
    }
    if program_of.contains(&None) {
        let sockets = QueueStatus { mode: IoMode::Udp, interface: None, queue: 0, attach: None };
        plans.iter_mut().for_each(|plan| plan.queues.push(sockets.clone()));
    }
    let spawn =
        |(plan, core): (Plan, _)| Handle::spawn(plan.parts, plan.mailbox, core, plan.queues);
    let workers = plans.into_iter().zip(cores.clone()).map(spawn).collect::<Result<_, _>>()?;
    give_way_to_workers(&cores);
    Ok(Dataplane {
        workers,
        codec_threads,
        directory,
        programs,
        program_of,
        next_hops,
        doorbell,
        latency: Latency::default(),
    })
}

fn start_codec_threads(
    settings: &Settings,
    directory: &Arc<Directory>,
    of_workers: &[Option<usize>],
    threads: impl Iterator<Item = (Arc<Shared>, Mesh)>,
) -> Result<Vec<CodecThread>, Error> {
    let mut listed = settings.codec_cores.iter().cycle();
    let spawn = |(id, (shared, mesh))| {
        let cores = listed.next().map_or_else(|| spare_cores(of_workers), |core| vec![*core]);
        CodecThread::spawn(id, directory.clone(), mesh, shared, cores)
    };
    directory.layout().codec_threads().zip(threads).map(spawn).collect()
}

/// Where control has no core but the workers', a burst of requests would take half of one, and
/// calls would lose frames. Against a worker that needs the core, this leaves control a seventh.
fn give_way_to_workers(of_workers: &[Option<usize>]) {
    const STEPS: i32 = 8;
    if allowed_cores().iter().all(|core| of_workers.contains(&Some(*core))) {
        crate::sys::lower_priority(STEPS);
    }
}

/// The core of each worker.
fn cores(settings: &Settings, workers: usize) -> Result<Vec<Option<usize>>, Error> {
    let allowed = allowed_cores();
    // Isolated cores are outside the inherited mask, yet may be asked for: only trying tells.
    let can_use = |id| {
        std::thread::spawn(move || core_affinity::set_for_current(core_affinity::CoreId { id }))
            .join()
            .unwrap_or(false)
    };
    if let Some(&core) = settings
        .cores
        .iter()
        .chain(&settings.codec_cores)
        .find(|core| **core >= libc::CPU_SETSIZE as usize || !can_use(**core))
    {
        return Err(Error::Core { core, allowed });
    }
    let mut cores = settings.cores.clone();
    if cores.is_empty() && settings.networks.iter().any(|network| network.interface.is_some()) {
        cores = allowed.into_iter().rev().collect();
    }
    let mut cores = cores.into_iter().cycle();
    Ok((0..workers).map(|_| cores.next()).collect())
}

/// Also gives the meshes of the codec threads.
fn plans(
    settings: &Settings,
    directory: &Arc<Directory>,
    control: &Arc<Doorbell>,
    codec_threads: &[Arc<Shared>],
) -> Result<(Vec<Plan>, Vec<Mesh>), Error> {
    let layout = directory.layout();
    let mailboxes = (0..layout.workers).map(|_| mailbox::new()).collect::<Result<Vec<_>, _>>()?;
    let shared: Vec<_> = mailboxes.iter().map(|(end, _)| end.shared.clone()).collect();
    let mut meshes = worker::mesh(&shared, codec_threads)?;
    let codec_meshes = meshes.split_off(shared.len());
    let mut plans = Vec::new();
    for ((id, (mailbox, worker_end)), mesh) in (0..layout.workers).zip(mailboxes).zip(meshes) {
        let watchlist = Arc::new(Watchlist::new()?);
        let parts = Parts {
            id: WorkerId(id),
            directory: directory.clone(),
            waiting: settings.waiting,
            inlets: Vec::new(),
            transmitters: Vec::new(),
            exits: layout.networks.iter().map(|_| Exit::Sockets).collect(),
            asker: None,
            sockets: Sockets::new(layout.networks.len(), watchlist.clone()),
            watchlist,
            mesh,
            mailbox: worker_end,
            control: control.clone(),
        };
        plans.push(Plan { parts, mailbox, queues: Vec::new() });
    }
    Ok((plans, codec_meshes))
}

impl Startup<'_> {
    /// Every worker sends from the multiplex port; one receives.
    fn open_on_sockets(&mut self, index: usize) -> Result<(), Error> {
        let network = &self.networks[index];
        let Some(port) = network.mux_port else {
            // Shows now, and not at the first call, whether the address is ours.
            return sockets::open(SocketAddr::new(network.address, 0)).map(drop);
        };
        let token = Token { network: NetworkId(index as u8), port };
        let socket = sockets::open_trunk(SocketAddr::new(network.address, port.0))?;
        let receiver = index % self.plans.len();
        for (_, plan) in self.plans.iter_mut().enumerate().filter(|(worker, _)| *worker != receiver)
        {
            plan.parts
                .sockets
                .insert_trunk(token, socket.try_clone().map_err(Error::system("share a socket"))?);
        }
        self.plans[receiver].receive_from(token, socket)
    }

    fn open_interface(&mut self, name: &str) -> Result<(), Error> {
        let interface = Interface::query(name)?;
        let (locals, mode) = self.networks_on(name)?;
        let addresses: Vec<IpAddr> = locals.iter().map(|local| local.address).collect();
        let (mut program, queues) = xdp::open(&interface, &addresses, mode, self.settings.waiting)?;
        let collector = |local: &Local| {
            let first_port = self.networks[usize::from(local.network.0)].ports.start();
            sockets::open_collector(SocketAddr::new(local.address, first_port.0))
        };
        let collectors = locals.iter().map(collector).collect::<Result<Vec<_>, _>>()?;
        program.collect_into(&collectors.iter().map(AsFd::as_fd).collect::<Vec<_>>())?;
        for (local, collector) in locals.iter().zip(collectors) {
            let index = usize::from(local.network.0);
            let network = &self.networks[index];
            if let Some(port) = network.mux_port {
                sockets::check_free(SocketAddr::new(local.address, port.0))?;
                program.steer(local.address, port..=port, true)?;
            }
            program.steer(local.address, network.ports.clone(), true)?;
            self.plans[0].receive_from(Token::collector(local.network), collector)?;
            self.program_of[index] = Some(self.programs.len());
            self.sites[index] = Some(Site {
                address: local.address,
                interface: interface.clone(),
                tags: local.tags,
            });
        }
        self.programs.push(program);
        self.share_out(name, queues, &locals)
    }

    fn networks_on(&self, interface: &str) -> Result<(Vec<Local>, XdpMode), Error> {
        let all = || (0..=u8::MAX).zip(self.settings.networks.iter().zip(self.networks));
        let (mut locals, mut mode) = (Vec::new(), XdpMode::Auto);
        for (id, (settings, spec)) in
            all().filter(|(_, (settings, _))| settings.interface.as_deref() == Some(interface))
        {
            let address = spec.address;
            if all().any(|(other, (_, spec))| other != id && spec.address == address) {
                return Err(Error::AddressShared { address });
            }
            match (mode, settings.mode) {
                (XdpMode::Auto, demanded) => mode = demanded,
                (_, demanded) if demanded == mode || demanded == XdpMode::Auto => {}
                _ => return Err(Error::ModeConflict { interface: interface.into() }),
            }
            locals.push(Local {
                address,
                network: NetworkId(id),
                tags: settings.vlan.map_or(Tags::NONE, Tags::customer),
            });
        }
        Ok((locals, mode))
    }

    /// Deals the queues out in turn. A worker sends on its first, or else by one that has a queue.
    fn share_out(
        &mut self,
        interface: &str,
        queues: Vec<xdp::Queue>,
        locals: &[Local],
    ) -> Result<(), Error> {
        let (count, workers) = (queues.len(), self.plans.len());
        for (number, queue) in queues.into_iter().enumerate() {
            let plan = &mut self.plans[number % workers];
            plan.queues.push(queue.status);
            plan.parts.inlets.push(Inlet { receiver: queue.receiver, locals: locals.into() });
            if number < workers {
                let transmitter = plan.parts.transmitters.len();
                plan.parts.transmitters.push(queue.transmitter);
                for &Local { address, network, .. } in locals {
                    let detour = RawSender::open(address, interface)?;
                    plan.parts.exits[usize::from(network.0)] =
                        Exit::Queue { transmitter, address, detour };
                }
            }
        }
        for (worker, plan) in self.plans.iter_mut().enumerate().skip(count) {
            for local in locals {
                plan.parts.exits[usize::from(local.network.0)] =
                    Exit::Colleague(WorkerId((worker % count) as u8));
            }
        }
        Ok(())
    }
}
