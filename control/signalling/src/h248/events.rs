//! Bearer signals (ITU-T Q.1950), and the events that are reported by Notify.

use nbgw_engine::{Defect, TerminationId, UpState};
use nbgw_model::{Backend, Circuit, Failure, Gateway, Handshake, TerminationStats};

use super::association::services;
use super::contexts::Member;
use super::descriptors::Signal;
use super::names::Name;
use super::properties::Tunnel;
use super::text::{Item, Token, Word};
use super::timestamp::timestamp;
use crate::ipbcp::{self, Response, bctp};

/// An action for the controller.
pub(super) struct Report {
    pub action: Item,
    /// Whether it travels in the message of the reply.
    pub with_reply: bool,
}

/// Plays signals that have been checked. Whatever goes wrong with the peer is an event.
pub(super) fn play(
    gateway: &mut Gateway<impl Backend>,
    ipbcp: &ipbcp::Settings,
    name: &Name,
    member: &mut Member,
    signals: &[Signal],
) -> Vec<Report> {
    let was_established = ipbcp::handshake(gateway, member.id) == Ok(Handshake::Established);
    let pdu = signals.iter().find_map(|signal| match signal {
        Signal::Tunnel(pdu) => Some(pdu),
        _ => None,
    });
    let establish = signals.iter().any(|signal| matches!(signal, Signal::Establish));
    // Told to establish and given the peer's Request, the gateway is the responder.
    let Response { answer, refusal } = match pdu {
        Some(pdu) => ipbcp.handle_pdu(gateway, member.id, pdu).unwrap_or_default(),
        None if establish => {
            member.failure = None;
            Response { answer: ipbcp.request_bearer(gateway, member.id).ok(), refusal: None }
        }
        None => return Vec::new(),
    };
    if let Some(cause) = refusal {
        tracing::warn!(termination = %name, cause, "an IPBCP message is refused");
    }
    let with_reply = member.setup.properties.tunnel == Some(Tunnel::WithReply);
    let tunnelled = answer.and_then(|pdu| {
        notify(gateway, name, member, "bt/TIND", vec![Item::pair("BIT", bctp::hex(&pdu))])
    });
    let outcome =
        if !was_established && ipbcp::handshake(gateway, member.id) == Ok(Handshake::Established) {
            notify(gateway, name, member, "gb/BNCChange", vec![Item::pair("Type", "Est")])
        } else {
            inspect(gateway, name, member)
        };
    let tunnelled = tunnelled.map(|action| Report { action, with_reply });
    tunnelled
        .into_iter()
        .chain(outcome.map(|action| Report { action, with_reply: false }))
        .collect()
}

/// The Notify for a failure that has begun since the last look.
pub(super) fn inspect(
    gateway: &Gateway<impl Backend>,
    name: &Name,
    member: &mut Member,
) -> Option<Item> {
    let found = failure(gateway, member.id);
    let text = found.as_ref().map(|(_, text)| text);
    if text == member.failure.as_ref() {
        return None;
    }
    member.failure = text.cloned();
    let (general, text) = found?;
    let as_netfail = || {
        let cause = Item::pair("cs", Word::Quoted(text.clone()));
        notify(gateway, name, member, "nt/netfail", vec![cause])
    };
    notify(gateway, name, member, "g/cause", cause(general, &text)).or_else(as_netfail)
}

/// The general cause of RFC 3525 E.1.2, and a text.
fn failure(gateway: &Gateway<impl Backend>, id: TerminationId) -> Option<(&'static str, String)> {
    let stats = match gateway.stats(id) {
        TerminationStats::Bearer(stats) => stats,
        TerminationStats::Channel(_) => {
            let circuit = gateway.termination(id).ok()?.request().circuit.as_deref()?;
            let alarm = alarm(gateway, gateway.circuit(circuit).ok()?)?;
            return Some(("FT", format!("the circuit is in alarm: {}", alarm.name())));
        }
    };
    if let UpState::Failed { cause } = stats.up {
        return Some(("FT", format!("the UP Initialisation failed with cause {cause}")));
    }
    match ipbcp::handshake(gateway, id).ok()? {
        Handshake::Failed(failure @ Failure::Timeout) => Some(("FT", ipbcp::explain(&failure))),
        Handshake::Failed(failure) => Some(("IW", ipbcp::explain(&failure))),
        _ => None,
    }
}

pub(super) fn alarm(gateway: &Gateway<impl Backend>, circuit: &Circuit) -> Option<Defect> {
    gateway.circuit_stats(circuit).alarms.iter().next()
}

fn cause(general: &str, text: &str) -> Vec<Item> {
    vec![Item::pair("Generalcause", general), Item::pair("Failurecause", Word::Quoted(text.into()))]
}

/// The ServiceChange for an RTP termination that something else has ended. A timeslot lives on in
/// the null context, and so gets none.
pub(super) fn loss(name: &Name, member: &Member) -> Option<Item> {
    let services = services(Token::Forced, "905 Termination taken out of service");
    let command =
        Item::pair(Token::ServiceChange, name).with([Item::new(Token::Services).with(services)]);
    let action = Item::pair(Token::Context, member.call.0).with([command]);
    matches!(member.id, TerminationId::Bearer(_)).then_some(action)
}

/// `None` unless the controller has asked for the event.
fn notify(
    gateway: &Gateway<impl Backend>,
    name: &Name,
    member: &Member,
    event: &str,
    parameters: Vec<Item>,
) -> Option<Item> {
    let events = member.setup.events.as_ref().filter(|events| events.names.contains(&event))?;
    let stamped = format!("{}:{event}", timestamp(gateway.backend().wall_clock()));
    let observed = Item::pair(Token::ObservedEvents, events.request_id)
        .with([Item::new(stamped).with(parameters)]);
    let command = Item::pair(Token::Notify, name).with([observed]);
    Some(Item::pair(Token::Context, member.call.0).with([command]))
}
