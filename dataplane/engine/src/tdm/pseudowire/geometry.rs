//! How large a circuit's packets are, and how much time each one carries.

use std::ops::RangeInclusive;

use nbgw_wire::pseudowire::{Encapsulation, Protocol};

use crate::base::{CircuitFormat, CircuitSpec, Line, Nanos};

/// The frames in the longest packet period, 8 ms.
const MAX_FRAMES: usize = 64;

/// A number of frames that need not be whole, with 32 bits after the point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Frames(pub u64);

impl Frames {
    pub(super) const fn whole(self) -> usize {
        (self.0 >> 32) as usize
    }
}

/// The unit that a payload is made of: `per` of them carry `frames` frames.
struct Unit {
    octets: usize,
    frames: usize,
    per: usize,
}

impl CircuitSpec {
    /// The UDP payload of each packet, to hold against the MTU.
    pub fn datagram_octets(&self) -> usize {
        self.encapsulation().datagram_octets()
    }

    /// What `payload_octets` may be: a multiple of the number, within the range. That is from one
    /// frame's worth to 8 ms, or to eight AAL1 PDUs if those take longer (RFC 5087 5.1).
    pub fn payload_limits(&self) -> (usize, RangeInclusive<usize>) {
        let unit = self.unit();
        let fewest = unit.per.div_ceil(unit.frames);
        let most =
            unit.nearest(MAX_FRAMES).max(if self.format == CircuitFormat::Tdmoip { 8 } else { 0 });
        (unit.octets, fewest * unit.octets..=most * unit.octets)
    }

    /// The time from one packet to the next, to the nanosecond below.
    pub fn packet_period(&self) -> Nanos {
        Nanos((self.packet_frames().0 * Nanos::SAMPLE.0) >> 32)
    }

    pub(super) fn encapsulation(&self) -> Encapsulation {
        let protocol = match self.format {
            CircuitFormat::Cesopsn => Protocol::Cesopsn,
            CircuitFormat::Satop(_) => Protocol::Satop,
            CircuitFormat::Tdmoip => Protocol::Tdmoip,
        };
        let payload_octets = (self.units() * self.unit().octets) as u16;
        Encapsulation { protocol, rtp: self.rtp, payload_octets }
    }

    pub(super) fn packet_frames(&self) -> Frames {
        let unit = self.unit();
        Frames((((self.units() * unit.frames) as u64) << 32).div_ceil(unit.per as u64))
    }

    fn units(&self) -> usize {
        let (unit, millis) = (self.unit(), usize::from(self.packet_ms));
        match (self.payload_octets, self.format) {
            (Some(octets), _) => usize::from(octets) / unit.octets,
            // A millisecond of T1 is 193 octets, but every peer has 192 (RFC 4553 5.1).
            (None, CircuitFormat::Satop(Line::T1 | Line::T1Sf)) => 192 * millis,
            (None, _) => unit.nearest(8 * millis),
        }
    }

    fn unit(&self) -> Unit {
        let width = self.timeslots.count();
        match self.format {
            CircuitFormat::Cesopsn => Unit { octets: width, frames: 1, per: 1 },
            CircuitFormat::Satop(Line::E1 | Line::E1Crc4) => {
                Unit { octets: 1, frames: 8, per: 256 }
            }
            CircuitFormat::Satop(Line::T1 | Line::T1Sf) => Unit { octets: 1, frames: 8, per: 193 },
            CircuitFormat::Tdmoip => {
                Unit { octets: 48, frames: if width > 1 { 375 } else { 376 }, per: 8 * width }
            }
        }
    }
}

impl Unit {
    fn nearest(&self, frames: usize) -> usize {
        ((frames * self.per + self.frames / 2) / self.frames).max(1)
    }
}
