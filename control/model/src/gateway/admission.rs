//! When the gateway takes no new call, or no change at all. A call can always be ended.

use nbgw_engine::WorkerId;

use super::{Backend, Gateway};
use crate::{Error, ErrorKind, Result, Settings};

#[derive(Default)]
pub(super) struct Admission {
    max_calls: Option<usize>,
    max_load_percent: u8,
    draining: bool,
    store: Option<StoreFault>,
    refused: u64,
}

/// Why the journal cannot promise to take a change.
#[derive(Clone, Debug)]
pub struct StoreFault {
    pub cause: String,
    /// Whether changes are waiting that could not be written.
    pub is_behind: bool,
    pub refuses_changes: bool,
}

impl Admission {
    pub(super) fn new(&Settings { max_calls, max_load_percent, .. }: &Settings) -> Self {
        Self { max_calls, max_load_percent, ..Self::default() }
    }
}

impl<B: Backend> Gateway<B> {
    pub fn is_draining(&self) -> bool {
        self.admission.draining
    }

    pub fn set_draining(&mut self, draining: bool) {
        if std::mem::replace(&mut self.admission.draining, draining) != draining {
            let what = if draining { "draining: new calls are refused" } else { "drain cancelled" };
            tracing::info!(calls = self.signalled_calls(), "{what}");
        }
    }

    /// The calls that are not the configuration's.
    pub fn signalled_calls(&self) -> usize {
        self.calls.len() - self.declared.calls.len()
    }

    pub fn calls_refused(&self) -> u64 {
        self.admission.refused
    }

    pub fn store_fault(&self) -> Option<&StoreFault> {
        self.admission.store.as_ref()
    }

    pub fn set_store_fault(&mut self, fault: Option<StoreFault>) {
        self.admission.store = fault;
    }

    pub(super) fn admit_call(&mut self) -> Result<()> {
        let verdict = self.judge_call();
        self.admission.refused += u64::from(verdict.is_err());
        verdict
    }

    /// An overloaded worker loses frames of every call, so the calls that stand come first.
    pub(super) fn admit_on(&mut self, worker: WorkerId) -> Result<()> {
        if !self.is_overloaded(worker) {
            return Ok(());
        }
        self.admission.refused += 1;
        let cause =
            format!("the load of worker {} is over {}%", worker.0, self.admission.max_load_percent);
        Err(Error::new(ErrorKind::Overloaded, cause, "use another gateway, or add a worker"))
    }

    pub(super) fn is_overloaded(&self, worker: WorkerId) -> bool {
        self.backend.load_percent(worker) > self.admission.max_load_percent
    }

    fn judge_call(&self) -> Result<()> {
        if self.admission.draining {
            let remedy = "use another gateway; DELETE /v1/drain ends the drain";
            return Err(Error::new(ErrorKind::Unavailable, "the gateway is draining", remedy));
        }
        if let Some(limit) = self.admission.max_calls.filter(|limit| self.calls.len() >= *limit) {
            let cause = format!("the gateway has its limit of {limit} calls");
            let remedy = "use another gateway, or raise `max_calls` under [admission]";
            return Err(Error::new(ErrorKind::Exhausted, cause, remedy));
        }
        self.store_fault().map_or_else(|| self.admit_change(), |fault| Err(fault.refusal()))
    }

    pub(super) fn admit_change(&self) -> Result<()> {
        if let Some(cause) = self.backend.fault() {
            return Err(Error::new(ErrorKind::Unavailable, cause, "use another gateway"));
        }
        let fault = self.store_fault().filter(|fault| fault.refuses_changes);
        fault.map_or(Ok(()), |fault| Err(fault.refusal()))
    }
}

impl StoreFault {
    fn refusal(&self) -> Error {
        Error::new(ErrorKind::Unavailable, &self.cause, "free some space there, or mend the disk")
    }
}
