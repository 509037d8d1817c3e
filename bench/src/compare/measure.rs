//! The measurements that a comparison makes on one rig.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::results::{Capacity, Cost, Limit, Setup};
use super::search::{Length, Reading, search, search_above, step_down};
use crate::host::{self, Theft};
use crate::latency::Percentiles;
use crate::report::number;
use crate::rig::{Rig, Setting};
use crate::subject::Kind;
use crate::trial::{Outcome, Plan};

/// A frame that comes this much later than the playout delay is of no use to a call.
const PATIENCE: Duration = Duration::from_millis(100);
const PROBE_SECONDS: f64 = 0.5;
/// A probe is too short to overflow a buffer, but a backlog shows in its median delay.
const BACKLOG: Duration = Duration::from_millis(20);
/// From a load that was not carried to the next: the share that was delivered, within these bounds.
const STEP_DOWN: RangeInclusive<f64> = 0.9..=0.97;
/// The chances that a run for latency or set-up has to lose no frame.
const CHANCES: u32 = 3;
/// New calls are released after each round. Were they all to stay, their circuits would double the
/// load that the set-up is measured beside.
const SETUP_ROUNDS: u32 = 5;
/// A run of the set-up test lasts long enough to set up and release so many calls a second.
const SLOWEST_CHURN: f64 = 1700.0;

/// Time to spend on runs that say more of the hypervisor than of the subject.
struct Retries(Duration);

impl Retries {
    /// Repeats `measure`, which also gives the share of its time that was stolen, while that is
    /// too much and there is time for it.
    fn undisturbed<T>(&mut self, mut measure: impl FnMut() -> Result<(f64, T)>) -> Result<T> {
        loop {
            let start = Instant::now();
            let (stolen, measured) = measure()?;
            if !self.allow(stolen, start.elapsed()) {
                return Ok(measured);
            }
        }
    }

    /// As a trial has, an undisturbed run has its chances to pass. Also gives how many failed.
    fn lossless<T>(
        &mut self,
        mut measure: impl FnMut() -> Result<(f64, T)>,
        passed: impl Fn(&T) -> bool,
    ) -> Result<(T, u32)> {
        let mut failures = 0;
        loop {
            let measured = self.undisturbed(&mut measure)?;
            failures += u32::from(!passed(&measured));
            if passed(&measured) || failures == CHANCES {
                return Ok((measured, failures));
            }
        }
    }

    /// Whether to repeat a run that took so long.
    fn allow(&mut self, stolen: f64, taken: Duration) -> bool {
        let is_allowed = stolen > Theft::SERIOUS && !self.0.is_zero();
        if is_allowed {
            self.0 = self.0.saturating_sub(taken);
        }
        is_allowed
    }
}

pub(super) struct Bench {
    pub rig: Rig,
    pub kind: Kind,
    pub trial_seconds: f64,
    pub verbose: bool,
    /// Whether the last run may have left a backlog.
    pub overloaded: bool,
    /// For each measurement.
    pub retry_time: Duration,
    /// In any run so far, overloaded ones too.
    pub frames_corrupt: u64,
}

impl Bench {
    /// `ceiling` is the reason why the rig's `max_calls` is no higher. `None` if no more are
    /// carried than are `known` to be.
    pub(super) fn capacity(
        &mut self,
        ceiling: Limit,
        known: Option<u32>,
    ) -> Result<Option<Capacity>> {
        let mut retries = Retries(self.retry_time);
        let (scenario, most) = (self.rig.setting.scenario, self.rig.setting.max_calls);
        let mut confirmed = None;
        let run = |calls, length| {
            let is_trial = length == Length::Trial;
            let seconds = self.trial_seconds.min(if is_trial { f64::MAX } else { PROBE_SECONDS });
            let is_carried = |bench: &Self, outcome: &Outcome| {
                if is_trial { outcome.passed() } else { !bench.overloaded }
            };
            let outcome = retries.undisturbed(|| {
                let outcome = self.run(calls, plan(seconds, true))?;
                // What was carried in spite of the hypervisor stands.
                Ok((if is_carried(self, &outcome) { 0.0 } else { outcome.stolen }, outcome))
            })?;
            let carried = is_carried(self, &outcome);
            let reading = if carried {
                Reading::Carried { cpu: outcome.cpu }
            } else {
                Reading::Failed(blame(&outcome))
            };
            confirmed = (carried && is_trial).then_some(outcome);
            Ok(reading)
        };
        let (_, limit) = match known {
            Some(known) => search_above(known, most, run)?,
            None => search(scenario.light_load, most, run)?,
        };
        ensure!(confirmed.is_some() || known.is_some(), "not even one call was carried");
        Ok(confirmed.map(|outcome| Capacity {
            scenario: scenario.name,
            like_for_like: !scenario.multiplexed,
            limited_by: limit.unwrap_or(ceiling),
            cost: self.cost_of(&outcome),
            frames_sent: outcome.frames_sent,
            frames_lost: outcome.frames_lost,
            frames_corrupt: self.frames_corrupt,
        }))
    }

