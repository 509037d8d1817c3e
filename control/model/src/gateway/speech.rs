//! What the speech terminations of a call settle among themselves.

use nbgw_engine::{Codec, InitDirection, TerminationId};

use super::draft::Draft;
use super::kinds::DraftTransport;
use super::plan::{LONGEST_UNANNOUNCED_MS, Plan};
use super::{Backend, Call, Gateway, TerminationRequest, UpMode, fmtp};

impl Draft {
    fn set_codec(&mut self, codec: Codec) {
        self.codec = codec;
        if let DraftTransport::Bearer(bearer) = &mut self.transport {
            bearer.spec.codec = codec;
        }
    }

    pub(super) fn has_up(&self) -> bool {
        self.init().is_some()
    }

    fn init(&self) -> Option<InitDirection> {
        Some(self.bearer()?.spec.up?.init)
    }
}

impl Plan {
    /// TS 29.007 12.1.1.1: between terminations in support mode for which nobody has named a codec,
    /// the gateway relays SDUs. That takes a peer to send the table. Outside a controller's calls,
    /// Nb beside Nb is 64 kbit/s unless it is told otherwise.
    pub(super) fn relay_sdus(&mut self) {
        let all = |holds: fn(&Draft) -> bool| self.drafts.iter().all(holds);
        let is_unnamed = |draft: &Draft| {
            let TerminationRequest { codec, fmtp, ptime_ms, mode, .. } = &draft.request;
            let is_silent = codec.is_none() && fmtp.is_none() && ptime_ms.is_none();
            draft.has_up()
                && *mode != Some(UpMode::Transparent)
                && (is_silent || draft.codec == Codec::Sdus)
        };
        if self.data.is_none()
            && self.drafts.len() > 1
            && all(is_unnamed)
            && !all(|draft| draft.init() == Some(InitDirection::Out))
            && !all(|draft| draft.codec == Codec::Clearmode && draft.request.owner.is_none())
        {
            for draft in &mut self.drafts {
                draft.set_codec(Codec::Sdus);
                if let DraftTransport::Bearer(bearer) = &mut draft.transport {
                    bearer.ptime_ms = None;
                }
            }
        }
    }

    /// Leaves payloads unread where that is asked for, and nothing would have to be converted.
    pub(super) fn choose_passthrough(&mut self) {
        let takes_any_length = |draft: &Draft| {
            draft.request.max_ptime_ms.is_none_or(|ms| ms >= LONGEST_UNANNOUNCED_MS)
        };
        let layout = |draft: &Draft| match draft.codec {
            Codec::Speech(format) if !draft.has_up() && takes_any_length(draft) => {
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
        (0..self.drafts.len())
            .filter(move |at| {
                is_framed(position) && is_framed(*at) && self.topology.links_pair(position, *at)
            })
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
