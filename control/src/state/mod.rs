//! `state_dir`: every call and circuit in a journal, from which the next process takes them over.
//!
//! A change is written before its reply leaves, so the death of the process loses nothing. It
//! reaches the disk within a second, from another thread.

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod journal;
mod recovery;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::path::Path;
use std::thread::JoinHandle;
use std::time::Duration;

use journal::{Contents, Folder, Journal};
use recovery::Recovery;
pub(crate) use recovery::forecast;

use crate::model::record::{self, Record};
use crate::model::{Backend, CallId, Store, StoreFault};
use crate::{Config, Gateway, Result};

/// How often [`Keeper::tick`] is due.
pub(crate) const TICK: Duration = Duration::from_millis(TICK_MS);
const TICK_MS: u64 = 50;
const TICKS_PER_SECOND: u64 = 1000 / TICK_MS;
const TICKS_PER_SWEEP: u64 = record::SWEEP_MS / TICK_MS;

/// A circuit's own clock drifts from the host's by a few milliseconds in this time.
const TICKS_PER_CIRCUIT_RENEWAL: u64 = 60 * TICKS_PER_SECOND;
const SWEEP_STEP: usize = 256;
const RENEWAL_STEP: usize = 64;
const TICKS_BETWEEN_FAILED_COMPACTIONS: u64 = 10 * TICKS_PER_SECOND;

/// After an hour, nobody waits for a call that could not be restored.
const TICKS_UNTIL_WRITE_OFF: u64 = 3600 * TICKS_PER_SECOND;

/// A journal is compacted when it has doubled, and grown by this much more.
const SLACK_OCTETS: u64 = 4 << 20;

/// Records copied in one tick: about a millisecond's work.
const COMPACTION_STEP: usize = 256;

/// Below this much reserve, only the ends of calls are taken.
const LAST_ROOM_OCTETS: u64 = 512 << 10;

type Syncing = JoinHandle<io::Result<()>>;

pub(crate) struct Keeper {
    folder: Folder,
    journal: Journal,
    /// What was read, until it is restored.
    contents: Contents,
    recovery: Recovery,
    compaction: Option<Compaction>,
    compacted_octets: u64,
    /// Whether the journal is to be written anew, however short it is.
    rewrite_is_owed: bool,
    /// Why the journal may not be on the disk, until it has been written anew.
    sync_error: Option<io::Error>,
    next_compaction_tick: u64,
    synced_octets: u64,
    syncing: Option<Syncing>,
    swept: Option<CallId>,
    to_sweep: usize,
    /// The last circuit whose record was renewed, within a round.
    renewed: Option<Box<str>>,
    ticks: u64,
}

/// A new journal, which gets each call in turn and meanwhile every change.
struct Compaction {
    successor: Journal,
    /// How far each kind of record is copied.
    unrestored: usize,
    circuit: Option<Box<str>>,
    call: Option<CallId>,
    /// Present once every call is in.
    syncing: Option<Syncing>,
}

