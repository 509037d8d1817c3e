//! The measurements. Each starts its subject afresh.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::results::Setup;
use crate::host::Cores;
use crate::rig::{Rig, Setting};
use crate::scenario::{Scenario, TRUNK};
use crate::subject::Kind;
use crate::topology::Topology;
use crate::trial::{Outcome, Plan};

const SETUP_ROUNDS: u32 = 5;
/// Calls set up and released in a second, which the standing calls' traffic must outlast.
const SLOWEST_CHURN: f64 = 2000.0;

/// One subject under one load, and what each round gave.
pub(super) struct Series {
    pub scenario: &'static Scenario,
    pub subject: Kind,
    pub calls: u32,
    pub busy_poll: bool,
    pub rounds: Vec<Outcome>,
}

/// What all measurements have in common.
#[derive(Clone, Copy)]
pub(super) struct Bench {
    pub cores: Cores,
    pub jitter_ms: u32,
}

impl Series {
    pub(super) fn new(scenario: &'static Scenario, subject: Kind, calls: u32) -> Self {
        Self { scenario, subject, calls, busy_poll: false, rounds: Vec::new() }
    }
}

impl Bench {
    /// One round of a series, in which each side pays for its own receiving.
    pub(super) fn turn(self, series: &Series, seconds: f64) -> Result<Outcome> {
        let mut rig = self.start(series, series.calls)?;
        rig.topology.receive_apart(self.cores)?;
        let mut outcome = carry(&mut rig, series.calls, seconds)?;
        // Sound is recognised only after a codec's delay, so the echo's packets are just counted.
        if series.subject == Kind::Echo && series.scenario.transcodes() {
            let lost = 1.0 - outcome.packet_rate_received / outcome.packet_rate_sent;
            outcome.frames_lost = (outcome.frames_sent as f64 * lost) as u64;
        }
        Ok(outcome)
    }

    /// As `nbgw bench` runs it.
    pub(super) fn plain_run(self, series: &Series, seconds: f64) -> Result<Outcome> {
        carry(&mut self.start(series, series.calls)?, series.calls, seconds)
    }

    /// Sets as many calls up and releases them again as there are standing, a fifth at a time.
    pub(super) fn setup(self, standing_calls: u32) -> Result<Setup> {
        let batch = standing_calls.div_ceil(SETUP_ROUNDS);
        let mut rig = self.start(&Series::new(&TRUNK, Kind::NbgwXdp, 0), standing_calls + batch)?;
        rig.set_calls(standing_calls, |_| {})?;
        let calls = rig.describe(standing_calls..standing_calls + batch);
        let seconds = (f64::from(standing_calls) / SLOWEST_CHURN).max(0.5);
        let (outcome, taken) = rig.trial_beside(plan(seconds), |subject| {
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
        let new_calls = SETUP_ROUNDS * batch;
        Ok(Setup {
            standing_calls,
            new_calls,
            calls_per_second: f64::from(new_calls) / taken.as_secs_f64(),
            frames_lost: outcome.frames_lost + outcome.frames_corrupt,
        })
    }

    fn start(self, series: &Series, max_calls: u32) -> Result<Rig> {
        let (Self { cores, jitter_ms }, &Series { scenario, busy_poll, .. }) = (self, series);
        let setting = Setting { scenario, cores, jitter_ms, busy_poll, max_calls };
        Rig::start(series.subject, Topology::veth(max_calls)?, setting)
    }
}

fn carry(rig: &mut Rig, calls: u32, seconds: f64) -> Result<Outcome> {
    rig.set_calls(calls, |_| {})?;
    rig.trial(plan(seconds), |_| {})
}

fn plan(seconds: f64) -> Plan {
    Plan { seconds, patience: Duration::from_millis(200), nap: false, fault: None }
}
