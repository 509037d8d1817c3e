//! Keeps calls on kernel sockets from taking the descriptors that control itself needs. Without
//! them the API could accept no connection, and so no call could be ended.

use nix::sys::resource::{Resource, getrlimit};

use crate::model::{Binding, PortUsage};
use crate::{Error, ErrorKind, Network, Result};

/// For the API's connections, and then for those of H.248 and for files.
const RESERVE: u64 = crate::api::MAX_CONNECTIONS as u64 + 32;

pub(crate) struct Descriptors {
    limit: u64,
    spare: u64,
    /// By network.
    uses_sockets: Vec<bool>,
}

impl Descriptors {
    /// Call once the workers have opened theirs.
    pub(crate) fn new(networks: &[Network]) -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        let open = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count) as u64;
        let uses_sockets = networks.iter().map(|network| network.interface.is_none()).collect();
        Self { limit, spare: limit.saturating_sub(open + RESERVE), uses_sockets }
    }

    pub(crate) fn take(&mut self, binding: Binding) -> Result<()> {
        self.spare = self.spare.checked_sub(self.needed_by(binding)).ok_or_else(|| {
            let cause = format!("the limit of {} open files leaves no more sockets", self.limit);
            let remedy = "raise it (`ulimit -n`, or LimitNOFILE= in a systemd unit), or use XDP";
            Error::new(ErrorKind::Exhausted, cause, remedy)
        })?;
        Ok(())
    }

    pub(crate) fn give_back(&mut self, binding: Binding) {
        self.spare += self.needed_by(binding);
    }

    fn needed_by(&self, binding: Binding) -> u64 {
        match binding.usage {
            _ if !self.uses_sockets[usize::from(binding.network.0)] => 0,
            PortUsage::Block => 2,
            PortUsage::Pseudowire => 1,
        }
    }
}
