//! Ending a fetch, with its response in the store or without.

use super::capture::Pending;
use super::users;
use crate::cache::digests;
use crate::cache::fetch::{Failure, Fetch};
use crate::cache::instance::Cache;
use crate::cache::notes::freshness_of;
use crate::cache::waiters::Wakeup;
use crate::dedup::fields;
use crate::http::Reason;
use crate::proxy::Host;
use crate::proxy::metrics::Metric;
use crate::store::{Fetched, Turn};

/// Whatever comes of it, the fetch's claim ends.
pub fn store<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    pending: Pending,
) -> Result<(), Reason> {
    // A mirror's files are told apart by their URLs, so one endpoint's version is not entered.
    let download = match pending.identity {
        Some(identity) if fetch.endpoint_fields.is_empty() => {
            Some((identity, fields::version(&pending.head.headers)))
        }
        _ => None,
    };
    if let Err(reason) = put(cache, fetch, pending) {
        refuse(cache, fetch, reason);
        return Err(reason);
    }
    if let Some((identity, version)) = download {
        digests::enter(cache, fetch, identity, version);
    }
    Ok(())
}

fn put<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, pending: Pending) -> Result<(), Reason> {
    if !pending.is_complete() {
        return Err(Reason::Incomplete);
    }
    let Pending { mut head, body, .. } = pending;
    let length = body.len() as u64;
    if length > cache.largest_body() {
        return Err(Reason::TooLarge);
    }
    if cache.settings.tier.is_some() && fetch.has_newer_than(&head) {
        return Err(Reason::Superseded);
    }
    users::drop_echoes(&cache.settings, &fetch.request, &mut head);
    let stale = fetch.miss.stale.as_ref();
    let is_new_body = stale.is_none_or(|stale| stale.object.head.digest != head.digest);
    let fetched = Fetched {
        head,
        body,
        ticket: fetch.ticket,
        requested: fetch.requested,
        max_variants: cache.settings.max_variants,
    };
    let now = cache.host.now();
    let stored = cache.store.put(fetched, fetch.turn.claim(), now)?;
    fetch.turn = Turn::Alone;
    cache.unstorable.end_streak(&fetch.request.headers);
    cache.metrics.count(Metric::Stores);
    if stored.body_was_held && is_new_body {
        cache.metrics.add(Metric::BytesNotStored, length);
    }
    Wakeup::Ended.send(&cache.host, &stored.waiting, &fetch.ticket);
    Ok(())
}

/// Ends a fetch whose response is not stored.
pub fn refuse<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, reason: Reason) {
    use Reason::*;
    // The origin has moved on to something that cannot be kept, and the old version must not
    // outlive it under a stale window. While that is fresh, though, it stays (RFC 9111 section 4).
    let supersedes = matches!(
        reason,
        NoStore
            | Private
            | Authorization
            | Credentials
            | Cookie
            | SetCookie
            | VaryStar
            | VaryRewritten
            | Destination
            | Write
            | NoLifetime
            | TooLarge
            | HeadersTooLarge
            | EventStream
            | Trailers
            | Partial
    );
    if supersedes
        && let Some(stale) = fetch.replaced()
        && freshness_of(stale).ttl_seconds(cache.host.now()) <= 0
    {
        cache.store.remove(stale);
    }
    let failure = match reason {
        Incomplete => Failure::Unfinished,
        Purged | Superseded | RequestNoStore | Peer => Failure::Passing,
        // Others are being served stale, and one refused refresh must not send them all to the origin.
        Status if fetch.miss.is_refresh => Failure::Passing,
        _ => Failure::Lasting,
    };
    if matches!(reason, NoStore | Private) {
        cache.unstorable.count(&fetch.request.headers);
    }
    fetch.release(cache, failure);
}
