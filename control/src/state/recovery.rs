//! From a journal to a gateway, under a configuration that may have changed.
//!
//! A mistake in the file must not cost the calls, so what cannot be restored stays in the journal.

use nbgw_wire::ids::Port;

use super::journal;
use crate::model::record::{self, Record, State};
use crate::model::{Backend, Unrestored};
use crate::{Config, Error, ErrorKind, Gateway, Result};

/// What `check` assumes of a machine that it cannot ask, so that no circuit lacks its worker.
const MOST_WORKERS: u8 = 64;

#[derive(Default)]
pub(super) struct Recovery {
    /// For the next start.
    pub waiting: Unrestored,
    /// The calls whose ports, timeslots or names newer calls have. They must have ended.
    pub superseded: Vec<(u32, Error)>,
    /// Whether anything of the journal did not come back as it was.
    pub is_partial: bool,
    /// Why the file's circuits and calls stay as they last ran.
    pub refusal: Option<Error>,
}

impl Recovery {
    /// Restores `state` to a gateway that is empty, and brings that into line with the file.
    pub(super) fn run(
        gateway: &mut Gateway<impl Backend>,
        config: &Config,
        state: State,
    ) -> Result<Self> {
        let is_first_start = state.is_empty();
        let Unrestored { circuits, calls } = gateway.restore(state);
        if is_first_start {
            return gateway.declare(config).map(|_| Self::default());
        }
        let is_partial = !(circuits.is_empty() && calls.is_empty());
        // The file's own entries are made anew from the file.
        let circuits = circuits.into_iter().map(|(it, _)| it).filter(|it| it.declared.is_none());
        let calls = calls.into_iter().map(|(it, _)| it).filter(|it| it.declared.is_none());
        let calls: Vec<_> = calls.collect();
        for termination in calls.iter().flat_map(|call| &call.terminations) {
            termination.keys.local_port.into_iter().for_each(|it| gateway.spare_port(Port(it)));
        }
        let refusal = gateway.reload(config).err();
        // The circuit that a call lacked may be there now.
        let mut waiting = gateway.restore_more(circuits, calls.into_iter());
        waiting.circuits.retain(|(_, error)| error.kind != ErrorKind::NameInUse);
        let superseded = waiting.calls.extract_if(.., |(call, e)| is_superseded(gateway, call, e));
        let superseded = superseded.map(|(call, error)| (call.id, error)).collect();
        Ok(Self { waiting, superseded, is_partial, refusal })
    }

    pub(super) fn log(&self) {
        for (circuit, error) in &self.waiting.circuits {
            let circuit = circuit.keys.name.as_deref();
            tracing::error!(circuit, "the circuit cannot be restored: {error}");
        }
        let waiting = self.waiting.calls.iter().map(|(call, error)| (call.id, error));
        for (call, error) in waiting.chain(self.superseded.iter().map(|(id, error)| (*id, error))) {
            tracing::error!(call, "the call cannot be restored: {error}");
        }
        let (calls, circuits) = (self.waiting.calls.len(), self.waiting.circuits.len());
        if calls + circuits > 0 {
            tracing::error!(calls, circuits, "these come back if a start within the hour has room");
        }
        if let Some(error) = &self.refusal {
            tracing::error!("the file's circuits and calls stay as they last ran: {error}");
        }
    }

    /// The `number`th record that a new journal must have of what waits. Circuits come first.
    pub(super) fn record(&self, number: usize) -> Option<Record> {
        let Unrestored { circuits, calls } = &self.waiting;
        match number.checked_sub(circuits.len()) {
            None => Some(Record::Circuit(circuits[number].0.clone())),
            Some(index) => calls.get(index).map(|(call, _)| Record::Call(call.clone())),
        }
    }
}

fn is_superseded(gateway: &Gateway<impl Backend>, call: &record::Call, error: &Error) -> bool {
    let mut keys = call.terminations.iter().map(|termination| &termination.keys);
    matches!(error.kind, ErrorKind::NameInUse | ErrorKind::TimeslotInUse)
        || keys.any(|keys| gateway.holds_port(keys.network.as_deref(), keys.local_port))
}

/// What a start with `config` would not restore of the journal as it is now. A journal that is
/// absent or out of reach gives no warning, since a file may be checked on another machine.
pub(crate) fn forecast(config: &Config) -> Vec<String> {
    let state = match config.state_dir.as_deref().and_then(journal::peek) {
        None => return Vec::new(),
        Some(Err(error)) => return vec![format!("the gateway would not start: {error}")],
        Some(Ok(contents)) => contents.state,
    };
    let workers = config.workers.unwrap_or(MOST_WORKERS);
    let recovery = Gateway::rehearse(config, workers, |copy| Recovery::run(copy, config, state));
    let Recovery { waiting: Unrestored { circuits, calls }, refusal, .. } =
        recovery.unwrap_or_default();
    let lost = |what: &str, count: usize, error: &Error| {
        format!("a restart would leave out {count} of the journal's {what}, as for one: {error}")
    };
    let circuits = circuits.first().map(|(_, error)| lost("circuits", circuits.len(), error));
    let calls = calls.first().map(|(_, error)| lost("calls", calls.len(), error));
    let refusal =
        refusal.map(|error| format!("the file clashes with the journal's calls: {error}"));
    circuits.into_iter().chain(calls).chain(refusal).collect()
}
