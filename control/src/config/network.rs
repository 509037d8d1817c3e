//! `[[network]]`: one local address, and its ports.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use nbgw_engine::{MuxPorts, Nanos};
use nbgw_io::{NetworkSettings, XdpMode};
use nbgw_wire::ethernet::VlanId;
use nbgw_wire::ids::{Dscp, Port};
use serde::Deserialize;

use crate::error::{printable, within};
use crate::{Error, ErrorKind, Network, Result, input};

const MAX_NETWORKS: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NetworkTable {
    name: String,
    address: IpAddr,
    interface: Option<String>,
    xdp_mode: Option<Mode>,
    vlan: Option<u16>,
    ports: Option<String>,
    mux_port: Option<u16>,
    mux_port_count: Option<u8>,
    mtu: Option<usize>,
    dscp: Option<u16>,
    quarantine_ms: Option<u64>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Auto,
    ZeroCopy,
    Copy,
    Generic,
}

pub(super) fn resolve_all(
    tables: Vec<NetworkTable>,
) -> Result<(Vec<Network>, Vec<NetworkSettings>)> {
    if tables.is_empty() {
        return Err(Error::missing("network", "add a [[network]] with a `name` and an `address`"));
    }
    if tables.len() > MAX_NETWORKS {
        let cause = format!("there are at most {MAX_NETWORKS} networks");
        return Err(Error::invalid("network", cause, "run a second gateway for the rest"));
    }
    let (mut networks, mut settings) = (Vec::new(), Vec::new());
    for (index, table) in tables.into_iter().enumerate() {
        let here = |error: Error| error.at_item("network", index);
        settings.push(table.settings().map_err(here)?);
        let network = table.resolve().map_err(here)?;
        networks.iter().try_for_each(|other| check_apart(&network, other)).map_err(here)?;
        networks.push(network);
    }
    Ok((networks, settings))
}

/// A control port can be left out of `ports`, but not out of those for multiplexes.
pub(super) fn check_mux_ports(networks: &[Network], control: &[SocketAddr]) -> Result<()> {
    for (index, network) in networks.iter().enumerate() {
        let is_clash = |own: &&SocketAddr| {
            network.mux_ports.contains(Port(own.port()))
                && (own.ip().is_unspecified() || own.ip().to_canonical() == network.address)
        };
        if let Some(own) = control.iter().find(is_clash) {
            let cause = format!("{own} is where the gateway takes MGCP or H.248");
            return Err(
                Error::invalid("mux_port", cause, "choose another").at_item("network", index)
            );
        }
    }
    Ok(())
}

fn check_apart(network: &Network, other: &Network) -> Result<()> {
    if network.name == other.name {
        let cause = format!("there is already a network `{}`", other.name);
        return Err(Error::new(ErrorKind::NameInUse, cause, "choose another name").at("name"));
    }
    let on_xdp = network.interface.is_some() || other.interface.is_some();
    if network.address == other.address && (on_xdp || share_ports(network, other)) {
        let cause = format!("network `{}` has this address too", other.name);
        let remedy = "give each its own address, or on kernel sockets its own ports";
        return Err(Error::invalid("address", cause, remedy));
    }
    Ok(())
}

fn share_ports(a: &Network, b: &Network) -> bool {
    let has = |net: &Network, port: Port| net.ports.contains(&port) || net.mux_ports.contains(port);
    let reaches = |a: &Network, b: &Network| {
        has(b, *a.ports.start()) || a.mux_ports.iter().any(|port| has(b, port))
    };
    reaches(a, b) || reaches(b, a)
}

impl NetworkTable {
    fn settings(&self) -> Result<NetworkSettings> {
        let for_xdp = [("xdp_mode", self.xdp_mode.is_some()), ("vlan", self.vlan.is_some())];
        if let (None, Some((key, _))) = (&self.interface, for_xdp.iter().find(|(_, set)| *set)) {
            let cause = format!("`{key}` applies only to XDP");
            return Err(Error::invalid(key, cause, "add `interface`, or take the key out"));
        }
        if let Some(name) = &self.interface
            && !((1..=15).contains(&name.len()) && name.bytes().all(|c| c.is_ascii_graphic()))
        {
            let cause = format!("`{}` cannot be an interface's name", printable(name));
            return Err(Error::invalid("interface", cause, "`ip link` lists the names"));
        }
        let vlan = self.vlan.map(|vlan| within("vlan", vlan, 1..=4094)).transpose()?;
        let mode = match self.xdp_mode.unwrap_or(Mode::Auto) {
            Mode::Auto => XdpMode::Auto,
            Mode::ZeroCopy => XdpMode::ZeroCopy,
            Mode::Copy => XdpMode::Copy,
            Mode::Generic => XdpMode::Generic,
        };
        Ok(NetworkSettings {
            interface: self.interface.clone(),
            mode,
            vlan: vlan.and_then(VlanId::new),
        })
    }

    fn mux_ports(&self, ports: &RangeInclusive<Port>) -> Result<MuxPorts> {
        let count = within("mux_port_count", self.mux_port_count.unwrap_or(1), 1..=64)?;
        let Some(first) = self.mux_port.map(Port) else {
            let orphan = Error::missing("mux_port", "give the first of the `mux_port_count` ports");
            return self.mux_port_count.map_or(Ok(MuxPorts::default()), |_| Err(orphan));
        };
        // TS 29.414 6.4.3.3 announces half the port.
        let all =
            MuxPorts::new(first, count).filter(|all| !all.iter().any(|it| ports.contains(&it)));
        all.ok_or_else(|| {
            let what = if count == 1 {
                "the multiplex port".into()
            } else {
                format!("the first of {count} multiplex ports")
            };
            Error::invalid(
                "mux_port",
                format!("{first} cannot be {what}"),
                "give an even port outside `ports`",
            )
        })
    }

    fn resolve(self) -> Result<Network> {
        input::check_name_in_any_script(&self.name)?;
        let address = self.address.to_canonical();
        if address.is_unspecified() || address.is_multicast() {
            let cause = format!("{address} is not an address that peers can be told to send to");
            return Err(Error::invalid("address", cause, "give one of this host's own addresses"));
        }
        let ports = ports(self.ports.as_deref().unwrap_or("16384-32767"))?;
        let mux_ports = self.mux_ports(&ports)?;
        let quarantine = within("quarantine_ms", self.quarantine_ms.unwrap_or(2000), 0..=600_000)?;
        Ok(Network {
            name: self.name,
            address,
            interface: self.interface,
            ports,
            mux_ports,
            mtu: self.mtu.map(|mtu| within("mtu", mtu, 576..=9000)).transpose()?,
            dscp: input::dscp(self.dscp, Dscp::EF)?,
            quarantine: Nanos::from_millis(quarantine),
        })
    }
}

/// The whole port number blocks of a range (TS 29.414 6.2.2).
fn ports(text: &str) -> Result<RangeInclusive<Port>> {
    let blocks = input::parse_range(text).filter(|range| *range.start() > 0).and_then(|range| {
        let first = range.start().checked_next_multiple_of(2)?;
        let last = (range.end() - 1) | 1;
        (first < last).then_some(Port(first)..=Port(last))
    });
    blocks.ok_or_else(|| {
        let cause = format!("`{}` holds no even port and the one after it", printable(text));
        Error::invalid("ports", cause, r#"write it as "16384-32767""#)
    })
}
