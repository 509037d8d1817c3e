//! Setting up an AF_XDP socket with its own frames.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use libc::SOL_XDP;
use nbgw_wire::ethernet::Link;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Type};

use super::gauge::Indices;
use super::ring::Ring;
use super::{Receiver, Transmitter};
use crate::sys::{Mapping, check, get_option, grow_send_buffer, set_option};
use crate::{Error, Interface};

/// What the kernel keeps free before a received frame (`XDP_PACKET_HEADROOM`).
const HEADROOM: usize = 256;

/// Frames for sending. Those used last are used again first, so most stay untouched unless the
/// link falls behind.
pub(super) const TRANSMIT_FRAMES: u32 = 4096;

/// The receive frames of a NIC, shared out among its queues: 20 ms at 1.6 million packets/s in
/// frames of 2 KiB.
const RECEIVE_OCTETS: u32 = 64 << 20;

/// A trunk lands on one queue, however many there are: 20 ms at 400,000 packets/s.
const FEWEST_RING_SLOTS: u32 = 8192;

/// What a driver may hold beyond its ring's length, and the length of a ring that it does not tell.
const DRIVER_MARGIN: u32 = 512;
const USUAL_NIC_RING: u32 = 2048;

/// The number and size of one queue's frames.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    pub(super) frame_octets: usize,
    /// The frames that can wait for the worker.
    ring_slots: u32,
    pub(super) receive_frames: u32,
}

impl Geometry {
    pub(super) fn new(nic: &Interface, zero_copy: bool) -> Result<Self, Error> {
        let needed = HEADROOM + Link::MAX_OCTETS + nic.mtu;
        // igb, igc and ixgbe round a frame's room down to whole KiB, and cut longer packets up.
        let sizes = if zero_copy { &[4096][..] } else { &[2048, 4096] };
        let frame_octets =
            *sizes.iter().find(|octets| needed <= **octets).ok_or_else(|| nic.jumbo())?;
        let share = RECEIVE_OCTETS / frame_octets as u32 / nic.queues.next_power_of_two();
        let ring_slots = share.max(FEWEST_RING_SLOTS);
        // A NIC without frames drops uncounted, and the host's packets too. With these to spare,
        // a stalled worker's ring fills first, which the kernel counts.
        let spare = nic.receive_ring().unwrap_or(USUAL_NIC_RING) + DRIVER_MARGIN;
        let receive_frames = ring_slots + if zero_copy { spare } else { 0 };
        Ok(Self { frame_octets, ring_slots, receive_frames })
    }

    pub(super) fn octets(self) -> usize {
        (self.receive_frames + TRANSMIT_FRAMES) as usize * self.frame_octets
    }

    /// The longest Ethernet frame that fits.
    pub(super) fn room(self) -> usize {
        self.frame_octets - HEADROOM
    }
}

/// What the receiving and the sending half share.
pub(super) struct Socket {
    descriptor: socket2::Socket,
    frames: Mapping,
    pub(super) geometry: Geometry,
}

