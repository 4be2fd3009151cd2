//! Numbers for people to read.

use indicatif::{HumanBytes, HumanCount};

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", 100.0 * ratio)
}

pub fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string().replace(".00 ", " ")
}

/// `1 line`, `2,000 lines`.
pub fn count(number: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        HumanCount(number),
        if number == 1 { "" } else { "s" }
    )
}
