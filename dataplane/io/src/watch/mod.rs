//! Finds, from outside the workers, where media is lost or slowed on its way to and from the NICs.

mod queue;
mod uplink;

use std::sync::{Arc, Mutex};

use nbgw_engine::{Directory, NetworkId};
pub(crate) use uplink::UplinkWatch;

use crate::Interface;
use crate::hops::Hops;
use crate::netlink::Netlink;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TroubleKind {
    LinkDown,
    MtuLowered,
    RedirectsFail,
    SendsStuck,
    DetourIn,
    DetourOut,
}

impl TroubleKind {
    pub const fn name(self) -> &'static str {
        match self {
            Self::LinkDown => "link_down",
            Self::MtuLowered => "mtu_lowered",
            Self::RedirectsFail => "redirects_fail",
            Self::SendsStuck => "sends_stuck",
            Self::DetourIn => "detour_in",
            Self::DetourOut => "detour_out",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub interface: String,
    pub kind: TroubleKind,
    /// False if most media is unharmed, so that one odd peer does not make a gateway unhealthy.
    pub is_fault: bool,
    /// The place, the cause and the remedy.
    pub text: String,
}

impl Trouble {
    fn fault(Interface { name, .. }: &Interface, kind: TroubleKind, text: &str) -> Self {
        Self { interface: name.clone(), kind, is_fault: true, text: format!("{name}: {text}") }
    }

    fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| (&other.interface, other.kind) == (&self.interface, self.kind))
    }
}

/// What the watch last found, for any thread.
#[derive(Clone, Default)]
pub(crate) struct Troubles(Arc<Mutex<Vec<Trouble>>>);

impl Troubles {
    pub(crate) fn get(&self) -> Vec<Trouble> {
        self.0.lock().expect("a panic ends the process").clone()
    }
}

pub(crate) struct Watch {
    uplinks: Vec<UplinkWatch>,
    directory: Arc<Directory>,
    troubles: Troubles,
    /// As of the last look, so that a flapping link gets at most a line a second.
    logged: Vec<Trouble>,
}

impl Watch {
    pub(crate) fn new(uplinks: Vec<UplinkWatch>, directory: Arc<Directory>) -> (Self, Troubles) {
        let troubles = Troubles::default();
        (Self { uplinks, directory, troubles: troubles.clone(), logged: Vec::new() }, troubles)
    }

    /// Due at the start, when a device may have changed, and before each look.
    pub(crate) fn follow_links(&mut self, netlink: &mut Netlink, hops: &Hops) {
        for uplink in &mut self.uplinks {
            uplink.follow_links(netlink, hops);
        }
        self.publish();
    }

    /// Due once a second.
    pub(crate) fn look(&mut self, hops: &Hops, why_no_hop: impl Fn(NetworkId) -> Option<String>) {
        for uplink in &mut self.uplinks {
            uplink.look(hops, &self.directory, &why_no_hop);
        }
        self.publish();
        let before = std::mem::replace(&mut self.logged, self.troubles.get());
        for new in self.logged.iter().filter(|trouble| !trouble.is_among(&before)) {
            tracing::warn!(trouble = new.kind.name(), "{}", new.text);
        }
        for old in before.iter().filter(|trouble| !trouble.is_among(&self.logged)) {
            tracing::info!(trouble = old.kind.name(), "{}: the trouble is over", old.interface);
        }
    }

    fn publish(&self) {
        let all = self.uplinks.iter().flat_map(|uplink| uplink.troubles(&self.directory)).collect();
        *self.troubles.0.lock().expect("a panic ends the process") = all;
    }
}
