//! Updating a stored response from the head that has confirmed it (RFC 9111 section 4.3.4).

use std::rc::Rc;

use super::capture::Pending;
use super::judge::{judge, names_added_by_proxy};
use super::store::{refuse, store};
use super::users;
use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::notes::{Found, Head, Notes, Object};
use crate::http::freshness::{Freshness, initial_age};
use crate::http::sharing::Requester;
use crate::http::{Headers, Reason, fields};
use crate::proxy::Host;
use crate::proxy::metrics::Metric;
use crate::time::Millis;

pub struct Update {
    /// As this client is to see it.
    pub object: Object,
    /// What is to be stored. If nothing is, the fetch has ended.
    pub pending: Result<Pending, Reason>,
}

pub fn freshen<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    stale: &Found,
    confirmation: &Headers,
    now: Millis,
) -> Update {
    cache.metrics.count(Metric::Revalidations);
    let Object { head: old, body } = &*stale.object;
    let mut headers = fields::updated(&old.headers, &without_remnants(confirmation, old));
    let added_by_proxy = added_to_either(&old.notes, confirmation);
    let pending = judge_update(cache, fetch, stale, &headers, now).map(|mut head| {
        head.notes.added_by_proxy = added_by_proxy.clone();
        Pending::held(head, body.clone())
    });
    if let Err(reason) = pending {
        refuse(cache, fetch, reason);
    }
    headers.remove("age");
    let mut head = Head {
        freshness: Freshness {
            received: now,
            initial_age: initial_age(confirmation, fetch.requested, now),
            ..old.freshness
        },
        notes: Notes {
            added_by_proxy,
            ..Notes::default()
        },
        headers,
        ..old.clone()
    };
    users::drop_echoes(&cache.settings, &fetch.request, &mut head);
    let body = body.clone();
    Update {
        object: Object { head, body },
        pending,
    }
}

/// The same for a confirmation that came by a call, which is stored at once. Also says whether it was.
pub fn freshen_now<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    stale: &Found,
    confirmation: &Headers,
) -> (Object, Result<(), Reason>) {
    let now = cache.host.now();
    let Update { object, pending } = freshen(cache, fetch, stale, confirmation, now);
    let outcome = pending.and_then(|pending| store(cache, fetch, pending));
    (object, outcome)
}

/// Where the proxy adds to a field that the origin leaves out of a 304, that has only the proxy's part.
fn without_remnants(confirmation: &Headers, old: &Head) -> Headers {
    let mut headers = confirmation.clone();
    for name in names_added_by_proxy(confirmation)
        .unwrap_or_default()
        .iter()
    {
        if confirmation.list(name).count() < old.headers.list(name).count() {
            headers.remove(name);
        }
    }
    headers
}

/// A confirmation has no say in the content, so what was added to it says nothing of that either.
fn added_to_either(old: &Notes, confirmation: &Headers) -> Option<Rc<[String]>> {
    let mut names = old.added_by_proxy.as_deref()?.to_vec();
    let newer = names_added_by_proxy(confirmation).unwrap_or_default();
    let newer = newer.iter().filter(|name| !name.starts_with("content-"));
    names.extend(newer.cloned());
    names.sort_unstable();
    names.dedup();
    Some(names.into())
}

/// `headers` are the stored ones as the origin has just updated them.
fn judge_update<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    stale: &Found,
    headers: &Headers,
    now: Millis,
) -> Result<Head, Reason> {
    let old = &stale.object.head;
    let fetched_for = fetch.miss.fetched_for;
    // Only an entity tag shows that this requester would have had the same response.
    let is_by_date = !old.headers.contains("etag");
    if is_by_date {
        let earlier = fetched_for.unwrap_or(Requester::Credentials);
        fetch.requester = fetch.requester.max(earlier);
    }
    let mut head = judge(cache, fetch, headers, now)?;
    // A user's confirmation gains nobody anything here, and would cost the others their lease.
    if fetch.replaced().is_none() && !head.freshness.is_reusable_unasked() {
        return Err(match fetch.requester {
            Requester::Cookies => Reason::Cookie,
            _ => Reason::Credentials.for_request(&fetch.request.headers),
        });
    }
    // Only a whole response can open a page to requests with credentials, so the next fetch gets one.
    if head.freshness.for_authorized && !old.freshness.for_authorized {
        cache.store.remove(stale);
        return Err(Reason::Superseded);
    }
    head.digest = old.digest;
    // What the route did to a user's request must not be repeated on behalf of anyone else.
    if fetched_for.is_some_and(|earlier| earlier <= fetch.requester) {
        head.notes.rewrite = old.notes.rewrite.clone();
    }
    if let (Some(new), Some(old)) = (&mut head.notes.provenance, old.notes.provenance) {
        new.inherit(old, is_by_date, cache.fingerprints_for(&fetch.request));
    }
    Ok(head)
}
