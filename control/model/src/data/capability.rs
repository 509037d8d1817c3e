//! The Bearer capability element of TS 24.008 10.5.4.5, as far as it says what a data call is.

use super::{DataMode, TransferCapability};
use crate::error::printable;
use crate::{Error, Result};

const ELEMENT_ID: u8 = 0x04;
const MAX_OCTETS: usize = 16;
/// Set in the last octet of a group such as 6 to 6g.
const EXTENSION: u8 = 0x80;

/// Octet 6a, from code 1.
const USER_RATES: [u32; 6] = [300, 1200, 2400, 4800, 9600, 12_000];
/// Octet 6d, from code 1. 31.2 kbit/s is adapted to 33.6 (TR 23.910 5.1.1, note 2).
const FIXED_NETWORK_RATES: [u32; 11] =
    [9600, 14_400, 19_200, 28_800, 38_400, 48_000, 56_000, 64_000, 33_600, 32_000, 33_600];
/// Octet 6f, from code 1. Code 4 is reserved, and the network takes 9 to 12 for 38.4 kbit/s.
const WANTED_RATES: [u32; 12] =
    [9600, 14_400, 19_200, 0, 28_800, 38_400, 43_200, 57_600, 38_400, 38_400, 38_400, 38_400];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BearerCapability {
    pub capability: TransferCapability,
    /// The preferred one, where both are offered.
    pub mode: DataMode,
    /// The fixed network user rate, or without one the user rate of octet 6a.
    pub user_rate: u32,
    /// The wanted air interface user rate.
    pub wanted_rate: Option<u32>,
}

impl BearerCapability {
    /// Reads the element in hex, with or without its identifier and its length.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let parsed = octets(text).ok_or("is not up to 16 octets in hex").and_then(|octets| {
            Self::decode(match &octets[..] {
                [ELEMENT_ID, length, rest @ ..] | [length, rest @ ..]
                    if usize::from(*length) == rest.len() =>
                {
                    rest
                }
                [..=0x0f, ..] => return Err("has the wrong length"),
                contents => contents,
            })
        });
        parsed.map_err(|fault| {
            let cause = format!("`{}` {fault}", printable(text));
            let remedy = "give the element of TS 24.008 10.5.4.5 for a data call";
            Error::invalid("bearer_capability", cause, remedy)
        })
    }

    fn decode(contents: &[u8]) -> std::result::Result<Self, &'static str> {
        const CUT_SHORT: &str = "ends before its connection element, in octet 6c";
        let mut groups = contents.split_inclusive(|octet| octet & EXTENSION != 0);
        let third = groups.next().ok_or(CUT_SHORT)?[0];
        let (fifth, sixth) = (groups.nth(1).unwrap_or_default(), groups.next().unwrap_or_default());
        let capability = match (third & 7, fifth.get(1).map(|octet| octet >> 5 & 3)) {
            (0, _) => return Err("is for speech"),
            (1, _) => TransferCapability::Udi,
            (2, _) => TransferCapability::Audio,
            (3 | 7, _) => return Err("is for facsimile, which TR 23.910 5.1 has no bearer for"),
            (5, Some(0..=2)) => TransferCapability::Rdi,
            _ => return Err("has a reserved transfer capability"),
        };
        let [_, a, _, c, ..] = *sixth else { return Err(CUT_SHORT) };
        let rate = |rates: &[u32], code: u8| {
            rates.get(usize::from(code).checked_sub(1)?).copied().filter(|rate| *rate != 0)
        };
        let user_rate = match sixth.get(4).map_or(0, |d| d & 0x1f) {
            0 => rate(&USER_RATES, a & 0x0f),
            code => rate(&FIXED_NETWORK_RATES, code),
        };
        Ok(Self {
            capability,
            mode: if c & 0x20 == 0 { DataMode::Transparent } else { DataMode::NonTransparent },
            user_rate: user_rate.ok_or("has a reserved user rate")?,
            wanted_rate: sixth.get(6).and_then(|f| rate(&WANTED_RATES, f & 0x0f)),
        })
    }
}

