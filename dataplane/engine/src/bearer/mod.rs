//! A termination on RTP, and its life from opening to closing.

mod adapted;
mod adapter;
mod cell;
mod framed;
mod initialisation;
mod path;
mod procedures;
mod rate_control;
mod receiver;
mod resumption;
mod rtcp_limit;
mod run;
mod sender;
mod stream;
mod timeline;

use std::mem;

use nbgw_wire::ids::Port;
use nbgw_wire::interleave::BLOCK_OCTETS;

use self::adapted::Adapted;
use self::adapter::Passes;
pub(crate) use self::cell::SharedBearer;
use self::framed::Framed;
pub(crate) use self::framed::{Wish, unpack_table};
use self::initialisation::UpLink;
use self::receiver::Receiver;
use self::rtcp_limit::RtcpLimit;
use self::sender::{MuxRoute, Sender};
use self::timeline::ControlFrames;
use crate::context::Context;
use crate::frame::{Content, Law, SourceId};
use crate::multiplexer::Destination;
use crate::peer::Peer;
use crate::prefetch::prefetch;
use crate::repacketiser::Repacketiser;
use crate::route::Route;
use crate::timers::Timer;
use crate::{
    BearerId, BearerSpec, DropReason, Multiplexing, NetworkId, Outbound, Selection, TerminationId,
};

/// What only some bearers need, or few packets do. Control allocates it and frees it.
/// The pointers come first, so that they share a cache line.
#[derive(Debug)]
#[repr(C, align(32))]
pub(crate) struct Parts {
    up: Option<Box<UpLink>>,
    framed: Option<Box<Framed>>,
    /// Only on its way to the bearer, and back.
    adapted: Option<Box<Adapted>>,
    repacketiser: Option<Box<Repacketiser>>,
    /// Those that hear the [signals](crate::frame::Signal) of a framed bearer.
    partners: Box<[TerminationId]>,
    spec: BearerSpec,
    multiplexing: Option<Multiplexing>,
    rtcp_limit: RtcpLimit,
    control_frames: ControlFrames,
    /// The sinks of [`Route::Several`].
    pub sinks: Box<[TerminationId]>,
}

impl Parts {
    pub(crate) fn new(spec: &BearerSpec) -> Box<Self> {
        let repacketiser = match (Content::of(spec.codec), spec.packet_octets) {
            (Content::Octets(law), Some(octets @ 1..)) => {
                Some(Box::new(Repacketiser::new(law, octets, spec.jitter)))
            }
            _ if spec.is_adapted() && spec.jitter.is_some() => {
                Some(Box::new(Repacketiser::new(Law::Clear, BLOCK_OCTETS as u16, spec.jitter)))
            }
            _ => None,
        };
        let up = spec.up.map(|up| Box::new(UpLink::new(up, spec)));
        Box::new(Self {
            spec: spec.clone(),
            up,
            framed: Framed::new(spec),
            adapted: Adapted::new(spec),
            partners: Box::default(),
            repacketiser,
            multiplexing: None,
            rtcp_limit: RtcpLimit::default(),
            control_frames: ControlFrames::default(),
            sinks: Box::default(),
        })
    }
}

/// Two cache lines: the first is all that receiving needs, the second all that multiplexing does.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Bearer {
    receiver: Receiver,
    pub peer: Peer,
    pub route: Route,
    passes: Passes,
    sender: Sender,
    /// For circuit-switched data, in place of [`Parts::framed`].
    adapted: Option<Box<Adapted>>,
    /// Present while the bearer is open on this worker.
    pub parts: Option<Box<Parts>>,
}

const _: () = assert!(size_of::<Bearer>() == 128 && mem::offset_of!(Bearer, passes) == 64);

