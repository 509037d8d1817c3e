//! Datagrams that wait for one system call, which can serve only one socket.
#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::net::SocketAddr;
use std::os::fd::RawFd;

use nbgw_engine::{Counters, DropReason, Outbound};
use nbgw_wire::ids::Dscp;
use socket2::SockAddr;

use crate::sys::check;

const BATCH: usize = 32;
const PAYLOAD_OCTETS: usize = 2 * 65_536;

/// A control message that sets the TOS or Traffic Class.
#[repr(C)]
struct TrafficClass {
    header: libc::cmsghdr,
    value: libc::c_int,
}

/// The level and name of that option, for a socket that sends to `remote`.
pub(super) fn class_option(remote: SocketAddr) -> (libc::c_int, libc::c_int) {
    match remote {
        SocketAddr::V4(_) => (libc::SOL_IP, libc::IP_TOS),
        SocketAddr::V6(_) => (libc::SOL_IPV6, libc::IPV6_TCLASS),
    }
}

struct Waiting {
    remote: SockAddr,
    /// `None` if the socket's own is right.
    class: Option<TrafficClass>,
    payload: libc::iovec,
}

pub(super) struct Outgoing {
    socket: RawFd,
    waiting: Vec<Waiting>,
    /// These point into `waiting`, and that into `payloads`. None of the three ever grows.
    headers: Vec<libc::mmsghdr>,
    payloads: Vec<u8>,
    no_room: u64,
    refused: u64,
}

// SAFETY: the pointers lead only into allocations that this value owns.
unsafe impl Send for Outgoing {}

impl Outgoing {
    pub(super) fn new() -> Self {
        Self {
            socket: -1,
            waiting: Vec::with_capacity(BATCH),
            headers: Vec::with_capacity(BATCH),
            payloads: Vec::with_capacity(PAYLOAD_OCTETS),
            no_room: 0,
            refused: 0,
        }
    }

    /// `socket` must stay open until the next flush. `dscp` is what it sets of its own accord.
    #[inline]
    pub(super) fn push(&mut self, socket: RawFd, dscp: Option<Dscp>, datagram: &Outbound<'_>) {
        let length = datagram.payload.len();
        if length > PAYLOAD_OCTETS {
            self.refused += 1;
            return;
        }
        if socket != self.socket
            || self.waiting.len() == BATCH
            || self.payloads.len() + length > PAYLOAD_OCTETS
        {
            self.flush();
        }
        self.socket = socket;
        let start = self.payloads.as_mut_ptr().wrapping_add(self.payloads.len());
        self.payloads.extend_from_slice(datagram.payload);
        self.waiting.push(Waiting {
            remote: datagram.remote.into(),
            class: (dscp != Some(datagram.dscp)).then(|| TrafficClass::of(datagram)),
            payload: libc::iovec { iov_base: start.cast(), iov_len: length },
        });
    }

    #[inline]
    pub(super) fn flush(&mut self) {
        if !self.waiting.is_empty() {
            self.send_waiting();
        }
    }

    fn send_waiting(&mut self) {
        if let [Waiting { remote, class: None, payload }] = &self.waiting[..] {
            // A bearer's packet is mostly alone, and then spares the kernel reading a header.
            let (to, to_length) = (remote.as_ptr().cast(), remote.len());
            // SAFETY: the pointers and lengths describe memory that this value owns.
            let sent = unsafe {
                libc::sendto(self.socket, payload.iov_base, payload.iov_len, 0, to, to_length)
            };
            if let Err(error) = check(sent) {
                self.note_failure(&error);
            }
        } else {
            self.send_several();
        }
        self.waiting.clear();
        self.payloads.clear();
    }

    fn send_several(&mut self) {
        self.headers.extend(self.waiting.iter_mut().map(Waiting::header));
        let mut done = 0;
        while let rest @ [_, ..] = &mut self.headers[done..] {
            // SAFETY: every header describes memory that this value owns.
            let sent = check(unsafe {
                libc::sendmmsg(self.socket, rest.as_mut_ptr(), rest.len() as _, 0)
            });
            // An error is about the first datagram alone.
            done += sent.inspect_err(|error| self.note_failure(error)).unwrap_or(1).max(1) as usize;
        }
        self.headers.clear();
    }

    #[cold]
    fn note_failure(&mut self, error: &io::Error) {
        match error.kind() {
            io::ErrorKind::WouldBlock => self.no_room += 1,
            _ => self.refused += 1,
        }
    }

    #[inline]
    pub(super) fn count_failures(&mut self, counters: &Counters) {
        counters.drops(DropReason::TxRingFull).add(std::mem::take(&mut self.no_room));
        counters.drops(DropReason::SendFailed).add(std::mem::take(&mut self.refused));
    }
}

impl TrafficClass {
    fn of(datagram: &Outbound<'_>) -> Self {
        // SAFETY: all zeros is a valid `cmsghdr`.
        let mut header: libc::cmsghdr = unsafe { zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<libc::c_int>()) as _;
        (header.cmsg_level, header.cmsg_type) = class_option(datagram.remote);
        Self { header, value: datagram.dscp.traffic_class().into() }
    }
}

impl Waiting {
    fn header(&mut self) -> libc::mmsghdr {
        // SAFETY: all zeros is a valid `msghdr`.
        let mut header: libc::msghdr = unsafe { zeroed() };
        header.msg_name = self.remote.as_ptr().cast_mut().cast();
        header.msg_namelen = self.remote.len();
        header.msg_iov = &raw mut self.payload;
        header.msg_iovlen = 1;
        if let Some(class) = &mut self.class {
            header.msg_control = std::ptr::from_mut(class).cast();
            header.msg_controllen = size_of::<TrafficClass>() as _;
        }
        libc::mmsghdr { msg_hdr: header, msg_len: 0 }
    }
}
