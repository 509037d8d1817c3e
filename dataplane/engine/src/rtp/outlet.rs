//! The one way out of a bearer: from a frame or a payload to an RTP packet, alone or in a multiplex.

use nbgw_wire::mux::{self, CompressedHeader, Form};
use nbgw_wire::rtp::{self, Header};
use nbgw_wire::up::{self, Barred, DataHeader, ErrorEvent};

use super::{MuxRoute, Parts, Sender};
use crate::base::{
    Content, DropReason, Frame, Law, Media, Nanos, Peer, SourceId, Timer, Written, copy_payload,
};
use crate::context::Context;
use crate::payload::{Stamp, Transport};
use crate::shared::SharedBearer;
use crate::source::{MAX_DROPOUT, MAX_MISORDER};
use crate::up::{ControlFrame, Framing, UpLink};

/// Steps that a peer can rebuild from SN and TS with room to spare, whatever its method.
const SAFE_TICKS: u32 = 1 << 14;
const SAFE_SEQUENCE_STEP: u16 = 64;
const SAFE_PAUSE_SAMPLES: u32 = 8000;

/// A bearer's sending half, for as long as one frame takes.
pub(crate) struct Outlet<'a, 'b> {
    pub(super) sender: &'a mut Sender,
    pub(super) peer: &'a Peer,
    pub(super) parts: &'a mut Parts,
    pub(super) cx: &'a mut Context<'b>,
}

/// What follows the RTP header: the UP header in support mode, and the payload.
#[derive(Clone, Copy)]
struct Body<'a> {
    up_header: [u8; up::HEADER_OCTETS],
    up_octets: usize,
    payload: &'a [u8],
}

impl<'a> Body<'a> {
    #[inline(always)]
    fn new(up_header: Option<DataHeader>, payload: &'a [u8]) -> Self {
        let (up_header, up_octets) = up_header.map_or(([0; _], 0), |header| header.emit());
        Self { up_header, up_octets, payload }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.up_octets + self.payload.len()
    }

    #[inline(always)]
    fn write_packet(&self, header: Header, extension: &[u8], to: &mut [u8]) {
        let (fixed, mut rest) = to.split_at_mut(rtp::HEADER_OCTETS);
        fixed.copy_from_slice(&header.emit(!extension.is_empty()));
        if !extension.is_empty() {
            rest[..extension.len()].copy_from_slice(extension);
            rest = &mut rest[extension.len()..];
        }
        self.write(rest);
    }

    #[inline(always)]
    fn write(&self, to: &mut [u8]) {
        // All four octets go first, so that no copy has to be of a length that varies.
        match to.first_chunk_mut() {
            _ if self.up_octets == 0 => {}
            Some(header) => *header = self.up_header,
            None => to[..self.up_octets].copy_from_slice(&self.up_header[..self.up_octets]),
        }
        let payload = &mut to[self.up_octets..];
        copy_payload(payload, self.payload);
    }
}

impl Transport for Outlet<'_, '_> {
    fn now(&self) -> Nanos {
        self.cx.now
    }

    fn clock_khz(&self) -> u8 {
        self.sender.clock_khz
    }

    fn framing(&self) -> Framing {
        self.sender.framing
    }

    fn link(&self) -> Option<&UpLink> {
        self.parts.up.as_deref()
    }

    fn source(&mut self) -> &mut SourceId {
        &mut self.sender.source
    }

    fn take_source(&mut self, source: SourceId) -> u32 {
        let shared = self.cx.directory.shared_bearer(self.sender.id);
        self.sender.take_source(source, 160, shared, self.cx.clock)
    }

    #[inline(always)]
    fn relay(&mut self, frame: &Frame<'_>) -> Result<(), DropReason> {
        let (shared, sender) = (self.cx.directory.shared_bearer(self.sender.id), &mut *self.sender);
        sender.end_run(shared);
        let ticks = match sender.framing {
            Framing::Plain => frame.time,
            Framing::Uninitialised => return Err(sender.withhold(DropReason::UpNotInitialised)),
            // TS 29.414 6.2.3.1.8: the clock is 16 kHz.
            Framing::Support { .. } => frame.time.wrapping_mul(2),
        };
        let sequence = frame.sequence.wrapping_add(sender.sequence_offset);
        let mut marker = frame.marker;
        let mut lost = sequence.wrapping_sub(sender.next_sequence);
        if frame.source != sender.source || !(-MAX_MISORDER..MAX_DROPOUT).contains(&(lost as i16)) {
            self.parts.seal_numbers(sender, shared);
            marker |= sender.follow(*frame, ticks, shared, self.cx.clock);
            lost = 0;
        } else if (lost as i16) < 0 {
            self.parts.admit_late(sequence, shared)?;
        }
        let mut stamp = Stamp {
            lost,
            timestamp: ticks.wrapping_add(sender.timestamp_offset),
            ..Stamp::default()
        };
        if let Framing::Support { rfci, payload_crc } = sender.framing {
            let crc = || frame.payload_crc.unwrap_or_else(|| up::payload_crc(frame.payload));
            let frame_number = (frame.sequence as u8).wrapping_add(sender.frame_number_offset);
            let header = DataHeader {
                frame_number,
                fqc: frame.quality,
                rfci,
                payload_crc: payload_crc.then(crc),
            };
            return self.send(stamp, Some(header), frame.payload);
        }
        // RFC 4040 3: CLEARMODE has no talk spurts.
        stamp.marker = marker && sender.media != Media::Octets(Law::Clear);
        if let Content::Foreign(payload_type) = frame.content {
            (stamp.marker, stamp.payload_type) = (frame.marker, Some(payload_type));
        }
        self.emit(stamp, frame.extension, Body::new(None, frame.payload))
    }

