//! Where the API is, and what opens it. The configuration, the server and the client all need this.

mod address;
pub(crate) mod tls;

use std::sync::Arc;

pub use address::ApiAddress;
pub(crate) use address::{SYSTEM_SOCKET, default_socket};
use rustls::ServerConfig;

pub(crate) const MAX_CONNECTIONS: usize = 128;

/// What a reload can replace.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    pub token: Option<String>,
    pub read_token: Option<String>,
    pub identity: Option<Arc<ServerConfig>>,
}
