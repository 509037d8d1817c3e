//! One stream as sound. Packets are placed by their timestamps, so a late one is still heard, and
//! a lost one leaves a gap of its own length.

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use hound::{SampleFormat, WavSpec, WavWriter};
use nbgw_codec::{Band, CodedFrame, Decoder, Libraries, WIDE_SAMPLES};
use nbgw_wire::speech::{self, Family, MAX_FRAME_OCTETS, SpeechFrame};

use super::timeslot::Channel;
use crate::codec::{Codec, Format, sdu_frame_type};
use crate::measure::Content;
use crate::report::Report;
use crate::{Observer, Sound};

/// Packets that wait for late ones.
const HELD: usize = 256;

/// Where timestamps and arrival times disagree by more, the source has started anew.
const MAX_SKEW_S: f64 = 1.0;

/// A longer pause is cut to this.
const MAX_PAUSE_S: f64 = 60.0;

/// A WAV file counts its octets in 32 bits.
const MAX_SAMPLES: u32 = u32::MAX / 2 - (1 << 22);

const FAILED: &str = "cannot write the WAV file";

/// Of 64 kbit/s that does not say what it is: in UP, in CLEARMODE or in a timeslot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Law {
    A,
    Mu,
}

#[derive(Clone, Copy, Debug)]
pub struct Choice {
    /// Without one, the first that has sound.
    pub stream: Option<usize>,
    pub timeslot: u8,
    /// Without one, mu-law on T1 and A-law elsewhere.
    pub law: Option<Law>,
}

/// The file is opened only when there is sound for it.
pub struct Wav<W: Write + Seek, F> {
    choice: Choice,
    open: F,
    recording: Option<Recording<W>>,
}

struct Recording<W: Write + Seek> {
    stream: usize,
    /// The last packet's timestamp, arrival and place. Places are in seconds.
    last: (u32, Duration, f64),
    /// By their place in microseconds.
    held: BTreeMap<i64, (Content, Vec<u8>)>,
    player: Player<W>,
}

impl<W: Write + Seek, F: FnMut() -> anyhow::Result<W>> Wav<W, F> {
    pub fn new(choice: Choice, open: F) -> Self {
        Self { choice, open, recording: None }
    }

    /// Gives the number of the stream that was written, and its length.
    pub fn finish(self, report: &Report) -> anyhow::Result<(usize, Duration)> {
        let Some(Recording { stream, held, mut player, .. }) = self.recording else {
            let remedy = "G.711, AMR, AMR-WB, 64 kbit/s and timeslots can be written as WAV";
            match self.choice.stream {
                Some(number) => bail!("stream {number} has no sound that can be decoded; {remedy}"),
                None if report.streams.is_empty() => {
                    bail!("the capture has no stream to write as WAV")
                }
                None => bail!("no stream has sound that can be decoded; {remedy}"),
            }
        };
        held.into_iter().try_for_each(|(place, (content, it))| player.play(place, content, &it))?;
        let seconds = f64::from(player.writer.len()) / f64::from(player.rate_hz());
        player.writer.finalize().context(FAILED)?;
        Ok((stream, Duration::from_secs_f64(seconds)))
    }

    fn begin(&mut self, sound: &Sound<'_>, rate_hz: u32) -> anyhow::Result<Recording<W>> {
        let (mut channel, mut law) = (None, Law::A);
        if let Content::Line(line) = sound.content {
            let (stream, most, timeslot) = (sound.stream, line.timeslots, self.choice.timeslot);
            ensure!(
                (1..=most).contains(&timeslot),
                "stream {stream} has timeslots 1 to {most}, and not {timeslot}"
            );
            channel = Some(Channel::new(line, timeslot));
            law = if line.framing.is_some() && most == 24 { Law::Mu } else { law };
        }
        let spec = WavSpec {
            channels: 1,
            sample_rate: rate_hz,
            bits_per_sample: 16,
            sample_format: SampleFormat::Int,
        };
        let writer = WavWriter::new((self.open)()?, spec).context(FAILED)?;
        let law = self.choice.law.unwrap_or(law);
        Ok(Recording {
            stream: sound.stream,
            last: (sound.timestamp, sound.at, 0.0),
            held: BTreeMap::new(),
            player: Player { writer, law, channel, decoder: None, next: None },
        })
    }
}

impl<W: Write + Seek, F: FnMut() -> anyhow::Result<W>> Observer for Wav<W, F> {
    fn handle_sound(&mut self, sound: &Sound<'_>) -> anyhow::Result<()> {
        let wanted = self.recording.as_ref().map(|it| it.stream).or(self.choice.stream);
        let (true, Some(rate_hz)) =
            (wanted.is_none_or(|it| it == sound.stream), rate_hz(sound.content))
        else {
            return Ok(());
        };
        if self.recording.is_none() {
            self.recording = Some(self.begin(sound, rate_hz)?);
        }
        let Some(Recording { last, held, player, .. }) = &mut self.recording else { return Ok(()) };
        let sent_s = f64::from(sound.timestamp.wrapping_sub(last.0) as i32) / sound.clock_hz;
        let passed_s = sound.at.saturating_sub(last.1).as_secs_f64();
        let step_s = if (sent_s - passed_s).abs() > MAX_SKEW_S { passed_s } else { sent_s };
        *last = (sound.timestamp, sound.at, last.2 + step_s.min(MAX_PAUSE_S));
        held.insert((last.2 * 1e6).round() as i64, (sound.content, sound.payload.into()));
        match (held.len() > HELD).then(|| held.pop_first()).flatten() {
            Some((place, (content, payload))) => player.play(place, content, &payload),
            None => Ok(()),
        }
    }
}

