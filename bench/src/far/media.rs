//! What goes inside RTP.

use serde_json::{Value, json};

use super::pattern::{NB_FRAME, Pattern, Voice};
use super::stream::Stream;
use super::{Tally, up};

/// The payloads of one kind of RTP termination.
pub(crate) trait Media {
    /// The 8 kHz samples that one packet spans.
    const SAMPLES: u32;
    /// RTP clock ticks in one 8 kHz sample.
    const TICKS: u32;
    const PAYLOAD_TYPE: u8;
    /// The longest payload.
    const OCTETS: usize;
    /// For SDP, if SDP can describe this media.
    const RTPMAP: Option<&'static str> = None;
    const FMTP: Option<&'static str> = None;
    /// The subflow sizes of each RFCI in bits, if this is a UP protocol in support mode.
    const RFCIS: Option<&'static [&'static [u16]]> = None;
    /// The type of data PDU that the Initialisation asks for.
    const PDU_TYPE: u8 = 0;
    /// The mean payload, counting a silent period as none, where sizes vary.
    const MEAN_OCTETS: usize = Self::OCTETS;

    /// Whether nothing is sent in this period.
    #[inline]
    fn is_silent(&self, _voice: Voice, _period: u32) -> bool {
        false
    }

    /// The termination's `type` and its keys that concern the media.
    fn keys(&self) -> Value;

    /// Writes the payload of packet `period`, and gives its length.
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize;

    /// Counts a payload that should be of `voice`. Gives its first sample, if it has a good one.
    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32>;
}

/// G.711 A-law, `N` octets a packet.
pub(crate) struct Pcma<const N: usize>(&'static Pattern);

impl<const N: usize> Default for Pcma<N> {
    fn default() -> Self {
        Self(Pattern::shared())
    }
}

impl<const N: usize> Media for Pcma<N> {
    const SAMPLES: u32 = N as u32;
    const TICKS: u32 = 1;
    const PAYLOAD_TYPE: u8 = 8;
    const OCTETS: usize = N;
    const RTPMAP: Option<&'static str> = Some("PCMA/8000");

    fn keys(&self) -> Value {
        json!({ "type": "rtp", "codec": "PCMA" })
    }

    #[inline]
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        self.0.write(voice, period * Self::SAMPLES, &mut out[..N]);
        N
    }

    #[inline]
    fn check(
        &self,
        voice: Voice,
        stream: &mut Stream,
        payload: &[u8],
        tally: &mut Tally,
    ) -> Option<u32> {
        let Ok(frame) = <&[u8; N]>::try_from(payload) else {
            stream.reject(Self::SAMPLES, tally);
            return None;
        };
        if self.0.matches(voice, stream.next, frame) {
            return Some(accept(stream, Self::SAMPLES, tally));
        }
        stream.examine(voice, frame, tally)
    }
}

/// 64 kbit/s in Nb UP: 320 bits every 5 ms, in PDUs of type 0 (TS 29.007 12.1.2).
pub(crate) struct NbClearmode(&'static Pattern);

impl Default for NbClearmode {
    fn default() -> Self {
        Self(Pattern::shared())
    }
}

impl Media for NbClearmode {
    const SAMPLES: u32 = NB_FRAME as u32;
    const TICKS: u32 = 2;
    const PAYLOAD_TYPE: u8 = 97;
    const OCTETS: usize = up::HEADER + NB_FRAME;
    const RFCIS: Option<&'static [&'static [u16]]> = Some(&[&[320]]);

    fn keys(&self) -> Value {
        json!({ "type": "nb", "init": "in" })
    }

    #[inline]
    fn write(&self, voice: Voice, period: u32, out: &mut [u8]) -> usize {
        let sample = period * Self::SAMPLES;
        let (header, frame) = out[..Self::OCTETS].split_at_mut(up::HEADER);
        header.copy_from_slice(&up::header(period as u8 & 0x0f, 0, self.0.crc(voice, sample)));
        self.0.write(voice, sample, frame);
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
        if payload.len() == Self::OCTETS {
            let (header, frame) = payload.split_at(up::HEADER);
            let number = header[0] & 0x0f;
            if header == up::header(number, 0, self.0.crc(voice, stream.next))
                && self.0.matches(voice, stream.next, frame)
            {
                return Some(accept(stream, Self::SAMPLES, tally));
            }
            // Fill may be marked bad, but its CRCs must hold all the same.
            let quality = header[1] & 0xc0;
            if header == up::header(number, quality, self.0.crc_of(frame)) {
                return stream.examine(voice, frame, tally);
            }
        }
        stream.reject(Self::SAMPLES, tally);
        None
    }
}

/// Counts the expected frame, and gives its first sample.
#[inline]
fn accept(stream: &mut Stream, samples: u32, tally: &mut Tally) -> u32 {
    let first = stream.next;
    tally.good += tally.counted(first, samples);
    stream.advance(samples);
    first
}
