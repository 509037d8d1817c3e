//! Who hears whom in a call.

use super::{Flow, Link};

/// The most terminations that one call holds.
pub const MAX_TERMINATIONS: usize = 8;

/// For each position, a bit for each position that its media may not reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Topology([u16; MAX_POSITIONS]);

/// A change can name each termination that leaves and each that joins.
pub(super) const MAX_POSITIONS: usize = 2 * MAX_TERMINATIONS;

impl Topology {
    pub(super) fn allows(&self, from: usize, to: usize) -> bool {
        from != to && self.0[from] >> to & 1 == 0
    }

    /// Whether media may pass either way.
    pub(super) fn links_pair(&self, a: usize, b: usize) -> bool {
        self.allows(a, b) || self.allows(b, a)
    }

    pub(super) fn set(&mut self, Link { from, to, flow }: Link) {
        self.allow(from, to, flow != Flow::Isolate);
        self.allow(to, from, flow == Flow::Bothway);
    }

    fn allow(&mut self, from: usize, to: usize, allowed: bool) {
        self.0[from] = self.0[from] & !(1 << to) | u16::from(!allowed) << to;
    }

    /// Takes out `position`; those after it move up.
    pub(super) fn remove(&mut self, position: usize) {
        self.0.copy_within(position + 1.., position);
        self.0[MAX_POSITIONS - 1] = 0;
        let before = (1 << position) - 1;
        self.0 = self.0.map(|row| row & before | row >> 1 & !before);
    }

    /// The links among `count` terminations that are not both ways.
    pub(super) fn links(self, count: usize) -> impl Iterator<Item = Link> {
        let pairs = (0..count).flat_map(move |a| (a + 1..count).map(move |b| (a, b)));
        pairs.filter_map(move |(a, b)| match (self.allows(a, b), self.allows(b, a)) {
            (true, true) => None,
            (true, false) => Some(Link { from: a, to: b, flow: Flow::Oneway }),
            (false, true) => Some(Link { from: b, to: a, flow: Flow::Oneway }),
            (false, false) => Some(Link { from: a, to: b, flow: Flow::Isolate }),
        })
    }
}
