//! Forwarding a request, and what its response means for the store (RFC 9111 sections 3 and 4.3).

use super::fill::Sequel;
use super::leases::Asked;
use super::lookup::{Need, freshness_of};
use super::refresh::Rewrite;
use super::{Flow, Found, Host, Metric, Notes, Request, Side, Stream, StreamId, Worker};
use crate::consistency::{self, Lease};
use crate::http::conditional::{self, CLIENT_CONDITIONS};
use crate::http::sharing::Requester;
use crate::http::status::CacheStatus;
use crate::http::{Headers, Purge, Reason, Scope, date, range};
use crate::store::{Head, Ticket, Turn};
use crate::tier;
use crate::time::Millis;

/// How a fetch gets its response.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// By a call or a notice, which Envoy shows nothing of beside the response.
    Aside,
    /// As the client's own request, by its route.
    Route,
    /// As the client's own request, from the node of the tier that owns the object.
    Owner,
}

/// A request on its way to the origin.
pub struct Fetch {
    pub request: Request,
    pub need: Need,
    pub ticket: Ticket,
    pub turn: Turn,
    pub requested: Millis,
    pub way: Way,
    /// Who the response is for. What comes to light on the way can make that more personal than the request.
    pub requester: Requester,
    /// The request fields that chose the endpoint, and so tell variants apart as Vary does.
    pub endpoint_fields: Vec<String>,
    /// What is left to do when the stream ends.
    pub sequel: Option<Sequel>,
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
            way: Way::Aside,
            requester: request.requester,
            endpoint_fields: Vec::new(),
            sequel: None,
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
            let Head { headers, notes, .. } = &stale.object.head;
            // Where leases promise that no read is stale, a validator that may be wrong will not do.
            let is_unsure = (notes.lease.is_some() || self.asked.is_some())
                && conditional::may_hide_a_change(headers, self.requested);
            let has_validator = match self.need.fetched_for {
                Some(_) => conditional::has_validator(headers),
                None => headers.contains("etag"),
            };
            has_validator && !notes.is_borrowed && !is_unsure
        })
    }

    /// The conditions that ask the origin to confirm that response. A date is the same for every
    /// user's version of a page, so it cannot confirm one that may be another user's.
    pub fn conditions(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        let stored = self.validated().map(|stale| &stale.object.head.headers);
        let conditions = stored.into_iter().flat_map(conditional::conditions_for);
        conditions.filter(|&(name, _)| self.need.fetched_for.is_some() || name == "if-none-match")
    }

    /// That response, if the answer to a HEAD has the same validators.
    pub fn confirmed_by(&self, head: &Headers) -> Option<&Found> {
        let is_repeated = |(condition, value): (&str, &[u8])| {
            head.get(if condition == "if-none-match" {
                "etag"
            } else {
                "last-modified"
            }) == Some(value)
        };
        let is_same =
            |stale: &&Found| conditional::describes_same_content(&stale.object.head.headers, head);
        self.validated()
            .filter(is_same)
            .filter(|_| self.conditions().any(is_repeated))
    }

    /// The stored response that this one supersedes. What a user gets says nothing of what others would.
    pub fn replaced(&self) -> Option<&Found> {
        let is_as_personal = self
            .need
            .fetched_for
            .is_none_or(|stored| stored >= self.requester);
        self.need.stale.as_ref().filter(|_| is_as_personal)
    }

    /// The stored response that may stand in for an error, with its time to live.
    pub fn fallback(&self, now: Millis) -> Option<(&Found, i64)> {
        let freshness = self
            .need
            .fallback
            .filter(|freshness| freshness.covers_error(&self.request.directives, now))?;
        Some((self.need.stale.as_ref()?, freshness.ttl_seconds(now)))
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

    pub fn class(&self) -> u32 {
        self.request.class() | u32::from(self.background.is_some()) << 31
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
        if fetch.way == Way::Aside {
            fetch.way = Way::Route;
        }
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
        for (name, value) in fetch.conditions() {
            self.host.set_header(Side::Request, name, value);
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

        if let Some(stale) = fetch.validated().filter(|_| code == 304).cloned() {
            let (object, outcome) = self.freshen(&mut fetch, &stale, &response, now);
            let status = self.status_after(&fetch, &response, outcome);
            let flow = self.deliver_instead(id, &fetch.request, &object, &response, status, now);
            self.keep_for_sequel(id, fetch);
            return flow;
        }
        if let Some((stale, ttl)) = fetch.fallback(now)
            && is_origin_error(code)
            && stale.object.head.notes.on_disk.is_none()
        {
            self.store.note_hit(stale, now);
            self.release(&fetch, false);
            let status = CacheStatus {
                ttl: Some(ttl),
                detail: Some(Reason::StaleIfError),
                ..fetch.status(code)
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
        let status = if code == 304 {
            // The client's own conditions drew it, and it says nothing of what a 200 would be like.
            self.release(&fetch, false);
            self.status_after(&fetch, &response, Err(Reason::Status))
        } else if fetch.request.is_head() {
            let outcome = self.learn_from_head(&mut fetch, &response, now);
            let status = self.status_after(&fetch, &response, outcome);
            self.keep_for_sequel(id, fetch);
            status
        } else {
            self.begin_capture(id, fetch, &response, has_body, now)
        };
        if is_unwanted && (!status.stored || !has_body) {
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
        if fetch.request.is_from_peer && fetch.replaced().is_some_and(is_overtaken) {
            self.broadcast(
                &[Purge::hard(Scope::Url(fetch.request.key.url.clone()))],
                None,
            );
        }
    }

    /// `Cache-Status` for a response that was stored or not.
    pub(super) fn status_after(
        &self,
        fetch: &Fetch,
        response: &Headers,
        outcome: Result<(), Reason>,
    ) -> CacheStatus {
        let status = fetch.status(response.status().unwrap_or_default());
        let (request, detail) = (&fetch.request, outcome.err().or(status.detail));
        let cause = match detail {
            _ if !request.is_debugged() => None,
            Some(Reason::Authorization | Reason::Credentials) => {
                request.credential_name(&self.settings)
            }
            Some(Reason::Cookie) => Some("cookie".into()),
            Some(Reason::VaryRewritten) => {
                let mut names = response
                    .list("vary")
                    .map(|name| String::from_utf8_lossy(name).to_ascii_lowercase());
                names.find(|name| self.rewritten.has(&request.route, name))
            }
            _ => None,
        };
        CacheStatus {
            stored: outcome.is_ok(),
            detail,
            cause,
            ..status
        }
    }

    /// RFC 9111 section 4.3.5.
    fn learn_from_head(
        &mut self,
        fetch: &mut Fetch,
        response: &Headers,
        now: Millis,
    ) -> Result<(), Reason> {
        if let Some(stale) = fetch
            .need
            .stale
            .clone()
            .filter(|_| response.status() == Some(200))
        {
            let Head { headers, notes, .. } = &stale.object.head;
            let is_same =
                !notes.is_borrowed && conditional::describes_same_content(headers, response);
            // An equal length is enough for RFC 9111, but shows neither whose a response is nor that a lease may rest on it.
            let needs_validator =
                fetch.lease.is_some() || fetch.need.fetched_for != Some(fetch.requester);
            if is_same && (!needs_validator || fetch.confirmed_by(response).is_some()) {
                return self.freshen(fetch, &stale, response, now).1;
            }
            if !is_same && fetch.replaced().is_some() {
                self.store.remove(&stale);
            }
        }
        self.release(fetch, true);
        Err(Reason::Head)
    }

    /// Ends a fetch whose response is not stored.
    pub(super) fn end_unstored(&mut self, fetch: &Fetch, reason: Reason) {
        use Reason::*;
        // The origin has moved on to something that cannot be kept, and the old version must not
        // outlive it under a stale window. While that is fresh, though, it stays (RFC 9111 section 4).
        let supersedes = matches!(
            reason,
            NoStore
                | Private
                | SetCookie
                | VaryStar
                | VaryRewritten
                | Destination
                | Write
                | NoLifetime
                | TooLarge
                | Partial
        );
        let is_outdated =
            |stale: &&Found| supersedes && freshness_of(stale).ttl_seconds(self.host.now()) <= 0;
        if let Some(stale) = fetch.replaced().filter(is_outdated) {
            self.store.remove(stale);
        }
        let says_nothing_of_the_next = matches!(
            reason,
            Incomplete | Purged | Superseded | RequestNoStore | Peer
        );
        self.release(fetch, !says_nothing_of_the_next);
    }

    /// Wakes those who wait for a fetch. If its failure `is_lasting`, later requests do not wait.
    pub(super) fn release(&mut self, fetch: &Fetch, is_lasting: bool) {
        let now = self.host.now();
        let class = || fetch.class();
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
