//! A worker's terminations, and the passing of frames between them.

mod demultiplexer;
mod fast_path;
mod prefetch;
mod splitter;

use std::mem;

pub(crate) use self::demultiplexer::Arrival;
use self::fast_path::{Ahead, PeerTags};
use crate::base::{
    BearerId, ChannelId, CircuitId, Content, DropReason, Frame, MAX_DATAGRAM, Media, Route, Sinks,
    SourceId, TerminationId, Timer, WorkerId,
};
use crate::context::Context;
use crate::payload::{Payload, Transport};
use crate::rtp::Bearer;
use crate::shared::Directory;
use crate::tdm::{Block, Circuit, MAX_BLOCKS};
use crate::transfer::Courier;

#[derive(Debug)]
pub(crate) struct Switch {
    pub worker: WorkerId,
    /// Every bearer of every network, open or not, so that a Mux ID is an index.
    pub bearers: Box<[Bearer]>,
    pub circuits: Box<[Option<Circuit>]>,
    pub courier: Courier,
    peer_tags: PeerTags,
    /// Whether a rate adaptor has ever run here. Until then, no tick looks for one.
    has_adaptors: bool,
    /// The same for speech.
    has_speech: bool,
    /// Holds a payload after its law is converted.
    converted: Box<[u8]>,
    /// Holds what a circuit has played out.
    blocks: Box<[Block]>,
}

impl Switch {
    pub(crate) fn new(directory: &Directory, worker: WorkerId) -> Self {
        let layout = directory.layout();
        Self {
            worker,
            bearers: directory.bearers().map(|(id, place)| Bearer::closed(id, place)).collect(),
            circuits: (0..layout.max_circuits).map(|_| None).collect(),
            courier: Courier::new(layout.workers),
            peer_tags: PeerTags::new(worker),
            has_adaptors: false,
            has_speech: false,
            converted: vec![0; MAX_DATAGRAM].into(),
            blocks: vec![[[0; _]; _]; MAX_BLOCKS].into(),
        }
    }

    #[inline(always)]
    pub(crate) fn circuit(&mut self, id: CircuitId) -> Option<&mut Circuit> {
        self.circuits.get_mut(usize::from(id.0))?.as_mut()
    }

    /// Passes on a frame that `from` has received.
    #[inline(always)]
    pub(crate) fn forward(
        &mut self,
        from: TerminationId,
        route: Route,
        frame: &Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        match route.sinks() {
            Sinks::One(sink) => self.deliver(sink, frame, cx),
            Sinks::None => Err(DropReason::NotConnected),
            Sinks::Several => {
                self.fan_out(from, *frame, cx);
                Ok(())
            }
        }
    }

    #[inline(never)]
    fn fan_out(&mut self, from: TerminationId, frame: Frame<'_>, cx: &mut Context<'_>) {
        for at in 0.. {
            let Some(&sink) = self.sinks(from).and_then(|(_, list)| list.get(at)) else { break };
            let delivered = self.deliver_out_of_line(sink, frame, cx);
            cx.count_from(from, delivered);
        }
    }

    /// Gives `from` a new route and its list, and leaves the old list in `sinks`.
    pub(crate) fn connect(
        &mut self,
        from: TerminationId,
        route: Route,
        sinks: &mut Box<[TerminationId]>,
        cx: &Context<'_>,
    ) {
        let Some((own, list)) = self.sinks(from) else { return };
        let (old_route, old_sinks) = (mem::replace(own, route), mem::take(list));
        for sink in route.members(sinks) {
            if let TerminationId::Bearer(id) = sink
                && !old_route.members(&old_sinks).any(|old| old == sink)
            {
                self.bearers[id.index()].rejoin(from, cx);
            }
        }
        if let Some((_, list)) = self.sinks(from) {
            *list = mem::replace(sinks, old_sinks);
        }
    }

    /// The route of `from`, and the list that goes with [`Sinks::Several`].
    fn sinks(&mut self, from: TerminationId) -> Option<(&mut Route, &mut Box<[TerminationId]>)> {
        match from {
            TerminationId::Bearer(id) => {
                let Bearer { route, parts, .. } = &mut self.bearers[id.index()];
                Some((route, &mut parts.as_mut()?.sinks))
            }
            TerminationId::Channel(id) => {
                let circuit = self.circuit(id.circuit())?;
                let rank = circuit.rank(id)?;
                Some((&mut circuit.taps[rank].route, &mut circuit.sinks[rank]))
            }
        }
    }

    #[inline(always)]
    fn deliver(
        &mut self,
        sink: TerminationId,
        frame: &Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let wanted = match sink {
            TerminationId::Bearer(id) => {
                let bearer = &mut self.bearers[id.index()];
                let wanted = bearer.is_open().then_some(bearer.sender.media);
                if wanted.is_some_and(|wanted| frame.content.conversion(wanted).is_none()) {
                    return bearer.send(frame, cx);
                }
                wanted
            }
            TerminationId::Channel(id) => match self.circuit(id.circuit()) {
                Some(circuit) => {
                    let wanted = circuit.media(id);
                    if wanted.is_some_and(|wanted| frame.content.conversion(wanted).is_none()) {
                        return circuit.write(id, frame, cx);
                    }
                    wanted
                }
                None => None,
            },
        };
        self.divert(sink, wanted, *frame, cx)
    }

