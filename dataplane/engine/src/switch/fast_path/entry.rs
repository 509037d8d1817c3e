//! The multiplex entries that runs carry, read and written by their offsets.
//!
//! An entry is the Multiplex Header, an RTP header, the UP header and the SDU. Its size says
//! whether the RTP header is compressed, and the code is made for each.

use nbgw_wire::ids::MuxId;
use nbgw_wire::interleave::BLOCK_OCTETS;
use nbgw_wire::mux::{self, Form};
use nbgw_wire::{rtp, up};

pub(super) const PDU_OCTETS: usize = up::HEADER_OCTETS + BLOCK_OCTETS;
/// The same PDU as an RTP packet of its own.
pub(super) const PLAIN_OCTETS: usize = rtp::HEADER_OCTETS + PDU_OCTETS;
pub(in crate::switch) const COMPRESSED: usize =
    mux::HEADER_OCTETS + Form::Bicc.octets() + PDU_OCTETS;
pub(in crate::switch) const FULL: usize = mux::HEADER_OCTETS + PLAIN_OCTETS;
/// The Nb timestamp's step: 5 ms at 16 kHz.
pub(super) const FRAME_TICKS: u32 = 80;
/// The first octet of an RTP header without padding, extension or CSRC.
pub(super) const PLAIN_RTP: u8 = 0x80;

pub(super) type Sdu = [u8; BLOCK_OCTETS];

pub(super) fn entry_header(compressed: bool, mux_id: MuxId, source_id: MuxId) -> [u8; 5] {
    let length = if compressed { COMPRESSED } else { FULL } - mux::HEADER_OCTETS;
    mux::Header { compressed, mux_id, source_id }.emit(length as u8)
}

#[inline(always)]
pub(super) fn field<const AT: usize, const OCTETS: usize>(entry: &[u8]) -> [u8; OCTETS] {
    *entry[AT..].first_chunk().expect("within the entry")
}

/// The two halves of the UP header: its frame control, and its CRCs.
#[inline(always)]
pub(super) fn up_header<const HALF: usize>(entry: &[u8]) -> [u8; 2] {
    field::<0, 2>(&entry[entry.len() - PDU_OCTETS + 2 * HALF..])
}

/// The size of the first of `entries`, or zero.
#[inline(always)]
pub(in crate::switch) fn first_size(entries: &[u8]) -> usize {
    entries.get(2).map_or(0, |length| mux::HEADER_OCTETS + usize::from(*length))
}
