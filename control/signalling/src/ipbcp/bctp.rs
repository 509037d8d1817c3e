//! BCTP (ITU-T Q.1990): the two octets that precede a tunnelled message.

use nbgw_model::{Error, ErrorKind, Result};

use super::Message;

/// The first octet: its fixed bit, and version 1.
const VERSION: u8 = 0x20;
/// The second octet: the tunnelled protocol indicator.
const IPBCP: u8 = 0x20;
/// BVEI in the first octet, TPEI in the second.
const ERROR: u8 = 0x40;
const INDICATOR: u8 = 0x3f;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pdu {
    Ipbcp(Message),
    /// The peer does not have our BCTP version, or IPBCP.
    Error,
    /// We do not have the peer's version or protocol, which this header tells it.
    Unsupported([u8; 2]),
}

impl Pdu {
    pub fn parse(octets: &[u8]) -> Result<Self> {
        match *octets {
            [first, second, ..] if (first | second) & ERROR != 0 => Ok(Self::Error),
            // Without its fixed bit the octet has some other layout, and tells no version.
            [first, second, ..] if first & INDICATOR > VERSION => {
                Ok(Self::Unsupported([VERSION | ERROR, second & INDICATOR]))
            }
            [_, second, ..] if second & INDICATOR != IPBCP => {
                Ok(Self::Unsupported([VERSION, second & INDICATOR | ERROR]))
            }
            [_, _, ref text @ ..] => {
                Message::parse(&String::from_utf8_lossy(text)).map(Self::Ipbcp)
            }
            _ => Err(unreadable("a BCTP PDU has at least two octets")),
        }
    }

    pub fn from_hex(text: &str) -> Result<Self> {
        Self::parse(&octets(text).ok_or_else(|| unreadable("this is not hexadecimal octets"))?)
    }
}

fn unreadable(cause: &str) -> Error {
    Error::new(ErrorKind::Syntax, cause, "pass the peer's PDU on unchanged, in hexadecimal")
}

pub fn wrap(message: &str) -> Vec<u8> {
    [&[VERSION, IPBCP], message.as_bytes()].concat()
}

/// The text in a PDU of ours, which an error report does not have.
pub fn message(pdu: &[u8]) -> Option<&str> {
    str::from_utf8(pdu.strip_prefix(&[VERSION, IPBCP])?).ok()
}

/// The hexadecimal octet coding of RFC 3525 B.3.
pub fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02X}")).collect()
}

pub fn octets(hex: &str) -> Option<Vec<u8>> {
    let (pairs, []) = hex.as_bytes().as_chunks() else { return None };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}
