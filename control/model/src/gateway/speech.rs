//! What the speech terminations of a call settle among themselves.

use nbgw_engine::{Codec, InitDirection, TerminationId};

use super::draft::Draft;
use super::kinds::DraftTransport;
use super::plan::Plan;
use super::{Backend, Call, Gateway, fmtp};

impl Draft {
    fn set_codec(&mut self, codec: Codec) {
        self.codec = codec;
        if let DraftTransport::Bearer(bearer) = &mut self.transport {
            bearer.spec.codec = codec;
        }
    }

    fn init(&self) -> Option<InitDirection> {
        Some(self.bearer()?.spec.up?.init)
    }
}

impl Plan {
    /// Leaves payloads unread where that is asked for, and nothing would have to be converted.
    pub(super) fn choose_passthrough(&mut self) {
        let layout = |draft: &Draft| match draft.codec {
            Codec::Speech(format) if draft.init().is_none() => {
                Some((format.family, format.packing))
            }
            _ => None,
        };
        if let Some(asker) =
            self.drafts.iter().find(|draft| draft.request.passthrough == Some(true))
            && let Some((family, packing)) = layout(asker)
            && self.drafts.iter().all(|draft| layout(draft) == Some((family, packing)))
        {
            let relayed = Codec::Relayed { clock_khz: family.clock_khz() };
            self.drafts.iter_mut().for_each(|draft| draft.set_codec(relayed));
        }
    }

    /// A bearer that initialises its peer passes on the table of one that is initialised by its
    /// own, if the call has such. If not, it offers the modes that the others can take.
    pub(super) fn choose_tables(&mut self) {
        for position in 0..self.drafts.len() {
            let draft = &self.drafts[position];
            if !draft.codec.is_framed() || draft.init() != Some(InitDirection::Out) {
                continue;
            }
            let partners = || self.partners(position).map(|at| &self.drafts[at]);
            if partners().any(|partner| partner.init() == Some(InitDirection::In)) {
                if let DraftTransport::Bearer(bearer) = &mut self.drafts[position].transport
                    && let Some(up) = &mut bearer.spec.up
                {
                    up.init = InitDirection::Relay;
                }
            } else if let Codec::Speech(mut format) = draft.codec {
                format.modes =
                    fmtp::common_modes(format.modes, partners().map(|other| other.codec));
                self.drafts[position].set_codec(Codec::Speech(format));
            }
        }
    }

    /// The framed bearers that share tables and rate limits with the one at `position`. Directions
    /// play no part, since a bearer is initialised before it is connected through.
    pub(super) fn partners(&self, position: usize) -> impl Iterator<Item = usize> {
        let is_framed = |at: usize| self.drafts[at].codec.is_framed();
        let linked =
            move |at| self.topology.allows(position, at) || self.topology.allows(at, position);
        (0..self.drafts.len())
            .filter(move |at| is_framed(position) && is_framed(*at) && linked(*at))
            .filter(move |at| !self.needs_transcoding(position, *at))
    }
}

impl<B: Backend> Gateway<B> {
    /// After any change to the call, since the change may have cost a bearer what it had been told.
    pub(super) fn introduce(&mut self, call: &mut Call, partners: Vec<Vec<usize>>) {
        for (position, partners) in partners.into_iter().enumerate() {
            let partners = partners.into_iter().map(|at| call.terminations[at].id());
            let ports = call.processor_ports(call.terminations[position].id());
            let partners: Vec<_> = partners.chain(ports).collect();
            let termination = &mut call.terminations[position];
            let had_partners =
                std::mem::replace(&mut termination.has_partners, !partners.is_empty());
            if let TerminationId::Bearer(id) = termination.id()
                && (had_partners || termination.has_partners)
            {
                self.submit(|directory| directory.introduce(id, &partners));
            }
        }
    }
}
