//! The last checks on a response that came by its route. The proxy shows the request as the origin
//! got it only when the stream ends.

use super::capture::Pending;
use super::store::{refuse, store};
use super::users;
use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::notes::{Head, selecting};
use crate::cache::rewrite::{self, Rewrite};
use crate::cache::routes::Fact;
use crate::http::{Headers, Reason, conditional};
use crate::proxy::{Evidence, Host, Shortcut, Side, metadata};

pub fn store_routed<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    mut pending: Pending,
) -> Result<(), Reason> {
    if fetch.is_routed {
        let forwarded = cache.host.headers(Side::Request);
        let head = &mut pending.head;
        let checked = check_body(cache, fetch)
            .and_then(|()| check_vary(cache, fetch, head, &forwarded))
            .and_then(|()| users::check_forwarded(cache, fetch, head, &forwarded));
        if let Err(reason) = checked {
            refuse(cache, fetch, reason);
            return Err(reason);
        }
        note_rewrite(cache, fetch, head, &forwarded);
    }
    store(cache, fetch, pending)
}

/// Sees whether the route still sets the field for which a response was refused.
pub fn check_watched<H: Host>(cache: &mut Cache<H>, fetch: &Fetch) {
    if let Some(name) = &fetch.watched {
        let forwarded = cache.host.headers(Side::Request);
        is_set_on_the_way(cache, fetch, name, &forwarded);
    }
}

/// Where the host cannot answer with a body, it may not have shown the whole of this one either.
fn check_body<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> Result<(), Reason> {
    match cache.host.evidence(&fetch.request.route, Shortcut::Answer) {
        Evidence::Against => Err(Reason::Chain),
        Evidence::For | Evidence::Lacking => Ok(()),
    }
}

/// The origin must have got what the cache saw of each field that selects the response.
fn check_vary<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    head: &Head,
    forwarded: &Headers,
) -> Result<(), Reason> {
    let mut outcome = Ok(());
    for name in selecting(head) {
        if forwarded.is_empty() || is_set_on_the_way(cache, fetch, name, forwarded) {
            outcome = Err(Reason::VaryRewritten);
        }
    }
    outcome
}

fn is_set_on_the_way<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    name: &str,
    forwarded: &Headers,
) -> bool {
    let request = &fetch.request;
    let differs = !forwarded.is_empty() && rewrite::differs(name, &request.headers, forwarded);
    if differs {
        cache
            .routes
            .learn(&cache.host, &request.route, Fact::Sets(name));
    }
    differs
}

/// Records how a call or the sidecar could ask for the same response, if either could.
fn note_rewrite<H: Host>(cache: &Cache<H>, fetch: &Fetch, head: &mut Head, forwarded: &Headers) {
    let is_leased = head.notes.lease.is_some_and(|lease| lease.is_granted());
    let is_wanted = is_leased || conditional::has_validator(&head.headers);
    if !is_wanted || forwarded.is_empty() || !can_be_called(cache, fetch) {
        head.notes.rewrite = None;
        return;
    }
    let rewrite = Rewrite::between(&fetch.request.headers, forwarded);
    let is_untouched = head.notes.added_by_proxy.as_deref() == Some(&[])
        && is_leased
        && cache
            .host
            .evidence(&fetch.request.route, Shortcut::TrustBody)
            != Evidence::Against;
    if let Some(provenance) = &mut head.notes.provenance {
        provenance.takes_updates = is_untouched && rewrite.adds_nothing();
    }
    let is_personal = rewrite.is_personal(&cache.settings.credential_headers);
    head.notes.rewrite = (!is_personal).then_some(rewrite);
}

/// A call skips the later filters, and cannot choose an endpoint. One with labels may belong to a
/// subset that the route asks for.
fn can_be_called<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> bool {
    let request = &fetch.request;
    fetch.endpoint_fields.is_empty()
        && request.subset.is_none()
        && !cache.routes.holds(&request.route, Fact::Judges)
        && cache.host.evidence(&request.route, Shortcut::Call) == Evidence::For
        && metadata::read(&cache.host.endpoint_metadata())
            .subset
            .is_none()
}
