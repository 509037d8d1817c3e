//! A worker's terminations, and the passing of frames between them.

use std::mem;

use crate::bearer::Bearer;
use crate::circuit::{Block, Circuit, MAX_BLOCKS};
use crate::context::Context;
use crate::frame::{Content, Frame};
use crate::transfer::Courier;

use crate::route::{Route, Sinks};
use crate::steady::{Ahead, PeerTags};

use crate::{ChannelId, CircuitId, Directory, DropReason, MAX_DATAGRAM, TerminationId, WorkerId};

#[derive(Debug)]
pub(crate) struct Switch {
    pub worker: WorkerId,
    /// Every bearer of every network, open or not, so that a Mux ID is an index.
    pub bearers: Box<[Bearer]>,
    pub circuits: Box<[Option<Circuit>]>,
    pub courier: Courier,
    pub peer_tags: PeerTags,
    /// Whether a rate adaptor has ever run here. Until then, no tick looks for one.
    pub has_adaptors: bool,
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
            converted: vec![0; MAX_DATAGRAM].into(),
            blocks: vec![[[0; _]; _]; MAX_BLOCKS].into(),
        }
    }

    #[inline(always)]
    pub(crate) fn circuit(&mut self, id: CircuitId) -> Option<&mut Circuit> {
        self.circuits.get_mut(usize::from(id.0))?.as_mut()
    }

    /// The worker that has `termination`, if that is another.
    pub(crate) fn other_owner(
        &self,
        termination: TerminationId,
        cx: &Context<'_>,
    ) -> Option<WorkerId> {
        cx.directory.owner(termination).filter(|owner| *owner != self.worker)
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
        let sinks = self.sinks(from).map(mem::take).unwrap_or_default();
        for sink in &sinks {
            let delivered = self.deliver_out_of_line(*sink, frame, cx);
            cx.count(delivered);
        }
        if let Some(list) = self.sinks(from) {
            *list = sinks;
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
        let Some(old_route) = self.route(from).map(|old| mem::replace(old, route)) else { return };
        let old_sinks = self.sinks(from).map(mem::take).unwrap_or_default();
        for sink in route
            .members(sinks)
            .filter(|sink| !old_route.members(&old_sinks).any(|old| old == *sink))
        {
            if let TerminationId::Bearer(id) = sink {
                self.bearers[id.index()].rejoin(from, cx);
            }
        }
        if let Some(list) = self.sinks(from) {
            *list = mem::replace(sinks, old_sinks);
        }
    }

    fn route(&mut self, from: TerminationId) -> Option<&mut Route> {
        match from {
            TerminationId::Bearer(id) => {
                let bearer = &mut self.bearers[id.index()];
                bearer.is_open().then_some(&mut bearer.route)
            }
            TerminationId::Channel(id) => {
                let circuit = self.circuit(id.circuit())?;
                Some(&mut circuit.taps[circuit.rank(id)?].route)
            }
        }
    }

    /// The list that goes with [`Sinks::Several`].
    pub(crate) fn sinks(&mut self, from: TerminationId) -> Option<&mut Box<[TerminationId]>> {
        match from {
            TerminationId::Bearer(id) => Some(&mut self.bearers[id.index()].parts.as_mut()?.sinks),
            TerminationId::Channel(id) => {
                let circuit = self.circuit(id.circuit())?;
                Some(&mut circuit.sinks[circuit.rank(id)?])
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
                let wanted = bearer.is_open().then(|| bearer.content());
                if wanted.is_some_and(|wanted| frame.content.conversion(wanted).is_none()) {
                    return bearer.send(frame, cx);
                }
                wanted
            }
            TerminationId::Channel(id) => match self.circuit(id.circuit()) {
                Some(circuit) => {
                    let wanted = circuit.content(id);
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
        wanted: Option<Content>,
        frame: Frame<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let Some((content, table)) =
            wanted.and_then(|wanted| Some((wanted, frame.content.conversion(wanted)?)))
        else {
            let owner = self.other_owner(sink, cx).ok_or(DropReason::NotConnected)?;
            self.courier.send_frame(owner, sink, &frame, cx.out);
            return Ok(());
        };
        let mut converted = mem::take(&mut self.converted);
        let delivered = converted
            .get_mut(..frame.payload.len())
            .ok_or(DropReason::TooLong)
            .and_then(|payload| {
                payload
                    .iter_mut()
                    .zip(frame.payload)
                    .for_each(|(to, from)| *to = table[usize::from(*from)]);
                self.deliver_out_of_line(
                    sink,
                    Frame { content, payload, payload_crc: None, ..frame },
                    cx,
                )
            });
        self.converted = converted;
        delivered
    }

    /// One packet period of a circuit: its packet goes out, and its timeslots feed their calls.
    pub(crate) fn tick(&mut self, id: CircuitId, cx: &mut Context<'_>) {
        let Some(next) = self.upcoming(cx).next().or(self.circuits[usize::from(id.0)].as_ref())
        else {
            return;
        };
        let ahead = Ahead { media: next.media(), taps: &{ next.taps } };
        let Some(circuit) = self.circuits[usize::from(id.0)].as_mut() else { return };
        let (taps, timeslots) = (circuit.taps, circuit.timeslots);
        let taps = &taps[..timeslots.count()];
        let mut blocks = mem::take(&mut self.blocks);
        let (first, filled) = (circuit.blocks, circuit.tick(&mut blocks, cx));
        circuit.blocks = first.wrapping_add(filled as u32);

        let from = |rank| TerminationId::Channel(ChannelId::at_rank(id, timeslots, rank));
        for (at, block) in blocks[..filled].iter().enumerate() {
            let number = first.wrapping_add(at as u32);
            if !self.has_adaptors {
                self.forward_block(taps, block, number, ahead, &from, cx);
            } else if let Some(left) = self.feed_adaptors(taps, block, number, ahead, cx) {
                self.forward_block(&left[..taps.len()], block, number, ahead, &from, cx);
            }
        }
        self.blocks = blocks;
    }
}
