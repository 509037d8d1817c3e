//! Which terminations a command applies to.

use nbgw_model::{Backend, CallId};

use super::fault::{Code, Fault, Outcome};
use super::names::Name;
use super::request::{Command, ContextId};
use super::text::Token;
use super::transaction::{Transaction, is_audit};

impl<B: Backend> Transaction<'_, B> {
    /// Each with the context that it is in. Add and Move find their own.
    pub(super) fn targets(&mut self, command: &Command<'_>) -> Outcome<Vec<(ContextId, Name)>> {
        let (name, context) = (&command.name, self.context);
        let illegal = |text: &str| Err(Code::IllegalAction.because(text));
        let incorrect = |text| Err(Code::IncorrectIdentifier.about(&name.to_string(), text));
        let itself = Ok(vec![(context, name.clone())]);
        self.contexts.refresh(self.gateway, name);
        match (command.verb, context) {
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
                let all = self.live_contexts().into_iter();
                let all: Vec<_> = all.map(|call| (ContextId::Call(call), name.clone())).collect();
                if all.is_empty() { itself } else { Ok(all) }
            }
            _ => {
                let found = self.matches(name);
                if found.is_empty() { Err(self.absence(name)) } else { Ok(found) }
            }
        }
    }

    fn matches(&mut self, pattern: &Name) -> Vec<(ContextId, Name)> {
        let calls = match self.context {
            ContextId::Call(call) => vec![call],
            ContextId::All if pattern.is_wildcard() => self.live_contexts(),
            ContextId::All => self.contexts.member(pattern).map(|m| m.call).into_iter().collect(),
            ContextId::Null | ContextId::Choose => {
                let all = pattern.timeslots(self.gateway);
                let free = all.filter(|slot| self.gateway.call_of(slot.id()).is_none());
                return free.map(|slot| (ContextId::Null, slot.name)).collect();
            }
        };
        let in_call = |call: CallId| {
            let names = self.contexts.names(call).iter().filter(|name| pattern.matches(name));
            names.map(move |name| (ContextId::Call(call), name.clone()))
        };
        calls.into_iter().flat_map(in_call).collect()
    }

    fn live_contexts(&mut self) -> Vec<CallId> {
        for call in self.contexts.ids() {
            self.contexts.refresh_context(self.gateway, call);
        }
        self.contexts.ids()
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
