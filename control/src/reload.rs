//! SIGHUP: the file's circuits, calls and secrets are read again.
//!
//! Whatever takes long is done on another thread or in short steps, so signalling goes on.

use std::io;
use std::ops::ControlFlow::Continue;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::signal::unix::Signal;
use tokio::sync::oneshot;

use crate::api::Credentials;
use crate::config::Stamp;
use crate::http::Access;
use crate::live::Shared;
use crate::model::record::{Record, State};
use crate::model::{Difference, Settings, Step};
use crate::{Config, ConfigError, ConfigFile, Error};

pub(crate) struct Reloader {
    path: Option<PathBuf>,
    running: Arc<Config>,
    /// Of the secrets that are in use.
    stamp: Option<Stamp>,
    gateway: Shared,
    access: Access,
}

/// A file that is valid by itself.
struct Candidate {
    file: ConfigFile,
    /// The running gateway's, with the file's circuits and calls.
    settings: Settings,
    awaiting_restart: Vec<String>,
    stamp: Option<Stamp>,
    credentials: Result<Credentials, ConfigError>,
}

impl Reloader {
    pub(crate) fn new(
        path: Option<&Path>,
        running: Config,
        stamp: Option<Stamp>,
        gateway: Shared,
        access: Access,
    ) -> Self {
        Self { path: path.map(Into::into), running: Arc::new(running), stamp, gateway, access }
    }

    /// A task of its own, so that a slow reload holds up neither other signals nor the watchdog.
    pub(crate) async fn serve(mut self, mut hangup: Signal) -> io::Result<()> {
        while hangup.recv().await.is_some() {
            let Some(path) = self.path.clone() else {
                tracing::warn!("there is no configuration file to reload");
                continue;
            };
            let is_whole = self.reload(path).await.unwrap_or_else(|error| {
                tracing::error!(cause = error.to_string(), "the reload is refused");
                false
            });
            let reloads = &mut *self.gateway.reloads();
            *(if is_whole { &mut reloads.done } else { &mut reloads.failed }) += 1;
            reloads.last_failed = !is_whole;
        }
        Ok(())
    }

    /// An error has changed nothing. False if only a part could be done.
    async fn reload(&mut self, path: PathBuf) -> anyhow::Result<bool> {
        let running = self.running.clone();
        let candidate = Arc::new(aside(move || Candidate::read(&path, &running)).await??);
        let outcome = self.take_up(&candidate).await;
        // Even freeing a large file takes milliseconds.
        aside(move || drop(candidate)).await?;
        outcome
    }

    async fn take_up(&mut self, candidate: &Arc<Candidate>) -> anyhow::Result<bool> {
        let settings = &candidate.settings;
        // From here on, no allocation takes a port that the rehearsal will find free.
        self.take_steps(settings, (0..settings.calls.len()).map(Step::SparePorts)).await;
        let (records, workers) = (self.records().await, self.gateway.with(|it| it.workers()));
        let copy = candidate.clone();
        let rehearse = move || {
            let mut state = State::default();
            for block in records {
                let records = serde_json::Deserializer::from_slice(&block).into_iter();
                records.for_each(|record| state.apply(record.expect("it was just written")));
            }
            Difference::rehearsed(&copy.settings, workers, state).map_err(|e| copy.file.locate(e))
        };
        let done = aside(rehearse).await??;
        if let Some(error) = self.take_steps(settings, done.probes()).await {
            return Err(locate(candidate, error).await?.into());
        }

        let mut is_whole = self.rotate(candidate);
        // A controller may have taken a timeslot, a name or a port since the rehearsal.
        if let Some(error) = self.take_steps(settings, done.changes()).await {
            let cause = locate(candidate, error).await?.to_string();
            tracing::error!(cause, "a part of the file is left out; mend that, and reload again");
            is_whole = false;
        }
        self.gateway.reloads().keys_awaiting_restart = candidate.awaiting_restart.len();
        if !candidate.awaiting_restart.is_empty() {
            let keys = candidate.awaiting_restart.join(", ");
            tracing::warn!(keys, "these changes take effect at the next start");
        }
        tracing::info!(
            circuits_added = done.new_circuits.len(),
            circuits_changed = done.changed_circuits.len(),
            circuits_deleted = done.deleted_circuits.len(),
            calls_added = done.new_calls.len(),
            calls_ended = done.ended_calls.len(),
            "reloaded"
        );
        Ok(is_whole)
    }

    /// False if the secrets may have changed, and cannot be read.
    fn rotate(&mut self, candidate: &Candidate) -> bool {
        match &candidate.credentials {
            Ok(credentials) => {
                self.stamp.clone_from(&candidate.stamp);
                if self.access.replace(credentials.clone()) {
                    tracing::info!("the API's tokens have changed");
                }
            }
            // Root may have read them at the start, for a user who cannot.
            Err(_) if candidate.stamp.is_some() && candidate.stamp == self.stamp => {}
            Err(error) => {
                let cause = error.to_string();
                tracing::error!(cause, "the API's old tokens and certificate stay valid");
                return false;
            }
        }
        true
    }

    /// Takes every step, and gives the first error.
    async fn take_steps(
        &self,
        settings: &Settings,
        steps: impl Iterator<Item = Step<'_>>,
    ) -> Option<Error> {
        let mut first = None;
        for step in steps {
            self.gateway.take_turn().await;
            first = first.or(self.gateway.with(|it| it.take_step(settings, step)).err());
        }
        first
    }

    /// As JSON in blocks. One that grew would be copied whole, and small objects would burden this
    /// thread's heap when the other frees them.
    async fn records(&self) -> Vec<Vec<u8>> {
        const BLOCK_OCTETS: usize = 64 << 10;
        let mut json: Vec<Vec<u8>> = Vec::new();
        let mut add = |record: Record| {
            let block = json.pop_if(|last| last.len() < BLOCK_OCTETS);
            let mut block = block.unwrap_or_else(|| Vec::with_capacity(BLOCK_OCTETS + 4096));
            serde_json::to_writer(&mut block, &record).expect("all maps have text keys");
            json.push(block);
            Continue(())
        };
        self.gateway
            .walk_circuits(None, |it, circuit| add(it.circuit_record(circuit.name())))
            .await;
        self.gateway.walk_calls(None, |gateway, id, _| add(gateway.call_record(id))).await;
        json
    }
}

impl Candidate {
    fn read(path: &Path, running: &Config) -> Result<Self, ConfigError> {
        let file = ConfigFile::read(path)?;
        let new = file.check()?;
        // A new `listen` waits for a restart, so the old one must stay guarded.
        let guarded = new.secrets.check_guards(running.listen.as_ref());
        guarded.map_err(|error| file.locate(error.at("api")))?;
        let Settings { circuits, calls, .. } = new.model;
        Ok(Self {
            settings: Settings { circuits, calls, ..running.model.clone() },
            awaiting_restart: running.fixed_part.changes(&new.fixed_part),
            stamp: new.secrets.stamp(),
            credentials: new.secrets.read().map_err(|error| file.locate(error)),
            file,
        })
    }
}

async fn locate(candidate: &Arc<Candidate>, error: Error) -> io::Result<ConfigError> {
    let candidate = candidate.clone();
    aside(move || candidate.file.locate(error)).await
}

/// The file may be on a disk that hangs, and a runtime that stops waits for its own threads.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (to, outcome) = oneshot::channel();
    std::thread::Builder::new().name("nbgw-reload".into()).spawn(move || drop(to.send(work())))?;
    outcome.await.map_err(io::Error::other)
}
