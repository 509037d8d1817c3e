//! What a bearer tells control for the journal, and takes back from it after a restart.

use super::{Bearer, Parts};
use crate::context::Context;
use crate::{BearerSnapshot, BearerSpec, StreamOrigin, UpTable};

impl Parts {
    pub(crate) fn resumed(spec: &BearerSpec, table: &UpTable) -> Box<Self> {
        let mut parts = Self::new(spec);
        if let Some(link) = &mut parts.up {
            link.resume(table);
        }
        parts
    }
}

impl Bearer {
    /// It only reads, so a run goes on.
    pub(crate) fn answer(&self, answer: &mut BearerSnapshot, cx: &Context<'_>) {
        let Some(parts) = &self.parts else { return };
        let cell = cx.directory.bearer_cell(self.sender.id);
        answer.stream = Some(StreamOrigin {
            ssrc: parts.spec.origin.ssrc,
            sequence: self.sender.sequence_to_come(cell),
            timestamp: cell.last_sent_timestamp.get(),
        });
        answer.sent_at = (cell.packets_sent.get() > 0).then(|| cell.last_sent_clock.get());
        if let (Some(table), Some(link)) = (&mut answer.table, &parts.up) {
            **table = link.table();
        }
    }
}
