//! The header of a TDM pseudowire over UDP: an optional RTP header, then the control word
//! (RFC 4553 4.3, RFC 5086 4.3 and 4.4, RFC 5087 3).

use crate::ids::PayloadType;
use crate::rtp;

const CONTROL_WORD_OCTETS: usize = 4;
const L_BIT: u8 = 0x08;
const R_BIT: u8 = 0x04;
const M_BITS: u8 = 0x03;
const FRG_BITS: u8 = 0xc0;
const LEN_BITS: u8 = 0x3f;

/// Whose rules give the control word its meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Cesopsn,
    Satop,
    Tdmoip,
}

/// What the L and M bits say about the sender's attachment circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Normal,
    /// Valid data, and the circuit reports a Remote Defect Indication.
    RemoteDefect,
    /// The circuit has failed.
    Failed,
    /// The circuit is idle, which raises no alarm.
    Idle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// Shorter than its header.
    Truncated,
    /// The RTP header is not the plain one, or its sequence number is not the control word's.
    Rtp,
    PayloadType,
    /// An associated channel, signalling, a fragment, or a reserved code point.
    Unsupported,
    /// The size, or LEN, is not the agreed one.
    Length,
}

/// A packet that fits its pseudowire's [`Encapsulation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub sequence: u16,
    pub condition: Condition,
    /// The R bit.
    pub remote_loss: bool,
    /// Of the agreed size. `None` if it was left out or is invalid.
    pub payload: Option<&'a [u8]>,
}

/// What varies in the headers that a gateway sends. It has no attachment circuit that could
/// fail, so L and M are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub sequence: u16,
    pub remote_loss: bool,
    pub timestamp: u32,
    pub ssrc: u32,
}

/// What both ends agree on when the pseudowire is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encapsulation {
    pub protocol: Protocol,
    pub rtp: Option<PayloadType>,
    pub payload_octets: u16,
}

impl Encapsulation {
    #[inline]
    pub const fn header_octets(self) -> usize {
        CONTROL_WORD_OCTETS + if self.rtp.is_some() { rtp::HEADER_OCTETS } else { 0 }
    }

    #[inline]
    pub const fn datagram_octets(self) -> usize {
        self.header_octets() + self.payload_octets as usize
    }

    /// Writes the header at the start of `packet`, which must have room for it.
    #[inline]
    pub fn emit(self, header: Header, packet: &mut [u8]) {
        let [high, low] = header.sequence.to_be_bytes();
        if let Some(payload_type) = self.rtp {
            let Header { sequence, timestamp, ssrc, .. } = header;
            let fixed = rtp::Header { marker: false, payload_type, sequence, timestamp, ssrc };
            packet[..rtp::HEADER_OCTETS].copy_from_slice(&fixed.emit(false));
        }
        // TDMoIP needs LEN only under 64 octets with IP and UDP, which one AAL1 PDU exceeds.
        let short = self.protocol != Protocol::Tdmoip && self.datagram_octets() < 64;
        let len = if short { self.datagram_octets() as u8 } else { 0 };
        let flags = if header.remote_loss { R_BIT } else { 0 };
        let end = self.header_octets();
        packet[end - CONTROL_WORD_OCTETS..end].copy_from_slice(&[flags, len, high, low]);
    }

