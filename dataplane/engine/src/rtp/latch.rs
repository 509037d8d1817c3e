//! Finds a peer that is behind a NAT, or has not been named, by where its media comes from.

use nbgw_wire::rtp::{Header, Packet};
use nbgw_wire::up::Pdu;

use super::Bearer;
use crate::base::{BearerSpec, Event, Peer};
use crate::context::Context;
use crate::source::MAX_DROPOUT;

/// The silence after which a stream may go on from another address, as when a NAT starts afresh.
const MOVED_SAMPLES: u32 = 1600;
/// And that after which the peer's host may start a new stream from another port.
const GONE_SAMPLES: u32 = 16_000;

impl Bearer {
    /// Takes the sender of `octets` for the peer, if the bearer may.
    #[cold]
    pub(crate) fn latch(&mut self, octets: &[u8], from: Peer, cx: &mut Context<'_>) -> bool {
        let (Some(parts), Some(packet)) = (&self.parts, Packet::parse(octets)) else {
            return false;
        };
        if !parts.spec.latch {
            let learns = parts.spec.learns_remote && !self.peer.is_known();
            self.peer = if learns { from } else { self.peer };
            return learns && from.is_known();
        }
        let is_taken = parts.was_heard || self.receiver.stream.is_heard();
        if !from.is_known()
            || !is_valid(&packet, &parts.spec)
            || is_taken && !self.yields_to(from, packet.header, cx)
        {
            return false;
        }
        self.end_runs(cx);
        self.peer = from;
        let multiplexing = self.parts.as_mut().and_then(|parts| {
            parts.rtcp_peer = None;
            parts.multiplexing
        });
        self.set_multiplexing(multiplexing, cx);
        if self.link().is_some_and(|link| link.set().is_none() && !link.awaits_answer()) {
            self.start_initialisation(cx);
        }
        cx.out.event(Event::Latched { bearer: self.sender.id, remote: from.address() });
        true
    }

    /// Whether a peer that has been heard gives way. While it is sending, it does so only to an
    /// address that is nearer to the one that signalling named.
    fn yields_to(&self, from: Peer, header: Header, cx: &Context<'_>) -> bool {
        let named = self.parts.as_ref().and_then(|parts| parts.spec.remote).map(Peer::from);
        let nearness = |peer: Peer| named.map(|named| (peer.ip == named.ip, peer == named));
        let shared = cx.directory.shared_bearer(self.sender.id);
        let silence = (cx.clock as u32).wrapping_sub(shared.last_received.get());
        let step = header.sequence.wrapping_sub(shared.highest_sequence.get() as u16) as i16;
        let goes_on = header.ssrc == shared.remote_ssrc.get() && (1..MAX_DROPOUT).contains(&step);
        nearness(from) > nearness(self.peer)
            || (goes_on && silence >= MOVED_SAMPLES)
            || (from.ip == self.peer.ip && silence >= GONE_SAMPLES)
    }
}

/// Whether the packet is of what was agreed.
fn is_valid(packet: &Packet<'_>, spec: &BearerSpec) -> bool {
    let agreed = [Some(spec.payload_type), spec.alias_payload_type, spec.event_payload_type];
    (spec.iu || agreed.contains(&Some(packet.header.payload_type)))
        && (spec.up.is_none() || Pdu::parse(packet.payload).is_ok())
}
