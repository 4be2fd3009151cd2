//! Validators and conditional requests (RFC 9110 sections 8.8 and 13, RFC 9111 section 4.3).

use super::fields::is_one_of;
use super::{Headers, date};
use crate::time::{Millis, SECOND};

/// The request fields by which a client validates its own copy.
pub const CLIENT_CONDITIONS: [&str; 2] = ["if-none-match", "if-modified-since"];

/// What a 304 repeats of the full response (RFC 9110 section 15.4.5), with what downstream caches
/// and browsers need to keep using their copy.
const SENT_WITH_304: [&str; 13] = [
    "access-control-allow-credentials",
    "access-control-allow-origin",
    "cache-control",
    "cache-groups",
    "cache-status",
    "cdn-cache-control",
    "content-location",
    "date",
    "etag",
    "expires",
    "last-modified",
    "set-cookie",
    "vary",
];

pub fn has_validator(response: &Headers) -> bool {
    response.contains("etag") || response.contains("last-modified")
}

/// Whether a response was made in the second of its last change. A further change in that second
/// leaves Last-Modified as it is, and with it any entity tag that a server derives from the file's time.
pub(crate) fn may_hide_a_change(response: &Headers, now: Millis) -> bool {
    let modified = date::field(response, "last-modified", now);
    modified.is_some() && modified >= date::field(response, "date", now)
}

/// The conditions that ask the origin whether `stored` is still current.
pub fn conditions_for(stored: &Headers) -> impl Iterator<Item = (&'static str, &[u8])> {
    [
        ("if-none-match", "etag"),
        ("if-modified-since", "last-modified"),
    ]
    .into_iter()
    .filter_map(|(condition, validator)| Some((condition, stored.get(validator)?)))
}

/// Whether the client's own copy is current, so that a 304 answers it (RFC 9111 section 4.3.2).
pub fn is_not_modified(request: &Headers, response: &Headers, now: Millis) -> bool {
    let holds = if request.contains("if-none-match") {
        let etag = response.get("etag").map(opaque_tag);
        let mut listed = request.lines("if-none-match").flat_map(entity_tags);
        listed.any(|tag| tag == b"*" || Some(opaque_tag(tag)) == etag)
    } else if let Some(since) = date::field(request, "if-modified-since", now) {
        let modified = date::field(response, "last-modified", now)
            .or_else(|| date::field(response, "date", now));
        modified.is_some_and(|modified| modified <= since)
    } else {
        false
    };
    // RFC 9110 section 13.2.1: conditions do not apply to redirects and errors.
    holds
        && response
            .status()
            .is_some_and(|status| (200..300).contains(&status))
}

/// The fields of the 304 that stands for `response`.
pub fn not_modified_fields(response: &Headers) -> Headers {
    response
        .iter()
        .filter(|(name, _)| is_one_of(name, &SENT_WITH_304))
        .collect()
}

/// Whether a Range may be applied to `response` (RFC 9110 section 13.1.5).
pub fn if_range_holds(request: &Headers, response: &Headers, now: Millis) -> bool {
    let Some(condition) = request.get("if-range") else {
        return true;
    };
    if condition.starts_with(b"\"") {
        return response.get("etag") == Some(condition);
    }
    // A date is a strong validator only if the response was made at least a second later.
    let modified = date::field(response, "last-modified", now);
    let sent = date::field(response, "date", now);
    modified.zip(sent).is_some_and(|(modified, sent)| {
        date::parse(condition, now) == Some(modified) && sent >= modified + SECOND
    })
}

/// Whether a response to HEAD describes the stored content (RFC 9111 section 4.3.5).
pub fn describes_same_content(stored: &Headers, head: &Headers) -> bool {
    [":status", "etag", "last-modified", "content-length"]
        .into_iter()
        .all(|name| {
            head.get(name)
                .is_none_or(|value| stored.get(name) == Some(value))
        })
}

/// Whether a 304 or a 206 is about the stored response, and no other (RFC 9111 section 4.3.4).
/// One that has no validator is taken to be about the response whose validators drew it.
pub(crate) fn names(response: &Headers, stored: &Headers) -> bool {
    if let (Some(new), Some(old)) = (response.get("etag"), stored.get("etag")) {
        return opaque_tag(new) == opaque_tag(old);
    }
    let modified = |headers| date::field(headers, "last-modified", 0);
    match (modified(response), modified(stored)) {
        (Some(new), Some(old)) => new == old,
        _ => true,
    }
}

/// The validator that If-Range can carry for a response (RFC 9110 section 13.1.5).
pub(crate) fn strong_validator(response: &Headers, now: Millis) -> Option<&[u8]> {
    match response.get("etag") {
        Some(etag) if etag.starts_with(b"\"") => Some(etag),
        Some(_) => None,
        None if may_hide_a_change(response, now) => None,
        None => response.get("last-modified"),
    }
}

/// Splits a list of entity tags, which may hold commas and have no escapes.
fn entity_tags(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    list.split(move |&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
}

/// An entity tag as weak comparison sees it.
fn opaque_tag(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MONDAY: &str = "Mon, 21 Dec 2026 10:00:00 GMT";
    const SUNDAY: &str = "Sun, 20 Dec 2026 10:00:00 GMT";

    fn stored(etag: &str) -> Headers {
        [
            (":status", "200"),
            ("etag", etag),
            ("last-modified", SUNDAY),
            ("date", MONDAY),
        ]
        .into()
    }

    #[test]
    fn entity_tags_compare_weakly_and_outrank_dates() {
        let holds = |tags| {
            let request = Headers::from([("if-none-match", tags), ("if-modified-since", MONDAY)]);
            is_not_modified(&request, &stored("\"a,b\\\""), 0)
        };
        assert!(holds("\"x\\\", W/\"a,b\\\""));
        assert!(holds("*"));
        assert!(!holds("\"a\""));
    }

    #[test]
    fn conditions_do_not_apply_to_errors() {
        let request = Headers::from([("if-modified-since", SUNDAY)]);
        let mut response = stored("\"a\"");
        assert!(is_not_modified(&request, &response, 0));
        response.set(":status", "404");
        assert!(!is_not_modified(&request, &response, 0));
    }

    #[test]
    fn if_range_needs_a_strong_match() {
        let holds = |value, etag| if_range_holds(&[("if-range", value)].into(), &stored(etag), 0);
        assert!(holds("\"a\"", "\"a\""));
        assert!(holds(SUNDAY, "\"a\""));
        assert!(!holds("W/\"a\"", "W/\"a\""));
        assert!(!holds(MONDAY, "\"a\""));
    }
}
