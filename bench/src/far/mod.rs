//! The far ends of a call. They share no code with the gateway, so that a fault in its wire
//! formats cannot cancel itself out.

mod amr;
mod data;
mod dtx;
mod media;
mod pattern;
mod peers;
mod pseudowire;
mod rtcp;
mod rtp;
mod schedule;
mod sound;
mod stream;
mod tally;
mod up;

use std::net::SocketAddrV4;
use std::ops::Range;

use anyhow::Result;
use serde_json::Value;

pub(crate) use self::amr::{IuAmr, RtpAmr};
pub(crate) use self::data::{AtrauEnd, IuData};
pub(crate) use self::dtx::NbAmr;
pub(crate) use self::media::{NbClearmode, Pcma};
pub(crate) use self::peers::PeersEnd;
pub(crate) use self::pseudowire::PseudowireEnd;
pub(crate) use self::rtp::{Framing, RtpEnd};
pub(crate) use self::schedule::{Cursor, NANOS_PER_SAMPLE, Packing, Schedule};
pub(crate) use self::sound::{AMR_MODE, SoundInAmr, SoundInPcma, Track, amr};
pub(crate) use self::tally::Tally;
use crate::link::{Datagram, Link};
use crate::site::Side;

/// What a subject is asked to open for one side of one call.
#[derive(Clone, Debug)]
pub(crate) struct Termination {
    /// As nbgw's API takes it.
    pub json: Value,
    /// The circuit that must be made first, if this is the first call on it.
    pub circuit: Option<Value>,
    /// For subjects that are driven with SDP; `None` where SDP cannot describe it.
    pub sdp: Option<SdpMedia>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SdpMedia {
    pub remote: SocketAddrV4,
    pub payload_type: u8,
    /// Such as `PCMA/8000`.
    pub rtpmap: &'static str,
    pub fmtp: Option<&'static str>,
}

/// By side.
pub(crate) type FarEnds = [Box<dyn FarEnd>; 2];

/// Plays one side of all calls, which are numbered from 0.
pub(crate) trait FarEnd {
    fn packing(&self) -> Packing;

    fn termination(&self, call: u32) -> Termination;

    /// Forgets the calls from `calls` on, or makes room for new ones.
    fn resize(&mut self, calls: u32, link: &mut Link) -> Result<()>;

    /// Learns the subject's address for a call, or for one that replaces it; a timeslot has none.
    fn connect(&mut self, call: u32, subject: Option<SocketAddrV4>);

    /// Sends the signalling that is due, and says how many calls are still negotiating.
    fn signal(&mut self, link: &mut Link, now_ns: u64) -> usize;

    /// Prepares for streams that start afresh, and that come from the far end `heard`.
    fn restart(&mut self, heard: Side);

    /// Sends one packet period of `calls`, which are as many as [`Packing`] says.
    fn send(&mut self, link: &mut Link, period: u32, calls: Range<u32>);

    /// Takes a packet from the subject. Media is checked only if there is a tally.
    fn receive(&mut self, datagram: &Datagram<'_>, tally: Option<&mut Tally>);
}
