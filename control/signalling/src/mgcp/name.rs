//! Endpoint names (RFC 3435 2.1.2), and the calls that they stand for.

use std::fmt;

use nbgw_model::{Backend, Call, CallId, Circuit, Gateway};
use nbgw_wire::ids::Timeslot;

use super::Server;
use super::label::Label;
use super::message::strip_prefix;
use super::reply::{Code, Outcome};

const BRIDGE_CALL_PREFIX: &str = "mgcp:rtpbridge:";
const MAX_DOMAIN_OCTETS: usize = 255;

/// The local name of one endpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Name {
    Bridge(u32),
    Timeslot(Box<str>, Timeslot),
}

/// What a wildcard covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Group {
    All,
    Bridges,
    Circuits,
    Circuit(Box<str>),
}

/// What a command is addressed to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Target {
    /// Osmocom's endpoint for keepalives.
    Null,
    One(Name),
    /// `*`, which Osmocom also uses in CRCX to mean any.
    AllOf(Group),
    /// `$`.
    AnyOf(Group),
}

impl Target {
    /// The one endpoint of a command that takes no wildcard.
    pub(super) fn one(self) -> Outcome<Name> {
        match self {
            Self::One(name) => Ok(name),
            Self::Null => Code::NO_RESOURCES.refuse("the null endpoint has no connections"),
            _ => Code::UNSUPPORTED_FUNCTIONALITY.refuse("the command cannot take this wildcard"),
        }
    }
}

impl Server {
    pub(super) fn target(&self, gateway: &Gateway<impl Backend>, text: &str) -> Outcome<Target> {
        let (local, domain) = text.split_once('@').unwrap_or((text, ""));
        let ours = self.settings.domain.as_deref();
        if !is_domain(domain) || ours.is_some_and(|ours| !ours.eq_ignore_ascii_case(domain)) {
            let cause = format!("{text} is not in the domain {}", ours.unwrap_or("of a gateway"));
            return Code::UNKNOWN_ENDPOINT.refuse(cause);
        }
        let target = match strip_prefix(local, "ds/") {
            Some(rest) => timeslots(gateway, rest),
            None if local.eq_ignore_ascii_case("null") => Some(Target::Null),
            None if local == "*" => Some(Target::AllOf(Group::All)),
            // The prefix is left out by MSCs that name their endpoints by circuit number.
            None => self.bridges(strip_prefix(local, "rtpbridge/").unwrap_or(local)),
        };
        target
            .ok_or_else(|| Code::UNKNOWN_ENDPOINT.because(format!("there is no endpoint {local}")))
    }

    fn bridges(&self, term: &str) -> Option<Target> {
        let number = hexadecimal(term).filter(|n| (1..=self.settings.endpoints).contains(n));
        wildcard(term, Group::Bridges).or(number.map(|number| Target::One(Name::Bridge(number))))
    }
}

/// Reads `CIRCUIT/SLOT`, or osmo-mgw's `CIRCUIT/s-SLOT/su64-0`.
fn timeslots(gateway: &Gateway<impl Backend>, text: &str) -> Option<Target> {
    let Some((circuit, term)) = text.split_once('/') else {
        return wildcard(text, Group::Circuits);
    };
    let in_any_case = || gateway.circuits(None).find(|c| c.name().eq_ignore_ascii_case(circuit));
    let circuit = gateway.circuit(circuit).ok().or_else(in_any_case)?;
    if let Some(target) = wildcard(term, Group::Circuit(circuit.name().into())) {
        return Some(target);
    }
    let number = match term.split_once('/') {
        Some((slot, rate)) if rate.eq_ignore_ascii_case("su64-0") => strip_prefix(slot, "s-")?,
        _ => term,
    };
    let timeslot = Timeslot::new(number.parse().ok()?)?;
    let name = Name::Timeslot(circuit.name().into(), timeslot);
    circuit.spec().timeslots.contains(timeslot).then_some(Target::One(name))
}

fn wildcard(term: &str, group: Group) -> Option<Target> {
    match term {
        "*" => Some(Target::AllOf(group)),
        "$" => Some(Target::AnyOf(group)),
        _ => None,
    }
}

