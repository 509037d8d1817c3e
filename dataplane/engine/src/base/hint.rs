//! Hints to the cache. With tens of thousands of calls, a frame's state is seldom near at hand.

const CACHE_LINE: usize = 64;

/// An address that is only ever prefetched, and so need not be valid.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hint(*const u8);

impl Hint {
    #[inline(always)]
    pub(crate) fn at<T: ?Sized>(value: &T) -> Self {
        Self(std::ptr::from_ref(value).cast())
    }

    #[inline(always)]
    pub(crate) fn element<T>(slice: &[T], index: usize) -> Self {
        Self(slice.as_ptr().wrapping_add(index).cast())
    }

    #[inline(always)]
    pub(crate) fn plus(self, octets: usize) -> Self {
        Self(self.0.wrapping_add(octets))
    }

    /// Asks for a line in each 64 of so many octets.
    #[inline(always)]
    pub(crate) fn fetch_span(self, octets: usize) {
        (0..octets).step_by(CACHE_LINE).for_each(|offset| self.plus(offset).fetch());
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    pub(crate) fn fetch(self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch has no effect but on the cache.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(self.0.cast());
        }
    }
}

/// Asks for the cache line where `value` starts.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    Hint::at(value).fetch();
}

/// Asks for all of `value`.
#[inline(always)]
pub(crate) fn prefetch_all<T>(value: &T) {
    let hint = Hint::at(value);
    hint.fetch_span(size_of::<T>());
    if align_of::<T>() < CACHE_LINE {
        hint.plus(size_of::<T>() - 1).fetch();
    }
}
