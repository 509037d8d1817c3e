//! A gateway that carries nothing, on which a file or a journal is tried.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use nbgw_engine::{Command, Directory, Nanos, NetworkId};

use super::{Backend, Binding, Gateway};
use crate::Result;
use crate::settings::Settings;

/// No command can fail, so there is no need of engines, or of their memory.
pub struct Rehearsal(Arc<Directory>);

impl Gateway<Rehearsal> {
    /// Gives `action` a gateway with no calls. What it logs meanwhile is not printed.
    pub fn rehearse<T>(settings: &Settings, workers: u8, action: impl FnOnce(&mut Self) -> T) -> T {
        let directory = Directory::new(settings.layout(workers));
        let mut gateway = Self::empty(settings, Rehearsal(directory), 0);
        let silence = tracing::subscriber::NoSubscriber::new();
        tracing::subscriber::with_default(silence, || action(&mut gateway))
    }
}

impl Backend for Rehearsal {
    fn directory(&self) -> &Directory {
        &self.0
    }

    fn now(&self) -> Nanos {
        Nanos::from_millis(1000)
    }

    fn wall_clock(&self) -> Duration {
        Duration::ZERO
    }

    fn bind(&mut self, _: Binding) -> Result<()> {
        Ok(())
    }

    fn unbind(&mut self, _: Binding) {}

    fn expect_peer(&self, _: NetworkId, _: IpAddr) {}

    fn submit(&mut self, _: Command) {}
}
