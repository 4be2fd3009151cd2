//! What a request gets of a stored response (RFC 9111 section 4, RFC 9110 sections 13 and 14).

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;

use super::envelope;
use super::fetch::Fetch;
use super::instance::Cache;
use super::notes::Object;
use super::request::Request;
use crate::http::range::{self, Selection};
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason, conditional};
use crate::proxy::metrics::Metric;
use crate::proxy::{Body, Host, Response};
use crate::time::{Millis, SECOND};

/// For a request that has not been forwarded.
pub fn answer<H: Host>(
    cache: &mut Cache<H>,
    request: &Request,
    object: &Object,
    status: CacheStatus,
    now: Millis,
) -> Response {
    show(cache, request, object);
    compose(cache, request, object, status, now)
}

/// Lets the host learn from an answer. True if it wants to see the next one too.
pub fn show<H: Host>(cache: &Cache<H>, request: &Request, object: &Object) -> bool {
    let stored = &object.head.headers;
    cache
        .host
        .observe_answer(&request.route, &request.headers, stored)
}

/// For a request that has waited for a fetch which failed, if the stale response may cover that.
pub fn stale_for_waiter<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    now: Millis,
) -> Option<Response> {
    let (stale, ttl) = fetch.fallback(now)?;
    if stale.object.head.notes.on_disk.is_some() {
        return None;
    }
    cache.store.note_hit(&stale, now);
    cache.metrics.count(Metric::Hits);
    cache.metrics.count(Metric::Collapsed);
    let status = CacheStatus {
        collapsed: true,
        ttl: Some(ttl),
        ..CacheStatus::forwarded(fetch.miss.forward, Some(Reason::StaleIfError))
    };
    Some(answer(cache, &fetch.request, &stale.object, status, now))
}

/// All of the object, a part, or the news that nothing changed.
pub fn compose<H: Host>(
    cache: &mut Cache<H>,
    request: &Request,
    object: &Object,
    status: CacheStatus,
    now: Millis,
) -> Response {
    let (mut headers, body) = select(&cache.host, request, object, now);
    let member = cache.render(&CacheStatus {
        key: request.shown_key(),
        ..status
    });
    let age = object.head.freshness.age(now);
    let head = if envelope::is_wanted(request) {
        let headers = headers.to_mut();
        headers.push("age", (age / SECOND).to_string());
        headers.push("cache-status", member);
        let added = object.head.notes.added_by_proxy.as_deref();
        envelope::wrap(&cache.settings, headers, added.unwrap_or_default());
        headers.encode()
    } else {
        encode_head(&headers, age, &member)
    };
    let response = Response {
        head: Rc::new(head),
        body,
        omits_body: request.is_head(),
        added_by_proxy: object.head.notes.added_by_proxy.clone(),
    };
    if response.has_content() {
        let length = response.body.len() as u64;
        cache.metrics.add(Metric::ServedBytes, length);
    }
    response
}

/// The stored fields and the cache's own.
pub fn encode_head(stored: &Headers, age: Millis, cache_status: &str) -> Vec<u8> {
    let mut digits = itoa::Buffer::new();
    let own: [(&[u8], &[u8]); 2] = [
        (b"age", digits.format(age / SECOND).as_bytes()),
        (b"cache-status", cache_status.as_bytes()),
    ];
    Headers::encode_fields(stored.iter().chain(own))
}

fn select<'a>(
    host: &impl Host,
    request: &Request,
    object: &'a Object,
    now: Millis,
) -> (Cow<'a, Headers>, Body) {
    let stored = &object.head.headers;
    if conditional::is_not_modified(&request.headers, stored, now) {
        return (Cow::Owned(not_modified(stored)), Body::default());
    }
    let length = object.body.len() as u64;
    match selection(request, stored, length, now) {
        Selection::Whole => (Cow::Borrowed(stored), Body::whole(object.body.clone())),
        Selection::Unsatisfiable => (Cow::Owned(unsatisfiable(length)), Body::default()),
        Selection::Parts(parts) => {
            let (headers, body) = match parts.as_slice() {
                [part] => (
                    head_of_part(stored, part, length),
                    Body::part(object.body.clone(), part),
                ),
                parts => multipart(host, object, parts),
            };
            (Cow::Owned(headers), body)
        }
    }
}

/// What the request's Range selects of a response whose body has this length.
pub fn selection(request: &Request, response: &Headers, length: u64, now: Millis) -> Selection {
    let Some(field) = request.headers.get("range") else {
        return Selection::Whole;
    };
    let applies = response.status() == Some(200)
        && !request.is_head()
        && conditional::if_range_holds(&request.headers, response, now);
    if applies {
        range::select(field, length)
    } else {
        Selection::Whole
    }
}

pub fn not_modified(response: &Headers) -> Headers {
    let mut headers = Headers::from([(":status", "304")]);
    headers.extend(conditional::not_modified_fields(response).iter());
    headers
}

pub fn unsatisfiable(length: u64) -> Headers {
    Headers::from([
        (":status", "416"),
        ("content-range", &format!("bytes */{length}")),
        ("content-length", "0"),
    ])
}

pub fn head_of_part(whole: &Headers, part: &Range<u64>, length: u64) -> Headers {
    let mut headers = partial(whole, part.end - part.start);
    headers.set("content-range", range::content_range(part, length));
    headers
}

fn partial(whole: &Headers, length: u64) -> Headers {
    let mut headers = whole.clone();
    headers.replace(":status", "206");
    headers.replace("content-length", length.to_string());
    // These would be taken for digests of the part.
    headers.remove("content-digest");
    headers.remove("content-md5");
    headers
}

fn multipart(host: &impl Host, object: &Object, parts: &[Range<u64>]) -> (Headers, Body) {
    let stored = &object.head.headers;
    let boundary = format!("{:016x}{:016x}", host.random(), host.random());
    let body = range::multipart(&object.body, parts, stored.get("content-type"), &boundary);
    let mut headers = partial(stored, body.len() as u64);
    let content_type = format!("multipart/byteranges; boundary={boundary}");
    headers.set("content-type", content_type);
    (headers, Body::whole(Rc::new(body)))
}
