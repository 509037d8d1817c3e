//! The properties of LocalControl and TerminationState, which stand until they are set again.

use nbgw_model::{Delivery, Direction, Init};

use super::data::{self, DataProperties};
use super::fault::{Code, Fault, Outcome};
use super::packages::{self, Class, Part};
use super::reservation::Reserve;
use super::text::{Body, Item, Token, Value, Word, decimal};
use crate::ipbcp::bctp;

/// Values are kept for audits, so they bound the size of a reply.
const MAX_VALUE_OCTETS: usize = 64;

pub(super) const MODES: [(Token, Direction); 5] = [
    (Token::SendReceive, Direction::SendRecv),
    (Token::SendOnly, Direction::SendOnly),
    (Token::ReceiveOnly, Direction::RecvOnly),
    (Token::Inactive, Direction::Inactive),
    (Token::Loopback, Direction::Loopback),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Interface {
    Ran,
    Cn,
}

/// When tunnelled data goes to the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tunnel {
    WithReply,
    AnyTime,
    Never,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Properties {
    pub mode: Option<Direction>,
    pub reserve: Reserve,
    pub jitter_ms: Option<u16>,
    pub echo_cancellation: bool,
    pub realm: Option<String>,
    pub transparent: Option<bool>,
    pub up_versions: Option<Box<[u16]>>,
    pub erroneous_sdus: Option<Delivery>,
    pub interface: Option<Interface>,
    pub init: Option<Init>,
    pub tunnel: Option<Tunnel>,
    pub data: DataProperties,
    /// The package properties as they were given, for audits.
    pub given: Vec<Item>,
}

impl Properties {
    pub(super) fn mode(&self) -> Direction {
        self.mode.unwrap_or(Direction::Inactive)
    }

    /// Whether they ask for the UP protocol.
    pub(super) fn ask_for_up(&self) -> bool {
        self.given.iter().any(|item| item.name.text().starts_with("threegup/"))
            || matches!(self.tunnel, Some(Tunnel::WithReply | Tunnel::AnyTime))
    }

    /// Applies a LocalControl or a TerminationState descriptor.
    pub(super) fn apply(&mut self, class: Class, descriptor: &Item) -> Outcome<()> {
        let (items, of_stream) = (descriptor.items(), descriptor.is(Token::LocalControl));
        for (index, item) in items.iter().enumerate() {
            let name = item.name.text();
            if item.value == Value::None || item.body != Body::None {
                return Err(Code::CommandSyntax.about(name, "expected a property and its value"));
            }
            let same = |other: &Item| match item.token() {
                Some(token) => other.is(token),
                None => other.name.text().eq_ignore_ascii_case(name),
            };
            if items[..index].iter().any(same) {
                return Err(Code::PropertyTwice.about(name, "it comes twice"));
            }
            match (item.token(), of_stream) {
                (Some(Token::Mode), true) => self.mode = Some(mode(item)?),
                (Some(token @ (Token::ReservedValue | Token::ReservedGroup)), true) => {
                    let Reserve { value, group } = &mut self.reserve;
                    let is_on = one_of(item, &[("on", true), ("off", false)])?;
                    *(if token == Token::ReservedValue { value } else { group }) = is_on;
                    self.given.retain(|given| !given.is(token));
                    self.given.extend(is_on.then(|| Item::pair(token, "ON")));
                }
                (Some(Token::ServiceStates), false) => {
                    one_of(item, &[("InService", ()), ("IV", ())])?;
                }
                (Some(Token::Buffer), false) => one_of(item, &[("off", ())])?,
                (Some(_), _) => {
                    return Err(Code::PropertyNotLegal.about(name, "it does not belong here"));
                }
                (None, _) => self.set(packages::find(class, Part::Property, name)?, item)?,
            }
        }
        Ok(())
    }

    fn set(&mut self, name: &'static str, item: &Item) -> Outcome<()> {
        use Delivery::*;
        use Interface::*;
        use Tunnel::*;
        match name {
            "nt/jit" => {
                let ms = item.number().and_then(|ms| ms.try_into().ok());
                self.jitter_ms = Some(ms.ok_or_else(|| unsupported(item, "milliseconds"))?);
            }
            "tdmc/ec" => self.echo_cancellation = one_of(item, &[("on", true), ("off", false)])?,
            // There is no signal processing: samples cross unchanged.
            "tdmc/gain" => one_of(item, &[("0", ())])?,
            "ipdc/realm" => {
                let realm = item.text().ok_or_else(|| unsupported(item, "a network's name"))?;
                self.realm = Some(realm.into());
            }
            "threegup/mode" => {
                self.transparent = Some(numbered(item, &[("Trans", true), ("Supp", false)])?);
            }
            "threegup/upversions" => self.up_versions = Some(up_versions(item)?),
            "threegup/delerrsdu" => {
                let choices = [("Yes", Deliver), ("No", Discard), ("NA", Unchecked)];
                self.erroneous_sdus = Some(numbered(item, &choices)?);
            }
            "threegup/interface" => {
                self.interface = Some(numbered(item, &[("RAN", Ran), ("CN", Cn)])?);
            }
            "threegup/initdir" => {
                self.init = Some(numbered(item, &[("In", Init::In), ("Out", Init::Out)])?);
            }
            "threegcsd/plmnbc" => {
                let hex = item.text().filter(|hex| bctp::octets(hex).is_some());
                self.data.bearer_capability =
                    Some(hex.ok_or_else(|| unsupported(item, "hexadecimal octets"))?.into());
            }
            "threegcsd/gsmchancod" => {
                let coding = item.text().and_then(|hex| data::channel_coding(&bctp::octets(hex)?));
                self.data.coding = Some(coding.ok_or_else(|| {
                    unsupported(item, "the Chosen Channel octet of a data channel")
                })?);
            }
            "threegcsden/bitrate" => {
                self.data.rate = Some(item.number().ok_or_else(|| unsupported(item, "bit/s"))?);
            }
            "bcp/BNCChar" => one_of(item, &[("IP/RTP", ())])?,
            "bt/TunOpt" => {
                let choices = [("1", WithReply), ("2", AnyTime), ("3", Never), ("NO", Never)];
                self.tunnel = Some(one_of(item, &choices)?);
            }
            _ => return Err(Code::ReadOnly.about(name, "it is read-only")),
        }
        if item.value.octets() > MAX_VALUE_OCTETS {
            return Err(unsupported(item, &format!("at most {MAX_VALUE_OCTETS} octets")));
        }
        self.given.retain(|given| given.name.text() != name);
        self.given.push(Item { value: item.value.clone(), ..Item::new(name) });
        Ok(())
    }
}

fn mode(item: &Item) -> Outcome<Direction> {
    let token = item.word().and_then(Word::token);
    let found = MODES.into_iter().find(|(known, _)| Some(*known) == token);
    found.map(|(_, mode)| mode).ok_or_else(|| Code::UnsupportedMode.because("no such stream mode"))
}

fn unsupported(item: &Item, wanted: &str) -> Fault {
    Code::UnsupportedValue.about(item.name.text(), &format!("the gateway takes {wanted}"))
}

fn one_of<T: Copy>(item: &Item, choices: &[(&str, T)]) -> Outcome<T> {
    let text = item.text().unwrap_or_default();
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        unsupported(item, &names.join(" or "))
    })
}

/// An enumeration by its name, or by its number in the binary encoding.
fn numbered<T: Copy>(item: &Item, choices: &[(&str, T)]) -> Outcome<T> {
    let by_number = item.number().and_then(|n| choices.get((n as usize).checked_sub(1)?));
    by_number.map_or_else(|| one_of(item, choices), |(_, value)| Ok(*value))
}

/// Of the 16 versions that a controller may allow, the two that exist.
fn up_versions(item: &Item) -> Outcome<Box<[u16]>> {
    let number = |word: &Word| decimal(word.text()).filter(|version| (1..=16).contains(version));
    let allowed: Option<Vec<u32>> = match &item.value {
        Value::One(word) => number(word).map(|version| vec![version]),
        Value::List(words) | Value::Choice(words) => words.iter().map(number).collect(),
        Value::Range(first, last) => {
            number(first).zip(number(last)).map(|(a, b)| (a..=b).collect())
        }
        Value::None | Value::Unequal(..) => None,
    };
    let allowed = allowed.unwrap_or_default();
    let common: Box<[u16]> = (1..=2).filter(|known| allowed.contains(&u32::from(*known))).collect();
    if common.is_empty() { Err(unsupported(item, "versions 1 and 2")) } else { Ok(common) }
}
