//! What is put under load: nbgw, its peers, and an echo that shows the cost of packet I/O alone.

mod echo;
mod kernel;
mod mgcp;
mod nbgw;
mod nbgw_mgcp;
mod osmo_mgw;
mod pipeline;
pub(crate) mod process;
mod rtpengine;
mod sdp;

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

pub(crate) use self::echo::{EchoArgs, run_echo};
pub(crate) use self::nbgw::Nbgw;
use crate::far::Termination;
use crate::host::Cores;
use crate::latency::Latency;
use crate::site::Lane;
use crate::topology::Topology;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    /// nbgw on AF_XDP.
    NbgwXdp,
    /// nbgw on kernel sockets.
    NbgwUdp,
    /// rtpengine in user space.
    Rtpengine,
    /// osmo-mgw.
    OsmoMgw,
    /// The kernel's own forwarding, with NAT by nftables.
    Kernel,
    /// A bare AF_XDP loop that returns each packet.
    Echo,
}

impl Kind {
    pub(crate) const fn label(self) -> &'static str {
        match self {
            Self::NbgwXdp => "nbgw on XDP",
            Self::NbgwUdp => "nbgw on sockets",
            Self::Rtpengine => "rtpengine",
            Self::OsmoMgw => "osmo-mgw",
            Self::Kernel => "kernel NAT",
            Self::Echo => "AF_XDP echo",
        }
    }

    pub(crate) const fn is_nbgw(self) -> bool {
        matches!(self, Self::NbgwXdp | Self::NbgwUdp)
    }

    /// The peer's program and the Debian package that has it.
    pub(crate) const fn program(self) -> Option<(&'static str, &'static str)> {
        match self {
            Self::Rtpengine => Some(("rtpengine", "rtpengine-daemon")),
            Self::OsmoMgw => Some(("osmo-mgw", "osmo-mgw")),
            Self::Kernel => Some(("nft", "nftables")),
            Self::NbgwXdp | Self::NbgwUdp | Self::Echo => None,
        }
    }

    /// The version of the peer's program, or `None` if it is not installed.
    pub(crate) fn version(self) -> Option<String> {
        match self.program() {
            Some((program, _)) => process::version(program),
            None => Some(env!("CARGO_PKG_VERSION").into()),
        }
    }

    pub(crate) const fn uses_sockets(self) -> bool {
        !matches!(self, Self::NbgwXdp | Self::Kernel | Self::Echo)
    }

    /// As [`Self::start`], but nbgw too takes its calls by MGCP.
    pub(crate) fn start_with_mgcp(self, launch: &Launch<'_>) -> Result<Box<dyn Subject>> {
        if !self.is_nbgw() {
            return self.start(launch);
        }
        let start = || nbgw_mgcp::start(launch, self == Self::NbgwXdp);
        Ok(Box::new(launch.topology.at_subject(start)?))
    }

    pub(crate) fn start(self, launch: &Launch<'_>) -> Result<Box<dyn Subject>> {
        launch.topology.at_subject(|| {
            Ok(match self {
                Self::NbgwXdp => Box::new(Nbgw::start(launch, true)?) as Box<dyn Subject>,
                Self::NbgwUdp => Box::new(Nbgw::start(launch, false)?),
                Self::Rtpengine => Box::new(rtpengine::Rtpengine::start(launch)?),
                Self::OsmoMgw => Box::new(osmo_mgw::start(launch)?),
                Self::Kernel => Box::new(kernel::Kernel::start(launch)?),
                Self::Echo => Box::new(echo::Echo::start(launch)?),
            })
        })
    }
}

/// What a subject is started from.
pub(crate) struct Launch<'a> {
    pub topology: &'a Topology,
    pub cores: Cores,
    pub max_calls: u32,
    pub busy_poll: bool,
    /// The playout delay of transcoders, if the calls need them.
    pub transcoding_jitter_ms: Option<u32>,
    /// Shows what each side holds.
    pub first_call: &'a Call,
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub number: u32,
    pub terminations: [Termination; 2],
    /// The whole call, as nbgw's API takes it.
    pub json: Value,
}

/// The subject's RTP address on each side of a call; a timeslot has none.
pub(crate) type Addresses = [Option<SocketAddrV4>; 2];

/// For a subject without calls: on each side, its own address with the far end's port.
fn mirror(calls: &[Call], lanes: &[Lane]) -> Vec<Addresses> {
    let mirror = |Termination { json, .. }: &Termination| {
        let lane = lanes.iter().find(|lane| json["network"] == *lane.network)?;
        let remote: SocketAddrV4 = json["remote"].as_str()?.parse().ok()?;
        Some(SocketAddrV4::new(lane.subject, remote.port()))
    };
    calls.iter().map(|call| call.terminations.each_ref().map(mirror)).collect()
}

/// What a subject tells of itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct Inside {
    pub io: Option<String>,
    pub peak_rss_bytes: Option<u64>,
    /// By reason, since it started.
    pub drops: BTreeMap<String, u64>,
    /// Since [`Subject::reset_latency`].
    pub latency: BTreeMap<String, Latency>,
    /// Since it started: the CPU time of its codec threads, and their calls of either codec.
    pub codec_cpu_seconds: f64,
    pub codec_calls: u64,
}

pub(crate) trait Subject: Send {
    /// Sets up `calls`, which follow those that it has.
    fn add(&mut self, calls: &[Call]) -> Result<Vec<Addresses>>;

    /// Does what `add` needs beforehand, so that `add` can be timed alone.
    fn prepare(&mut self, _calls: &[Call]) -> Result<()> {
        Ok(())
    }

    /// Ends a call and sets it up again. `None` from a subject that keeps no calls.
    fn replace(&mut self, _call: &Call) -> Result<Option<Addresses>> {
        Ok(None)
    }

    /// Releases all but the first `calls`.
    fn truncate(&mut self, calls: u32) -> Result<()>;

    /// User and system time of all its threads.
    fn cpu_seconds(&mut self) -> Result<f64>;

    fn reset_latency(&mut self) -> Result<()> {
        Ok(())
    }

    fn inside(&mut self) -> Result<Inside> {
        Ok(Inside::default())
    }

    fn as_nbgw(&mut self) -> Option<&mut Nbgw> {
        None
    }

    /// Whether each side gets its own packets back, and not the other's.
    fn reflects(&self) -> bool {
        false
    }
}
