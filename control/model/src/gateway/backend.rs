//! What the call model needs from whatever carries the packets.

use std::net::IpAddr;
use std::time::Duration;

use nbgw_engine::{Command, Directory, Nanos, NetworkId, WorkerId};
use nbgw_wire::ids::Port;

use crate::Result;

/// Local ports that one termination or circuit receives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub network: NetworkId,
    pub port: Port,
    pub usage: PortUsage,
    pub worker: WorkerId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortUsage {
    /// An RTP port, and the RTCP port after it.
    Block,
    Pseudowire,
}

pub trait Backend {
    fn directory(&self) -> &Directory;

    /// The clock that the engines run on.
    fn now(&self) -> Nanos;

    /// The time since 1970, for sender reports.
    fn wall_clock(&self) -> Duration;

    /// Has packets for the ports reach the engine. This is the only step of a change that may fail.
    fn bind(&mut self, binding: Binding) -> Result<()>;

    /// Lets the ports go, once the commands submitted so far have been carried out.
    fn unbind(&mut self, binding: Binding);

    /// Says that packets will soon go to `peer`, so that its next hop can be found.
    fn expect_peer(&self, network: NetworkId, peer: IpAddr);

    /// The share of its time in which a worker has lately had none to spare.
    fn load_percent(&self, _worker: WorkerId) -> u8 {
        0
    }

    /// Why commands may not be carried out, if that is so.
    fn fault(&self) -> Option<String> {
        None
    }

    /// Has the command's worker carry it out, after those submitted to it before.
    fn submit(&mut self, command: Command);
}
