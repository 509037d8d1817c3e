//! Finds the most calls that a subject carries: short probes locate the limit, and full trials
//! confirm it.

use std::ops::ControlFlow::{self, Break, Continue};

use anyhow::Result;

use super::results::Limit;

/// Probes stop when the limit is known to within this share.
const RESOLUTION: f64 = 0.03;
/// CPU use grows more slowly than load, as batches grow, so a step is never smaller than this.
const GROWTH: std::ops::RangeInclusive<f64> = 1.4..=6.0;
/// One stall can spoil a probe, so a load fails only when this many do. Twice as many are
/// tried while the hypervisor is to blame.
const PROBES: usize = 2;
const TRIALS: usize = 3;
/// The first step down from a load that no trial confirmed. Each further one is half as large again.
const FIRST_RETREAT: f64 = 0.04;
/// A further search goes on only if a probe carries this share more than is known.
const WORTH_FINDING: f64 = 0.08;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Length {
    Probe,
    Trial,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Reading {
    Carried { cpu: f64 },
    Failed(Limit),
}

struct Search<F> {
    run: F,
    /// What failed the lightest load that was not carried.
    limit: Option<Limit>,
}

/// The calls that the last run carried, or 0, and what stopped more if any load failed.
pub(super) fn search(
    start: u32,
    most: u32,
    run: impl FnMut(u32, Length) -> Result<Reading>,
) -> Result<(u32, Option<Limit>)> {
    let mut search = Search { run, limit: None };
    let located = search.locate(0, start.min(most), most)?.max(1);
    search.confirm(located, 0, most)
}

/// As [`search`], for a load clearly above one that is `known` to be carried. 0 if there is none.
pub(super) fn search_above(
    known: u32,
    most: u32,
    run: impl FnMut(u32, Length) -> Result<Reading>,
) -> Result<(u32, Option<Limit>)> {
    let mut search = Search { run, limit: None };
    let above = |share: f64| most.min((f64::from(known) * (1.0 + share)).ceil() as u32);
    let start = above(WORTH_FINDING);
    if start == known || search.attempt(start, Length::Probe)?.is_none() {
        return Ok((0, None));
    }
    let located = search.locate(start, above(*GROWTH.start() - 1.0), most)?;
    search.confirm(located, known, most)
}

/// Tries ever lighter loads. A try that does not settle it gives the share of its load for the next.
pub(super) fn step_down<T>(
    mut calls: u32,
    mut attempt: impl FnMut(u32) -> Result<ControlFlow<T, f64>>,
) -> Result<T> {
    loop {
        match attempt(calls)? {
            Break(outcome) => return Ok(outcome),
            Continue(share) => calls = (f64::from(calls) * share) as u32,
        }
    }
}

impl<F: FnMut(u32, Length) -> Result<Reading>> Search<F> {
    /// Lowers `calls` until a trial carries them, or gives 0 once they are no more than `floor`.
    fn confirm(mut self, calls: u32, floor: u32, most: u32) -> Result<(u32, Option<Limit>)> {
        let mut retreat = FIRST_RETREAT;
        let calls = step_down(calls, |calls| {
            let is_settled = calls <= floor || self.attempt(calls, Length::Trial)?.is_some();
            let share = 1.0 - retreat;
            retreat = (retreat * 1.5).min(0.5);
            Ok(if is_settled { Break(calls) } else { Continue(share) })
        })?;
        Ok((if calls > floor { calls } else { 0 }, self.limit.filter(|_| calls < most)))
    }

    /// The CPU use of the first run that carries `calls`.
    fn attempt(&mut self, calls: u32, length: Length) -> Result<Option<f64>> {
        let mut failures = Vec::new();
        loop {
            match (self.run)(calls, length)? {
                Reading::Carried { cpu } => return Ok(Some(cpu)),
                Reading::Failed(limit) => failures.push(limit),
            }
            let telling = failures.iter().filter(|limit| **limit != Limit::Hypervisor).count();
            let is_decided = match length {
                Length::Probe => telling == PROBES || failures.len() == 2 * PROBES,
                Length::Trial => failures.len() == TRIALS,
            };
            if is_decided {
                failures.sort();
                self.limit = Some(failures[telling / 2]);
                return Ok(None);
            }
        }
    }

    /// The heaviest load that a probe carries.
    fn locate(&mut self, mut carried: u32, start: u32, most: u32) -> Result<u32> {
        let mut failed = start;
        while let Some(cpu) = self.attempt(failed, Length::Probe)? {
            carried = failed;
            if carried == most {
                return Ok(most);
            }
            let growth = (1.0 / cpu).clamp(*GROWTH.start(), *GROWTH.end());
            failed = most.min((f64::from(carried) * growth).ceil() as u32);
        }
        while f64::from(failed - carried) > (RESOLUTION * f64::from(carried)).max(1.0) {
            let middle = carried.midpoint(failed);
            match self.attempt(middle, Length::Probe)? {
                Some(_) => carried = middle,
                None => failed = middle,
            }
        }
        Ok(carried)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Searches a subject that does what `carries` says, and gives the runs that it took.
    fn simulate(most: u32, mut carries: impl FnMut(u32, Length) -> bool) -> (u32, Vec<Length>) {
        let mut runs = Vec::new();
        let run = |calls, length| {
            runs.push(length);
            let cpu = (f64::from(calls) / 30_000.0).sqrt();
            Ok(if carries(calls, length) {
                Reading::Carried { cpu }
            } else {
                Reading::Failed(Limit::Subject)
            })
        };
        (search(4000, most, run).unwrap().0, runs)
    }

    fn trials(runs: &[Length]) -> usize {
        runs.iter().filter(|length| **length == Length::Trial).count()
    }

    #[test]
    fn a_sharp_limit_takes_one_trial() {
        for limit in [1, 700, 31_000, 90_000] {
            let (found, runs) = simulate(128_000, |calls, _| calls <= limit);
            assert!(found <= limit && f64::from(found) >= 0.97 * f64::from(limit), "{found}");
            assert_eq!(trials(&runs), 1);
        }
    }

    #[test]
    fn a_probe_alone_proves_nothing() {
        let limit = |length| if length == Length::Probe { 30_000 } else { 27_500 };
        let (found, runs) = simulate(128_000, |calls, length| calls <= limit(length));
        assert!((25_500..=27_500).contains(&found), "{found}");
        assert_eq!(trials(&runs) % TRIALS, 1);
    }

    #[test]
    fn a_stall_in_every_other_run_changes_nothing() {
        let mut stalled = false;
        let (found, _) = simulate(128_000, |calls, _| {
            stalled = !stalled;
            !stalled && calls <= 30_000
        });
        assert_eq!(found, simulate(128_000, |calls, _| calls <= 30_000).0);
    }

    #[test]
    fn the_limit_is_what_failed_the_lightest_load() {
        for cause in [Limit::Subject, Limit::Generator, Limit::Hypervisor] {
            let run = |calls, _| match calls {
                ..=1000 => Ok(Reading::Carried { cpu: 0.5 }),
                1001..1100 => Ok(Reading::Failed(cause)),
                _ => Ok(Reading::Failed(Limit::Generator)),
            };
            assert_eq!(search(200, 9000, run).unwrap().1, Some(cause));
            assert_eq!(search(200, 900, run).unwrap(), (900, None));
        }
    }

    #[test]
    fn the_search_ends_at_both_extremes() {
        assert_eq!(simulate(9000, |_, _| true).0, 9000);
        assert_eq!(simulate(9000, |_, _| false).0, 0);
        assert_eq!(simulate(9000, |_, length| length == Length::Probe).0, 0);
    }

    #[test]
    fn a_further_search_finds_only_what_is_clearly_more() {
        let above = |most, by_probe: u32, by_trial: u32| {
            let mut trials = 0;
            let run = |calls, length| {
                trials += u32::from(length == Length::Trial);
                let limit = if length == Length::Trial { by_trial } else { by_probe };
                let failed = Reading::Failed(Limit::Subject);
                Ok(if calls <= limit { Reading::Carried { cpu: 0.9 } } else { failed })
            };
            (search_above(1000, most, run).unwrap().0, trials)
        };
        assert_eq!(above(9000, 1050, 1050), (0, 0));
        assert_eq!(above(1000, 5000, 5000), (0, 0));
        assert_eq!(above(1050, 5000, 5000), (1050, 1));
        assert!((1940..=2000).contains(&above(9000, 2000, 2000).0));
        assert_eq!(above(9000, 2000, 1000).0, 0);
    }
}
