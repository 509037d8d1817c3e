//! Support-mode PDUs of Iu UP (TS 25.415 6.6), which Nb UP shares (TS 29.415).

mod crc;
mod initialisation;
mod rate_control;

pub use crc::{frame_crcs, header_crc, payload_crc};
pub use initialisation::{Initialisation, Rfc, RfcSet};
pub use rate_control::Barred;

/// The header of PDU types 0 and 14. That of type 1 is an octet shorter.
pub const HEADER_OCTETS: usize = 4;

const TYPE_CONTROL: u8 = 14;

/// An error cause value (6.6.3.16).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause(pub u8);

impl Cause {
    pub const HEADER_CRC: Self = Self(0);
    pub const PAYLOAD_CRC: Self = Self(1);
    pub const UNKNOWN_PDU_TYPE: Self = Self(4);
    pub const UNKNOWN_PROCEDURE: Self = Self(5);
    pub const UNKNOWN_RESERVED_VALUE: Self = Self(6);
    pub const FRAME_TOO_SHORT: Self = Self(8);
    pub const UNEXPECTED_PROCEDURE: Self = Self(18);
    pub const UNEXPECTED_RFCI: Self = Self(19);
    pub const UNEXPECTED_VALUE: Self = Self(20);
    pub const INITIALISATION_FAILURE: Self = Self(42);
    pub const INITIALISATION_TIMER_EXPIRY: Self = Self(43);
    pub const INITIALISATION_REPEATED_NACK: Self = Self(44);
    pub const RATE_CONTROL_FAILURE: Self = Self(45);
    pub const TIME_ALIGNMENT_NOT_SUPPORTED: Self = Self(47);
    pub const MODE_VERSION_NOT_SUPPORTED: Self = Self(49);

    /// The payload of a NACK (6.6.2.3.3).
    pub const fn nack_payload(self) -> [u8; 1] {
        [self.0 << 2]
    }
}

/// The payload of an Error Event frame (6.6.2.3.4.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorEvent {
    /// How often the report has been forwarded (6.6.3.15).
    distance: u8,
    pub cause: Cause,
}

impl ErrorEvent {
    pub const fn local(cause: Cause) -> Self {
        Self { distance: 0, cause }
    }

    pub fn parse(payload: &[u8]) -> Option<Self> {
        payload.first().map(|octet| Self { distance: octet >> 6, cause: Cause(octet & 0x3f) })
    }

    pub const fn emit(self) -> [u8; 1] {
        [self.distance << 6 | self.cause.0]
    }

    /// `None` once it has been forwarded twice.
    pub fn forwarded(self) -> Option<Self> {
        (self.distance < 2).then_some(Self { distance: self.distance + 1, ..self })
    }
}

/// Frame Quality Classification (6.6.3.5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fqc {
    #[default]
    Good = 0,
    Bad = 1,
    BadRadio = 2,
    Spare = 3,
}

impl Fqc {
    #[inline]
    pub const fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::Good,
            1 => Self::Bad,
            2 => Self::BadRadio,
            _ => Self::Spare,
        }
    }
}

/// A RAB sub-Flow Combination Indicator, in 6 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rfci(u8);

impl Rfci {
    #[inline]
    pub const fn from_field(field: u8) -> Self {
        Self(field & 0x3f)
    }

