//! The Topology descriptor (RFC 3525 7.1.18).

use nbgw_model::{Call, Flow, Link};

use super::fault::{Code, Outcome};
use super::names::Name;
use super::request::{Action, Triple};
use super::text::{Item, Token};

/// A call's terminations by position. One that the API has added has no name.
pub(super) type Seats = Vec<Option<Name>>;

/// Checks that each name is in the context, or will be brought in by the action. True if the
/// descriptor has to wait for that: it then takes effect together with the Add, so that the
/// newcomer is never heard where it should not be, and an Add that fails changes no flow.
pub(super) fn must_wait(action: &Action<'_>, present: &[Name]) -> Outcome<bool> {
    let joining = action.commands.iter().filter(|c| matches!(c.verb, Token::Add | Token::Move));
    let mut waits = false;
    for Triple { from, to, flow } in &action.topology {
        let has_wildcard = from.is_wildcard() || to.is_wildcard();
        if from == to && (*flow == Flow::Oneway || !has_wildcard) {
            return Err(Code::IllegalAction.about(&from.to_string(), "it is on both sides"));
        }
        for name in [from, to] {
            if !name.is_choice() && present.iter().any(|member| name.matches(member)) {
                continue;
            }
            let brings = |joiner: &Name| match name.is_choice() {
                true => joiner.is_choice(),
                false => name.matches(joiner) || (name.is_wildcard() && joiner.is_choice()),
            };
            if !joining.clone().any(|command| brings(&command.name)) {
                return Err(Code::NotInContext.about(&name.to_string(), "it is not in the context"));
            }
            waits = true;
        }
    }
    Ok(waits)
}

/// The links that `triples` make among `seats`. CHOOSE stands for `chosen`.
pub(super) fn links(triples: &[Triple], seats: &Seats, chosen: Option<&Name>) -> Vec<Link> {
    let positions = |pattern: &Name| -> Vec<usize> {
        let fits = |name: &Name| match pattern.is_choice() {
            true => Some(name) == chosen,
            false => pattern.matches(name),
        };
        (0..seats.len()).filter(|at| seats[*at].as_ref().is_some_and(fits)).collect()
    };
    let mut links = Vec::new();
    for triple in triples {
        for from in positions(&triple.from) {
            let others = positions(&triple.to).into_iter().filter(|to| *to != from);
            links.extend(others.map(|to| Link { from, to, flow: triple.flow }));
        }
    }
    links
}

/// The flow between each pair. `None` where there is no pair.
pub(super) fn describe(call: &Call, seats: &Seats) -> Option<Item> {
    let mut items = Vec::new();
    for (a, b) in (0..seats.len()).flat_map(|b| (0..b).map(move |a| (a, b))) {
        let link = call.topology().find(|link| [(a, b), (b, a)].contains(&(link.from, link.to)));
        let Link { from, to, flow } = link.unwrap_or(Link { from: a, to: b, flow: Flow::Bothway });
        let flow = match flow {
            Flow::Bothway => Token::Bothway,
            Flow::Oneway => Token::Oneway,
            Flow::Isolate => Token::Isolate,
        };
        if let (Some(from), Some(to)) = (&seats[from], &seats[to]) {
            items.extend([Item::new(from), Item::new(to), Item::new(flow)]);
        }
    }
    (!items.is_empty()).then(|| Item::new(Token::Topology).with(items))
}
