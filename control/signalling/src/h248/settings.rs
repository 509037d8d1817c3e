//! The `[h248]` table.

use std::net::SocketAddr;

use nbgw_engine::Nanos;
use nbgw_model::error::{printable, within};
use nbgw_model::{Error, ErrorKind, Mux, Network, Result, input};
use serde::Deserialize;

use super::Transport;
use super::text::{Style, is_mid};
use crate::{Controllers, ipbcp};

/// The port of the text encoding (RFC 3525 D.1).
pub(super) const DEFAULT_PORT: u16 = 2944;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    listen: Option<SocketAddr>,
    controller: SocketAddr,
    #[serde(default)]
    standby: Vec<SocketAddr>,
    controllers: Option<Vec<String>>,
    max_requests_per_second: Option<u32>,
    #[serde(default)]
    transport: Transport,
    #[serde(default)]
    tokens: Style,
    mid: Option<String>,
    profile: Option<String>,
    give_up_ms: Option<u64>,
    network: Option<String>,
    #[serde(default)]
    nb_mux: Mux,
    #[serde(default)]
    rtp_mux: Mux,
    #[serde(default)]
    latch: bool,
    tdm_codec: Option<String>,
    #[serde(default)]
    ignore_echo_cancellation: bool,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    /// Whom to register with, in order. There is at least one.
    pub(super) candidates: Vec<SocketAddr>,
    pub allowed: Controllers,
    pub(super) transport: Transport,
    pub(super) style: Style,
    pub(super) mid: String,
    pub(super) profile: Option<String>,
    /// T-MAX.
    pub(super) give_up: Nanos,
    pub(super) network: Option<String>,
    pub(super) ipbcp: ipbcp::Settings,
    pub(super) nb_mux: Mux,
    pub(super) rtp_mux: Mux,
    pub(super) latch: bool,
    pub(super) tdm_codec: String,
    /// Whether `tdmc/ec=on` is accepted, though nothing here cancels echo.
    pub(super) ignore_echo_cancellation: bool,
}

impl Table {
    pub fn resolve(self, networks: &[Network], ipbcp: ipbcp::Settings) -> Result<Settings> {
        let listen = self.listen.unwrap_or(([127, 0, 0, 1], DEFAULT_PORT).into());
        let candidates = [&[self.controller][..], &self.standby].concat();
        let addresses = || candidates.iter().map(|address| address.ip().to_string()).collect();
        check_reachable("controller", self.controller, listen)?;
        self.standby.iter().try_for_each(|other| check_reachable("standby", *other, listen))?;
        let allowed = self.controllers.clone().unwrap_or_else(addresses);
        let allowed = Controllers::new(&allowed, self.max_requests_per_second)?;
        if let Some(barred) = candidates.iter().find(|address| !allowed.allows(**address)) {
            let cause = format!("the list leaves out {barred}, which the gateway registers with");
            return Err(Error::invalid("controllers", cause, "add its address"));
        }
        self.check_media(networks)?;
        self.profile.as_deref().map_or(Ok(()), check_profile)?;
        let give_up = within("give_up_ms", self.give_up_ms.unwrap_or(20_000), 500..=25_000)?;
        Ok(Settings {
            listen,
            candidates,
            allowed,
            transport: self.transport,
            style: self.tokens,
            mid: mid(self.mid, listen)?,
            profile: self.profile,
            give_up: Nanos::from_millis(give_up),
            network: self.network,
            ipbcp,
            nb_mux: self.nb_mux,
            rtp_mux: self.rtp_mux,
            latch: self.latch,
            tdm_codec: self.tdm_codec.unwrap_or_else(|| "PCMA".into()),
            ignore_echo_cancellation: self.ignore_echo_cancellation,
        })
    }

    fn check_media(&self, networks: &[Network]) -> Result<()> {
        let names: Vec<&str> = networks.iter().map(|network| &*network.name).collect();
        if let Some(name) = self.network.as_deref().filter(|name| !names.contains(name)) {
            let cause = format!("there is no network `{}`", printable(name));
            let remedy = input::choose_among(name, &names);
            return Err(Error::new(ErrorKind::UnknownNetwork, cause, remedy).at("network"));
        }
        for (key, mux) in [("nb_mux", self.nb_mux), ("rtp_mux", self.rtp_mux)] {
            if mux != Mux::Off && networks.iter().all(|network| network.mux_ports.first().is_none())
            {
                let remedy = "give a network a `mux_port`";
                return Err(Error::invalid(key, "no network has a multiplex port", remedy));
            }
        }
        match self.tdm_codec.as_deref() {
            None | Some("PCMA" | "PCMU" | "CLEARMODE") => Ok(()),
            Some(_) => {
                let remedy = "give `PCMA`, `PCMU` or `CLEARMODE`";
                Err(Error::invalid("tdm_codec", "a timeslot cannot carry this", remedy))
            }
        }
    }
}

fn check_reachable(key: &str, controller: SocketAddr, listen: SocketAddr) -> Result<()> {
    let (ip, own) = (controller.ip(), listen.ip());
    let (cause, remedy) = if ip.is_unspecified() || ip.is_multicast() || controller.port() == 0 {
        (format!("nobody can be reached at {controller}"), "give the controller's address and port")
    } else if controller == listen {
        (format!("{controller} is the gateway itself"), "give the controller's address and port")
    } else if ip.is_ipv4() != own.is_ipv4() || (own.is_loopback() && !ip.is_loopback()) {
        (format!("{controller} cannot be reached from {listen}"), "change `listen`")
    } else {
        return Ok(());
    };
    Err(Error::invalid(key, cause, remedy))
}

fn mid(given: Option<String>, listen: SocketAddr) -> Result<String> {
    let remedy = r#"write it as "[192.0.2.1]:2944", "<mgw.example.org>" or "mgw1""#;
    match given {
        Some(mid) if is_mid(&mid) => Ok(mid),
        Some(_) => Err(Error::invalid("mid", "this is not an H.248 message identifier", remedy)),
        None if listen.ip().is_unspecified() || listen.port() == 0 => {
            Err(Error::missing("mid", format!("`listen` does not name the gateway, so {remedy}")))
        }
        None => Ok(format!("[{}]:{}", listen.ip(), listen.port())),
    }
}

fn check_profile(profile: &str) -> Result<()> {
    let (name, version) = profile.split_once('/').unwrap_or_default();
    let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.len() <= 64
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_name && super::text::decimal(version).is_some() && version.len() <= 2 {
        return Ok(());
    }
    Err(Error::invalid("profile", "this is not a profile", r#"write it as "NAME/VERSION""#))
}
