//! Objects too large for memory. The store has their heads, so that freshness, purges and leases
//! work as for any other. Their bodies stream from and to the sidecar by an Envoy route.

use super::source::{Progress, Source};
use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::notes::{Head, Object};
use crate::cache::request::Request;
use crate::cache::response::Handling;
use crate::cache::{deliver, digests};
use crate::dedup::wire::{BODY_PATH, DISK_FIELD, Order, Task};
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Reason, Url, conditional};
use crate::proxy::metrics::Metric;
use crate::proxy::{Host, Side, link};
use crate::time::{MINUTE, Millis, SECOND};

/// How long an order is good for, which allows for the two clocks to differ.
const ORDER_LIFETIME: Millis = 5 * MINUTE;

#[derive(Default)]
pub struct Disk;

impl<H: Host> Source<H> for Disk {
    fn collapses(&self) -> bool {
        false
    }

    /// A request cannot be sent elsewhere once it has been routed, so this first makes sure that the
    /// sidecar is there and still has the body.
    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
        let Some(hit) = fetch.miss.without_body.take() else {
            return Progress::Declined;
        };
        let Cache { host, settings, .. } = &*cache;
        if digests::sidecar_rests(host) {
            return Progress::Declined;
        }
        let body = hit.found.object.head.notes.on_disk;
        let Some(call) = link::post(host, settings, BODY_PATH, &body, settings.dedup.timeout.0)
        else {
            digests::rest_sidecar(cache);
            return Progress::Declined;
        };
        let on_reply = move |cache: &mut Cache<H>, fetch: &mut Fetch, reply| {
            match link::read::<bool>(reply) {
                Some(true) => {
                    let now = cache.host.now();
                    hit.count(cache, now);
                    let status = hit.status(&fetch.request, now);
                    return send(cache, &fetch.request, &hit.found.object, status);
                }
                Some(false) => cache.store.remove(&hit.found),
                None => digests::rest_sidecar(cache),
            }
            Progress::Declined
        };
        Progress::Asking(call, Box::new(on_reply))
    }
}

fn order<H: Host>(cache: &Cache<H>, request: &Request, task: Task) {
    let order = Order {
        task,
        expires: cache.host.now() + ORDER_LIFETIME,
    };
    let variant = digests::variant_of(&cache.settings, request);
    let sealed = link::field_key(&cache.settings).seal(DISK_FIELD, &(order, variant));
    cache.host.steer(DISK_FIELD, Some(sealed.as_bytes()));
}

/// Answers with an object, wherever its body is.
pub fn send<H: Host>(
    cache: &mut Cache<H>,
    request: &Request,
    object: &Object,
    status: CacheStatus,
) -> Progress<H> {
    let now = cache.host.now();
    let stored = &object.head.headers;
    let body = match object.head.notes.on_disk {
        Some(body) if !conditional::is_not_modified(&request.headers, stored, now) => body,
        _ => return Progress::Answered(deliver::answer(cache, request, object, status, now)),
    };
    order(cache, request, Task::Send(body));
    if !conditional::if_range_holds(&request.headers, stored, now) {
        cache.host.remove_header(Side::Request, "range");
    }
    let status = CacheStatus {
        key: request.shown_key(),
        detail: status.detail.or(Some(Reason::Disk)),
        ..status
    };
    let head = object.head.clone();
    Progress::Forwarded(Box::new(move |cache, _, _| {
        put_head_on_body(cache, &head, &status);
        Handling::NONE
    }))
}

fn put_head_on_body<H: Host>(cache: &mut Cache<H>, head: &Head, status: &CacheStatus) {
    let mut response = cache.host.headers(Side::Response);
    if !response.contains(DISK_FIELD) {
        return on_order_ignored(cache);
    }
    let mut stored = head.headers.clone();
    let is_whole = response.status() == Some(200);
    stored.retain(|name, _| match name {
        b":status" | b"content-length" => false,
        b"content-digest" | b"content-md5" => is_whole,
        _ => true,
    });
    response.remove(DISK_FIELD);
    if response.status() != Some(416) {
        let age = head.freshness.age(cache.host.now()) / SECOND;
        response.overlay(&stored);
        response.set("age", age.to_string());
    }
    response.push("cache-status", cache.render(status));
    let length = response.number("content-length").unwrap_or(0);
    cache.metrics.add(Metric::ServedBytes, length);
    cache.host.set_headers(Side::Response, &response);
}

/// Sends a fetch through the sidecar, which keeps the body for a later request to find. The fetch
/// keeps its claim until the stream ends, when the body is on the disk.
pub fn keep<H: Host>(cache: &mut Cache<H>, fetch: &Fetch, url: Url) -> Progress<H> {
    fetch.count(cache);
    order(cache, &fetch.request, Task::Keep(url));
    Progress::Forwarded(Box::new(|cache, fetch, _| {
        let response = cache.host.headers(Side::Response);
        let Some(word) = response.get(DISK_FIELD) else {
            on_order_ignored(cache);
            return Handling::NONE;
        };
        cache.host.remove_header(Side::Response, DISK_FIELD);
        cache.annotate(&CacheStatus {
            stored: word == b"keeping",
            detail: Some(Reason::Disk),
            ..fetch.status(response.status().unwrap_or_default())
        });
        Handling::NONE
    }))
}

/// The response is the origin's, or Envoy's own, and goes on as it is.
fn on_order_ignored<H: Host>(cache: &mut Cache<H>) {
    log::warn!(
        "the sidecar did not answer a request with {DISK_FIELD}; does a route send those to it?"
    );
    digests::rest_sidecar(cache);
    let status = CacheStatus::forwarded(Forward::UriMiss, Some(Reason::TooLarge));
    cache.annotate(&status);
}