/// `None` for what cannot be decoded.
fn rate_hz(content: Content) -> Option<u32> {
    let Content::Rtp { format, .. } = content else { return Some(8000) };
    match format.codec {
        Codec::Pcma | Codec::Pcmu | Codec::Clearmode | Codec::Speech(Family::Amr, _) => Some(8000),
        Codec::Speech(Family::AmrWb, _) => Some(16_000),
        _ => None,
    }
}

/// Decodes packets that come in order.
struct Player<W: Write + Seek> {
    writer: WavWriter<W>,
    law: Law,
    channel: Option<Channel>,
    decoder: Option<Decoder>,
    /// Where the sound so far ends, in microseconds.
    next: Option<f64>,
}

impl<W: Write + Seek> Player<W> {
    fn rate_hz(&self) -> u32 {
        self.writer.spec().sample_rate
    }

    fn play(&mut self, place: i64, content: Content, payload: &[u8]) -> anyhow::Result<()> {
        let gap_s = (place as f64 - self.next.unwrap_or(place as f64)) / 1e6;
        let mut samples = Vec::new();
        let length_s = match (content, &mut self.channel) {
            (Content::Line(line), Some(channel)) => {
                let missing = (gap_s * line.packets_per_second()).round();
                if missing < 0.0 {
                    return Ok(());
                }
                let decode = decoder_of(self.law);
                channel
                    .push(missing as usize, payload, |octet| samples.push(octet.map_or(0, decode)));
                1.0 / line.packets_per_second()
            }
            (Content::Rtp { format, good }, _) => {
                // What overlaps the sound so far is cut, as with frames that are sent twice.
                let gap = (gap_s * f64::from(self.rate_hz())).round() as isize;
                let own = self.decode(format, good, payload, gap, &mut samples)?;
                if samples.is_empty() {
                    return Ok(());
                }
                own as f64 / f64::from(self.rate_hz())
            }
            (Content::Line(_), None) => return Ok(()),
        };
        self.next = Some(place as f64 + length_s * 1e6);
        ensure!(
            self.writer.len() < MAX_SAMPLES,
            "the stream is too long for a WAV file; split the capture"
        );
        samples.into_iter().try_for_each(|sample| self.writer.write_sample(sample)).context(FAILED)
    }

    /// Fills a `gap` of so many samples, and decodes the payload. Gives the payload's length.
    fn decode(
        &mut self,
        format: Format,
        good: bool,
        payload: &[u8],
        gap: isize,
        out: &mut Vec<i16>,
    ) -> anyhow::Result<usize> {
        let Codec::Speech(family, packing) = format.codec else {
            let decode = decoder_of(match format.codec {
                Codec::Pcma => Law::A,
                Codec::Pcmu => Law::Mu,
                _ => self.law,
            });
            // After a change from AMR-WB, each sample is held for two.
            let times = self.rate_hz() as usize / 8000;
            out.resize(gap.max(0) as usize, 0);
            let samples =
                payload.iter().flat_map(|octet| std::iter::repeat_n(decode(*octet), times));
            out.extend(samples.skip(gap.min(0).unsigned_abs()));
            return Ok(payload.len() * times);
        };
        let coded = |frame: SpeechFrame<'_>| {
            let frame = CodedFrame::new(frame.frame_type.code(), frame.bits).filter(|_| frame.good);
            frame.unwrap_or(CodedFrame::ABSENT)
        };
        let mut frames = Vec::new();
        if format.up {
            let frame_type = sdu_frame_type(family, payload.len());
            frames.extend(
                frame_type.map(|frame_type| coded(SpeechFrame { frame_type, good, bits: payload })),
            );
        } else if let Some(mut held) =
            (speech::Format { packing, ..speech::Format::new(family) }).parse(payload)
        {
            while let Some(frame) = held.next(&mut [0; MAX_FRAME_OCTETS]).map(coded) {
                frames.push(frame);
            }
        }
        let (band, each) = (
            if family == Family::Amr { Band::Narrow } else { Band::Wide },
            self.rate_hz() as usize / 50,
        );
        let decoder = match &mut self.decoder {
            Some(decoder) if decoder.band() == band => decoder,
            other => {
                let codec = Libraries::default().codec(band);
                let missing = |it: nbgw_codec::MissingLibrary| {
                    anyhow!("{it}; install {}", it.packages.join(" and "))
                };
                other.insert(codec.map_err(missing)?.decoder())
            }
        };
        // In a pause the decoder makes comfort noise, and elsewhere it conceals the loss.
        let gap = (gap as f64 / each as f64).round() as isize;
        let absent = std::iter::repeat_n(&CodedFrame::ABSENT, gap.max(0) as usize);
        for frame in absent.chain(frames.iter().skip(gap.min(0).unsigned_abs())) {
            let samples = &mut [0; WIDE_SAMPLES][..band.samples()];
            decoder.decode(frame, samples);
            out.extend((0..each).map(|at| samples[at * samples.len() / each]));
        }
        Ok(frames.len() * each)
    }
}

fn decoder_of(law: Law) -> fn(u8) -> i16 {
    if law == Law::A { decode_alaw } else { decode_ulaw }
}