impl Socket {
    /// Gives both halves, with every receive frame offered to the kernel, but not bound yet.
    pub(super) fn open(
        interface: &str,
        geometry: Geometry,
    ) -> Result<(Receiver, Transmitter, Indices), Error> {
        let descriptor = socket2::Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)
            .map_err(Error::privileged(interface, "open an AF_XDP socket"))?;
        let frames = Mapping::huge(geometry.octets()).map_err(Error::system("map frames"))?;
        let socket = Self { descriptor, frames, geometry };
        socket.register_frames().map_err(|cause| match cause.raw_os_error() {
            Some(libc::ENOBUFS | libc::EPERM) => Error::LockedMemory {
                interface: interface.into(),
                mebibytes: socket.frames.octets() >> 20,
            },
            _ => Error::system("register frames with an AF_XDP socket")(cause),
        })?;
        // In copy mode, frames on their way out count against this.
        grow_send_buffer(&socket, 16 << 20);
        socket.split().map_err(Error::system("map the rings of an AF_XDP socket"))
    }

    fn register_frames(&self) -> io::Result<()> {
        let registration = libc::xdp_umem_reg {
            addr: self.frames.start() as u64,
            len: self.frames.octets() as u64,
            chunk_size: self.geometry.frame_octets as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        set_option(self, SOL_XDP, libc::XDP_UMEM_REG, registration)
    }

    fn split(self) -> io::Result<(Receiver, Transmitter, Indices)> {
        let Geometry { ring_slots, receive_frames, .. } = self.geometry;
        // The kernel shows the fill ring's slots as free some time after it has used their frames.
        let fill_slots = (2 * receive_frames).next_power_of_two();
        set_option(&self, SOL_XDP, libc::XDP_UMEM_FILL_RING, fill_slots)?;
        set_option(&self, SOL_XDP, libc::XDP_RX_RING, ring_slots)?;
        set_option(&self, SOL_XDP, libc::XDP_TX_RING, TRANSMIT_FRAMES)?;
        set_option(&self, SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, TRANSMIT_FRAMES)?;
        // SAFETY: the offsets are integers.
        let at: libc::xdp_mmap_offsets =
            unsafe { get_option(&self, SOL_XDP, libc::XDP_MMAP_OFFSETS) }?;
        let socket = Arc::new(self);
        let fd = socket.as_fd();
        let fill = Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING as _, at.fr, fill_slots)?;
        let map = |receive_slots, transmit_slots| {
            let completions = libc::XDP_UMEM_PGOFF_COMPLETION_RING as _;
            io::Result::Ok(Indices {
                socket: socket.clone(),
                receive: Ring::map(fd, libc::XDP_PGOFF_RX_RING, at.rx, receive_slots)?,
                transmit: Ring::map(fd, libc::XDP_PGOFF_TX_RING, at.tx, transmit_slots)?,
                completion: Ring::map(fd, completions, at.cr, transmit_slots)?,
            })
        };
        let Indices { receive, transmit, completion, .. } = map(ring_slots, TRANSMIT_FRAMES)?;
        Ok((
            Receiver::new(socket.clone(), receive, fill),
            Transmitter::new(socket.clone(), transmit, completion),
            map(1, 1)?,
        ))
    }

    /// Without `XDP_USE_NEED_WAKEUP`: with it, Intel's drivers stop the whole queue at a full
    /// ring, for the host too. Nor is it needed, as a driver never runs out of frames.
    pub(super) fn bind(
        &self,
        interface: &Interface,
        queue: u32,
        zero_copy: bool,
    ) -> io::Result<()> {
        let mode = if zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: mode,
            sxdp_ifindex: interface.index,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and length describe `address`.
        check(unsafe {
            libc::bind(self.descriptor.as_raw_fd(), (&raw const address).cast(), length)
        })
        .map(drop)
    }

    /// Has this socket's system calls run the driver, in place of its interrupts.
    pub(super) fn prefer_busy_polling(&self) -> io::Result<()> {
        const SO_PREFER_BUSY_POLL: libc::c_int = 69;
        const SO_BUSY_POLL_BUDGET: libc::c_int = 70;
        set_option(self, libc::SOL_SOCKET, SO_PREFER_BUSY_POLL, 1)?;
        set_option(self, libc::SOL_SOCKET, libc::SO_BUSY_POLL, 20)?;
        set_option(self, libc::SOL_SOCKET, SO_BUSY_POLL_BUDGET, super::BATCH)
    }

    pub(super) fn kick_transmit(&self) -> io::Result<()> {
        self.descriptor.send_with_flags(&[], libc::MSG_DONTWAIT).map(drop)
    }

    /// Under busy polling a kick runs only the driver's receiving side, and virtio-net, igb and
    /// igc can send from another. A poll still wakes that.
    pub(super) fn wake_transmit(&self) {
        let _ = poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO);
    }

    pub(super) fn busy_poll(&self) {
        let _ = self.descriptor.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
    }

    /// Packets that the kernel had no frame or slot for, since the start.
    pub(super) fn overruns(&self) -> u64 {
        // SAFETY: the statistics are integers.
        let statistics =
            unsafe { get_option::<libc::xdp_statistics>(self, SOL_XDP, libc::XDP_STATISTICS) };
        statistics.map_or(0, |counts| counts.rx_dropped + counts.rx_ring_full)
    }

    /// The address of frame `number`.
    pub(super) fn frame_address(&self, number: u32) -> u64 {
        u64::from(number) * self.geometry.frame_octets as u64
    }

    /// The address of the frame that holds `address`.
    #[inline(always)]
    pub(super) fn frame_start(&self, address: u64) -> u64 {
        address & !(self.geometry.frame_octets as u64 - 1)
    }

    /// Where `length` octets at `address` are.
    #[inline(always)]
    pub(super) fn locate(&self, address: u64, length: usize) -> *mut [u8] {
        assert!(address as usize + length <= self.frames.octets());
        std::ptr::slice_from_raw_parts_mut(
            self.frames.start().wrapping_add(address as usize),
            length,
        )
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
