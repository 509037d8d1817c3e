//! A 3G speech call to G.711, and the bare codec calls that its cost is set against.

use std::hint::black_box;
use std::time::Duration;

use anyhow::Result;
use nix::time::ClockId;

use super::{Scenario, TRUNK};
use crate::far::{AMR_MODE, Framing, RtpEnd, SoundInAmr, SoundInPcma, Track, amr};
use crate::host;

pub(super) const TRANSCODE: Scenario = Scenario {
    name: "transcode",
    summary: "AMR 12.2 on Iu to plain G.711 RTP, 20 ms frames",
    multiplexed: false,
    far_ends: |[iu, rtp]| {
        Ok([
            Box::new(RtpEnd::new(iu, Framing::Plain, SoundInAmr::default())),
            Box::new(RtpEnd::new(rtp, Framing::Plain, SoundInPcma)),
        ])
    },
    peers: &[],
    sockets_per_call: 4.0,
    fixed_load: 60,
    ..TRUNK
};

/// The frames of one timing: about half a second of work.
const TIMED_FRAMES: usize = 5000;

impl Scenario {
    pub(crate) fn transcodes(&self) -> bool {
        self.name == TRANSCODE.name
    }
}

/// The CPU seconds on `core` that it takes to encode one frame of the scenario's sound and decode
/// another, in a loop that does nothing else.
pub(crate) fn bare_codec_cost(core: usize) -> Result<f64> {
    let (codec, track) = (amr()?, Track::shared());
    let time = move || {
        host::pin(core)?;
        let (mut encoder, mut decoder, mut samples) =
            (codec.encoder(false), codec.decoder(), [0; _]);
        let before = Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?);
        for (sound, coded) in track.frames().cycle().take(TIMED_FRAMES) {
            samples = *sound;
            black_box(encoder.encode(AMR_MODE, &mut samples));
            decoder.decode(coded, &mut samples);
        }
        black_box(samples);
        let spent = Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?) - before;
        Ok(spent.as_secs_f64() / TIMED_FRAMES as f64)
    };
    std::thread::spawn(time).join().expect("the timing does not panic")
}
