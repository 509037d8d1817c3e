//! A whole call as it is to be, checked as a whole. Planning changes nothing.

use nbgw_engine::{Codec, TerminationId};

use super::draft::Draft;
use super::join::check_join;
use super::kinds::DraftTransport;
use super::kinds::rtp::{DEFAULT_PTIME_MS, DraftBearer, OCTETS_PER_MS};
use super::negotiation::Options;
use super::ownership::gives_way;
use super::processors::Planned;
use super::topology::{MAX_POSITIONS, Topology};
use super::{
    Backend, CallData, CallRequest, Direction, Flow, Gateway, Link, MAX_TERMINATIONS, Termination,
    TerminationRequest,
};
use crate::{Error, ErrorKind, Result};

/// A peer that takes packets this long gets payloads whole, unless their source has asked for longer.
pub(super) const LONGEST_UNANNOUNCED_MS: u16 = 120;

pub(super) struct Plan {
    pub drafts: Vec<Draft>,
    pub topology: Topology,
    pub processors: Vec<Planned>,
    pub data: Option<Box<CallData>>,
}

impl<B: Backend> Gateway<B> {
    /// What a call of the terminations `old` becomes under `change`.
    pub(super) fn plan(
        &self,
        old: &[&Termination],
        mut topology: Topology,
        data: Option<&CallData>,
        change: &CallRequest,
    ) -> Result<Plan> {
        let positions = old.len().max(change.terminations.len());
        let leaving = change.terminations.iter().filter(|entry| entry.remove).count();
        if positions - leaving > MAX_TERMINATIONS || positions > MAX_POSITIONS {
            let cause = format!("a call holds at most {MAX_TERMINATIONS} terminations");
            let error = Error::new(ErrorKind::TooManyTerminations, cause, "remove one first");
            return Err(error.at("terminations"));
        }
        for (index, link) in change.topology.iter().enumerate() {
            check_link(*link, positions).map_err(|error| error.at_item("topology", index))?;
            topology.set(*link);
        }
        let unchanged = TerminationRequest::default();
        let mut options: Vec<Options> = Vec::with_capacity(positions);
        for position in 0..positions {
            let entry = change.terminations.get(position).unwrap_or(&unchanged);
            let draft = self.plan_entry(position, old.get(position).copied(), entry, &options);
            match draft.map_err(|error| error.at_item("terminations", position))? {
                Some(draft) => options.push(draft),
                None => topology.remove(options.len()),
            }
        }
        let data = CallData::after(data, change)?;
        let drafts = self.choose(options, topology, data.is_some());
        let mut plan = Plan { drafts, processors: Vec::new(), topology, data };
        plan.relay_sdus();
        plan.hold_back_listed_types();
        plan.carry_data()?;
        plan.choose_passthrough();
        plan.isolate_incompatible(|a, b| change.isolate_incompatible || gives_way(a, b, change));
        plan.check_joins()?;
        plan.processors = self.admit_transcoders(old, &plan)?;
        plan.choose_tables();
        plan.choose_packet_sizes();
        plan.choose_buffers();
        Ok(plan)
    }

    /// `None` if the entry removes its termination.
    fn plan_entry(
        &self,
        position: usize,
        old: Option<&Termination>,
        entry: &TerminationRequest,
        earlier: &[Options],
    ) -> Result<Option<Options>> {
        if entry.remove {
            let cause = format!("the call has no termination at position {position}");
            let absent = Error::invalid("remove", cause, "positions count from 0");
            return old.map(|_| None).ok_or(absent);
        }
        let draft = self.options(position, old, entry)?;
        let Some(channel) = draft.first().channel().filter(|_| old.is_none()) else {
            return Ok(Some(draft));
        };
        let cause = match self.call_of(TerminationId::Channel(channel)) {
            Some(call) => format!("call {call} has this timeslot"),
            None if earlier.iter().any(|other| other.first().channel() == Some(channel)) => {
                "the call names this timeslot twice".into()
            }
            None => return Ok(Some(draft)),
        };
        Err(Error::new(ErrorKind::TimeslotInUse, cause, "choose a free one").at("timeslot"))
    }
}

fn check_link(Link { from, to, .. }: Link, positions: usize) -> Result<()> {
    if from != to && from.max(to) < positions {
        return Ok(());
    }
    let cause = format!("{from} and {to} are not two of the call's {positions} terminations");
    Err(Error::new(ErrorKind::InvalidValue, cause, "give two positions, counting from 0"))
}

