//! The descriptors that replies return (RFC 3525 7.2.5 and 7.2.6).

use std::borrow::Cow;

use nbgw_engine::{BearerStats, Nanos, TerminationId};
use nbgw_model::{
    Backend, Bearer, Circuit, Gateway, MAX_TERMINATIONS, Termination, TerminationStats,
};

use super::contexts::Member;
use super::descriptors::Setup;
use super::fault::{Code, Outcome};
use super::names::Physical;
use super::packages::{self, Class, Part};
use super::properties::MODES;
use super::text::{Body, Item, Token};
use super::{events, request};
use crate::sdp::Side;

const AUDIT_ITEMS: [Token; 10] = [
    Token::Media,
    Token::Events,
    Token::Signals,
    Token::Statistics,
    Token::Packages,
    Token::ObservedEvents,
    Token::EventBuffer,
    Token::DigitMap,
    Token::Modem,
    Token::Mux,
];

/// What is audited: ROOT, a termination in a context, or a timeslot in the null context.
pub(super) struct Subject<'a> {
    pub class: Class,
    pub id: Option<TerminationId>,
    pub setup: Cow<'a, Setup>,
    /// When it joined its context.
    since: Option<Nanos>,
    idle_circuit: Option<&'a Circuit>,
}

impl<'a> Subject<'a> {
    pub(super) fn root() -> Self {
        Self {
            class: Class::Root,
            id: None,
            setup: Cow::default(),
            since: None,
            idle_circuit: None,
        }
    }

    pub(super) fn of(member: &'a Member) -> Self {
        let (id, since) = (Some(member.id), Some(member.since));
        let setup = Cow::Borrowed(&member.setup);
        Self { class: member.class(), id, setup, since, idle_circuit: None }
    }

    pub(super) fn idle(slot: &Physical<'a>, setup: Option<&'a Setup>) -> Self {
        let (id, idle_circuit) = (Some(slot.id()), Some(slot.circuit));
        let setup = setup.map(Cow::Borrowed).unwrap_or_default();
        Self { class: Class::Physical, id, setup, since: None, idle_circuit }
    }

    fn termination<'g>(&self, gateway: &'g Gateway<impl Backend>) -> Option<&'g Termination> {
        gateway.termination(self.id?).ok()
    }

    /// Local or Remote.
    pub(super) fn descriptor(&self, gateway: &Gateway<impl Backend>, token: Token) -> Option<Item> {
        let side = if token == Token::Local { Side::Local } else { Side::Remote };
        let text = self.setup.properties.reserve.describe(gateway, self.id?, side)?;
        Some(Item { body: Body::Octets(text), ..Item::new(token) })
    }

    fn stream(&self, items: impl IntoIterator<Item = Item>) -> Item {
        Item::pair(Token::Stream, self.setup.stream.unwrap_or(1)).with(items)
    }
}

/// The items of an Audit descriptor, each once.
pub(super) fn read(descriptor: &Item) -> Outcome<Vec<Token>> {
    let asked = request::tokens(descriptor, &AUDIT_ITEMS);
    let asked = asked.ok_or_else(|| Code::UnknownDescriptor.because("this cannot be audited"))?;
    Ok(AUDIT_ITEMS.into_iter().filter(|token| asked.contains(token)).collect())
}

pub(super) fn values(
    gateway: &Gateway<impl Backend>,
    subject: &Subject<'_>,
    asked: &[Token],
) -> Vec<Item> {
    let value = |token: &Token| match (token, &subject.setup.events) {
        (Token::Media, _) => Item::new(*token).with(media(gateway, subject)),
        (Token::Statistics, _) => Item::new(*token).with(statistics(gateway, subject)),
        (Token::Packages, _) => Item::new(*token)
            .with(packages::names(subject.class).map(|name| Item::new(format!("{name}-1")))),
        (Token::Events, Some(events)) if !events.names.is_empty() => {
            Item::pair(*token, events.request_id).with(events.names.iter().map(|n| Item::new(*n)))
        }
        _ => Item::new(*token),
    };
    asked.iter().map(value).filter(is_returned).collect()
}

pub(super) fn capabilities(subject: &Subject<'_>, asked: &[Token]) -> Vec<Item> {
    let all = |part| packages::items(subject.class, part).map(Item::new);
    let capability = |token: &Token| match token {
        Token::Events if subject.class != Class::Root => {
            Item::pair(*token, "*").with(all(Part::Event))
        }
        Token::Signals => Item::new(*token).with(all(Part::Signal)),
        Token::Statistics => Item::new(*token).with(all(Part::Statistic)),
        _ => Item::new(*token),
    };
    asked.iter().map(capability).filter(is_returned).collect()
}

