//! `nbgw bench restart`: `kill -9` under load, and the gap that it leaves in the media.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Common, carry_during, nbgw, verifying};
use crate::far::NANOS_PER_SAMPLE;
use crate::generator::Traffic;
use crate::report::number;
use crate::rig::Rig;
use crate::scenario::TRUNK;
use crate::site::MAX_CALLS;

const CALLS_ON_XDP: u32 = 10_000;
const CALLS_ON_SOCKETS: u32 = 200;
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Trunk calls to carry [default: 10000 on XDP, 200 on sockets]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_CALLS as i64))]
    calls: Option<u32>,
    #[command(flatten)]
    common: Common,
}

#[derive(Serialize)]
struct Results {
    io: Option<String>,
    calls: u32,
    /// With the journal on.
    setups_per_second: f64,
    /// From the kill until the process is gone and the next is started.
    dying_ms: f64,
    /// From that start until the first stream, and the last, is heard again.
    first_stream_ms: f64,
    gap_ms: f64,
    calls_restored: u64,
    bearers_compressing: u64,
    /// In a second of traffic afterwards.
    frames_lost: u64,
    frames_corrupt: u64,
    passed: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let Options { calls, common } = options;
    let calls = calls.unwrap_or(if common.uses_xdp() { CALLS_ON_XDP } else { CALLS_ON_SOCKETS });
    let stage = &mut common.start(&TRUNK, calls)?;
    let rig = &mut stage.rig;
    let setups_per_second = time_setup(rig, calls)?;
    rig.set_calls(calls, |_| {})?;
    let [dying_ms, first_stream_ms, gap_ms] = crash(rig)?.map(|time| time.as_secs_f64() * 1000.0);
    let status = rig.generator.serve_during(|| nbgw(&mut rig.subject).status())?;
    let count = |pointer| status.pointer(pointer).and_then(|it| it.as_u64()).unwrap_or(0);
    let (calls_restored, bearers_compressing) = (count("/calls"), count("/bearers/compressing"));
    let after = rig.trial(verifying(1.0), |_| {})?;
    let results = Results {
        io: rig.inside()?.io,
        calls,
        setups_per_second,
        dying_ms,
        first_stream_ms,
        gap_ms,
        calls_restored,
        bearers_compressing,
        frames_lost: after.frames_lost,
        frames_corrupt: after.frames_corrupt,
        passed: after.passed() && [calls_restored, bearers_compressing] == [u64::from(calls); 2],
    };
    common.print(&results, &results.rows())?;
    ensure!(results.passed, "the calls did not all come back whole");
    Ok(())
}

fn time_setup(rig: &mut Rig, calls: u32) -> Result<f64> {
    let described = rig.describe(0..calls);
    rig.generator.serve_during(|| {
        rig.subject.prepare(&described)?;
        let start = Instant::now();
        rig.subject.add(&described)?;
        let rate = f64::from(calls) / start.elapsed().as_secs_f64();
        rig.subject.truncate(0).map(|()| rate)
    })
}

/// The far ends send on throughout, with compressed headers, and negotiate nothing again.
fn crash(rig: &mut Rig) -> Result<[Duration; 3]> {
    let streams = 2 * u64::from(rig.calls);
    let mut traffic = rig.generator.start(rig.calls, false);
    until(rig, &mut traffic, |traffic| traffic.total(|tally| tally.locked.into()) >= streams)?;
    let (generator, gateway) = (&mut rig.generator, nbgw(&mut rig.subject));
    carry_during(generator, &mut traffic, || std::thread::sleep(Duration::from_secs(1)));

    let killed = Instant::now();
    carry_during(generator, &mut traffic, || gateway.kill());
    let (started, sample) = (Instant::now(), (generator.now_ns() / NANOS_PER_SAMPLE) as u32);
    traffic.tallies.iter_mut().for_each(|tally| tally.outage = sample);
    rig.topology.at_subject(|| gateway.spawn(rig.setting.cores))?;
    let resumed = |traffic: &Traffic| traffic.total(|tally| tally.resumed.into());
    let first = until(rig, &mut traffic, |traffic| resumed(traffic) > 0);
    let last =
        first.and_then(|first| Ok((first, until(rig, &mut traffic, |it| resumed(it) >= streams)?)));
    // If the gateway has not started, its own words say more than the silence does.
    nbgw(&mut rig.subject).reconnect(&rig.topology)?;
    let (first, last) = last?;
    Ok([started - killed, first - started, last - started])
}

fn until(rig: &mut Rig, traffic: &mut Traffic, done: impl Fn(&Traffic) -> bool) -> Result<Instant> {
    let start = Instant::now();
    while !done(traffic) {
        ensure!(start.elapsed() < PATIENCE, "not every call's media came through");
        rig.generator.poll(rig.generator.now_ns(), Some(traffic), true);
    }
    Ok(Instant::now())
}

impl Results {
    fn rows(&self) -> Vec<(&str, String)> {
        let ms = |ms: f64| number::micros(ms * 1000.0);
        let (calls, io) = (number::count(self.calls), self.io.as_deref().unwrap_or("?"));
        let [restored, compressing, lost, corrupt] =
            [self.calls_restored, self.bearers_compressing, self.frames_lost, self.frames_corrupt]
                .map(number::count);
        vec![
            ("Load", format!("{calls} trunk calls on {io}")),
            (
                "Set-up with the journal",
                format!("{} calls/s", number::figure(self.setups_per_second)),
            ),
            ("Kill to restart", ms(self.dying_ms)),
            ("Restart to the first stream", ms(self.first_stream_ms)),
            ("Restart to the last stream", ms(self.gap_ms)),
            ("Restored", format!("{restored} calls, {compressing} compressing")),
            ("A second afterwards", format!("{lost} frames lost, {corrupt} corrupt")),
        ]
    }
}
