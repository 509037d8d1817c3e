//! The values that every part of the engine speaks in, and its timers and jitter buffer.

mod boundary;
mod counter;
mod drop_reason;
mod frame;
mod hint;
mod ids;
mod margins;
mod peer;
mod playout;
mod route;
mod snapshot;
mod spec;
mod time;
mod timers;

pub use self::boundary::*;
pub use self::counter::*;
pub use self::drop_reason::*;
pub use self::frame::*;
pub(crate) use self::hint::*;
pub use self::ids::*;
pub use self::margins::*;
pub(crate) use self::peer::*;
pub(crate) use self::playout::*;
pub(crate) use self::route::*;
pub use self::snapshot::*;
pub use self::spec::*;
pub use self::time::*;
pub(crate) use self::timers::*;
