//! The few system calls and instructions that no safe wrapper offers.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::NonNull;

use libc::c_int;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const HUGE_PAGE: usize = 2 << 20;

/// Turns a C return value into a result.
pub(crate) fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option<T>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: T,
) -> io::Result<()> {
    let (socket, length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`, which the kernel only reads.
    check(unsafe { libc::setsockopt(socket, level, name, (&raw const value).cast(), length) })
        .map(drop)
}

/// # Safety
/// `T` must be made of integers alone.
pub(crate) unsafe fn get_option<T>(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<T> {
    let mut value = std::mem::MaybeUninit::<T>::zeroed();
    let (socket, mut length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `value`, and any octets make a valid `T`.
    unsafe {
        check(libc::getsockopt(socket, level, name, value.as_mut_ptr().cast(), &mut length))?;
        Ok(value.assume_init())
    }
}

/// Asks for a receive buffer past the system's limit, and failing that, for the limit.
pub(crate) fn grow_receive_buffer(socket: impl AsFd, octets: c_int) {
    let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, octets)
        .or_else(|_| set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUF, octets));
}

/// As [`grow_receive_buffer`].
pub(crate) fn grow_send_buffer(socket: impl AsFd, octets: c_int) {
    let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, octets)
        .or_else(|_| set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUF, octets));
}

/// Starts fetching the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    let _ = address;
}

/// Mapped memory. Whoever holds it keeps the rules for who may touch which part.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    octets: usize,
}

// SAFETY: a mapping belongs to no thread, and gives out only a raw pointer.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Zeroed memory that costs nothing until it is touched.
    pub(crate) fn anonymous(octets: usize) -> io::Result<Self> {
        Self::map(octets, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
    }

    /// Zeroed memory in reserved huge pages if there are enough, else in transparent ones.
    pub(crate) fn huge(octets: usize) -> io::Result<Self> {
        let octets = octets.next_multiple_of(HUGE_PAGE);
        let reserved =
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_HUGETLB | libc::MAP_HUGE_2MB;
        Self::map(octets, reserved, -1, 0).or_else(|_| {
            let mapping = Self::anonymous(octets)?;
            // SAFETY: the range is this mapping, and the advice changes none of its contents.
            unsafe { libc::madvise(mapping.start().cast(), octets, libc::MADV_HUGEPAGE) };
            Ok(mapping)
        })
    }

    pub(crate) fn shared(
        file: BorrowedFd<'_>,
        offset: libc::off_t,
        octets: usize,
    ) -> io::Result<Self> {
        Self::map(octets, libc::MAP_SHARED | libc::MAP_POPULATE, file.as_raw_fd(), offset)
    }

    fn map(octets: usize, flags: c_int, file: c_int, offset: libc::off_t) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so nothing that exists is replaced.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), octets, access, flags, file, offset) };
        match NonNull::new(start.cast()) {
            Some(mapped) if start != libc::MAP_FAILED => Ok(Self { start: mapped, octets }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    #[inline(always)]
    pub(crate) fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    #[inline(always)]
    pub(crate) fn octets(&self) -> usize {
        self.octets
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and whatever borrowed from it is gone.
        unsafe { libc::munmap(self.start().cast(), self.octets) };
    }
}

/// Raises a soft limit to the hard one.
pub(crate) fn raise_limit(resource: Resource) {
    let _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
}

/// Lowers this thread's priority, and that of the threads it starts from now on.
pub(crate) fn lower_priority(steps: c_int) {
    // SAFETY: no memory is passed. On Linux it acts on the calling thread alone.
    unsafe { libc::nice(steps) };
}

/// Runs `work` on a core, so that the memory which it touches first lies in that core's NUMA node.
pub(crate) fn on_core<T: Send>(core: Option<usize>, work: impl FnOnce() -> T + Send) -> T {
    let Some(id) = core else { return work() };
    let pinned = || {
        core_affinity::set_for_current(core_affinity::CoreId { id });
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join()).expect("the work does not panic")
}
