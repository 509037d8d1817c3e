//! Whether a call's media flows, and how well. It is worked out when asked, from the workers' figures.

use nbgw_engine::{BearerStats, Nanos};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Backend, Call, Gateway, Termination, TerminationStats};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Media {
    /// None is expected, or not yet.
    Idle,
    Flowing,
    /// That of some terminations does not get through.
    OneWay,
    /// That of no termination gets through.
    Silent,
}

impl Media {
    pub const ALL: [Self; 4] = [Self::Idle, Self::Flowing, Self::OneWay, Self::Silent];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Flowing => "flowing",
            Self::OneWay => "one_way",
            Self::Silent => "silent",
        }
    }

    pub const fn is_fault(self) -> bool {
        matches!(self, Self::OneWay | Self::Silent)
    }
}

/// A call's figures over its present terminations.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Impairments {
    pub packets_lost: u64,
    /// Of the termination that has lost the greatest part of its packets, from 0 to 1.
    pub loss_ratio: f64,
    /// Of the termination that has most.
    pub jitter_ms: f64,
    pub slips: u64,
}

impl<B: Backend> Gateway<B> {
    pub fn media(&self, call: &Call) -> Media {
        let sources =
            (0..call.terminations.len()).filter(|at| is_expected(&call.terminations[*at]));
        let (mut flows, mut fails) = (false, false);
        let mut is_dropped = self.mismatch(call).is_some();
        for source in sources {
            if self.is_unusable(&call.terminations[source]) {
                is_dropped = true;
            } else {
                *(if self.gets_through(call, source) { &mut flows } else { &mut fails }) = true;
            }
        }
        match (flows, is_dropped || fails && !self.is_settling(call)) {
            (false, false) => Media::Idle,
            (true, false) => Media::Flowing,
            (true, true) => Media::OneWay,
            (false, true) => Media::Silent,
        }
    }

    /// Whether media is expected from the termination, and none comes.
    pub(crate) fn is_silent(&self, call: &Call, termination: &Termination) -> bool {
        is_expected(termination) && !self.is_settling(call) && self.is_unheard(termination)
    }

    pub(crate) fn impairments(&self, call: &Call) -> Impairments {
        let mut all = Impairments::default();
        for termination in &call.terminations {
            match self.stats(termination.id()) {
                TerminationStats::Bearer(stats) => {
                    let jitter_ms = f64::from(stats.jitter) / f64::from(termination.clock_khz());
                    all.packets_lost += u64::from(stats.packets_lost);
                    all.loss_ratio = all.loss_ratio.max(loss_ratio(&stats));
                    all.jitter_ms = all.jitter_ms.max(jitter_ms);
                    all.slips += u64::from(stats.slips);
                }
                TerminationStats::Channel(stats) => all.slips += u64::from(stats.slips),
            }
        }
        all
    }

    /// Media can arrive and still go nowhere, as when a UP is never initialised.
    fn gets_through(&self, call: &Call, from: usize) -> bool {
        let source = &call.terminations[from];
        let is_starved = |(to, sink): (usize, &Termination)| {
            let bearer = sink.bearer().filter(|_| source.sinks.contains(&call.way(from, to)));
            bearer.filter(|bearer| bearer.spec.remote.is_some()).is_some_and(|bearer| {
                let stats = self.backend.directory().bearer_stats(bearer.id);
                stats.packets_sent == 0 || self.is_long_ago(stats.last_sent.1)
            })
        };
        !(self.is_unheard(source) || call.terminations.iter().enumerate().any(is_starved))
    }

    /// After a change, the peers have yet to hear of it.
    fn is_settling(&self, call: &Call) -> bool {
        self.backend.now() - call.history.changed < self.media_silence
    }

    /// `then` is on the clock of [`BearerStats::last_received`], and was read before this call.
    pub(super) fn is_long_ago(&self, then: u32) -> bool {
        let samples = (self.backend.now().samples() as u32).wrapping_sub(then);
        Nanos(u64::from(samples) * Nanos::SAMPLE.0) >= self.media_silence
    }
}

/// It has a peer, and somewhere for that peer's media to go.
fn is_expected(termination: &Termination) -> bool {
    !termination.sinks.is_empty() && termination.has_peer()
}

fn loss_ratio(stats: &BearerStats) -> f64 {
    let lost = f64::from(stats.packets_lost);
    lost / (lost + f64::from(stats.packets_received)).max(1.0)
}
