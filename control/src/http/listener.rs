//! The API's socket.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use axum::serve::ListenerExt;
use nix::unistd::Uid;
use tokio::net::{TcpListener, UnixListener, UnixStream};

use super::Access;
use super::connections::{Bounded, LIMITS, Limits};
use super::stream::Handle;
use super::tls::{MAX_HANDSHAKES, Secured};
use crate::api::default_socket;
use crate::live::Shared;
use crate::{ApiAddress, Error, Result};

pub(crate) enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, SocketFile),
}

/// Removes the socket's file when the gateway stops.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Listener {
    /// Also gives the address that was bound, with the port that the kernel chose for port 0.
    pub(crate) async fn bind(address: Option<&ApiAddress>) -> Result<(Self, ApiAddress)> {
        let wanted = address.cloned().unwrap_or_else(|| ApiAddress::Unix(default_socket()));
        let bound = match &wanted {
            ApiAddress::Tcp(address) => bind_tcp(*address).await,
            ApiAddress::Unix(path) => bind_unix(path, address.is_none()).await,
            ApiAddress::Tls(..) => Err(io::ErrorKind::Unsupported.into()),
        };
        bound.map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::AddrInUse => "stop the program that has it, or choose another",
                io::ErrorKind::NotFound => "make its folder, or choose another",
                _ => "choose another address",
            };
            let cause = format!("cannot listen on {wanted}: {error}");
            Error::invalid("listen", cause, remedy).at("api")
        })
    }

    pub(crate) async fn serve(self, gateway: Shared, access: Access) -> io::Result<()> {
        let router = super::router(gateway, access.clone());
        let service = router.into_make_service_with_connect_info::<Handle>();
        match self {
            Self::Tcp(listener) => {
                let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
                if access.identity().is_some() {
                    let connections = LIMITS.connections - MAX_HANDSHAKES;
                    let (listener, limits) =
                        (Secured::new(listener, access)?, Limits { connections, ..LIMITS });
                    return axum::serve(Bounded::new(listener, limits), service).await;
                }
                axum::serve(Bounded::new(listener, LIMITS), service).await
            }
            Self::Unix(listener, _file) => {
                axum::serve(Bounded::new(listener, LIMITS), service).await
            }
        }
    }
}

async fn bind_tcp(address: SocketAddr) -> io::Result<(Listener, ApiAddress)> {
    let listener = TcpListener::bind(address).await?;
    let address = ApiAddress::Tcp(listener.local_addr()?);
    Ok((Listener::Tcp(listener), address))
}

async fn bind_unix(path: &Path, is_default: bool) -> io::Result<(Listener, ApiAddress)> {
    if let Some(folder) = path.parent().filter(|_| is_default) {
        make_own_folder(folder)?;
    }
    remove_if_stale(path).await?;
    let listener = UnixListener::bind(path)?;
    let file = SocketFile(path.into());
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok((Listener::Unix(listener, file), ApiAddress::Unix(path.into())))
}

/// In a shared temporary folder, another user could have made it first.
fn make_own_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).recursive(true).create(folder)?;
    if fs::symlink_metadata(folder)?.uid() != Uid::effective().as_raw() {
        return Err(io::Error::other("its folder belongs to another user"));
    }
    Ok(())
}

/// A socket that nobody listens on is what a killed gateway leaves behind.
async fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(file) = fs::symlink_metadata(path) else { return Ok(()) };
    if !file.file_type().is_socket() {
        return Err(io::Error::other("a file that is not a socket is in the way"));
    }
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Err(io::Error::new(io::ErrorKind::AddrInUse, "another gateway is listening there")),
    }
}
