//! Byte ranges (RFC 9110 section 14).

use std::ops::Range;

use super::Headers;
use super::fields::{decimal, split, split_once, starts_with_ignoring_case};

/// The most ranges in one request; with more, the whole body is sent.
const MAX_RANGES: usize = 16;

/// What a Range field selects of a body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    /// The field is invalid or wasteful, and is ignored as RFC 9110 section 14.2 allows.
    Whole,
    /// One or more ranges, none of them empty.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

pub fn select(field: &[u8], length: u64) -> Selection {
    let Some(mut parts) = parse(field, length).filter(|_| length > 0) else {
        return Selection::Whole;
    };
    parts.retain(|part| !part.is_empty());
    let total = parts
        .iter()
        .fold(0u64, |sum, part| sum.saturating_add(part.end - part.start));
    match total {
        0 => Selection::Unsatisfiable,
        // Overlapping ranges would make a small request ask for many times the body.
        _ if total > length => Selection::Whole,
        _ => Selection::Parts(parts),
    }
}

fn parse(field: &[u8], length: u64) -> Option<Vec<Range<u64>>> {
    let (unit, ranges) = split_once(field, b'=')?;
    let ranges = split(ranges, b',')
        .filter(|range| !range.is_empty())
        .take(MAX_RANGES + 1);
    let parts: Vec<_> = ranges
        .map(|range| parse_one(range, length))
        .collect::<Option<_>>()?;
    (unit.eq_ignore_ascii_case(b"bytes") && (1..=MAX_RANGES).contains(&parts.len()))
        .then_some(parts)
}

fn parse_one(range: &[u8], length: u64) -> Option<Range<u64>> {
    match split_once(range, b'-')? {
        (b"", suffix) => Some(length.saturating_sub(decimal(suffix)?)..length),
        (first, b"") => Some(decimal(first)?..length),
        (first, last) => {
            let (first, last) = (decimal(first)?, decimal(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}

/// Whether a response's origin says that it serves ranges.
pub(crate) fn is_offered(response: &Headers) -> bool {
    let mut units = response.list("accept-ranges");
    units.any(|unit| unit.eq_ignore_ascii_case(b"bytes"))
}

/// A 206 as the 200 that it is part of, with whether the part is all of it.
pub(crate) fn whole_of(response: &Headers) -> Option<(Headers, bool)> {
    if response.status() != Some(206) {
        return None;
    }
    let (part, length) = carried(response)?;
    let mut whole = response.clone();
    whole.remove("content-range");
    whole.replace(":status", "200");
    whole.replace("content-length", length.to_string());
    Some((whole, part == (0..length)))
}

/// The Content-Range of a non-empty part.
pub fn content_range(part: &Range<u64>, length: u64) -> String {
    format!(
        "bytes {}-{}/{length}",
        part.start,
        part.end.saturating_sub(1)
    )
}

/// The part that a 206 carries, and the length of the whole.
pub fn carried(response: &Headers) -> Option<(Range<u64>, u64)> {
    let value = response.get("content-range")?;
    let rest = value
        .get(6..)
        .filter(|_| starts_with_ignoring_case(value, "bytes "))?;
    let (part, length) = split_once(rest, b'/')?;
    let (first, last) = split_once(part, b'-')?;
    Some((
        decimal(first)?..decimal(last)?.checked_add(1)?,
        decimal(length)?,
    ))
}

/// A `multipart/byteranges` body (RFC 9110 section 14.6).
pub fn multipart(
    body: &[u8],
    parts: &[Range<u64>],
    content_type: Option<&[u8]>,
    boundary: &str,
) -> Vec<u8> {
    let mut out = Vec::new();
    for part in parts {
        out.extend(format!("--{boundary}\r\n").bytes());
        if let Some(content_type) = content_type {
            out.extend([b"Content-Type: ", content_type, b"\r\n"].concat());
        }
        let range = content_range(part, body.len() as u64);
        out.extend(format!("Content-Range: {range}\r\n\r\n").bytes());
        out.extend(
            body.get(part.start as usize..part.end as usize)
                .unwrap_or_default(),
        );
        out.extend(b"\r\n");
    }
    out.extend(format!("--{boundary}--\r\n").bytes());
    out
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn ranges_select_as_the_rfc_says() {
        let one = |part| Selection::Parts(vec![part]);
        for (field, expected) in [
            ("bytes=0-0", one(0..1)),
            ("Bytes=2-", one(2..10)),
            ("bytes=-3", one(7..10)),
            ("bytes=-30", one(0..10)),
            ("bytes=5-99999999999999999999999", one(5..10)),
            ("bytes=0-1, 20-30, -1", Selection::Parts(vec![0..2, 9..10])),
            ("bytes=10-", Selection::Unsatisfiable),
            ("bytes=-0", Selection::Unsatisfiable),
            ("bytes=3-2", Selection::Whole),
            ("bytes=", Selection::Whole),
            ("bytes=0-,0-", Selection::Whole),
            ("pages=1-2", Selection::Whole),
        ] {
            assert_eq!(select(field.as_bytes(), 10), expected, "{field}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(1000))]

        #[test]
        fn parts_always_lie_inside_the_body(
            field in "bytes=([0-9]{0,2}-[0-9]{0,21},? ?){1,3}",
            length in 0u64..100,
        ) {
            if let Selection::Parts(parts) = select(field.as_bytes(), length) {
                for part in parts {
                    prop_assert!(part.start < part.end && part.end <= length);
                    let value = content_range(&part, length);
                    let response = Headers::from([("content-range", value.as_str())]);
                    prop_assert_eq!(carried(&response), Some((part, length)));
                }
            }
        }
    }
}
