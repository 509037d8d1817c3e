//! `[mgcp]`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use nbgw_model::error::{printable, within};
use nbgw_model::{Error, ErrorKind, Mux, Result, input};
use serde::Deserialize;

use super::name::is_domain;
use crate::sdp::Encoding;
use crate::{Controllers, Prefix};

pub(super) const DEFAULT_DOMAIN: &str = "mgw";
const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 2427);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    listen: Option<SocketAddr>,
    controllers: Option<Vec<String>>,
    max_requests_per_second: Option<u32>,
    call_agent: Option<SocketAddr>,
    domain: Option<String>,
    endpoints: Option<u32>,
    force_realloc: bool,
    latch: bool,
    keepalive: Option<bool>,
    keepalive_ms: Option<u32>,
    rtcp: Option<bool>,
    timeslot_codec: Option<String>,
    network: Vec<NetworkTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct NetworkTable {
    name: String,
    #[serde(default)]
    peers: Vec<String>,
    mux: Option<Mux>,
    advertise: Option<IpAddr>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    pub(super) controllers: Controllers,
    pub(super) call_agent: Option<SocketAddr>,
    /// `None` takes any.
    pub(super) domain: Option<String>,
    pub(super) endpoints: u32,
    pub(super) force_realloc: bool,
    pub(super) latch: bool,
    pub(super) keepalive_ms: Option<u32>,
    pub(super) rtcp: bool,
    /// The G.711 law on timeslots.
    pub(super) law: Encoding,
    pub(super) networks: Vec<Network>,
}

/// A network that connections are made on.
#[derive(Clone, Debug)]
pub(super) struct Network {
    pub name: Box<str>,
    address: IpAddr,
    /// Empty for all.
    peers: Vec<Prefix>,
    pub mux: Mux,
    pub advertise: Option<IpAddr>,
}

impl Settings {
    /// The networks to try for a connection to `peer`, in order.
    pub(super) fn networks_for(&self, peer: Option<IpAddr>) -> impl Iterator<Item = &Network> {
        self.networks.iter().filter(move |network| peer.is_none_or(|peer| network.serves(peer)))
    }

    /// What can be joined to a timeslot.
    pub(super) fn timeslot_codecs(&self) -> Vec<Encoding> {
        let names = [&*self.law.name, "PCMA", "PCMU", "CLEARMODE"];
        names.into_iter().filter_map(Encoding::parse).collect()
    }
}

impl Network {
    fn serves(&self, peer: IpAddr) -> bool {
        peer.is_ipv4() == self.address.is_ipv4()
            && (self.peers.is_empty() || self.peers.iter().any(|prefix| prefix.contains(peer)))
    }
}

impl Table {
    pub fn resolve(self, networks: &[nbgw_model::Network]) -> Result<Settings> {
        let (listen, rtcp) = (self.listen.unwrap_or(DEFAULT_LISTEN), self.rtcp.unwrap_or(true));
        Ok(Settings {
            listen,
            controllers: self.controllers(listen)?,
            call_agent: self.call_agent,
            domain: self.domain()?,
            endpoints: within("endpoints", self.endpoints.unwrap_or(65_535), 1..=1_000_000)?,
            force_realloc: self.force_realloc,
            latch: self.latch,
            keepalive_ms: self.keepalive_ms()?,
            rtcp,
            law: self.law()?,
            networks: self.networks(networks, rtcp)?,
        })
    }

    fn controllers(&self, listen: SocketAddr) -> Result<Controllers> {
        let loopback = ["127.0.0.0/8".into(), "::1".into()];
        let Some(entries) =
            self.controllers.as_deref().or(listen.ip().is_loopback().then_some(&loopback))
        else {
            let cause = format!("anyone who can reach {listen} could control the gateway");
            let remedy = "list the call agents in `controllers`, or listen on 127.0.0.1";
            return Err(Error::invalid("listen", cause, remedy));
        };
        let controllers = Controllers::new(entries, self.max_requests_per_second)?;
        match self.call_agent {
            Some(agent) if !controllers.allows(agent) || agent.is_ipv4() != listen.is_ipv4() => {
                let cause = format!("{agent} is not a controller that can reach {listen}");
                Err(Error::invalid("call_agent", cause, "give one of `controllers`"))
            }
            _ => Ok(controllers),
        }
    }