    /// For the paths that are not worth a copy of [`Self::deliver`].
    #[inline(never)]
    pub(crate) fn deliver_out_of_line(
        &mut self,
        sink: TerminationId,
        frame: Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        self.deliver(sink, &frame, cx)
    }

    /// The sink wants the other law, or is not on this worker.
    #[inline(never)]
    fn divert(
        &mut self,
        sink: TerminationId,
        wanted: Option<Media>,
        frame: Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let Some((law, table)) = wanted.and_then(|wanted| frame.content.conversion(wanted)) else {
            let owner = cx.directory.owner(sink).filter(|owner| *owner != self.worker);
            let owner = owner.ok_or(DropReason::NotConnected)?;
            cx.out.transfer(owner, self.courier.describe_frame(sink, &frame), frame.payload);
            return Ok(());
        };
        if frame.payload.len() > self.converted.len() {
            return Err(DropReason::TooLong);
        }
        let mut converted = mem::take(&mut self.converted);
        let (content, payload) = (Content::Octets(law), &mut converted[..frame.payload.len()]);
        payload
            .iter_mut()
            .zip(frame.payload)
            .for_each(|(to, from)| *to = table[usize::from(*from)]);
        let frame = Frame { content, payload, payload_crc: None, ..frame };
        let delivered = self.deliver_out_of_line(sink, frame, cx);
        self.converted = converted;
        delivered
    }

    /// Tells a bearer's partners what is new. One that has closed is no loss.
    #[inline]
    pub(crate) fn announce(&mut self, id: BearerId, cx: &mut Context<'_>) {
        if matches!(&self.bearers[id.index()].payload, Payload::Speech(speech) if speech.has_news())
        {
            self.announce_news(id, cx);
        }
    }

    #[cold]
    fn announce_news(&mut self, id: BearerId, cx: &mut Context<'_>) {
        let (source, buffer) = (SourceId::first_of(TerminationId::Bearer(id)), &mut [0; _]);
        while let Some((Payload::Speech(speech), outlet)) = self.bearers[id.index()].split(cx)
            && let Some((signal, payload)) = speech.next_signal(outlet.link(), buffer)
        {
            let frame = Frame::new(Content::Signal(signal), source, 0, 0, payload);
            for at in 0.. {
                let parts = self.bearers[id.index()].parts.as_ref();
                let Some(&partner) = parts.and_then(|parts| parts.partners.get(at)) else { break };
                let _ = self.deliver_out_of_line(partner, frame, cx);
            }
        }
    }

    /// The timer of a bearer's payload has run out.
    pub(crate) fn tick_payload(&mut self, id: BearerId, cx: &mut Context<'_>) {
        let Some((payload, mut outlet)) = self.bearers[id.index()].split(cx) else { return };
        payload.handle_timeout(&mut outlet);
        if matches!(payload, Payload::Csd(_)) {
            self.has_adaptors = true;
            self.prefetch_adaptor_ticks(cx);
            self.tick_adaptor(id, cx);
        }
    }

    /// Passes on the next frame of an adaptor's stream.
    #[inline(never)]
    fn tick_adaptor(&mut self, id: BearerId, cx: &mut Context<'_>) {
        let Bearer { route, payload: Payload::Csd(csd), .. } = &mut self.bearers[id.index()] else {
            return;
        };
        let (route, blocks) = (*route, &mut [[0; _]; _]);
        let frame = csd.next_frame(blocks);
        cx.set_timer(Timer::Payload(id), csd.timer());
        if route != Route::NOWHERE {
            let forwarded = self.forward(TerminationId::Bearer(id), route, &frame, cx);
            cx.count(forwarded);
        }
    }

    /// One packet period of a circuit: its packet goes out, and its timeslots feed their calls.
    pub(crate) fn tick(&mut self, id: CircuitId, cx: &mut Context<'_>) {
        let Some(next) = self.upcoming(cx).next().or(self.circuits[usize::from(id.0)].as_ref())
        else {
            return;
        };
        let ahead = Ahead { media: next.next_media(), taps: &{ next.taps } };
        let Some(circuit) = self.circuits[usize::from(id.0)].as_mut() else { return };
        let (taps, timeslots, sets_pace) = (circuit.taps, circuit.timeslots, circuit.sets_pace());
        let taps = &taps[..timeslots.count()];
        let mut blocks = mem::take(&mut self.blocks);
        let (first, filled) = (circuit.blocks, circuit.tick(&mut blocks, cx));
        circuit.blocks = first.wrapping_add(filled as u32);

        let from = |rank| TerminationId::Channel(ChannelId::at_rank(id, timeslots, rank));
        for (at, block) in blocks[..filled].iter().enumerate() {
            let number = first.wrapping_add(at as u32);
            if !self.has_adaptors {
                self.forward_block(taps, block, number, ahead, &from, cx);
            } else if let Some(left) = self.feed_adaptors(taps, block, number, sets_pace, ahead, cx)
            {
                self.forward_block(&left[..taps.len()], block, number, ahead, &from, cx);
            }
        }
        self.blocks = blocks;
    }
}
