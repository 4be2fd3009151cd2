//! Fetches that no client waits for: `stale-while-revalidate` (RFC 5861 section 3), and the whole of
//! an object of which a client has asked for a part.
//!
//! A call goes straight to a cluster, so it has to repeat what the route does to a request.

use serde::{Deserialize, Serialize};

use super::capture::Body;
use super::fetch::{Fetch, is_origin_error};
use super::lookup::Need;
use super::{Call, Found, Host, Metric, Notes, Object, Reply, Request, Side, Worker};
use crate::config::MIB;
use crate::consistency;
use crate::http::conditional::conditions_for;
use crate::http::fields::{end_to_end, is_one_of};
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
const NOT_REPEATED: [&str; 14] = [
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
    fn between(received: &Headers, forwarded: &Headers, response: &Headers) -> Self {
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

/// What follows a response, once its stream has ended and Envoy shows the request as it was forwarded.
pub enum Sequel {
    /// Store it, with how to refresh it.
    Store(Box<(Head<Notes>, Body)>),
    /// Fetch the whole object that it was a part of.
    Fill { length: u64 },
}

impl<H: Host> Worker<H> {
    pub(super) fn settle(&mut self, fetch: Fetch, sequel: Sequel) {
        let (now, forwarded) = (self.host.now(), self.host.headers(Side::Request));
        let observe = || {
            Rewrite::between(
                &fetch.request.headers,
                &forwarded,
                &self.host.headers(Side::Response),
            )
        };
        let rewrite = (!forwarded.is_empty()).then(observe);
        match sequel {
            Sequel::Store(whole) => {
                let (mut head, body) = *whole;
                head.notes.rewrite = rewrite;
                self.store_whole(&fetch, head, body, now)
                    .unwrap_or_else(|reason| self.metrics.count_reason(reason));
            }
            Sequel::Fill { length } if length <= MAX_BODY => {
                let (ticket, need) = (
                    self.store.ticket(&fetch.request.key),
                    Need::miss(Forward::UriMiss, None),
                );
                let whole = Fetch::new(fetch.request, need, ticket, Turn::Alone, now);
                self.fetch_in_background(Fetch {
                    background: rewrite,
                    ..whole
                });
            }
            Sequel::Fill { .. } => {}
        }
    }

    pub(super) fn can_refresh(&self, object: &Object) -> bool {
        object.head.notes.rewrite.is_some() && object.body.len() as u64 <= MAX_BODY
    }

    pub(super) fn refresh(&mut self, request: Request, stale: Found, ticket: Ticket, now: Millis) {
        let background = stale.object.head.notes.rewrite.clone();
        let need = self.within_allowance(Need::validation(stale, Reason::Expired));
        if need.stale.is_some() {
            self.fetch_in_background(Fetch {
                background,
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
            fetch.class(&self.settings),
            self.queue,
            now,
            now + TIMEOUT,
        );
        if fetch.turn.claim().is_none() {
            return;
        }
        let mut headers = rewrite.apply(&fetch.request.headers);
        headers.extend(
            fetch
                .validated()
                .into_iter()
                .flat_map(|stale| conditions_for(&stale.object.head.headers)),
        );
        headers.extend(
            self.ask_for_lease(&mut fetch)
                .map(|field| (consistency::FIELD, field)),
        );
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
        {
            let (_, outcome) = self.freshen(&fetch, stale, &reply.headers, now);
            return outcome.unwrap_or_else(|reason| self.metrics.count_reason(reason));
        }
        let head = if reply.has_trailers {
            Err(Reason::Trailers)
        } else {
            self.judge(&fetch, &reply.headers, now)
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
