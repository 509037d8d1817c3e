//! The `TimeStamp` of RFC 3525 B.2.

use std::time::Duration;

/// `yyyymmddThhmmsscc` in UTC, for a time since 1970.
pub(super) fn timestamp(wall_clock: Duration) -> String {
    let is_leap = |year: u64| {
        year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400))
    };
    let (mut days, seconds) = (wall_clock.as_secs() / 86_400, wall_clock.as_secs() % 86_400);
    let (mut year, mut month) = (1970, 1);
    loop {
        let length = match month {
            2 => 28 + u64::from(is_leap(year)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        let Some(rest) = days.checked_sub(length) else { break };
        (days, year, month) = (rest, year + month / 12, month % 12 + 1);
    }
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    let (day, hundredths) = (days + 1, wall_clock.subsec_millis() / 10);
    format!("{year:04}{month:02}{day:02}T{hour:02}{minute:02}{second:02}{hundredths:02}")
}

#[test]
fn dates_agree_with_the_calendar() {
    assert_eq!(timestamp(Duration::ZERO), "19700101T00000000");
    assert_eq!(timestamp(Duration::from_millis(1_700_000_000_129)), "20231114T22132012");
    assert_eq!(timestamp(Duration::from_secs(1_709_251_199)), "20240229T23595900");
}
