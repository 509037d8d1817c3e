//! TerminationIDs: `ROOT`, `rtp/NUMBER` and `tdm/CIRCUIT/TIMESLOT`, and their wildcards.

use std::fmt;

use nbgw_engine::TerminationId;
use nbgw_model::{Backend, Circuit, Gateway};
use nbgw_wire::ids::{Timeslot, Timeslots};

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
        self.circuits(gateway, None).flat_map(self.timeslots_of())
    }

    /// The circuits after the one named `after` that may have such timeslots.
    pub(super) fn circuits<'a>(
        &'a self,
        gateway: &'a Gateway<impl Backend>,
        after: Option<&'a str>,
    ) -> impl Iterator<Item = &'a Circuit> {
        let (start, is_whole) = self.circuit_level();
        // The usual spellings are looked up, which saves a walk through thousands of circuits.
        let usual = is_whole.then(|| {
            gateway.circuit(&start.replace('_', "-")).or_else(|_| gateway.circuit(start)).ok()
        });
        let usual = usual.flatten();
        let walks = usual.is_none() && self.numbers().next().is_some();
        let others = walks.then(|| gateway.circuits(after)).into_iter().flatten();
        let usual = usual.filter(|circuit| Some(circuit.name()) > after);
        usual.into_iter().chain(others).filter(move |circuit| {
            let compared = if is_whole { usize::MAX } else { start.len() };
            start.chars().eq(spell(circuit.name()).take(compared))
        })
    }

    /// Gives those of a circuit's timeslots that have this name, for one of [`Self::circuits`].
    pub(super) fn timeslots_of<'a>(&self) -> impl Fn(&'a Circuit) -> Vec<Physical<'a>> + use<'a> {
        let numbers: Timeslots = self.numbers().collect();
        move |circuit| {
            let level: String = spell(circuit.name()).collect();
            let wanted = circuit.spec().timeslots.iter().filter(|slot| numbers.contains(*slot));
            let physical =
                |timeslot| Physical { name: Self::timeslot(&level, timeslot), circuit, timeslot };
            wanted.map(physical).collect()
        }
    }

    /// How a circuit's name must start, and whether that is all of it.
    fn circuit_level(&self) -> (&str, bool) {
        let level = self.0.split('/').nth(1).unwrap_or("*");
        level.strip_suffix(['*', '$']).map_or((level, true), |start| (start, false))
    }

    /// The timeslots that match, on any circuit that does.
    fn numbers(&self) -> impl Iterator<Item = Timeslot> {
        let given = self.0.split('/').nth(2).and_then(|level| level.parse::<u8>().ok());
        let all = given.map_or(1..=31, |number| number..=number).filter_map(Timeslot::new);
        all.filter(|slot| self.matches(&Self::timeslot(self.circuit_level().0, *slot)))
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