/// An empty descriptor is left out, as decoders disagree on how most are written.
fn is_returned(descriptor: &Item) -> bool {
    !descriptor.is_word() || descriptor.is(Token::Events)
}

/// A Media descriptor with only what the gateway has chosen.
pub(super) fn chosen(
    gateway: &Gateway<impl Backend>,
    subject: &Subject<'_>,
    with_remote: bool,
) -> Option<Item> {
    let local = subject.descriptor(gateway, Token::Local)?;
    let remote = with_remote.then(|| subject.descriptor(gateway, Token::Remote)).flatten();
    Some(Item::new(Token::Media).with([subject.stream([local].into_iter().chain(remote))]))
}

fn media(gateway: &Gateway<impl Backend>, subject: &Subject<'_>) -> Vec<Item> {
    let termination = subject.termination(gateway);
    let circuit = termination.and_then(|t| gateway.circuit(t.request().circuit.as_deref()?).ok());
    let alarm = circuit.or(subject.idle_circuit).and_then(|it| events::alarm(gateway, it));
    let service = if alarm.is_some() { Token::OutOfService } else { Token::InService };
    let mut state = vec![Item::pair(Token::ServiceStates, service)];
    if subject.class == Class::Root {
        state.extend(root_properties(gateway));
        return vec![Item::new(Token::TerminationState).with(state)];
    }
    let properties = &subject.setup.properties;
    let mode = MODES.into_iter().find(|(_, mode)| *mode == properties.mode());
    let mode = mode.map(|(token, _)| Item::pair(Token::Mode, token));
    let control = mode.into_iter().chain(properties.given.iter().cloned());
    let mut stream = vec![Item::new(Token::LocalControl).with(control)];
    stream.extend(
        [Token::Local, Token::Remote]
            .into_iter()
            .filter_map(|token| subject.descriptor(gateway, token)),
    );
    vec![Item::new(Token::TerminationState).with(state), subject.stream(stream)]
}

/// Each context holds at least one port or one timeslot.
fn root_properties(gateway: &Gateway<impl Backend>) -> [Item; 2] {
    let ports = gateway.networks().iter().map(|net| net.ports.end().0 - net.ports.start().0);
    let blocks = ports.map(|span| usize::from(span).div_ceil(2));
    let timeslots = gateway.circuits(None).map(|circuit| circuit.spec().timeslots.count());
    [
        Item::pair("root/maxNumberOfContexts", blocks.chain(timeslots).sum::<usize>().to_string()),
        Item::pair("root/maxTerminationsPerContext", MAX_TERMINATIONS.to_string()),
    ]
}

/// RFC 3525 E.11.4 and E.12.4.
fn statistics(gateway: &Gateway<impl Backend>, subject: &Subject<'_>) -> Vec<Item> {
    let (Some(id), Some(since)) = (subject.id, subject.since) else { return Vec::new() };
    let millis = (gateway.backend().now() - since).0 / 1_000_000;
    let mut items = vec![Item::pair("nt/dur", millis.to_string())];
    let bearer = subject.termination(gateway).and_then(Termination::bearer);
    if let (TerminationStats::Bearer(stats), Some(bearer)) = (gateway.stats(id), bearer) {
        items.extend(rtp_statistics(bearer, &stats));
    }
    items
}

fn rtp_statistics(bearer: &Bearer, stats: &BearerStats) -> impl Iterator<Item = Item> {
    let lost = f64::from(stats.packets_lost);
    let expected = (lost + f64::from(stats.packets_received)).max(1.0);
    // Half the round trip, from units of 2^-16 s to those of the RTP timestamp.
    let round_trip = bearer.session.as_ref().and_then(|rtcp| rtcp.peer_report()?.round_trip);
    let delay =
        round_trip.map(|time| (u64::from(time) * u64::from(bearer.spec().clock_khz()) * 500) >> 16);
    let known = [
        Item::pair("nt/os", stats.octets_sent.to_string()),
        Item::pair("nt/or", stats.octets_received.to_string()),
        Item::pair("rtp/ps", stats.packets_sent),
        Item::pair("rtp/pr", stats.packets_received),
        Item::pair("rtp/pl", format!("{:.2}", 100.0 * lost / expected)),
        Item::pair("rtp/jit", stats.jitter),
    ];
    known.into_iter().chain(delay.map(|ticks| Item::pair("rtp/delay", ticks.to_string())))
}
