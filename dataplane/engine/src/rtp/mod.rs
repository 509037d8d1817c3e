//! A termination on RTP, and its life from opening to closing.

mod keepalive;
mod latch;
mod other_types;
mod outlet;
mod procedures;
mod receiver;
mod rtcp;
mod sender;
mod snapshot;

use std::mem;

use nbgw_wire::ids::Port;

use self::other_types::Press;
use self::outlet::Outlet;
use self::receiver::Receiver;
pub(crate) use self::receiver::Taken;
use self::sender::{MuxRoute, Sender};
use crate::base::{
    BearerId, BearerSpec, Content, DropReason, Frame, Media, Multiplexing, Nanos, NetworkId, Peer,
    Route, SourceId, TerminationId, Timer, UpTable,
};
use crate::context::Context;
use crate::mux::Destination;
use crate::payload::{Payload, Transport};
use crate::shared::Selection;
use crate::source::{ControlFrames, Doubts, KeyPress};
use crate::up::UpLink;

/// What few packets need. Control allocates it and frees it.
#[derive(Debug)]
pub(crate) struct Parts {
    up: Option<Box<UpLink>>,
    /// Only on its way to the bearer, and back.
    payload: Payload,
    /// Those that hear the [signals](Signal) of speech.
    pub partners: Box<[TerminationId]>,
    spec: BearerSpec,
    multiplexing: Option<Multiplexing>,
    /// When the RTCP packets so far would have been through, at the steady rate.
    rtcp_paid_until: Nanos,
    /// Where RTCP goes, if not to the port after the peer's.
    rtcp_peer: Option<Peer>,
    /// Whether the present peer had been heard before the last modification.
    was_heard: bool,
    doubts: Doubts,
    key_press: KeyPress,
    press: Press,
    control_received: ControlFrames,
    control_sent: ControlFrames,
    /// The sinks of [`Sinks::Several`](crate::base::Sinks::Several).
    pub sinks: Box<[TerminationId]>,
}

impl Parts {
    /// With a `table`, the Initialisation is complete already.
    pub(crate) fn new(spec: &BearerSpec, table: Option<&UpTable>) -> Box<Self> {
        let mut up = spec.up.map(|up| Box::new(UpLink::new(up, spec)));
        up.iter_mut().zip(table).for_each(|(link, table)| link.resume(table));
        Box::new(Self {
            up,
            payload: Payload::new(spec),
            partners: Box::default(),
            spec: spec.clone(),
            multiplexing: None,
            rtcp_paid_until: Nanos(0),
            rtcp_peer: spec.rtcp_remote.map(Peer::from),
            was_heard: false,
            doubts: Doubts::default(),
            key_press: KeyPress::default(),
            press: Press::default(),
            control_received: ControlFrames::default(),
            control_sent: ControlFrames::default(),
            sinks: Box::default(),
        })
    }
}

/// Two cache lines: the first is all that receiving needs, the second all that multiplexing does.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Bearer {
    pub receiver: Receiver,
    pub peer: Peer,
    pub route: Route,
    pub sender: Sender,
    pub payload: Payload,
    /// Present while the bearer is open on this worker.
    pub parts: Option<Box<Parts>>,
}

const _: () = assert!(size_of::<Bearer>() == 128 && mem::offset_of!(Bearer, sender) == 64);

