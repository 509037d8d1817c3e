//! Makes an end of a veth pair receive as a NIC does: on a core of its own, in batches.
//!
//! Left alone, veth does the receiver's work on the sender's core.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::Pid;

use crate::host;

/// The time for which a NIC holds its next interrupt back by default, as ixgbe and ice do.
const MODERATION_NS: &str = "50000";

/// Due in the interface's namespace.
pub(super) fn receive_on(interface: &str, core: usize) -> Result<()> {
    // Without XDP, veth has a receive queue only for GRO, and uses it only for a sender without TSO.
    host::run("ethtool", &["-K", interface, "gro", "on", "tso", "off"])?;
    let others = napi_threads()?;
    let settings =
        [("threaded", "1"), ("napi_defer_hard_irqs", "1"), ("gro_flush_timeout", MODERATION_NS)];
    std::thread::scope(|scope| scope.spawn(|| write_to_sysfs(interface, &settings)).join())
        .expect("it does not panic")
        .context("cannot give veth a thread to receive in, which needs Linux 5.12")?;
    let ours = &napi_threads()? - &others;
    ensure!(ours.len() == 1, "cannot tell which kernel thread receives for {interface}");
    for thread in ours {
        host::pin_thread(Pid::from_raw(thread), core)?;
        // Ahead of all else on its core, as an interrupt is.
        host::run("chrt", &["--fifo", "--pid", "1", &thread.to_string()])?;
    }
    Ok(())
}

/// sysfs shows the namespace of whoever mounted it, so this thread mounts its own.
fn write_to_sysfs(interface: &str, settings: &[(&str, &str)]) -> Result<()> {
    let nothing = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(nothing, "/", nothing, MsFlags::MS_REC | MsFlags::MS_PRIVATE, nothing)?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), nothing)?;
    for (name, value) in settings {
        fs::write(format!("/sys/class/net/{interface}/{name}"), value)?;
    }
    Ok(())
}

fn napi_threads() -> Result<BTreeSet<i32>> {
    let ids =
        fs::read_dir("/proc")?.flatten().filter_map(|it| it.file_name().to_str()?.parse().ok());
    let is_napi =
        |id: &i32| fs::read(format!("/proc/{id}/comm")).is_ok_and(|it| it.starts_with(b"napi/"));
    Ok(ids.filter(is_napi).collect())
}
