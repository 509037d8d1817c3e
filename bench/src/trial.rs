//! One run of traffic through the calls that a rig holds.

use std::ops::Range;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::far::NANOS_PER_SAMPLE;
use crate::generator::{Generator, Traffic};
use crate::host::CoreWatch;
use crate::interrupt;
use crate::latency::Latency;
use crate::link::Fault;
use crate::rig::Rig;
use crate::subject::{Addresses, Call, Subject};

/// The window starts and ends on a multiple of every packet period: 20 ms.
const GRID: u32 = 160;
const CHECK_INTERVAL_NS: u64 = 10_000_000;
/// Between the last stream's start and the window's, for jitter buffers to settle.
const SETTLING_NS: u64 = 60_000_000;
/// A generator that sends half of its packets later than this is not keeping up.
const BEHIND_NS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub seconds: f64,
    /// How long to wait for streams to start, and for a frame beyond its playout delay.
    pub patience: Duration,
    /// Whether the generator sleeps between packets, and so sends them a little late.
    pub nap: bool,
    pub fault: Option<Fault>,
}

#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub seconds: f64,
    pub frames_sent: u64,
    /// With one for each slip.
    pub frames_lost: u64,
    pub allowed_loss: f64,
    pub frames_corrupt: u64,
    pub slips: u64,
    /// By the generator, in a second.
    pub packet_rate_sent: f64,
    pub packet_rate_received: f64,
    /// The share of one core that the subject used.
    pub cpu: f64,
    /// The share of the subject's core that was not idle, whatever ran there.
    pub core_busy: f64,
    /// The share of a core's time that the hypervisor kept.
    pub stolen: f64,
    /// The generator fell behind its schedule or lost packets itself.
    pub generator_limited: bool,
    pub end_to_end: Latency,
    pub generator_lateness: Latency,
}

impl Outcome {
    pub(crate) fn passed(&self) -> bool {
        self.frames_corrupt == 0 && self.loss() <= self.allowed_loss
    }

    pub(crate) fn loss(&self) -> f64 {
        self.frames_lost as f64 / self.frames_sent.max(1) as f64
    }
}

/// How far a trial has come.
pub(crate) struct Progress {
    pub seconds: f64,
    pub frames_received: u64,
    pub frames_lost: u64,
    pub frames_corrupt: u64,
}

struct Trial<'a> {
    generator: &'a mut Generator,
    traffic: Traffic,
    plan: Plan,
    /// Two for each call.
    streams: u64,
    frame_samples: u64,
    /// A frame that takes longer than this is lost.
    longest_ns: u64,
    window_ns: Range<u64>,
    /// Calls that the subject has just replaced.
    replaced: mpsc::Receiver<(u32, Addresses)>,
}

impl Rig {
    pub(crate) fn trial(&mut self, plan: Plan, progress: impl FnMut(&Progress)) -> Result<Outcome> {
        let shares_core = self.setting.cores.generator == self.setting.cores.subject;
        Ok(self.run(Plan { nap: plan.nap || shares_core, ..plan }, progress, |_| Ok(()))?.0)
    }

    /// A trial during which another thread, on the generator's core, does `job` to the subject.
    pub(crate) fn trial_beside<T: Send>(
        &mut self,
        plan: Plan,
        job: impl FnOnce(&mut dyn Subject) -> Result<T> + Send,
    ) -> Result<(Outcome, T)> {
        self.run(Plan { nap: true, ..plan }, |_| {}, job)
    }

    fn run<T: Send>(
        &mut self,
        plan: Plan,
        progress: impl FnMut(&Progress),
        job: impl FnOnce(&mut dyn Subject) -> Result<T> + Send,
    ) -> Result<(Outcome, T)> {
        let longest_ns = (self.playout() + plan.patience).as_nanos() as u64;
        let packings = self.generator.ends.each_ref().map(|end| end.packing());
        let (cores, scenario) = (self.setting.cores, self.setting.scenario);
        let churned = self.describe(0..if scenario.churn > 0.0 { self.calls } else { 0 });
        let (announce, replaced) = mpsc::channel();
        let mut trial = Trial {
            traffic: self.generator.start(self.calls, self.subject.reflects()),
            generator: &mut self.generator,
            plan,
            streams: 2 * u64::from(self.calls),
            frame_samples: packings[0].samples.max(packings[1].samples).into(),
            longest_ns,
            window_ns: 0..0,
            replaced,
        };
        trial.warm_up()?;

        let subject = &mut *self.subject;
        let (window_open, window_closed) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            // Asking the subject can block, which the generator must not.
            let watcher = scope.spawn(move || -> Result<_> {
                subject.reset_latency()?;
                let (before, start) = (subject.cpu_seconds()?, Instant::now());
                let core = CoreWatch::start(cores);
                let result = job(subject)?;
                churn(subject, &churned, scenario.churn, &window_closed, &announce)?;
                let shares = core.shares();
                Ok((
                    (subject.cpu_seconds()? - before) / start.elapsed().as_secs_f64(),
                    shares,
                    result,
                ))
            });
            let outcome = trial.measure(progress, || drop(window_open));
            let (cpu, (core_busy, stolen), result) =
                watcher.join().expect("the watcher does not panic")?;
            let allowed_loss = scenario.allowed_loss;
            Ok((Outcome { cpu, core_busy, stolen, allowed_loss, ..outcome? }, result))
        })
    }
}

