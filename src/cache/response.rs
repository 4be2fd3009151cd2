//! What a forwarded request's response means for its client and for the store (RFC 9111 sections 3 and 4.3).

use std::ops::Range;

use super::fetch::{Asking, Failure, Fetch, Whole, is_origin_error};
use super::fill::{self, Capture, Pending, Update};
use super::instance::Cache;
use super::notes::{Found, Head, freshness_of, is_recoded, may_be_guarded, selecting};
use super::routes::Fact;
use super::{deliver, envelope, purge};
use crate::config::MIB;
use crate::consistency;
use crate::http::range::{self, Selection};
use crate::http::status::CacheStatus;
use crate::http::{Headers, Purge, Reason, Scope, conditional};
use crate::proxy::{Evidence, Host, Response, Side};
use crate::time::Millis;

/// A client that has been told 304 may leave, or wait with its next request, while the body is stored.
const MAX_UNSEEN_BODY: u64 = MIB;

pub struct Handling {
    /// What the client gets in place of the response. Otherwise that goes on, with its `Cache-Status`.
    pub replacement: Option<Response>,
    pub filling: Filling,
    pub cut: Option<Cut>,
}

/// How far a response has come on its way to the store.
pub enum Filling {
    Nothing,
    Capturing(Box<Capture>),
    /// It is stored when the stream ends.
    Complete(Box<Pending>),
}

/// Takes a client's range out of the whole body as that streams by.
pub struct Cut {
    part: Range<u64>,
    length: u64,
    seen: u64,
    /// The part's last byte waits for the body's, or the client could leave before all is stored.
    last_byte: Option<u8>,
}

impl Cut {
    /// What the client gets in place of this chunk.
    pub fn apply(&mut self, chunk: &[u8]) -> Vec<u8> {
        let start = self.seen;
        self.seen += chunk.len() as u64;
        let within = |offset: u64| (offset.clamp(start, self.seen) - start) as usize;
        let wanted = chunk.get(within(self.part.start)..within(self.part.end));
        let mut out = wanted.unwrap_or_default().to_vec();
        if !out.is_empty() && self.seen >= self.part.end {
            self.last_byte = out.pop();
        }
        if self.seen >= self.length {
            out.extend(self.last_byte.take());
        }
        out
    }
}

impl Handling {
    pub const NONE: Self = Self {
        replacement: None,
        filling: Filling::Nothing,
        cut: None,
    };

    fn replacing(response: Response, filling: Filling) -> Self {
        Self {
            replacement: Some(response),
            filling,
            ..Self::NONE
        }
    }
}

pub fn handle<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    mut response: Headers,
    has_body: bool,
) -> Handling {
    let now = cache.host.now();
    if fetch.take_lease(cache, &mut response) {
        cache.host.remove_header(Side::Response, consistency::FIELD);
    }
    let code = response.status().unwrap_or_default();
    match (fetch.asking, code, fetch.validated().cloned()) {
        (Asking::IfChanged, 304, Some(stale)) => {
            return on_not_modified(cache, fetch, &stale, &response, now);
        }
        (Asking::FirstByte, 206 | 416, Some(stale)) => {
            return on_first_byte(cache, fetch, &stale, &response, now);
        }
        _ => {}
    }
    if is_origin_error(code)
        && let Some(stale) = stale_for_error(cache, fetch, code, has_body, now)
    {
        return Handling::replacing(stale, Filling::Nothing);
    }
    match code {
        200 => spread_news(cache, fetch, &response, now),
        503 => advise_retry(cache, &response),
        _ => fetch.heed_withdrawal(cache, &response),
    }
    let mut handling = Handling::NONE;
    let outcome = if code == 304 {
        // The client's own conditions drew it, and it says nothing of what a 200 would be like.
        fetch.release(cache, Failure::Passing);
        Err(Reason::Status)
    } else if fetch.request.is_head() {
        learn_from_head(cache, fetch, &response, now)
    } else {
        begin_capture(cache, fetch, &response, has_body, now)
    };
    let status = status_after(cache, fetch, &response, outcome.as_ref().err().copied());
    if let Ok(filling) = outcome {
        handling.filling = filling;
        let request = &fetch.request;
        cache
            .host
            .observe(&request.route, &request.headers, &response);
    }
    pass_on(cache, fetch, response, status, &mut handling, now);
    handling
}

