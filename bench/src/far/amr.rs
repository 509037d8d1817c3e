//! AMR at 12.2 kbit/s, in Iu UP and in RTP. The bits are the pattern's: nobody decodes them.

use serde_json::{Value, json};

use super::media::Media;
use super::pattern::{Pattern, Voice};
use super::stream::Stream;
use super::{Tally, up};

const SAMPLES: u32 = 160;
/// 244 bits, and four of padding.
const FRAME: usize = 31;
/// The CMR octet and the one entry of the table of contents (RFC 4867 4.4).
const PAYLOAD_HEADER: [u8; 2] = [0xf0, 0x3c];

fn frame(pattern: &Pattern, voice: Voice, sample: u32) -> [u8; FRAME] {
    let mut frame = [0; FRAME];
    pattern.write(voice, sample, &mut frame);
    frame[FRAME - 1] &= 0xf0;
    frame
}

/// Counts what should be the next frame. `bits` is `None` if its headers were wrong.
#[inline]
fn check(
    pattern: &Pattern,
    voice: Voice,
    stream: &mut Stream,
    bits: Option<&[u8]>,
    tally: &mut Tally,
) -> Option<u32> {
    stream.take_frame(SAMPLES, |sample| bits == Some(&frame(pattern, voice, sample)[..]), tally)
}

/// Iu UP in support mode, in PDUs of type 0.
pub(crate) struct IuAmr(&'static Pattern);

impl Default for IuAmr {
    fn default() -> Self {
        Self(Pattern::shared())
    }
}

impl Media for IuAmr {
    const SAMPLES: u32 = SAMPLES;
    const TICKS: u32 = 2;
    const PAYLOAD_TYPE: u8 = 96;
    const OCTETS: usize = up::HEADER + FRAME;
    const RTPMAP: Option<&'static str> = Some("VND.3GPP.IUFP/16000");
    const RFCIS: Option<&'static [&'static [u16]]> =
        Some(&[&[81, 103, 60], &[39, 0, 0], &[0, 0, 0]]);

    fn keys(&self) -> Value {
        json!({ "type": "iu", "init": "in", "codec": "AMR" })
    }

    #[inline]
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let frame = frame(self.0, voice, period * SAMPLES);
        out[..up::HEADER].copy_from_slice(&up::header(
            period as u8 & 0x0f,
            0,
            up::payload_crc(&frame),
        ));
        out[up::HEADER..Self::OCTETS].copy_from_slice(&frame);
        Self::OCTETS
    }

    #[inline]
    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        // osmo-mgw 1.10 marks every good frame as FQC 1, so that is let pass.
        let sound = |(header, bits): &(&[u8], &[u8])| {
            *header == up::header(header[0] & 0x0f, header[1] & 0x40, up::payload_crc(bits))
        };
        let bits = payload.split_at_checked(up::HEADER).filter(sound).map(|(_, bits)| bits);
        check(self.0, voice, stream, bits, tally)
    }
}

/// RFC 4867, octet-aligned, one frame a packet.
pub(crate) struct RtpAmr(&'static Pattern);

impl Default for RtpAmr {
    fn default() -> Self {
        Self(Pattern::shared())
    }
}

impl Media for RtpAmr {
    const SAMPLES: u32 = SAMPLES;
    const TICKS: u32 = 1;
    const PAYLOAD_TYPE: u8 = 112;
    const OCTETS: usize = PAYLOAD_HEADER.len() + FRAME;
    const RTPMAP: Option<&'static str> = Some("AMR/8000");
    const FMTP: Option<&'static str> = Some("octet-align=1");

    fn keys(&self) -> Value {
        json!({ "type": "rtp", "codec": "AMR", "fmtp": Self::FMTP })
    }

    #[inline]
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let (header, bits) = out[..Self::OCTETS].split_at_mut(PAYLOAD_HEADER.len());
        header.copy_from_slice(&PAYLOAD_HEADER);
        bits.copy_from_slice(&frame(self.0, voice, period * SAMPLES));
        Self::OCTETS
    }

    #[inline]
    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        check(self.0, voice, stream, payload.strip_prefix(&PAYLOAD_HEADER), tally)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::far::{NANOS_PER_SAMPLE, Packing, Schedule};
    use crate::site::Side;

    /// The good frames, missed frames and corrupt frames among those of `periods`.
    fn judge<M: Media>(media: &M, periods: &[u32], spoil: impl Fn(u32, &mut [u8])) -> [u64; 3] {
        let mut tally = Tally::new(Schedule::new(Packing { samples: SAMPLES, calls: 1 }, 10));
        tally.open(50 * SAMPLES..60 * SAMPLES);
        tally.now_ns = u64::from(55 * SAMPLES) * NANOS_PER_SAMPLE;
        tally.newest = 56 * SAMPLES;
        let (voice, mut stream, mut payload) =
            (Voice::new(Side::A, 5), Stream::NEW, vec![0; M::OCTETS]);
        for period in periods {
            media.write(voice, *period, &mut payload);
            spoil(*period, &mut payload);
            media.check(voice, &mut stream, &payload, &mut tally);
        }
        [tally.good / 160, tally.missed / 160, tally.corrupt_frames]
    }

    fn tells_loss_from_corruption<M: Media>(media: &M) {
        assert_eq!(judge(media, &[50, 51, 54], |_, _| {}), [3, 2, 0]);
        assert_eq!(judge(media, &[50, 51, 51], |_, _| {}), [2, 0, 1]);
        for bit in 0..8 * M::OCTETS {
            let flip = |period, payload: &mut [u8]| {
                payload[bit / 8] ^= u8::from(period == 51) << (bit % 8)
            };
            assert_eq!(judge(media, &[50, 51, 52], flip), [2, 0, 1], "bit {bit}");
        }
    }

    #[test]
    fn a_gap_is_loss_and_a_repeat_or_any_flipped_bit_is_corruption() {
        tells_loss_from_corruption(&IuAmr::default());
        tells_loss_from_corruption(&RtpAmr::default());
    }
}
