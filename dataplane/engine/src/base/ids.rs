//! Indexes into the tables that are sized at start-up.

use nbgw_wire::ids::{Timeslot, Timeslots};

/// A local address, by its place in [`Layout::networks`](crate::Layout).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NetworkId(pub u8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerId(pub u8);

/// One port number block of one network, from [`Directory::bearer`](crate::Directory::bearer).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BearerId(pub(crate) u32);

impl BearerId {
    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A number below [`Layout::max_circuits`](crate::Layout), chosen by control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CircuitId(pub u16);

/// A port of a processor: a number below [`TranscodingLayout::ports`](crate::TranscodingLayout),
/// chosen by control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortId(pub u32);

/// The PDUs that may share a multiplex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupId(pub u16);

/// Bearers towards any further peer stay unmultiplexed, and their RTCP says so.
pub(crate) const MAX_GROUPS: usize = 1024;

/// One timeslot of one circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub(crate) u32);

impl ChannelId {
    pub(crate) const PER_CIRCUIT: usize = 32;

    pub const fn new(circuit: CircuitId, timeslot: Timeslot) -> Self {
        Self(circuit.0 as u32 * Self::PER_CIRCUIT as u32 + timeslot.get() as u32)
    }

    /// The timeslot that has `rank` others of `timeslots` before it.
    pub(crate) fn at_rank(circuit: CircuitId, timeslots: Timeslots, rank: usize) -> Self {
        Self::new(circuit, timeslots.iter().nth(rank).expect("a tap has a timeslot"))
    }

    pub(crate) const fn timeslot(self) -> Option<Timeslot> {
        Timeslot::new(self.slot() as u8)
    }

    /// The timeslot's number, as an index.
    pub(crate) const fn slot(self) -> usize {
        self.0 as usize % Self::PER_CIRCUIT
    }

    pub const fn circuit(self) -> CircuitId {
        CircuitId((self.0 / Self::PER_CIRCUIT as u32) as u16)
    }

    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Either end of a media flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TerminationId {
    Bearer(BearerId),
    Channel(ChannelId),
}

impl TerminationId {
    /// Above every bearer's index: 256 networks of 32,768 blocks.
    const CHANNEL: u32 = 1 << 23;

    /// In 24 bits.
    #[inline(always)]
    pub(crate) const fn pack(self) -> u32 {
        match self {
            Self::Bearer(id) => id.0,
            Self::Channel(id) => Self::CHANNEL + id.0,
        }
    }

    #[inline(always)]
    pub(crate) const fn unpack(packed: u32) -> Self {
        match packed.checked_sub(Self::CHANNEL) {
            None => Self::Bearer(BearerId(packed)),
            Some(index) => Self::Channel(ChannelId(index)),
        }
    }
}
