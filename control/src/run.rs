//! `nbgw run` and `nbgw check`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, anyhow};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::call_records::RecordFile;
use crate::http::{Access, Listener};
use crate::live::{Live, Shared};
use crate::model::Ending;
use crate::reload::Reloader;
use crate::signalling::{self, h248, mgcp};
use crate::state::{self, Keeper};
use crate::{Config, ConfigFile, Gateway, drain, health, log, privilege, systemd};

/// Runs the gateway until SIGINT, SIGTERM or the end of a drain.
pub fn run(path: Option<&Path>) -> anyhow::Result<()> {
    let file = path.map_or_else(|| Ok(ConfigFile::default()), ConfigFile::read)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.context("cannot start the control loop")?.block_on(serve(path, file))
}

async fn serve(path: Option<&Path>, file: ConfigFile) -> anyhow::Result<()> {
    let locate = |error| file.locate(error);
    let mut config = file.check()?;
    // While the signals have no handlers, they end a process whose files hang.
    let stamp = config.secrets.stamp();
    let credentials = config.secrets.read().map_err(locate)?;
    log::start(config.log_level, config.log_format);
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let hangup = signal(SignalKind::hangup())?;
    let mut drain_signal = signal(SignalKind::user_defined1())?;

    // Front ends take their addresses first, so that a second gateway fails before it sends.
    let manager = systemd::Manager::connect();
    privilege::become_user(&mut config).map_err(locate)?;
    let (api, address) = Listener::bind(config.listen.as_ref()).await.map_err(locate)?;
    let access = Access::new(credentials, &address);
    let h248 = match &config.h248 {
        Some(settings) => Some(h248::Server::bind(settings).await.map_err(locate)?),
        None => None,
    };
    let mgcp = mgcp::Listener::bind(config.mgcp.as_ref()).await.map_err(locate)?;
    let bound = h248.iter().map(h248::Server::address).chain(mgcp.iter().map(|it| it.address()));
    config.control_ports = signalling::with_aliases(bound.collect::<Result<_, _>>()?);
    let gateway = start(&mut config).map_err(locate)?;
    drop(file);
    crate::turns::keep_allocator_steady();
    let pulses = gateway.with(|gateway| gateway.backend().pulses.clone());
    health::start_watchdog(pulses.clone()).context("cannot start the watchdog")?;

    let mut tasks = JoinSet::new();
    tasks.spawn(gateway.clone().serve_workers());
    tasks.spawn(gateway.clone().serve_timers());
    if config.state_dir.is_some() {
        tasks.spawn(gateway.clone().serve_journal());
    }
    tasks.spawn(api.serve(gateway.clone(), access.clone()));
    let h248 = h248.map(|server| server.spawn(gateway.clone(), &mut tasks));
    if let Some(listener) = mgcp {
        tasks.spawn(listener.serve(gateway.clone()));
    }
    let scheme = if config.secrets.has_tls() { "https://" } else { "" };
    let reloader = Reloader::new(path, config, stamp, gateway.clone(), access);
    tasks.spawn(reloader.serve(hangup));

    log::announce(format!("nbgw is ready; its API is at {scheme}{address}"));
    let mut notifying = std::pin::pin!(manager.serve(&pulses));
    let outcome = loop {
        tokio::select! {
            () = &mut notifying => unreachable!("it never ends"),
            _ = interrupt.recv() => break Ok(()),
            _ = terminate.recv() => break Ok(()),
            _ = drain_signal.recv() => gateway.with(|gateway| gateway.set_draining(true)),
            () = drain::finished(&gateway) => break Ok(()),
            Some(ended) = tasks.join_next() => {
                break Err(anyhow!("the control loop failed: {ended:?}"));
            }
        }
    };
    manager.tell("STOPPING=1");
    // Peers and controllers are told nothing of a stop that the calls outlive.
    let hands_over =
        gateway.with(|it| it.is_keeping() && !(it.is_draining() && it.signalled_calls() == 0));
    if let Some(h248) = h248.filter(|_| !hands_over) {
        h248.leave().await;
    }
    tasks.shutdown().await;
    gateway.with(|gateway| stop(gateway, hands_over));
    let closed = gateway.close_journal().context("the journal is not complete");
    drop(gateway.with(|gateway| gateway.endings.file.take()));
    closed.and(outcome)
}

/// Starts the workers, with the calls of the journal and of the configuration.
fn start(config: &mut Config) -> crate::Result<Shared> {
    let mut keeper = config.state_dir.as_deref().map(Keeper::open).transpose()?;
    let records = config.call_records.as_deref().map(RecordFile::open).transpose()?;
    let (live, seed) = (Live::start(config)?, fastrand::u64(..));
    // A thread that control started before this would keep its capabilities.
    privilege::finish_start(config);
    log::LINES.start();
    let mut gateway = match &mut keeper {
        Some(keeper) => keeper.restore(config, live, seed)?,
        None => Gateway::start(config, live, seed)?,
    };
    gateway.endings.file = records.map(|file| Box::new(file) as _);
    (config.circuits, config.calls) = (Vec::new(), Vec::new());
    signalling::leave_ports_to_kernel(&mut gateway);
    announce(&mut gateway);
    let file_was_refused = keeper.as_ref().is_some_and(Keeper::file_was_refused);
    let shared = Shared::new(gateway, keeper, config.ipbcp);
    shared.reloads().last_failed = file_was_refused;
    // The journal gets where the streams have resumed.
    shared.with(|_| ());
    Ok(shared)
}

fn announce(gateway: &mut Gateway<Live>) {
    let dataplane = &mut gateway.backend_mut().dataplane;
    dataplane.settle();
    for worker in dataplane.status() {
        for queue in worker.queues {
            let (worker, interface, io) = (worker.worker.0, queue.interface, queue.mode.name());
            tracing::info!(worker, interface, queue = queue.queue, io, "serving");
        }
    }
}

/// Unless the next process takes the calls over, each peer gets its RTCP BYE.
fn stop(gateway: &mut Gateway<Live>, hands_over: bool) {
    if hands_over {
        return tracing::info!(
            calls = gateway.call_count(),
            "stopping; the calls stay in the journal"
        );
    }
    let calls: Vec<_> = gateway.calls(None).map(|(id, _)| id).collect();
    tracing::info!(calls = calls.len(), "stopping");
    for id in calls {
        gateway.end_call(id, Ending::Shutdown).expect("the call was just listed");
    }
    gateway.backend_mut().dataplane.settle();
}

/// Validates a configuration without opening a socket, and says what it holds.
pub fn check(path: &Path) -> anyhow::Result<()> {
    let file = ConfigFile::read(path)?;
    let config = file.check()?;
    for warning in state::forecast(&config) {
        writeln!(std::io::stderr(), "warning: {warning}")?;
    }
    let (networks, circuits, calls) =
        (config.networks.len(), config.circuits.len(), config.calls.len());
    let summary = format!("networks: {networks}, circuits: {circuits}, calls: {calls}");
    Ok(writeln!(std::io::stdout(), "{} is valid ({summary})", path.display())?)
}
