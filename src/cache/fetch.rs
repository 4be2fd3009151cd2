//! Forwarding a request, and what its response means for the store (RFC 9111 sections 3 and 4.3).

use std::rc::Rc;

use super::leases::Asked;
use super::lookup::{Need, freshness_of};
use super::refresh::Rewrite;
use super::{
    Flow, Found, Host, Metric, Notes, Object, Request, Side, Stream, StreamId, Worker, route_fields,
};
use crate::config::Settings;
use crate::consistency::{self, Lease};
use crate::http::conditional::{self, CLIENT_CONDITIONS};
use crate::http::freshness::{Freshness, initial_age};
use crate::http::status::CacheStatus;
use crate::http::storable::Exchange;
use crate::http::{Headers, Purge, Reason, Scope, date, fields, range};
use crate::store::{Fetched, Head, Ticket, Turn};
use crate::tier;
use crate::time::Millis;

/// A request on its way to the origin.
pub struct Fetch {
    pub request: Request,
    pub need: Need,
    pub ticket: Ticket,
    pub turn: Turn,
    pub requested: Millis,
    /// Set when no client waits for the response.
    pub background: Option<Rewrite>,
    pub asked: Option<Asked>,
    /// The answer, once the response has come.
    pub lease: Option<Lease>,
}

impl Fetch {
    pub fn new(
        request: Request,
        need: Need,
        ticket: Ticket,
        turn: Turn,
        requested: Millis,
    ) -> Self {
        Self {
            request,
            need,
            ticket,
            turn,
            requested,
            background: None,
            asked: None,
            lease: None,
        }
    }

    /// The stored response whose validators the request carries.
    pub fn validated(&self) -> Option<&Found> {
        self.need.stale.as_ref().filter(|stale| {
            let head = &stale.object.head;
            !head.notes.is_borrowed && conditional::has_validator(&head.headers)
        })
    }

    /// The stored response that may stand in for an error.
    pub fn fallback(&self, now: Millis) -> Option<&Found> {
        let covers =
            |stale: &&Found| freshness_of(stale).covers_error(&self.request.directives, now);
        self.need
            .stale
            .as_ref()
            .filter(|_| self.need.may_fall_back)
            .filter(covers)
    }

    /// Whether the origin made the stored response after this one, which a peer has handed on.
    pub fn has_newer_than(&self, head: &Head<Notes>) -> bool {
        let made = |head: &Head<Notes>| date::field(&head.headers, "date", self.requested);
        self.need
            .stale
            .as_ref()
            .is_some_and(|stale| made(&stale.object.head) > made(head))
    }

    /// A client's own conditions would get a 304 that fills nothing, so they are left out unless
    /// nothing could be stored anyway.
    fn hides_client_conditions(&self) -> bool {
        let fills = !(self.request.is_head() || self.request.directives.no_store);
        self.validated().is_some() || (fills && !matches!(self.turn, Turn::Pass { .. }))
    }

    pub fn class(&self, settings: &Settings) -> u32 {
        self.request.class(settings) | u32::from(self.background.is_some()) << 31
    }

    pub fn status(&self, code: u16) -> CacheStatus {
        CacheStatus {
            forward_status: Some(code),
            key: self.request.shown_key(),
            ..CacheStatus::forwarded(self.need.forward, self.need.reason)
        }
    }
}

/// The statuses for which `stale-if-error` holds (RFC 5861 section 4).
pub fn is_origin_error(status: u16) -> bool {
    matches!(status, 500 | 502..=504)
}

impl<H: Host> Worker<H> {
    pub(super) fn count_miss(&mut self) {
        self.metrics.count(Metric::Misses);
        if let Some(leasing) = &mut self.leasing {
            leasing.count_read(None, false);
        }
    }

    pub(super) fn fetch(&mut self, id: StreamId, mut fetch: Fetch) -> Flow {
        self.count_miss();
        if fetch.request.is_from_peer {
            self.host
                .set_header(Side::Request, tier::TO_FIELD, tier::ORIGIN.as_bytes());
        }
        if let Some(field) = self.ask_for_lease(&mut fetch) {
            self.host
                .set_header(Side::Request, consistency::FIELD, field.as_bytes());
        }
        if fetch.hides_client_conditions() {
            let present = CLIENT_CONDITIONS
                .into_iter()
                .filter(|name| fetch.request.headers.contains(name));
            present.for_each(|name| self.host.remove_header(Side::Request, name));
        }
        if let Some(stale) = fetch.validated() {
            for (name, value) in conditional::conditions_for(&stale.object.head.headers) {
                self.host.set_header(Side::Request, name, value);
            }
        }
        self.streams.insert(id, Stream::Fetching(Box::new(fetch)));
        Flow::Continue
    }