impl Bearer {
    pub(crate) fn closed(id: BearerId, place: (NetworkId, Port)) -> Self {
        let spec = BearerSpec::default();
        Self {
            receiver: Receiver::new(SourceId::first_of(TerminationId::Bearer(id)), &spec),
            peer: Peer::default(),
            route: Route::NOWHERE,
            sender: Sender::new(id, place, &spec),
            payload: Payload::Octets(None),
            parts: None,
        }
    }

    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.parts.is_some()
    }

    /// The payload of an open bearer, and what it sends through.
    #[inline(always)]
    pub(crate) fn split<'a, 'b>(
        &'a mut self,
        cx: &'a mut Context<'b>,
    ) -> Option<(&'a mut Payload, Outlet<'a, 'b>)> {
        let Self { sender, peer, payload, parts, .. } = self;
        Some((payload, Outlet { sender, peer, parts: parts.as_deref_mut()?, cx }))
    }

    /// Sends a frame whose law is this bearer's.
    #[inline(always)]
    pub(crate) fn send(
        &mut self,
        frame: &Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let passes = usize::from(self.sender.passes);
        match (frame.content, self.sender.media) {
            (Content::Octets(_), Media::Octets(_))
                if passes == frame.payload.len() || passes == 0 => {}
            (Content::Relayed, Media::Relayed) => {}
            _ => return self.convert(*frame, cx),
        }
        self.split(cx).ok_or(DropReason::NotConnected)?.1.relay(frame)
    }

    /// Gives the payload a frame that cannot leave as it came.
    #[inline(never)]
    pub(crate) fn convert(
        &mut self,
        frame: Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        match frame.content {
            Content::Signal(signal) => {
                self.take_signal(signal, &frame, cx);
                return Ok(());
            }
            Content::Event { .. } | Content::Foreign(_) => return self.send_other(frame, cx),
            _ => {}
        }
        let (payload, mut outlet) = self.split(cx).ok_or(DropReason::NotConnected)?;

        let sent = payload.send(frame, &mut outlet);
        self.note_pacing();
        sent
    }

    fn note_pacing(&mut self) {
        if self.payload.is_paced() {
            self.sender.passes = u16::MAX;
        }
    }

    /// Due before anything but a frame changes the bearer.
    pub(crate) fn end_runs(&mut self, cx: &Context<'_>) {
        let shared = cx.directory.shared_bearer(self.sender.id);
        self.receiver.end_run(shared);
        self.sender.end_run(shared);
    }

    /// Leaves in `parts` whatever the bearer held before.
    pub(crate) fn open(&mut self, parts: &mut Option<Box<Parts>>, cx: &mut Context<'_>) {
        let Some(mut new) = parts.take() else { return };
        *parts = self.close(cx);
        let (id, spec) = (self.sender.id, &new.spec);
        self.receiver = Receiver::new(self.receiver.stream.source, spec);
        self.sender = Sender::new(id, (self.sender.network, self.sender.local_port), spec);
        self.peer = spec.remote.map(Peer::from).unwrap_or_default();

        // Control has cleared the figures too, but the last call may have run on since.
        let shared = cx.directory.shared_bearer(id);
        shared.reset();
        cx.directory.notes(id).inspect(|notes| notes.reset());
        shared.last_sent_timestamp.set(spec.origin.timestamp);
        mem::swap(&mut self.payload, &mut new.payload);
        self.parts = Some(new);
        self.start_adaptor(cx);
        if self.link().is_some_and(|link| link.set().is_some()) {
            self.carry_out(None, self.peer, cx);
        } else {
            self.start_initialisation(cx);
        }
    }

    /// Takes from `new` what the change calls for, and leaves there what it replaces.
    pub(crate) fn modify(&mut self, new: &mut Parts, cx: &mut Context<'_>) {
        let Some(multiplexing) = self.parts.as_ref().map(|parts| parts.multiplexing) else {
            return;
        };
        if let Some((Payload::Speech(speech), mut outlet)) = self.split(cx) {
            speech.flush(&mut outlet);
        }
        self.leave_multiplex(cx);
        let Some(parts) = &mut self.parts else { return };
        mem::swap(&mut parts.spec, &mut new.spec);
        let (spec, old) = (&parts.spec, &new.spec);
        let (same_up, same_peer) = (spec.keeps_table_of(old), spec.remote == old.remote);
        match (&mut parts.up, spec.up) {
            (Some(link), Some(up)) if same_up => link.modify(up, spec),
            _ => mem::swap(&mut parts.up, &mut new.up),
        }
        if self.payload.modify(&mut new.payload, spec, old) {
            cx.timers.cancel(Timer::Payload(self.sender.id));
            self.sender.forget_source();
        }
        let stays_latched = same_peer && spec.latch;
        parts.was_heard = stays_latched && (parts.was_heard || self.receiver.stream.is_heard());
        if !stays_latched {
            self.peer = spec.remote.map(Peer::from).unwrap_or_default();
        }
        if !stays_latched || spec.rtcp_remote != old.rtcp_remote {
            parts.rtcp_peer = new.rtcp_peer;
        }
        self.receiver.modify(spec);
        self.sender.modify(spec);
        cx.directory.notes(self.sender.id).inspect(|notes| notes.report_at_once());
        if !same_peer {
            self.receiver.stream.forget();
            parts.doubts = Doubts::default();
        }
        self.note_pacing();
        self.set_multiplexing(multiplexing.filter(|_| same_peer), cx);
        self.start_adaptor(cx);
        if same_up && same_peer && !self.link().is_some_and(|link| link.is_idle()) {
            self.carry_out(None, self.peer, cx);
        } else {
            self.start_initialisation(cx);
        }
    }

    fn start_adaptor(&mut self, cx: &mut Context<'_>) {
        cx.directory.shared_bearer(self.sender.id).set_in_sync(None);
        let source = self.receiver.stream.source.restarted();
        if let Some((Payload::Csd(csd), mut outlet)) = self.split(cx)
            && csd.start(source, &mut outlet)
        {
            self.receiver.stream.source = source;
        }
    }

    pub(crate) fn close(&mut self, cx: &mut Context<'_>) -> Option<Box<Parts>> {
        self.leave_multiplex(cx);
        cx.timers.cancel(Timer::Procedure(self.sender.id));
        cx.timers.cancel(Timer::Payload(self.sender.id));
        (self.peer, self.route) = (Peer::default(), Route::NOWHERE);
        self.receiver.accepts_mux = false;
        let mut parts = self.parts.take()?;
        mem::swap(&mut self.payload, &mut parts.payload);
        Some(parts)
    }

    pub(crate) fn set_multiplexing(
        &mut self,
        multiplexing: Option<Multiplexing>,
        cx: &mut Context<'_>,
    ) {
        self.leave_multiplex(cx);
        let Some(parts) = &mut self.parts else { return };
        parts.multiplexing = multiplexing;
        let (peer, sender) = (self.peer, &mut self.sender);
        // A Mux ID can name only an even port.
        let usable = multiplexing
            .filter(|mux| (mux.full || mux.compressed) && peer.is_known() && peer.port.is_rtp());
        sender.mux = usable.and_then(|Multiplexing { port, full, compressed }| {
            let destination =
                Destination { network: sender.network, peer: peer.at(port), dscp: sender.dscp };
            let group = cx.multiplexer.join(cx.directory.layout(), destination)?;
            Some(MuxRoute { group, remote_port: peer.port, full, compressed })
        });
        let selection = match sender.mux {
            None => Selection::Unmultiplexed,
            Some(route) if route.compressed => Selection::Compressed,
            Some(_) => Selection::Multiplexed,
        };
        cx.directory.shared_bearer(sender.id).selection.set(selection as u8);
    }

    /// `source` sends to this bearer again. What it kept back meanwhile is no loss.
    pub(crate) fn rejoin(&mut self, source: TerminationId, cx: &Context<'_>) {
        if self.sender.source.is_of(source) {
            self.sender.end_run(cx.directory.shared_bearer(self.sender.id));
            self.sender.forget_source();
        }
    }

    fn leave_multiplex(&mut self, cx: &mut Context<'_>) {
        if let Some(route) = self.sender.mux.take() {
            cx.multiplexer.leave(route.group);
        }
    }
}
