//! The calls that H.248 has made, and the names of their terminations. Calls made in any other way
//! are not contexts, so no wildcard reaches them.

use std::collections::BTreeMap;
use std::ops::Bound;

use nbgw_engine::{Nanos, TerminationId};
use nbgw_model::{Backend, CallId, Gateway};

use super::descriptors::Setup;
use super::events;
use super::names::Name;
use super::packages::Class;
use super::text::Item;

/// A patrol looks at this many terminations this often, so that its cost has a bound.
const PATROL_SIZE: usize = 1024;
const PATROL_PERIOD: Nanos = Nanos::from_millis(100);

#[derive(Default)]
pub(super) struct Contexts {
    contexts: BTreeMap<CallId, Context>,
    members: BTreeMap<Name, Member>,
    /// What was set on timeslots in the null context.
    pub idle: BTreeMap<TerminationId, Setup>,
    pub last_ephemeral: u64,
    /// The contexts that the journal has yet to hear of.
    pub touched: Vec<CallId>,
    /// The ServiceChanges for terminations that were found gone.
    losses: Vec<Item>,
    patrolled: Option<Name>,
    next_patrol: Nanos,
}

#[derive(Default)]
pub(super) struct Context {
    pub names: Vec<Name>,
    pub priority: u16,
    pub emergency: bool,
}

/// A termination in a context.
pub(super) struct Member {
    pub id: TerminationId,
    pub call: CallId,
    pub since: Nanos,
    pub setup: Setup,
    /// The failure last reported, while it lasts.
    pub failure: Option<String>,
}

impl Member {
    pub(super) fn class(&self) -> Class {
        match self.id {
            TerminationId::Bearer(_) => Class::Ephemeral,
            TerminationId::Channel(_) => Class::Physical,
        }
    }
}

impl Contexts {
    pub(super) fn context(&self, id: CallId) -> Option<&Context> {
        self.contexts.get(&id)
    }

    pub(super) fn context_mut(&mut self, id: CallId) -> Option<&mut Context> {
        self.touched.push(id);
        self.contexts.get_mut(&id)
    }

    /// The first context whose id is above `after`.
    pub(super) fn next(&self, after: Option<CallId>) -> Option<CallId> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.contexts.range((start, Bound::Unbounded)).next().map(|(id, _)| *id)
    }

    pub(super) fn names(&self, id: CallId) -> &[Name] {
        self.context(id).map_or(&[], |context| &context.names)
    }

    pub(super) fn member(&self, name: &Name) -> Option<&Member> {
        self.members.get(name)
    }

    /// The name that the next RTP termination gets.
    pub(super) fn next_ephemeral(&self) -> Name {
        Name::ephemeral(self.last_ephemeral.wrapping_add(1))
    }

    /// Enters a termination, or what it has become.
    pub(super) fn insert(&mut self, name: Name, member: Member) {
        self.last_ephemeral = self.last_ephemeral.max(name.ephemeral_number().unwrap_or(0));
        if self.member(&name).is_none_or(|old| old.call != member.call) {
            self.remove(&name);
            self.contexts.entry(member.call).or_default().names.push(name.clone());
        }
        self.idle.remove(&member.id);
        self.touched.push(member.call);
        self.members.insert(name, member);
    }

    pub(super) fn remove(&mut self, name: &Name) -> Option<Member> {
        let member = self.members.remove(name)?;
        let names = &mut self.contexts.get_mut(&member.call)?.names;
        names.retain(|other| other != name);
        if names.is_empty() {
            self.contexts.remove(&member.call);
        }
        Some(member)
    }

    /// Forgets the termination if the API or a timeout has ended it.
    pub(super) fn refresh(&mut self, gateway: &Gateway<impl Backend>, name: &Name) {
        let gone = self.member(name).filter(|m| gateway.call_of(m.id) != Some(m.call));
        if let Some(member) = gone {
            self.losses.extend(events::loss(name, member));
            self.remove(name);
        }
    }

    pub(super) fn refresh_context(&mut self, gateway: &Gateway<impl Backend>, id: CallId) {
        for name in self.names(id).to_vec() {
            self.refresh(gateway, &name);
        }
    }

    pub(super) fn poll_deadline(&self) -> Option<Nanos> {
        (!self.members.is_empty()).then_some(self.next_patrol)
    }

    /// Looks for failures if it is time to, and gives the actions that report them.
    pub(super) fn patrol(&mut self, gateway: &Gateway<impl Backend>) -> Vec<Item> {
        let (now, mut actions) = (gateway.backend().now(), Vec::new());
        if now >= self.next_patrol {
            self.next_patrol = now + PATROL_PERIOD;
            let start = self.patrolled.take().map_or(Bound::Unbounded, Bound::Excluded);
            let round = self.members.range((start, Bound::Unbounded)).take(PATROL_SIZE);
            let names: Vec<Name> = round.map(|(name, _)| name.clone()).collect();
            self.patrolled = names.get(PATROL_SIZE - 1).cloned();
            for name in &names {
                self.refresh(gateway, name);
                let member = self.members.get_mut(name);
                actions.extend(member.and_then(|member| events::inspect(gateway, name, member)));
            }
        }
        actions.append(&mut self.losses);
        actions
    }
}
