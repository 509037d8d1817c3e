//! What a front end can do with calls. Each operation happens whole, or not at all.

use std::ops::Bound;

use nbgw_engine::TerminationId;

use super::plan::Plan;
use super::{
    Backend, Call, CallId, CallRequest, Ending, Flow, Gateway, Link, Termination,
    TerminationRequest, TerminationStats,
};
use crate::error::printable;
use crate::{Error, ErrorKind, Result, input};

/// H.248 keeps the two highest context ids for its wildcards.
const HIGHEST_CALL_ID: u32 = u32::MAX - 2;

impl<B: Backend> Gateway<B> {
    pub fn call(&self, id: CallId) -> Result<&Call> {
        self.calls.get(&id).map(Box::as_ref).ok_or_else(|| unknown_call(&id.to_string()))
    }

    /// Finds a call by its number or its name.
    pub fn find_call(&self, text: &str) -> Result<CallId> {
        let id = text.parse().ok().map(CallId).filter(|id| self.calls.contains_key(id));
        id.or_else(|| self.call_by_name.get(text).copied()).ok_or_else(|| unknown_call(text))
    }

    /// The calls whose ids come after `after`, in order.
    pub fn calls(&self, after: Option<CallId>) -> impl Iterator<Item = (CallId, &Call)> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.calls.range((start, Bound::Unbounded)).map(|(id, call)| (*id, &**call))
    }

    /// The calls whose names start with `prefix`, in the order of their names.
    pub fn calls_named<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (CallId, &'a Call)> {
        let names = self.call_by_name.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        let names = names.take_while(move |(name, _)| name.starts_with(prefix));
        names.map(|(_, id)| (*id, &*self.calls[id]))
    }

    pub fn last_call_id(&self) -> CallId {
        self.last_call_id
    }

    /// Whether a call was made since [`Self::last_call_id`] was `then`. Ids wrap round.
    pub fn is_newer(&self, id: CallId, then: CallId) -> bool {
        (1..=self.last_call_id.0.wrapping_sub(then.0)).contains(&id.0.wrapping_sub(then.0))
    }

    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    pub fn call_of(&self, termination: TerminationId) -> Option<CallId> {
        self.call_by_termination.get(&termination).copied()
    }

    pub fn termination(&self, id: TerminationId) -> Result<&Termination> {
        let (call, position) = self.locate(id)?;
        Ok(&self.calls[&call].terminations[position])
    }

    pub fn create_call(&mut self, request: &CallRequest) -> Result<CallId> {
        self.admit_call()?;
        self.open_call_if(request, Self::admit_on)
    }

    pub(super) fn open_call(&mut self, request: &CallRequest) -> Result<CallId> {
        self.open_call_if(request, |_, _| Ok(()))
    }

    fn open_call_if(
        &mut self,
        request: &CallRequest,
        admit: fn(&mut Self, nbgw_engine::WorkerId) -> Result<()>,
    ) -> Result<CallId> {
        let id = self.free_call_id();
        let plan = self.plan_change(id, &Call::default(), request)?;
        admit(self, self.place(&plan))?;
        self.carry_out(id, plan, request.name.as_deref())?;
        self.last_call_id = id;
        Ok(id)
    }

    /// Changes, adds and removes terminations and links in one step. Returns the last figures of
    /// the terminations that were removed.
    pub fn change_call(
        &mut self,
        id: CallId,
        change: &CallRequest,
    ) -> Result<Vec<TerminationStats>> {
        self.admit_change()?;
        self.apply_change(id, change)
    }

    fn apply_change(&mut self, id: CallId, change: &CallRequest) -> Result<Vec<TerminationStats>> {
        let plan = self.plan_change(id, self.call(id)?, change)?;
        self.carry_out(id, plan, change.name.as_deref())
    }

    /// Ends a call, and returns the last figures of its terminations.
    pub fn delete_call(&mut self, id: CallId) -> Result<Vec<TerminationStats>> {
        self.end_call(id, Ending::Delete)
    }

    pub fn end_call(&mut self, id: CallId, ending: Ending) -> Result<Vec<TerminationStats>> {
        let mut call = self.calls.remove(&id).ok_or_else(|| unknown_call(&id.to_string()))?;
        self.note_end(id, &mut call, ending);
        if let Some(name) = &call.name {
            self.call_by_name.remove(name);
        }
        self.unwatch(id, &call);
        self.declared.calls.remove(&id);
        self.note_call(id);
        call.processors.into_iter().for_each(|processor| self.close_processor(processor));
        Ok(call.terminations.into_iter().map(|termination| self.close(termination)).collect())
    }

    /// Adds a termination to `call`, or with `None` to a new call.
    pub fn add_termination(
        &mut self,
        call: Option<CallId>,
        request: TerminationRequest,
    ) -> Result<(CallId, TerminationId)> {
        let position = call.map_or(Ok(0), |id| self.call(id).map(|c| c.terminations.len()))?;
        let change = change_at(position, request);
        let id = match call {
            Some(id) => self.change_call(id, &change).map(|_| id)?,
            None => self.create_call(&change)?,
        };
        Ok((id, self.calls[&id].terminations[position].id()))
    }

    /// Changes the keys that `change` gives.
    pub fn modify_termination(
        &mut self,
        id: TerminationId,
        change: TerminationRequest,
    ) -> Result<()> {
        let (call, position) = self.locate(id)?;
        self.change_call(call, &change_at(position, change)).map(drop)
    }

    /// Removes a termination, and with the last one its call.
    pub fn remove_termination(&mut self, id: TerminationId) -> Result<TerminationStats> {
        let (call, position) = self.locate(id)?;
        let removed = match self.calls[&call].terminations.len() {
            1 => self.end_call(call, Ending::Subtract)?,
            _ => self.apply_change(call, &removal(position))?,
        };
        Ok(removed[0])
    }

    /// Moves a termination to the call `to`, or with `None` to a new call, and applies `change` to
    /// it. Its port, its stream and its negotiation go on. A call left empty ends.
    pub fn move_termination(
        &mut self,
        id: TerminationId,
        to: Option<CallId>,
        change: TerminationRequest,
    ) -> Result<CallId> {
        self.move_linked(id, to, change, CallRequest::default())
    }

    /// The same, with the links and `data` of `rest` for the other call, which it joins last.
    pub fn move_linked(
        &mut self,
        id: TerminationId,
        to: Option<CallId>,
        change: TerminationRequest,
        rest: CallRequest,
    ) -> Result<CallId> {
        self.admit_change()?;
        let (from, position) = self.locate(id)?;
        if to == Some(from) {
            return self.modify_termination(id, change).map(|()| from);
        }
        let (source, empty) = (&self.calls[&from], Call::default());
        let target = to.map_or(Ok(&empty), |to| self.call(to))?;
        let mut joined: Vec<_> = target.terminations.iter().collect();
        let change = change_at(joined.len(), TerminationRequest { remove: false, ..change });
        let change = CallRequest { terminations: change.terminations, ..rest };
        joined.push(&source.terminations[position]);
        // An Iu termination means nothing without its data.
        let brought = source.data.as_deref().filter(|_| source.terminations[position].is_iu());
        let data = target.data.as_deref().or(brought);
        let target_plan = self.plan(&joined, target.topology, data, &change)?;
        self.check_peers(&target_plan)?;
        self.check_loops(&joined, &target_plan)?;
        let members: Vec<_> = source.terminations.iter().collect();
        let source_plan =
            self.plan(&members, source.topology, source.data.as_deref(), &removal(position))?;

        let to = to.unwrap_or_else(|| {
            self.last_call_id = self.free_call_id();
            self.last_call_id
        });
        let moved = self.calls.entry(from).or_default().terminations.remove(position);
        self.calls.entry(to).or_default().terminations.push(moved);
        // Neither plan opens a port, so neither can fail.
        if source_plan.drafts.is_empty() {
            self.end_call(from, Ending::Move)?;
        } else {
            self.carry_out(from, source_plan, None)?;
        }
        self.carry_out(to, target_plan, None)?;
        Ok(to)
    }

    /// Sets the flow between two terminations of one call.
    pub fn set_flow(&mut self, from: TerminationId, to: TerminationId, flow: Flow) -> Result<()> {
        let (call, from) = self.locate(from)?;
        let to = self.calls[&call].position(to).ok_or_else(unknown_termination)?;
        let change = CallRequest { topology: vec![Link { from, to, flow }], ..Default::default() };
        self.change_call(call, &change).map(drop)
    }

    pub(super) fn locate(&self, id: TerminationId) -> Result<(CallId, usize)> {
        let found = self.call_of(id).and_then(|c| Some((c, self.calls.get(&c)?.position(id)?)));
        found.ok_or_else(unknown_termination)
    }

    pub(super) fn plan_change(
        &self,
        id: CallId,
        call: &Call,
        change: &CallRequest,
    ) -> Result<Plan> {
        change.name.as_deref().map_or(Ok(()), |name| self.check_call_name(id, name))?;
        let members: Vec<_> = call.terminations.iter().collect();
        let plan = self.plan(&members, call.topology, call.data.as_deref(), change)?;
        if plan.drafts.is_empty() {
            let remedy = "give it at least one; to end a call, delete it";
            return Err(Error::invalid("terminations", "the call has no terminations", remedy));
        }
        self.check_peers(&plan)?;
        self.check_loops(&members, &plan)?;
        Ok(plan)
    }

    pub(super) fn check_call_name(&self, id: CallId, name: &str) -> Result<()> {
        input::check_name_in_any_script(name)?;
        if name.trim_start_matches('+').bytes().all(|octet| octet.is_ascii_digit()) {
            let cause = format!("`{name}` could be taken for a call's id");
            return Err(Error::invalid("name", cause, "put a letter in it"));
        }
        match self.call_by_name.get(name) {
            Some(other) if *other != id => {
                let cause = format!("call {other} is already named `{name}`");
                Err(Error::new(ErrorKind::NameInUse, cause, "choose another name").at("name"))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn carry_out(
        &mut self,
        id: CallId,
        mut plan: Plan,
        name: Option<&str>,
    ) -> Result<Vec<TerminationStats>> {
        let worker = self.acquire_ports(&mut plan)?;
        let mut call = self.calls.remove(&id).unwrap_or_default();
        if let Some(name) = name {
            if let Some(former) = call.name.replace(name.into()) {
                self.call_by_name.remove(&former);
            }
            self.call_by_name.insert(name.into(), id);
        }
        let removed = self.commit(id, &mut call, plan, worker);
        tracing::debug!(call = id.0, terminations = call.terminations.len(), "call set");
        self.calls.insert(id, call);
        self.note_call(id);
        Ok(removed)
    }

    fn free_call_id(&self) -> CallId {
        let mut id = self.last_call_id;
        loop {
            id = CallId(id.0 % HIGHEST_CALL_ID + 1);
            if !self.calls.contains_key(&id) {
                return id;
            }
        }
    }
}

pub fn change_at(position: usize, entry: TerminationRequest) -> CallRequest {
    let mut terminations = vec![TerminationRequest::default(); position];
    terminations.push(entry);
    CallRequest { terminations, ..Default::default() }
}

fn removal(position: usize) -> CallRequest {
    change_at(position, TerminationRequest { remove: true, ..Default::default() })
}

fn unknown_call(text: &str) -> Error {
    let cause = format!("there is no call `{}`", printable(text));
    Error::new(ErrorKind::UnknownCall, cause, "`nbgw calls` lists the calls")
}

fn unknown_termination() -> Error {
    let cause = "the termination is not in the call";
    Error::new(ErrorKind::UnknownTermination, cause, "`nbgw calls` lists the terminations")
}
