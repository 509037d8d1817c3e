//! The control protocols, each a front end of the call model with no sockets and no clock.
//!
//! MGCP and H.248 share `controllers` and `replies`: neither authenticates, and both repeat their
//! requests.

mod budget;
mod controllers;
mod counts;
pub mod h248;
pub mod ipbcp;
pub mod mgcp;
mod prefix;
mod replies;
pub mod sdp;
mod text_datagram;

use controllers::{Admission, Controllers};
pub use counts::Counts;
use prefix::Prefix;
use replies::ReplyCache;
