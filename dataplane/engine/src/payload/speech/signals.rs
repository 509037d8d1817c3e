//! What one bearer of a call tells the others, its partners, beside media. It travels as frames,
//! so it crosses workers, but whichever way media may flow: a bearer on hold is still initialised.

use std::mem;

use nbgw_wire::up::{Initialisation, RfcSet};

use super::table::Table;
use super::{News, RateLimit, Speech};
use crate::base::{Frame, Signal, SourceId};
use crate::payload::Transport;
use crate::up::UpLink;

/// The largest table takes three Initialisation frames. Each has its length before it.
const TABLE_OCTETS: usize = 3 * (1 + Initialisation::MAX_OCTETS);

impl Speech {
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        self.news != News::default()
    }

    /// The next thing that the partners have yet to hear.
    pub(crate) fn next_signal<'a>(
        &mut self,
        link: Option<&UpLink>,
        buffer: &'a mut [u8; TABLE_OCTETS],
    ) -> Option<(Signal, &'a [u8])> {
        let (signal, packed): (_, &[u8]) = if mem::take(&mut self.news.limit) {
            (Signal::RateLimit, &self.announced.pack())
        } else if mem::take(&mut self.news.table)
            && let Some((set, payload_crc)) = link.and_then(UpLink::table_to_pass_on)
        {
            return Some((Signal::Table, pack_table(set, payload_crc, buffer)));
        } else {
            (Signal::Error, &self.news.error.take()?.emit())
        };
        buffer[..packed.len()].copy_from_slice(packed);
        Some((signal, &buffer[..packed.len()]))
    }

    /// New partners hear everything afresh, and what others have said is forgotten.
    pub(crate) fn meet(&mut self, is_partner: impl Fn(SourceId) -> bool) {
        self.limits.retain(is_partner);
        (self.news.table, self.news.limit) = (true, true);
    }

    pub(crate) fn take_limit(&mut self, frame: &Frame<'_>, out: &mut impl Transport) {
        if let Some(limit) = RateLimit::unpack(frame.payload) {
            self.limits.set(frame.source, limit);
            self.obey(out);
        }
    }

    /// Follows a change of the table, the configuration or the peer's limits.
    pub(crate) fn settle(&mut self, has_new_table: bool, out: &mut impl Transport) {
        self.news.table |= has_new_table;
        let (set, expected) = (out.link().and_then(UpLink::set), self.format.map(|it| it.family));
        self.table = set.map_or_else(Table::default, |set| Table::new(set, expected));
        self.review_limit(out.link());
        self.obey(out);
    }

    /// Makes news of the peer's limit, if it has changed.
    #[cold]
    pub(super) fn review_limit(&mut self, link: Option<&UpLink>) {
        let limit = self.limit(link.and_then(UpLink::barred));
        self.news.limit |= mem::replace(&mut self.announced, limit) != limit;
    }

    /// Puts the partners' limits to the peer.
    pub(crate) fn obey(&mut self, out: &mut impl Transport) {
        self.request = self.request_to_make();
        if let Some(set) = out.link().and_then(UpLink::set) {
            out.bar(self.rfcis_to_bar(set));
        }
    }
}

fn pack_table<'a>(set: &RfcSet, payload_crc: bool, buffer: &'a mut [u8; TABLE_OCTETS]) -> &'a [u8] {
    let (frame, scratch) =
        (Initialisation { chained: false, versions: 0, payload_crc }, &mut [0; _]);
    let (mut packed, mut length) = (0, 0);
    while packed < set.len() {
        let (payload, count) = frame.emit(set, packed, scratch);
        buffer[length] = payload.len() as u8;
        buffer[length + 1..][..payload.len()].copy_from_slice(payload);
        (packed, length) = (packed + count, length + 1 + payload.len());
    }
    &buffer[..length]
}

/// The table of a [`Signal::Table`], and whether its PDUs have a payload CRC.
pub fn unpack_table(mut packed: &[u8]) -> Option<(RfcSet, bool)> {
    let mut set = RfcSet::default();
    loop {
        let length = usize::from(*packed.split_off_first()?);
        let frame = Initialisation::parse(packed.split_off(..length)?, &mut set).ok()?;
        if !frame.chained {
            return Some((set, frame.payload_crc));
        }
    }
}
