//! What a bearer tells control for the journal.

use super::Bearer;
use crate::base::{BearerSnapshot, StreamOrigin};
use crate::context::Context;

impl Bearer {
    /// It only reads, so a run goes on.
    pub(crate) fn answer(&self, answer: &mut BearerSnapshot, cx: &Context<'_>) {
        let Some(parts) = &self.parts else { return };
        let shared = cx.directory.shared_bearer(self.sender.id);
        answer.stream = Some(StreamOrigin {
            ssrc: parts.spec.origin.ssrc,
            sequence: match self.sender.in_run {
                true => shared.outgoing.next_sequence.get(),
                false => self.sender.next_sequence,
            },
            timestamp: shared.last_sent_timestamp.get(),
        });
        answer.sent_at = (shared.packets_sent.get() > 0).then(|| shared.last_sent_clock.get());
        if let (Some(table), Some(link)) = (&mut answer.table, &parts.up) {
            **table = link.table();
        }
    }
}
