//! `nbgw bench overload`: twice the packets that the gateway can take, the second after, and the
//! admission that keeps calls from ever adding up to that.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::Value;

use super::admission::{self, Admitted};
use super::{Common, carry_during, is_flat, mebibytes, nbgw, verifying};
use crate::report::number;
use crate::rig::Rig;
use crate::scenario::RELAY;
use crate::subject::Nbgw;
use crate::{arguments, host};

const FIRST_CALLS: u32 = 100;
const MOST_CALLS: u32 = 2500;
const OVERLOAD: f64 = 2.0;
const PROBE_SECONDS: f64 = 0.5;
const ASKING_INTERVAL: Duration = Duration::from_millis(100);
/// With a trial's own warm-up, its count starts within a second of the overload's end.
const RECOVERY: Duration = Duration::from_millis(600);
/// The load afterwards, as a share of the capacity.
const LIGHT_LOAD: f64 = 0.2;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// How long the overload lasts
    #[arg(long, value_name = "S", default_value = "5", value_parser = arguments::parse_seconds)]
    seconds: f64,
    /// Threads that spin on the gateway's core, so that one generator can outrun it
    #[arg(long, value_name = "N", default_value = "6", value_parser = clap::value_parser!(u8).range(0..=16))]
    rivals: u8,
    #[command(flatten)]
    common: Common,
}

#[derive(Serialize)]
struct Flood {
    packets_offered: u64,
    packets_taken: u64,
    drops: BTreeMap<String, u64>,
    answers: u32,
    slowest_answer_ms: f64,
    rss_bytes_before: u64,
    rss_bytes_after: u64,
}

#[derive(Serialize)]
struct Results {
    io: Option<String>,
    calls: u32,
    seconds: f64,
    /// Packets offered for each that the gateway took.
    overload: f64,
    #[serde(flatten)]
    flood: Flood,
    /// From the overload's end until the count of the light load began.
    recovery_ms: f64,
    calls_afterwards: u32,
    frames_lost: u64,
    frames_corrupt: u64,
    admission: Option<Admitted>,
    passed: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut stage = options.common.start(&RELAY, MOST_CALLS)?;
    let cores = stage.rig.setting.cores;
    let core = cores.subject;
    let mut results =
        host::beside_rivals(core, options.rivals, || measure(&mut stage.rig, options.seconds))?;
    stage = options.common.start_with(&RELAY, MOST_CALLS, cores, Nbgw::admit_by_load)?;
    let capacity = f64::from(results.calls) / results.overload;
    let admitted =
        host::beside_rivals(core, options.rivals, || admission::fill(&mut stage.rig, capacity))?;
    results.passed &= admitted.passed;
    results.admission = Some(admitted);
    options.common.print(&results, &results.rows())?;
    ensure!(results.passed, "the gateway did not ride the overload out");
    Ok(())
}

fn measure(rig: &mut Rig, seconds: f64) -> Result<Results> {
    let mut calls = FIRST_CALLS;
    loop {
        rig.set_calls(calls, |_| {})?;
        let overload = flood(rig, PROBE_SECONDS)?.overload();
        // A probe also counts what the rings take in, which a long flood hardly does.
        if overload >= OVERLOAD {
            break;
        }
        ensure!(
            calls < MOST_CALLS,
            "the generator cannot offer twice what the gateway takes: raise --rivals"
        );
        let growth = if overload < 1.1 { 1.6 } else { (OVERLOAD / overload).max(1.1) };
        calls = ((f64::from(calls) * growth) as u32).min(MOST_CALLS);
    }
    let flood = flood(rig, seconds)?;
    let ended = Instant::now();
    rig.calls = ((f64::from(calls) / flood.overload() * LIGHT_LOAD) as u32).max(1);
    let mut traffic = rig.generator.start(rig.calls, false);
    carry_during(&mut rig.generator, &mut traffic, || std::thread::sleep(RECOVERY));
    let mut counting = None;
    let after = rig.trial(verifying(1.0), |_| _ = counting.get_or_insert_with(Instant::now))?;
    let recovery = counting.unwrap_or_else(Instant::now) - ended;
    Ok(Results {
        io: rig.inside()?.io,
        calls,
        seconds,
        overload: flood.overload(),
        recovery_ms: recovery.as_secs_f64() * 1000.0,
        calls_afterwards: rig.calls,
        frames_lost: after.frames_lost,
        frames_corrupt: after.frames_corrupt,
        admission: None,
        passed: after.passed()
            && recovery < Duration::from_secs(1)
            && flood.slowest_answer_ms < 1000.0
            && flood.drops.values().sum::<u64>() > 0
            && is_flat(flood.rss_bytes_before, flood.rss_bytes_after),
        flood,
    })
}

