//! A subject's process. It has no file on disk and dies with the bench, even if that is killed.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getppid};

use crate::host::{self, Cores};

/// Where the process finds the configuration that it was started with.
pub(super) const CONFIGURATION: &str = "/dev/stdin";
const START_PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Process {
    name: &'static str,
    child: Child,
    output: File,
}

impl Process {
    /// Must be called from a thread that outlives the process, which ends when that thread does.
    pub(crate) fn spawn(
        name: &'static str,
        command: &mut Command,
        configuration: &str,
        cores: Cores,
    ) -> Result<Self> {
        let output = memory_file("")?;
        command.stdin(memory_file(configuration)?);
        command.stdout(output.try_clone()?).stderr(output.try_clone()?);
        die_with_parent(command);
        host::pin(cores.subject)?;
        let child = command.spawn();
        host::pin(cores.generator)?;
        Ok(Self { name, child: child.with_context(|| format!("cannot start {name}"))?, output })
    }

    /// Tries `ready` on the output so far until it gives something.
    pub(crate) fn wait_for<T>(&mut self, mut ready: impl FnMut(&str) -> Option<T>) -> Result<T> {
        let deadline = Instant::now() + START_PATIENCE;
        loop {
            if let Some(found) = ready(&self.output()) {
                return Ok(found);
            }
            self.check()?;
            ensure!(Instant::now() < deadline, "{} did not start:\n{}", self.name, self.tail());
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Fails, with its last words, if the process has ended.
    pub(super) fn check(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{} ended ({status}):\n{}", self.name, self.tail()),
            None => Ok(()),
        }
    }

    pub(super) fn cpu_seconds(&mut self) -> Result<f64> {
        self.check()?;
        let clock = nix::time::clock_getcpuclockid(self.id())?;
        Ok(Duration::from(clock.now()?).as_secs_f64())
    }

    pub(crate) fn id(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub(super) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub(super) fn open_files(&self) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.child.id()))?.count())
    }

    pub(super) fn peak_rss_bytes(&self) -> Option<u64> {
        self.memory_bytes("VmHWM:")
    }

    pub(super) fn memory_bytes(&self, field: &str) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
    }

    fn output(&self) -> String {
        // Opened anew, so as not to move the offset that the process writes at.
        let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&self.output));
        String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
    }

    fn tail(&self) -> String {
        let output = self.output();
        let lines: Vec<_> = output.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The first word that `program --version` prints and that starts with a digit.
pub(super) fn version(program: &str) -> Option<String> {
    let output = Command::new(program).arg("--version").stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let word = text
        .split_whitespace()
        .map(|word| word.trim_start_matches('v'))
        .find(|word| word.starts_with(|c: char| c.is_ascii_digit()));
    Some(word.unwrap_or("unknown").split(['-', '+']).next()?.into())
}

fn memory_file(text: &str) -> Result<File> {
    let mut file = File::from(memfd_create("nbgw-bench", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(text.as_bytes())?;
    file.rewind()?;
    Ok(file)
}

#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    let parent = Pid::this();
    let arrange = move || {
        set_pdeathsig(Signal::SIGKILL)?;
        if getppid() == parent { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec the closure makes two system calls, and allocates nothing.
    unsafe { command.pre_exec(arrange) };
}
