//! The RTP fixed header (RFC 3550 5.1).

use crate::ids::PayloadType;

pub const HEADER_OCTETS: usize = 12;

/// The whole first octet, where there is no padding, extension or CSRC.
pub(crate) const VERSION_2: u8 = 0x80;
const PADDING: u8 = 0x20;
const EXTENSION: u8 = 0x10;
const MARKER: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: PayloadType,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl Header {
    /// With no padding and no CSRCs (TS 29.414 6.2.3.1). `extended` says that an extension follows.
    #[inline]
    pub fn emit(&self, extended: bool) -> [u8; HEADER_OCTETS] {
        let mut octets = [0; HEADER_OCTETS];
        octets[0] = if extended { VERSION_2 | EXTENSION } else { VERSION_2 };
        octets[1] = join_marker(self.marker, self.payload_type);
        octets[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        octets[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        octets[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        octets
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub header: Header,
    /// The whole header extension, its own four octets included, or nothing.
    pub extension: &'a [u8],
    /// Without padding.
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// `None` unless this is version 2 and holds all that its header announces.
    #[inline]
    pub fn parse(octets: &'a [u8]) -> Option<Self> {
        let (fixed, rest) = octets.split_first_chunk::<HEADER_OCTETS>()?;
        let [flags, kind, s0, s1, t0, t1, t2, t3, c0, c1, c2, c3] = *fixed;
        let (marker, payload_type) = split_marker(kind);
        let header = Header {
            marker,
            payload_type,
            sequence: u16::from_be_bytes([s0, s1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes([c0, c1, c2, c3]),
        };
        let (extension, payload) =
            if flags == VERSION_2 { (&[][..], rest) } else { split_options(flags, rest)? };
        Some(Self { header, extension, payload })
    }
}

/// Takes CSRCs, extension and padding from what follows the fixed header.
fn split_options(flags: u8, rest: &[u8]) -> Option<(&[u8], &[u8])> {
    if flags & 0xc0 != VERSION_2 {
        return None;
    }
    let rest = rest.get(usize::from(flags & 0x0f) * 4..)?;
    let mut extension_octets = 0;
    if flags & EXTENSION != 0 {
        let [_, _, high, low] = *rest.first_chunk()?;
        extension_octets = 4 + usize::from(u16::from_be_bytes([high, low])) * 4;
    }
    let (extension, mut payload) = rest.split_at_checked(extension_octets)?;
    if flags & PADDING != 0 {
        let padding = payload.last().filter(|count| **count > 0)?;
        payload = &payload[..payload.len().checked_sub(usize::from(*padding))?];
    }
    Some((extension, payload))
}

/// Whether a packet on an RTP port is RTCP after all (RFC 5761 4).
#[inline]
pub fn is_rtcp(octets: &[u8]) -> bool {
    matches!(octets, [0x80..=0xbf, 200..=207, ..])
}

/// The single octet that osmo-mgw sends to hold a path open.
pub const KEEPALIVE: &[u8] = &[0x23];

#[inline]
pub fn is_keepalive(octets: &[u8]) -> bool {
    matches!(octets, KEEPALIVE)
}

#[inline]
pub(crate) fn split_marker(octet: u8) -> (bool, PayloadType) {
    (octet & MARKER != 0, PayloadType::from_field(octet))
}

#[inline]
pub(crate) fn join_marker(marker: bool, payload_type: PayloadType) -> u8 {
    if marker { MARKER | payload_type.get() } else { payload_type.get() }
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::hex;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_and_writes_known_octets() {
        let octets = hex("80 e1 1234 00010203 cafef00d 5566");
        let packet = Packet::parse(&octets).unwrap();
        let payload_type = PayloadType::from_field(97);
        let header = Header {
            marker: true,
            payload_type,
            sequence: 0x1234,
            timestamp: 0x10203,
            ssrc: 0xcafef00d,
        };
        assert_eq!(packet, Packet { header, extension: &[], payload: &[0x55, 0x66] });
        assert_eq!(header.emit(false), octets[..12]);
    }

    #[test]
    fn steps_over_csrcs_extension_and_padding() {
        let octets = hex("b1 08 0001 00000002 00000003 aaaaaaaa bede0001 10ff0000 d5d5 000003");
        let packet = Packet::parse(&octets).unwrap();
        assert_eq!(packet.extension, hex("bede0001 10ff0000"));
        assert_eq!(packet.payload, [0xd5, 0xd5]);
    }

    #[test]
    fn refuses_what_its_header_overstates() {
        for (flags, rest) in
            [(0x40, "00"), (0x81, "000000"), (0x90, "bede0001"), (0xa0, "02"), (0xa0, "00")]
        {
            let octets = [vec![flags], vec![0; 11], hex(rest)].concat();
            assert_eq!(Packet::parse(&octets), None, "{flags:#x} {rest}");
        }
    }

    proptest! {
        #[test]
        fn any_octets_parse_within_bounds(flags in 0x80..0xc0_u8, rest in prop::collection::vec(0..4_u8, 0..100)) {
            let octets = [vec![flags], rest].concat();
            if let Some(packet) = Packet::parse(&octets) {
                prop_assert!(HEADER_OCTETS + packet.extension.len() + packet.payload.len() <= octets.len());
                prop_assert_eq!(&packet.header.emit(false)[1..], &octets[1..12]);
            }
        }
    }
}
