//! Where a termination's frames go.

use super::TerminationId;

/// [`Sinks`] in four octets, for the first cache line of a bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(2))]
pub(crate) struct Route(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sinks {
    None,
    One(TerminationId),
    /// The termination keeps their list.
    Several,
}

impl Route {
    pub(crate) const NOWHERE: Self = Self(u32::MAX);
    const SEVERAL: Self = Self(u32::MAX - 1);

    /// The route, and the list to keep beside it.
    pub(crate) fn new(sinks: &[TerminationId]) -> (Self, Box<[TerminationId]>) {
        match sinks {
            [] => (Self::NOWHERE, Box::default()),
            [sink] => (Self(sink.pack()), Box::default()),
            _ => (Self::SEVERAL, sinks.into()),
        }
    }

    /// All its sinks, given the list that goes with it.
    pub(crate) fn members(self, list: &[TerminationId]) -> impl Iterator<Item = TerminationId> {
        let one = if let Sinks::One(sink) = self.sinks() { Some(sink) } else { None };
        one.into_iter().chain(list.iter().copied())
    }

    /// The index of the one sink if that is a bearer, or else a number past all bearers.
    #[inline(always)]
    pub(crate) fn bearer_index(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub(crate) fn sinks(self) -> Sinks {
        match self {
            Self::NOWHERE => Sinks::None,
            Self::SEVERAL => Sinks::Several,
            Self(packed) => Sinks::One(TerminationId::unpack(packed)),
        }
    }
}
