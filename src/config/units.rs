//! Sizes such as `256MiB` and durations such as `30s`.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};

use crate::time::{DAY, HOUR, MINUTE, Millis, SECOND};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// A number of bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

/// A length of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duration(pub Millis);

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        duration.0
    }
}

/// One kind of quantity and its units.
struct Scale {
    expected: &'static str,
    /// The units that values are printed in, largest first.
    printed: &'static [(&'static str, u64)],
    also_read: &'static [(&'static str, u64)],
    /// The unit of a bare number.
    bare: u64,
    most: u64,
}

const SIZES: Scale = Scale {
    expected: "a size such as \"256MiB\" (B, KiB, MiB, GiB, TiB, kB, MB, GB, TB) or a number of bytes",
    printed: &[
        ("TiB", 1 << 40),
        ("GiB", GIB),
        ("MiB", MIB),
        ("KiB", KIB),
        ("B", 1),
    ],
    also_read: &[
        ("kB", 1_000),
        ("MB", 1_000_000),
        ("GB", 1_000_000_000),
        ("TB", 1_000_000_000_000),
        ("Ki", KIB),
        ("Mi", MIB),
        ("Gi", GIB),
        ("Ti", 1 << 40),
    ],
    bare: 1,
    most: 1 << 53,
};

const DURATIONS: Scale = Scale {
    expected: "a duration such as \"30s\" (ms, s, m, h, d) or a number of seconds, up to 3650d",
    printed: &[
        ("d", DAY),
        ("h", HOUR),
        ("m", MINUTE),
        ("s", SECOND),
        ("ms", 1),
    ],
    also_read: &[],
    bare: SECOND,
    most: 3650 * DAY,
};

impl Scale {
    fn parse(&self, text: &str) -> Option<u64> {
        let number = text
            .trim()
            .trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit = match text.trim().strip_prefix(number)? {
            "" => self.bare,
            name => {
                let mut units = self.printed.iter().chain(self.also_read);
                units.find(|(known, _)| known.eq_ignore_ascii_case(name))?.1
            }
        };
        self.amount(number.trim_end().parse().ok()?, unit)
    }

    fn amount(&self, number: f64, unit: u64) -> Option<u64> {
        let amount = (number * unit as f64).round();
        (0.0..=self.most as f64)
            .contains(&amount)
            .then_some(amount as u64)
    }

    fn print(&self, amount: u64, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fits = |unit: u64| {
            if amount == 0 {
                unit == self.bare
            } else {
                amount.is_multiple_of(unit)
            }
        };
        let (name, unit) = self
            .printed
            .iter()
            .find(|(_, unit)| fits(*unit))
            .unwrap_or(&("", 1));
        f.pad(&format!("{}{name}", amount / unit))
    }
}

impl Visitor<'_> for Scale {
    type Value = u64;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<u64, E> {
        self.parse(text)
            .ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<u64, E> {
        let invalid = || E::invalid_value(de::Unexpected::Float(number), &self);
        self.amount(number, self.bare).ok_or_else(invalid)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<u64, E> {
        self.visit_f64(number as f64)
    }
}

macro_rules! quantity {
    ($type:ident, $scale:ident) => {
        impl FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                $scale
                    .parse(text)
                    .map(Self)
                    .ok_or_else(|| format!("expected {}", $scale.expected))
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                $scale.print(self.0, f)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any($scale).map(Self)
            }
        }
    };
}

quantity!(ByteSize, SIZES);
quantity!(Duration, DURATIONS);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn common_spellings_are_read() {
        for (text, bytes) in [
            ("256MiB", 256 * MIB),
            ("1.5 gib", 3 * GIB / 2),
            ("2MB", 2_000_000),
            ("4Ki", 4096),
        ] {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)));
        }
        for (text, millis) in [
            ("250ms", 250),
            ("0.5s", 500),
            ("90", 90_000),
            ("2h", 2 * HOUR),
        ] {
            assert_eq!(text.parse(), Ok(Duration(millis)));
        }
    }

    #[test]
    fn doubtful_spellings_are_refused() {
        for text in ["", "MiB", "-1MiB", "1,5GiB", "256M", "inf", "NaN", "1e30"] {
            assert!(text.parse::<ByteSize>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn what_is_printed_reads_back(amount in 0u64..5000, shift in 0u32..22) {
            let (size, duration) = (ByteSize(amount << shift), Duration(amount << shift));
            prop_assert_eq!(size.to_string().parse(), Ok(size));
            prop_assert_eq!(duration.to_string().parse(), Ok(duration));
        }
    }
}
