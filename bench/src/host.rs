//! The cores and limits of this machine.

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;
use serde::Serialize;

const THIS_THREAD: Pid = Pid::from_raw(0);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cores {
    pub generator: usize,
    /// Runs all of the subject's threads.
    pub subject: usize,
}

impl Cores {
    /// The two that were asked for, or else the first and the last that this process may use.
    pub(crate) fn choose(asked: &[usize]) -> Result<Self> {
        let set = sched_getaffinity(THIS_THREAD)?;
        let allowed: Vec<_> =
            (0..CpuSet::count()).filter(|core| set.is_set(*core) == Ok(true)).collect();
        ensure!(
            asked.is_empty() || asked.len() == 2 && asked.iter().all(|core| allowed.contains(core)),
            "--cores: give two of {allowed:?}, the generator's and then the gateway's"
        );
        let cores = if asked.is_empty() { &allowed } else { asked };
        Ok(Self { generator: cores[0], subject: cores[cores.len() - 1] })
    }
}

/// Measures the two cores by the kernel's own account.
pub(crate) struct CoreWatch {
    cores: Cores,
    start: Instant,
    idle_seconds: f64,
    /// Of each core.
    stolen_seconds: [f64; 2],
}

/// From this share on, a failure says more about the machine than about the subject.
pub(crate) const SERIOUS_THEFT: f64 = 0.05;

/// Of `/proc/stat`.
const TICKS_PER_SECOND: f64 = 100.0;

impl CoreWatch {
    pub(crate) fn start(cores: Cores) -> Self {
        const IDLE: usize = 3;
        const WAITING_FOR_DISK: usize = 4;
        const STOLEN: usize = 7;
        let table = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let seconds = |core: usize, column: usize| {
            let row = table.lines().find_map(|line| line.strip_prefix(&format!("cpu{core} ")));
            let ticks = row.and_then(|row| row.split(' ').nth(column)?.parse().ok());
            ticks.unwrap_or(0.0) / TICKS_PER_SECOND
        };
        Self {
            cores,
            start: Instant::now(),
            idle_seconds: seconds(cores.subject, IDLE) + seconds(cores.subject, WAITING_FOR_DISK),
            stolen_seconds: [cores.generator, cores.subject].map(|core| seconds(core, STOLEN)),
        }
    }

    /// Since the start: the share of the time that the subject's core was not idle, and the share
    /// that a hypervisor kept from the worse hit core. The kernel times idleness exactly, where it
    /// only samples the kinds of work.
    pub(crate) fn shares(&self) -> (f64, f64) {
        let now = Self::start(self.cores);
        let share = |seconds: f64| (seconds / (now.start - self.start).as_secs_f64()).min(1.0);
        let stolen = [0, 1].map(|core| now.stolen_seconds[core] - self.stolen_seconds[core]);
        // It counts in ticks, so less than one cannot be told.
        let busy = 1.0 - share(now.idle_seconds - self.idle_seconds);
        (busy.max(share(1.0 / TICKS_PER_SECOND)), share(stolen[0].max(stolen[1])))
    }
}

/// Runs one of the machine's programs to its end.
pub(crate) fn run(program: &str, arguments: &[&str]) -> Result<()> {
    let output = Command::new(program).args(arguments).output();
    let output = output.with_context(|| format!("cannot run {program}: install it"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {}", complaint.trim());
    Ok(())
}

/// Until the file is closed, an idle core spins in the kernel, which is no process's CPU time. A
/// core that halts is slow to wake, and a hypervisor gives it to another guest for milliseconds.
pub(crate) fn keep_cores_awake() -> std::io::Result<File> {
    let mut request = File::options().write(true).open("/dev/cpu_dma_latency")?;
    request.write_all(&0_i32.to_ne_bytes()).map(|()| request)
}

/// Binds this thread, and the threads and processes that it starts from now on, to one core.
pub(crate) fn pin(core: usize) -> Result<()> {
    pin_thread(THIS_THREAD, core)
}

pub(crate) fn pin_thread(thread: Pid, core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(core)?;
    sched_setaffinity(thread, &set).with_context(|| format!("cannot run on core {core}"))
}

/// Does `job` while so many threads spin on `core`, so that one generator can outrun what runs there.
pub(crate) fn beside_rivals<T>(core: usize, rivals: u8, job: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        // The rivals end when this does, also by a panic.
        let running = Arc::new(());
        for running in (0..rivals).map(|_| Arc::downgrade(&running)) {
            scope.spawn(move || {
                pin(core).map(|()| {
                    while running.strong_count() > 0 {
                        std::hint::spin_loop()
                    }
                })
            });
        }
        job()
    })
}

/// Raises the limit on open files as far as it goes, for subjects too, and gives it.
pub(crate) fn raise_open_files() -> Result<u64> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    Ok(hard)
}

/// What a figure was measured on.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Machine {
    pub cpu: String,
    pub kernel: String,
}

impl Machine {
    pub(crate) fn this() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        let release = read("/proc/sys/kernel/osrelease");
        Self {
            cpu: model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).into(),
            kernel: format!("Linux {}", release.trim().split('-').next().unwrap_or_default()),
        }
    }
}
