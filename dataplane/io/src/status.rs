//! What the workers really do.

use std::fmt;
use std::time::Duration;

use nbgw_engine::{Nanos, WorkerId};

/// How packets reach a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoMode {
    XdpZeroCopy,
    XdpCopy,
    Udp,
}

impl IoMode {
    pub const fn name(self) -> &'static str {
        match self {
            Self::XdpZeroCopy => "xdp-zerocopy",
            Self::XdpCopy => "xdp-copy",
            Self::Udp => "udp",
        }
    }
}

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attach {
    /// In the driver.
    Native,
    /// In the kernel's receive path.
    Generic,
}

impl Attach {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
        }
    }
}

/// Why a NIC runs in a slower mode than was hoped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fallback {
    pub reason: String,
    pub remedy: String,
}

impl Fallback {
    pub(crate) fn new(reason: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { reason: reason.into(), remedy: remedy.into() }
    }
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; remedy: {}", self.reason, self.remedy)
    }
}

/// One queue of a NIC, or with [`IoMode::Udp`] all of a worker's kernel sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueStatus {
    pub mode: IoMode,
    /// `None` for kernel sockets.
    pub interface: Option<String>,
    pub queue: u32,
    /// `None` for kernel sockets.
    pub attach: Option<Attach>,
    pub fallback: Option<Fallback>,
}

#[derive(Clone, Debug)]
pub struct WorkerStatus {
    pub worker: WorkerId,
    /// `None` if the worker is not pinned.
    pub core: Option<usize>,
    pub cpu_time: Duration,
    /// As [`crate::Pulse::load_percent`].
    pub load_percent: u8,
    /// When the worker last went round its loop, which even an idle one does ten times a second.
    pub heartbeat: Nanos,
    /// Packets of XDP networks that came through the kernel: fragmented, or with IP options.
    pub kernel_received: u64,
    /// Packets of XDP networks that left through the kernel, for want of a next hop.
    pub kernel_sent: u64,
    /// AF_XDP frames that hold a packet, or that a driver has taken ahead.
    pub frames_in_use: u64,
    pub queues: Vec<QueueStatus>,
}

#[derive(Clone, Debug)]
pub struct CodecThreadStatus {
    /// Those that it may run on.
    pub cores: Vec<usize>,
    pub cpu_time: Duration,
    /// As [`WorkerStatus::heartbeat`].
    pub heartbeat: Nanos,
}
