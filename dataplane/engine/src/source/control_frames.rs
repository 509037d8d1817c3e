//! UP control frames take sequence numbers, which the count of data frames leaves out. A data frame
//! that comes late must be counted as it would have been before those that overtook it.

/// Packets after which a control frame has been passed by any that it overtook.
const MEMORY: u32 = 1000;

/// The latest control frames of one direction.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ControlFrames {
    newest: u16,
    /// Bit n is set if the packet n before that one was a control frame.
    before: u32,
    /// The count of all packets just then, to tell one wrap of the numbers from the next.
    packets: u32,
}

impl ControlFrames {
    pub(crate) fn add(&mut self, sequence: u16, packets: u32) {
        let before = self.recent(packets).unbounded_shl(sequence.wrapping_sub(self.newest).into());
        *self = Self { newest: sequence, before: before | 1, packets };
    }

    /// How many have later numbers than `sequence`.
    #[cold]
    pub(crate) fn after(self, sequence: u16, packets: u32) -> u16 {
        let span = (self.newest.wrapping_sub(sequence) as i16).max(0) as u32;
        (self.recent(packets) & !u32::MAX.unbounded_shl(span)).count_ones() as u16
    }

    fn recent(self, packets: u32) -> u32 {
        if packets.wrapping_sub(self.packets) < MEMORY { self.before } else { 0 }
    }
}