impl Plan {
    /// The positions that get what the termination at `from` receives.
    pub(super) fn sinks(&self, from: usize) -> impl Iterator<Item = usize> {
        let direction = |at: usize| self.drafts[at].request.direction.unwrap_or_default();
        (0..self.drafts.len()).filter(move |&to| match direction(from) {
            Direction::Loopback => to == from,
            Direction::ConfEcho if to == from => true,
            own => own.receives() && direction(to).sends() && self.topology.allows(from, to),
        })
    }

    fn isolate_incompatible(&mut self, may: impl Fn(&Draft, &Draft) -> bool) {
        for (from, a) in self.drafts.iter().enumerate() {
            for (to, b) in self.drafts[..from].iter().enumerate() {
                if may(a, b) && check_join(a, b).is_err() {
                    self.topology.set(Link { from, to, flow: Flow::Isolate });
                }
            }
        }
    }

    fn check_joins(&self) -> Result<()> {
        for (from, source) in self.drafts.iter().enumerate() {
            for sink in self.sinks(from).map(|to| &self.drafts[to]) {
                let later = source.entry.max(sink.entry);
                check_join(source, sink).map_err(|error| error.at_item("terminations", later))?;
            }
        }
        Ok(())
    }

    /// To and from Iu, frames never pass out of order (TS 29.414 7.4.9). Only a call with plain RTP
    /// needs room for its long packets.
    fn choose_buffers(&mut self) {
        let specs = || self.drafts.iter().filter_map(Draft::bearer).map(|bearer| &bearer.spec);
        let (has_iu, has_long) =
            (specs().any(|it| it.iu), specs().any(|it| it.gives_long_packets()));
        for draft in &mut self.drafts {
            if let DraftTransport::Bearer(bearer) = &mut draft.transport {
                bearer.spec.keeps_order = has_iu;
                bearer.spec.takes_long_packets =
                    has_long && (!bearer.spec.codec.is_framed() || bearer.spec.is_adapted());
            }
        }
    }

    fn choose_packet_sizes(&mut self) {
        for position in 0..self.drafts.len() {
            let octets = self.packet_ms(position).map(|ms| ms * OCTETS_PER_MS);
            let paced = self.is_paced(position);
            if let DraftTransport::Bearer(bearer) = &mut self.drafts[position].transport {
                bearer.spec.packet_octets = octets;
                bearer.spec.jitter.take_if(|_| paced);
            }
        }
    }

    /// Whether all that reaches `position` comes from timeslots, and so needs no jitter buffer.
    fn is_paced(&self, position: usize) -> bool {
        !matches!(
            self.drafts[position].request.direction,
            Some(Direction::Loopback | Direction::ConfEcho)
        ) && self.sources(position).all(|source| source.rtp_source().is_none())
    }

    fn sources(&self, to: usize) -> impl Iterator<Item = &Draft> {
        let positions = (0..self.drafts.len()).filter(move |from| self.topology.allows(*from, to));
        positions.map(|from| &self.drafts[from])
    }

    /// The size to repacketise to. With `None`, payloads of any size are relayed whole and at once.
    /// Directions play no part, so that putting a call on hold leaves its packets as they are.
    fn packet_ms(&self, position: usize) -> Option<u16> {
        let bearer = self.drafts[position].bearer()?;
        if bearer.spec.up.is_some() || bearer.spec.codec.is_framed() {
            return bearer.ptime_ms;
        }
        if matches!(bearer.spec.codec, Codec::Relayed { .. }) {
            return None;
        }
        let limit = self.drafts[position].request.max_ptime_ms.unwrap_or(u16::MAX);
        let may_exceed =
            |source: &DraftBearer| limit < source.ptime_ms.unwrap_or(0).max(LONGEST_UNANNOUNCED_MS);
        let needed = self.sources(position).any(|source| match source.rtp_source() {
            // Speech reaches this bearer through a transcoder, 20 ms at a time.
            Some(source) if source.spec.codec.is_framed() => bearer.ptime_ms.is_some(),
            Some(source) if may_exceed(source) => true,
            Some(source) => bearer.ptime_ms.is_some() && source.ptime_ms != bearer.ptime_ms,
            None => true,
        });
        needed.then(|| bearer.ptime_ms.unwrap_or(DEFAULT_PTIME_MS))
    }
}