    #[inline(always)]
    fn send(
        &mut self,
        stamp: Stamp,
        up: Option<DataHeader>,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        self.emit(stamp, &[], Body::new(up, payload))
    }

    fn bar(&mut self, barred: Barred) {
        if self.peer.is_known() {
            self.send_control(|link| link.bar(barred));
        }
    }

    fn send_error_event(&mut self, event: ErrorEvent) {
        if let (true, now) = (self.peer.is_known(), self.cx.now) {
            self.send_control(|link| link.error_event(now, event));
        }
    }

    fn set_timer(&mut self, due: Option<Nanos>) {
        match due {
            Some(due) => self.cx.set_timer(Timer::Payload(self.sender.id), due),
            None => self.cx.timers.cancel(Timer::Payload(self.sender.id)),
        }
    }

    fn count(&self, outcome: Result<(), DropReason>) {
        self.cx.count(outcome);
    }

    fn count_slip(&self, written: Written) {
        if written == Written::Slipped {
            self.shared().slips.add(1);
            self.cx.counters.slips.add(1);
        }
    }

    fn shared(&self) -> &SharedBearer {
        self.cx.directory.shared_bearer(self.sender.id)
    }
}

impl Parts {
    /// A source's numbers are about to be moved, so no late frame may go among those sent.
    #[cold]
    fn seal_numbers(&mut self, sender: &Sender, shared: &SharedBearer) {
        if let packets @ 1.. = shared.packets_sent.get() {
            self.control_sent.add(sender.next_sequence.wrapping_sub(1), packets);
        }
    }

    /// Whether a frame may be sent after later ones.
    #[cold]
    fn admit_late(&self, sequence: u16, shared: &SharedBearer) -> Result<(), DropReason> {
        match self.control_sent.after(sequence.wrapping_sub(1), shared.packets_sent.get()) {
            _ if self.spec.keeps_order => Err(DropReason::OutOfSequence),
            0 => Ok(()),
            // The numbers have been moved since, and this frame would repeat one.
            _ => Err(DropReason::Late),
        }
    }
}

impl Outlet<'_, '_> {
    /// A frame that is not sent takes no sequence number, if it is the next (RFC 3550 5.1).
    pub(super) fn leave_out(&mut self, frame: &Frame<'_>) {
        let sender = &mut *self.sender;
        let sequence = frame.sequence.wrapping_add(sender.sequence_offset);
        if (frame.source, sequence) == (sender.source, sender.next_sequence) {
            sender.sequence_offset = sender.sequence_offset.wrapping_sub(1);
            sender.frame_number_offset = sender.frame_number_offset.wrapping_sub(1);
            self.parts.seal_numbers(sender, self.cx.directory.shared_bearer(sender.id));
        }
    }

    /// Sends the control frame that the link makes, if any. It takes the next sequence number, and
    /// data goes on after it. A request that wants an answer starts its timer.
    #[cold]
    pub(super) fn send_control(&mut self, make: impl FnOnce(&mut UpLink) -> Option<ControlFrame>) {
        let Some(link) = &mut self.parts.up else { return };
        let Some(frame) = make(link) else { return };
        if let Some(timeout) = link.timeout(frame.header) {
            self.cx.set_timer(Timer::Procedure(self.sender.id), self.cx.now + timeout);
        }
        let (shared, payload) = (self.cx.directory.shared_bearer(self.sender.id), frame.payload());
        self.sender.end_run(shared);
        let (sequence, timestamp) =
            (self.sender.next_sequence, self.sender.timestamp_now(0, shared, self.cx.clock));
        let body =
            Body { up_header: frame.header.emit(payload), up_octets: up::HEADER_OCTETS, payload };
        let sent = self.emit(Stamp { timestamp, ..Stamp::default() }, &[], body);
        self.count(sent);
        if sent.is_ok() {
            self.sender.sequence_offset = self.sender.sequence_offset.wrapping_add(1);
            self.parts.control_sent.add(sequence, shared.packets_sent.get());
        }
    }