impl Keeper {
    /// Locks the folder and reads its journal.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let folder = Folder::lock(path)?;
        let (journal, contents) = folder.open()?;
        Ok(Self {
            folder,
            journal,
            contents,
            recovery: Recovery::default(),
            compaction: None,
            compacted_octets: 0,
            // So that a start leaves no damaged line in the journal.
            rewrite_is_owed: true,
            sync_error: None,
            next_compaction_tick: 0,
            synced_octets: 0,
            syncing: None,
            swept: None,
            to_sweep: 0,
            renewed: None,
            ticks: 0,
        })
    }

    /// Starts a gateway with what was read, and brings that into line with the configuration.
    pub(crate) fn restore<B: Backend>(
        &mut self,
        config: &Config,
        backend: B,
        seed: u64,
    ) -> Result<Gateway<B>> {
        let Contents { state, damaged, torn } = std::mem::take(&mut self.contents);
        let mut gateway = Gateway::empty(config, backend, seed);
        gateway.start_keeping();
        self.recovery = Recovery::run(&mut gateway, config, state)?;
        self.recovery.log();
        let (calls, circuits) = (gateway.call_count(), gateway.circuit_count());
        tracing::info!(calls, circuits, "restored from the journal");
        if torn {
            tracing::warn!("the journal's last line was cut short by a crash, and is passed over");
        }
        if let Some(first) = damaged.first() {
            tracing::error!(
                lines = damaged.len(),
                first,
                "lines of the journal fail their checksums, and are passed over; audit the calls"
            );
        }
        if torn || !damaged.is_empty() || self.recovery.is_partial {
            self.set_aside(gateway.wall_clock_ms())?;
        }
        Ok(gateway)
    }

    /// The calls and the circuits that wait for another start.
    pub(crate) fn unrestored(&self) -> (usize, usize) {
        (self.recovery.waiting.calls.len(), self.recovery.waiting.circuits.len())
    }

    pub(crate) fn file_was_refused(&self) -> bool {
        self.recovery.refusal.is_some()
    }

    /// They go with the next compaction.
    fn write_off(&mut self) {
        let (calls, circuits) = self.unrestored();
        if calls + circuits > 0 && self.compaction.is_none() {
            tracing::warn!(calls, circuits, "what could not be restored is given up");
            let waiting = std::mem::take(&mut self.recovery.waiting);
            let _ = std::thread::Builder::new().spawn(move || drop(waiting));
            self.rewrite_is_owed = true;
        }
    }

    fn set_aside(&self, now_ms: u64) -> Result<()> {
        let copy = self.folder.set_aside(now_ms).map_err(|error| {
            let cause = format!("cannot keep a copy of a journal that is not whole: {error}");
            crate::Error::invalid("state_dir", cause, "free some space, or move the journal away")
        })?;
        tracing::warn!(copy = %copy.display(), "the journal is kept as it was found");
        Ok(())
    }

    /// Writes whatever has changed. It is due before any reply is sent.
    pub(crate) fn save(&mut self, gateway: &mut Gateway<impl Backend>) {
        gateway.snapshot();
        // After a write has failed, it is tried again once a second.
        if gateway.has_changes() && !gateway.store_fault().is_some_and(|fault| fault.is_behind) {
            self.write(gateway);
        }
    }

    fn write(&mut self, gateway: &mut Gateway<impl Backend>) {
        if let Err(error) = gateway.write_changes(self) {
            return self.report(gateway, Some(&error), true);
        }
        let reserved = self.journal.reserve();
        self.report(gateway, reserved.as_ref().err().or(self.sync_error.as_ref()), false);
    }

    fn report(&self, gateway: &mut Gateway<impl Backend>, error: Option<&io::Error>, behind: bool) {
        let fault = error.map(|error| StoreFault {
            cause: format!("cannot write {}: {error}", self.folder.journal_path().display()),
            is_behind: behind,
            refuses_changes: behind || self.journal.room() < LAST_ROOM_OCTETS,
        });
        match (gateway.store_fault(), &fault) {
            (None, Some(fault)) => {
                tracing::error!("{}; calls go on, and new ones are refused until then", fault.cause)
            }
            (Some(_), None) => tracing::info!("the journal can be written again"),
            _ => {}
        }
        gateway.set_store_fault(fault);
    }

    /// Does a bounded share of the work that can wait.
    pub(crate) fn tick(&mut self, gateway: &mut Gateway<impl Backend>) {
        if self.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.write(gateway);
            self.sync();
        }
        self.ticks += 1;
        if gateway.store_fault().is_none() {
            if self.swept.is_some() || self.ticks.is_multiple_of(TICKS_PER_SWEEP) {
                self.to_sweep =
                    gateway.call_count().div_ceil(TICKS_PER_SWEEP as usize - 10).max(64);
            }
            if self.renewed.is_some() || self.ticks.is_multiple_of(TICKS_PER_CIRCUIT_RENEWAL) {
                self.renewed = gateway.renew_circuits(self.renewed.as_deref(), RENEWAL_STEP);
            }
        }
        if self.ticks >= TICKS_UNTIL_WRITE_OFF {
            self.write_off();
        }
        if let Err(error) = self.compact(gateway) {
            self.abandon_compaction(&error);
        }
    }

    /// Does a short step of the last tick's share of the sweep. False if there was none left.
    pub(crate) fn sweep(&mut self, gateway: &mut Gateway<impl Backend>) -> bool {
        let step = self.to_sweep.min(SWEEP_STEP);
        if step > 0 {
            self.swept = gateway.sweep(self.swept, step);
            self.to_sweep = if self.swept.is_some() { self.to_sweep - step } else { 0 };
        }
        step > 0
    }

    fn sync(&mut self) {
        if let Some(Err(error)) = self.syncing.take_if(|sync| sync.is_finished()).map(outcome) {
            // What failed to reach the disk is not tried again by the kernel, so all is rewritten.
            tracing::error!(%error, "the journal did not reach the disk");
            (self.rewrite_is_owed, self.sync_error) = (true, Some(error));
        }
        if self.syncing.is_none() && self.synced_octets != self.journal.length() {
            let files = self.journal.handle().and_then(|file| Ok([file, self.folder.handle()?]));
            self.syncing = files.and_then(sync_in_background).ok();
            self.synced_octets = self.journal.length();
        }
    }

    fn compact(&mut self, gateway: &Gateway<impl Backend>) -> io::Result<()> {
        let has_grown = self.journal.length() > 2 * self.compacted_octets + SLACK_OCTETS;
        let is_due = (has_grown || self.rewrite_is_owed) && self.ticks >= self.next_compaction_tick;
        if self.compaction.is_none() && is_due {
            let mut successor = self.folder.start_successor()?;
            let mut line = Vec::new();
            journal::encode(&[Record::Gateway(gateway.gateway_record())], &mut line);
            successor.append(&line)?;
            self.compaction = Some(Compaction {
                successor,
                unrestored: 0,
                circuit: None,
                call: None,
                syncing: None,
            });
        }
        let Some(compaction) = &mut self.compaction else { return Ok(()) };
        if compaction.syncing.is_none() {
            return compaction.copy_more(gateway, &self.recovery);
        }
        let Some(synced) = compaction.syncing.take_if(|sync| sync.is_finished()) else {
            return Ok(());
        };
        outcome(synced)?;
        compaction.successor.reserve()?;
        self.folder.promote_successor()?;
        std::mem::swap(&mut self.journal, &mut compaction.successor);
        (self.compacted_octets, self.synced_octets) = (self.journal.length(), 0);
        (self.rewrite_is_owed, self.sync_error) = (false, None);
        // Closing a large file that has no name left takes as long as deleting it.
        let former = self.compaction.take();
        let _ = std::thread::Builder::new().spawn(move || drop(former));
        Ok(())
    }

    fn abandon_compaction(&mut self, error: &io::Error) {
        tracing::warn!(%error, "the journal cannot be compacted now, and stays as it is");
        self.compaction = None;
        self.folder.discard_successor();
        self.next_compaction_tick = self.ticks + TICKS_BETWEEN_FAILED_COMPACTIONS;
    }

    /// Has everything on the disk, for a gateway that stops.
    pub(crate) fn close(mut self, gateway: &mut Gateway<impl Backend>) -> anyhow::Result<()> {
        self.write(gateway);
        self.folder.discard_successor();
        // The lock lasts until the process has gone. A successor that got in while this one still
        // had its ports would find them taken, and give their calls up.
        let folder = ManuallyDrop::new(self.folder);
        if let Some(fault) = gateway.store_fault().filter(|fault| fault.is_behind) {
            anyhow::bail!("{}; calls that have ended since will be back", fault.cause);
        }
        self.journal.handle()?.sync_data()?;
        Ok(folder.handle()?.sync_all()?)
    }
}

