//! The rings that an AF_XDP socket shares with the kernel.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::sys::Mapping;

/// One ring, of which this process is either the producer or the consumer.
pub(super) struct Ring<T> {
    memory: Mapping,
    offsets: libc::xdp_ring_offset,
    mask: u32,
    /// Our own index, which runs ahead of the one that the kernel has been shown.
    next: u32,
    entry: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// `entries` is the power of two that the ring was created with, or 1 to see only its indices.
    pub(super) fn map(
        socket: BorrowedFd<'_>,
        page: libc::off_t,
        offsets: libc::xdp_ring_offset,
        entries: u32,
    ) -> io::Result<Self> {
        let octets = offsets.desc as usize + entries as usize * size_of::<T>();
        let memory = Mapping::shared(socket, page, octets)?;
        Ok(Self { memory, offsets, mask: entries - 1, next: 0, entry: PhantomData })
    }

    #[inline(always)]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset, of an aligned word that it too accesses atomically.
        unsafe { AtomicU32::from_ptr(self.memory.start().add(offset as usize).cast()) }
    }

    #[inline(always)]
    fn slot(&self, index: u32) -> *mut T {
        let entries = self.memory.start().wrapping_add(self.offsets.desc as usize);
        entries.cast::<T>().wrapping_add((index & self.mask) as usize)
    }

    /// Entries since the start that the producer has shown.
    #[inline]
    pub(super) fn produced(&self) -> u32 {
        self.word(self.offsets.producer).load(Ordering::Acquire)
    }

    /// Entries since the start that the consumer has given back.
    #[inline]
    pub(super) fn consumed(&self) -> u32 {
        self.word(self.offsets.consumer).load(Ordering::Acquire)
    }

    /// As consumer: how many entries wait.
    #[inline]
    pub(super) fn available(&self) -> u32 {
        self.produced().wrapping_sub(self.next)
    }

    /// As consumer: the entry `ahead` places on, which `available` has counted.
    #[inline(always)]
    pub(super) fn peek(&self, ahead: u32) -> T {
        // SAFETY: the masked index lies in the ring, and `T` is made of integers.
        unsafe { self.slot(self.next.wrapping_add(ahead)).read() }
    }

    /// As consumer: gives `count` slots back.
    #[inline]
    pub(super) fn release(&mut self, count: u32) {
        self.next = self.next.wrapping_add(count);
        self.word(self.offsets.consumer).store(self.next, Ordering::Release);
    }

    /// As producer. Each ring has a slot for every frame that can be in it, so it is never full.
    #[inline(always)]
    pub(super) fn push(&mut self, entry: T) {
        // SAFETY: the masked index lies in the ring.
        unsafe { self.slot(self.next).write(entry) };
        self.next = self.next.wrapping_add(1);
    }

    /// As producer: shows the kernel what was pushed.
    #[inline]
    pub(super) fn publish(&mut self) {
        self.word(self.offsets.producer).store(self.next, Ordering::Release);
    }

    /// As producer: how many entries the kernel has yet to take.
    #[inline]
    pub(super) fn untaken(&self) -> u32 {
        self.next.wrapping_sub(self.consumed())
    }
}
