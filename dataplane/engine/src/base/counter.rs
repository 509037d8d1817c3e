//! Numbers that one thread writes and any may read.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

macro_rules! single_writer {
    ($($visibility:vis $name:ident($atomic:ty, $value:ty);)*) => {$(
        /// A number with one writer, so that an update is a plain store.
        #[derive(Debug, Default)]
        $visibility struct $name($atomic);

        #[allow(dead_code, reason = "not every width is added to")]
        impl $name {
            #[inline]
            $visibility fn get(&self) -> $value {
                self.0.load(Relaxed)
            }

            #[inline]
            $visibility fn set(&self, value: $value) {
                self.0.store(value, Relaxed);
            }

            #[inline]
            $visibility fn add(&self, amount: $value) {
                self.set(self.get().wrapping_add(amount));
            }
        }
    )*};
}

single_writer! {
    pub(crate) Counter8(AtomicU8, u8);
    pub(crate) Counter16(AtomicU16, u16);
    pub(crate) Counter32(AtomicU32, u32);
    pub Counter64(AtomicU64, u64);
}

/// Sets these fields to zero.
macro_rules! clear {
    ($from:ident: $($field:ident)*) => {$($from.$field.set(0);)*};
}
pub(crate) use clear;