    /// Sets `calls` up, and leaves them without media for a while.
    pub(super) fn stand(&mut self, calls: u32, time: Duration) -> Result<()> {
        self.set_calls(calls.max(1))?;
        self.rig.generator.serve_during(|| std::thread::sleep(time));
        Ok(())
    }

    /// Carries `calls`, or as many as the rig can hold, beside so many rivals for the core.
    pub(super) fn cost(&mut self, calls: u32, seconds: f64, rivals: u8) -> Result<Cost> {
        let Setting { max_calls, cores, .. } = self.rig.setting;
        let mut retries = Retries(self.retry_time);
        let outcome = host::beside_rivals(cores.subject, rivals, || {
            retries
                .undisturbed(|| self.run_noting_theft(calls.min(max_calls), plan(seconds, false)))
        });
        Ok(self.cost_of(&outcome?))
    }

    /// Carries `calls`, or as many fewer as the subject can just now.
    pub(super) fn cost_at_most(&mut self, calls: u32, seconds: f64) -> Result<Cost> {
        step_down(calls, |calls| {
            let mut cost = self.cost(calls, seconds, 0)?;
            // As in a search, one stall does not condemn a load.
            if self.overloaded {
                cost = self.cost(calls, seconds, 0)?;
            }
            let share = cost.delivered_share.max(*STEP_DOWN.start()).min(*STEP_DOWN.end());
            Ok(if self.overloaded && calls > 1 { Continue(share) } else { Break(cost) })
        })
    }

    /// Also gives how many runs lost frames.
    pub(super) fn delay(&mut self, calls: u32, seconds: f64) -> Result<(Outcome, u32)> {
        let plan = Plan { sliced: true, ..plan(seconds, false) };
        Retries(self.retry_time).lossless(|| self.run_noting_theft(calls, plan), Outcome::passed)
    }

    /// Times the set-up of `new_calls`, one request each, while `standing_calls` carry traffic.
    pub(super) fn setup(&mut self, standing_calls: u32, new_calls: u32) -> Result<Setup> {
        let mut retries = Retries(self.retry_time);
        let once = || self.setup_once(standing_calls, new_calls);
        Ok(retries.lossless(once, |setup| setup.frames_lost == 0)?.0)
    }

    fn setup_once(&mut self, standing_calls: u32, new_calls: u32) -> Result<(f64, Setup)> {
        self.set_calls(standing_calls)?;
        let calls =
            self.rig.describe(standing_calls..standing_calls + new_calls.div_ceil(SETUP_ROUNDS));
        let seconds = (f64::from(new_calls) / SLOWEST_CHURN).max(PROBE_SECONDS);
        let (outcome, taken) = self.rig.trial_beside(plan(seconds, false), |subject| {
            let mut taken = Duration::ZERO;
            for _ in 0..SETUP_ROUNDS {
                subject.prepare(&calls)?;
                let start = Instant::now();
                subject.add(&calls)?;
                taken += start.elapsed();
                subject.truncate(standing_calls)?;
            }
            Ok(taken)
        })?;
        let new_calls = SETUP_ROUNDS * calls.len() as u32;
        self.overloaded = !outcome.passed();
        let setup = Setup {
            standing_calls,
            new_calls,
            calls_per_second: f64::from(new_calls) / taken.as_secs_f64(),
            frames_lost: outcome.frames_lost + outcome.frames_corrupt,
        };
        Ok((outcome.stolen, setup))
    }

