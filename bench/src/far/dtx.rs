//! AMR in Nb UP as calls have it: talk spurts in changing modes, with silence descriptors between.

use serde_json::{Value, json};

use super::media::Media;
use super::pattern::{Pattern, Voice};
use super::stream::Stream;
use super::{Tally, up};

const SAMPLES: u32 = 160;
const LONGEST_FRAME: usize = 31;

/// 12.2, 7.4, 5.9 and 4.75 kbit/s, SID and NO_DATA (TS 26.102 table 6-2).
const KINDS: [&[u16]; 6] =
    [&[81, 103, 60], &[61, 87, 0], &[55, 63, 0], &[42, 53, 0], &[39, 0, 0], &[0, 0, 0]];
const SID: usize = 4;
/// The same under other RFCIs.
const SWAPPED: [usize; 6] = [3, 2, 1, 0, 5, 4];

/// Two seconds, of which each direction talks one.
const CYCLE: u32 = 100;

/// What a voice sends in a period, as a place in [`KINDS`]. SID_UPDATE follows SID_FIRST after
/// three frames, and then every eighth (TS 26.093 5.1.2.1).
#[inline]
fn kind(voice: Voice, period: u32) -> Option<usize> {
    match (period + voice.identity().wrapping_mul(37) % CYCLE) % CYCLE {
        ..20 | 46..50 => Some(0),
        20..26 | 40..46 => Some(1),
        26..30 | 36..40 => Some(2),
        30..36 => Some(3),
        place => (place == 50 || place % 8 == 53 % 8).then_some(SID),
    }
}

/// `OTHER_TABLE` numbers the RFCIs otherwise, so that a gateway must map them.
pub(crate) struct NbAmr<const OTHER_TABLE: bool>(&'static Pattern);

impl<const OTHER_TABLE: bool> Default for NbAmr<OTHER_TABLE> {
    fn default() -> Self {
        Self(Pattern::shared())
    }
}

impl<const OTHER_TABLE: bool> Media for NbAmr<OTHER_TABLE> {
    const SAMPLES: u32 = SAMPLES;
    const TICKS: u32 = 2;
    const PAYLOAD_TYPE: u8 = 97;
    const OCTETS: usize = up::HEADER + LONGEST_FRAME;
    /// So many calls nearly always fit one multiplex.
    const MEAN_OCTETS: usize = 12;
    const RFCIS: Option<&'static [&'static [u16]]> = Some(match OTHER_TABLE {
        false => &KINDS,
        true => &[KINDS[3], KINDS[2], KINDS[1], KINDS[0], KINDS[5], KINDS[4]],
    });

    fn keys(&self) -> Value {
        json!({ "type": "nb", "init": "in", "codec": "AMR" })
    }

    #[inline]
    fn is_silent(&self, voice: Voice, period: u32) -> bool {
        kind(voice, period).is_none()
    }

    #[inline]
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let Some(kind) = kind(voice, period) else { return 0 };
        let bits = usize::from(KINDS[kind].iter().sum::<u16>());
        let (header, frame) = out[..up::HEADER + bits.div_ceil(8)].split_at_mut(up::HEADER);
        self.0.write(voice, period * SAMPLES, frame);
        frame[bits / 8] &= !(0xff >> (bits % 8));
        let rfci = if OTHER_TABLE { SWAPPED[kind] } else { kind };
        header.copy_from_slice(&up::header(
            period as u8 & 0x0f,
            rfci as u8,
            up::payload_crc(frame),
        ));
        up::HEADER + frame.len()
    }

    #[inline]
    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        let is_frame_of = |sample: u32| {
            let mut sent = [0; up::HEADER + LONGEST_FRAME];
            let length = self.write(voice, sample / SAMPLES, &mut sent);
            // The gateway numbers its frames itself.
            let crc = u16::from_be_bytes([sent[2], sent[3]]) & 0x3ff;
            let number = payload.first().map_or(0, |first| first & 0x0f);
            let header = up::header(number, sent[1], crc);
            sent[..up::HEADER].copy_from_slice(&header);
            length > 0 && *payload == sent[..length]
        };
        while stream.next != 0 && self.is_silent(voice, stream.next / SAMPLES) {
            let silent = tally.counted(stream.next, SAMPLES);
            (tally.good, tally.silent) = (tally.good + silent, tally.silent + silent);
            stream.advance(SAMPLES);
        }
        stream.take_frame(SAMPLES, is_frame_of, tally)
    }
}
