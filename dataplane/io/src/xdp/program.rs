//! Loads the programs of `ebpf/`, and keeps their maps.
#![allow(unsafe_code)]

use std::error::Error as StdError;
use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use aya::maps::{Array, HashMap, Map, SockMap, XskMap};
use aya::programs::{ProgramError, SkLookup, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use nbgw_wire::ids::Port;

use crate::netlink::Netlink;
use crate::sys::Mapping;
use crate::{Attach, Error, Interface};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("XDP_OBJECT"));

const WORDS_PER_SLOT: u32 = 65_536 / 64;

/// `Tally` of the XDP program, in words.
const TALLY_WORDS: usize = 16;
const MAX_FRAME: usize = 0;
const REDIRECTED: usize = 1;

/// What the XDP program keeps for one queue.
pub(super) struct Tally {
    map: Arc<Mapping>,
    queue: u32,
}

impl Tally {
    fn word(&self, place: usize) -> &AtomicU32 {
        let place = self.queue as usize * TALLY_WORDS + place;
        assert!(place < self.map.octets() / size_of::<u32>());
        // SAFETY: an aligned word of the mapping, which the program reads and writes whole.
        unsafe { AtomicU32::from_ptr(self.map.start().cast::<u32>().add(place)) }
    }

    pub(super) fn redirected(&self) -> u32 {
        self.word(REDIRECTED).load(Ordering::Acquire)
    }
}

/// The programs for one NIC. They are attached by BPF links, which the kernel removes when
/// this is dropped or the process dies.
pub(crate) struct Program {
    object: Ebpf,
    tallies: Arc<Mapping>,
    interface: String,
    /// By slot.
    addresses: Vec<IpAddr>,
}

impl Program {
    /// Loads the programs for these distinct addresses, with no port steered yet.
    pub(super) fn load(interface: &Interface, addresses: &[IpAddr]) -> Result<Self, Error> {
        let slots = addresses.len().max(1) as u32;
        let queues = interface.max_queues();
        let object = EbpfLoader::new()
            .btf(None)
            .map_max_entries("ADDRESSES", slots)
            .map_max_entries("PORTS", slots * WORDS_PER_SLOT)
            .map_max_entries("KERNEL_SOCKETS", slots)
            .map_max_entries("QUEUES", queues)
            .map_max_entries("TALLIES", queues)
            .load(OBJECT)
            .map_err(|cause| refusal(&interface.name, &cause))?;
        let Some(Map::Array(tallies)) = object.map("TALLIES") else { unreachable!("it has it") };
        let octets = queues as usize * size_of::<[u32; TALLY_WORDS]>();
        let tallies = Mapping::shared(tallies.fd().as_fd(), 0, octets);
        let tallies = Arc::new(tallies.map_err(Error::system("map the XDP program's counts"))?);
        let mut program = Self {
            object,
            tallies,
            interface: interface.name.clone(),
            addresses: addresses.into(),
        };
        program.attempt(|program| {
            let mut slots: HashMap<_, [u8; 16], u32> = program.map("ADDRESSES").try_into()?;
            for (slot, address) in (0..).zip(addresses) {
                slots.insert(crate::hops::to_ipv6(*address).octets(), slot, 0)?;
            }
            Ok(despite_signals(|| program.xdp().load())?)
        })?;
        Ok(program)
    }

    pub(super) fn attach(&mut self, interface: &Interface, attach: Attach) -> io::Result<()> {
        let mode = if attach == Attach::Native { XdpMode::Driver } else { XdpMode::Skb };
        match self.xdp().attach_to_if_index(interface.index, mode) {
            Ok(_) => Ok(()),
            Err(cause) => Err(io::Error::from_raw_os_error(errno(&cause).unwrap_or(libc::EINVAL))),
        }
    }

    /// The driver's own words, after it has refused [`Attach::Native`].
    pub(super) fn why_refused(&mut self, interface: &Interface) -> Option<String> {
        Netlink::open().ok()?.why_no_native_xdp(interface.index, self.xdp().fd().ok()?.as_fd())
    }

