//! Packet I/O and workers of nbgw: AF_XDP and kernel sockets around the engine.
//!
//! Control holds a [`Dataplane`]. An [`Endpoint`] is the same AF_XDP path without the engine.

mod capabilities;
mod capture;
mod clock;
mod codec_thread;
mod dataplane;
mod doorbell;
mod endpoint;
mod error;
mod handle;
mod hops;
mod interface;
mod latency;
mod load;
mod mailbox;
mod netlink;
mod pulse;
mod records;
mod settings;
mod sockets;
mod startup;
mod status;
mod sys;
mod uplink;
mod waiting;
mod watch;
mod worker;
mod xdp;

pub use capabilities::{Capability, keep_capabilities};
pub use capture::{Capture, Captured};
pub use clock::now;
pub use dataplane::{Binding, Dataplane, Report};
pub use endpoint::{Endpoint, EndpointDrops, EndpointSettings};
pub use error::Error;
pub use interface::Interface;
pub use latency::Latency;
pub use pulse::Pulse;
pub use settings::{NetworkSettings, Settings, Waiting, XdpMode};
pub use status::{Attach, CodecThreadStatus, Fallback, IoMode, QueueStatus, WorkerStatus};
pub use uplink::Uplink;
pub use watch::{Trouble, TroubleKind};
pub use xdp::Forecast;
