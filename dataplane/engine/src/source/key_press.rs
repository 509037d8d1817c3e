//! The telephone events of a source (RFC 4733). A key press is many packets with one timestamp, and
//! stays one press whatever becomes of the stream around it.

use nbgw_wire::rtp::Header;

use super::MAX_MISORDER;

/// The samples after which no more is heard of a press, even if its end was lost.
const OVER: u32 = 4000;
const END: u8 = 0x80;

/// The last packet of the last press.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct KeyPress {
    last: Option<(Header, [u8; 4], u32)>,
    /// The time of its frames.
    time: Option<u32>,
}

impl KeyPress {
    /// Whether a packet from outside the stream that is followed is no newer than the last.
    pub(crate) fn has_had(&self, header: Header, clock: u32) -> bool {
        self.last.is_some_and(|(last, _, heard)| {
            (last.ssrc == header.ssrc && clock.wrapping_sub(heard) < OVER)
                && last.sequence.wrapping_sub(header.sequence) < MAX_MISORDER as u16
        })
    }

    /// Under another SSRC or timestamp, a packet is still of the same press
    /// if it tells of the same event, only longer.
    pub(crate) fn take(&mut self, header: Header, event: [u8; 4], clock: u32) {
        let goes_on =
            self.last.replace((header, event, clock)).is_some_and(|(last, before, heard)| {
                let is_longer = event[2..] > before[2..] && before[1] & END == 0;
                let is_same = (last.ssrc, last.timestamp) == (header.ssrc, header.timestamp);
                let is_recent = clock.wrapping_sub(heard) < OVER && !header.marker;
                let is_repeat =
                    event[2..] == before[2..] && (event[1] & END != 0 || event[2..] == [0xff; 2]);
                is_same || (is_recent && event[0] == before[0] && (is_longer || is_repeat))
            });
        self.time = self.time.filter(|_| goes_on);
    }

    /// The time of the press, given that of the packet just taken.
    pub(crate) fn time(&mut self, own: u32) -> u32 {
        *self.time.get_or_insert(own)
    }
}
