//! Fetches that no client waits for: `stale-while-revalidate` (RFC 5861 section 3), and the whole of
//! an object of which a client has asked for a part.
//!
//! A call goes straight to a cluster, so it has to repeat what the route does to a request.

use serde::{Deserialize, Serialize};

use super::destination::DESTINATION;
use super::fetch::{Fetch, is_origin_error};
use super::lookup::Need;
use super::request::SUBSET;
use super::reuse::Validation;
use super::{Call, Found, Host, Metric, Notes, Object, Reply, Request, Worker};
use crate::config::{Consistency, MIB};
use crate::consistency;
use crate::http::credentials::is_personal;
use crate::http::fields::{end_to_end, is_one_of};
use crate::http::sharing::Requester;
use crate::http::status::Forward;
use crate::http::{Headers, Reason};
use crate::store::{Head, Ticket, Turn};
use crate::time::{Millis, SECOND};

const TIMEOUT: Millis = 30 * SECOND;
/// The most calls that one worker has under way before it puts refreshes off.
const MAX_CALLS: usize = 64;
/// Envoy buffers a call's whole response, and gives up on a much larger one.
const MAX_BODY: u64 = 16 * MIB;

/// Request fields that concern one client's copy, or one journey.
const NOT_REPEATED: [&str; 16] = [
    DESTINATION,
    SUBSET,
    ":method",
    "b3",
    "cache-control",
    "cache-lease",
    "content-length",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "pragma",
    "range",
    "traceparent",
    "tracestate",
    "x-envoy-expected-rq-timeout-ms",
    "x-request-id",
];

fn is_repeated(name: &[u8]) -> bool {
    !is_one_of(name, &NOT_REPEATED) && !name.starts_with(b"x-b3-") && !name.starts_with(b"tenure-")
}

/// The fields that a request of the cache's own repeats of a client's.
pub fn repeatable(request: &Headers) -> Headers {
    let mut headers = end_to_end(request);
    headers.retain(|name, _| is_repeated(name));
    headers
}

/// Response fields that describe the content, or decide how it is cached.
fn is_of_caching(name: &[u8]) -> bool {
    let names = [
        ":status",
        "age",
        "cdn-cache-control",
        "date",
        "etag",
        "expires",
        "last-modified",
        "location",
        "set-cookie",
        "surrogate-key",
        "vary",
    ];
    is_one_of(name, &names) || name.starts_with(b"cache-") || name.starts_with(b"content-")
}

/// What the route, and the filters after this one, did to a request.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rewrite {
    changed: Headers,
    removed: Vec<String>,
    /// The response fields that they let through.
    shown: Vec<String>,
}

impl Rewrite {
    pub fn between(received: &Headers, forwarded: &Headers, response: &Headers) -> Self {
        let is_changed = |name: &[u8]| {
            str::from_utf8(name).is_ok_and(|name| !received.lines(name).eq(forwarded.lines(name)))
        };
        let names = received.iter().filter(|(name, _)| is_repeated(name));
        let removed = names
            .filter_map(|(name, _)| str::from_utf8(name).ok())
            .filter(|name| !forwarded.contains(name));
        Self {
            changed: forwarded
                .iter()
                .filter(|(name, _)| is_repeated(name) && is_changed(name))
                .collect(),
            removed: removed.map(str::to_owned).collect(),
            shown: response
                .iter()
                .filter(|(name, _)| !is_of_caching(name))
                .map(|(name, _)| String::from_utf8_lossy(name).into_owned())
                .collect(),
        }
    }

    /// Whether the origin was told nothing but the URL and what any proxy adds.
    pub fn adds_nothing(&self) -> bool {
        let is_any_proxys = |name: &[u8]| {
            [&b":"[..], b"x-envoy-", b"x-forwarded-"]
                .iter()
                .any(|start| name.starts_with(start))
        };
        self.changed.iter().all(|(name, _)| is_any_proxys(name))
    }

    /// Drops the fields that the route may be meant to remove.
    fn screen(&self, response: &mut Headers) {
        response.retain(|name, _| {
            is_of_caching(name) || self.shown.iter().any(|shown| shown.as_bytes() == name)
        });
    }

    /// A plain GET for what `request` asks for, as the origin would receive it.
    pub fn apply(&self, request: &Headers) -> Headers {
        let mut headers = repeatable(request);
        self.removed.iter().for_each(|name| headers.remove(name));
        headers.overlay(&self.changed);
        headers.push(":method", "GET");
        headers
    }
}

impl<H: Host> Worker<H> {
    /// Follows a part that a client has had with the whole object.
    pub(super) fn fetch_whole(
        &mut self,
        part: Fetch,
        length: u64,
        rewrite: Option<Rewrite>,
        now: Millis,
    ) {
        if length > MAX_BODY {
            return;
        }
        let ticket = self.store.ticket(&part.request.key);
        let need = Need::miss(Forward::UriMiss, None);
        self.fetch_in_background(Fetch {
            background: rewrite,
            requester: part.requester,
            endpoint_fields: part.endpoint_fields,
            ..Fetch::new(part.request, need, ticket, Turn::Alone, now)
        });
    }