    pub const fn get(self) -> u8 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pdu<'a> {
    Data(DataHeader, &'a [u8]),
    Control(ControlHeader, &'a [u8]),
    /// A control request whose payload CRC is wrong. It deserves a NACK.
    DamagedRequest(ControlHeader),
}

impl<'a> Pdu<'a> {
    /// Checks the header CRC, and the payload CRC of a control request. That of a data frame is
    /// left to the caller, since delivery of erroneous SDUs decides whether it counts.
    #[inline(always)]
    pub fn parse(octets: &'a [u8]) -> Result<Self, Cause> {
        let (&[first, second, third], rest) =
            octets.split_first_chunk().ok_or(Cause::FRAME_TOO_SHORT)?;
        if header_crc([first, second]) != third >> 2 {
            return Err(Cause::HEADER_CRC);
        }
        let data = |payload_crc| DataHeader {
            frame_number: first & 0x0f,
            fqc: Fqc::from_bits(second >> 6),
            rfci: Rfci::from_field(second),
            payload_crc,
        };
        let with_crc = || {
            let (fourth, payload) = rest.split_first().ok_or(Cause::FRAME_TOO_SHORT)?;
            Ok((u16::from_be_bytes([third & 3, *fourth]), payload))
        };
        match first >> 4 {
            0 => with_crc().map(|(crc, payload)| Self::Data(data(Some(crc)), payload)),
            1 => Ok(Self::Data(data(None), rest)),
            TYPE_CONTROL => {
                let (crc, payload) = with_crc()?;
                let header = ControlHeader::parse([first, second])?;
                // In an ACK or NACK the bits of the payload CRC are spare.
                let damaged = header.ack_nack == AckNack::Request && crc != payload_crc(payload);
                Ok(if damaged {
                    Self::DamagedRequest(header)
                } else {
                    Self::Control(header, payload)
                })
            }
            _ => Err(Cause::UNKNOWN_PDU_TYPE),
        }
    }
}

/// The header of PDU type 0 or 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataHeader {
    pub frame_number: u8,
    pub fqc: Fqc,
    pub rfci: Rfci,
    /// Type 0 has one, type 1 has none.
    pub payload_crc: Option<u16>,
}

impl DataHeader {
    /// The header, and how many of the four octets it takes.
    #[inline]
    pub fn emit(&self) -> ([u8; HEADER_OCTETS], usize) {
        let pdu_type = u8::from(self.payload_crc.is_none());
        let control =
            [pdu_type << 4 | self.frame_number & 0x0f, (self.fqc as u8) << 6 | self.rfci.0];
        (
            with_checksums(control, self.payload_crc.unwrap_or(0)),
            HEADER_OCTETS - usize::from(pdu_type),
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckNack {
    Request = 0,
    Ack = 1,
    Nack = 2,
}

/// A procedure indicator (6.6.3.7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Procedure(pub u8);

impl Procedure {
    pub const INITIALISATION: Self = Self(0);
    pub const RATE_CONTROL: Self = Self(1);
    pub const TIME_ALIGNMENT: Self = Self(2);
    pub const ERROR_EVENT: Self = Self(3);

    /// Whether a request is answered with an ACK or a NACK.
    pub const fn is_acknowledged(self) -> bool {
        self.0 < Self::ERROR_EVENT.0
    }
}

/// The header of PDU type 14.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlHeader {
    pub ack_nack: AckNack,
    /// Modulo 4.
    pub frame_number: u8,
    /// The mode version, from 1. The field holds one less.
    pub version: u8,
    pub procedure: Procedure,
}

impl ControlHeader {
    fn parse([first, second]: [u8; 2]) -> Result<Self, Cause> {
        let ack_nack = match first >> 2 & 3 {
            0 => AckNack::Request,
            1 => AckNack::Ack,
            2 => AckNack::Nack,
            _ => return Err(Cause::UNKNOWN_RESERVED_VALUE),
        };
        let procedure = Procedure(second & 0x0f);
        Ok(Self { ack_nack, frame_number: first & 3, version: (second >> 4) + 1, procedure })
    }

    pub fn emit(&self, payload: &[u8]) -> [u8; HEADER_OCTETS] {
        let control = [
            TYPE_CONTROL << 4 | (self.ack_nack as u8) << 2 | self.frame_number & 3,
            self.version.wrapping_sub(1) << 4 | self.procedure.0 & 0x0f,
        ];
        let crc = if self.ack_nack == AckNack::Request { payload_crc(payload) } else { 0 };
        with_checksums(control, crc)
    }
}

#[inline]
fn with_checksums(control: [u8; 2], payload_crc: u16) -> [u8; HEADER_OCTETS] {
    let checksums = u32::from(header_crc(control)) << 10 | u32::from(payload_crc & 0x3ff);
    (u32::from(u16::from_be_bytes(control)) << 16 | checksums).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use nbgw_testkit::{corpus_items, hex};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn acknowledgements_have_their_known_octets() {
        for (version, octets) in [(1, "e4002400"), (2, "e410f400")] {
            let header = ControlHeader {
                ack_nack: AckNack::Ack,
                frame_number: 0,
                version,
                procedure: Procedure::INITIALISATION,
            };
            assert_eq!(header.emit(&[])[..], hex(octets));
            assert_eq!(Pdu::parse(&hex(octets)), Ok(Pdu::Control(header, &[])));
        }
    }

    #[test]
    fn each_fault_has_its_cause() {
        for (octets, cause) in [
            ("e400", Cause::FRAME_TOO_SHORT),
            ("000000", Cause::FRAME_TOO_SHORT),
            ("e4002000", Cause::HEADER_CRC),
        ] {
            assert_eq!(Pdu::parse(&hex(octets)), Err(cause), "{octets}");
        }
        assert!(matches!(Pdu::parse(&hex("e0100cf3 02c00140000201")), Ok(Pdu::DamagedRequest(_))));
        assert_eq!(Pdu::parse(&with_checksums([0x20, 0], 0)), Err(Cause::UNKNOWN_PDU_TYPE));
        assert_eq!(Pdu::parse(&with_checksums([0xec, 0], 0)), Err(Cause::UNKNOWN_RESERVED_VALUE));
    }

    #[test]
    fn every_pdu_of_a_recorded_call_has_the_checksums_we_would_send() {
        let Some(packets) = corpus_items("iuup/iucs-mo-call-amr.rtp.hex") else { return };
        assert_eq!(packets.len(), 254);
        for packet in packets {
            let octets = crate::rtp::Packet::parse(&packet).unwrap().payload;
            let header = match Pdu::parse(octets).unwrap() {
                Pdu::Data(header, payload) => {
                    DataHeader { payload_crc: Some(payload_crc(payload)), ..header }.emit().0
                }
                Pdu::Control(header, payload) => header.emit(payload),
                Pdu::DamagedRequest(_) => panic!("{octets:02x?}"),
            };
            assert_eq!(header, octets[..4]);
        }
    }

    proptest! {
        #[test]
        fn a_data_frame_is_written_as_it_was_read(first in 0..0x20_u8, second: u8, crc in 0..1024_u16, payload: Vec<u8>) {
            let octets = [&with_checksums([first, second], crc)[..], &payload].concat();
            let Ok(Pdu::Data(header, rest)) = Pdu::parse(&octets) else { panic!("refused") };
            let (emitted, length) = header.emit();
            prop_assert_eq!(length + rest.len(), octets.len());
            prop_assert_eq!(&emitted[..2], &octets[..2]);
            prop_assert_eq!(header.payload_crc, (first < 0x10).then_some(crc));
        }

        #[test]
        fn one_flipped_header_bit_is_always_caught(first: u8, second: u8, bit in 0..22_usize) {
            let mut octets = with_checksums([first, second], 0);
            octets[bit / 8] ^= 0x80 >> (bit % 8);
            prop_assert_eq!(Pdu::parse(&octets), Err(Cause::HEADER_CRC));
        }
    }
}
