//! The result of `nbgw bench`. Its fields are those of `--json`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::number;
use crate::host::{Machine, SERIOUS_THEFT};
use crate::latency::{END_TO_END, GENERATOR_LATENESS, Latency, Percentiles};
use crate::rig::Rig;
use crate::scenario::{self, Scenario};
use crate::subject::Inside;
use crate::trial::Outcome;

#[derive(Debug, Serialize)]
pub(crate) struct Summary {
    pub passed: bool,
    pub scenario: &'static str,
    pub io: String,
    pub link: String,
    pub calls: u32,
    pub seconds: f64,
    /// The playout delay; 0 where the scenario has no jitter buffer.
    pub jitter_ms: u64,
    pub frames_sent: u64,
    pub frames_lost: u64,
    pub frames_corrupt: u64,
    pub slips: u64,
    pub packets_in_per_second: u64,
    pub packets_out_per_second: u64,
    pub gateway_cpu_seconds: f64,
    #[serde(flatten)]
    pub transcoding: Option<CodecCost>,
    pub gateway_peak_rss_bytes: Option<u64>,
    pub gateway_drops: BTreeMap<String, u64>,
    pub generator_limited: bool,
    pub stolen_share: f64,
    pub latency_us: BTreeMap<String, Percentiles>,
    pub machine: Machine,
    #[serde(skip)]
    pub description: &'static str,
    /// Those that hold something, in the order that they are shown.
    #[serde(skip)]
    pub histograms: Vec<(String, Latency)>,
}

/// What transcoding costs, beside the same frames in the codec alone.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct CodecCost {
    bare_codec_cpu_seconds: f64,
    /// Of the codec threads: buffers, G.711, rings and waking, as well as the codec.
    codec_cost_ratio: f64,
    /// Of the whole process, with the packet I/O that a call needs whether transcoded or not.
    gateway_cost_ratio: f64,
}

impl CodecCost {
    /// From the CPU seconds that it takes to encode one frame and decode another.
    pub(crate) fn new(summary: &Summary, bare: f64, on_threads: f64) -> Self {
        let bare_codec_cpu_seconds = bare * summary.frames_sent as f64 / 2.0;
        Self {
            bare_codec_cpu_seconds,
            codec_cost_ratio: on_threads / bare,
            gateway_cost_ratio: summary.gateway_cpu_seconds / bare_codec_cpu_seconds,
        }
    }
}

impl Summary {
    pub(crate) fn new(rig: &Rig, outcome: Outcome, inside: Inside) -> Self {
        let passed = outcome.passed();
        let mut histograms = vec![(END_TO_END.to_owned(), outcome.end_to_end)];
        histograms.extend(inside.latency);
        histograms.push((GENERATOR_LATENESS.into(), outcome.generator_lateness));
        let percentiles =
            |(name, latency): &(String, Latency)| (name.clone(), Percentiles::of(latency));
        let latency_us = histograms.iter().map(percentiles).collect();
        histograms.retain(|(_, latency)| !latency.is_empty());
        Self {
            passed,
            scenario: rig.setting.scenario.name,
            io: inside.io.unwrap_or_default(),
            link: rig.topology.describe(),
            calls: rig.calls,
            seconds: outcome.seconds,
            jitter_ms: rig.playout().as_millis() as u64,
            frames_sent: outcome.frames_sent,
            frames_lost: outcome.frames_lost,
            frames_corrupt: outcome.frames_corrupt,
            slips: outcome.slips,
            packets_in_per_second: outcome.packet_rate_sent as u64,
            packets_out_per_second: outcome.packet_rate_received as u64,
            gateway_cpu_seconds: outcome.cpu * outcome.seconds,
            transcoding: None,
            gateway_peak_rss_bytes: inside.peak_rss_bytes,
            gateway_drops: inside.drops.into_iter().filter(|(_, count)| *count > 0).collect(),
            generator_limited: outcome.generator_limited,
            stolen_share: outcome.stolen,
            latency_us,
            machine: Machine::this(),
            description: rig.setting.scenario.summary,
            histograms,
        }
    }

    pub(super) fn cpu(&self) -> String {
        number::percent(self.gateway_cpu_seconds / self.seconds)
    }

    pub(super) fn cpu_per_frame(&self) -> String {
        number::nanos(self.gateway_cpu_seconds * 1e9 / self.frames_sent as f64)
    }

    pub(super) fn loss(&self) -> String {
        number::percent(self.frames_lost as f64 / self.frames_sent as f64)
    }

    pub(super) fn memory(&self) -> Option<String> {
        let mebibytes = self.gateway_peak_rss_bytes? as f64 / f64::from(1 << 20);
        Some(format!("{} MiB", number::figure(mebibytes)))
    }

    /// The verdict's reason and, after a failure, what may explain it.
    pub(super) fn findings(&self) -> Vec<String> {
        let allowed =
            scenario::named(self.scenario).map_or(0.0, |it| (it.allowed_loss * 100.0) as f32);
        let mut findings = vec![match (self.frames_corrupt, self.frames_lost) {
            (0, 0) if scenario::named(self.scenario).is_some_and(Scenario::transcodes) => {
                "Every frame arrived, and sounded like its source.".into()
            }
            (0, 0) => "Every frame arrived, and every octet was right.".into(),
            (0, _) if self.passed => {
                format!("No frame was corrupt, and at most {allowed}% were lost.")
            }
            (0, _) => format!("{} of frames were lost; {allowed}% may be.", self.loss()),
            (1, _) => "A frame was corrupt.".into(),
            (corrupt, _) => format!("{} frames were corrupt.", number::count(corrupt)),
        }];
        if let Some(cost) = self.transcoding.filter(|_| self.passed) {
            let bare = number::percent(cost.bare_codec_cpu_seconds / self.seconds);
            findings.push(format!(
                "The bare codec calls take {bare} of one core. Transcoding took {:.2} times that, \
                 and the whole gateway {:.2} times.",
                cost.codec_cost_ratio, cost.gateway_cost_ratio
            ));
        }
        if self.generator_limited {
            findings.push(
                "The generator could not keep up, so this is not the gateway's limit.".into(),
            );
        }
        if self.stolen_share > SERIOUS_THEFT {
            let share = number::percent(self.stolen_share);
            findings.push(format!("The hypervisor kept a core from running {share} of the time."));
        }
        if self.passed {
            return findings;
        }
        let stall_us = self.latency_us.iter().filter(|(name, _)| *name != END_TO_END);
        let stall_us = stall_us.map(|(_, latency)| latency.max).fold(0.0, f64::max);
        if self.jitter_ms > 0 && stall_us > self.jitter_ms as f64 * 500.0 {
            let (stall, jitter) = (number::micros(stall_us), self.jitter_ms);
            findings.push(format!(
                "Packets were held up for {stall}, with {jitter} ms of jitter buffer: \
                 use fewer --calls, a quieter machine or a larger --jitter-ms."
            ));
        }
        if !self.gateway_drops.is_empty() {
            let drop =
                |(reason, count): (&String, &u64)| format!("{reason} {}", number::count(*count));
            let drops: Vec<_> = self.gateway_drops.iter().map(drop).collect();
            findings.push(format!("The gateway counted these drops: {}.", drops.join(", ")));
        }
        findings
    }
}
