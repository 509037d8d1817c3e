//! TerminationIDs: `ROOT`, `rtp/NUMBER` and `tdm/CIRCUIT/TIMESLOT`, and their wildcards.

use std::fmt;

use nbgw_engine::TerminationId;
use nbgw_model::{Backend, Circuit, Gateway};
use nbgw_wire::ids::Timeslot;

use super::text::Word;

/// Twice what RFC 3525 B.2 allows, since a circuit's name alone can fill that.
const MAX_NAME_OCTETS: usize = 128;

/// A TerminationID in lower case, as the text encoding ignores case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Name(String);

impl Name {
    pub(super) fn read(word: &Word) -> Option<Self> {
        let Word::Bare(text) = word else { return None };
        let allowed = |c: char| c.is_ascii_alphanumeric() || "/*_$@-.".contains(c);
        let starts_well = text.starts_with(|c: char| c.is_ascii_alphabetic() || "*$".contains(c));
        (starts_well && text.len() <= MAX_NAME_OCTETS && text.chars().all(allowed))
            .then(|| Self(text.to_ascii_lowercase()))
    }

    pub(super) fn ephemeral(number: u64) -> Self {
        Self(format!("rtp/{number}"))
    }

    pub(super) fn ephemeral_number(&self) -> Option<u64> {
        self.0.strip_prefix("rtp/")?.parse().ok()
    }

    fn timeslot(circuit: &str, timeslot: Timeslot) -> Self {
        Self(format!("tdm/{circuit}/{}", timeslot.get()))
    }

    pub(super) fn is_root(&self) -> bool {
        self.0 == "root"
    }

    /// Whether it has the ALL wildcard.
    pub(super) fn is_wildcard(&self) -> bool {
        self.0.contains('*')
    }

    /// Whether it has the CHOOSE wildcard.
    pub(super) fn is_choice(&self) -> bool {
        self.0.contains('$')
    }

    /// Whether it asks for a new RTP termination.
    pub(super) fn chooses_ephemeral(&self) -> bool {
        matches!(&*self.0, "$" | "rtp/$")
    }

    /// RFC 3525 B.1. A wildcard ends a level and stands for the rest of it; the last one also
    /// stands for all the levels below.
    pub(super) fn matches(&self, name: &Self) -> bool {
        let (mut patterns, mut levels) = (self.0.split('/').peekable(), name.0.split('/'));
        while let Some(pattern) = patterns.next() {
            let Some(level) = levels.next() else { return false };
            match pattern.strip_suffix(['*', '$']) {
                Some(start) if !level.starts_with(start) => return false,
                Some(_) if patterns.peek().is_none() => return true,
                None if pattern != level => return false,
                _ => {}
            }
        }
        levels.next().is_none()
    }

    /// The timeslots of this name, which may have wildcards, whether in a call or not.
    pub(super) fn timeslots<'a>(
        &'a self,
        gateway: &'a Gateway<impl Backend>,
    ) -> impl Iterator<Item = Physical<'a>> {
        let literal = |index| self.0.split('/').nth(index).filter(|it| !it.ends_with(['*', '$']));
        let (level, number) = (literal(1), literal(2).map(str::parse::<u8>));
        // The usual spellings are looked up, which saves a walk through thousands of circuits.
        let usual = level.and_then(|level| {
            gateway.circuit(&level.replace('_', "-")).or_else(|_| gateway.circuit(level)).ok()
        });
        let others = usual.is_none().then(|| gateway.circuits(None)).into_iter().flatten();
        let circuits = usual.into_iter().chain(others).filter(move |circuit| {
            level.is_none_or(|level| level.chars().eq(spell(circuit.name())))
        });
        let number = number.and_then(Result::ok);
        let all = circuits.flat_map(move |circuit| {
            let level: String = spell(circuit.name()).collect();
            let timeslots = circuit.spec().timeslots.iter();
            let wanted = timeslots.filter(move |slot| number.is_none_or(|it| it == slot.get()));
            wanted.map(move |timeslot| Physical {
                name: Self::timeslot(&level, timeslot),
                circuit,
                timeslot,
            })
        });
        all.filter(|physical| self.matches(&physical.name))
    }
}

/// A circuit's name in the characters that a TerminationID may have.
fn spell(circuit: &str) -> impl Iterator<Item = char> {
    circuit.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' })
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_root() { "ROOT" } else { &self.0 })
    }
}

impl From<&Name> for Word {
    fn from(name: &Name) -> Self {
        Self::Bare(name.to_string())
    }
}

/// A physical termination.
pub(super) struct Physical<'a> {
    pub name: Name,
    pub circuit: &'a Circuit,
    pub timeslot: Timeslot,
}

impl Physical<'_> {
    pub(super) fn id(&self) -> TerminationId {
        self.circuit.termination(self.timeslot)
    }
}
