//! A batch of datagrams from one `recvmmsg`.
#![allow(unsafe_code)]

use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

use nbgw_engine::Nanos;
use nbgw_wire::ids::Port;

use crate::clock;

pub(super) const BATCH: usize = 32;

/// Room for the longest datagram, and a cache line more so that buffers do not share cache sets.
const BUFFER: usize = 65_536 + 64;

/// Room for a time stamp, a drop count and an IPv6 address, with their headers.
type Control = [u64; 16];

/// What came with a datagram.
#[derive(Clone, Copy)]
pub(crate) struct Envelope {
    pub(crate) remote: SocketAddr,
    /// The port that it was sent to, if the socket reports that.
    pub(crate) local_port: Option<Port>,
    /// On `CLOCK_REALTIME`.
    pub(crate) arrived: Option<Nanos>,
    length: usize,
}

pub(crate) struct Incoming {
    /// These point into the four allocations below, which are touched only through them.
    headers: Vec<libc::mmsghdr>,
    _vectors: Vec<libc::iovec>,
    _names: Vec<libc::sockaddr_in6>,
    _controls: Vec<Control>,
    _buffers: Vec<u8>,
    envelopes: Vec<Envelope>,
}

// SAFETY: the pointers lead only into allocations that this value owns.
unsafe impl Send for Incoming {}

impl Incoming {
    pub(crate) fn new() -> Self {
        let mut buffers = vec![0_u8; BATCH * BUFFER];
        let mut controls = vec![Control::default(); BATCH];
        // SAFETY: all zeros is a valid value of these C structures.
        let (mut names, mut headers): (Vec<libc::sockaddr_in6>, Vec<libc::mmsghdr>) =
            unsafe { (vec![zeroed(); BATCH], vec![zeroed(); BATCH]) };
        let vector = |place| libc::iovec {
            iov_base: buffers.as_mut_ptr().wrapping_add(place * BUFFER).cast(),
            iov_len: BUFFER,
        };
        let mut vectors: Vec<_> = (0..BATCH).map(vector).collect();
        for (place, libc::mmsghdr { msg_hdr: header, .. }) in headers.iter_mut().enumerate() {
            header.msg_name = names.as_mut_ptr().wrapping_add(place).cast();
            header.msg_control = controls.as_mut_ptr().wrapping_add(place).cast();
            header.msg_iov = vectors.as_mut_ptr().wrapping_add(place);
            header.msg_iovlen = 1;
            offer_room(header);
        }
        let envelopes = Vec::with_capacity(BATCH);
        Self {
            headers,
            _vectors: vectors,
            _names: names,
            _controls: controls,
            _buffers: buffers,
            envelopes,
        }
    }

    pub(super) fn clear(&mut self) {
        self.envelopes.clear();
    }

    /// Takes up to `most` datagrams. Gives the socket's count of overruns, if it has had any.
    pub(super) fn fill(&mut self, socket: BorrowedFd<'_>, most: usize) -> Option<u32> {
        let (headers, no_timeout) = (self.headers[..most].as_mut_ptr(), std::ptr::null_mut());
        // SAFETY: every header describes memory that this value owns.
        let count =
            unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, most as _, 0, no_timeout) };
        let mut overruns = None;
        for message in &mut self.headers[..count.max(0) as usize] {
            // SAFETY: the kernel has just filled this message in.
            self.envelopes.push(unsafe { read_envelope(message, &mut overruns) });
            offer_room(&mut message.msg_hdr);
        }
        overruns
    }

    /// Whether the socket is likely to have more.
    pub(crate) fn is_full(&self) -> bool {
        self.envelopes.len() == BATCH
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Envelope, &[u8])> {
        self.envelopes.iter().zip(&self.headers).map(|(envelope, message)| {
            // SAFETY: the kernel wrote this many octets to this buffer, and `self` is borrowed.
            let payload = unsafe {
                std::slice::from_raw_parts(
                    (*message.msg_hdr.msg_iov).iov_base.cast(),
                    envelope.length,
                )
            };
            (envelope, payload)
        })
    }
}

fn offer_room(header: &mut libc::msghdr) {
    header.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
    header.msg_controllen = size_of::<Control>() as _;
}

/// # Safety
/// `message` must have been filled in by a receive on a UDP socket.
unsafe fn read_envelope(message: &libc::mmsghdr, overruns: &mut Option<u32>) -> Envelope {
    let header = &message.msg_hdr;
    // SAFETY: the name is an IP socket address, and the kernel has laid out the control messages,
    // each with the data that its level and type promise.
    unsafe {
        let length = (message.msg_len as usize).min(BUFFER);
        let mut envelope = Envelope {
            remote: read_address(header.msg_name.cast()),
            local_port: None,
            arrived: None,
            length,
        };
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(control) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (control.cmsg_level, control.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    envelope.arrived =
                        Some(clock::nanos(data.cast::<libc::timespec>().read_unaligned().into()));
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    *overruns = Some(data.cast::<u32>().read_unaligned())
                }
                (libc::SOL_IP, libc::IP_ORIGDSTADDR) | (libc::SOL_IPV6, libc::IPV6_ORIGDSTADDR) => {
                    envelope.local_port = Some(Port(read_address(data).port()));
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
        envelope
    }
}

/// # Safety
/// `name` must lead to a `sockaddr_in` or a `sockaddr_in6`.
unsafe fn read_address(name: *const u8) -> SocketAddr {
    // SAFETY: the longer structure starts with the same family and port as the shorter.
    unsafe {
        let short = name.cast::<libc::sockaddr_in>().read_unaligned();
        let address: IpAddr = match i32::from(short.sin_family) {
            libc::AF_INET => Ipv4Addr::from(short.sin_addr.s_addr.to_ne_bytes()).into(),
            _ => name.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr.s6_addr.into(),
        };
        SocketAddr::new(address, u16::from_be(short.sin_port))
    }
}
