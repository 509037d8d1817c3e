//! RTCP passes through to control. All bearers share one queue, so none may take more than its share.

use super::Bearer;
use crate::base::{DropReason, Nanos, Outbound};
use crate::context::Context;

/// Fifty times the rate of RFC 3550 6.2, with room for a burst.
const INTERVAL: Nanos = Nanos::from_millis(100);
const BURST: Nanos = Nanos(32 * INTERVAL.0);

impl Bearer {
    /// TS 29.414 6.4.3.1: RTCP is never multiplexed.
    pub(crate) fn send_rtcp(&self, payload: &[u8], cx: &mut Context<'_>) -> Result<(), DropReason> {
        if !self.peer.is_known() {
            return Err(DropReason::NoRemote);
        }
        let envelope = self
            .sender
            .envelope(self.sender.local_port.rtcp(), &self.peer.at(self.peer.port.rtcp()));
        cx.counters.packets_sent.add(1);
        cx.out.send(&Outbound { payload, ..envelope });
        Ok(())
    }

    #[inline(never)]
    pub(crate) fn receive_rtcp(
        &mut self,
        packet: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let paid_until = &mut self.parts.as_mut().ok_or(DropReason::UnknownPort)?.rtcp_paid_until;
        if *paid_until >= cx.now + BURST {
            return Err(DropReason::RtcpRate);
        }
        *paid_until = (*paid_until).max(cx.now) + INTERVAL;
        cx.out.rtcp(self.sender.id, packet);
        Ok(())
    }
}
