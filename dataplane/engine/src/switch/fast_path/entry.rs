//! The one kind of multiplex entry that runs carry, read and written by its offsets.

use nbgw_wire::ids::MuxId;
use nbgw_wire::interleave::BLOCK_OCTETS;
use nbgw_wire::mux::{self, Form};
use nbgw_wire::{rtp, up};

pub(super) const PDU_OCTETS: usize = up::HEADER_OCTETS + BLOCK_OCTETS;
pub(in crate::switch) const ENTRY_OCTETS: usize =
    mux::HEADER_OCTETS + Form::Bicc.octets() + PDU_OCTETS;
/// The same PDU as an RTP packet of its own.
pub(super) const PLAIN_OCTETS: usize = rtp::HEADER_OCTETS + PDU_OCTETS;
/// The Nb timestamp's step: 5 ms at 16 kHz.
pub(super) const FRAME_TICKS: u32 = 80;

/// Multiplex Header, compressed header, UP header and SDU, at 0, 5, 8 and 12.
pub(super) type Entry = [u8; ENTRY_OCTETS];
pub(super) type Sdu = [u8; BLOCK_OCTETS];

/// The Multiplex Header of such an entry, followed by three zeros for SN and TS.
pub(super) fn entry_header(mux_id: MuxId, source_id: MuxId) -> [u8; 8] {
    let length = (ENTRY_OCTETS - mux::HEADER_OCTETS) as u8;
    let [a, b, c, d, e] = mux::Header { compressed: true, mux_id, source_id }.emit(length);
    [a, b, c, d, e, 0, 0, 0]
}

#[inline(always)]
pub(super) fn field<const AT: usize, const OCTETS: usize>(entry: &Entry) -> &[u8; OCTETS] {
    const { assert!(AT + OCTETS <= ENTRY_OCTETS) };
    entry[AT..].first_chunk().expect("within the entry")
}

/// Whether the entry that follows `count` of this kind has another length.
#[inline(always)]
pub(in crate::switch) fn is_other(entries: &[u8], count: usize) -> bool {
    let length = entries.get(count * ENTRY_OCTETS + 2);
    length.is_some_and(|length| mux::HEADER_OCTETS + usize::from(*length) != ENTRY_OCTETS)
}
