//! Asking the route's cluster directly whether a stored response is current.
//!
//! Such a call skips the route and the later filters, so it can confirm a response but never supply one.

use super::fetch::{Fetch, is_withdrawal};
use super::instance::Cache;
use super::notes::{Found, Head, selecting};
use super::rewrite;
use super::routes::Fact;
use crate::consistency;
use crate::http::directives::ResponseDirectives;
use crate::http::fields::{is_of_caching, is_one_of};
use crate::http::{Headers, conditional, date, range};
use crate::proxy::{CallId, Evidence, Host, Reply, Shortcut};
use crate::time::{Millis, SECOND};

/// These date an exchange, so every confirmation renews them.
const DATES: [&str; 2] = ["age", "date"];
/// These say nothing of how a confirmed response may be cached.
const IGNORED: [&str; 4] = [":status", "cache-status", "etag", "last-modified"];

pub enum Answer {
    /// With the fields that update the stored response.
    Current(Found, Headers),
    /// The page has moved, is forbidden, is gone or is no longer for everyone.
    Withdrawn,
    /// Only a request by the route can tell more.
    Unknown,
}

/// What a 304 may change in the stored response.
#[derive(Clone, Copy, PartialEq)]
pub enum Updates {
    Dates,
    /// Also the fields that the route is known to have left as the origin sent them.
    OriginsFields,
}

pub fn is_possible<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> bool {
    let Some(stale) = fetch.validated() else {
        return false;
    };
    let Head { headers, notes, .. } = &stale.object.head;
    let route = &fetch.request.route;
    notes.rewrite.is_some()
        && fetch.miss.fetched_for.is_some()
        && headers.status() == Some(200)
        && !cache.routes.holds(route, Fact::Judges)
        && cache.host.evidence(route, Shortcut::Call) == Evidence::For
}

pub fn ask<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, timeout: Millis) -> Option<CallId> {
    // The call repeats what the route did to the stored response's request, which may name its user.
    fetch.requester = fetch.requester.max(fetch.miss.fetched_for?);
    let lease = fetch.ask_for_lease(cache);
    let head = &fetch.validated()?.object.head;
    let request = &fetch.request;
    let mut headers = head.notes.rewrite.as_ref()?.apply(&request.headers);
    if selecting(head).any(|name| rewrite::differs(name, &request.headers, &headers)) {
        return None;
    }
    headers.extend(lease.map(|field| (consistency::FIELD, field)));
    headers.extend(fetch.conditions());
    // A new version cannot be taken from the call, so it should not be downloaded by it.
    if range::is_offered(&head.headers) {
        headers.push("range", "bytes=0-0");
    }
    cache
        .host
        .call(&request.route.cluster, &headers, &[], timeout)
}

pub fn read<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    reply: Option<Reply>,
    updates: Updates,
) -> Answer {
    let (Some(reply), Some(stale)) = (reply, fetch.validated().cloned()) else {
        return Answer::Unknown;
    };
    let mut reply = reply.headers;
    let code = reply.status().unwrap_or_default();
    let directives = ResponseDirectives::of(&reply);
    if is_withdrawal(code) || (code < 400 && (directives.private || directives.no_store)) {
        return Answer::Withdrawn;
    }
    if code != 304 || !conditional::names(&reply, &stale.object.head.headers) {
        return Answer::Unknown;
    }
    fetch.take_lease(cache, &mut reply);
    match update_from(&reply, &stale.object.head, updates) {
        Some(update) => Answer::Current(stale, update),
        None => Answer::Unknown,
    }
}

/// None if the 304 changes how the response is cached in a way that cannot be taken over.
fn update_from(reply: &Headers, stored: &Head, updates: Updates) -> Option<Headers> {
    let is_origins = |name: &str| match &stored.notes.added_by_proxy {
        Some(added) => stored.headers.contains(name) && added.iter().all(|added| added != name),
        None => false,
    };
    let mut update = Headers::new();
    for (name, value) in reply.iter() {
        let text = str::from_utf8(name).ok()?;
        if is_one_of(name, &DATES)
            || (updates == Updates::OriginsFields && is_origins(text))
            || (text == "expires" && has_same_lifetime(reply, &stored.headers))
        {
            update.push(name, value);
        } else if is_of_caching(name)
            && !is_one_of(name, &IGNORED)
            && !name.starts_with(b"content-")
            && !says_the_same(text, reply, &stored.headers)
        {
            return None;
        }
    }
    Some(update)
}

/// Whether Expires has only moved on with Date.
fn has_same_lifetime(reply: &Headers, stored: &Headers) -> bool {
    let lifetime = |headers| {
        let expires = date::field(headers, "expires", 0)?;
        expires.checked_sub(date::field(headers, "date", 0)?)
    };
    let both = lifetime(reply).zip(lifetime(stored));
    both.is_some_and(|(new, old)| new.abs_diff(old) <= SECOND)
}

/// A later filter may have added to Vary.
fn says_the_same(name: &str, reply: &Headers, stored: &Headers) -> bool {
    if name != "vary" {
        return reply.list(name).eq(stored.list(name));
    }
    let is_stored = |new: &[u8]| stored.list(name).any(|old| old.eq_ignore_ascii_case(new));
    reply.list(name).all(is_stored)
}
