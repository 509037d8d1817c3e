//! The way from linear samples to the frames of a path's sink.

use audio_codec_algorithms::{encode_alaw, encode_ulaw};
use nbgw_codec::{Band, Encoder, NARROW_SAMPLES};
use nbgw_engine::{Content, Counters, Law, RateLimit, Signal, unpack_table};
use nbgw_wire::speech::{Family, Format, FrameType};

use super::rate::Rate;
use super::schedule::FRAME;

#[derive(Debug)]
pub(super) enum Encoding {
    G711(Law),
    Amr { encoder: Encoder, family: Family, rate: Rate, dtx: bool },
}

impl Encoding {
    pub(super) fn of_amr(codec: &nbgw_codec::Codec, format: Format, dtx: bool) -> Self {
        let rate = Rate::new(format.modes);
        Self::Amr { encoder: codec.encoder(dtx), family: format.family, rate, dtx }
    }

    pub(super) fn band(&self) -> Band {
        match self {
            Self::G711(_) => Band::Narrow,
            Self::Amr { encoder, .. } => encoder.band(),
        }
    }

    /// A frame's length in the time of the frames that are made.
    pub(super) fn frame_time(&self) -> u32 {
        match self {
            Self::G711(_) => NARROW_SAMPLES as u32,
            Self::Amr { .. } => FRAME,
        }
    }

    /// Obeys what the sink's peer has asked for, or has left out of its Initialisation.
    pub(super) fn hear(&mut self, signal: Signal, payload: &[u8]) {
        let Self::Amr { encoder, family, rate, dtx } = self else { return };
        match signal {
            Signal::RateLimit => {
                RateLimit::unpack(payload)
                    .into_iter()
                    .for_each(|limit| rate.limit(limit.modes, limit.request));
            }
            Signal::Table => {
                let Some((set, _)) = unpack_table(payload) else { return };
                let sid = FrameType::new(*family, encoder.band().sid()).map(FrameType::bits);
                encoder.set_dtx(*dtx && set.iter().any(|rfc| Some(rfc.bits()) == sid));
            }
            Signal::Error => {}
        }
    }

    /// Encodes one frame into `buffer`. In a pause there may be nothing to send.
    pub(super) fn encode<'a>(
        &mut self,
        samples: &mut [i16],
        buffer: &'a mut [u8; NARROW_SAMPLES],
        counters: &Counters,
    ) -> Option<(Content, &'a [u8])> {
        match self {
            Self::G711(law) => {
                for (octet, &mut sample) in buffer.iter_mut().zip(samples) {
                    *octet = if *law == Law::A { encode_alaw(sample) } else { encode_ulaw(sample) };
                }
                Some((Content::Octets(*law), buffer))
            }
            Self::Amr { encoder, family, rate, .. } => {
                let frame = encoder.encode(rate.next(), samples);
                counters.frames_encoded.add(1);
                let frame_type = FrameType::new(*family, frame.frame_type())?;
                let bits = &mut buffer[..frame.bits().len()];
                bits.copy_from_slice(frame.bits());
                (!bits.is_empty()).then_some((Content::Speech(frame_type), bits))
            }
        }
    }
}
