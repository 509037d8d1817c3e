//! The call model, which every control protocol drives. It has no sockets and no clock of its own.

pub mod data;
mod encoding;
pub mod error;
mod gateway;
pub mod input;
mod owner;
pub mod record;
mod request;
pub mod rtcp;
mod settings;

pub use data::{ChannelCoding, DataMode, DataRequest, Framing, RadioMode, TransferCapability};
pub use encoding::{Encoding, IUFP, TELEPHONE_EVENT};
pub use error::{Error, ErrorKind, Place, Result};
pub use gateway::{
    Backend, Bearer, BearerCounts, Binding, Call, CallData, CallId, CallRecords, Circuit,
    Difference, Ending, Failure, Gateway, Handshake, Impairments, MAX_FMTP_OCTETS, MAX_FORMATS,
    MAX_TERMINATIONS, Media, Offline, PortUsage, Rehearsal, Sent, Step, Store, StoreFault,
    Termination, TerminationStats, Unrestored, change_at, view,
};
pub use owner::{Owner, Protocol};
pub use request::*;
pub use settings::{Network, Settings, Transcoding};