    /// Sends a queue's frames of up to `room` octets to `socket`.
    pub(super) fn set_queue(
        &mut self,
        queue: u32,
        socket: BorrowedFd<'_>,
        room: usize,
    ) -> Result<Tally, Error> {
        self.attempt(
            |program| Ok(XskMap::try_from(program.map("QUEUES"))?.set(queue, socket, 0)?),
        )?;
        let tally = Tally { map: self.tallies.clone(), queue };
        tally.word(MAX_FRAME).store(room as u32, Ordering::Release);
        Ok(tally)
    }

    /// Has the kernel give `sockets`, one for each address, what reaches it for our ports.
    pub(crate) fn collect_into(&mut self, sockets: &[BorrowedFd<'_>]) -> Result<(), Error> {
        self.attempt(|program| {
            let mut map = SockMap::try_from(program.map("KERNEL_SOCKETS"))?;
            for (slot, socket) in (0..).zip(sockets) {
                map.set(slot, &socket.as_raw_fd(), 0)?;
            }
            let collect = program.object.program_mut("collect").expect("the object has it");
            let collect: &mut SkLookup = collect.try_into()?;
            despite_signals(|| collect.load())?;
            collect.attach(File::open("/proc/thread-self/ns/net")?)?;
            Ok(())
        })
    }

    /// Takes ports of one of the program's addresses from the kernel, or gives them back.
    pub(crate) fn steer(
        &mut self,
        address: IpAddr,
        ports: RangeInclusive<Port>,
        ours: bool,
    ) -> Result<(), Error> {
        let slot = self.addresses.iter().position(|known| *known == address);
        let first_word =
            slot.expect("the program was loaded for this address") as u32 * WORDS_PER_SLOT;
        let (first, last) = (u32::from(ports.start().0), u32::from(ports.end().0));
        self.attempt(|program| {
            let mut words: Array<_, u64> = program.map("PORTS").try_into()?;
            for word in first / 64..=last / 64 {
                let within = first.max(word * 64)..=last.min(word * 64 + 63);
                let mask = within.fold(0_u64, |mask, port| mask | 1 << (port % 64));
                let bits = words.get(&(first_word + word), 0)?;
                words.set(first_word + word, if ours { bits | mask } else { bits & !mask }, 0)?;
            }
            Ok(())
        })
    }

    fn xdp(&mut self) -> &mut Xdp {
        let steer = self.object.program_mut("steer").and_then(|steer| steer.try_into().ok());
        steer.expect("the object has the XDP program")
    }

    fn map(&mut self, name: &str) -> &mut Map {
        self.object.map_mut(name).expect("the object has the map")
    }

    fn attempt(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), Box<dyn StdError>>,
    ) -> Result<(), Error> {
        step(self).map_err(|cause| refusal(&self.interface, &*cause))
    }
}

/// The verifier gives up with EAGAIN when a signal comes, even one that is ignored.
fn despite_signals(mut load: impl FnMut() -> Result<(), ProgramError>) -> Result<(), ProgramError> {
    for _ in 0..10 {
        match load() {
            Err(cause) if errno(&cause) == Some(libc::EAGAIN) => {}
            outcome => return outcome,
        }
    }
    load()
}

fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

fn errno(error: &(dyn StdError + 'static)) -> Option<i32> {
    causes(error).find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

fn refusal(interface: &str, error: &(dyn StdError + 'static)) -> Error {
    let interface = interface.into();
    let whole = causes(error).map(ToString::to_string).collect::<Vec<_>>().join(": ");
    // Without CAP_PERFMON the verifier forbids stepping over a VLAN tag "for !root".
    if errno(error) == Some(libc::EPERM) || whole.contains("!root") {
        return Error::Capability { interface, action: "load the XDP program" };
    }
    // The verifier's log is long, and ends with its reason and two or three lines of figures.
    let lines: Vec<&str> = whole.lines().collect();
    let cause = lines[lines.len().saturating_sub(5)..].join("; ");
    Error::Program { interface, cause }
}

#[cfg(test)]
mod tests;
