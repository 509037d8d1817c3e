//! What a termination's packets hold: from them to frames, and from frames to them. Whatever
//! carries the packets is behind [`Transport`].

mod csd;
mod octets;
mod speech;

use std::mem;

use nbgw_wire::ids::PayloadType;
use nbgw_wire::up::{Barred, DataHeader, ErrorEvent, Rfc, RfcSet, Rfci};

pub(crate) use self::csd::Csd;
use self::octets::Repacketiser;
pub(crate) use self::octets::trim_sdu;
pub(crate) use self::speech::Speech;
pub use self::speech::{RateLimit, unpack_table};
use crate::base::{BearerSpec, Codec, DropReason, Frame, Media, Nanos, SourceId, Written};
use crate::shared::SharedBearer;
use crate::source::Marks;
use crate::up::{Framing, UpLink};

/// A packet that has found its place in its source's stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Received<'a> {
    pub marks: Marks,
    pub marker: bool,

    /// In support mode, the header that its SDU goes on with.
    pub up: Option<DataHeader>,
    pub extension: &'a [u8],
    pub payload: &'a [u8],
}

/// A packet's place in the stream that is sent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp {
    /// Sequence numbers to leave out before it. For a late packet this wraps.
    pub lost: u16,
    pub timestamp: u32,
    pub marker: bool,
    /// If it is not the agreed one.
    pub payload_type: Option<PayloadType>,
}

/// The sending half of a termination, for as long as one frame takes.
pub(crate) trait Transport {
    fn now(&self) -> Nanos;
    fn clock_khz(&self) -> u8;
    fn framing(&self) -> Framing;
    fn link(&self) -> Option<&UpLink>;
    /// The source whose frames are being sent.
    fn source(&mut self) -> &mut SourceId;
    /// Turns to a new source, and gives the timestamp of its first frame.
    fn take_source(&mut self, source: SourceId) -> u32;
    /// Sends a frame as it is, with its source's numbers turned into ours.
    fn relay(&mut self, frame: &Frame<'_>) -> Result<(), DropReason>;
    fn send(
        &mut self,
        stamp: Stamp,
        up: Option<DataHeader>,
        payload: &[u8],
    ) -> Result<(), DropReason>;
    /// Sends Rate Control, unless the peer has been told so.
    fn bar(&mut self, barred: Barred);
    fn send_error_event(&mut self, event: ErrorEvent);
    /// Sets or cancels the call of [`Payload::handle_timeout`].
    fn set_timer(&mut self, due: Option<Nanos>);
    fn count(&self, outcome: Result<(), DropReason>);
    fn count_slip(&self, written: Written);
    fn shared(&self) -> &SharedBearer;
}

#[derive(Debug)]
pub(crate) enum Payload {
    /// 64 kbit/s media, or a codec that is relayed unread.
    Octets(Option<Box<Repacketiser>>),
    Speech(Box<Speech>),
    Csd(Box<Csd>),
}

impl Payload {
    pub(crate) fn new(spec: &BearerSpec) -> Self {
        match (Csd::new(spec), Media::of(spec.codec), spec.packet_octets) {
            (Some(csd), ..) => Self::Csd(csd),
            (_, Media::Frames, _) => Self::Speech(Speech::new(spec)),
            (_, Media::Octets(law), Some(octets @ 1..)) => {
                Self::Octets(Some(Box::new(Repacketiser::new(law, octets, spec))))
            }
            _ => Self::Octets(None),
        }
    }

    /// Takes from `new` what a change from `old` to `spec` calls for, and leaves there what that
    /// replaces. Says whether the stream that is sent starts afresh.
    pub(crate) fn modify(&mut self, new: &mut Self, spec: &BearerSpec, old: &BearerSpec) -> bool {
        let same_media = (spec.codec, spec.packet_octets) == (old.codec, old.packet_octets);
        let buffer = |spec: &BearerSpec| (spec.jitter, spec.takes_long_packets, spec.is_adapted());
        let goes_on = same_media && buffer(spec) == buffer(old);
        match (self, new) {
            (Self::Octets(_), Self::Octets(_)) if goes_on => {}
            (Self::Speech(speech), Self::Speech(new)) => speech.modify(
                new,
                same_media && spec.keeps_table_of(old),
                spec.remote == old.remote,
            ),
            (Self::Csd(csd), Self::Csd(new)) => Csd::modify(csd, new, [spec, old], goes_on),
            (payload, new) => mem::swap(payload, new),
        }
        !goes_on
    }

    #[inline(always)]
    pub(crate) fn send(
        &mut self,
        frame: Frame<'_>,
        out: &mut impl Transport,
    ) -> Result<(), DropReason> {
        match self {
            Self::Octets(repacketiser) => octets::send(repacketiser.as_deref_mut(), frame, out),
            Self::Speech(speech) => speech.send(&frame, out),
            Self::Csd(csd) => csd.send(&frame, out),
        }
    }

    /// Once a pacer runs, everything goes through it, or frames would overtake one another.
    pub(crate) fn is_paced(&self) -> bool {
        matches!(self, Self::Octets(Some(repacketiser)) if repacketiser.is_paced())
    }

    /// Sends what has waited for its time.
    pub(crate) fn handle_timeout(&mut self, out: &mut impl Transport) {
        match self {
            Self::Octets(repacketiser) => repacketiser.iter_mut().for_each(|it| it.send_due(out)),
            Self::Speech(speech) => speech.flush(out),
            Self::Csd(csd) => csd.handle_timeout(out),
        }
    }
}

/// The table of this end's own Initialisation, if it can make one.
pub(crate) fn own_table(spec: &BearerSpec) -> Option<RfcSet> {
    let (mut set, subflows) =
        (RfcSet::default(), &[spec.packet_octets.unwrap_or(0).saturating_mul(8)]);
    match spec.codec {
        Codec::Speech(format) => Some(speech::table_of(&format)),
        Codec::Sdus => csd::table_of(&spec.data?),
        _ => set.push(Rfc { rfci: Rfci::default(), subflows, ipti: None }).ok().map(|()| set),
    }
}
