//! RTCP passes through to control. All bearers share one queue, so none may take more than its share.

use super::Bearer;
use crate::base::{DropReason, Nanos, Outbound, Peer};
use crate::context::Context;

/// Fifty times the rate of RFC 3550 6.2, with room for a burst.
const INTERVAL: Nanos = Nanos::from_millis(100);
const BURST: Nanos = Nanos(32 * INTERVAL.0);

impl Bearer {
    fn rtcp_peer(&self) -> Peer {
        let named = self.parts.as_ref().and_then(|parts| parts.rtcp_peer);
        named.unwrap_or(self.peer.at(self.peer.port.rtcp()))
    }

    /// TS 29.414 6.4.3.1: RTCP is never multiplexed.
    pub(crate) fn send_rtcp(&self, payload: &[u8], cx: &mut Context<'_>) -> Result<(), DropReason> {
        if !self.peer.is_known() {
            return Err(DropReason::NoRemote);
        }
        let envelope = self.sender.envelope(self.sender.local_port.rtcp(), &self.rtcp_peer());
        cx.counters.packets_sent.add(1);
        cx.out.send(&Outbound { payload, ..envelope });
        Ok(())
    }

    #[inline(never)]
    pub(crate) fn receive_rtcp(
        &mut self,
        packet: &[u8],
        from: Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        if !self.peer.is_known() {
            return Err(DropReason::NoRemote);
        }
        let is_peer = from == self.peer || from == self.rtcp_peer();
        let parts = self.parts.as_mut().ok_or(DropReason::UnknownPort)?;
        if !is_peer {
            // A NAT gives RTCP a port of its own. The reporter's SSRC shows whose it is.
            let ssrc = cx.directory.shared_bearer(self.sender.id).remote_ssrc.get().to_be_bytes();
            let is_latched = parts.spec.latch && self.receiver.stream.is_heard();
            if !(is_latched && from.ip == self.peer.ip && packet.get(4..8) == Some(&ssrc)) {
                return Err(DropReason::WrongSource);
            }
            parts.rtcp_peer = Some(from);
        }
        let paid_until = &mut parts.rtcp_paid_until;
        if *paid_until >= cx.now + BURST {
            return Err(DropReason::RtcpRate);
        }
        *paid_until = (*paid_until).max(cx.now) + INTERVAL;
        cx.out.rtcp(self.sender.id, packet);
        Ok(())
    }
}