/// Gives the client what it asked for, which may be less than the cache did.
fn pass_on<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    response: Headers,
    status: CacheStatus,
    handling: &mut Handling,
    now: Millis,
) {
    let request = &fetch.request;
    let length = response.number("content-length");
    let is_unwanted = fetch.asking != Asking::AsClient
        && conditional::is_not_modified(&request.headers, &response, now)
        && (!status.stored || length.is_some_and(|length| length <= MAX_UNSEEN_BODY));
    let selection = match length {
        Some(length) if fetch.asking == Asking::Whole => {
            deliver::selection(request, &response, length, now)
        }
        _ => Selection::Whole,
    };
    let (mut head, has_content) = match (selection, length) {
        _ if is_unwanted => (deliver::not_modified(&response), false),
        (Selection::Unsatisfiable, Some(length)) => (deliver::unsatisfiable(length), false),
        (Selection::Parts(parts), Some(length)) if parts.len() == 1 => {
            let part = parts.into_iter().next().unwrap_or_default();
            let head = deliver::head_of_part(&response, &part, length);
            handling.cut = Some(Cut {
                part,
                length,
                seen: 0,
                last_byte: None,
            });
            (head, true)
        }
        _ if envelope::is_wanted(request) => (cache.host.headers(Side::Response), true),
        _ => return cache.annotate(&status),
    };
    head.push("cache-status", cache.render(&status));
    if envelope::is_wanted(request) {
        envelope::wrap(&cache.settings, &mut head, &[]);
    }
    if has_content {
        return cache.host.set_headers(Side::Response, &head);
    }
    handling.replacement = Some(Response::bare(&head));
}

fn on_not_modified<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    stale: &Found,
    response: &Headers,
    now: Millis,
) -> Handling {
    if conditional::names(response, &stale.object.head.headers) {
        return on_confirmed(cache, fetch, stale, response, now);
    }
    // The origin accepted the stored validators, so this client gets that response, but no later one does.
    cache.store.remove(stale);
    fetch.release(cache, Failure::Passing);
    let status = status_after(cache, fetch, response, Some(Reason::Superseded));
    let stored = deliver::compose(cache, &fetch.request, &stale.object, status, now);
    Handling::replacing(stored, Filling::Nothing)
}

fn on_first_byte<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    stale: &Found,
    response: &Headers,
    now: Millis,
) -> Handling {
    let stored = &stale.object.head.headers;
    let request = &fetch.request;
    if response.status() == Some(206) && conditional::names(response, stored) {
        cache.host.observe(&request.route, &request.headers, stored);
        return on_confirmed(cache, fetch, stale, response, now);
    }
    // The origin has ignored If-Range and sent a byte of another version, which answers nobody.
    cache
        .routes
        .learn(&cache.host, &request.route, Fact::IgnoresIfRange);
    cache.store.remove(stale);
    fetch.release(cache, Failure::Passing);
    let status = status_after(cache, fetch, response, Some(Reason::Partial));
    let refusal = Response::retry(&cache.render(&status));
    Handling::replacing(refusal, Filling::Nothing)
}

fn on_confirmed<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    stale: &Found,
    response: &Headers,
    now: Millis,
) -> Handling {
    let Update { object, pending } = fill::freshen(cache, fetch, stale, response, now);
    let outcome = pending.and_then(|pending| store_update(cache, fetch, pending));
    let status = status_after(cache, fetch, response, outcome.as_ref().err().copied());
    let updated = deliver::compose(cache, &fetch.request, &object, status, now);
    Handling::replacing(updated, outcome.unwrap_or(Filling::Nothing))
}

/// An update need wait for the forwarded request only if fields of that select it.
fn store_update<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    pending: Pending,
) -> Result<Filling, Reason> {
    if selecting(&pending.head).next().is_some() {
        return Ok(Filling::Complete(Box::new(pending)));
    }
    fill::store(cache, fetch, pending).map(|()| Filling::Nothing)
}

fn stale_for_error<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    code: u16,
    has_body: bool,
    now: Millis,
) -> Option<Response> {
    let (stale, ttl) = fetch.fallback(now)?;
    let Head { headers, notes, .. } = &stale.object.head;
    if notes.on_disk.is_some() {
        return None;
    }
    if !has_body && fetch.needs_body(headers, stale.object.body.len(), now) {
        let replace = fetch.replacement(&stale.object.head);
        match cache.host.evidence(&fetch.request.route, replace) {
            Evidence::For => {}
            // With no validator there is no call that could find the evidence.
            Evidence::Lacking
                if !conditional::has_validator(headers) && !may_be_guarded(&stale.object.head) => {}
            Evidence::Lacking | Evidence::Against => return None,
        }
    }
    let status = fetch.fall_back(cache, (&stale, ttl), code, now);
    let request = &fetch.request;
    Some(deliver::compose(cache, request, &stale.object, status, now))
}

/// If a reload has shown an owner that a fresh object has changed, other nodes' copies must go.
fn spread_news<H: Host>(cache: &Cache<H>, fetch: &Fetch, response: &Headers, now: Millis) {
    let is_overtaken = |stale: &Found| {
        freshness_of(stale).ttl_seconds(now) > 0
            && !conditional::describes_same_content(&stale.object.head.headers, response)
    };
    if fetch.request.is_from_peer() && fetch.replaced().is_some_and(is_overtaken) {
        let url = fetch.request.key.url.clone();
        purge::broadcast(cache, &[Purge::hard(Scope::Url(url))]);
    }
}