    pub(super) fn on_fetched(&mut self, id: StreamId, mut fetch: Fetch, has_body: bool) -> Flow {
        let (now, mut response) = (self.host.now(), self.host.headers(Side::Response));
        if self.take_lease(&mut fetch, &mut response) {
            self.host.remove_header(Side::Response, consistency::FIELD);
        }
        let code = response.status().unwrap_or_default();
        let status = fetch.status(code);

        if let Some(stale) = fetch.validated().filter(|_| code == 304).cloned() {
            let (object, outcome) = self.freshen(&fetch, &stale, &response, now);
            let status = CacheStatus {
                stored: outcome.is_ok(),
                detail: outcome.err().or(status.detail),
                ..status
            };
            return self.deliver_instead(id, &fetch.request, &object, &response, status, now);
        }
        let is_in_memory = |stale: &&Found| stale.object.head.notes.on_disk.is_none();
        if let Some(stale) = fetch
            .fallback(now)
            .filter(|_| is_origin_error(code))
            .filter(is_in_memory)
        {
            self.store.note_hit(stale, now);
            self.release(&fetch, false);
            let ttl = Some(freshness_of(stale).ttl_seconds(now));
            let status = CacheStatus {
                ttl,
                detail: Some(Reason::StaleIfError),
                ..status
            };
            return self.deliver_instead(id, &fetch.request, &stale.object, &response, status, now);
        }

        if code == 503 {
            self.note_overload();
        }
        if code == 200 {
            self.spread_news(&fetch, &response, now);
        }
        let is_unwanted = fetch.hides_client_conditions()
            && conditional::is_not_modified(&fetch.request.headers, &response, now);
        let outcome = if code == 304 {
            // The client's own conditions drew it, and it says nothing of what a 200 would be like.
            self.release(&fetch, false);
            Err(Reason::Status)
        } else if fetch.request.is_head() {
            self.learn_from_head(&fetch, &response, now)
        } else {
            self.begin_capture(id, fetch, &response, has_body, now)
        };
        let status = CacheStatus {
            stored: outcome.is_ok(),
            detail: outcome.err().or(status.detail),
            ..status
        };
        if is_unwanted && (outcome.is_err() || !has_body) {
            return self.deliver_not_modified(&response, has_body, &status);
        }
        self.annotate(&status);
        Flow::Continue
    }

    /// If a reload has shown an owner that a fresh object has changed, other nodes' copies must go.
    fn spread_news(&mut self, fetch: &Fetch, response: &Headers, now: Millis) {
        let is_overtaken = |stale: &Found| {
            freshness_of(stale).ttl_seconds(now) > 0
                && !conditional::describes_same_content(&stale.object.head.headers, response)
        };
        if fetch.request.is_from_peer && fetch.need.stale.as_ref().is_some_and(is_overtaken) {
            self.broadcast(
                &[Purge::hard(Scope::Url(fetch.request.key.url.clone()))],
                None,
            );
        }
    }

    /// Updates a stored response from a 304 or a HEAD response (RFC 9111 section 4.3.4), and gives
    /// the result as this client is to see it.
    pub(super) fn freshen(
        &mut self,
        fetch: &Fetch,
        stale: &Found,
        response: &Headers,
        now: Millis,
    ) -> (Rc<Object>, Result<(), Reason>) {
        self.metrics.count(Metric::Revalidations);
        let Object { head: old, body } = &*stale.object;
        let headers = fields::updated(&old.headers, response);
        let added_by_envoy = route_fields::merged(
            &old.notes.added_by_envoy,
            route_fields::added_by_envoy(response),
        );
        let outcome = match self.judge(fetch, &headers, now) {
            Ok(mut head) => {
                head.digest = old.digest;
                head.notes.rewrite = old.notes.rewrite.clone();
                head.notes.added_by_envoy = added_by_envoy.clone();
                self.put(fetch, head, body.clone(), now)
            }
            Err(reason) => Err(reason),
        };
        outcome.unwrap_or_else(|reason| self.end_unstored(fetch, reason));
        let initial_age = initial_age(response, fetch.requested, now);
        let head = Head {
            freshness: Freshness {
                received: now,
                initial_age,
                ..old.freshness
            },
            notes: Notes {
                added_by_envoy,
                ..Notes::default()
            },
            headers: headers.iter().filter(|(name, _)| *name != b"age").collect(),
            ..old.clone()
        };
        (
            Rc::new(Object {
                head,
                body: body.clone(),
            }),
            outcome,
        )
    }