    fn domain(&self) -> Result<Option<String>> {
        match self.domain.as_deref().unwrap_or(DEFAULT_DOMAIN) {
            "*" => Ok(None),
            domain if is_domain(domain) => Ok(Some(domain.into())),
            other => {
                let cause = format!("`{}` is not a domain name", printable(other));
                Err(Error::invalid("domain", cause, r#"write it as "mgw", or "*" to take any"#))
            }
        }
    }

    fn keepalive_ms(&self) -> Result<Option<u32>> {
        match (self.keepalive, self.keepalive_ms) {
            (Some(false), None) => Ok(None),
            (Some(false), Some(_)) => {
                Err(Error::invalid("keepalive_ms", "`keepalive` is off", "keep only one of them"))
            }
            (_, ms) => input::keepalive(ms.unwrap_or(0)).map(|_| Some(ms.unwrap_or(0))),
        }
    }

    fn law(&self) -> Result<Encoding> {
        let text = self.timeslot_codec.as_deref().unwrap_or("PCMA");
        let law = Encoding::parse(text).filter(|law| law.is("PCMA") || law.is("PCMU"));
        law.ok_or_else(|| {
            let cause = format!("`{}` is not a G.711 law", printable(text));
            Error::invalid("timeslot_codec", cause, "give `PCMA` or `PCMU`")
        })
    }

    fn networks(&self, all: &[nbgw_model::Network], rtcp: bool) -> Result<Vec<Network>> {
        if self.network.is_empty() {
            let plain = |name: &str| NetworkTable { name: name.into(), ..Default::default() };
            return all.iter().map(|network| plain(&network.name).resolve(all, rtcp)).collect();
        }
        let mut networks: Vec<Network> = Vec::new();
        for (index, table) in self.network.iter().enumerate() {
            let here = |error: Error| error.at_item("network", index);
            if networks.iter().any(|earlier| *earlier.name == table.name) {
                let cause = format!("network `{}` is listed twice", table.name);
                return Err(here(Error::invalid("name", cause, "list it once")));
            }
            networks.push(table.resolve(all, rtcp).map_err(here)?);
        }
        Ok(networks)
    }
}

impl NetworkTable {
    fn resolve(&self, all: &[nbgw_model::Network], rtcp: bool) -> Result<Network> {
        let Some(network) = all.iter().find(|network| network.name == self.name) else {
            let names: Vec<&str> = all.iter().map(|network| &*network.name).collect();
            let cause = format!("there is no network `{}`", printable(&self.name));
            let remedy = input::choose_among(&self.name, &names);
            return Err(Error::new(ErrorKind::UnknownNetwork, cause, remedy).at("name"));
        };
        let (address, mux) = (network.address, self.mux.unwrap_or_default());
        if mux != Mux::Off && !(rtcp && network.mux_ports.first().is_some()) {
            let cause = "multiplexing needs a multiplex port, and RTCP to announce it";
            return Err(Error::invalid(
                "mux",
                cause,
                "give the network a `mux_port`, and leave `rtcp` on",
            ));
        }
        let is_wrong = |ip: &IpAddr| ip.is_ipv4() != address.is_ipv4() || ip.is_unspecified();
        if let Some(other) = self.advertise.filter(is_wrong) {
            let cause = format!("{other} cannot stand for {address}");
            return Err(Error::invalid("advertise", cause, "give one address of that IP version"));
        }
        let peers = self.peers.iter().map(|text| {
            Prefix::parse(text).ok_or_else(|| {
                let cause = format!("`{}` is not an address or a prefix", printable(text));
                Error::invalid("peers", cause, r#"write it as "127.0.0.0/8""#)
            })
        });
        let (name, peers) = (self.name.as_str().into(), peers.collect::<Result<_>>()?);
        Ok(Network { name, address, peers, mux, advertise: self.advertise })
    }
}
