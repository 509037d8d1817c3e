//! Where the API is.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use axum::http::uri::Authority;
use nix::unistd::Uid;

use crate::error::printable;
use crate::{Error, ErrorKind};

pub(crate) const SYSTEM_SOCKET: &str = "/run/nbgw/api.sock";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ApiAddress {
    Unix(PathBuf),
    Tcp(SocketAddr),
    /// For clients: a host's name or address, and a port.
    Tls(String, u16),
}

impl ApiAddress {
    /// Where a client looks if it is given no address: at this user's gateway, else the system's.
    pub fn discover() -> Self {
        let own = default_socket();
        let system = Path::new(SYSTEM_SOCKET);
        Self::Unix(if !own.exists() && system.exists() { system.into() } else { own })
    }

    pub(crate) fn to_listen_on(text: &str) -> Result<Self, Error> {
        match text.parse()? {
            Self::Tls(..) => {
                let remedy = "leave `https://` out, and give `tls_certificate` and `tls_key`";
                Err(Error::new(ErrorKind::InvalidValue, "this is a client's address", remedy))
            }
            address => Ok(address),
        }
    }

    pub(crate) fn socket(&self) -> Option<SocketAddr> {
        if let Self::Tcp(address) = self { Some(*address) } else { None }
    }
}

/// The socket of a gateway that is given no address. Its folder is this user's alone.
pub(crate) fn default_socket() -> PathBuf {
    let user = Uid::effective();
    match std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|path| path.is_dir()) {
        Some(folder) => folder.join("nbgw/api.sock"),
        None if user.is_root() => SYSTEM_SOCKET.into(),
        None => std::env::temp_dir().join(format!("nbgw-{user}/api.sock")),
    }
}

impl FromStr for ApiAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        if let Some(Ok(authority)) =
            text.strip_prefix("https://").map(|it| it.trim_end_matches('/').parse::<Authority>())
        {
            let host = authority.host().trim_matches(['[', ']']);
            return Ok(Self::Tls(host.into(), authority.port_u16().unwrap_or(443)));
        }
        let bare = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
        let address = match bare.strip_prefix("localhost:") {
            Some(port) => port.parse().ok().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()),
            None => bare.parse().ok(),
        };
        address.map(Self::Tcp).ok_or_else(|| {
            let cause = format!("`{}` is not an address for the API", printable(text));
            let remedy = r#"write it as "127.0.0.1:9414" or "unix:PATH""#;
            Error::new(ErrorKind::InvalidValue, cause, remedy)
        })
    }
}

impl fmt::Display for ApiAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => address.fmt(f),
            Self::Tls(host, port) if host.contains(':') => write!(f, "https://[{host}]:{port}"),
            Self::Tls(host, port) => write!(f, "https://{host}:{port}"),
        }
    }
}
