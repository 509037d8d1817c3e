//! Media for calls that are transcoded. No octet of it comes back as it was sent, so a frame is
//! recognised by how closely its samples follow those of the source.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;

use anyhow::{Result, anyhow};
use audio_codec_algorithms::{decode_alaw, encode_alaw};
use nbgw_codec::{Band, Codec, CodedFrame, Decoder, Libraries, NARROW_SAMPLES};
use serde_json::{Value, json};

use super::media::Media;
use super::pattern::Voice;
use super::stream::Stream;
use super::{Tally, up};

/// 12.2 kbit/s.
pub(crate) const AMR_MODE: u8 = 7;
const AMR_OCTETS: usize = 31;
/// The encoder looks 5 ms ahead, and so delays by as much.
const CODEC_DELAY: usize = 40;
const FRAME: u32 = NARROW_SAMPLES as u32;
/// About 5 s. A prime, so that calls start all over it.
const TRACK_FRAMES: usize = 251;
/// Frames through the codec correlate by over 0.85 with their source, and others by under 0.55.
const LEAST_CORRELATION: f64 = 0.7;
/// How old a frame may be when it is recognised: 1 s.
const OLDEST_FRAMES: u32 = 50;

type Samples = [i16; NARROW_SAMPLES];

/// The AMR codec, which the far end needs as much as the gateway does.
pub(crate) fn amr() -> Result<Codec> {
    static LIBRARIES: LazyLock<Libraries> = LazyLock::new(Libraries::default);
    let packages = |missing: &nbgw_codec::MissingLibrary| missing.packages.join(" and ");
    let codec = LIBRARIES.codec(Band::Narrow);
    codec.map_err(|missing| anyhow!("{missing}: install Debian's {}", packages(&missing)))
}

/// A loop of noise in the band of the first formants. Unlike a vowel it never repeats itself, so
/// concealment cannot pass for it.
pub(crate) struct Track {
    sound: Vec<Samples>,
    coded: Vec<CodedFrame>,
}

impl Track {
    /// [`amr`] must have succeeded.
    pub(crate) fn shared() -> &'static Self {
        static TRACK: LazyLock<Track> = LazyLock::new(Track::new);
        &TRACK
    }

    fn new() -> Self {
        let (mut random, mut noise, mut past) =
            (fastrand::Rng::with_seed(26_071), [0.0; 3], [0.0; 2]);
        let mut sample = |_| {
            noise = [random.f64() - 0.5, noise[0], noise[1]];
            past = [noise[0] - noise[2] + 0.9 * past[0] - 0.4 * past[1], past[0]];
            decode_alaw(encode_alaw((6000.0 * past[0]) as i16))
        };
        let sound: Vec<Samples> =
            (0..TRACK_FRAMES).map(|_| std::array::from_fn(&mut sample)).collect();
        let mut encoder = amr().expect("the codec is loaded").encoder(false);
        // The loop's end goes first, so that its start follows on from it.
        let lead_in = &sound[TRACK_FRAMES - 10..];
        let coded =
            lead_in.iter().chain(&sound).map(|frame| encoder.encode(AMR_MODE, &mut { *frame }));
        Self { coded: coded.collect::<Vec<_>>().split_off(lead_in.len()), sound }
    }

    pub(crate) fn frames(&self) -> impl Iterator<Item = (&Samples, &CodedFrame)> + Clone {
        self.sound.iter().zip(&self.coded)
    }

    fn place(voice: Voice, period: u32) -> usize {
        (voice.identity() as usize * 67 + period as usize) % TRACK_FRAMES
    }

    /// Whether `heard` is what the codec makes of this packet period of `voice`.
    fn resembles(&self, voice: Voice, period: u32, heard: &Samples) -> bool {
        let place = Self::place(voice, period);
        let before = &self.sound[(place + TRACK_FRAMES - 1) % TRACK_FRAMES];
        let sent = before[NARROW_SAMPLES - CODEC_DELAY..].iter().chain(&self.sound[place]);
        let [mut both, mut of_sent, mut of_heard] = [0.0; 3];
        for (sent, heard) in sent.zip(heard).map(|(a, b)| (f64::from(*a), f64::from(*b))) {
            both += sent * heard;
            of_sent += sent * sent;
            of_heard += heard * heard;
        }
        // The level must be right too, within 6 dB.
        both > LEAST_CORRELATION * (of_sent * of_heard).sqrt()
            && (0.25..4.0).contains(&(of_heard / of_sent))
    }

    /// Counts a frame. One that resembles none of its call's recent ones stands for a lost one.
    fn judge(
        &self,
        voice: Voice,
        stream: &mut Stream,
        heard: &Samples,
        tally: &mut Tally,
    ) -> Option<u32> {
        let (expected, newest) = (stream.next, tally.newest / FRAME);
        let recent = (newest.saturating_sub(OLDEST_FRAMES).max(1)..=newest).rev();
        let mut periods = (expected != 0).then_some(expected / FRAME).into_iter().chain(recent);
        let Some(period) = periods.find(|period| self.resembles(voice, *period, heard)) else {
            stream.miss(FRAME, tally);
            return None;
        };
        let first = period * FRAME;
        match expected {
            0 => tally.locked += 1,
            _ if first < expected => tally.slips += tally.counted(first, 1),
            _ => tally.missed += tally.counted(expected, first - expected),
        }
        tally.good += tally.counted(first, FRAME);
        stream.next = first + FRAME;
        Some(first)
    }
}

