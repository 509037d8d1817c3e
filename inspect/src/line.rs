//! What a pseudowire carries.

use nbgw_wire::g704::Framing;
use nbgw_wire::pseudowire::{Encapsulation, Protocol};

/// The octets that one timeslot has in a second.
pub(crate) const OCTETS_PER_TIMESLOT: f64 = 8000.0;

/// The 193 bits of a T1 frame, counted in timeslots.
pub(crate) const T1_WIDTH: f64 = 193.0 / 8.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Line {
    pub encapsulation: Encapsulation,
    /// Of SAToP.
    pub framing: Option<Framing>,
    /// Those that can carry calls.
    pub timeslots: u8,
}

impl Line {
    pub(crate) fn packets_per_second(&self) -> f64 {
        let width = match (self.encapsulation.protocol, self.framing) {
            (Protocol::Tdmoip, _) => f64::from(self.timeslots) / aal1_share(self.timeslots > 1),
            (_, Some(Framing::E1 | Framing::E1Crc4)) => 32.0,
            (_, Some(Framing::Esf | Framing::Sf)) => T1_WIDTH,
            (_, None) => self.timeslots.into(),
        };
        width * OCTETS_PER_TIMESLOT / f64::from(self.encapsulation.payload_octets)
    }

    /// As a configuration's `line`.
    pub(crate) fn name(&self) -> Option<&'static str> {
        self.framing.map(|framing| match framing {
            Framing::E1 => "e1",
            Framing::E1Crc4 => "e1-crc4",
            Framing::Esf => "t1",
            Framing::Sf => "t1-sf",
        })
    }
}

/// The part of AAL1 PDUs that is TDM data: each has a header, and one in eight may have a pointer.
pub(crate) fn aal1_share(has_pointers: bool) -> f64 {
    (if has_pointers { 47.0 - 1.0 / 8.0 } else { 47.0 }) / 48.0
}