/// Replaces this share of `calls` each second, until the window closes.
fn churn(
    subject: &mut dyn Subject,
    calls: &[Call],
    share: f64,
    window: &mpsc::Receiver<()>,
    announce: &mpsc::Sender<(u32, Addresses)>,
) -> Result<()> {
    let spacing = Duration::try_from_secs_f64(1.0 / (share * calls.len() as f64));
    let Ok(spacing) = spacing else { return Ok(_ = window.recv()) };
    let mut due = Instant::now() + spacing;
    while window.recv_timeout(due.saturating_duration_since(Instant::now()))
        == Err(mpsc::RecvTimeoutError::Timeout)
    {
        let call = &calls[fastrand::usize(..calls.len())];
        if let Some(addresses) = subject.replace(call)? {
            let _ = announce.send((call.number, addresses));
        }
        due += spacing;
    }
    Ok(())
}

impl Trial<'_> {
    /// Carries traffic for one interval between checks, and gives the time.
    fn advance(&mut self) -> Result<u64> {
        let mut now_ns = self.generator.now_ns();
        let until_ns = now_ns + CHECK_INTERVAL_NS;
        while now_ns < until_ns {
            self.generator.poll(now_ns, Some(&mut self.traffic), self.plan.nap);
            now_ns = self.generator.now_ns();
        }
        for (call, addresses) in self.replaced.try_iter() {
            let ends = self.generator.ends.iter_mut();
            ends.zip(addresses).for_each(|(end, address)| end.connect(call, address));
        }
        interrupt::check()?;
        Ok(now_ns)
    }

    /// Waits until every stream arrives, or should have, and then opens the window.
    fn warm_up(&mut self) -> Result<()> {
        let mut now_ns = self.advance()?;
        let deadline_ns = now_ns + 3 * self.longest_ns;
        while now_ns < deadline_ns
            && (self.traffic.total(|tally| tally.locked.into()) < self.streams
                || self.generator.negotiating > 0)
        {
            now_ns = self.advance()?;
        }
        let start = (((now_ns + SETTLING_NS) / NANOS_PER_SAMPLE) as u32).next_multiple_of(GRID);
        let end = start + ((self.plan.seconds * 8000.0) as u32).next_multiple_of(GRID);
        self.traffic.tallies.iter_mut().for_each(|tally| tally.open(start..end));
        self.window_ns = u64::from(start) * NANOS_PER_SAMPLE..u64::from(end) * NANOS_PER_SAMPLE;
        while self.advance()? + CHECK_INTERVAL_NS < self.window_ns.start {}
        Ok(())
    }

    fn measure(
        &mut self,
        mut progress: impl FnMut(&Progress),
        window_closed: impl FnOnce(),
    ) -> Result<Outcome> {
        let overruns = self.generator.link.overruns();
        self.traffic.lateness.reset();
        (self.traffic.packets_sent, self.traffic.packets_received) = (0, 0);
        let start_ns = self.generator.now_ns();
        let (mut now_ns, mut fault) = (start_ns, self.plan.fault);
        while now_ns < self.window_ns.end {
            now_ns = self.advance()?;
            if self.traffic.sent_until_ns() >= self.window_ns.start && fault.is_some() {
                self.traffic.fault = fault.take();
            }
            progress(&self.progress(now_ns));
        }
        window_closed();
        let rate = |packets: u64| packets as f64 * 1e9 / (now_ns - start_ns).max(1) as f64;
        let rates = (rate(self.traffic.packets_sent), rate(self.traffic.packets_received));

        // The streams go on while the window's last frames arrive, as a real call's would.
        let sent = self.samples_due(now_ns);
        while self.arrived() + self.traffic.total(|tally| tally.missed) < sent
            && now_ns < self.window_ns.end + self.longest_ns
        {
            now_ns = self.advance()?;
        }
        let lost = sent.saturating_sub(self.arrived());
        let slips = self.traffic.total(|tally| tally.slips);
        let [a, b] = &self.traffic.tallies;
        Ok(Outcome {
            seconds: (sent / self.streams) as f64 / 8000.0,
            frames_sent: (sent - self.traffic.total(|tally| tally.silent)) / self.frame_samples,
            frames_lost: lost.div_ceil(self.frame_samples) + slips,
            frames_corrupt: self.traffic.total(|tally| tally.corrupt_frames),
            slips,
            packet_rate_sent: rates.0,
            packet_rate_received: rates.1,
            allowed_loss: 0.0,
            cpu: 0.0,
            core_busy: 0.0,
            stolen: 0.0,
            generator_limited: self.traffic.lateness.value_at_quantile(0.5) > BEHIND_NS
                || self.generator.link.overruns() > overruns,
            end_to_end: a.latency.clone() + &b.latency,
            generator_lateness: self.traffic.lateness.clone(),
        })
    }

    /// The samples of the window that were due to be sent by `time_ns`.
    fn samples_due(&self, time_ns: u64) -> u64 {
        let Range { start, end } = self.window_ns;
        (time_ns.clamp(start, end) - start) / NANOS_PER_SAMPLE * self.streams
    }

    fn arrived(&self) -> u64 {
        self.traffic.total(|tally| tally.good + tally.spoiled)
    }

    /// The samples that were skipped, or that are overdue.
    fn known_lost(&self, now_ns: u64) -> u64 {
        let overdue = self.samples_due(now_ns.saturating_sub(self.longest_ns));
        self.traffic.total(|tally| tally.missed).max(overdue.saturating_sub(self.arrived()))
    }

    fn progress(&self, now_ns: u64) -> Progress {
        Progress {
            seconds: now_ns.saturating_sub(self.window_ns.start) as f64 / 1e9,
            frames_received: self.arrived() / self.frame_samples,
            frames_lost: self.known_lost(now_ns) / self.frame_samples,
            frames_corrupt: self.traffic.total(|tally| tally.corrupt_frames),
        }
    }
}
