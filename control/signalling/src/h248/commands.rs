//! The commands of RFC 3525 7.2, each on one termination. Each checks all that it is given, then
//! makes one change to the call model, which happens whole or not at all.

use nbgw_engine::TerminationId;
use nbgw_model::{
    Backend, CallId, CallRequest, Circuit, DataRequest, Owner, Protocol, Termination,
    TerminationRequest, change_at,
};

use super::audit::{self, Subject};
use super::contexts::Member;
use super::descriptors::{Change, Setup, not_legal};
use super::fault::{Code, Outcome};
use super::names::Name;
use super::packages::Class;
use super::request::{Command, ContextId};
use super::text::{Item, Token};
use super::transaction::Transaction;
use super::{data, events, media, topology};

/// The termination that a reply names, and its descriptors.
type Answer = (Name, Vec<Item>);

impl<B: Backend> Transaction<'_, B> {
    pub(super) fn execute(
        &mut self,
        command: &Command<'_>,
        context: ContextId,
        name: &Name,
    ) -> Outcome<Answer> {
        let descriptors = command.descriptors;
        let joins = matches!(command.verb, Token::Add | Token::Move);
        if joins && self.call().is_some_and(|call| self.contexts.context(call).is_none()) {
            return Err(Code::UnknownContext.because("the context ended with its last termination"));
        }
        // With the context ALL, each termination is changed as one of its own context.
        let outer = std::mem::replace(&mut self.context, context);
        let answer = self.dispatch(command.verb, name, descriptors);
        if outer == ContextId::All {
            self.context = outer;
        }
        answer
    }

    fn dispatch(&mut self, verb: Token, name: &Name, descriptors: &[Item]) -> Outcome<Answer> {
        let context = self.context;
        let items = match verb {
            Token::Add => return self.add(name, descriptors),
            Token::Modify if context == ContextId::Null => self.modify_idle(name, descriptors),
            Token::Modify => self.modify(name, descriptors),
            Token::Move => self.move_in(name, descriptors),
            Token::Subtract => self.subtract(name, descriptors),
            Token::ServiceChange => self.service_change(name, descriptors),
            verb => {
                let asked = only_audit(descriptors)?.unwrap_or_default();
                let subject = self.subject(context, name)?;
                Ok(match verb {
                    Token::AuditValue => audit::values(self.gateway, &subject, &asked),
                    _ => audit::capabilities(&subject, &asked),
                })
            }
        };
        Ok((name.clone(), items?))
    }

    fn add(&mut self, pattern: &Name, descriptors: &[Item]) -> Outcome<Answer> {
        let (name, change, keys) = if pattern.chooses_ephemeral() {
            let mut change = self.read_change(Class::Ephemeral, Setup::default(), descriptors)?;
            let keys = self.bearer_keys(None, &mut change)?;
            // The controller needs the port, whether or not it has asked.
            change.local.get_or_insert_default();
            (self.contexts.next_ephemeral(), change, keys)
        } else {
            self.draft_timeslot(pattern, descriptors)?
        };
        let chosen = self.chosen.clone().or_else(|| pattern.is_choice().then(|| name.clone()));
        let mut seats = self.call().map(|call| self.seats(call)).unwrap_or_default();
        let position = seats.len();
        seats.push(Some(name.clone()));
        let label = Some(format!("h248 {name}").into());
        let owner = Owner::new(Protocol::H248, "");
        let mut request = change_at(position, TerminationRequest { label, owner, ..keys });
        request.topology = topology::links(&self.waiting, &seats, chosen.as_ref());
        request.data = self.data(None, &change);
        let call = match self.call() {
            Some(call) => self.gateway.change_call(call, &request).map(|_| call)?,
            None => self.gateway.create_call(&request)?,
        };
        (self.context, self.chosen) = (ContextId::Call(call), chosen);
        let id = self.gateway.call(call)?.terminations()[position].id();
        let items = self.settle(&name, id, call, change);
        Ok((name, items))
    }

    fn draft_timeslot(
        &mut self,
        pattern: &Name,
        descriptors: &[Item],
    ) -> Outcome<(Name, Change, TerminationRequest)> {
        let gateway = &*self.gateway;
        let usable = |circuit: &&Circuit| {
            !pattern.is_choice()
                || !gateway.is_full(circuit) && events::alarm(gateway, circuit).is_none()
        };
        let mut all =
            pattern.circuits(gateway, None).filter(usable).flat_map(pattern.timeslots_of());
        let free = all.find(|slot| gateway.call_of(slot.id()).is_none());
        let slot = free.ok_or_else(|| {
            let exists = pattern.timeslots(gateway).next().is_some()
                || self.contexts.member(pattern).is_some();
            let (code, text) = match (exists, pattern.is_choice()) {
                (false, _) => (Code::UnknownTermination, "there is no such termination"),
                (true, true) => (Code::NoTerminationFree, "none is free and in service"),
                (true, false) => (Code::AlreadyInContext, "it is in a call already"),
            };
            code.about(&pattern.to_string(), text)
        })?;
        let setup = self.contexts.idle.get(&slot.id()).cloned().unwrap_or_default();
        let change = self.read_change(Class::Physical, setup, descriptors)?;
        let keys = media::timeslot_keys(self.settings, &slot, &change);
        self.contexts.refresh(gateway, &slot.name);
        Ok((slot.name, change, keys))
    }

    fn modify(&mut self, name: &Name, descriptors: &[Item]) -> Outcome<Vec<Item>> {
        let (id, call, change, keys) = self.draft_change(name, descriptors)?;
        let position = self.gateway.call(call)?.position(id).ok_or_else(|| self.absence(name))?;
        let data = self.data(Some(&self.member(name)?.setup), &change);
        self.gateway.change_call(call, &CallRequest { data, ..change_at(position, keys) })?;
        Ok(self.settle(name, id, call, change))
    }

    /// ROOT, or a timeslot in the null context.
    fn modify_idle(&mut self, name: &Name, descriptors: &[Item]) -> Outcome<Vec<Item>> {
        let subject = self.subject(ContextId::Null, name)?;
        let change = self.read_change(subject.class, subject.setup.into_owned(), descriptors)?;
        if let Some(id) = subject.id {
            self.contexts.idle.insert(id, change.setup);
        }
        Ok(audit::values(self.gateway, &self.subject(ContextId::Null, name)?, &change.audit))
    }

    fn move_in(&mut self, name: &Name, descriptors: &[Item]) -> Outcome<Vec<Item>> {
        let (id, from, change, keys) = self.draft_change(name, descriptors)?;
        if self.call() == Some(from) {
            return Err(Code::AlreadyInContext.about(&name.to_string(), "it is here already"));
        }
        let mut seats = self.call().map(|call| self.seats(call)).unwrap_or_default();
        seats.push(Some(name.clone()));
        let topology = topology::links(&self.waiting, &seats, self.chosen.as_ref());
        let rest = CallRequest { topology, data: self.data(None, &change), ..Default::default() };
        let call = self.gateway.move_linked(id, self.call(), keys, rest)?;
        self.context = ContextId::Call(call);
        Ok(self.settle(name, id, call, change))
    }

    fn subtract(&mut self, name: &Name, descriptors: &[Item]) -> Outcome<Vec<Item>> {
        // RFC 3525 7.2.3: statistics are returned unless an Audit descriptor says otherwise.
        let asked = only_audit(descriptors)?.unwrap_or(vec![Token::Statistics]);
        let member = self.member(name)?;
        let items = audit::values(self.gateway, &Subject::of(member), &asked);
        self.gateway.remove_termination(member.id)?;
        self.contexts.remove(name);
        Ok(items)
    }

    fn service_change(&mut self, name: &Name, descriptors: &[Item]) -> Outcome<Vec<Item>> {
        let services = descriptors.iter().find(|item| item.is(Token::Services));
        let parameter = |token| services.and_then(|services| services.find(token));
        let method = parameter(Token::Method).and_then(Item::word);
        let method = method.ok_or_else(|| Code::CommandSyntax.because("expected a Method"))?;
        match method.token() {
            _ if !name.is_root() => {
                return Err(Code::NotImplemented.because("terminations cannot be blocked"));
            }
            Some(Token::HandOff) => {
                let named = parameter(Token::MgcIdToTry).map(|item| {
                    let address = self.association.address(item, &self.settings.allowed);
                    address
                        .ok_or_else(|| Code::UnsupportedValue.because("MgcIdToTry is not allowed"))
                });
                self.association.hand_off(super::clock(self.gateway), named.transpose()?);
            }
            // Calls outlive the controller's restart: it can audit them, or clear them.
            Some(Token::Restart | Token::Forced | Token::Graceful) => {}
            _ => return Err(Code::UnsupportedValue.about(method.text(), "no such Method here")),
        }
        Ok(Vec::new())
    }

    /// RFC 3525 6.2.3 lets a gateway support only some values of a property. Success would tell the
    /// controller that echo is cancelled, so that takes the operator's word.
    fn read_change(&self, class: Class, setup: Setup, descriptors: &[Item]) -> Outcome<Change> {
        let allowed = self.settings.ignore_echo_cancellation || setup.properties.echo_cancellation;
        let change = Change::read(class, setup, descriptors)?;
        if change.setup.properties.echo_cancellation && !allowed {
            let text = "there is no echo canceller: send off, or set ignore_echo_cancellation";
            return Err(Code::UnsupportedValue.about("tdmc/ec", text));
        }
        Ok(change)
    }

    fn draft_change(
        &self,
        name: &Name,
        descriptors: &[Item],
    ) -> Outcome<(TerminationId, CallId, Change, TerminationRequest)> {
        let member = self.member(name)?;
        let mut change = self.read_change(member.class(), member.setup.clone(), descriptors)?;
        let keys = match member.class() {
            Class::Ephemeral => {
                self.bearer_keys(Some(self.gateway.termination(member.id)?), &mut change)?
            }
            _ => media::mode_keys(&change),
        };
        Ok((member.id, member.call, change, keys))
    }

    fn bearer_keys(
        &self,
        old: Option<&Termination>,
        change: &mut Change,
    ) -> Outcome<TerminationRequest> {
        let call = self.call().and_then(|call| self.gateway.call(call).ok());
        let all = call.map_or(&[][..], |call| call.terminations());
        let others = all.iter().filter(|other| old.is_none_or(|old| old.id() != other.id()));
        let beside: Vec<_> = others.map(Termination::request).collect();
        let keys = |change: &mut Change| {
            media::bearer_keys(self.settings, self.gateway.networks(), old, &beside, change)
        };
        if change.has_groups() {
            let held = change.setup.held;
            if let Some(chosen) = self.gateway.preview(self.call(), old, keys(change)?) {
                change.narrow_to(&chosen);
            }
            change.setup.held = held;
        }
        keys(change)
    }

    fn data(&self, before: Option<&Setup>, change: &Change) -> Option<DataRequest> {
        let call = self.call().and_then(|call| self.gateway.call(call).ok()?.data());
        data::request(call, before.map(|setup| &setup.properties), &change.setup.properties)
    }

    /// Records what the call model has accepted, plays the signals, and makes the reply.
    fn settle(
        &mut self,
        name: &Name,
        id: TerminationId,
        call: CallId,
        change: Change,
    ) -> Vec<Item> {
        let old = self.contexts.member(name);
        let stays = old.filter(|old| old.call == call);
        let mut member = Member {
            id,
            call,
            since: stays.map_or_else(|| self.gateway.backend().now(), |old| old.since),
            failure: old.and_then(|old| old.failure.clone()),
            setup: change.setup,
        };
        self.reports.extend(events::play(
            self.gateway,
            &self.settings.ipbcp,
            name,
            &mut member,
            &change.signals,
        ));
        let subject = Subject::of(&member);
        let mut items = audit::values(self.gateway, &subject, &change.audit);
        let is_described = change.local.is_some() || change.remote.is_some();
        let reserves = member.setup.properties.reserve.is_on();
        if is_described && !change.audit.contains(&Token::Media) {
            let with_remote = reserves && change.remote.is_some();
            items.splice(..0, audit::chosen(self.gateway, &subject, with_remote));
        }
        self.contexts.insert(name.clone(), member);
        if is_described || !reserves {
            self.note_answer(name);
        }
        items
    }

    fn member(&self, name: &Name) -> Outcome<&Member> {
        self.contexts.member(name).ok_or_else(|| self.absence(name))
    }

    fn subject<'s>(&'s self, context: ContextId, name: &'s Name) -> Outcome<Subject<'s>> {
        if name.is_root() {
            return Ok(Subject::root());
        }
        if context != ContextId::Null {
            return self.member(name).map(Subject::of);
        }
        let slot = name.timeslots(self.gateway).next().ok_or_else(|| self.absence(name))?;
        Ok(Subject::idle(&slot, self.contexts.idle.get(&slot.id())))
    }
}

fn only_audit(descriptors: &[Item]) -> Outcome<Option<Vec<Token>>> {
    match descriptors {
        [] => Ok(None),
        [audit] if audit.is(Token::Audit) => audit::read(audit).map(Some),
        [audit, other, ..] if audit.is(Token::Audit) => Err(not_legal(other)),
        [other, ..] => Err(not_legal(other)),
    }
}
