//! 64 kbit/s media, and the cutting of it into packets of another size.

use super::Transport;
use crate::base::{
    Anchor, BearerSpec, Content, DropReason, Frame, Law, Nanos, Playout, SourceId, Written,
};

/// Samples of fill after which a pacer takes its source to have paused, and pauses too.
const DRY: i32 = 800;

#[derive(Debug)]
pub(crate) enum Repacketiser {
    Collector(Collector),
    Pacer(Pacer),
}

impl Repacketiser {
    pub(super) fn new(law: Law, packet_octets: u16, spec: &BearerSpec) -> Self {
        match spec.jitter {
            Some(jitter) => {
                Self::Pacer(Pacer::new(law, packet_octets, jitter, spec.takes_long_packets))
            }
            None => {
                let packet = Packet::new(law, packet_octets);
                Self::Collector(Collector {
                    packet,
                    filled: 0,
                    source: SourceId::NONE,
                    next_time: 0,
                })
            }
        }
    }

    pub(super) fn is_paced(&self) -> bool {
        matches!(self, Self::Pacer(pacer) if pacer.has_media)
    }

    pub(super) fn send_due(&mut self, out: &mut impl Transport) {
        if let Self::Pacer(pacer) = self {
            let sent = out.relay(&pacer.pop());
            out.count(sent);
            out.set_timer(pacer.deadline());
        }
    }
}

/// For a frame that cannot leave as it came.
pub(super) fn send(
    repacketiser: Option<&mut Repacketiser>,
    mut frame: Frame<'_>,
    out: &mut impl Transport,
) -> Result<(), DropReason> {
    match (frame.content, repacketiser) {
        (Content::Octets(_), Some(Repacketiser::Collector(collector))) => {
            collector.push(&frame, |packet| {
                let sent = out.relay(&packet);
                out.count(sent);
            });
            return Ok(());
        }
        (Content::Octets(_), Some(Repacketiser::Pacer(pacer))) => {
            let paused = pacer.deadline().is_none();
            let written = pacer.push(&frame, out.now());
            if paused {
                out.set_timer(pacer.deadline());
            }
            return written.map(|written| out.count_slip(written));
        }

        (Content::Foreign(_), Some(Repacketiser::Pacer(pacer))) if pacer.has_media => {
            frame = pacer.adopt(frame);
        }
        (Content::Foreign(_), _) => {}
        _ => return Err(DropReason::PayloadType),
    }
    out.relay(&frame)
}

/// Leaves out a spare extension. A 20 ms bearer may have declared only the 5 ms SDU.
#[cold]
pub(crate) fn trim_sdu(payload: &[u8], sdu_octets: usize) -> Result<&[u8], DropReason> {
    let octets = if sdu_octets == 40 && payload.len() >= 160 { 160 } else { sdu_octets };
    payload.get(..octets).ok_or(DropReason::UpMalformed)
}

/// The packet being made.
#[derive(Debug)]
struct Packet {
    law: Law,
    octets: Box<[u8]>,
    sequence: u16,
}

impl Packet {
    fn new(law: Law, octets: u16) -> Self {
        Self { law, octets: vec![0; octets.into()].into(), sequence: 0 }
    }

    fn finish(&mut self, source: SourceId, time: u32) -> Frame<'_> {
        self.sequence = self.sequence.wrapping_add(1);
        Frame::new(Content::Octets(self.law), source, self.sequence, time, &self.octets)
    }
}

/// For a source that is in order and paced already: a packet leaves as soon as it is whole.
#[derive(Debug)]
pub(crate) struct Collector {
    packet: Packet,
    filled: usize,
    source: SourceId,
    next_time: u32,
}

impl Collector {
    pub(super) fn push(&mut self, frame: &Frame<'_>, mut emit: impl FnMut(Frame<'_>)) {
        if (frame.source, frame.time) != (self.source, self.next_time) {
            (self.source, self.next_time, self.filled) = (frame.source, frame.time, 0);
        }
        let size = self.packet.octets.len();
        let mut rest = frame.payload;
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(size - self.filled));
            self.packet.octets[self.filled..][..piece.len()].copy_from_slice(piece);
            self.filled += piece.len();
            self.next_time = self.next_time.wrapping_add(piece.len() as u32);
            if self.filled == size {
                self.filled = 0;
                emit(self.packet.finish(self.source, self.next_time.wrapping_sub(size as u32)));
            }
        }
    }
}

