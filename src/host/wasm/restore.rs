//! The head that a stored response gets when it takes the place of another.
//!
//! What the later filters did to it is stored already. What the route adds may differ from request
//! to request, so that is taken from the response which is replaced.

use crate::http::Headers;
use crate::http::fields::{self, is_of_caching, split};

/// Envoy puts a route's fields before those of a local reply, and all others after them. A stand-in
/// has this field only where that must be told, since each costs a hit 5%.
pub const MARKER: &str = "tenure";

/// A stand-in's head as it has come back.
pub struct Returned {
    pub by_route: Headers,
    /// By `local_reply_config` or a later filter, apart from what describes the stand-in's body.
    pub by_others: Headers,
}

impl Returned {
    pub fn split(seen: &Headers) -> Self {
        let position = |wanted: &str| seen.iter().position(|(name, _)| name == wanted.as_bytes());
        let before = position(MARKER).or(position("content-length")).unwrap_or(0);
        let counts = |&(name, _): &(&[u8], &[u8])| {
            name != b":status" && name != MARKER.as_bytes() && !is_of_the_body(name)
        };
        Self {
            by_route: seen.iter().take(before).filter(counts).collect(),
            by_others: seen.iter().skip(before).filter(counts).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_route.is_empty() && self.by_others.is_empty()
    }

    /// The lines that count for this request. Those of a later filter do if they echo the request, or
    /// if the cache dropped its earlier ones for doing so.
    pub fn fresh(
        &self,
        head: &Headers,
        added: Option<&[String]>,
        request: impl FnOnce() -> Headers,
    ) -> Headers {
        if self.by_others.is_empty() {
            return self.by_route.clone();
        }
        let request = &request();
        let was_dropped = |name: &[u8]| {
            is_listed(name, added.unwrap_or_default()) && head.iter().all(|(own, _)| own != name)
        };
        let others = self.by_others.iter();
        let others = others
            .filter(|&(name, value)| was_dropped(name) || fields::echoes(request, name, value));
        self.by_route.iter().chain(others).collect()
    }
}

fn is_of_the_body(name: &[u8]) -> bool {
    matches!(
        name,
        b"content-encoding" | b"content-length" | b"content-type"
    )
}

pub fn is_listed(name: &[u8], names: &[String]) -> bool {
    names.iter().any(|listed| listed.as_bytes() == name)
}

pub fn names(headers: &Headers) -> Vec<&str> {
    let names = headers.iter().map(|(name, _)| str::from_utf8(name));
    let mut names: Vec<_> = names.flatten().collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// The lines that the proxy has added to an origin's response, or to an error of its own. Those that
/// concern that response's content or caching are no use to another.
pub fn added_to(replaced: &Headers, is_known: impl Fn(&[u8]) -> bool) -> Headers {
    let mut fresh: Headers = match fields::added_by_proxy(replaced) {
        Some(added) => added.collect(),
        None => replaced.iter().filter(|(name, _)| is_known(name)).collect(),
    };
    fresh.retain(|name, _| !is_of_caching(name) || name == b"content-security-policy");
    fresh
}

/// Puts `fresh` in the place of the lines that the proxy added when the response was stored.
pub fn renew(head: &mut Headers, added: Option<&[String]>, fresh: &Headers) {
    for name in names(fresh) {
        let mut lines: Vec<Vec<u8>> = head.lines(name).map(<[u8]>::to_vec).collect();
        let is_proxys = match added {
            Some(added) => is_listed(name.as_bytes(), added),
            None => !is_of_caching(name.as_bytes()),
        };
        // Envoy keeps the fields that it knows well on one line.
        let is_there = |line| split(line, b',').all(|new| head.list(name).any(|old| old == new));
        if !lines.is_empty() && (!is_proxys || fresh.lines(name).all(is_there)) {
            continue;
        }
        lines.truncate(lines.len().saturating_sub(fresh.lines(name).count()));
        head.remove(name);
        head.extend(lines.iter().map(|line| (name, line)));
        head.extend(fresh.lines(name).map(|line| (name, line)));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn a_hit_has_the_origins_lines_and_then_this_requests(
            origins in prop::collection::vec("o[0-9]", 0..3),
            then in "r[0-9]",
            now in "r[0-9]",
        ) {
            let lines = |last: &String| origins.iter().chain([last]).map(|line| ("x", line.clone())).collect::<Headers>();
            let seen = Headers::from([(":status", "200"), ("x", &now), ("content-length", "1"), ("y", "later")]);
            let added = ["x".to_owned()];
            let mut head = lines(&then);
            let fresh = Returned::split(&seen).fresh(&head, Some(&added), Headers::new);
            renew(&mut head, Some(&added), &fresh);
            prop_assert_eq!(head, lines(&now));
        }
    }
}
