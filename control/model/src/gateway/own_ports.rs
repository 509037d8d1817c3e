//! Keeps media and control apart: media is not sent to the gateway's own control ports, and what
//! comes from its own media ports is not a command.

use std::net::SocketAddr;

use nbgw_engine::{BearerId, NetworkId, TerminationId};
use nbgw_wire::ids::Port;

use super::plan::Plan;
use super::{Backend, Gateway};
use crate::{Error, Result, TerminationRequest};

impl<B: Backend> Gateway<B> {
    /// Whether a datagram from `source` was sent by the gateway itself. A port of a media range
    /// that no call holds may be a controller's, on the same host.
    pub fn is_own_source(&self, source: SocketAddr) -> bool {
        let source = SocketAddr::new(source.ip().to_canonical(), source.port());
        let is_media = match self.bearer_at(source) {
            Some(id) => self.call_of(TerminationId::Bearer(id)).is_some(),
            None => self.network_at(source).is_some(),
        };
        is_media || self.is_control_port(source)
    }

    /// The port number block that takes packets for `local`, whether a call holds it or not.
    pub(super) fn bearer_at(&self, local: SocketAddr) -> Option<BearerId> {
        self.backend.directory().bearer(self.network_at(local)?, Port(local.port()))
    }

    fn is_control_port(&self, address: SocketAddr) -> bool {
        let ip = address.ip();
        let is_ours = || ip.is_loopback() || self.networks.iter().any(|net| net.address == ip);
        self.control_ports.iter().any(|own| {
            own.port() == address.port()
                && (own.ip().to_canonical() == ip || own.ip().is_unspecified() && is_ours())
        })
    }

    pub(super) fn check_not_control(&self, key: &str, address: SocketAddr) -> Result<()> {
        if !self.is_control_port(address) {
            return Ok(());
        }
        let cause = format!("{address} is where this gateway takes MGCP or H.248");
        Err(Error::invalid(key, cause, "give a port that is for media"))
    }

    /// Looks only at peers that are new, so that a call from an older journal can still be ended.
    pub(super) fn check_peers(&self, plan: &Plan) -> Result<()> {
        for draft in &plan.drafts {
            let old = draft.existing.and_then(|id| self.termination(id).ok());
            let old = old.map(|termination| destinations(&termination.request)).unwrap_or_default();
            let new = destinations(&draft.request).into_iter().filter(|it| !old.contains(it));
            for (key, address) in new.flatten() {
                self.check_not_control(key, address)
                    .map_err(|error| error.at_item("terminations", draft.entry))?;
            }
        }
        Ok(())
    }

    /// The ports of media ranges that control listens on, and so no call gets.
    pub fn control_ports_in_ranges(&self) -> Vec<(NetworkId, Port)> {
        let networks = (0..).map(NetworkId).zip(&self.networks);
        let of_network = networks.flat_map(|(id, network)| {
            let ports = self.control_ports.iter().map(|own| Port(own.port()));
            let is_taken = move |port: &Port| {
                network.ports.contains(port)
                    && self.is_control_port(SocketAddr::new(network.address, port.0))
            };
            ports.filter(is_taken).map(move |port| (id, port))
        });
        of_network.collect()
    }
}

/// Where RTP and RTCP go, each with the key that says so.
fn destinations(keys: &TerminationRequest) -> [Option<(&'static str, SocketAddr)>; 2] {
    let after = |rtp: SocketAddr| Some(SocketAddr::new(rtp.ip(), rtp.port().checked_add(1)?));
    let named = keys.remote_rtcp.as_deref().map(|address| ("remote_rtcp", *address));
    let usual = keys.remote.and_then(after).map(|address| ("remote", address));
    [keys.remote.map(|address| ("remote", address)), named.or(usual).filter(|_| keys.has_rtcp())]
}
