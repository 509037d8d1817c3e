//! One negotiation for every front end: which format each termination of a call has.
//!
//! `lists` gives each termination its options, and `choice` takes one of each. That is done again at
//! every change of the call, and when a peer shows what it really sends.

mod choice;
mod lists;

use nbgw_engine::{BearerId, Nanos, TerminationId};
use nbgw_wire::ids::PayloadType;

pub use self::lists::MAX_FORMATS;
use super::draft::Draft;
use super::join::check_join;
use super::kinds::DraftTransport;
use super::kinds::rtp::DraftBearer;
use super::plan::Plan;
use super::topology::Topology;
use super::{Backend, CallId, CallRequest, Gateway, Termination, TerminationRequest, change_at};
use crate::Result;

/// Before a peer that has changed its format twice is followed again.
const LONGEST_WAIT: Nanos = Nanos::from_millis(1000);

/// What one termination can become, the best first. There is at least one.
pub(super) struct Options {
    drafts: Vec<Draft>,
    /// The format in force, unless the change that is being made opens the choice.
    standing: Option<TerminationRequest>,
    /// Whether the peer is known to send that, or the change names it, as a journal does.
    is_firm: bool,
}

impl Options {
    pub(super) fn first(&self) -> &Draft {
        &self.drafts[0]
    }
}

impl Plan {
    /// A termination with no list lets any payload type pass. It must not get one that is a codec of
    /// another's list, which the gateway is to change to.
    pub(super) fn hold_back_listed_types(&mut self) {
        let listed: Vec<u16> =
            self.drafts.iter().flat_map(|it| it.request.listed_codec_types()).collect();
        for draft in self.drafts.iter_mut().filter(|_| !listed.is_empty()) {
            if let DraftTransport::Bearer(DraftBearer { spec, .. }) = &mut draft.transport {
                let others = (0..=127)
                    .filter(|it| !listed.contains(&u16::from(*it)))
                    .map(PayloadType::from_field);
                spec.passed_types = others.filter(|it| spec.passed_types.contains(*it)).collect();
            }
        }
    }
}

