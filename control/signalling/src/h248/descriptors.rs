//! The descriptors of Add, Modify and Move, read and checked before anything changes.

use super::audit;
use super::fault::{Code, Outcome};
use super::packages::{self, Class, Part};
use super::properties::Properties;
use super::text::{Body, Item, Token, Value};
use crate::ipbcp::bctp::Pdu;
use crate::sdp::Description;

/// What a controller has set on a termination, and the call model does not hold.
#[derive(Clone, Debug, Default)]
pub(super) struct Setup {
    /// A termination has one stream, whose id is the first that the controller uses.
    pub stream: Option<u32>,
    pub properties: Properties,
    pub events: Option<Events>,
    /// Whether the last Remote descriptor gave nowhere to send to.
    pub held: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Events {
    pub request_id: u32,
    pub names: Vec<&'static str>,
}

#[derive(Debug)]
pub(super) enum Signal {
    Establish,
    Release,
    Tunnel(Pdu),
}

/// A termination's setup as one command leaves it, and what else the command asks for.
#[derive(Debug, Default)]
pub(super) struct Change {
    pub setup: Setup,
    /// Alternatives, in order of preference.
    pub local: Option<Vec<Description>>,
    pub remote: Option<Vec<Description>>,
    pub signals: Vec<Signal>,
    pub audit: Vec<Token>,
}

impl Change {
    pub(super) fn read(class: Class, setup: Setup, descriptors: &[Item]) -> Outcome<Self> {
        let mut change = Self { setup, ..Self::default() };
        for (token, item) in each_once(descriptors)? {
            match token {
                Token::Media => change.read_media(class, item)?,
                Token::Events => change.setup.events = events(class, item)?,
                Token::Signals => change.signals = signals(class, item)?,
                Token::Audit => change.audit = audit::read(item)?,
                Token::EventBuffer if item.is_word() => {}
                Token::Modem | Token::Mux | Token::DigitMap | Token::EventBuffer => {
                    let name = item.name.text();
                    return Err(Code::UnknownDescriptor.about(name, "it is not supported"));
                }
                _ => return Err(not_legal(item)),
            }
        }
        Ok(change)
    }

    fn read_media(&mut self, class: Class, media: &Item) -> Outcome<()> {
        let items = media.items();
        if items.iter().filter(|item| item.is(Token::Stream)).count() > 1 {
            return Err(Code::NotImplemented.because("a termination has one stream"));
        }
        let has_stream = items.iter().any(|item| item.is(Token::Stream));
        for (token, item) in each_once(items)? {
            match token {
                Token::TerminationState => self.setup.properties.apply(class, item)?,
                Token::Stream => self.read_stream(class, item)?,
                _ if has_stream => return Err(not_legal(item)),
                _ => self.read_stream_part(class, token, item)?,
            }
        }
        Ok(())
    }

    fn read_stream(&mut self, class: Class, stream: &Item) -> Outcome<()> {
        let id = stream.number().filter(|id| *id <= u16::MAX.into());
        let id = id.ok_or_else(|| Code::CommandSyntax.because("expected a StreamID"))?;
        if *self.setup.stream.get_or_insert(id) != id {
            return Err(Code::NotImplemented.because("a termination has one stream"));
        }
        let mut parts = each_once(stream.items())?.into_iter();
        parts.try_for_each(|(token, item)| self.read_stream_part(class, token, item))
    }