    /// RFC 9111 section 4.3.5.
    fn learn_from_head(
        &mut self,
        fetch: &Fetch,
        response: &Headers,
        now: Millis,
    ) -> Result<(), Reason> {
        if let Some(stale) = fetch
            .need
            .stale
            .as_ref()
            .filter(|_| response.status() == Some(200))
        {
            if !stale.object.head.notes.is_borrowed
                && conditional::describes_same_content(&stale.object.head.headers, response)
            {
                return self.freshen(fetch, stale, response, now).1;
            }
            self.store.remove(stale);
        }
        self.release(fetch, true);
        Err(Reason::Head)
    }

    /// What would be kept of a response, if it may be stored.
    pub(super) fn judge(
        &self,
        fetch: &Fetch,
        response: &Headers,
        now: Millis,
    ) -> Result<Head<Notes>, Reason> {
        let request = &fetch.request;
        if request.directives.no_store {
            return Err(Reason::RequestNoStore);
        }
        let exchange = Exchange {
            request: &request.headers,
            response,
            requested: fetch.requested,
            received: now,
            leased: matches!(fetch.lease, Some(Lease::Granted { .. })),
        };
        let storable = exchange.judge(&self.settings, request.rule(&self.settings))?;

        Ok(Head {
            key: request.key.clone(),
            selector: storable.selector,
            tags: storable.tags,
            freshness: storable.freshness,
            headers: storable.headers,
            digest: None,
            notes: Notes {
                lease: fetch.lease,
                rewrite: fetch.background.clone(),
                added_by_envoy: route_fields::added_by_envoy(response),
                ..Notes::default()
            },
        })
    }

    /// On success this also ends the fetch.
    pub(super) fn put(
        &mut self,
        fetch: &Fetch,
        head: Head<Notes>,
        body: Rc<Vec<u8>>,
        now: Millis,
    ) -> Result<(), Reason> {
        if self.peering.is_some() && fetch.has_newer_than(&head) {
            return Err(Reason::Superseded);
        }
        let is_new_body = fetch
            .need
            .stale
            .as_ref()
            .is_none_or(|stale| stale.object.head.digest != head.digest);
        let (length, max_variants) = (body.len() as u64, self.settings.max_variants);
        let fetched = Fetched {
            head,
            body,
            ticket: fetch.ticket,
            requested: fetch.requested,
            max_variants,
        };
        let stored = self.store.put(fetched, fetch.turn.claim(), now)?;
        self.metrics.count(Metric::Stores);
        if stored.body_was_held && is_new_body {
            self.metrics.add(Metric::BytesNotStored, length);
        }
        self.wake(&stored.waiting, &fetch.ticket);
        Ok(())
    }

    /// Ends a fetch whose response is not stored.
    pub(super) fn end_unstored(&mut self, fetch: &Fetch, reason: Reason) {
        use Reason::*;
        // The origin has moved on to something that cannot be kept, and the old version must not
        // outlive it under a stale window. While that is fresh, though, it stays (RFC 9111 section 4).
        let supersedes = matches!(
            reason,
            NoStore | Private | SetCookie | VaryStar | NoLifetime | TooLarge | Partial
        );
        let is_outdated =
            |stale: &&Found| supersedes && freshness_of(stale).ttl_seconds(self.host.now()) <= 0;
        if let Some(stale) = fetch.need.stale.as_ref().filter(is_outdated) {
            self.store.remove(stale);
        }
        let says_nothing_of_the_next =
            matches!(reason, Incomplete | Purged | Superseded | RequestNoStore);
        self.release(fetch, !says_nothing_of_the_next);
    }

    /// Wakes those who wait for a fetch. If its failure `is_lasting`, later requests do not wait.
    pub(super) fn release(&mut self, fetch: &Fetch, is_lasting: bool) {
        let now = self.host.now();
        let class = || fetch.class(&self.settings);
        let is_news = is_lasting && !fetch.turn.is_known_to_pass(now);
        let (claim, pass) = (fetch.turn.claim(), is_news.then(class));
        if claim.is_some() || pass.is_some() {
            let waiting = self.store.give_up(&fetch.ticket, claim, pass, now);
            self.wake(&waiting, &fetch.ticket);
        }
    }
}

/// A 206 as the 200 that it is part of, with whether the part is all of it.
pub fn whole_of(response: &Headers) -> Option<(Headers, bool)> {
    let (part, length) = range::carried(response).filter(|_| response.status() == Some(206))?;
    let mut whole = response.clone();
    whole.remove("content-range");
    whole.set(":status", "200");
    whole.set("content-length", length.to_string());
    Some((whole, part == (0..length)))
}
