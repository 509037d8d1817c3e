//! Keeps a history of fixed size, for plots.

use crate::report::{Part, Timeline};

const MAX_PARTS: f64 = 100.0;

/// A part holds whole numbers of packets of 5 ms and of 20 ms, and if it is longer than the
/// shortest, of SID frames too. Otherwise a steady stream would be drawn with a ripple.
const SHORTEST_PART_S: f64 = 0.1;
const SID_INTERVAL_S: f64 = 0.16;

/// Parts begin half a packet early, so that jitter does not move packets across their edges.
const LEAD_S: f64 = 0.0025;

impl Timeline {
    pub(super) fn new(start_s: f64, end_s: f64) -> Self {
        let part_s = match (end_s - start_s) / MAX_PARTS {
            ..=SHORTEST_PART_S => SHORTEST_PART_S,
            longer => (longer / SID_INTERVAL_S).ceil() * SID_INTERVAL_S,
        };
        let start_s = start_s - LEAD_S;
        let parts = vec![Part::default(); ((end_s - start_s) / part_s) as usize + 1];
        Self { start_s, part_s, parts }
    }

    /// `lost` is what the packet showed to be missing, or below zero if it was itself missed.
    pub(super) fn note(&mut self, at_s: f64, lost: i64, jitter_ms: f64) {
        let place = (((at_s - self.start_s) / self.part_s) as usize).min(self.parts.len() - 1);
        let part = &mut self.parts[place];
        part.packets = part.packets.saturating_add(1);
        part.jitter_max_ms = part.jitter_max_ms.max(jitter_ms as f32);
        if lost >= 0 {
            part.lost = part.lost.saturating_add(lost as u32);
        } else if let Some(part) = self.parts[..=place].iter_mut().rfind(|part| part.lost > 0) {
            part.lost -= 1;
        }
    }
}
