//! Transaction requests, read whole from their tree before any part is carried out.

use std::fmt;

use nbgw_model::{CallId, Flow};

use super::fault::{Code, Outcome};
use super::names::Name;
use super::text::{Body, Item, Token, Value, decimal};

/// In one transaction, over all its actions.
const MAX_COMMANDS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ContextId {
    Null,
    Choose,
    All,
    Call(CallId),
}

impl fmt::Display for ContextId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("-"),
            Self::Choose => f.write_str("$"),
            Self::All => f.write_str("*"),
            Self::Call(id) => id.fmt(f),
        }
    }
}

#[derive(Debug)]
pub(super) struct Action<'a> {
    pub context: ContextId,
    pub topology: Vec<Triple>,
    pub priority: Option<u16>,
    pub emergency: bool,
    /// The context properties to return.
    pub audit: Vec<Token>,
    pub commands: Vec<Command<'a>>,
}

/// One association of a Topology descriptor (RFC 3525 7.1.18).
#[derive(Clone, Debug)]
pub(super) struct Triple {
    pub from: Name,
    pub to: Name,
    pub flow: Flow,
}

#[derive(Debug)]
pub(super) struct Command<'a> {
    pub verb: Token,
    /// `O-`: a failure does not stop the transaction.
    pub optional: bool,
    /// `W-`: one reply stands for all that a wildcard matches.
    pub one_reply: bool,
    pub name: Name,
    pub descriptors: &'a [Item],
}

pub(super) fn read(transaction: &Item) -> Outcome<Vec<Action<'_>>> {
    let actions: Vec<_> = transaction.items().iter().map(action).collect::<Outcome<_>>()?;
    if actions.is_empty() {
        return Err(Code::TransactionSyntax.because("the transaction has no action"));
    }
    if actions.iter().map(|action| action.commands.len().max(1)).sum::<usize>() > MAX_COMMANDS {
        let text = format!("a transaction holds at most {MAX_COMMANDS} commands");
        return Err(Code::InsufficientResources.because(text));
    }
    Ok(actions)
}

fn action(item: &Item) -> Outcome<Action<'_>> {
    let wrong = |item: &Item, text| Code::ActionSyntax.about(item.name.text(), text);
    let context = match item.text().filter(|_| item.is(Token::Context)) {
        Some("-") => ContextId::Null,
        Some("$") => ContextId::Choose,
        Some("*") => ContextId::All,
        id => match id.and_then(decimal) {
            Some(id) => ContextId::Call(CallId(id)),
            None => return Err(wrong(item, "expected Context and its id")),
        },
    };
    if item.items().is_empty() {
        return Err(wrong(item, "the action is empty"));
    }
    let (topology, audit, commands) = Default::default();
    let mut action =
        Action { context, topology, priority: None, emergency: false, audit, commands };
    for item in item.items() {
        match item.token() {
            Some(Token::Topology) if action.topology.is_empty() => {
                let triples = triples(item.items());
                action.topology = triples.ok_or_else(|| wrong(item, "expected triples"))?;
            }
            Some(Token::Topology) => return Err(wrong(item, "it comes twice")),
            Some(Token::Priority) => {
                let priority = item.number().filter(|priority| *priority <= 15);
                let priority = priority.ok_or_else(|| wrong(item, "expected 0 to 15"))?;
                action.priority = Some(priority as u16);
            }
            Some(Token::Emergency) => action.emergency = true,
            Some(Token::ContextAudit) => {
                let known = [Token::Topology, Token::Priority, Token::Emergency];
                let audit = tokens(item, &known).filter(|audit| !audit.is_empty());
                action.audit = audit.ok_or_else(|| wrong(item, "expected context properties"))?;
            }
            _ => action.commands.push(command(item)?),
        }
    }
    Ok(action)
}

fn triples(items: &[Item]) -> Option<Vec<Triple>> {
    let (triples, rest) = items.as_chunks();
    if triples.is_empty() || !rest.is_empty() || !items.iter().all(Item::is_word) {
        return None;
    }
    let triple = |[from, to, flow]: &[Item; 3]| {
        let flow = match flow.token()? {
            Token::Bothway => Flow::Bothway,
            Token::Oneway => Flow::Oneway,
            Token::Isolate => Flow::Isolate,
            _ => return None,
        };
        Some(Triple { from: Name::read(&from.name)?, to: Name::read(&to.name)?, flow })
    };
    triples.iter().map(triple).collect()
}

/// The items of a list of tokens, if all are among `known`.
pub(super) fn tokens(list: &Item, known: &[Token]) -> Option<Vec<Token>> {
    let token = |item: &Item| item.token().filter(|token| known.contains(token) && item.is_word());
    list.items().iter().map(token).collect()
}

fn command(item: &Item) -> Outcome<Command<'_>> {
    use Token::*;
    let (optional, word) = strip(item.name.text(), "O-");
    let (one_reply, word) = strip(word, "W-");
    let verbs = [Add, Modify, Move, Subtract, AuditValue, AuditCapability, Notify, ServiceChange];
    let verb = verbs.into_iter().find(|verb| verb.matches(word));
    let verb = verb.ok_or_else(|| Code::UnknownCommand.about(word, "there is no such command"))?;
    let name = match (&item.value, &item.body) {
        (Value::One(name), Body::None | Body::Items(_)) => Name::read(name),
        _ => None,
    };
    let name = name.ok_or_else(|| Code::CommandSyntax.about(word, "expected a TerminationID"))?;
    Ok(Command { verb, optional, one_reply, name, descriptors: item.items() })
}

fn strip<'a>(word: &'a str, prefix: &str) -> (bool, &'a str) {
    match word.split_at_checked(prefix.len()) {
        Some((start, rest)) if start.eq_ignore_ascii_case(prefix) => (true, rest),
        _ => (false, word),
    }
}