/// Tells a tier's client when to come back, once every node that Envoy tried was full.
pub fn advise_retry<H: Host>(cache: &Cache<H>, response: &Headers) {
    if cache.settings.tier.is_some() && response.contains("x-envoy-overloaded") {
        cache.host.set_header(Side::Response, "retry-after", b"1");
    }
}

/// RFC 9111 section 4.3.5.
fn learn_from_head<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    response: &Headers,
    now: Millis,
) -> Result<Filling, Reason> {
    if response.status() == Some(200)
        && let Some(stale) = fetch.miss.stale.clone()
    {
        let Head { headers, notes, .. } = &stale.object.head;
        let is_same = !notes.is_borrowed && conditional::describes_same_content(headers, response);
        // An equal length is enough for RFC 9111, but shows neither whose a response is nor that a lease may rest on it.
        let needs_validator =
            fetch.lease.is_some() || fetch.miss.fetched_for != Some(fetch.requester);
        if is_same && (!needs_validator || fetch.confirmed_by(response).is_some()) {
            let pending = fill::freshen(cache, fetch, &stale, response, now).pending?;
            return store_update(cache, fetch, pending);
        }
        if !is_same && fetch.replaced().is_some() {
            cache.store.remove(&stale);
        }
    }
    fetch.release(cache, Failure::Lasting);
    Err(Reason::Head)
}

/// Starts to store a response whose head has arrived, or ends the fetch.
pub fn begin_capture<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    received: &Headers,
    has_body: bool,
    now: Millis,
) -> Result<Filling, Reason> {
    let whole = range::whole_of(received);
    if let Some((whole, false)) = &whole
        && let Some(stale) = fetch.confirmed_by(whole).cloned()
    {
        let pending = fill::freshen(cache, fetch, &stale, whole, now).pending?;
        return store_update(cache, fetch, pending);
    }
    let response = whole.as_ref().map_or(received, |(whole, _)| whole);
    let capture = fill::judge(cache, fetch, response, now).and_then(|head| {
        if !matches!(whole, Some((_, false))) {
            return Capture::begin(cache, head);
        }
        let length = head.headers.number("content-length").unwrap_or(u64::MAX);
        if length > cache.largest_body() {
            return Err(Reason::TooLarge);
        }
        // A whole response that ranges cannot be cut from is not worth fetching for them.
        let can_be_cut = fetch.miss.reason != Some(Reason::Chain) && !is_recoded(&head);
        if can_be_cut && fetch.request.headers.contains("range") {
            fetch.part_of = Some(Whole {
                length,
                may_be_coded: head.selector.has("accept-encoding"),
            });
        }
        Err(Reason::Partial)
    });
    match capture {
        Ok(capture) if has_body => Ok(Filling::Capturing(Box::new(capture))),
        Ok(capture) => Ok(Filling::Complete(Box::new(capture.finish()))),
        Err(reason) => {
            fill::refuse(cache, fetch, reason);
            Err(reason)
        }
    }
}

/// `Cache-Status` for a response that is stored, unless there is a `refusal`.
pub fn status_after<H: Host>(
    cache: &Cache<H>,
    fetch: &Fetch,
    response: &Headers,
    refusal: Option<Reason>,
) -> CacheStatus {
    let status = fetch.status(response.status().unwrap_or_default());
    let detail = refusal.or(status.detail);
    let request = &fetch.request;
    let cause = match detail {
        _ if status.key.is_none() => None,
        Some(Reason::Authorization | Reason::Credentials) => {
            request.credential_name(&cache.settings)
        }
        Some(Reason::Cookie) => Some("cookie".into()),
        Some(Reason::VaryRewritten) => {
            let mut names = response
                .list("vary")
                .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase());
            names.find(|name| cache.routes.holds(&request.route, Fact::Sets(name)))
        }
        _ => None,
    };
    CacheStatus {
        stored: refusal.is_none(),
        detail,
        cause,
        ..status
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_cut_gives_the_part_and_ends_only_with_the_body(start in 0..40u64, more in 1..40u64, size in 1..90usize) {
            let body: Vec<u8> = (0..80).collect();
            let mut cut = Cut { part: start..start + more, length: 80, seen: 0, last_byte: None };
            let mut sent = Vec::new();
            for chunk in body.chunks(size) {
                prop_assert!(sent.len() < more as usize);
                sent.extend(cut.apply(chunk));
            }
            prop_assert_eq!(sent, &body[start as usize..(start + more) as usize]);
        }
    }
}
