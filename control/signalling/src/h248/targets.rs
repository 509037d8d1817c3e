//! Which terminations a command applies to.

use std::collections::VecDeque;
use std::task::{Poll, ready};

use nbgw_model::{Backend, CallId};

use super::fault::{Code, Fault, Outcome};
use super::names::Name;
use super::request::{Command, ContextId};
use super::text::Token;
use super::transaction::{Transaction, is_audit};
use crate::budget::{LOOK, SLICE};

/// The replies for so many cannot fit a message, so there is no need to find more.
const TOO_MANY_TO_ANSWER: usize = super::MAX_SENT_OCTETS / 32;

/// Each with the context that it is in.
pub(super) type Targets = VecDeque<(ContextId, Name)>;

/// How far the search for a wildcard's matches has come.
#[derive(Default)]
pub(super) struct Search {
    found: Targets,
    /// The newest call at its start. A wildcard does not reach those made since.
    newest: Option<CallId>,
    after_call: Option<CallId>,
    after_circuit: Option<Box<str>>,
}

impl<B: Backend> Transaction<'_, B> {
    /// Add and Move find their own.
    pub(super) fn targets(
        &mut self,
        command: &Command<'_>,
        search: &mut Search,
    ) -> Poll<Outcome<Targets>> {
        let (name, context) = (&command.name, self.context);
        let illegal = |text: &str| Err(Code::IllegalAction.because(text));
        let incorrect = |text| Err(Code::IncorrectIdentifier.about(&name.to_string(), text));
        let itself = Ok([(context, name.clone())].into());
        self.contexts.refresh(self.gateway, name);
        Poll::Ready(match (command.verb, context) {
            (Token::Notify, _) => Err(Code::UnknownCommand.because("only a gateway sends Notify")),
            (Token::Add | Token::Move, ContextId::Null | ContextId::All) => {
                illegal("a termination joins one context, or a new one")
            }
            (Token::Subtract, ContextId::Null) => illegal("nothing leaves the null context"),
            (Token::Add | Token::Move | Token::Subtract, _) if name.is_root() => {
                Err(Code::NotOnThisTermination.because("ROOT is in no context"))
            }
            (Token::Add | Token::Move, _) if name.is_wildcard() => {
                incorrect("name one termination")
            }
            (Token::Add, _) => itself,
            (_, _) if name.is_choice() => incorrect("only Add can leave the choice to the gateway"),
            (Token::Move, _) => itself,
            (_, ContextId::Choose) => illegal("only Add and Move make a context"),
            (_, ContextId::Null) if name.is_root() => itself,
            // RFC 3525 7.2.5: this lists the contexts.
            (_, ContextId::All) if name.is_root() && is_audit(command) => {
                let all = ready!(self.matches(command, search));
                if all.is_empty() { itself } else { Ok(all) }
            }
            _ => {
                let found = ready!(self.matches(command, search));
                if found.is_empty() { Err(self.absence(name)) } else { Ok(found) }
            }
        })
    }

    fn matches(&mut self, command: &Command<'_>, search: &mut Search) -> Poll<Targets> {
        let pattern = &command.name;
        let lists_contexts = pattern.is_root() && is_audit(command);
        let most = if command.one_reply { usize::MAX } else { TOO_MANY_TO_ANSWER };
        match self.context {
            ContextId::Call(call) => search.found.extend(self.in_context(call, pattern)),
            ContextId::All if pattern.is_wildcard() || lists_contexts => {
                let most = if lists_contexts { TOO_MANY_TO_ANSWER } else { most };
                ready!(self.search_contexts(pattern, search, most));
            }
            ContextId::All => {
                let call = self.contexts.member(pattern).map(|member| member.call);
                search.found.extend(call.map(|call| (ContextId::Call(call), pattern.clone())));
            }
            ContextId::Null | ContextId::Choose => ready!(self.search_idle(pattern, search, most)),
        }
        Poll::Ready(std::mem::take(&mut search.found))
    }

    fn in_context(&self, call: CallId, pattern: &Name) -> impl Iterator<Item = (ContextId, Name)> {
        let names = self.contexts.names(call).iter().filter(|name| pattern.matches(name));
        names.map(move |name| (ContextId::Call(call), name.clone()))
    }

    fn search_contexts(&mut self, pattern: &Name, search: &mut Search, most: usize) -> Poll<()> {
        let newest = *search.newest.get_or_insert(self.gateway.last_call_id());
        while let Some(call) =
            self.contexts.next(search.after_call).filter(|_| search.found.len() <= most)
        {
            if self.spent >= SLICE {
                return Poll::Pending;
            }
            (search.after_call, self.spent) = (Some(call), self.spent + 2 * LOOK);
            self.contexts.refresh_context(self.gateway, call);
            if self.contexts.context(call).is_none() || self.gateway.is_newer(call, newest) {
                continue;
            }
            search
                .found
                .extend(pattern.is_root().then(|| (ContextId::Call(call), pattern.clone())));
            search.found.extend(self.in_context(call, pattern));
        }
        Poll::Ready(())
    }

    fn search_idle(&mut self, pattern: &Name, search: &mut Search, most: usize) -> Poll<()> {
        let (after, timeslots_of) = (search.after_circuit.clone(), pattern.timeslots_of());
        for circuit in pattern.circuits(self.gateway, after.as_deref()) {
            if search.found.len() > most {
                break;
            } else if self.spent >= SLICE && pattern.is_wildcard() {
                return Poll::Pending;
            }
            let all = timeslots_of(circuit);
            (search.after_circuit, self.spent) =
                (Some(circuit.name().into()), self.spent + all.len() * LOOK);
            let free = all.into_iter().filter(|slot| self.gateway.call_of(slot.id()).is_none());
            search.found.extend(free.map(|slot| (ContextId::Null, slot.name)));
        }
        Poll::Ready(())
    }

    /// Whether a match has left its context since it was found.
    pub(super) fn has_left(&mut self, context: ContextId, name: &Name) -> bool {
        let ContextId::Call(call) = context else { return false };
        self.contexts.refresh(self.gateway, name);
        !name.is_root() && self.contexts.member(name).is_none_or(|member| member.call != call)
    }

    /// Why `name` is not where the command looks for it.
    pub(super) fn absence(&self, name: &Name) -> Fault {
        let (code, text) = if name.is_wildcard() {
            (Code::NoWildcardMatch, "no termination matches")
        } else if name.is_root()
            || self.contexts.member(name).is_some()
            || name.timeslots(self.gateway).next().is_some()
        {
            (Code::NotInContext, "it is not in this context")
        } else {
            (Code::UnknownTermination, "there is no such termination")
        };
        code.about(&name.to_string(), text)
    }
}