    #[inline]
    pub fn parse(self, datagram: &[u8]) -> Result<Packet<'_>, Error> {
        let (header, body) =
            datagram.split_at_checked(self.header_octets()).ok_or(Error::Truncated)?;
        let &[flags, second, high, low] = header.last_chunk().ok_or(Error::Truncated)?;
        let condition = self.condition(flags, second)?;
        if let Some(payload_type) = self.rtp {
            if header[0] != rtp::VERSION_2 || header[2..4] != [high, low] {
                return Err(Error::Rtp);
            }
            if PayloadType::from_field(header[1]) != payload_type {
                return Err(Error::PayloadType);
            }
        }
        let payload = self.payload(second & LEN_BITS, body);
        Ok(Packet {
            sequence: u16::from_be_bytes([high, low]),
            condition,
            remote_loss: flags & R_BIT != 0,
            payload: match condition {
                Condition::Normal | Condition::RemoteDefect => Some(payload.ok_or(Error::Length)?),
                Condition::Idle => payload,
                Condition::Failed => None,
            },
        })
    }

    #[inline]
    fn condition(self, flags: u8, second: u8) -> Result<Condition, Error> {
        // Early TDMoIP put a format identifier in the first nibble (RFC 5087 3).
        let associated_channel = flags >> 4 != 0 && self.protocol != Protocol::Tdmoip;
        let fragment = second & FRG_BITS != 0 && self.protocol == Protocol::Cesopsn;
        if associated_channel || fragment {
            return Err(Error::Unsupported);
        }
        match (self.protocol, flags & L_BIT != 0, flags & M_BITS) {
            (_, false, 0b00) | (Protocol::Satop, false, _) => Ok(Condition::Normal),
            (_, true, 0b00) | (Protocol::Satop, true, _) => Ok(Condition::Failed),
            (Protocol::Cesopsn, false, 0b10) => Ok(Condition::RemoteDefect),
            (Protocol::Tdmoip, true, 0b01) => Ok(Condition::Idle),
            (Protocol::Tdmoip, true, 0b10) => Ok(Condition::Failed),
            _ => Err(Error::Unsupported),
        }
    }

    /// The payload, if it has the agreed size. Only a packet that states LEN may be padded.
    #[inline]
    fn payload(self, len: u8, body: &[u8]) -> Option<&[u8]> {
        let octets = usize::from(self.payload_octets);
        if len == 0 {
            return (body.len() == octets).then_some(body);
        }
        let counted = match self.protocol {
            Protocol::Tdmoip => CONTROL_WORD_OCTETS + octets,
            Protocol::Cesopsn | Protocol::Satop => self.datagram_octets(),
        };
        body.get(..octets).filter(|_| usize::from(len) == counted)
    }
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::hex;
    use proptest::prelude::*;

    use super::Protocol::{Cesopsn, Satop, Tdmoip};
    use super::*;

    fn agreed(protocol: Protocol, rtp: Option<u8>, payload_octets: u16) -> Encapsulation {
        Encapsulation { protocol, rtp: rtp.and_then(PayloadType::new), payload_octets }
    }

    #[test]
    fn headers_have_the_layout_of_the_rfcs() {
        let header = Header { sequence: 0x1234, remote_loss: true, timestamp: 40, ssrc: 0xcafe };
        for (encapsulation, expected) in [
            (agreed(Cesopsn, None, 59), "043f 1234"),
            (agreed(Cesopsn, None, 60), "0400 1234"),
            (agreed(Cesopsn, Some(96), 40), "8060 1234 00000028 0000cafe 0438 1234"),
            (agreed(Satop, None, 256), "0400 1234"),
            (agreed(Tdmoip, None, 48), "0400 1234"),
        ] {
            let mut packet = vec![0xaa; encapsulation.header_octets()];
            encapsulation.emit(header, &mut packet);
            assert_eq!(packet, hex(expected));
        }
    }

    #[test]
    fn l_and_m_mean_what_each_rfc_says() {
        let [normal, rdi, failed, idle] =
            [Condition::Normal, Condition::RemoteDefect, Condition::Failed, Condition::Idle]
                .map(Some);
        for (protocol, meanings) in [
            (Cesopsn, [normal, None, rdi, None, failed, None, None, None]),
            (Satop, [normal, normal, normal, normal, failed, failed, failed, failed]),
            (Tdmoip, [normal, None, None, None, failed, idle, failed, None]),
        ] {
            let parsed = [0, 1, 2, 3, 8, 9, 10, 11].map(|flags| {
                agreed(protocol, None, 1).parse(&[flags, 0, 0, 0, 7]).ok().map(|p| p.condition)
            });
            assert_eq!(parsed, meanings, "{protocol:?}");
        }
    }

    #[test]
    fn sizes_and_reserved_bits_are_judged_by_protocol() {
        let good = Ok(Some(hex("aabb")));
        let rtp = "00000000 00000000";
        for (protocol, payload_type, packet, expected) in [
            (Cesopsn, None, "0000 0001 aabb".into(), good.clone()),
            (Cesopsn, None, "0006 0001 aabb 0000".into(), good.clone()),
            (Cesopsn, None, "0000 0001 aabb 0000".into(), Err(Error::Length)),
            (Cesopsn, None, "0007 0001 aabb 0000".into(), Err(Error::Length)),
            (Cesopsn, None, "0006 0001 aa".into(), Err(Error::Length)),
            (Cesopsn, None, "0800 0001".into(), Ok(None)),
            (Cesopsn, None, "0800 00".into(), Err(Error::Truncated)),
            (Cesopsn, None, "0040 0001 aabb".into(), Err(Error::Unsupported)),
            (Satop, None, "00c0 0001 aabb".into(), good.clone()),
            (Satop, None, "0800 0001 aabb".into(), Ok(None)),
            (Satop, None, "1000 0001 aabb".into(), Err(Error::Unsupported)),
            (Tdmoip, None, "c000 0001 aabb".into(), good.clone()),
            (Tdmoip, None, "0900 0001 aabb".into(), good.clone()),
            (Tdmoip, None, "0900 0001".into(), Ok(None)),
            (Tdmoip, Some(96), format!("8060 0001 {rtp} 0006 0001 aabb"), good.clone()),
            (Satop, Some(96), format!("8060 0001 {rtp} 0012 0001 aabb"), good.clone()),
            (Satop, Some(96), format!("8061 0001 {rtp} 0000 0001 aabb"), Err(Error::PayloadType)),
            (Satop, Some(96), format!("8060 0002 {rtp} 0000 0001 aabb"), Err(Error::Rtp)),
            (Satop, Some(96), format!("9060 0001 {rtp} 0000 0001 aabb"), Err(Error::Rtp)),
        ] {
            let octets = hex(&packet);
            let parsed = agreed(protocol, payload_type, 2).parse(&octets);
            assert_eq!(parsed.map(|p| p.payload.map(<[u8]>::to_vec)), expected, "{packet}");
        }
    }

    proptest! {
        #[test]
        fn a_payload_has_the_agreed_size_whatever_is_done_to_the_packet(
            protocol in prop::sample::select(&[Cesopsn, Satop, Tdmoip][..]),
            rtp in prop::option::of(96..128u8),
            size in 1..80u16,
            sequence: u16,
            (place, flip, length) in (0..16usize, any::<u8>(), 0..100usize),
        ) {
            let encapsulation = agreed(protocol, rtp, size);
            let mut packet = vec![0; encapsulation.datagram_octets()];
            encapsulation.emit(Header { sequence, ..Header::default() }, &mut packet);
            prop_assert_eq!(encapsulation.parse(&packet).map(|p| p.sequence), Ok(sequence));
            packet[place % encapsulation.header_octets()] ^= flip;
            for length in [packet.len(), length] {
                packet.resize(length, 0);
                if let Ok(Packet { payload: Some(payload), .. }) = encapsulation.parse(&packet) {
                    prop_assert_eq!(payload.len(), usize::from(size));
                }
            }
        }
    }
}
