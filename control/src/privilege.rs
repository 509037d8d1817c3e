//! The gateway's user, and the capabilities of its control thread.
//!
//! The user changes before anything is opened, so every file is made by the user who must open it
//! again. The threads of packet I/O give their own capabilities up as they start.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, chown};
use std::path::Path;

use nbgw_io::Capability::{self, *};
use nbgw_io::keep_capabilities;
use nix::sys::prctl;
use nix::unistd::{Uid, User, initgroups, setresgid, setresuid};

use crate::api::SYSTEM_SOCKET;
use crate::{ApiAddress, Config, Error, Result};

/// What XDP takes, and low ports. `CAP_SYS_ADMIN` can stand in for `CAP_BPF` and `CAP_PERFMON`.
const AT_START: [Capability; 7] = [
    CAP_NET_ADMIN,
    CAP_NET_RAW,
    CAP_BPF,
    CAP_PERFMON,
    CAP_IPC_LOCK,
    CAP_SYS_ADMIN,
    CAP_NET_BIND_SERVICE,
];

/// From this kernel on, whoever holds a BPF map may write to it.
const MAPS_NEED_NO_CAPABILITY: (u32, u32) = (5, 19);
const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

/// Becomes the configured user. It is due while the process has only one thread.
pub(crate) fn become_user(config: &mut Config) -> Result<()> {
    if let Some(name) = config.user.clone() {
        let user = User::from_name(&name).ok().flatten().ok_or_else(|| {
            let cause = format!("there is no user `{}`", crate::error::printable(&name));
            Error::invalid("user", cause, "make one with `useradd --system`")
        })?;
        if user.uid != Uid::effective() {
            switch(&user, config).map_err(|error| {
                let cause = format!("cannot become `{name}`: {error}");
                Error::invalid("user", cause, "start the gateway as root, or as that user")
            })?;
        }
    }
    // Nor can a program that it runs get any privilege back.
    prctl::set_no_new_privs().expect("any thread may set this");
    Ok(())
}

fn switch(user: &User, config: &mut Config) -> io::Result<()> {
    initgroups(&std::ffi::CString::new(&*user.name)?, user.gid)?;
    // Where root's `nbgw status` looks.
    let listen = config.listen.get_or_insert_with(|| ApiAddress::Unix(SYSTEM_SOCKET.into()));
    if let ApiAddress::Unix(socket) = listen
        && let Some(folder) = socket.parent()
    {
        if socket == Path::new(SYSTEM_SOCKET) {
            // A gateway that ran as root leaves it behind, empty.
            let _ = fs::remove_dir(folder);
        }
        make_folder(folder, user)?;
    }
    config.state_dir.iter().try_for_each(|folder| make_folder(folder, user))?;
    prctl::set_keepcaps(true)?;
    setresgid(user.gid, user.gid, user.gid)?;
    setresuid(user.uid, user.uid, user.uid)?;
    keep_capabilities(&AT_START);
    Ok(())
}

/// A folder that exists keeps its owner: it could be anything, such as `/var`.
fn make_folder(folder: &Path, user: &User) -> io::Result<()> {
    if folder.as_os_str().is_empty() || folder.exists() {
        return Ok(());
    }
    let make = || {
        folder.parent().map_or(Ok(()), fs::create_dir_all)?;
        DirBuilder::new().mode(0o700).create(folder)?;
        chown(folder, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
    };
    make().map_err(|error| io::Error::other(format!("{}: {error}", folder.display())))
}

/// Due once the workers run, and before control starts a thread of its own.
pub(crate) fn finish_start(config: &Config) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    keep_capabilities(&still_needed(config, &release, Uid::effective()));
}

fn still_needed(config: &Config, kernel_release: &str, user: Uid) -> Vec<Capability> {
    let mut numbers = kernel_release.split(|c: char| !c.is_ascii_digit());
    let mut number = || numbers.next().and_then(|text| text.parse().ok()).unwrap_or(0);
    let is_old_kernel = (number(), number()) < MAPS_NEED_NO_CAPABILITY;
    let uses_xdp = config.networks.iter().any(|network| network.interface.is_some());
    let bearers = config.networks.iter().map(|network| network.ports.start().0);
    let circuits = config.circuits.iter().filter_map(|circuit| circuit.local_port);
    let has_low_ports = bearers.chain(circuits).any(|port| port < FIRST_UNPRIVILEGED_PORT);
    [
        // A new circuit's port goes into a map.
        (CAP_BPF, uses_xdp && is_old_kernel),
        (CAP_NET_BIND_SERVICE, has_low_ports),
        // Root has opened the configuration and the journal, whoever owns them, and will again.
        (CAP_DAC_OVERRIDE, user.is_root()),
    ]
    .into_iter()
    .filter_map(|(capability, is_needed)| is_needed.then_some(capability))
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_old_kernel_a_low_port_or_root_keeps_a_capability() {
        let needed = |keys: &str, release, user| {
            let text = format!("[[network]]\nname = 'core'\naddress = '192.0.2.1'\n{keys}");
            still_needed(&Config::parse(&text).unwrap(), release, Uid::from_raw(user))
        };
        assert_eq!(needed("interface = 'eth1'", "5.19.0-1-amd64\n", 1), []);
        assert_eq!(needed("interface = 'eth1'", "6.1.0", 1), []);
        assert_eq!(needed("interface = 'eth1'", "5.15.0-91-generic", 1), [CAP_BPF]);
        assert_eq!(needed("", "5.15.0", 1), []);
        assert_eq!(needed("", "6.1.0", 0), [CAP_DAC_OVERRIDE]);
        let circuit = "[[circuit]]\nname = 'e1'\nlocal_port = 1023";
        assert_eq!(needed(circuit, "6.1.0", 1), [CAP_NET_BIND_SERVICE]);
    }
}