impl<B: Backend> Gateway<B> {
    /// A format that the gateway cannot carry is passed over, if another is left.
    pub(super) fn options(
        &self,
        entry: usize,
        old: Option<&Termination>,
        change: &TerminationRequest,
    ) -> Result<Options> {
        let mut keys = self.changed_keys(old, change)?;
        let blank = TerminationRequest::default();
        let before = old.map_or(&blank, Termination::request);
        let alternatives = lists::alternatives(&mut keys, before, change)?;
        if alternatives.is_empty() {
            return Ok(Options {
                drafts: vec![self.draft(entry, old, keys)?],
                standing: None,
                is_firm: false,
            });
        }
        let (mut drafts, mut refusal) = (Vec::new(), None);
        for alternative in alternatives {
            match self.draft(entry, old, alternative) {
                Ok(draft) => drafts.push(draft),
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        let is_firm = change.codec.is_some() || keys.format_is_heard == Some(true);
        let stands = change.formats.is_none() || change.codec.is_some();
        refusal
            .filter(|_| drafts.is_empty())
            .map_or(Ok(Options { drafts, standing: stands.then_some(keys), is_firm }), Err)
    }

    /// The keys that a termination would have in `call`, which it joins if it is not there yet.
    pub fn preview(
        &self,
        call: Option<CallId>,
        old: Option<&Termination>,
        change: TerminationRequest,
    ) -> Option<TerminationRequest> {
        let call = call.and_then(|id| self.calls.get(&id));
        let others = call
            .iter()
            .flat_map(|call| &call.terminations)
            .filter(|it| Some(it.id()) != old.map(Termination::id));
        let mut members: Vec<_> = others.collect();
        let change = CallRequest { isolate_incompatible: true, ..change_at(members.len(), change) };
        members.extend(old);
        let plan = self.plan(
            &members,
            Topology::default(),
            call.and_then(|it| it.data.as_deref()),
            &change,
        );
        Some(plan.ok()?.drafts.pop()?.request)
    }

    /// The keys of each format that a termination could change to as its call now is, that in force first.
    pub fn alternatives(&self, id: TerminationId) -> Result<Vec<TerminationRequest>> {
        let (call, position) = self.locate(id)?;
        let (call, unchanged) = (&self.calls[&call], TerminationRequest::default());
        let options = |at: usize| self.options(at, Some(&call.terminations[at]), &unchanged);
        let linked =
            (0..call.terminations.len()).filter(|at| call.topology.links_pair(position, *at));
        let others = linked.map(options).collect::<Result<Vec<_>>>()?;
        let in_force = &call.terminations[position].request;
        let joins = |own: &Draft| {
            others.iter().all(|it| it.drafts.iter().any(|other| check_join(own, other).is_ok()))
        };
        let rest = options(position)?.drafts.into_iter().filter(joins).map(|draft| draft.request);
        let mut all = vec![in_force.clone()];
        for keys in rest {
            if !all.iter().any(|listed| keys.has_format_of(listed)) {
                all.push(keys);
            }
        }
        Ok(all)
    }

    /// Gives up every format but those that were `answered`, for a controller that will not ask again.
    pub fn reserve(&mut self, id: TerminationId, answered: &[TerminationRequest]) {
        let Ok((call, position)) = self.locate(id) else { return };
        if let Some(found) = self.calls.get_mut(&call) {
            found.terminations[position].request.keep_only(answered);
            self.note_call(call);
        }
    }

    /// A peer may send any format that was agreed (RFC 3264 5.1, RFC 3525 7.1.7), so the gateway
    /// changes to the one that it hears. Says whether it did.
    pub(super) fn follow_peer(&mut self, id: BearerId, payload_type: u16) -> Option<()> {
        let (call, position) = self.locate(TerminationId::Bearer(id)).ok()?;
        let termination = &self.calls[&call].terminations[position];
        let in_force = &termination.request;
        // Two gateways that follow each other would swap formats for ever, unless one waits.
        let is_fresh = self.backend.now() - self.calls[&call].history.changed < LONGEST_WAIT;
        if in_force.formats.is_none() && in_force.remote_formats.is_none()
            || in_force.format_is_heard == Some(true) && is_fresh && self.random.bool()
        {
            return None;
        }
        let options =
            self.options(position, Some(termination), &TerminationRequest::default()).ok()?;
        let mut keys = options.drafts.into_iter().map(|draft| draft.request);
        let heard = keys.find(|it| {
            it.payload_type == Some(payload_type) && it.payload_type != in_force.payload_type
        })?;
        let heard = TerminationRequest {
            format_is_heard: Some(true),
            fmtp: Some(heard.fmtp.clone().unwrap_or_default()),
            ..heard
        };
        self.choose_again(call, &change_at(position, heard), |drafts| {
            drafts[position].request.payload_type == Some(payload_type)
        })
    }

    /// A UP Initialisation shows which codec its bearer has, and so what the others had best have.
    pub(super) fn follow_table(&mut self, id: BearerId) -> Option<()> {
        let call = self.call_of(TerminationId::Bearer(id))?;
        let keys = || self.calls[&call].terminations.iter().map(Termination::request);
        keys().find(|it| it.formats.is_some() || it.remote_formats.is_some())?;
        let codecs: Vec<_> = keys().map(|it| it.codec.clone()).collect();
        self.choose_again(call, &CallRequest::default(), |drafts| {
            !drafts.iter().map(|it| &it.request.codec).eq(&codecs)
        })
    }

    fn choose_again(
        &mut self,
        id: CallId,
        change: &CallRequest,
        is_wanted: impl FnOnce(&[Draft]) -> bool,
    ) -> Option<()> {
        self.admit_change().ok()?;
        let plan = self
            .plan_change(id, &self.calls[&id], change)
            .ok()
            .filter(|plan| is_wanted(&plan.drafts))?;
        tracing::debug!(call = id.0, "the call's formats follow what a peer sends");
        self.carry_out(id, plan, None).ok().map(drop)
    }
}
