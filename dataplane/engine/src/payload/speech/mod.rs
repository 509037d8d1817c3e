//! Media that comes in frames that must stay whole: compressed speech, and the SDUs of any
//! other table that an Initialisation sets up (TS 29.414 7.4).

mod bundle;

mod incoming;
mod outgoing;
mod rate_limit;
mod signals;
mod table;

use std::mem;

use nbgw_wire::speech::{Family, Format, ModeRequest, Modes};
use nbgw_wire::up::{ErrorEvent, Fqc};

use self::bundle::Bundle;
use self::outgoing::Course;
pub use self::rate_limit::RateLimit;
use self::rate_limit::RateLimits;
pub use self::signals::unpack_table;
use self::table::Table;
pub(super) use self::table::table_of;
use crate::base::{BearerSpec, Codec};
use crate::source::Cadence;

/// The quality of a frame that came with Q = 0. It is FQC 1 to support mode (TS 29.414 7.4.5 table
/// 1), but unlike FQC 1 it keeps its bits in RTP (table 2), so it borrows the unused value.
const DAMAGED: Fqc = Fqc::Spare;

/// What every frame touches comes first.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Speech {
    /// `None` where only the table says what the frames are.
    format: Option<Format>,
    cadence: Cadence,
    course: Course,
    /// The peer's last request in band, and the one that this end now makes of it.
    heard: ModeRequest,
    request: ModeRequest,
    news: News,
    /// Present if a packet holds several frames.
    bundle: Option<Box<Bundle>>,
    table: Table,
    /// What the partners were last told.
    announced: RateLimit,
    limits: RateLimits,
}

/// What the bearer's partners have yet to hear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct News {
    table: bool,
    limit: bool,
    error: Option<ErrorEvent>,
}

impl Speech {
    pub(super) fn new(spec: &BearerSpec) -> Box<Self> {
        let format = if let Codec::Speech(format) = spec.codec { Some(format) } else { None };
        let frames = spec.packet_octets.map_or(1, |octets| usize::from(octets) / 160);
        Box::new(Self {
            format,
            cadence: Cadence::default(),
            course: Course::default(),
            heard: ModeRequest::NONE,
            request: ModeRequest::NONE,
            news: News::default(),
            bundle: (frames > 1 && spec.up.is_none()).then(|| Box::new(Bundle::new(frames))),
            table: Table::default(),
            announced: RateLimit::default(),
            limits: RateLimits::default(),
        })
    }

    /// Takes from `new` what a change of the bearer calls for. Streams and limits go on.
    pub(super) fn modify(&mut self, new: &mut Self, same_media: bool, same_peer: bool) {
        if !same_media {
            self.format = new.format;
            mem::swap(&mut self.bundle, &mut new.bundle);
        }
        if !same_media || !same_peer {
            self.heard = ModeRequest::NONE;
        }
    }

    /// TS 25.415 6.6.3.15: each node that passes an Error Event on adds to its distance.
    pub(crate) fn pass_on_error(&mut self, event: ErrorEvent) {
        self.news.error = event.forwarded();
    }

    /// The codec that the table in force stands for.
    pub(crate) fn family(&self) -> Option<Family> {
        self.table.family
    }

    /// The modes that both the configuration and the table have.
    fn modes(&self) -> Modes {
        let configured = self.format.filter(|format| self.table.suits(format.family));
        configured.map_or(Modes::ALL, |format| format.modes) & self.table.modes
    }
}