impl Store for Keeper {
    fn append(&mut self, batch: &[Record]) -> io::Result<()> {
        let mut line = Vec::new();
        if !batch.is_empty() {
            journal::encode(batch, &mut line);
        }
        self.journal.append(&line)?;
        if let Some(compaction) = &mut self.compaction
            && let Err(error) = compaction.successor.append(&line)
        {
            self.abandon_compaction(&error);
        }
        Ok(())
    }
}

impl Compaction {
    fn next_record(&mut self, gateway: &Gateway<impl Backend>, left: &Recovery) -> Option<Record> {
        while let Some(record) = left.record(self.unrestored) {
            self.unrestored += 1;
            let is_live = |name: &str| gateway.circuit(name).is_ok();
            if !matches!(&record, Record::Circuit(it) if it.keys.name.as_deref().is_some_and(is_live))
            {
                return Some(record);
            }
        }
        let circuit = gateway.circuits(self.circuit.as_deref()).next();
        if let Some(name) = circuit.map(|circuit| circuit.name()) {
            self.circuit = Some(name.into());
            return Some(gateway.circuit_record(name));
        }
        let (id, _) = gateway.calls(self.call).next()?;
        self.call = Some(id);
        Some(gateway.call_record(id))
    }

    fn copy_more(&mut self, gateway: &Gateway<impl Backend>, left: &Recovery) -> io::Result<()> {
        let (mut lines, mut count) = (Vec::new(), 0);
        for record in std::iter::from_fn(|| self.next_record(gateway, left)).take(COMPACTION_STEP) {
            journal::encode(&[record], &mut lines);
            count += 1;
        }
        self.successor.append(&lines)?;
        if count < COMPACTION_STEP {
            self.syncing = Some(sync_in_background([self.successor.handle()?])?);
        }
        Ok(())
    }
}

fn sync_in_background<const N: usize>(files: [File; N]) -> io::Result<Syncing> {
    let thread = std::thread::Builder::new().name("nbgw-sync".into());
    thread.spawn(move || files.iter().try_for_each(File::sync_all))
}

fn outcome(syncing: Syncing) -> io::Result<()> {
    syncing.join().expect("syncing does not panic")
}
