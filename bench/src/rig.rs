//! A subject and the generator, joined by a topology and holding some number of calls.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use crate::far::FarEnds;
use crate::generator::Generator;
use crate::host::{self, Cores};
use crate::interrupt;
use crate::scenario::Scenario;
use crate::site::{Side, Site};
use crate::subject::{Call, Inside, Kind, Launch, Subject};
use crate::topology::Topology;

/// Calls set up at a time, so that negotiation goes on beside the set-up of later ones.
const CHUNK: usize = 2000;
/// Without any call finishing its negotiation. It outlasts the longest RTCP interval.
const NEGOTIATION_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Setting {
    pub scenario: &'static Scenario,
    pub cores: Cores,
    pub jitter_ms: u32,
    pub busy_poll: bool,
    pub max_calls: u32,
}

pub(crate) struct Rig {
    pub setting: Setting,
    pub subject: Box<dyn Subject>,
    pub generator: Generator,
    pub topology: Topology,
    pub calls: u32,
}

impl Rig {
    /// Starts a subject of this `kind`, with no calls.
    pub(crate) fn start(kind: Kind, topology: Topology, setting: Setting) -> Result<Self> {
        let Setting { cores, busy_poll, max_calls, .. } = setting;
        let first_call = &call(setting.scenario, &far_ends(&topology, &setting)?, 0);
        let transcoding_jitter_ms = setting.scenario.transcodes().then_some(setting.jitter_ms);
        let launch = Launch {
            topology: &topology,
            cores,
            max_calls,
            busy_poll,
            transcoding_jitter_ms,
            first_call,
        };
        Self::around(kind.start(&launch)?, topology, setting)
    }

    pub(crate) fn around(
        subject: Box<dyn Subject>,
        topology: Topology,
        setting: Setting,
    ) -> Result<Self> {
        if setting.scenario.transcodes() {
            crate::far::amr()?;
        }
        host::pin(setting.cores.generator)?;
        let mut generator = Generator::new(&topology, far_ends(&topology, &setting)?)?;
        generator.loses_one_in = setting.scenario.loses_one_in;
        Ok(Self { setting, subject, generator, topology, calls: 0 })
    }

    /// What the subject would be asked for these calls.
    pub(crate) fn describe(&self, calls: Range<u32>) -> Vec<Call> {
        calls.map(|number| call(self.setting.scenario, &self.generator.ends, number)).collect()
    }

    /// Adds or releases calls, and waits until all have negotiated.
    pub(crate) fn set_calls(&mut self, calls: u32, mut progress: impl FnMut(u32)) -> Result<()> {
        let Generator { ends, link, .. } = &mut self.generator;
        ends.iter_mut().try_for_each(|end| end.resize(calls, link))?;
        if calls < self.calls {
            self.generator.serve_during(|| self.subject.truncate(calls))?;
        }
        for first in (self.calls..calls).step_by(CHUNK) {
            interrupt::check()?;
            progress(first);
            let chunk = self.describe(first..calls.min(first + CHUNK as u32));
            let addresses = self.generator.serve_during(|| self.subject.add(&chunk))?;
            for (number, addresses) in (first..).zip(addresses) {
                let ends = self.generator.ends.iter_mut();
                ends.zip(addresses).for_each(|(end, address)| end.connect(number, address));
            }
        }
        self.calls = calls;
        self.negotiate()
    }

    fn negotiate(&mut self) -> Result<()> {
        let (mut fewest, mut since) = (usize::MAX, Instant::now());
        while fewest > 0 {
            interrupt::check()?;
            self.generator.poll(self.generator.now_ns(), None, true);
            if self.generator.negotiating < fewest {
                (fewest, since) = (self.generator.negotiating, Instant::now());
            }
            ensure!(
                since.elapsed() < NEGOTIATION_PATIENCE,
                "{fewest} bearers got no RTCP Multiplexing packet or no Initialisation ACK: check \
                 that the gateway's networks have a mux_port, and that it can reach the generator"
            );
        }
        Ok(())
    }

    pub(crate) fn inside(&mut self) -> Result<Inside> {
        self.generator.serve_during(|| self.subject.inside())
    }

    /// The delay that the gateway adds on purpose, in its jitter buffers.
    pub(crate) fn playout(&self) -> Duration {
        let has_circuit =
            self.generator.ends.iter().any(|end| end.termination(0).circuit.is_some());
        let buffered = has_circuit || self.setting.scenario.transcodes();
        Duration::from_millis(if buffered { self.setting.jitter_ms.into() } else { 0 })
    }
}

pub(crate) fn far_ends(topology: &Topology, setting: &Setting) -> Result<FarEnds> {
    let site = |side| Site {
        side,
        lanes: topology.lanes(side).into(),
        peers: topology.peers(),
        calls: setting.max_calls,
        jitter_ms: setting.jitter_ms,
    };
    (setting.scenario.far_ends)(Side::BOTH.map(site))
}

pub(crate) fn call(scenario: &Scenario, ends: &FarEnds, number: u32) -> Call {
    let terminations = ends.each_ref().map(|end| end.termination(number));
    let mut json = json!({ "terminations": [terminations[0].json, terminations[1].json] });
    (scenario.complete_call)(&mut json);
    Call { number, terminations, json }
}