/// Offers the packets of all calls, and meanwhile asks for the status.
fn flood(rig: &mut Rig, seconds: f64) -> Result<Flood> {
    let (generator, gateway) = (&mut rig.generator, nbgw(&mut rig.subject));
    let mut traffic = generator.start(rig.calls, false);
    // The rings fill first.
    let before = carry_during(generator, &mut traffic, || {
        std::thread::sleep(Duration::from_millis(300));
        gateway.status()
    })?;
    let (offered, rss_bytes_before) = (traffic.packets_sent, gateway.rss_bytes()?);
    let (after, answers, slowest) =
        carry_during(generator, &mut traffic, || ask(gateway, seconds))?;
    let grown = |pointer: &str| {
        let [before, after] = [&before, &after].map(|status| status.pointer(pointer)?.as_u64());
        after.unwrap_or(0).saturating_sub(before.unwrap_or(0))
    };
    let reasons = after["drops"].as_object().into_iter().flat_map(|drops| drops.keys());
    let drops = reasons.map(|reason| (reason.clone(), grown(&format!("/drops/{reason}"))));
    Ok(Flood {
        packets_offered: traffic.packets_sent - offered,
        packets_taken: grown("/totals/packets_received"),
        drops: drops.filter(|(_, count)| *count > 0).collect(),
        answers,
        slowest_answer_ms: slowest.as_secs_f64() * 1000.0,
        rss_bytes_before,
        rss_bytes_after: gateway.rss_bytes()?,
    })
}

/// The last status, how many there were, and the longest that one took.
fn ask(gateway: &mut Nbgw, seconds: f64) -> Result<(Value, u32, Duration)> {
    let (start, mut answers, mut slowest) = (Instant::now(), 0, Duration::ZERO);
    loop {
        std::thread::sleep(ASKING_INTERVAL);
        let asked = Instant::now();
        let status = gateway.status()?;
        (answers, slowest) = (answers + 1, slowest.max(asked.elapsed()));
        if start.elapsed().as_secs_f64() >= seconds {
            return Ok((status, answers, slowest));
        }
    }
}

impl Flood {
    fn overload(&self) -> f64 {
        self.packets_offered as f64 / self.packets_taken.max(1) as f64
    }
}

impl Results {
    fn rows(&self) -> Vec<(&str, String)> {
        let Self { flood, seconds, calls_afterwards, frames_lost, frames_corrupt, .. } = self;
        let [offered, taken] = [flood.packets_offered, flood.packets_taken].map(number::count);
        let drops =
            flood.drops.iter().map(|(reason, count)| format!("{} {reason}", number::count(*count)));
        let [slowest, recovery] =
            [flood.slowest_answer_ms, self.recovery_ms].map(|ms| number::micros(ms * 1000.0));
        let [before, after] = [flood.rss_bytes_before, flood.rss_bytes_after].map(mebibytes);
        let io = self.io.as_deref().unwrap_or("?");
        vec![
            (
                "Load",
                format!("{} relayed calls on {io} for {seconds} s", number::count(self.calls)),
            ),
            (
                "Packets",
                format!("{offered} offered, {taken} taken: {:.2} times capacity", self.overload),
            ),
            ("Drops counted", drops.collect::<Vec<_>>().join(", ")),
            ("Control", format!("{} answers, the slowest in {slowest}", flood.answers)),
            ("Memory", format!("{before} before, {after} after")),
            (
                "Afterwards",
                format!(
                    "from {recovery} on, {calls_afterwards} calls: {frames_lost} frames lost, {frames_corrupt} corrupt"
                ),
            ),
            ("Admission", self.admission.as_ref().map(Admitted::describe).unwrap_or_default()),
        ]
    }
}
