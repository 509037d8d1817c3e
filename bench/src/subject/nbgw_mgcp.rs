//! nbgw, driven by MGCP exactly as osmo-mgw is.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;

use super::mgcp::{CallAgent, Driven, PORT};
use super::{Launch, nbgw};

pub(super) fn start(launch: &Launch<'_>, xdp: bool) -> Result<Driven> {
    let listen = SocketAddr::from((Ipv4Addr::LOCALHOST, PORT));
    // No keepalives, as for osmo-mgw; and the rate limit must not be what is measured.
    let configuration = format!(
        "{}\n[mgcp]\nlisten = '{listen}'\nkeepalive = false\nmax_requests_per_second = 10_000_000\n",
        nbgw::configuration(launch, xdp)?
    );
    let mut process = nbgw::spawn(&configuration, launch.cores)?;
    nbgw::api_address(&mut process)?;
    Ok(Driven { process, agent: CallAgent::connect(listen)? })
}
