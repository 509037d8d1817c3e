//! AF_XDP on one NIC: the program, and a socket on every queue.

mod drivers;
mod gauge;
mod program;
mod receiver;
mod ring;
mod socket;
mod transmitter;

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

pub use drivers::Forecast;
use gauge::Indices;
pub(crate) use gauge::{Gauge, Reading};
use nbgw_engine::Nanos;
use nix::sys::resource::Resource;
pub(crate) use program::Program;
pub(crate) use receiver::{Batch, Receiver, arrival};
use socket::{Geometry, Socket};
pub(crate) use transmitter::Transmitter;

use crate::sys::on_core;
use crate::{Attach, Error, Fallback, Interface, IoMode, QueueStatus, Waiting, XdpMode};

/// Frames taken or given at once: a NAPI budget.
pub(crate) const BATCH: u32 = 64;

/// How soon to kick again when the kernel has left frames in a transmit ring.
pub(crate) const RETRY: Nanos = Nanos::from_millis(1);

/// The kernel frees a queue some time after its last socket closed, and a dying process its link.
const QUEUE_PATIENCE: Duration = Duration::from_secs(5);
const LINK_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Queue {
    pub(crate) receiver: Receiver,
    pub(crate) transmitter: Transmitter,
    pub(crate) gauge: Gauge,
    pub(crate) status: QueueStatus,
}

/// Attaches the program for these distinct addresses, with no port steered yet. The queues are
/// dealt out in turn to threads on `cores`, and their memory is put near those.
pub(crate) fn open(
    nic: &Interface,
    addresses: &[IpAddr],
    mode: XdpMode,
    waiting: Waiting,
    cores: &[Option<usize>],
) -> Result<(Program, Vec<Queue>), Error> {
    // Refuses a jumbo MTU before the link is reset.
    Geometry::new(nic, false)?;
    crate::sys::raise_limit(Resource::RLIMIT_MEMLOCK);
    let mut program = Program::load(nic, addresses)?;
    let mut fallback = attach(&mut program, nic, mode)?;
    let is_native = fallback.is_none() && mode != XdpMode::Generic;
    let attach = if is_native { Attach::Native } else { Attach::Generic };
    // virtio-net opens further queues for XDP, and receives on those too.
    let nic = &Interface::query(&nic.name)?;
    let mut zero_copy = is_native && mode != XdpMode::Copy;
    let mut queues = Vec::new();
    for (number, core) in (0..nic.queues).zip(cores.iter().cycle()) {
        let (mut receiver, mut transmitter, indices) = loop {
            match on_core(*core, || bind(nic, number, zero_copy))? {
                Ok(halves) => break halves,
                Err(why) if zero_copy => {
                    fallback =
                        Some(settle_for_less(nic, mode, "zero-copy AF_XDP", "copy mode", why)?);
                    zero_copy = false;
                }
                Err(why) => return Err(nic.lacks("AF_XDP", why)),
            }
        };
        transmitter.zero_copy = zero_copy;
        receiver.busy_polled = zero_copy
            && waiting == Waiting::BusyPoll
            && receiver.socket.prefer_busy_polling().is_ok();
        transmitter.busy_polled = receiver.busy_polled;
        let tally = program.set_queue(number, receiver.as_fd(), receiver.socket.geometry.room())?;
        let status = QueueStatus {
            mode: if zero_copy { IoMode::XdpZeroCopy } else { IoMode::XdpCopy },
            interface: Some(nic.name.clone()),
            queue: number,
            attach: Some(attach),
            fallback: fallback.clone(),
        };
        queues.push(Queue { receiver, transmitter, gauge: Gauge { tally, indices }, status });
    }
    Ok((program, queues))
}

impl Interface {
    /// The memory that XDP would lock for all queues. Fails if the MTU is too large for XDP.
    pub fn locked_octets(&self, mode: IoMode) -> Result<usize, Error> {
        Ok(self.queues as usize * Geometry::new(self, mode == IoMode::XdpZeroCopy)?.octets())
    }

