//! Asks the gateway one MGCP question after another, and notes how long each is kept waiting.
//!
//! The wait is measured in CPU time of the control thread, which a busy machine does not stretch.
//! The kernel's figure for a thread is exact only while it is not running, so the probe runs on the
//! same core, ahead of it.

use std::fs::File;
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use nix::libc;
use nix::unistd::Pid;

use super::PATIENCE;
use crate::host;

pub(super) struct Probe {
    socket: UdpSocket,
    control_thread: File,
    core: usize,
}

/// In nanoseconds.
pub(super) struct Waits {
    pub cpu: Histogram<u64>,
    pub real: Histogram<u64>,
}

impl Probe {
    /// The gateway's first thread is the one for control, and runs on `core`.
    pub(super) fn new(gateway: Pid, core: usize, mgcp: SocketAddr) -> Result<Self> {
        let control_thread = File::open(format!("/proc/{gateway}/task/{gateway}/schedstat"))
            .context("this kernel does not show a thread's CPU time")?;
        Ok(Self { socket: super::load::socket(mgcp)?, control_thread, core })
    }

    pub(super) fn during(&self, job: impl FnOnce() -> Result<()>) -> Result<Waits> {
        std::thread::scope(|scope| {
            // The probing ends when this does, also by a panic.
            let running = Arc::new(());
            let watched = Arc::downgrade(&running);
            let probing = scope.spawn(move || self.run(|| watched.strong_count() > 0));
            job()?;
            drop(running);
            probing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn run(&self, goes_on: impl Fn() -> bool) -> Result<Waits> {
        host::pin(self.core)?;
        run_first();
        let histogram = || Histogram::new_with_max(2 * PATIENCE.as_nanos() as u64, 3);
        let mut waits = Waits { cpu: histogram()?, real: histogram()? };
        let (mut cpu, mut time) = (self.cpu_nanos()?, Instant::now());
        while waits.cpu.is_empty() || goes_on() {
            self.socket.send(b"AUEP 1 null@mgw MGCP 1.0\r\n")?;
            self.socket.recv(&mut [0; 64]).context("MGCP is not answered")?;
            let before = (cpu, time);
            (cpu, time) = (self.cpu_nanos()?, Instant::now());
            waits.cpu.saturating_record(cpu - before.0);
            waits.real.saturating_record((time - before.1).as_nanos() as u64);
        }
        Ok(waits)
    }

    fn cpu_nanos(&self) -> Result<u64> {
        let mut line = [0; 80];
        let length = self.control_thread.read_at(&mut line, 0)?;
        Ok(str::from_utf8(&line[..length])?.split(' ').next().unwrap_or_default().parse()?)
    }
}

/// Without the privilege for it, the probe wakes late at times, and finds longer waits.
#[allow(unsafe_code)]
fn run_first() {
    // SAFETY: the structure is of integers, and outlives the call, which only reads it.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = 1;
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters);
    }
}
