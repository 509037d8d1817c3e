//! What control and the workers share, with no lock.

mod bearer;
mod circuit;
mod directory;
mod notes;
mod stats;

pub(crate) use self::bearer::*;
pub use self::circuit::*;
pub use self::directory::*;
pub(crate) use self::notes::*;
pub use self::stats::*;
