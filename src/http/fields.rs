//! Which fields a cache keeps (RFC 9111 section 3.1).

use super::Headers;
pub use super::syntax::{decimal, split, split_once, starts_with_ignoring_case, unquoted};

/// Fields that describe one connection or one proxy, and so are never stored.
const HOP_BY_HOP: [&str; 11] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    // Envoy's timing of one exchange would be false of a hit.
    "x-envoy-upstream-service-time",
];

/// Fields that describe the stored bytes, which a 304 or a HEAD response cannot change
/// (RFC 9111 section 3.2).
const OF_THE_CONTENT: [&str; 7] = [
    ":status",
    "content-digest",
    "content-encoding",
    "content-length",
    "content-md5",
    "content-range",
    "etag",
];

pub fn is_one_of(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|candidate| candidate.as_bytes() == name)
}

/// Whether a response field is one Envoy's word to the next, such as Istio's peer metadata, which
/// names the pod that answered.
pub(crate) fn is_of_one_hop(name: &[u8]) -> bool {
    name.starts_with(b"x-envoy-")
}

/// The fields that the route and Envoy's filters have put after the origin's, if it shows where those end.
pub(crate) fn added_by_proxy(
    response: &Headers,
) -> Option<impl Iterator<Item = (&[u8], &[u8])> + Clone> {
    // Envoy's router adds this one first.
    let mut fields = response.iter();
    fields.find(|&(name, _)| name == b"x-envoy-upstream-service-time")?;
    // Behind another Envoy the marker is that one's, and is followed by what it puts on any response.
    Some(fields.filter(|&(name, value)| match name {
        b"cache-status" | b"date" | b"server" | b"transfer-encoding" | b"via" => false,
        b"content-length" => value != b"0",
        _ => !is_of_one_hop(name),
    }))
}

/// Whether a field describes the content, or decides how it is cached.
pub(crate) fn is_of_caching(name: &[u8]) -> bool {
    let names = [
        ":status",
        "age",
        "cdn-cache-control",
        "date",
        "etag",
        "expires",
        "last-modified",
        "location",
        "set-cookie",
        "surrogate-key",
        "vary",
    ];
    is_one_of(name, &names) || name.starts_with(b"cache-") || name.starts_with(b"content-")
}

/// Whether a response field repeats one of the request's. A short value can be equal by chance, so
/// it counts only under the same name.
pub(crate) fn echoes(request: &Headers, name: &[u8], value: &[u8]) -> bool {
    const SHORTEST: usize = 8;
    let is_source = |(own_name, own): (&[u8], &[u8])| match own.len() {
        _ if own_name.starts_with(b":") => false,
        ..SHORTEST => own_name == name && own == value,
        length => value.windows(length).any(|part| part == own),
    };
    !is_of_caching(name) && request.iter().any(is_source)
}

/// A copy of `headers` without the fields that concern only the connection they came over.
pub fn end_to_end(headers: &Headers) -> Headers {
    let named: Vec<&[u8]> = headers.list("connection").collect();
    let is_named = |name: &[u8]| named.iter().any(|option| option.eq_ignore_ascii_case(name));
    let mut kept = headers.clone();
    kept.retain(|name, _| {
        name.starts_with(b":") || !(is_one_of(name, &HOP_BY_HOP) || is_named(name))
    });
    kept
}

/// The stored fields as a 304 or a HEAD response updates them (RFC 9111 section 3.2).
pub fn updated(stored: &Headers, newer: &Headers) -> Headers {
    let mut newer = end_to_end(newer);
    newer.retain(|name, _| !is_one_of(name, &OF_THE_CONTENT));
    let mut merged = stored.clone();
    // These date the old exchange, so they must not outlive it even if the new one lacks them.
    merged.remove("age");
    merged.remove("date");
    merged.overlay(&newer);
    // The body was chosen by every field that Vary named then, whatever it names now.
    let is_named = |name: &&[u8]| newer.list("vary").any(|new| new.eq_ignore_ascii_case(name));
    if newer.contains("vary") {
        let dropped = stored.list("vary").filter(|name| !is_named(name));
        merged.extend(dropped.map(|name| ("vary", name)));
    }
    merged.retain(|name, _| !is_of_one_hop(name));
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_named_by_connection_are_dropped() {
        let headers = Headers::from([
            (":status", "200"),
            ("connection", "X-Secret, :status"),
            ("x-secret", "1"),
            ("keep-alive", "5"),
            ("x-kept", "2"),
        ]);
        assert_eq!(
            end_to_end(&headers),
            Headers::from([(":status", "200"), ("x-kept", "2")])
        );
    }

    #[test]
    fn an_update_cannot_change_what_describes_the_bytes() {
        let stored = Headers::from([("content-length", "5"), ("age", "90"), ("x", "old")]);
        let newer = Headers::from([("content-length", "0"), ("x", "new")]);
        let expected = Headers::from([("content-length", "5"), ("x", "new")]);
        assert_eq!(updated(&stored, &newer), expected);
    }
}
