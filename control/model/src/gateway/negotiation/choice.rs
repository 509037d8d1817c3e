//! The cheapest formats for a call: first what joins untouched, then repacking, then transcoding.

use std::ops::Add;

use nbgw_engine::{Codec, TerminationId};

use super::Options;
use crate::gateway::draft::Draft;
use crate::gateway::fmtp::ASSUMED;
use crate::gateway::join::{Join, join};
use crate::gateway::topology::Topology;
use crate::{Backend, Gateway, TerminationType, UpMode};

/// What speaks against a choice, the gravest first.
#[derive(Clone, Copy)]
enum Flaw {
    /// A transcoder that cannot be had. It fails a change that isolating the two would not.
    NoTranscoder,
    Refused,
    /// Speech that is not the codec of a UP table.
    Misfit,
    /// Another format than one that is firm.
    Unsettled,
    Transcoded,
    Repacked,
    /// A packing that the peer has not stated.
    Assumed,
    /// Another format than the one in force.
    Changed,
    /// One for each place down its list.
    Rank,
}

/// How often a choice has each flaw. One grave flaw outweighs any number of lesser ones.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost([u16; Flaw::Rank as usize + 1]);

impl Cost {
    fn with(mut self, flaw: Flaw, count: impl Into<u16>) -> Self {
        self.0[flaw as usize] += count.into();
        self
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|flaw| self.0[flaw] + other.0[flaw]))
    }
}

/// The costs of a call, by position and then by option.
struct Costs {
    alone: Vec<Vec<Cost>>,
    /// For each two positions that are linked, by the option of the first and then of the second.
    links: Vec<([usize; 2], Vec<Vec<Cost>>)>,
}

impl<B: Backend> Gateway<B> {
    /// One draft of each termination. Whether they can be joined is still to be checked.
    pub(in crate::gateway) fn choose(
        &self,
        mut call: Vec<Options>,
        topology: Topology,
        has_data: bool,
    ) -> Vec<Draft> {
        let mut picks = vec![0; call.len()];
        if call.iter().any(|options| options.drafts.len() > 1) {
            let is_data = has_data
                || call.iter().any(|it| it.first().request.mode == Some(UpMode::Transparent));
            picks = self.costs(&call, topology, is_data).cheapest();
        }
        call.iter_mut().zip(picks).map(|(options, pick)| options.drafts.swap_remove(pick)).collect()
    }

    fn costs(&self, call: &[Options], topology: Topology, is_data: bool) -> Costs {
        // In a data call, Iu carries whatever the others do.
        let counts =
            |at: usize| !(is_data && call[at].first().request.kind == Some(TerminationType::Iu));
        let pairs = (0..call.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        let linked = pairs.filter(|&[a, b]| topology.links_pair(a, b) && counts(a) && counts(b));
        let of_link = |[a, b]: [usize; 2]| {
            let row =
                |one| call[b].drafts.iter().map(|other| self.cost_of_join(one, other)).collect();
            ([a, b], call[a].drafts.iter().map(row).collect())
        };
        let alone = |options: &Options| {
            let cost = |(rank, draft): (u16, &Draft)| {
                let keys = &draft.request;
                let changes = options.standing.as_ref().is_some_and(|it| !keys.has_format_of(it));
                Cost::default()
                    .with(
                        Flaw::Refused,
                        is_data && matches!(draft.codec, Codec::Speech(_) | Codec::Relayed { .. }),
                    )
                    .with(Flaw::Misfit, self.misfits(draft, draft))
                    .with(Flaw::Unsettled, changes && options.is_firm)
                    .with(
                        Flaw::Assumed,
                        keys.fmtp.as_ref().is_some_and(|it| it.starts_with(ASSUMED)),
                    )
                    // A peer cannot tell what its SDUs are taken for, and relaying suits any table.
                    .with(Flaw::Changed, changes && draft.codec != Codec::Sdus)
                    .with(Flaw::Rank, rank)
            };
            (0..).zip(&options.drafts).map(cost).collect()
        };
        Costs { alone: call.iter().map(alone).collect(), links: linked.map(of_link).collect() }
    }

    fn cost_of_join(&self, a: &Draft, b: &Draft) -> Cost {
        let flaw = match join(a, b) {
            Join::Untouched => return Cost::default(),
            Join::Repacked if self.misfits(a, b) || self.misfits(b, a) => Flaw::Misfit,
            Join::Repacked => Flaw::Repacked,
            Join::Transcoded if self.may_transcode(a, b) => Flaw::Transcoded,
            Join::Transcoded => Flaw::NoTranscoder,
            Join::Refused(..) => Flaw::Refused,
        };
        Cost::default().with(flaw, true)
    }

    /// Whether `up` has been initialised for a codec that `speech` does not have.
    fn misfits(&self, up: &Draft, speech: &Draft) -> bool {
        let (Some(TerminationId::Bearer(id)), Codec::Speech(format)) =
            (up.existing.filter(|_| up.has_up()), speech.codec)
        else {
            return false;
        };
        let family = self.backend.directory().bearer_stats(id).family;
        family.is_some_and(|family| (family.modes() & format.modes).is_empty())
    }
}

impl Costs {
    /// Each option is tried as the one that the rest must fit. For two terminations that finds the
    /// best there is. For more it may not, but the work has a bound.
    fn cheapest(&self) -> Vec<usize> {
        let anchors = self
            .alone
            .iter()
            .enumerate()
            .flat_map(|(at, all)| (0..all.len()).map(move |pick| (at, pick)));
        let favourites =
            self.alone.iter().map(|all| (0..all.len()).min_by_key(|pick| all[*pick])).collect();
        let tries = [favourites].into_iter().chain(anchors.map(|anchor| self.around(anchor)));
        let total = |picks: &Vec<Option<usize>>| {
            let of_one = |at: usize| self.beside(at, picks[at].unwrap_or(0), &picks[..at]);
            (0..picks.len()).map(of_one).fold(Cost::default(), Add::add)
        };
        tries.min_by_key(total).into_iter().flatten().flatten().collect()
    }

    fn around(&self, (anchor, pick): (usize, usize)) -> Vec<Option<usize>> {
        let mut picks = vec![None; self.alone.len()];
        picks[anchor] = Some(pick);
        for at in (0..picks.len()).filter(|at| *at != anchor) {
            picks[at] = (0..self.alone[at].len()).min_by_key(|pick| self.beside(at, *pick, &picks));
        }
        picks
    }

    /// The cost of one option, with its links to those that are `picked`.
    fn beside(&self, at: usize, pick: usize, picked: &[Option<usize>]) -> Cost {
        let of_link = |([a, b], costs): &([usize; 2], Vec<Vec<Cost>>)| match at {
            _ if at == *a => Some(costs[pick][(*picked.get(*b)?)?]),
            _ if at == *b => Some(costs[(*picked.get(*a)?)?][pick]),
            _ => None,
        };
        self.links.iter().filter_map(of_link).fold(self.alone[at][pick], Add::add)
    }
}
