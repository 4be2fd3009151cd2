//! Responses that are ready to be sent again.
//!
//! A hit's time goes mostly on fetching code into the processor's caches, so the cheapest hit is the
//! one that runs the least code. The response to a plain request is therefore kept, and repeated for
//! requests that agree in every field that a lookup reads.

use std::hash::BuildHasher;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxBuildHasher;

use super::deliver::encode_head;
use super::destination::DESTINATION;
use super::instance::Cache;
use super::key;
use super::lookup::{self, Hit};
use super::notes::{Found, Notes};
use super::request::Request;
use super::reuse::Serving;
use crate::config::Settings;
use crate::consistency::Verdict;
use crate::http::credentials::is_credential;
use crate::http::directives::RequestDirectives;
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason, rules};
use crate::proxy::metrics::Metric;
use crate::proxy::{Body, Evidence, Host, Response, Route, Shortcut};
use crate::store::{Proof, Ticket};
use crate::time::{Millis, SECOND};

const SLOTS: usize = 8192;
/// The most that a signature and its head take together.
const MAX_BYTES: usize = 4096;

struct Ready {
    signature: Vec<u8>,
    proof: Proof<Notes>,
    ticket: Ticket,
    verdict: Verdict,
    serving: Serving,
    /// That of the route facts under which it was a hit.
    generation: u32,
    /// When the head has the right Age.
    during: Range<Millis>,
    head: Rc<Vec<u8>>,
}

pub struct ReadyResponses {
    /// Each signature has one slot, which the latest takes.
    slots: Vec<Option<Box<Ready>>>,
    /// Of the request that was last given to [`ReadyResponses::sign`].
    signature: Vec<u8>,
}

/// From now until the object's Age changes or the decision to serve it ends, unless it has.
fn span_of_age(serving: &Serving, now: Millis) -> Option<Range<Millis>> {
    let next_second = now + SECOND - serving.freshness.age(now) % SECOND;
    (now < serving.until).then(|| now..next_second.min(serving.until))
}

impl Ready {
    /// False if the response can no longer be served.
    #[inline(never)]
    fn update_age(&mut self, found: &Found, cache_name: &str, now: Millis) -> bool {
        let Some(during) = span_of_age(&self.serving, now) else {
            return false;
        };
        let status = CacheStatus {
            ttl: self.serving.ttl_seconds(now),
            detail: self.serving.ground,
            ..CacheStatus::hit()
        };
        let head = &found.object.head;
        let age = head.freshness.age(now);
        self.head = Rc::new(encode_head(&head.headers, age, &status.render(cache_name)));
        self.during = during;
        true
    }
}

impl ReadyResponses {
    pub fn new() -> Self {
        Self {
            slots: std::iter::repeat_with(|| None).take(SLOTS).collect(),
            signature: Vec::new(),
        }
    }

    /// Takes a new request in hand, and says whether it is a GET with no conditions, directives or
    /// credentials. Only such a one can have its response repeated or kept.
    pub fn sign(&mut self, request: &Headers, settings: &Settings) -> bool {
        self.signature.clear();
        for (name, value) in request.iter() {
            let counts = match name {
                _ if is_credential(name, &settings.credential_headers) => return false,
                b":method" if value == b"GET" => continue,
                b":authority" | b":path" | b"accept-encoding" | b"forwarded" => value,
                _ if name == DESTINATION.as_bytes() => value,
                b"cookie" => &[],
                b":method" | b"cache-control" | b"cache-lease" | b"content-type" | b"range"
                | b"upgrade" => return false,
                [b'i', b'f', b'-', ..] | [b't', b'e', b'n', b'u', b'r', b'e', b'-', ..] => {
                    return false;
                }
                _ if key::is_always_keyed(name) => value,
                _ => continue,
            };
            key::push_line(&mut self.signature, name, counts);
        }
        for rule in &settings.rules {
            if rule.matching.reads_fields() {
                let matches = rules::has_fields(&rule.matching, request);
                self.signature.push(matches.into());
            }
        }
        true
    }

    fn position(&self) -> usize {
        FxBuildHasher.hash_one(self.signature.as_slice()) as usize % SLOTS
    }

    /// The response to the request in hand, if it is ready.
    pub fn repeat<H: Host>(
        &mut self,
        cache: &mut Cache<H>,
        request: &Headers,
        route: &Route,
    ) -> Option<Response> {
        key::push_line(&mut self.signature, &route.name, &route.cluster);
        let position = self.position();
        let ready = self.slots.get_mut(position)?.as_mut()?;
        if ready.signature != self.signature
            || ready.generation != cache.routes.generation
            || cache.host.evidence(route, Shortcut::Answer) == Evidence::Against
        {
            return None;
        }
        lookup::prepare_verdict(cache);
        let found = cache.store.confirm(&ready.proof)?;
        if !found.object.head.selector.matches(request) {
            return None;
        }
        let now = cache.host.now();
        if !ready.during.contains(&now)
            && !ready.update_age(&found, cache.settings.cache_name(), now)
        {
            return None;
        }
        let directives = RequestDirectives::default();
        let verdict = lookup::verdict(cache, &directives, Some(&found), &ready.ticket, now);
        if verdict != ready.verdict {
            return None;
        }
        let response = Response {
            head: ready.head.clone(),
            body: Body::whole(found.object.body.clone()),
            omits_body: false,
            added_by_proxy: found.object.head.notes.added_by_proxy.clone(),
        };
        if ready.serving.ground == Some(Reason::Leased) {
            cache.metrics.count_reason(Reason::Leased);
        }
        let length = response.body.len() as u64;
        cache.metrics.add(Metric::ServedBytes, length);
        let hit = Hit {
            found,
            serving: ready.serving,
            verdict,
            waited: None,
        };
        hit.count(cache, now);
        Some(response)
    }

    /// Keeps the response to the request in hand, for which [`ReadyResponses::repeat`] had none.
    pub fn keep<H: Host>(
        &mut self,
        cache: &Cache<H>,
        request: &Request,
        (hit, ticket): (&Hit, Ticket),
        response: &Response,
        now: Millis,
    ) {
        let is_unfit = hit.serving.needs_refresh
            || hit.found.stale_since().is_some()
            || !request.key.extras.is_empty()
            || key::has_extras(request.rule(&cache.settings))
            || self.signature.len() + response.head.len() > MAX_BYTES;
        if is_unfit {
            return;
        }
        let position = self.position();
        if let Some(proof) = hit.found.proof()
            && let Some(during) = span_of_age(&hit.serving, now)
            && let Some(slot) = self.slots.get_mut(position)
        {
            *slot = Some(Box::new(Ready {
                signature: self.signature.clone(),
                proof,
                ticket,
                verdict: hit.verdict,
                serving: hit.serving,
                generation: cache.routes.generation,
                during,
                head: response.head.clone(),
            }));
        }
    }
}
