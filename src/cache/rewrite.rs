//! Requests of the cache's own. A call goes straight to a cluster, so it has to repeat what the
//! route does to a client's request.

use serde::{Deserialize, Serialize};

use super::destination::DESTINATION;
use crate::http::Headers;
use crate::http::credentials::is_personal;
use crate::http::fields::{end_to_end, is_one_of};

/// Request fields that concern one client's copy, or one journey.
const NOT_REPEATED: [&str; 15] = [
    DESTINATION,
    ":method",
    "b3",
    "cache-control",
    "cache-lease",
    "content-length",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "pragma",
    "range",
    "traceparent",
    "tracestate",
    "x-envoy-expected-rq-timeout-ms",
    "x-request-id",
];

fn is_repeated(name: &[u8]) -> bool {
    !is_one_of(name, &NOT_REPEATED) && !name.starts_with(b"x-b3-") && !name.starts_with(b"tenure-")
}

/// The fields that a request of the cache's own repeats of a client's.
pub fn repeatable(request: &Headers) -> Headers {
    let mut headers = end_to_end(request);
    headers.retain(|name, _| is_repeated(name));
    headers
}

/// Whether the origin got another value of a field than the cache saw. A compressor after the cache
/// may remove Accept-Encoding, and then does the encoding itself.
pub fn differs(name: &str, received: &Headers, forwarded: &Headers) -> bool {
    let is_taken_over = name == "accept-encoding" && !forwarded.contains(name);
    !is_taken_over && received.joined(name) != forwarded.joined(name)
}

/// What the route, and the filters after this one, did to a request.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rewrite {
    changed: Headers,
    removed: Vec<String>,
}

impl Rewrite {
    pub fn between(received: &Headers, forwarded: &Headers) -> Self {
        let is_changed = |name: &[u8]| {
            str::from_utf8(name).is_ok_and(|name| !received.lines(name).eq(forwarded.lines(name)))
        };
        let removed = received
            .iter()
            .filter_map(|(name, _)| str::from_utf8(name).ok())
            .filter(|name| !forwarded.contains(name) && is_repeated(name.as_bytes()));
        Self {
            changed: forwarded
                .iter()
                .filter(|(name, _)| is_changed(name) && is_repeated(name))
                .collect(),
            removed: removed.map(str::to_owned).collect(),
        }
    }

    /// Whether the origin was told nothing but the URL and what any proxy adds.
    pub fn adds_nothing(&self) -> bool {
        let is_any_proxys = |name: &[u8]| {
            [&b":"[..], b"x-envoy-", b"x-forwarded-"]
                .iter()
                .any(|start| name.starts_with(start))
        };
        self.changed.iter().all(|(name, _)| is_any_proxys(name))
    }

    /// Credentials are never stored, and one user's would be sent on behalf of the next.
    pub fn is_personal(&self, credential_headers: &[String]) -> bool {
        let mut names = self.changed.iter().map(|(name, _)| name);
        names.any(|name| is_personal(name, credential_headers))
    }

    /// A plain GET for what `request` asks for, as the origin would receive it.
    pub fn apply(&self, request: &Headers) -> Headers {
        let mut headers = repeatable(request);
        self.removed.iter().for_each(|name| headers.remove(name));
        headers.overlay(&self.changed);
        headers.push(":method", "GET");
        headers
    }
}
