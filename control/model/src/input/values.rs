//! Values that more than one table has.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use nbgw_engine::{MAX_JITTER, Nanos};
use nbgw_wire::ids::{Dscp, PayloadType, Timeslot, Timeslots};

use crate::error::{printable, within};
use crate::{Error, Result};

/// A circuit's name is part of its MGCP and H.248 names, so its alphabet is small.
pub fn check_name(name: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:@+".contains(c);
    check_alphabet(
        name,
        allowed,
        "use 1 to 64 ASCII letters, digits and `-_.:@+`, and no dot at the start",
    )
}

/// For calls and networks. Their names go into URLs, logs and terminals, so what would part a URL,
/// cannot be seen or turns text around is left out.
pub fn check_name_in_any_script(name: &str) -> Result<()> {
    let allowed = |c: char| match c {
        ..'\u{80}' => c.is_ascii_alphanumeric() || "-_.:@+,() ".contains(c),
        '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' => false,
        '\u{2060}'..='\u{206f}' | '\u{feff}' => false,
        _ => !c.is_control() && !c.is_whitespace(),
    };
    let remedy = "use 1 to 64 characters of any script, digits, `-_.:@+,()` and spaces between \
                  them, and no dot at the start";
    check_alphabet(name, allowed, remedy)
}

fn check_alphabet(name: &str, allowed: impl Fn(char) -> bool, remedy: &str) -> Result<()> {
    let is_framed_well = !name.starts_with(['.', ' ']) && !name.ends_with(' ');
    if (1..=64).contains(&name.chars().count()) && name.chars().all(allowed) && is_framed_well {
        return Ok(());
    }
    let cause = match name {
        "" => "the name is empty".into(),
        _ => format!("`{}` is not a valid name", printable(name)),
    };
    Err(Error::invalid("name", cause, remedy))
}

pub fn check_remote(remote: SocketAddr, local: IpAddr) -> Result<()> {
    let ip = remote.ip();
    let broadcast = matches!(ip, IpAddr::V4(v4) if v4.is_broadcast());
    if ip.is_unspecified() || ip.is_multicast() || broadcast || remote.port() == 0 {
        let cause = format!("{remote} is not the address of one peer");
        return Err(Error::invalid("remote", cause, "give a unicast address and a port above 0"));
    }
    if ip.is_ipv4() != local.is_ipv4() || ip.to_canonical() != ip {
        let cause = format!("{ip} cannot be reached from the network's address {local}");
        let remedy = "use a network and a peer of one IP version";
        return Err(Error::invalid("remote", cause, remedy));
    }
    Ok(())
}

pub fn dscp(value: Option<u16>, default: Dscp) -> Result<Dscp> {
    let Some(value) = value else { return Ok(default) };
    Ok(Dscp::new(within("dscp", value, 0..=63)? as u8).unwrap_or(default))
}

pub fn payload_type(key: &str, value: u16, lowest: u16) -> Result<PayloadType> {
    Ok(PayloadType::from_field(within(key, value, lowest..=127)? as u8))
}

pub fn jitter(millis: u16) -> Result<Nanos> {
    let longest = MAX_JITTER.0 / Nanos::from_millis(1).0;
    within("jitter_ms", u64::from(millis), 1..=longest).map(Nanos::from_millis)
}

/// Zero stands for once only.
pub fn keepalive(millis: u32) -> Result<u32> {
    if millis == 0 { Ok(0) } else { within("keepalive_ms", millis, 100..=3_600_000) }
}

/// Reads `16384-32767`, or one number as a range of one.
pub fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.trim().parse().ok()?..=last.trim().parse().ok()?;
    (!range.is_empty()).then_some(range)
}

/// Reads `1-15,17-31`.
pub fn parse_timeslots(text: &str, highest: u8) -> Result<Timeslots> {
    let fits = |range: &RangeInclusive<u16>| *range.start() > 0 && *range.end() <= highest.into();
    let ranges: Option<Vec<_>> =
        text.split(',').map(|part| parse_range(part).filter(fits)).collect();
    let ranges = ranges.ok_or_else(|| {
        let cause = format!("`{}` is not a set of timeslots from 1 to {highest}", printable(text));
        Error::invalid("timeslots", cause, format!(r#"write it as "1-15,17-{highest}""#))
    })?;
    Ok(ranges.into_iter().flatten().filter_map(|number| Timeslot::new(number as u8)).collect())
}

pub fn show_timeslots(timeslots: Timeslots) -> String {
    let numbers: Vec<u8> = timeslots.iter().map(Timeslot::get).collect();
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn timeslots_are_ranges_and_single_numbers() {
        let set = parse_timeslots("17 - 19, 1,3-3", 31).unwrap();
        assert_eq!(set.iter().map(Timeslot::get).collect::<Vec<_>>(), [1, 3, 17, 18, 19]);
        for wrong in ["", "0-3", "1-25", "5-4", "1,,2", "1-2-3", "257"] {
            assert!(parse_timeslots(wrong, 24).is_err(), "{wrong}");
        }
    }

    proptest! {
        #[test]
        fn shown_timeslots_read_back(numbers in prop::collection::vec(1..=31u8, 1..40)) {
            let set: Timeslots = numbers.into_iter().filter_map(Timeslot::new).collect();
            prop_assert_eq!(parse_timeslots(&show_timeslots(set), 31), Ok(set));
        }

        #[test]
        fn any_text_gives_timeslots_in_range_or_an_error(text in "[0-9, -]{0,12}") {
            if let Ok(set) = parse_timeslots(&text, 24) {
                prop_assert!(set.count() > 0 && set.iter().all(|timeslot| timeslot.get() <= 24));
            }
        }
    }
}