    fn jumbo(&self) -> Error {
        Error::JumboMtu { interface: self.name.clone(), mtu: self.mtu }
    }

    fn lacks(&self, demanded: &'static str, Fallback { reason, remedy }: Fallback) -> Error {
        Error::ModeUnavailable { interface: self.name.clone(), demanded, cause: reason, remedy }
    }
}

/// Logs the fall-back, or fails if a mode is demanded.
fn settle_for_less(
    nic: &Interface,
    mode: XdpMode,
    wanted: &'static str,
    instead: &str,
    why: Fallback,
) -> Result<Fallback, Error> {
    if mode != XdpMode::Auto {
        return Err(nic.lacks(wanted, why));
    }
    tracing::warn!("{}: using {instead}, for want of {wanted}: {why}", nic.name);
    Ok(why)
}

/// Says why, if it had to fall back to generic XDP.
fn attach(
    program: &mut Program,
    nic: &Interface,
    mode: XdpMode,
) -> Result<Option<Fallback>, Error> {
    let mut fallback = None;
    if mode != XdpMode::Generic {
        let why = match drivers::against_bond(nic) {
            Some(why) => why,
            None => match try_attach(program, nic, Attach::Native)? {
                Ok(()) => return Ok(None),
                Err(cause) => {
                    let words = program.why_refused(nic).unwrap_or_else(|| cause.to_string());
                    drivers::explain(nic, words, drivers::against_native(nic))
                }
            },
        };
        fallback = Some(settle_for_less(nic, mode, "native XDP", "the slower generic XDP", why)?);
    }
    let failure =
        |cause: io::Error| Error::Program { interface: nic.name.clone(), cause: cause.to_string() };
    try_attach(program, nic, Attach::Generic)?.map(|()| fallback).map_err(failure)
}

/// The inner failure is one that another mode may not have.
fn try_attach(
    program: &mut Program,
    nic: &Interface,
    attach: Attach,
) -> Result<io::Result<()>, Error> {
    let outcome = patiently(LINK_PATIENCE, || program.attach(nic, attach));
    let interface = nic.name.clone();
    match outcome.as_ref().err().and_then(io::Error::raw_os_error) {
        // A driver that splits headers from data answers EBUSY too.
        Some(libc::EBUSY) if attach == Attach::Native && nic.has_xdp_program() == Some(false) => {
            Ok(outcome)
        }
        Some(libc::EBUSY | libc::EEXIST) => Err(Error::AlreadyAttached { interface }),
        Some(libc::EPERM) => Err(Error::Capability { interface, action: "attach the XDP program" }),
        _ => Ok(outcome),
    }
}

/// Opens the socket of one queue. The inner failure is one that another mode may not have.
fn bind(
    nic: &Interface,
    queue: u32,
    zero_copy: bool,
) -> Result<Result<(Receiver, Transmitter, Indices), Fallback>, Error> {
    let obstacle = || drivers::against_zero_copy(nic).filter(|_| zero_copy);
    if zero_copy
        && drivers::surely_lacks_zero_copy(nic)
        && let Some(why) = obstacle()
    {
        return Ok(Err(why));
    }
    let halves = Socket::open(&nic.name, Geometry::new(nic, zero_copy)?)?;
    match patiently(QUEUE_PATIENCE, || halves.0.socket.bind(nic, queue, zero_copy)) {
        Ok(()) => Ok(Ok(halves)),
        Err(cause) if cause.raw_os_error() == Some(libc::EBUSY) => {
            Err(Error::QueueInUse { interface: nic.name.clone(), queue })
        }
        // Here the kernel gives no more than a number.
        Err(cause) => Ok(Err(drivers::explain(nic, cause.to_string(), obstacle()))),
    }
}

/// Tries again while the answer is EBUSY.
fn patiently(patience: Duration, mut step: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    let deadline = Instant::now() + patience;
    loop {
        match step() {
            Err(cause)
                if cause.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            outcome => return outcome,
        }
    }
}
