//! Keeps a history of fixed size, for plots.

use crate::report::{Part, Timeline};

const MAX_PARTS: f64 = 100.0;

/// Whole numbers of packets of 5 ms and of 20 ms, or a steady stream would be drawn with a ripple.
const PART_STEP_S: f64 = 0.02;

impl Timeline {
    pub(super) fn new(start_s: f64, end_s: f64) -> Self {
        let part_s = ((end_s - start_s) / MAX_PARTS / PART_STEP_S).ceil().max(5.0) * PART_STEP_S;
        let parts = ((end_s - start_s + PART_STEP_S / 8.0) / part_s) as usize;
        // Half a packet early, so that jitter does not move packets across the edges.
        Self {
            start_s: start_s - PART_STEP_S / 8.0,
            part_s,
            parts: vec![Part::default(); parts + 1],
        }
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
