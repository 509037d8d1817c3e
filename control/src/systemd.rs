//! Readiness and the watchdog, by the protocol of sd_notify(3).

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

use nbgw_io::Pulse;

use crate::live::worker_fault;

/// A worker that stalls for one look then has several more before the service manager acts.
const LOOKS_PER_TIMEOUT: u32 = 4;

/// Without `NOTIFY_SOCKET`, it does nothing.
pub(crate) struct Manager(Option<UnixDatagram>);

impl Manager {
    pub(crate) fn connect() -> Self {
        let connect = |name: &std::ffi::OsStr| -> io::Result<UnixDatagram> {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name)?,
                None => SocketAddr::from_pathname(name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.set_nonblocking(true)?;
            socket.connect_addr(&address).map(|()| socket)
        };
        let warn = |error: &io::Error| tracing::warn!(%error, "NOTIFY_SOCKET cannot be reached");
        Self(env::var_os("NOTIFY_SOCKET").and_then(|name| connect(&name).inspect_err(warn).ok()))
    }

    /// False if it must be said again, as the manager's queue is full.
    pub(crate) fn tell(&self, state: &str) -> bool {
        let error = self.0.as_ref().and_then(|socket| socket.send(state.as_bytes()).err());
        error.is_none_or(|error| error.kind() != io::ErrorKind::WouldBlock)
    }

    /// Says that the gateway is ready, and then feeds the watchdog while every worker runs. This is
    /// polled by the control thread, so it also falls silent if that is stuck. It never ends.
    pub(crate) async fn serve(&self, pulses: &[Pulse]) {
        while !self.tell("READY=1") {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let Some(timeout) = watchdog_timeout() else { return std::future::pending().await };
        loop {
            if worker_fault(pulses).is_none() {
                self.tell("WATCHDOG=1");
            }
            tokio::time::sleep(timeout / LOOKS_PER_TIMEOUT).await;
        }
    }
}

fn watchdog_timeout() -> Option<Duration> {
    let is_ours =
        env::var("WATCHDOG_PID").map_or(true, |pid| pid == std::process::id().to_string());
    let micros = env::var("WATCHDOG_USEC").ok()?.parse().ok()?;
    (is_ours && micros > 0).then(|| Duration::from_micros(micros))
}
