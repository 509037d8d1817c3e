//! The running gateway: its configuration, its journal, and the sockets of its front ends.

mod alarm;
mod api;
mod call_records;
pub mod capture;
mod config;
mod descriptors;
mod drain;
#[cfg(fuzzing)]
pub mod fuzzing;
mod health;
mod http;
mod live;
mod log;
pub mod private_file;
mod privilege;
mod reload;
mod run;
mod signalling;
mod spool;
mod state;
mod systemd;
mod turns;
pub mod view;

pub use api::ApiAddress;
pub use config::{Config, ConfigError, ConfigFile};
pub use http::Client;
pub use log::last_words;
pub use model::{Error, ErrorKind, Gateway, Network, Offline, Place, Result, Sent};
use model::{error, input};
pub use nbgw_model as model;
pub use run::{check, run};
