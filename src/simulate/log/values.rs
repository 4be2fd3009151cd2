//! Times and numbers as logs spell them.

use chrono::{DateTime, NaiveDateTime};

use crate::time::{Millis, SECOND};

const ZONED_FORMATS: [&str; 2] = ["%d/%b/%Y:%H:%M:%S%.f %z", "%Y-%m-%dT%H:%M:%S%.f%#z"];
const ZONELESS_FORMATS: [&str; 4] = [
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y/%m/%d %H:%M:%S%.f",
    "%d/%b/%Y:%H:%M:%S%.f",
];

/// Reads times, remembering the last: a busy log repeats each one many times.
#[derive(Default)]
pub struct Clock {
    text: String,
    time: Option<Millis>,
}

impl Clock {
    /// A count of seconds or a date. A date with no zone is taken as UTC.
    pub fn read(&mut self, text: &str) -> Option<Millis> {
        if text != self.text {
            self.time = seconds(text).or_else(|| date(text));
            text.clone_into(&mut self.text);
        }
        self.time
    }
}

fn date(text: &str) -> Option<Millis> {
    let zoned = |format| DateTime::parse_from_str(text, format).ok();
    let zoneless = |format| NaiveDateTime::parse_from_str(text, format).ok();
    let time = DateTime::parse_from_rfc3339(text)
        .ok()
        .or_else(|| ZONED_FORMATS.into_iter().find_map(zoned))
        .map(|time| time.naive_utc())
        .or_else(|| ZONELESS_FORMATS.into_iter().find_map(zoneless))?;
    time.and_utc().timestamp_millis().try_into().ok()
}

/// Seconds, with or without a fraction.
pub fn seconds(text: &str) -> Option<Millis> {
    if let Ok(whole) = text.parse::<u64>() {
        return whole.checked_mul(SECOND);
    }
    rounded(text.parse::<f64>().ok()? * SECOND as f64)
}

pub fn rounded(number: f64) -> Option<u64> {
    (0.0..u64::MAX as f64)
        .contains(&number)
        .then(|| number.round() as u64)
}

/// A count for which a log writes `-` when there is nothing to count.
pub fn count_or_dash(text: &str) -> Option<u64> {
    if text == "-" {
        Some(0)
    } else {
        text.parse().ok()
    }
}

/// A whole number as a spreadsheet may write it: `1713`, `1713.0`, `1,713`, `1.713` or `1 713`.
pub fn whole_number(text: &str) -> Option<u64> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }
    let text = [".0", ".00", ",0", ",00"]
        .into_iter()
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    let mut groups = text.split([',', '.', ' ', '\'', '’', '\u{a0}', '\u{202f}']);
    let first = groups.next()?;
    groups.try_fold(first.parse().ok()?, |number: u64, group| {
        if first.len() > 3 || first.starts_with('0') || group.len() != 3 {
            return None;
        }
        number.checked_mul(1000)?.checked_add(group.parse().ok()?)
    })
}