    /// Credentials are never stored, and one user's would be sent on behalf of the next.
    pub(super) fn fit_to_keep(&self, rewrite: Option<Rewrite>) -> Option<Rewrite> {
        let is_secret = |name: &[u8]| is_personal(name, &self.settings.credential_headers);
        rewrite.filter(|rewrite| !rewrite.changed.iter().any(|(name, _)| is_secret(name)))
    }

    /// Whether a response may come to be fetched in the background.
    pub(super) fn may_be_refreshed(&self, fetch: &Fetch, head: &Head<Notes>) -> bool {
        let may_be_promoted =
            self.settings.consistency == Consistency::Split && fetch.lease.is_some();
        head.freshness.stale_while_revalidate > 0 || may_be_promoted
    }

    pub(super) fn can_refresh(&self, object: &Object) -> bool {
        object.head.notes.rewrite.is_some() && object.body.len() as u64 <= MAX_BODY
    }

    pub(super) fn refresh(&mut self, request: Request, stale: Found, ticket: Ticket, now: Millis) {
        let head = &stale.object.head;
        let background = head.notes.rewrite.clone();
        let varies_on = |name: &&str| {
            head.headers
                .list("vary")
                .any(|listed| listed.eq_ignore_ascii_case(name.as_bytes()))
        };
        let endpoint_fields = head
            .selector
            .fields()
            .filter(|name| !varies_on(name))
            .map(str::to_owned)
            .collect();
        let validation = Validation {
            reason: Reason::Expired,
            fallback: None,
            may_wait: false,
        };
        let fetched_for = self.fetched_for(&request, &stale);
        let need = self.within_allowance(Need::validation(stale, fetched_for, validation));
        if need.stale.is_some() {
            self.fetch_in_background(Fetch {
                background,
                // The call repeats what the route did to that request, which may name its user.
                requester: request
                    .requester
                    .max(fetched_for.unwrap_or(Requester::Credentials)),
                endpoint_fields,
                ..Fetch::new(request, need, ticket, Turn::Alone, now)
            });
        }
    }

    fn fetch_in_background(&mut self, mut fetch: Fetch) {
        let Some(rewrite) = fetch
            .background
            .as_ref()
            .filter(|_| self.calls.len() < MAX_CALLS)
        else {
            return;
        };
        let now = fetch.requested;
        fetch.turn = self.store.take_turn(
            &fetch.ticket,
            fetch.class(),
            self.inbox.queue(),
            now,
            now + TIMEOUT,
        );
        if fetch.turn.claim().is_none() {
            return;
        }
        let mut headers = rewrite.apply(&fetch.request.headers);
        headers.extend(
            self.ask_for_lease(&mut fetch)
                .map(|field| (consistency::FIELD, field)),
        );
        headers.extend(fetch.conditions());
        match self
            .host
            .call(&fetch.request.route.cluster, &headers, &[], TIMEOUT)
        {
            Some(id) => {
                self.metrics.count(Metric::Refreshes);
                self.calls.insert(id, Call::Refresh(Box::new(fetch)));
            }
            None => self.release(&fetch, false),
        }
    }

    pub(super) fn on_refreshed(&mut self, mut fetch: Fetch, reply: Option<Reply>) {
        let now = self.host.now();
        let is_sound = |reply: &Reply| !reply.headers.status().is_none_or(is_origin_error);
        let Some(mut reply) = reply.filter(is_sound) else {
            // A stale response is tried again by its next hit; a part must not cause a download each.
            return self.release(&fetch, fetch.need.stale.is_none());
        };
        self.take_lease(&mut fetch, &mut reply.headers);
        if let Some(rewrite) = &fetch.background {
            rewrite.screen(&mut reply.headers);
        }
        if let Some(stale) = fetch
            .validated()
            .filter(|_| reply.headers.status() == Some(304))
            .cloned()
        {
            let (_, outcome) = self.freshen(&mut fetch, &stale, &reply.headers, now);
            return outcome.unwrap_or_else(|reason| self.metrics.count_reason(reason));
        }
        let head = if reply.has_trailers {
            Err(Reason::Trailers)
        } else {
            self.judge(&mut fetch, &reply.headers, now)
        };
        let outcome = head
            .inspect_err(|&reason| self.end_unstored(&fetch, reason))
            .and_then(|head| {
                let mut body = self.body_for(&head);
                body.append(reply.body);
                self.store_whole(&fetch, head, body, now)
            });
        outcome.unwrap_or_else(|reason| self.metrics.count_reason(reason));
    }
}
