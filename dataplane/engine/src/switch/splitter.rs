//! With several workers, the first stage for a multiplex: each worker's entries are set apart.
//!
//! The later stages then see only this worker's calls, so another's entry never ends a run.

use nbgw_wire::ids::MuxId;
use nbgw_wire::mux;

use super::Switch;
use crate::base::{Inbound, WorkerId};
use crate::context::Context;
use crate::shared::Blocks;

impl Switch {
    /// Sends the other workers their shares. Unless there were none, gives this worker's own, in a
    /// buffer that must go back to the courier, and how many PDUs the others got.
    #[inline(never)]
    pub(super) fn split_multiplex(
        &mut self,
        blocks: Blocks,
        multiplex: &Inbound<'_>,
        cx: &mut Context<'_>,
    ) -> Option<(Vec<u8>, u64)> {
        let (all, own, mut others) = (multiplex.payload, self.worker, 0);
        // Neighbouring entries of one worker are copied together.
        let (mut start, mut end, mut current) = (0, 0, own);
        while let Some(&[high, low, length, _, _]) = all[end..].first_chunk()
            && end + mux::HEADER_OCTETS + usize::from(length) <= all.len()
        {
            let bearer = blocks.bearer(MuxId::from_field(u16::from_be_bytes([high, low])));
            // What is nobody's, or is malformed, stays here to be counted.
            let owner = bearer.filter(|_| length > 0).and_then(|id| cx.directory.bearer_owner(id));
            let owner: WorkerId = owner.unwrap_or(own);
            if owner != current {
                self.courier.keep_entries(current, &all[start..end]);
                (start, current) = (end, owner);
            }
            others += u64::from(owner != own);
            end += mux::HEADER_OCTETS + usize::from(length);
        }
        if others == 0 {
            return None;
        }
        self.courier.keep_entries(current, &all[start..end]);
        self.courier.keep_entries(own, &all[end..]);
        Some((self.courier.send_entries(multiplex, own, cx.out), others))
    }
}
