//! SIGHUP: the file's circuits and calls are read again.

use std::io;
use std::path::{Path, PathBuf};

use tokio::signal::unix::Signal;
use tokio::sync::oneshot;

use crate::live::Shared;
use crate::model::Settings;
use crate::{Config, ConfigFile};

/// A task of its own, so that a slow reload holds up neither other signals nor systemd's watchdog.
pub(crate) async fn serve(
    mut hangup: Signal,
    path: Option<PathBuf>,
    running: Config,
    gateway: Shared,
) -> io::Result<()> {
    while hangup.recv().await.is_some() {
        reload(path.as_deref(), &running, &gateway).await;
    }
    Ok(())
}

async fn reload(path: Option<&Path>, running: &Config, gateway: &Shared) {
    let Some(path) = path else {
        return tracing::warn!("there is no configuration file to reload");
    };
    if let Err(error) = try_reload(path, running, gateway).await {
        tracing::error!(cause = error.to_string(), "the reload is refused");
    }
}

async fn try_reload(path: &Path, running: &Config, gateway: &Shared) -> anyhow::Result<()> {
    // The file may be on a disk that hangs, and a runtime that stops waits for its own threads.
    let (path, (to, outcome)) = (path.to_owned(), oneshot::channel());
    let read = move || ConfigFile::read(&path).and_then(|file| Ok((file.check()?, file)));
    std::thread::Builder::new().name("nbgw-reload".into()).spawn(move || drop(to.send(read())))?;
    let (new, file) = outcome.await??;
    let config =
        Settings { circuits: new.model.circuits, calls: new.model.calls, ..running.model.clone() };
    let done = gateway.with(|gateway| gateway.reload(&config)).map_err(|e| file.locate(e))?;
    if new.fixed_part != running.fixed_part {
        tracing::warn!("changes outside [[circuit]] and [[call]] take effect at the next start");
    }
    tracing::info!(
        circuits_added = done.new_circuits.len(),
        circuits_changed = done.changed_circuits.len(),
        circuits_deleted = done.deleted_circuits.len(),
        calls_added = done.new_calls.len(),
        calls_ended = done.ended_calls.len(),
        "reloaded"
    );
    Ok(())
}
