//! IPBCP (ITU-T Q.1970) as TS 29.414 6.3 uses it: two gateways exchange their RTP addresses in a
//! Request and an Accepted, which their switches carry for them.

pub mod bctp;
mod message;
mod procedure;

pub use message::{End, Message};
use nbgw_engine::Nanos;
use nbgw_model::Result;
use nbgw_model::error::within;
pub use procedure::{Response, explain, handshake};
use serde::Deserialize;

/// The `[ipbcp]` table.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    pcm_20ms: bool,
    timeout_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The local authorisation of TS 29.414 6.3.2.1.
    pcm_20ms: bool,
    /// T1.
    timeout: Nanos,
}

impl Table {
    pub fn resolve(self) -> Result<Settings> {
        let timeout = within("timeout_ms", self.timeout_ms.unwrap_or(5000), 1000..=30_000)?;
        Ok(Settings { pcm_20ms: self.pcm_20ms, timeout: Nanos::from_millis(timeout) })
    }
}
