//! Text as editors save it.

use std::borrow::Cow;

use crate::{Error, ErrorKind, Result};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(octets: &[u8]) -> Result<Cow<'_, str>> {
    match octets {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => Err(undecodable("the text is in UTF-32".into())),
        [0xef, 0xbb, 0xbf, rest @ ..] => utf8(rest),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // TOML and JSON start with an ASCII character, so a zero beside it shows the order.
        [_, 0, ..] => utf16(octets, u16::from_le_bytes),
        [0, _, ..] => utf16(octets, u16::from_be_bytes),
        _ => utf8(octets),
    }
}

/// Whether `octets` start as UTF-16 or UTF-32 does.
pub fn is_wide_text(octets: &[u8]) -> bool {
    matches!(octets, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, ..] | [0, _, ..])
}

fn utf8(octets: &[u8]) -> Result<Cow<'_, str>> {
    str::from_utf8(octets).map(Cow::Borrowed).map_err(|error| {
        let (good, bad) = octets.split_at(error.valid_up_to());
        let line = good.iter().filter(|octet| **octet == b'\n').count() + 1;
        undecodable(format!("line {line} has the octet {:#04x}, which is not UTF-8", bad[0]))
    })
}

fn utf16(octets: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>> {
    let (pairs, odd) = octets.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd.is_empty() => Ok(Cow::Owned(text)),
        _ => Err(undecodable("the text starts as UTF-16 but is damaged".into())),
    }
}

fn undecodable(cause: String) -> Error {
    Error::new(ErrorKind::Syntax, cause, "save it as UTF-8")
}