    fn run_noting_theft(&mut self, calls: u32, plan: Plan) -> Result<(f64, Outcome)> {
        self.run(calls, plan).map(|outcome| (outcome.stolen, outcome))
    }

    fn run(&mut self, calls: u32, plan: Plan) -> Result<Outcome> {
        self.set_calls(calls.max(1))?;
        let outcome = self.rig.trial(plan, |_| {})?;
        self.frames_corrupt += outcome.frames_corrupt;
        let median = Duration::from_nanos(outcome.end_to_end.value_at_quantile(0.5));
        self.overloaded = !outcome.passed() || median > self.rig.playout() + BACKLOG;
        if self.verbose {
            eprintln!("    {}", describe(calls, &outcome));
        }
        Ok(outcome)
    }

    /// Also clears away what an overload left, which would spoil the next run.
    fn set_calls(&mut self, calls: u32) -> Result<()> {
        let overloaded = std::mem::take(&mut self.overloaded);
        // rtpengine stops reading a socket for good once its queue has been long.
        if overloaded && self.kind.uses_sockets() && !self.rig.setting.scenario.multiplexed {
            self.rig.set_calls(0, |_| {})?;
        }
        self.rig.set_calls(calls, |_| {})?;
        if overloaded { self.rig.rest() } else { Ok(()) }
    }

    fn cost_of(&self, outcome: &Outcome) -> Cost {
        Cost {
            subject: self.kind,
            calls: self.rig.calls,
            cpu: outcome.cpu,
            packets_per_second: outcome.packet_rate_received,
            cpu_ns_per_packet: outcome.cpu * 1e9 / outcome.packet_rate_received,
            most_cpu: outcome.cpu,
            delivered_share: outcome.packet_rate_received / outcome.packet_rate_sent,
            stolen_share: outcome.stolen,
        }
    }
}

fn plan(seconds: f64, give_up: bool) -> Plan {
    Plan { seconds, patience: PATIENCE, give_up, nap: false, fault: None, sliced: false }
}

fn blame(failure: &Outcome) -> Limit {
    match failure.generator_limited {
        _ if failure.stolen > Theft::SERIOUS => Limit::Hypervisor,
        true => Limit::Generator,
        false => Limit::Subject,
    }
}

fn describe(calls: u32, outcome: &Outcome) -> String {
    let Percentiles { p50, max, .. } = Percentiles::of(&outcome.end_to_end);
    format!(
        "{} {:>7} calls, {:>5.2} s: CPU {}, stolen {:.0}%, lost {}, {} corrupt, delay {} to {}{}",
        if outcome.passed() { "pass" } else { "fail" },
        number::count(calls),
        outcome.seconds,
        number::percent(outcome.cpu),
        outcome.stolen * 100.0,
        number::percent(outcome.loss()),
        outcome.frames_corrupt,
        number::micros(p50),
        number::micros(max),
        if outcome.generator_limited { ", generator behind" } else { "" },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_has_three_chances_and_its_failures_are_counted() {
        let lossless = |losses: [u8; 4]| {
            let mut losses = losses.into_iter();
            let run = || Ok((0.0, losses.next().unwrap()));
            Retries(Duration::ZERO).lossless(run, |lost| *lost == 0).unwrap()
        };
        assert_eq!(
            [[0, 1, 1, 1], [5, 0, 1, 1], [5, 6, 7, 0]].map(lossless),
            [(0, 0), (0, 1), (7, 3)]
        );
    }

    #[test]
    fn only_disturbed_runs_are_repeated_and_only_for_so_long() {
        let mut retries = Retries(Duration::from_secs(15));
        let repeated = [0.01, 0.3, 0.05, 0.3, 0.3]
            .map(|stolen| retries.allow(stolen, Duration::from_secs(10)));
        assert_eq!(repeated, [false, true, false, true, false]);
    }
}