    #[inline(always)]
    fn emit(&mut self, stamp: Stamp, extension: &[u8], body: Body<'_>) -> Result<(), DropReason> {
        let Self { sender, peer, parts, cx } = self;
        let shared = cx.directory.shared_bearer(sender.id);
        let Stamp { lost, mut timestamp, marker, payload_type } = stamp;
        // The later packets of a key press do not tell the time.
        let is_repeat = payload_type.is_some() && parts.press.timestamp.is_some();
        if payload_type.is_some() {
            timestamp = *parts.press.timestamp.get_or_insert(timestamp);
        }
        let (sequence, payload_type) =
            (sender.next_sequence.wrapping_add(lost), payload_type.unwrap_or(sender.payload_type));
        let header = Header { marker, payload_type, sequence, timestamp, ssrc: sender.ssrc };
        let ticks = timestamp.wrapping_sub(shared.last_sent_timestamp.get());
        let pause = (cx.clock as u32).wrapping_sub(shared.last_sent_clock.get());
        if lost.wrapping_add(SAFE_SEQUENCE_STEP) > 2 * SAFE_SEQUENCE_STEP
            || ticks.wrapping_add(SAFE_TICKS) > 2 * SAFE_TICKS
            || pause > SAFE_PAUSE_SAMPLES
        {
            sender.full_headers_due = Sender::FULL_HEADERS;
        }
        // TS 29.414 7.3.2.4: a header with an extension is never compressed.
        let compressible = sender.full_headers_due == 0 && extension.is_empty();
        let form = if body.up_octets > 0 { Form::Bicc } else { Form::SipI };
        let length = form.octets() + body.len();
        match sender.mux {
            Some(route) if route.compressed && compressible && length <= mux::MAX_PDU_OCTETS => {
                let entry = sender.mux_header(route, true).emit(length as u8);
                let (length, plain) =
                    (mux::HEADER_OCTETS + length, rtp::HEADER_OCTETS + body.len());
                cx.multiplex(
                    route.group,
                    length,
                    plain,
                    #[inline(always)]
                    |room| {
                        let (start, rest) =
                            room[..length].split_at_mut(mux::HEADER_OCTETS + form.octets());
                        start[..mux::HEADER_OCTETS].copy_from_slice(&entry);
                        start[mux::HEADER_OCTETS..]
                            .copy_from_slice(&CompressedHeader::emit(&header)[..form.octets()]);
                        body.write(rest);
                        1
                    },
                );
            }
            _ => sender.send_full(header, extension, body, peer, cx)?,
        }
        if lost as i16 >= 0 {
            sender.next_sequence = sequence.wrapping_add(1);
            if !is_repeat {
                shared.last_sent_timestamp.set(timestamp);
                shared.last_sent_clock.set(cx.clock as u32);
            }
        }
        shared.count_sent(body.len());
        Ok(())
    }
}

impl Sender {
    #[inline(never)]
    fn send_full(
        &mut self,
        header: Header,
        extension: &[u8],
        body: Body<'_>,
        peer: &Peer,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let length = rtp::HEADER_OCTETS + extension.len() + body.len();
        match self.mux {
            Some(route) if route.full && length <= mux::MAX_PDU_OCTETS => {
                let entry = self.mux_header(route, false).emit(length as u8);
                cx.multiplex(route.group, mux::HEADER_OCTETS + length, length, |to| {
                    to[..mux::HEADER_OCTETS].copy_from_slice(&entry);
                    body.write_packet(header, extension, &mut to[mux::HEADER_OCTETS..][..length]);
                    1
                });
            }
            _ if !peer.is_known() => return Err(self.withhold(DropReason::NoRemote)),
            _ if length > cx.directory.network(self.network).max_payload => {
                return Err(DropReason::TooLong);
            }
            route => {
                // What waits in the multiplex is older, and must not be overtaken.
                if let Some(route) = route {
                    cx.flush_multiplex(route.group);
                }
                body.write_packet(header, extension, &mut cx.packet[..length]);
                cx.send_packet(self.envelope(self.local_port, peer), length);
            }
        }
        self.full_headers_due = self.full_headers_due.saturating_sub(1);
        Ok(())
    }

    #[inline(always)]
    fn mux_header(&self, route: MuxRoute, compressed: bool) -> mux::Header {
        mux::Header {
            compressed,
            mux_id: route.remote_port.mux_id(),
            source_id: self.local_port.mux_id(),
        }
    }
}
