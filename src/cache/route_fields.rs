//! The fields that a route's `response_headers_to_add` puts on every response.
//!
//! The filter sees them on the origin's response, and so stores them. Envoy then adds them to the
//! cache's reply as well, before the reply's own. The filter cannot read the route, so it finds out
//! which they are by comparing what it sent with what Envoy made of it.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::Route;
use crate::http::Headers;

/// Envoy's router adds this after the origin's fields and before the route's.
const FIRST_OF_ENVOYS: &[u8] = b"x-envoy-upstream-service-time";
const MAX_ROUTES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// The names of the fields that follow the origin's, if it shows where those end.
pub type AddedByEnvoy = Option<Vec<String>>;

pub fn added_by_envoy(response: &Headers) -> AddedByEnvoy {
    let mut names = response.iter().map(|(name, _)| name);
    names.find(|&name| name == FIRST_OF_ENVOYS)?;
    Some(
        names
            .map(|name| String::from_utf8_lossy(name).into_owned())
            .collect(),
    )
}

pub fn merged(stored: &AddedByEnvoy, newer: AddedByEnvoy) -> AddedByEnvoy {
    let mut names = newer?;
    names.extend(stored.clone()?);
    names.sort_unstable();
    names.dedup();
    Some(names)
}

fn may_be_envoys(name: &str, added: &AddedByEnvoy) -> bool {
    added
        .as_ref()
        .is_none_or(|names| names.iter().any(|added| added == name))
}

fn names(headers: &Headers) -> Vec<&str> {
    let mut names: Vec<_> = headers
        .iter()
        .filter_map(|(name, _)| str::from_utf8(name).ok())
        .collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// The lines that Envoy put before those of the same name in `sent`.
pub fn added_to_reply(sent: &Headers, seen: &Headers) -> Headers {
    let mut added = Headers::new();
    for name in names(sent) {
        if sent.lines(name).eq(seen.lines(name)) {
            continue;
        }
        let (ours, all): (Vec<_>, Vec<_>) =
            (sent.lines(name).collect(), seen.lines(name).collect());
        if let Some(before) = all.strip_suffix(ours.as_slice()) {
            added.extend(before.iter().map(|line| (name, line)));
        } else if let [joined] = all[..] {
            // Envoy keeps the fields that it knows well on one line.
            let before = joined
                .strip_suffix(ours.join(&b',').as_slice())
                .and_then(|rest| rest.strip_suffix(b","));
            added.extend(before.map(|line| (name, line)));
        }
    }
    added
}

/// Gives each doubled field the lines that it would have had from the origin by this route.
pub fn undouble(reply: &mut Headers, sent: &Headers, added: &Headers, envoys: &AddedByEnvoy) {
    for name in names(added) {
        let (mut lines, new): (Vec<_>, Vec<_>) =
            (sent.lines(name).collect(), added.lines(name).collect());
        let is_there = lines
            .join(&b',')
            .ends_with(&[b",", &new.join(&b',')[..]].concat());
        // A route's value may differ from request to request, and then this request's counts.
        if !is_there && may_be_envoys(name, envoys) {
            lines.truncate(lines.len().saturating_sub(new.len()));
            lines.extend(new);
        }
        reply.remove(name);
        reply.extend(lines.into_iter().map(|line| (name, line)));
    }
}

/// Takes out of a reply the lines that its route is about to add, as it did to `response`.
pub fn leave_to_route(
    reply: &mut Headers,
    added: &Headers,
    response: &Headers,
    envoys: &AddedByEnvoy,
) {
    for name in names(added)
        .into_iter()
        .filter(|name| response.contains(name))
    {
        let mut lines: Vec<_> = reply.lines(name).map(<[u8]>::to_vec).collect();
        if may_be_envoys(name, envoys) || lines.iter().eq(added.lines(name)) {
            lines.truncate(lines.len().saturating_sub(added.lines(name).count()));
            reply.remove(name);
            reply.extend(lines.iter().map(|line| (name, line)));
        }
    }
}

/// What this worker has seen each route add.
pub struct KnownRoutes(LruCache<(Vec<u8>, Vec<u8>), Headers>);

impl KnownRoutes {
    pub fn new() -> Self {
        Self(LruCache::sparse(MAX_ROUTES))
    }

    pub fn learn(&mut self, route: &Route, added: &Headers) {
        if !added.is_empty() {
            self.0
                .get_or_insert_mut((route.name.clone(), route.cluster.clone()), Headers::new)
                .overlay(added);
        }
    }

    pub fn fields_of(&mut self, route: &Route) -> Option<&Headers> {
        if self.0.is_empty() {
            return None;
        }
        self.0.get(&(route.name.clone(), route.cluster.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_of_1024_routes_are_remembered() {
        let route = |n: u32| Route {
            name: n.to_string().into(),
            ..Route::default()
        };
        for (routes, is_remembered) in [(1024, true), (1025, false)] {
            let mut known = KnownRoutes::new();
            (0..routes).for_each(|n| known.learn(&route(n), &Headers::from([("x", "1")])));
            assert_eq!(known.fields_of(&route(0)).is_some(), is_remembered);
        }
    }
}
