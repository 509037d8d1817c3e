//! What the data plane is started from.

use nbgw_wire::ethernet::VlanId;

use crate::{Error, Uplink};

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// One for each of the layout's networks, in the same order.
    pub networks: Vec<NetworkSettings>,
    /// Worker `n` is pinned to `cores[n % cores.len()]`. Without any, workers that serve XDP take
    /// the highest cores that the process may use, and others are left to the scheduler.
    pub cores: Vec<usize>,
    /// The same for codec threads. Without any, they share the cores that no worker is pinned to.
    pub codec_cores: Vec<usize>,
    pub waiting: Waiting,
}

#[derive(Clone, Debug, Default)]
pub struct NetworkSettings {
    /// With an interface, XDP; without, kernel sockets.
    pub interface: Option<String>,
    /// Networks that share an interface must not demand different modes.
    pub mode: XdpMode,
    /// Tags every frame. Without it, tags come from the route or from the peer's own frames.
    pub vlan: Option<VlanId>,
}

/// The way of using XDP that is demanded. If it is unavailable, start-up fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum XdpMode {
    /// The fastest of the three that works.
    #[default]
    Auto,
    /// Native XDP, with the NIC reading and writing the worker's memory.
    ZeroCopy,
    /// Native XDP, with the kernel copying each frame.
    Copy,
    /// XDP in the kernel's own receive path, which works with any driver.
    Generic,
}

/// What a worker does when it has no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Waiting {
    /// Sleeps until a packet comes; under dense traffic, naps briefly so that batches form.
    #[default]
    Adaptive,
    /// Never sleeps.
    BusyPoll,
}

impl Settings {
    /// One worker for each listed core. Without cores, one for each queue of the interface with
    /// the most, as far as the machine has cores beside one for control.
    pub fn default_workers(&self) -> Result<u8, Error> {
        let mut workers = self.cores.len();
        if workers == 0 {
            for name in self.networks.iter().filter_map(|network| network.interface.as_deref()) {
                let queues = Uplink::query(name)?.nics.iter().map(|nic| nic.queues).min();
                workers = workers.max(queues.unwrap_or(1) as usize);
            }
            workers = workers.min(allowed_cores().len().saturating_sub(1));
        }
        Ok(workers.clamp(1, u8::MAX.into()) as u8)
    }
}

/// The cores that the calling thread may run on, in rising order.
pub(crate) fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
}
