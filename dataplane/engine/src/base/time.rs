//! Time as an input.

use std::ops::{Add, Sub};

/// Nanoseconds: an instant on the driver's monotonic clock, or the span between two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nanos(pub u64);

impl Nanos {
    /// One octet of a 64 kbit/s channel, which is also one G.704 frame.
    pub const SAMPLE: Self = Self(125_000);

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros * 1_000)
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    /// Whole periods of the 8 kHz clock.
    pub const fn samples(self) -> u64 {
        self.0 / Self::SAMPLE.0
    }
}

impl Add for Nanos {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// Stops at zero.
impl Sub for Nanos {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}