/// Any case, and any number of leading zeros.
pub(super) fn hexadecimal(text: &str) -> Option<u32> {
    u32::from_str_radix(text, 16).ok().filter(|_| !text.starts_with('+'))
}

/// A host name, or an address in brackets (RFC 3435 appendix A).
pub(super) fn is_domain(text: &str) -> bool {
    let allowed = |octet: u8| octet.is_ascii_alphanumeric() || b"-_.:[]#".contains(&octet);
    (1..=MAX_DOMAIN_OCTETS).contains(&text.len()) && text.bytes().all(allowed)
}

impl Name {
    /// The endpoint that a call is, if it is one.
    pub(super) fn of_call(call: &Call) -> Option<Self> {
        call.terminations().iter().find_map(Label::of)?;
        if let Some(number) = call.name().and_then(|name| name.strip_prefix(BRIDGE_CALL_PREFIX)) {
            return hexadecimal(number).map(Self::Bridge);
        }
        call.terminations().iter().find_map(|termination| {
            let request = termination.request();
            let timeslot = Timeslot::new(request.timeslot?.try_into().ok()?)?;
            Some(Self::Timeslot(request.circuit.clone()?, timeslot))
        })
    }

    /// What `nbgw calls` shows. A timeslot is found without it, so there it may be too long to be.
    pub(super) fn call_name(&self) -> Option<Box<str>> {
        let name = match self {
            Self::Bridge(number) => format!("{BRIDGE_CALL_PREFIX}{number:x}"),
            Self::Timeslot(circuit, timeslot) => format!("mgcp:ds:{circuit}:{}", timeslot.get()),
        };
        nbgw_model::input::check_name(&name).is_ok().then(|| name.into())
    }

    /// The call that holds the endpoint. For a timeslot, that may be one of another front end.
    pub(super) fn holder(&self, gateway: &Gateway<impl Backend>) -> Option<CallId> {
        match self {
            Self::Bridge(_) => gateway.find_call(&self.call_name()?).ok(),
            Self::Timeslot(circuit, timeslot) => {
                gateway.call_of(gateway.circuit(circuit).ok()?.termination(*timeslot))
            }
        }
    }

    /// The whole name, in the domain of the endpoint that was `asked` for.
    pub(super) fn in_domain_of(&self, asked: &str) -> String {
        format!("{self}@{}", asked.split_once('@').unwrap_or_default().1)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bridge(number) => write!(f, "rtpbridge/{number:x}"),
            Self::Timeslot(circuit, timeslot) => write!(f, "ds/{circuit}/{}", timeslot.get()),
        }
    }
}

impl Group {
    /// The endpoints of the group that have connections.
    pub(super) fn in_use(&self, gateway: &Gateway<impl Backend>) -> impl Iterator<Item = Name> {
        gateway.calls(None).filter_map(|(_, call)| Name::of_call(call)).filter(|n| self.covers(n))
    }

    /// The same for bridges alone, which are found without a look at every call.
    pub(super) fn bridges(&self, gateway: &Gateway<impl Backend>) -> impl Iterator<Item = Name> {
        let calls = self.covers(&Name::Bridge(1)).then(|| gateway.calls_named(BRIDGE_CALL_PREFIX));
        calls.into_iter().flatten().filter_map(|(_, call)| Name::of_call(call))
    }

    /// The timeslots of the group, in use or not, on the circuits that are `wanted`.
    pub(super) fn timeslots(
        &self,
        gateway: &Gateway<impl Backend>,
        wanted: impl Fn(&Circuit) -> bool,
    ) -> impl Iterator<Item = Name> {
        let circuits =
            gateway.circuits(None).filter(move |it| self.covers_circuit(it.name()) && wanted(it));
        circuits.flat_map(|circuit| {
            circuit.spec().timeslots.iter().map(|slot| Name::Timeslot(circuit.name().into(), slot))
        })
    }

    pub(super) fn covers(&self, name: &Name) -> bool {
        match name {
            Name::Bridge(_) => matches!(self, Self::All | Self::Bridges),
            Name::Timeslot(circuit, _) => self.covers_circuit(circuit),
        }
    }

    fn covers_circuit(&self, circuit: &str) -> bool {
        match self {
            Self::All | Self::Circuits => true,
            Self::Bridges => false,
            Self::Circuit(name) => **name == *circuit,
        }
    }
}