/// The track in G.711 A-law.
pub(crate) struct SoundInPcma;

impl Media for SoundInPcma {
    const SAMPLES: u32 = FRAME;
    const TICKS: u32 = 1;
    const PAYLOAD_TYPE: u8 = 8;
    const OCTETS: usize = NARROW_SAMPLES;

    fn keys(&self) -> Value {
        json!({ "type": "rtp", "codec": "PCMA" })
    }

    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let samples = Track::shared().sound[Track::place(voice, period)];
        out[..Self::OCTETS].copy_from_slice(&samples.map(encode_alaw));
        Self::OCTETS
    }

    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        let Ok(octets) = <[u8; NARROW_SAMPLES]>::try_from(payload) else {
            stream.reject(FRAME, tally);
            return None;
        };
        Track::shared().judge(voice, stream, &octets.map(decode_alaw), tally)
    }
}

/// The track in AMR on Iu UP, with a decoder for each voice that is heard.
#[derive(Default)]
pub(crate) struct SoundInAmr(RefCell<HashMap<u32, Decoder>>);

impl Media for SoundInAmr {
    const SAMPLES: u32 = FRAME;
    const TICKS: u32 = 2;
    const PAYLOAD_TYPE: u8 = 96;
    const OCTETS: usize = up::HEADER + AMR_OCTETS;
    const RFCIS: Option<&'static [&'static [u16]]> = Some(&[&[81, 103, 60]]);

    fn keys(&self) -> Value {
        json!({ "type": "iu", "codec": "AMR", "init": "in" })
    }

    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let bits = Track::shared().coded[Track::place(voice, period)].bits();
        out[..up::HEADER].copy_from_slice(&up::header(
            period as u8 & 0x0f,
            0,
            up::payload_crc(bits),
        ));
        out[up::HEADER..Self::OCTETS].copy_from_slice(bits);
        Self::OCTETS
    }

    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        let sound = payload.split_first_chunk().filter(|(header, bits)| {
            bits.len() == AMR_OCTETS
                && **header == up::header(payload[0] & 0x0f, 0, up::payload_crc(bits))
        });
        let Some(frame) = sound.and_then(|(_, bits)| CodedFrame::new(AMR_MODE, bits)) else {
            stream.reject(FRAME, tally);
            return None;
        };
        let (mut decoders, mut heard) = (self.0.borrow_mut(), [0; _]);
        let new = || amr().expect("the codec is loaded").decoder();
        decoders.entry(voice.identity()).or_insert_with(new).decode(&frame, &mut heard);
        Track::shared().judge(voice, stream, &heard, tally)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::site::Side;

    #[test]
    fn a_frame_resembles_its_own_source_and_concealment_resembles_none() {
        let Ok(codec) = amr().inspect_err(|error| nbgw_testkit::skip(&error.to_string())) else {
            return;
        };
        let (track, voice, mut decoder) =
            (Track::shared(), Voice::new(Side::A, 3), codec.decoder());
        let mut sources_of = |frame: &CodedFrame| {
            let mut heard = [0; _];
            decoder.decode(frame, &mut heard);
            let heard = heard.map(encode_alaw).map(decode_alaw);
            let periods = 0..TRACK_FRAMES as u32;
            periods.filter(|period| track.resembles(voice, *period, &heard)).collect::<Vec<_>>()
        };
        for period in 0..TRACK_FRAMES as u32 + 10 {
            let sources = sources_of(&track.coded[Track::place(voice, period)]);
            assert!(
                period < 10 || sources == [period % TRACK_FRAMES as u32],
                "{period}: {sources:?}"
            );
        }
        assert!(sources_of(&CodedFrame::ABSENT).is_empty());
    }
}
