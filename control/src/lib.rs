//! Configuration, call model and control protocols of nbgw.

mod alarm;
mod call_records;
mod capture;
mod cli;
mod config;
mod data;
mod descriptors;
mod drain;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod h248;
mod health;
mod http;
mod input;
mod ipbcp;
mod live;
mod log;
mod mgcp;
pub mod model;
mod offline;
mod privilege;
mod reload;
mod replay;
mod rtcp;
mod run;
mod sdp;
mod signalling;
mod state;
mod systemd;
mod view;

pub use cli::{
    BearerArgs, CaptureArgs, Client, DoctorArgs, capture, doctor, save_histograms, show_bearer,
    show_calls, show_status, show_top, write_hgrm,
};
pub use config::{Config, ConfigError, ConfigFile, Network};
pub use error::{Error, ErrorKind, Place, Result};
pub use http::ApiAddress;
pub use model::Gateway;
pub use offline::{Offline, Sent};
pub use replay::replay;
pub use run::{check, run};
pub use view::Percentiles;
