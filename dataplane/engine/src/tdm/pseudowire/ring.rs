//! The store of the jitter buffer: one slot a packet, in order of sequence number.

use nbgw_wire::pseudowire::{Condition, Packet};

use super::SLACK;
use crate::base::Hint;
use crate::shared::Defect;

/// What came for a slot: the [`Defect`]s that its control word reported, and two bits of our own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Mark(u8);

impl Mark {
    const ARRIVED: u8 = 0x80;
    const PAYLOAD: u8 = 0x40;

    #[inline]
    fn of(packet: &Packet<'_>) -> Self {
        let condition = match packet.condition {
            Condition::Normal | Condition::Idle => 0,
            Condition::RemoteDefect => Defect::RemoteDefect.bit(),
            Condition::Failed => Defect::RemoteCircuitFailure.bit(),
        };
        let loss = if packet.remote_loss { Defect::RemotePacketLoss.bit() } else { 0 };
        let payload = if packet.payload.is_some() { Self::PAYLOAD } else { 0 };
        Self(Self::ARRIVED | payload | condition | loss)
    }

    pub(super) const fn arrived(self) -> bool {
        self.0 != 0
    }

    pub(super) const fn defect_bits(self) -> u8 {
        self.0 & !(Self::ARRIVED | Self::PAYLOAD)
    }
}

#[derive(Debug)]
pub(super) struct Ring {
    /// Each slot is its mark and then its payload, so that the two share a page.
    octets: Box<[u8]>,
    slots: u16,
    payload_octets: u16,
    head: u16,
    /// The sequence number of the slot at `head`, which is played next.
    next: u16,
}

impl Ring {
    pub(super) fn new(slots: usize, payload_octets: u16) -> Self {
        // Not zero, so that the pages are touched here and not by the worker.
        let octets = vec![0xff; slots * (1 + usize::from(payload_octets)) + SLACK].into();
        let mut ring = Self { octets, slots: slots as u16, payload_octets, head: 0, next: 0 };
        ring.restart(0);
        ring
    }

    pub(super) fn slots(&self) -> i64 {
        self.slots.into()
    }

    pub(super) fn next(&self) -> u16 {
        self.next
    }

    /// How many packets are played before `sequence`; negative if its turn has passed.
    #[inline]
    pub(super) fn distance(&self, sequence: u16) -> i64 {
        i64::from(sequence.wrapping_sub(self.next) as i16)
    }

    pub(super) fn restart(&mut self, next: u16) {
        for slot in 0..self.slots {
            self.octets[self.start_of(slot.into())] = Mark::default().0;
        }
        self.next = next;
    }

    /// Stores a packet whose distance is within the ring, unless it is there already.
    #[inline]
    pub(super) fn insert(&mut self, packet: &Packet<'_>) -> bool {
        let at = self.place_of(packet.sequence);
        // Stores would wait for these lines a few at a time.
        Hint::element(&self.octets, at).fetch_span(self.payload_octets.into());
        if Mark(self.octets[at]).arrived() {
            return false;
        }
        self.octets[at] = Mark::of(packet).0;
        if let Some(payload) = packet.payload {
            self.octets[at + 1..][..payload.len()].copy_from_slice(payload);
        }
        true
    }

    pub(super) fn head_arrived(&self) -> bool {
        Mark(self.octets[self.start_of(self.head.into())]).arrived()
    }

    /// Where the packet with this sequence number is, or would go.
    #[inline]
    pub(super) fn hint(&self, sequence: u16) -> Hint {
        Hint::element(&self.octets, self.place_of(sequence))
    }

    /// Frees the next slot. A payload is followed by [`SLACK`] octets.
    #[inline]
    pub(super) fn pop(&mut self) -> (Mark, Option<&[u8]>) {
        let at = self.start_of(self.head.into());
        let mark = Mark(std::mem::take(&mut self.octets[at]));
        self.head = if self.head + 1 == self.slots { 0 } else { self.head + 1 };
        self.next = self.next.wrapping_add(1);
        let payload = &self.octets[at + 1..][..usize::from(self.payload_octets) + SLACK];
        (mark, (mark.0 & Mark::PAYLOAD != 0).then_some(payload))
    }

    #[inline]
    fn place_of(&self, sequence: u16) -> usize {
        let slot = usize::from(self.head) + usize::from(sequence.wrapping_sub(self.next));
        self.start_of(slot.checked_sub(self.slots.into()).unwrap_or(slot))
    }

    #[inline]
    fn start_of(&self, slot: usize) -> usize {
        slot * (1 + usize::from(self.payload_octets))
    }
}
