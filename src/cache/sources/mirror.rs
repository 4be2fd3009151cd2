//! A miss in a mirror group: finding out whether its bytes are held already, under another URL.

use std::rc::Rc;

use super::disk;
use super::source::{Progress, Source};
use crate::cache::fetch::{Failure, Fetch, is_origin_error};
use crate::cache::fill::{self, Pending};
use crate::cache::instance::Cache;
use crate::cache::notes::Object;
use crate::cache::request::{Request, Sender};
use crate::cache::rewrite::repeatable;
use crate::cache::{digests, recent};
use crate::consistency;
use crate::dedup::fields;
use crate::dedup::wire::{INQUIRY_PATH, Inquiry, Offer, Qualified, RELAY_FIELD};
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason, Url};
use crate::proxy::metrics::Metric;
use crate::proxy::{Evidence, Host, Shortcut, link};

#[derive(Default)]
pub struct Mirror;

impl<H: Host> Source<H> for Mirror {
    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
        if !applies(cache, &fetch.request) {
            return Progress::Declined;
        }
        let Ok(url) = Url::of(&fetch.request.headers) else {
            return Progress::Declined;
        };
        let mut request = repeatable(&fetch.request.headers);
        let lease = fetch.ask_for_lease(cache);
        request.extend(lease.map(|field| (consistency::FIELD, field)));
        let Cache { host, settings, .. } = &*cache;
        let timeout = settings.dedup.timeout.0;
        let recent = recent::concerning(host, &fetch.request.key.url, host.monotonic());
        let inquiry = Qualified {
            message: Inquiry {
                url: url.clone(),
                request,
                patience_ms: timeout - timeout / 4,
                trust_md5: settings.dedup.trust_md5,
                purges: recent.purges,
            },
            variant: digests::variant_of(settings, &fetch.request),
            forgotten_ms: recent.forgotten_ago,
        };
        let Some(call) = link::post(host, settings, INQUIRY_PATH, &inquiry, timeout) else {
            digests::rest_sidecar(cache);
            return Progress::Declined;
        };
        let on_reply = |cache: &mut Cache<H>, fetch: &mut Fetch, reply| {
            let Some(mut offer) = link::read::<Offer>(reply) else {
                digests::rest_sidecar(cache);
                return Progress::Declined;
            };
            match offer.head.take() {
                Some(head) if !head.status().is_none_or(is_origin_error) => {
                    consider(cache, fetch, url, head, offer)
                }
                _ => without_mirror(cache, fetch),
            }
        };
        Progress::Asking(call, Box::new(on_reply))
    }
}

/// The sidecar repeats a request's headers, but could not tell the mirror of its metadata.
fn applies<H: Host>(cache: &Cache<H>, request: &Request) -> bool {
    cache.settings.mirrors.place(&request.key.url).is_some()
        && !request.depends_on_metadata()
        && !request.is_head()
        && !request.directives.no_store
        && !request.headers.contains(RELAY_FIELD)
        && request.sender != Sender::Refresh
        && cache.host.evidence(&request.route, Shortcut::TrustBody) != Evidence::Against
        && !digests::sidecar_rests(&cache.host)
}

/// `response` is the mirror's answer to the sidecar's HEAD.
fn consider<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    url: Url,
    mut response: Headers,
    offer: Offer,
) -> Progress<H> {
    fetch.take_lease(cache, &mut response);
    let mut status = fetch.status(response.status().unwrap_or_default());
    if let Some(stale) = fetch.confirmed_by(&response).cloned() {
        let (object, outcome) = fill::freshen_now(cache, fetch, &stale, &response);
        status.stored = outcome.is_ok();
        return answer(cache, fetch, &object, status);
    }
    let length = match response.number("content-length") {
        Some(length) if fields::is_plain_file(&response) => length,
        _ => return Progress::Declined,
    };
    let Ok(mut head) = fill::judge(cache, fetch, &response, cache.host.now()) else {
        return Progress::Declined;
    };
    head.notes.is_borrowed = true;
    let trust = cache.settings.dedup.trust_md5;
    let digest = digests::names_for(&cache.settings, &fetch.request)
        .and_then(|names| names.resolve(offer.claim, trust, |name| digests::row(cache, name)));
    let held = digest.and_then(|digest| cache.store.body(&digest.0));
    let body = match (held, offer.on_disk) {
        (Some(body), _) if body.len() as u64 == length => {
            head.digest = digest.map(|digest| digest.0);
            body
        }
        (_, Some(on_disk)) if on_disk.size == length => {
            head.notes.on_disk = Some(on_disk);
            Vec::new()
        }
        _ if offer.has_room && length > cache.largest_body() => {
            return disk::keep(cache, fetch, url);
        }
        _ => return Progress::Declined,
    };
    cache.metrics.add(Metric::BytesNotDownloaded, length);
    let body = Rc::new(body);
    let pending = Pending::held(head.clone(), body.clone());
    status.stored = fill::store(cache, fetch, pending).is_ok();
    status.detail = Some(Reason::Duplicate);
    answer(cache, fetch, &Object { head, body }, status)
}

/// The mirror has failed. A fetch will fall back on what is in memory, but not on the disk.
fn without_mirror<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
    let Some((stale, ttl)) = fetch.fallback(cache.host.now()) else {
        return Progress::Declined;
    };
    if stale.object.head.notes.on_disk.is_none() {
        return Progress::Declined;
    }
    fetch.release(cache, Failure::Passing);
    let status = CacheStatus {
        ttl: Some(ttl),
        ..CacheStatus::forwarded(fetch.miss.forward, Some(Reason::StaleIfError))
    };
    answer(cache, fetch, &stale.object, status)
}

fn answer<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    object: &Object,
    status: CacheStatus,
) -> Progress<H> {
    fetch.count(cache);
    disk::send(cache, &fetch.request, object, status)
}
