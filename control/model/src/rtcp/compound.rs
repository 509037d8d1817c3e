//! Reads a compound RTCP packet.
//!
//! rtcp-types writes our packets but does not read the peers': its accessors panic on a padding
//! count that is larger than the packet.

use super::offer::{self, Offer};

const SR: u8 = 200;
const RR: u8 = 201;
const BYE: u8 = 203;
const APP: u8 = 204;

/// The packet types that RFC 5761 4 sets aside for RTCP.
const RTCP_TYPES: std::ops::RangeInclusive<u8> = 192..=223;

const REPORT_BLOCK_OCTETS: usize = 24;
const SENDER_INFO_OCTETS: usize = 20;

/// What the gateway uses of a compound packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compound<'a> {
    pub(super) octets: usize,
    /// The SSRC of the first SR or RR. A reduced-size packet (RFC 5506) has none.
    pub reporter: Option<u32>,
    /// The middle 32 bits of that SR's NTP timestamp.
    pub(super) sent_at: Option<u32>,
    blocks: &'a [u8],
    pub offer: Option<Offer>,
    /// The Selection field beside the offer: what its sender has chosen to send.
    pub selection: u8,
    pub(super) goodbye: bool,
}

/// A reception report block (RFC 3550 6.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Block {
    pub cumulative_lost: i32,
    pub jitter: u32,
    pub last_sr: u32,
    pub delay_since_last_sr: u32,
}

impl<'a> Compound<'a> {
    /// Checks the lengths as RFC 3550 A.2 does, and passes over packets of unknown types.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut compound = Self { octets: datagram.len(), ..Self::default() };
        let mut rest = datagram;
        loop {
            let (&[first, kind, high, low], after) = rest.split_first_chunk()?;
            if first >> 6 != 2 || !RTCP_TYPES.contains(&kind) {
                return None;
            }
            let mut body;
            (body, rest) =
                after.split_at_checked(4 * usize::from(u16::from_be_bytes([high, low])))?;
            if first & 0x20 != 0 {
                let padding = body.last().filter(|count| **count > 0)?;
                body = &body[..body.len().checked_sub(usize::from(*padding))?];
            }
            compound.read(kind, first & 0x1f, body)?;
            if rest.is_empty() {
                return Some(compound);
            }
        }
    }

    fn read(&mut self, kind: u8, count: u8, body: &'a [u8]) -> Option<()> {
        match kind {
            SR | RR => {
                let start = if kind == SR { 4 + SENDER_INFO_OCTETS } else { 4 };
                let blocks = body.get(start..start + usize::from(count) * REPORT_BLOCK_OCTETS)?;
                if self.reporter.is_none() {
                    self.reporter = word(body, 0);
                    self.sent_at = word(body, 6).filter(|_| kind == SR);
                    self.blocks = blocks;
                }
            }
            BYE => self.goodbye |= !body.get(..4 * usize::from(count))?.is_empty(),
            APP => {
                let (name, data) = body.get(4..)?.split_at_checked(4)?;
                if name == offer::NAME.as_bytes() && count == offer::SUBTYPE {
                    self.offer = Some(Offer::parse(data)?);
                    self.selection = data[0] >> offer::SELECTION_SHIFT & 3;
                }
            }
            _ => {}
        }
        Some(())
    }

    /// The peer's report on the source `ssrc`.
    pub(super) fn block_about(&self, ssrc: u32) -> Option<Block> {
        let mut blocks = self.blocks.chunks_exact(REPORT_BLOCK_OCTETS);
        let block = blocks.find(|block| word(block, 0) == Some(ssrc))?;
        Some(Block {
            // A signed number of 24 bits.
            cumulative_lost: (word(block, 4)? << 8) as i32 >> 8,
            jitter: word(block, 12)?,
            last_sr: word(block, 16)?,
            delay_since_last_sr: word(block, 20)?,
        })
    }
}

fn word(octets: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*octets.get(at..)?.first_chunk()?))
}
