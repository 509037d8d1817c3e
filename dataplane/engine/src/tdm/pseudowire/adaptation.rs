//! How each format lays frames out in payloads.

use super::SLACK;
use super::blocks::{Blocks, Feed};
use super::satop::Satop;
use super::tdmoip::Tdmoip;
use crate::base::{CircuitFormat, CircuitSpec};
use crate::shared::{Defects, SharedCircuit};

#[derive(Debug)]
pub(super) enum Adaptation {
    /// CESoPSN whose packets the source can write by itself.
    Direct {
        frames: u8,
    },
    /// CESoPSN with a period that is not whole milliseconds.
    Staged(Box<Feed>),
    Satop(Box<Satop>),
    Tdmoip(Box<Tdmoip>),
}

impl Adaptation {
    pub(super) fn new(spec: &CircuitSpec) -> Self {
        let (width, frames) = (spec.timeslots.count(), spec.packet_frames());
        let feed = || Feed::new(width, frames);
        match spec.format {
            CircuitFormat::Cesopsn if Feed::is_needless(frames) => {
                Self::Direct { frames: frames.whole() as u8 }
            }
            CircuitFormat::Cesopsn => Self::Staged(Box::new(feed())),
            CircuitFormat::Satop(line) => Self::Satop(Box::new(Satop::new(spec, line, feed()))),
            CircuitFormat::Tdmoip => Self::Tdmoip(Box::new(Tdmoip::new(width, feed()))),
        }
    }

    /// Writes the first `octets` of `payload`, which has [`SLACK`] after them.
    #[inline]
    pub(super) fn encode(
        &mut self,
        payload: &mut [u8],
        octets: usize,
        incoming: Defects,
        source: &mut impl FnMut(usize, &mut [u8]),
    ) {
        match self {
            Self::Direct { frames } => source(usize::from(*frames), &mut payload[..octets + SLACK]),
            Self::Staged(feed) => payload[..octets].copy_from_slice(feed.take(octets, source)),
            Self::Satop(satop) => satop.encode(&mut payload[..octets], incoming, source),
            Self::Tdmoip(tdmoip) => tdmoip.encode(&mut payload[..octets], source),
        }
    }

    /// Appends the frames of a payload of `octets`, or fill for one that is missing. Returns the
    /// bits of the defects that the stream shows.
    pub(super) fn decode(
        &mut self,
        payload: Option<&[u8]>,
        octets: usize,
        out: &mut Blocks,
        shared: &SharedCircuit,
    ) -> u8 {
        match (self, payload) {
            (Self::Satop(satop), _) => return satop.decode(payload, octets, out, shared),
            (Self::Tdmoip(tdmoip), _) => return tdmoip.decode(payload, octets, out),
            (_, Some(payload)) => out.append(octets).copy_from_slice(payload),
            (_, None) => out.append_idle(octets),
        }
        0
    }

    /// Forgets the alignment, as the next payload does not follow the last.
    pub(super) fn realign(&mut self) {
        match self {
            Self::Satop(satop) => satop.realign(),
            Self::Tdmoip(tdmoip) => tdmoip.realign(),
            Self::Direct { .. } | Self::Staged(_) => {}
        }
    }
}
