//! Holds the way to a peer open.

use nbgw_wire::rtp::KEEPALIVE;
use nbgw_wire::speech::FrameType;

use super::Bearer;
use crate::base::{Content, DropReason, Frame, Outbound, SourceId};
use crate::context::Context;
use crate::payload::Payload;
use crate::up::Framing;

/// Longer than the 160 ms between the comfort noise frames of a silence.
const IDLE_SAMPLES: u32 = 1600;

impl Bearer {
    pub(crate) fn send_keepalive(
        &mut self,
        rtcp: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        if !self.peer.is_known() {
            return Err(DropReason::NoRemote);
        }
        if self.parts.as_ref().is_some_and(|parts| parts.up.is_some()) {
            return self.send_empty_frame(cx);
        }
        let envelope = self.sender.envelope(self.sender.local_port, &self.peer);
        cx.counters.packets_sent.add(1);
        cx.out.send(&Outbound { payload: KEEPALIVE, ..envelope });
        if rtcp { self.send_rtcp(KEEPALIVE, cx) } else { Ok(()) }
    }

    /// The keepalive of support mode, where a bare octet would be a malformed PDU. It needs a table
    /// with NO_DATA, and it must not push itself between the frames of a stream.
    fn send_empty_frame(&mut self, cx: &mut Context<'_>) -> Result<(), DropReason> {
        let last_sent = cx.directory.shared_bearer(self.sender.id).last_sent_clock.get();
        let is_idle = self.sender.source == SourceId::NONE
            || (cx.clock as u32).wrapping_sub(last_sent) > IDLE_SAMPLES;
        if !(is_idle
            && matches!(self.payload, Payload::Speech(_))
            && matches!(self.sender.framing, Framing::Support { .. }))
        {
            return Ok(());
        }
        let frame =
            Frame::new(Content::Speech(FrameType::NO_DATA), self.receiver.stream.source, 0, 0, &[]);
        // It belongs to no stream, so it and the next frame each find their place by the clock.
        self.sender.source = SourceId::NONE;
        let sent = self.convert(frame, cx);
        self.sender.source = SourceId::NONE;
        sent
    }
}
