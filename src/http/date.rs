//! HTTP dates (RFC 9110 section 5.6.7): all three formats, in any case (RFC 9111 section 4.2).

use super::Headers;
use super::fields::{decimal, split_once};
use crate::time::{DAY, HOUR, MINUTE, Millis, SECOND};

const MONTHS: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];
/// Starting with the day of the Unix epoch.
const WEEKDAYS: [&str; 7] = [
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
    "Monday",
    "Tuesday",
    "Wednesday",
];

/// The date in a field. Repeated lines make it invalid.
pub fn field(headers: &Headers, name: &str, now: Millis) -> Option<Millis> {
    parse(&headers.joined(name)?, now)
}

/// Milliseconds since 1970; earlier dates read as 0. `now` decides the century of a two-digit year.
pub fn parse(value: &[u8], now: Millis) -> Option<Millis> {
    let value = value.trim_ascii();
    let Some((weekday, rest)) = split_once(value, b',') else {
        // Sun Nov  6 08:49:37 1994
        let [weekday, month, day, clock, year] = cut(value, "___ ___ __ ________ ____")?;
        let day = day.strip_prefix(b" ").unwrap_or(day);
        return is_weekday(weekday).then_some(instant(decimal(year)?, month, day, clock)?);
    };
    if !is_weekday(weekday) {
        return None;
    }
    if weekday.len() == 3 {
        // Sun, 06 Nov 1994 08:49:37 GMT
        let [day, month, year, clock] = cut(rest, " __ ___ ____ ________ GMT")?;
        return instant(decimal(year)?, month, day, clock);
    }
    // Sunday, 06-Nov-94 08:49:37 GMT
    let [day, month, year, clock] = cut(rest, " __-___-__ ________ GMT")?;
    let latest = civil_date(now / DAY).0 + 50;
    instant(latest - (latest - decimal(year)?) % 100, month, day, clock)
}

/// The preferred format, such as `Sun, 06 Nov 1994 08:49:37 GMT`.
pub fn format(instant: Millis) -> String {
    let days = instant / DAY;
    let (year, month, day) = civil_date(days);
    let weekday = WEEKDAYS.get((days % 7) as usize).unwrap_or(&"");
    let month = MONTHS.get(month as usize - 1).unwrap_or(&"");
    let (hour, minute, second) = (
        instant % DAY / HOUR,
        instant % HOUR / MINUTE,
        instant % MINUTE / SECOND,
    );
    format!("{weekday:.3}, {day:02} {month} {year:04} {hour:02}:{minute:02}:{second:02} GMT")
}

/// The parts of `value` that lie under the runs of `_` in `layout`, if the rest matches it.
fn cut<'a, const N: usize>(value: &'a [u8], layout: &str) -> Option<[&'a [u8]; N]> {
    let mut parts: [&[u8]; N] = [&[]; N];
    let mut unfilled = parts.iter_mut();
    let mut rest = value;
    for run in layout
        .as_bytes()
        .chunk_by(|a, b| (*a == b'_') == (*b == b'_'))
    {
        let (part, after) = rest.split_at_checked(run.len())?;
        if run.starts_with(b"_") {
            *unfilled.next()? = part;
        } else if !part.eq_ignore_ascii_case(run) {
            return None;
        }
        rest = after;
    }
    rest.is_empty().then_some(parts)
}

fn is_weekday(name: &[u8]) -> bool {
    WEEKDAYS.iter().any(|day| {
        let spelled = if name.len() == 3 {
            day.get(..3)
        } else {
            Some(*day)
        };
        spelled.is_some_and(|day| day.as_bytes().eq_ignore_ascii_case(name))
    })
}

fn instant(year: u64, month: &[u8], day: &[u8], clock: &[u8]) -> Option<Millis> {
    let month = MONTHS
        .iter()
        .position(|name| name.as_bytes().eq_ignore_ascii_case(month))?;
    let (month, day) = (month as u64 + 1, decimal(day)?);
    let [hour, minute, second] = cut(clock, "__:__:__")?;
    let (hour, minute, second) = (decimal(hour)?, decimal(minute)?, decimal(second)?);
    if hour > 23 || minute > 59 || second > 60 || !(1..=31).contains(&day) {
        return None;
    }
    if year < 1970 {
        return Some(0);
    }
    let days = days_since_epoch(year, month, day);
    (civil_date(days) == (year, month, day))
        .then_some(days * DAY + hour * HOUR + minute * MINUTE + second * SECOND)
}

/// Days from 1 March of the year 0 to 1970. Years that begin in March end with their leap day.
const EPOCH_DAY: u64 = 719_468;

fn days_before_march(year: u64) -> u64 {
    year * 365 + year / 4 - year / 100 + year / 400
}

fn days_since_epoch(year: u64, month: u64, day: u64) -> u64 {
    let (year, month) = if month < 3 {
        (year - 1, month + 9)
    } else {
        (year, month - 3)
    };
    days_before_march(year) + (153 * month + 2) / 5 + day - 1 - EPOCH_DAY
}

fn civil_date(days_since_epoch: u64) -> (u64, u64, u64) {
    let days = days_since_epoch + EPOCH_DAY;
    let mut year = days * 400 / 146_097 + 1;
    while days_before_march(year) > days {
        year -= 1;
    }
    let day_of_year = days - days_before_march(year);
    let month = (5 * day_of_year + 2) / 153;
    let day = day_of_year - (153 * month + 2) / 5 + 1;
    if month < 10 {
        (year, month + 3, day)
    } else {
        (year + 1, month - 9, day)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const IN_2026: Millis = 1_790_000_000_000;

    fn seconds(text: &str) -> Option<u64> {
        parse(text.as_bytes(), IN_2026).map(|instant| instant / SECOND)
    }

    #[test]
    fn the_three_formats_agree() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "SUN, 06 nov 1994 08:49:37 gmt",
        ] {
            assert_eq!(seconds(text), Some(784_111_777), "{text}");
        }
    }

    #[test]
    fn a_two_digit_year_is_at_most_fifty_years_ahead() {
        let year = |text| format(seconds(text).unwrap() * SECOND)[12..16].to_owned();
        assert_eq!(year("Friday, 01-Jan-76 00:00:00 GMT"), "2076");
        assert_eq!(year("Friday, 01-Jan-77 00:00:00 GMT"), "1977");
    }

    #[test]
    fn near_misses_are_invalid() {
        for text in [
            "0",
            "Thu, 18 Aug 2050 02:01:18 UTC",
            "Thu, 18 Aug 50 02:01:18 GMT",
            "Thu 18 Aug 2050 02:01:18 GMT",
            "Thu, 18  Aug  2050 02:01:18 GMT",
            "Thu, 18-Aug-2050 02:01:18 GMT",
            "Thu, 18 Aug 2050 02.01.18 GMT",
            "Thu, 18 Aug 2050 2:01:18 GMT",
            "Thu, 29 Feb 2100 02:01:18 GMT",
            "Thu, 18 Aug 2050 24:01:18 GMT",
        ] {
            assert_eq!(seconds(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn every_instant_survives_formatting(second in 0u64..253_402_300_800) {
            prop_assert_eq!(seconds(&format(second * SECOND)), Some(second));
        }

        #[test]
        fn a_damaged_date_is_refused_or_in_range(at in 0usize..29, byte: u8) {
            let mut text = format(IN_2026).into_bytes();
            text[at] = byte;
            prop_assert!(parse(&text, IN_2026).is_none_or(|date| date < 253_402_300_801_000));
        }
    }
}
