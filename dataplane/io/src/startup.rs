//! Acquires everything that the workers need, shares it out, and starts them.

use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nbgw_engine::{Directory, NetworkId, NetworkSpec, WorkerId};
use nbgw_wire::ethernet::Tags;
use nbgw_wire::ids::Port;
use nix::sys::resource::Resource;

use crate::codec_thread::{CodecThread, spare_cores};
use crate::dataplane::Steering;
use crate::doorbell::Doorbell;
use crate::handle::Handle;
use crate::hops::{Resolver, Site};
use crate::mailbox::{self, ControlEnd, Shared};
use crate::settings::allowed_cores;
use crate::sockets::{self, RawSender, Sockets, Token, Watchlist};
use crate::sys::on_core;
use crate::uplink::Home;
use crate::watch::{UplinkWatch, Watch};
use crate::worker::{self, Exit, Inlet, Local, Mesh, Parts};
use crate::xdp;
use crate::{Dataplane, Error, IoMode, Latency, QueueStatus, Settings, Uplink, XdpMode};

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
    /// By worker.
    cores: &'a [Option<usize>],
    /// By network, as is `homes`.
    uplinks: &'a [Option<Uplink>],
    homes: &'a [Home],
    plans: Vec<Plan>,
    steerings: Vec<Steering>,
    watches: Vec<UplinkWatch>,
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
    let (plans, codec_meshes) = plans(settings, &directory, &cores, &doorbell, &codec_threads)?;
    let codec_threads = codec_threads.into_iter().zip(codec_meshes);
    let codec_threads = start_codec_threads(settings, &directory, &cores, codec_threads)?;
    let uplinks = settings.networks.iter().map(|it| it.interface.as_deref().map(Uplink::query));
    let uplinks = uplinks.map(Option::transpose).collect::<Result<Vec<_>, _>>()?;
    let find =
        |(spec, uplink): (&NetworkSpec, &Option<_>)| Home::find(spec.address, uplink.as_ref());
    let homes: Vec<Home> = networks.iter().zip(&uplinks).map(find).collect();
    let mut startup = Startup {
        settings,
        networks,
        cores: &cores,
        uplinks: &uplinks,
        homes: &homes,
        plans,
        steerings: Vec::new(),
        watches: Vec::new(),
        sites: vec![None; networks.len()],
    };
    for (index, uplink) in uplinks.iter().enumerate() {
        match uplink {
            None => startup.open_on_sockets(index)?,
            Some(uplink) if startup.sites[index].is_none() => startup.open_uplink(uplink)?,
            Some(_) => {}
        }
    }
    let Startup { mut plans, steerings, watches, sites, .. } = startup;
    let (watch, troubles) = Watch::new(watches, directory.clone());
    let mut next_hops = None;
    if !steerings.is_empty() {
        let (resolver, mut askers) = Resolver::start(sites, plans.len() + 1, watch)?;
        plans.iter_mut().for_each(|plan| plan.parts.asker = askers.pop());
        next_hops = askers.pop().map(|asker| (resolver, asker.into()));
    }
    if uplinks.iter().any(Option::is_none) {
        let sockets = QueueStatus {
            mode: IoMode::Udp,
            interface: None,
            queue: 0,
            attach: None,
            fallback: None,
        };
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
        homes,
        steerings,
        troubles,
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
    cores: &[Option<usize>],
    control: &Arc<Doorbell>,
    codec_threads: &[Arc<Shared>],
) -> Result<(Vec<Plan>, Vec<Mesh>), Error> {
    let layout = directory.layout();
    let mailboxes =
        cores.iter().map(|core| on_core(*core, mailbox::new)).collect::<Result<Vec<_>, _>>()?;
    let shared: Vec<_> = mailboxes.iter().map(|(end, _)| end.shared.clone()).collect();
    let mut meshes = worker::mesh(&shared, codec_threads)?;
    let codec_meshes = meshes.split_off(shared.len());
    let mut plans = Vec::new();
    for ((id, (mailbox, worker_end)), mesh) in (0..layout.workers).zip(mailboxes).zip(meshes) {
        let watchlist = Arc::new(Watchlist::new()?);
        let sockets = || Sockets::new(layout.networks.len(), watchlist.clone());
        let parts = Parts {
            id: WorkerId(id),
            directory: directory.clone(),
            waiting: settings.waiting,
            inlets: Vec::new(),
            transmitters: Vec::new(),
            exits: layout.networks.iter().map(|_| Exit::Sockets).collect(),
            asker: None,
            sockets: on_core(cores[usize::from(id)], sockets),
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
    /// Any worker may send from a multiplex port; the first whose port it is receives.
    fn open_on_sockets(&mut self, index: usize) -> Result<(), Error> {
        let (home, ports) = (self.homes[index], self.networks[index].mux_ports);
        if ports.first().is_none() {
            // Shows now, and not at the first call, whether the address is ours.
            return sockets::open(home, Port(0)).map(drop);
        }
        // Networks with one port each take turns.
        let first_receiver = if ports.iter().count() == 1 { index } else { 0 };
        for (place, port) in ports.iter().enumerate() {
            let token = Token { network: NetworkId(index as u8), port };
            let socket = sockets::open_trunk(home, port)?;
            let receiver = (first_receiver + place) % self.plans.len();
            for (_, plan) in self.plans.iter_mut().enumerate().filter(|(at, _)| *at != receiver) {
                let shared = socket.try_clone().map_err(Error::system("share a socket"))?;
                plan.parts.sockets.insert_trunk(token, shared);
            }
            self.plans[receiver].receive_from(token, socket)?;
        }
        Ok(())
    }

    fn open_uplink(&mut self, uplink: &Uplink) -> Result<(), Error> {
        let (locals, mode) = self.networks_on(uplink)?;
        let addresses: Vec<IpAddr> = locals.iter().map(|local| local.address).collect();
        let networks: Vec<NetworkId> = locals.iter().map(|local| local.network).collect();
        let open = |nic| xdp::open(nic, &addresses, mode, self.settings.waiting, self.cores);
        let (programs, queues): (Vec<_>, _) =
            uplink.nics.iter().map(open).collect::<Result<_, _>>()?;
        let indices = || networks.iter().map(|network| usize::from(network.0));
        let _open_filter = self.open_vlan_filter(uplink, indices());
        let mut steering = Steering { networks: networks.clone(), programs, _open_filter };
        let collector =
            |at: usize| sockets::open_collector(self.homes[at], *self.networks[at].ports.start());
        let collectors = indices().map(collector).collect::<Result<Vec<_>, _>>()?;
        steering.programs[0]
            .collect_into(&collectors.iter().map(AsFd::as_fd).collect::<Vec<_>>())?;
        for (local, collector) in locals.iter().zip(collectors) {
            let index = usize::from(local.network.0);
            let (network, home) = (&self.networks[index], self.homes[index]);
            for port in network.mux_ports.iter() {
                sockets::check_free(home, port)?;
                steering.steer(local.address, port..=port, true)?;
            }
            steering.steer(local.address, network.ports.clone(), true)?;
            self.plans[0].receive_from(Token::collector(local.network), collector)?;
            self.sites[index] =
                Some(Site { home, uplink: uplink.interface.index, tags: local.tags });
        }
        self.steerings.push(steering);
        let gauges = self.share_out(uplink, queues, &locals)?;
        self.watches.push(UplinkWatch::new(uplink.clone(), networks, gauges));
        Ok(())
    }

    fn open_vlan_filter(
        &self,
        uplink: &Uplink,
        networks: impl Iterator<Item = usize>,
    ) -> Option<socket2::Socket> {
        let mut vlans = networks.filter_map(|index| self.settings.networks[index].vlan);
        let (name, vlan) = (&uplink.interface.name, vlans.find(|id| !uplink.has_vlan_device(*id))?);
        let (vlan, lifted) = (vlan.get(), uplink.lift_vlan_filter());
        let effect = match &lifted {
            Ok(_) => "it is made promiscuous to receive that".into(),
            Err(cause) => format!("the NIC may drop its frames (cannot be promiscuous: {cause})"),
        };
        tracing::warn!(
            "{name} has no device for VLAN {vlan}, so {effect}; \
             remedy: ip link add link {name} name vlan{vlan} type vlan id {vlan}"
        );
        lifted.ok()
    }

    fn networks_on(&self, uplink: &Uplink) -> Result<(Vec<Local>, XdpMode), Error> {
        let all = || (0..=u8::MAX).zip(self.settings.networks.iter().zip(self.networks));
        let is_here = |id: u8| {
            let other = self.uplinks[usize::from(id)].as_ref();
            other.is_some_and(|other| other.interface.index == uplink.interface.index)
        };
        let (mut locals, mut mode) = (Vec::new(), XdpMode::Auto);
        for (id, (settings, spec)) in all().filter(|(id, _)| is_here(*id)) {
            let address = spec.address;
            if all().any(|(other, (_, spec))| other != id && spec.address == address) {
                return Err(Error::AddressShared { address });
            }
            match (mode, settings.mode) {
                (XdpMode::Auto, demanded) => mode = demanded,
                (_, demanded) if demanded == mode || demanded == XdpMode::Auto => {}
                _ => return Err(Error::ModeConflict { interface: uplink.interface.name.clone() }),
            }
            locals.push(Local {
                address,
                network: NetworkId(id),
                tags: settings.vlan.map_or(Tags::NONE, Tags::customer),
            });
        }
        Ok((locals, mode))
    }

    /// Deals each NIC's queues out in turn, and gives their gauges. A worker sends on its first
    /// queue of each, or else by one that has those.
    fn share_out(
        &mut self,
        uplink: &Uplink,
        queues: Vec<Vec<xdp::Queue>>,
        locals: &[Local],
    ) -> Result<Vec<Vec<xdp::Gauge>>, Error> {
        // Queues that a driver has opened for XDP alone do not send for a socket.
        let usable =
            uplink.nics.iter().zip(&queues).map(|(nic, all)| all.len().min(nic.queues as usize));
        let workers = self.plans.len();
        let senders = usable.fold(workers, usize::min);
        for (worker, plan) in self.plans.iter_mut().enumerate() {
            for &Local { address, network, .. } in locals {
                let index = usize::from(network.0);
                plan.parts.exits[index] = if worker < senders {
                    let detour = RawSender::open(self.homes[index], &uplink.interface.name)?;
                    Exit::Queue {
                        first_transmitter: plan.parts.transmitters.len(),
                        address,
                        detour,
                    }
                } else {
                    Exit::Colleague(WorkerId((worker % senders) as u8))
                };
            }
        }
        let mut deal = |(number, queue): (usize, xdp::Queue)| {
            let plan = &mut self.plans[number % workers];
            plan.queues.push(queue.status);
            plan.parts.inlets.push(Inlet { receiver: queue.receiver, locals: locals.into() });
            if number < senders {
                plan.parts.transmitters.push(queue.transmitter);
            }
            queue.gauge
        };
        Ok(queues
            .into_iter()
            .map(|all| all.into_iter().enumerate().map(&mut deal).collect())
            .collect())
    }
}