fn octets(text: &str) -> Option<Vec<u8>> {
    let digits = text.chars().filter(|c| !matches!(c, ' ' | ':')).take(2 * MAX_OCTETS + 1);
    let digits: Vec<u32> = digits.map(|c| c.to_digit(16)).collect::<Option<_>>()?;
    let (pairs, odd) = digits.as_chunks();
    odd.is_empty().then(|| pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect())
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Duration;

    use nbgw_testkit::{hex, tshark};
    use proptest::prelude::*;

    use super::*;

    const VIDEO: &str = "a1 b8 19 88 20 15 63 00 08 80";

    #[test]
    fn the_identifier_and_the_length_may_be_left_out() {
        let video = BearerCapability {
            capability: TransferCapability::Udi,
            mode: DataMode::Transparent,
            user_rate: 64_000,
            wanted_rate: None,
        };
        for lead in ["", "0a", "04:0A"] {
            assert_eq!(BearerCapability::parse(&format!("{lead}{VIDEO}")), Ok(video));
        }
    }

    #[test]
    fn what_is_not_a_data_bearer_says_why() {
        for (text, fault) in [
            ("04 01 a0", "is for speech"),
            ("60 04 02 00 81", "is for speech"),
            ("a3 b8 81 20 15 63 80", "is for facsimile"),
            ("a5 b8 81 20 15 63 80", "reserved transfer capability"),
            ("a1 b8 81 20 1f 63 80", "reserved user rate"),
            ("a1 b8 81 20 95", "ends before"),
            ("", "ends before"),
            ("04 09 a1 b8", "wrong length"),
            ("a1b", "in hex"),
            (&"a1".repeat(17), "in hex"),
        ] {
            let cause = BearerCapability::parse(text).unwrap_err().cause;
            assert!(cause.contains(fault), "{text}: {cause}");
        }
    }

    /// Each element as Wireshark spells it out, from a Setup message inside GSMTAP.
    fn dissect(elements: &[String]) -> Vec<String> {
        let setup = |element: &String| tshark::Captured {
            at: Duration::ZERO,
            from: "127.0.0.1:4729".parse().unwrap(),
            to: "127.0.0.2:4729".parse().unwrap(),
            payload: hex(&format!("020402 00 4000 00000000000000000000 0305 040b {element}")),
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        tshark::write_pcap(file.path(), &elements.iter().map(setup).collect::<Vec<_>>());
        let output = Command::new("tshark").args(["-nV", "-r"]).arg(file.path()).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        text.split("Bearer Capability 1").skip(1).map(str::to_owned).collect()
    }

    #[test]
    fn wireshark_reads_the_same_fields() {
        if !tshark::available() {
            return;
        }
        let element = |n: usize| {
            let (third, c, d, f) = ([0xa1, 0xa2, 0xa5][n % 3], (n % 4) << 5, n % 9, 0x80 | n);
            format!("{third:02x} b8 19 88 20 {:02x} 63 {c:02x} {d:02x} 53 {f:02x}", 0x11 + n % 6)
        };
        let elements: Vec<String> = (0..14).map(element).collect();
        let dissected = dissect(&elements);
        assert_eq!(dissected.len(), elements.len());
        for (element, text) in elements.iter().zip(dissected) {
            let field = |name| text.split_once(name).unwrap().1.lines().next().unwrap();
            let rate = |name| {
                let number = field(name).split_once(" kbit/s")?.0.rsplit(' ').next()?;
                Some((number.parse::<f64>().unwrap() * 1000.0).round() as u32)
            };
            let capability = match field("Information transfer capability: ") {
                named if named.starts_with("Unrestricted") => TransferCapability::Udi,
                named if named.starts_with("3.1 kHz") => TransferCapability::Audio,
                _ if field("Other ITC: ").starts_with("Restricted") => TransferCapability::Rdi,
                other => panic!("{other}"),
            };
            let rlp = field("Connection element: ").to_lowercase().contains("non transparent");
            let expected = BearerCapability {
                capability,
                mode: if rlp { DataMode::NonTransparent } else { DataMode::Transparent },
                user_rate: rate("Fixed network user rate: ").or(rate("User rate: ")).unwrap(),
                wanted_rate: rate("Wanted air interface user rate: "),
            };
            assert_eq!(BearerCapability::parse(element), Ok(expected), "{element}");
        }
    }

    proptest! {
        #[test]
        fn any_octets_give_a_rate_or_an_error(text in "a[125]([0-9a-f]{2}){0,14}") {
            if let Ok(element) = BearerCapability::parse(&text) {
                prop_assert!((300..=64_000).contains(&element.user_rate));
            }
        }
    }
}