impl Bearer {
    pub(crate) fn closed(id: BearerId, place: (NetworkId, Port)) -> Self {
        let spec = BearerSpec::default();
        Self {
            receiver: Receiver::new(SourceId::first_of(TerminationId::Bearer(id)), &spec),
            peer: Peer::default(),
            route: Route::NOWHERE,
            passes: Passes::new(None),
            sender: Sender::new(id, place, &spec),
            adapted: None,
            parts: None,
        }
    }

    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.parts.is_some()
    }

    #[inline(always)]
    pub(crate) fn accepts_mux(&self) -> bool {
        self.receiver.accepts_mux
    }

    /// What the bearer sends.
    #[inline(always)]
    pub(crate) fn content(&self) -> Content {
        self.sender.content
    }

    #[inline(always)]
    pub(crate) fn prefetch_receiver(&self) {
        prefetch(&self.receiver);
    }

    #[inline(always)]
    pub(crate) fn prefetch_sender(&self) {
        prefetch(&self.sender);
    }

    /// Leaves in `parts` whatever the bearer held before.
    pub(crate) fn open(&mut self, parts: &mut Option<Box<Parts>>, cx: &mut Context<'_>) {
        let Some(mut new) = parts.take() else { return };
        *parts = self.close(cx);
        let (id, spec) = (self.sender.id, &new.spec);
        self.receiver = Receiver::new(self.receiver.stream.source, spec);
        self.sender = Sender::new(id, (self.sender.network, self.sender.local_port), spec);
        self.peer = spec.remote.map(Peer::from).unwrap_or_default();
        self.passes = Passes::new(spec.packet_octets);
        // Control has cleared the figures too, but the last call may have run on since.
        let cell = cx.directory.bearer_cell(id);
        cell.reset();
        cell.last_sent_timestamp.set(spec.origin.timestamp);
        self.adapted = new.adapted.take();
        self.parts = Some(new);
        self.start_adaptor(cx);
        if self.up_link().is_some_and(|link| link.set().is_some()) {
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
        self.flush_bundle(cx);
        self.leave_multiplex(cx);
        self.modify_adaptor(new);
        let Some(parts) = &mut self.parts else { return };
        mem::swap(&mut parts.spec, &mut new.spec);
        let (spec, old) = (&parts.spec, &new.spec);
        let same_media = (spec.codec, spec.packet_octets) == (old.codec, old.packet_octets);
        let (same_up, same_peer) = (spec.keeps_table_of(old), spec.remote == old.remote);
        match (&mut parts.up, spec.up) {
            (Some(link), Some(up)) if same_up => link.modify(up, spec),
            _ => mem::swap(&mut parts.up, &mut new.up),
        }
        match (&mut parts.framed, &mut new.framed) {
            (Some(framed), Some(new)) => framed.modify(new, same_media && same_up, same_peer),
            (framed, new) => mem::swap(framed, new),
        }
        if !same_media || (spec.jitter, spec.is_adapted()) != (old.jitter, old.is_adapted()) {
            mem::swap(&mut parts.repacketiser, &mut new.repacketiser);
            cx.timers.cancel(Timer::Repacketiser(self.sender.id));
            self.passes = Passes::new(spec.packet_octets);
            self.sender.forget_source();
        }
        self.receiver.modify(spec);
        self.sender.modify(spec);
        self.peer = spec.remote.map(Peer::from).unwrap_or_default();
        if !same_peer {
            self.receiver.stream.forget();
        }
        self.set_multiplexing(multiplexing.filter(|_| same_peer), cx);
        self.start_adaptor(cx);
        if same_up && same_peer && !self.up_link().is_some_and(|link| link.is_idle()) {
            self.carry_out(None, self.peer, cx);
        } else {
            self.start_initialisation(cx);
        }
    }

    pub(crate) fn close(&mut self, cx: &mut Context<'_>) -> Option<Box<Parts>> {
        self.leave_multiplex(cx);
        cx.timers.cancel(Timer::Procedure(self.sender.id));
        cx.timers.cancel(Timer::Repacketiser(self.sender.id));
        (self.peer, self.route) = (Peer::default(), Route::NOWHERE);
        self.receiver.accepts_mux = false;
        let mut parts = self.parts.take()?;
        parts.adapted = self.adapted.take();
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
        cx.directory.bearer_cell(sender.id).selection.set(selection as u8);
    }

    /// `source` sends to this bearer again. What it kept back meanwhile is no loss.
    pub(crate) fn rejoin(&mut self, source: TerminationId, cx: &Context<'_>) {
        if self.sender.source.is_of(source) {
            self.sender.end_run(cx.directory.bearer_cell(self.sender.id));
            self.sender.forget_source();
        }
    }

    fn leave_multiplex(&mut self, cx: &mut Context<'_>) {
        if let Some(route) = self.sender.mux.take() {
            cx.multiplexer.leave(route.group);
        }
    }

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
}