/// For a source on RTP: a jitter buffer, and a packet in every period of the host's clock.
#[derive(Debug)]
pub(crate) struct Pacer {
    packet: Packet,
    playout: Playout,
    anchor: Anchor,
    written_until: u32,
    deadline: Nanos,
    running: bool,
    has_media: bool,
    /// Whether the next packet is the first after a pause (RFC 3551 4.1).
    marker: bool,
}

impl Pacer {
    pub(super) fn new(law: Law, packet_octets: u16, jitter: Nanos, is_long: bool) -> Self {
        Self {
            packet: Packet::new(law, packet_octets),
            playout: Playout::new(1, packet_octets.into(), jitter, law.fill(), is_long),
            anchor: Anchor::default(),
            written_until: 0,
            deadline: Nanos(0),
            running: false,
            has_media: false,
            marker: false,
        }
    }

    /// When [`Self::pop`] is due, unless the pacer is pausing.
    pub(crate) fn deadline(&self) -> Option<Nanos> {
        self.running.then_some(self.deadline)
    }

    pub(super) fn push(&mut self, frame: &Frame<'_>, now: Nanos) -> Result<Written, DropReason> {
        self.has_media = true;
        if frame.payload.is_empty() {
            return Ok(Written::InPlace);
        }
        if !self.running {
            self.resume(frame, now);
        } else if self.anchor.is_outgrown_by(frame) {
            self.playout.aim(self.packet.octets.len() as u32, frame.payload.len() as u32);
        }
        let written = self.playout.write(0, &mut self.anchor, frame, now.samples() as u32)?;
        let end = self
            .anchor
            .position(frame)
            .unwrap_or_default()
            .wrapping_add(frame.payload.len() as u32);
        if written == Written::Slipped || end.wrapping_sub(self.written_until) as i32 > 0 {
            self.written_until = end;
        }
        Ok(written)
    }

    /// A pause shows as a gap in time: the source's own, if it has kept its timeline. A frame from
    /// before the pause was held up, so the clock goes on as if there had been none.
    fn resume(&mut self, frame: &Frame<'_>, now: Nanos) {
        let (paused_at, packet) = (self.playout.position, self.packet.octets.len() as u32);
        let own = self.anchor.position(frame);
        let position = if own.is_some_and(|own| (own.wrapping_sub(paused_at) as i32) < 0) {
            let missed = (now - self.deadline).samples().next_multiple_of(packet.into());
            self.deadline = self.deadline + Nanos(missed * Nanos::SAMPLE.0);
            paused_at.wrapping_add(missed as u32)
        } else {
            self.playout.aim(packet, frame.payload.len() as u32);
            let delay = u64::from(self.playout.target() + self.anchor.extra(frame));
            let paused =
                std::mem::replace(&mut self.deadline, now + Nanos(delay * Nanos::SAMPLE.0));
            let position =
                own.unwrap_or(paused_at.wrapping_add((self.deadline - paused).samples() as u32));
            self.anchor.set(frame, position);
            position
        };
        self.marker = self.packet.sequence != 0 && position != paused_at;
        self.playout.skip_to(position);
        self.playout.schedule(self.deadline);
        (self.written_until, self.running) = (position, true);
    }

    pub(crate) fn pop(&mut self) -> Frame<'_> {
        let time = self.playout.position;
        self.playout.read_octets(&mut self.packet.octets);
        self.deadline = self.deadline + Nanos(self.packet.octets.len() as u64 * Nanos::SAMPLE.0);
        self.playout.schedule(self.deadline);
        self.running = (self.playout.position.wrapping_sub(self.written_until) as i32) < DRY;
        Frame {
            marker: std::mem::take(&mut self.marker),
            ..self.packet.finish(SourceId::REPACKETISER, time)
        }
    }

    /// Puts a frame that passes beside the media, such as a telephone event, into the pacer's
    /// numbering and onto its timeline.
    pub(crate) fn adopt<'a>(&mut self, frame: Frame<'a>) -> Frame<'a> {
        let time = self.anchor.position(&frame).unwrap_or_else(|| {
            let position = self.playout.position;
            if !self.running {
                self.anchor.set(&frame, position);
            }
            position
        });
        let sequence = self.packet.finish(SourceId::REPACKETISER, time).sequence;
        Frame { source: SourceId::REPACKETISER, sequence, time, ..frame }
    }
}
