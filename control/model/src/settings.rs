//! What the model is told at its start.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use nbgw_engine::{Layout, MuxPorts, Nanos, NetworkSpec, TranscodingLayout};
use nbgw_wire::ids::{Dscp, Port};

use crate::error::{Error, Result};
use crate::request::{CallRequest, CircuitRequest};

const DEFAULT_MTU: usize = 1500;

#[derive(Clone, Debug)]
pub struct Settings {
    pub max_calls: Option<usize>,
    pub max_load_percent: u8,
    /// `None` leaves the number to the machine.
    pub workers: Option<u8>,
    pub max_circuits: u16,
    pub mux_hold: Nanos,
    pub rtcp_interval: Nanos,
    pub media_silence: Nanos,
    pub media_timeout: Option<Nanos>,
    pub transcoding: Transcoding,
    pub networks: Vec<Network>,
    /// Where commands arrive over UDP.
    pub control_ports: Vec<SocketAddr>,
    pub circuits: Vec<CircuitRequest>,
    pub calls: Vec<CallRequest>,
}

impl Settings {
    pub fn layout(&self, workers: u8) -> Layout {
        Layout {
            networks: self.networks.iter().map(Network::spec).collect(),
            workers,
            max_circuits: self.max_circuits,
            mux_hold: self.mux_hold,
            transcoding: self.transcoding.layout,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Transcoding {
    pub layout: TranscodingLayout,
    pub jitter: Nanos,
    pub dtx: bool,
    pub library_dir: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct Network {
    pub name: String,
    pub address: IpAddr,
    pub interface: Option<String>,
    pub ports: RangeInclusive<Port>,
    pub mux_ports: MuxPorts,
    /// `None` until the interface has been asked.
    pub mtu: Option<usize>,
    pub dscp: Dscp,
    pub quarantine: Nanos,
}

impl Network {
    pub fn mtu(&self) -> usize {
        self.mtu.unwrap_or(DEFAULT_MTU)
    }

    pub fn max_payload(&self) -> usize {
        self.mtu() - nbgw_wire::udp::header_octets(self.address)
    }

    /// Takes the MTU from the interface, but assumes no more of the path than Ethernet's.
    pub fn fit_to_link(&mut self, link_mtu: usize) -> Result<()> {
        let mtu = self.mtu.unwrap_or(link_mtu.clamp(576, DEFAULT_MTU));
        if mtu > link_mtu {
            let cause = format!("{mtu} is more than the interface's MTU of {link_mtu}");
            return Err(Error::invalid("mtu", cause, "lower it, or raise the interface's"));
        }
        self.mtu = Some(mtu);
        Ok(())
    }

    fn spec(&self) -> NetworkSpec {
        NetworkSpec {
            address: self.address,
            ports: self.ports.clone(),
            mux_ports: self.mux_ports,
            max_payload: self.max_payload(),
        }
    }
}
