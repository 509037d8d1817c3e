//! Offers ever more calls, to see the gateway refuse them before those that stand suffer.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::verifying;
use crate::report::number;
use crate::rig::Rig;

/// The calls that are tried, in hundredths of what an overloaded gateway took.
const STEPS: std::ops::RangeInclusive<u32> = 40..=200;
const STEP: usize = 5;
/// By then the gateway's measure of its load has settled.
const SETTLING: Duration = Duration::from_secs(2);

#[derive(Serialize)]
pub(super) struct Admitted {
    /// That stood when one more was refused, or when the bench gave up.
    calls: u32,
    refused: bool,
    frames_sent: u64,
    frames_lost: u64,
    pub passed: bool,
}

/// `capacity` is in calls.
pub(super) fn fill(rig: &mut Rig, capacity: f64) -> Result<Admitted> {
    let mut admitted =
        Admitted { calls: 0, refused: false, frames_sent: 0, frames_lost: 0, passed: false };
    for percent in STEPS.step_by(STEP) {
        let calls =
            ((capacity * f64::from(percent) / 100.0) as u32).clamp(1, rig.setting.max_calls - 1);
        if is_refusal(rig.set_calls(calls, |_| {}))? {
            return Ok(Admitted { refused: true, ..admitted });
        }
        let another = rig.describe(calls..calls + 1);
        let (outcome, refused) =
            rig.trial_beside(verifying(SETTLING.as_secs_f64()), |subject| {
                std::thread::sleep(SETTLING.mul_f64(0.9));
                is_refusal(subject.add(&another).and_then(|_| subject.truncate(calls)))
            })?;
        let (frames_sent, frames_lost) = (outcome.frames_sent, outcome.frames_lost);
        admitted = Admitted { calls, refused, frames_sent, frames_lost, passed: outcome.passed() };
        if refused {
            return Ok(admitted);
        }
    }
    Ok(Admitted { passed: false, ..admitted })
}

fn is_refusal(outcome: Result<()>) -> Result<bool> {
    match outcome {
        Err(error) if format!("{error:#}").contains("the load of worker") => Ok(true),
        outcome => outcome.map(|()| false),
    }
}

impl Admitted {
    pub(super) fn describe(&self) -> String {
        let [calls, sent, lost] =
            [self.calls.into(), self.frames_sent, self.frames_lost].map(number::count);
        let verdict = if self.refused { "more were refused" } else { "none was refused" };
        format!("at {calls} calls {verdict}; those lost {lost} of {sent} frames")
    }
}