    fn read_stream_part(&mut self, class: Class, token: Token, item: &Item) -> Outcome<()> {
        match (token, class) {
            (Token::LocalControl, Class::Ephemeral | Class::Physical) => {
                self.setup.properties.apply(class, item)?;
            }
            (Token::Local, Class::Ephemeral) => self.local = Some(sdp(item)?),
            (Token::Remote, Class::Ephemeral) => self.remote = Some(sdp(item)?),
            _ => return Err(not_legal(item)),
        }
        Ok(())
    }
}

pub(super) fn not_legal(item: &Item) -> super::Fault {
    Code::DescriptorNotLegal.about(item.name.text(), "it does not belong here")
}

fn each_once(items: &[Item]) -> Outcome<Vec<(Token, &Item)>> {
    let mut found: Vec<(Token, &Item)> = Vec::new();
    for item in items {
        let name = item.name.text();
        let unknown = || Code::UnknownDescriptor.about(name, "there is no such descriptor");
        let token = item.token().ok_or_else(unknown)?;
        if found.iter().any(|(earlier, _)| *earlier == token) {
            return Err(Code::DescriptorTwice.about(name, "it comes twice"));
        }
        found.push((token, item));
    }
    Ok(found)
}

fn sdp(item: &Item) -> Outcome<Vec<Description>> {
    let Body::Octets(text) = &item.body else {
        return Err(Code::CommandSyntax.about(item.name.text(), "expected SDP in braces"));
    };
    Description::parse_alternatives(text).map_err(|error| Code::InvalidSdp.because(error.cause))
}

/// `None` for the empty descriptor, which ends all reporting.
fn events(class: Class, descriptor: &Item) -> Outcome<Option<Events>> {
    if descriptor.value == Value::None && descriptor.items().is_empty() {
        return Ok(None);
    }
    let request_id = descriptor.number();
    let request_id =
        request_id.ok_or_else(|| Code::CommandSyntax.because("expected a RequestID"))?;
    let mut names = Vec::new();
    for event in descriptor.items() {
        names.extend(packages::events(class, event.name.text())?);
        // `Type` picks among bearer changes, of which only one happens here.
        check_parameters(event, &[Token::Stream, Token::KeepActive], &["Type"])?;
    }
    names.sort_unstable();
    names.dedup();
    Ok(Some(Events { request_id, names }))
}

fn signals(class: Class, descriptor: &Item) -> Outcome<Vec<Signal>> {
    // All these signals are brief, so a sequential list is the same as its members.
    let members = descriptor.items().iter().flat_map(|item| {
        if item.is(Token::SignalList) { item.items() } else { std::slice::from_ref(item) }
    });
    let signals: Vec<_> = members.map(|item| signal(class, item)).collect::<Outcome<_>>()?;
    let kinds: Vec<_> = signals.iter().map(std::mem::discriminant).collect();
    if (1..kinds.len()).any(|index| kinds[..index].contains(&kinds[index])) {
        return Err(Code::CannotSignal.because("a signal comes twice"));
    }
    Ok(signals)
}

fn signal(class: Class, item: &Item) -> Outcome<Signal> {
    const COMMON: &[Token] =
        &[Token::Stream, Token::SignalType, Token::Duration, Token::KeepActive];
    match packages::find(class, Part::Signal, item.name.text())? {
        "gb/EstBNC" => check_parameters(item, COMMON, &[]).map(|()| Signal::Establish),
        "gb/RelBNC" => check_parameters(item, COMMON, &["Generalcause", "Failurecause"])
            .map(|()| Signal::Release),
        name => {
            check_parameters(item, COMMON, &["BIT"])?;
            let mut parameters = item.items().iter();
            let data = parameters.find(|item| item.name.text().eq_ignore_ascii_case("BIT"));
            let data = data.and_then(Item::text);
            let data = data.ok_or_else(|| Code::MissingParameter.about(name, "BIT is missing"))?;
            Ok(Signal::Tunnel(Pdu::from_hex(data)?))
        }
    }
}

fn check_parameters(owner: &Item, tokens: &[Token], names: &[&str]) -> Outcome<()> {
    let known = |item: &Item| {
        tokens.iter().any(|token| item.is(*token))
            || names.iter().any(|name| name.eq_ignore_ascii_case(item.name.text()))
    };
    match owner.items().iter().find(|item| !known(item)) {
        Some(item) => Err(Code::UnknownParameter.about(item.name.text(), "it is not supported")),
        None => Ok(()),
    }
}
