//! A miss on its way to a source, with its claim on the object and its request for a lease.

use super::instance::Cache;
use super::leases::Asked;
use super::lookup::Miss;
use super::notes::{Found, Head, may_be_guarded};
use super::request::{Request, Sender};
use super::waiters::Wakeup;
use crate::config::Duration;
use crate::consistency::{self, Answer, Lease};
use crate::http::sharing::Requester;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Reason, conditional, date};
use crate::proxy::metrics::Metric;
use crate::proxy::{Host, Shortcut};
use crate::store::{Ticket, Turn};
use crate::time::{Millis, SECOND};

/// How long a claim outlasts the patience with its fetch. Only a worker that has died lets it lapse.
const CLAIM_MARGIN: Millis = SECOND;
/// A client can hold up a response only once this much of it has filled the buffers on the way.
const SMALLEST_BUFFER: u64 = 32 * 1024;
/// The patience with such a fetch. It doubles with each handover, in case the origin is the slow one.
const STALL: Millis = 500;

/// What the forwarded request asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asking {
    /// What the client asked for.
    AsClient,
    /// The same without the client's conditions, whose 304 would fill nothing.
    Unconditionally,
    /// Whether the stored response is current, by its validators.
    IfChanged,
    /// The same by a range of one byte, so that the answer has a body.
    FirstByte,
    /// The whole of which the client asked for a range.
    Whole,
}

pub struct Fetch {
    pub request: Request,
    pub miss: Miss,
    pub ticket: Ticket,
    pub turn: Turn,
    pub requested: Millis,
    /// Who the response is for. What comes to light on the way can make that more personal than the request.
    pub requester: Requester,
    pub asking: Asking,
    /// It is the client's own request, and goes to the origin by its route.
    pub is_routed: bool,
    /// The client's request has been changed.
    pub is_edited: bool,
    /// The request fields that chose the endpoint, and so tell variants apart as Vary does.
    pub endpoint_fields: Vec<String>,
    /// Why the source rules out storing the response, whatever it is.
    pub refusal: Option<Reason>,
    /// A field for which the response was refused, since the route was known to set it.
    pub watched: Option<String>,
    pub part_of: Option<Whole>,
    pub asked: Option<Asked>,
    /// The answer, once the response has come.
    pub lease: Option<Lease>,
    pub progress: Progress,
}

/// A storable object of which the response was a part.
pub struct Whole {
    pub length: u64,
    /// A request for all of it might get it compressed.
    pub may_be_coded: bool,
}

pub struct Progress {
    /// How many fetches were handed over while this request waited.
    pub handovers: u8,
    bytes: u64,
    is_complete: bool,
    has_moved: bool,
    moved_at: Millis,
}

impl Progress {
    /// Counts the head, or a chunk of the body.
    pub fn advance(&mut self, bytes: usize, is_last: bool) {
        self.bytes += bytes as u64;
        self.is_complete = is_last;
        self.has_moved = true;
    }

    fn has_stalled(&mut self, timeout: Millis, now: Millis) -> bool {
        if std::mem::take(&mut self.has_moved) {
            self.moved_at = now;
        }
        let patience = if self.is_complete || self.bytes >= SMALLEST_BUFFER {
            timeout.min(STALL << self.handovers)
        } else {
            timeout
        };
        now >= self.moved_at + patience
    }
}

/// Why a fetch stored nothing, as far as that concerns those who wait for it.
#[derive(Clone, Copy, PartialEq)]
pub enum Failure {
    /// The next fetch would fare no better, so requests of its class stop waiting for each other.
    Lasting,
    Passing,
    /// The origin failed, so those who may have the stale response need not try it too.
    OriginError,
    /// It stalled or was cut off, so one waiter takes its place and the rest wait on.
    Unfinished,
}

/// The statuses for which `stale-if-error` holds (RFC 5861 section 4).
pub fn is_origin_error(status: u16) -> bool {
    matches!(status, 500 | 502..=504)
}

/// The statuses that say that a page has moved, is forbidden or is gone.
pub fn is_withdrawal(status: u16) -> bool {
    matches!(status, 301..=303 | 307 | 308 | 401 | 403 | 404 | 410 | 451)
}

/// Until when a claim that is made now lasts.
pub fn claim_until<H: Host>(cache: &Cache<H>, now: Millis) -> Millis {
    now + cache.settings.collapse_timeout.0 + CLAIM_MARGIN
}

impl Fetch {
    pub fn new(request: Request, miss: Miss, ticket: Ticket, requested: Millis) -> Self {
        Self {
            requester: request.requester,
            request,
            miss,
            ticket,
            turn: Turn::Alone,
            requested,
            asking: Asking::AsClient,
            is_routed: false,
            is_edited: false,
            endpoint_fields: Vec::new(),
            refusal: None,
            watched: None,
            part_of: None,
            asked: None,
            lease: None,
            progress: Progress {
                handovers: 0,
                bytes: 0,
                is_complete: false,
                has_moved: false,
                moved_at: requested,
            },
        }
    }

    /// The stored response, if its validators can confirm it.
    pub fn validated(&self) -> Option<&Found> {
        let stale = self.miss.stale.as_ref()?;
        let Head { headers, notes, .. } = &stale.object.head;
        // Where leases promise that no read is stale, a validator that may be wrong will not do.
        let is_unsure = (notes.lease.is_some() || self.asked.is_some())
            && conditional::may_hide_a_change(headers, self.requested);
        let has_validator = match self.miss.fetched_for {
            Some(_) => conditional::has_validator(headers),
            None => headers.contains("etag"),
        };
        (has_validator && !notes.is_borrowed && !is_unsure).then_some(stale)
    }

    /// The conditions that ask the origin to confirm that response. A date is the same for every
    /// user's version of a page, so it cannot confirm one that may be another user's.
    pub fn conditions(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        let stored = self.validated().map(|stale| &stale.object.head.headers);
        let conditions = stored.into_iter().flat_map(conditional::conditions_for);
        conditions.filter(|&(name, _)| self.miss.fetched_for.is_some() || name == "if-none-match")
    }

    /// That response, if another response's head repeats its validators.
    pub fn confirmed_by(&self, head: &Headers) -> Option<&Found> {
        let stale = self.validated()?;
        let is_repeated = |(condition, value): (&str, &[u8])| match condition {
            "if-none-match" => head.get("etag") == Some(value),
            _ => head.get("last-modified") == Some(value),
        };
        let is_same = conditional::describes_same_content(&stale.object.head.headers, head);
        (is_same && self.conditions().any(is_repeated)).then_some(stale)
    }

    /// The stored response that this one supersedes. What a user gets says nothing of what others would.
    pub fn replaced(&self) -> Option<&Found> {
        match self.miss.fetched_for {
            Some(stored) if stored < self.requester => None,
            _ => self.miss.stale.as_ref(),
        }
    }

    /// The stored response that may stand in for an error, with its time to live.
    pub fn fallback(&self, now: Millis) -> Option<(Found, i64)> {
        let freshness = self.miss.fallback?;
        if !freshness.covers_error(&self.request.directives, now) {
            return None;
        }
        Some((self.miss.stale.clone()?, freshness.ttl_seconds(now)))
    }

    /// Ends the fetch with [`Fetch::fallback`] in place of an error, and gives that response's status.
    pub fn fall_back<H: Host>(
        &mut self,
        cache: &mut Cache<H>,
        (stale, ttl): (&Found, i64),
        code: u16,
        now: Millis,
    ) -> CacheStatus {
        cache.store.note_hit(stale, now);
        self.release(cache, Failure::OriginError);
        CacheStatus {
            ttl: Some(ttl),
            detail: Some(Reason::StaleIfError),
            ..self.status(code)
        }
    }

    /// Whether the origin made the stored response after this one, which a peer has handed on.
    pub fn has_newer_than(&self, head: &Head) -> bool {
        let made = |head: &Head| date::field(&head.headers, "date", self.requested);
        let stale = self.miss.stale.as_ref();
        stale.is_some_and(|stale| made(&stale.object.head) > made(head))
    }

    /// Whether the client would get any bytes of a stored body of this length.
    pub fn needs_body(&self, stored: &Headers, length: usize, now: Millis) -> bool {
        length > 0
            && !self.request.is_head()
            && !conditional::is_not_modified(&self.request.headers, stored, now)
    }

    /// The shortcut of sending `stored` in place of a response with no body.
    pub fn replacement<'a>(&'a self, stored: &'a Head) -> Shortcut<'a> {
        Shortcut::Replace {
            request: &self.request.headers,
            response: &stored.headers,
            added_by_proxy: stored.notes.added_by_proxy.as_deref(),
            may_be_guarded: may_be_guarded(stored),
        }
    }

    /// The request as the client sent it, if it has been changed since.
    pub fn unedited(&self) -> Option<&Headers> {
        self.is_edited.then_some(&self.request.headers)
    }

    pub fn status(&self, code: u16) -> CacheStatus {
        CacheStatus {
            forward_status: Some(code),
            key: self.request.shown_key(),
            ..CacheStatus::forwarded(self.miss.forward, self.miss.reason)
        }
    }

    pub fn count<H: Host>(&self, cache: &mut Cache<H>) {
        if self.request.sender == Sender::Refresh {
            return;
        }
        cache.metrics.count(Metric::Misses);
        if let Some(leases) = &mut cache.leases {
            leases.count_read(None, false);
        }
    }

    /// The `Cache-Lease` field, if this fetch is to have one.
    pub fn ask_for_lease<H: Host>(&mut self, cache: &mut Cache<H>) -> Option<String> {
        let leases = cache.leases.as_mut()?;
        let is_wasted = self.request.rule(&cache.settings).max_lease == Some(Duration(0))
            || (self.requester != Requester::Anonymous && matches!(self.turn, Turn::Pass { .. }));
        let (asked, field) = leases.ask(&cache.host, &self.request.key, &self.ticket, is_wasted)?;
        self.asked = Some(asked);
        Some(field)
    }

    /// Takes the answer out of a response, and says whether there was a field to take.
    pub fn take_lease<H: Host>(&mut self, cache: &mut Cache<H>, response: &mut Headers) -> bool {
        let Some(field) = response.get(consistency::FIELD) else {
            return false;
        };
        if let (Some(asked), Some(leases)) = (&mut self.asked, &mut cache.leases) {
            // An answer to another request, which a cache in between has replayed, still shows that the origin grants leases.
            let answer = Answer::parse(field, asked.id).unwrap_or(Answer::Declined);
            asked.asking = asked.asking.answered_by(Answer::service_in(field));
            let lease = Lease::new(answer, asked.terms, asked.time);
            self.lease = Some(lease);
            leases.reader.tally.count_lease(lease);
            cache.metrics.count(if lease.is_granted() {
                Metric::LeasesGranted
            } else {
                Metric::LeasesDeclined
            });
        }
        response.remove(consistency::FIELD);
        true
    }

    /// The answer to its request for a lease. An error ends with no write, so none is leased.
    pub fn lease_on(&self, response: &Headers) -> Option<Lease> {
        match (self.lease, self.asked) {
            (Some(_), Some(asked)) if response.status() >= Some(400) => {
                Some(Lease::new(Answer::Declined, asked.terms, asked.time))
            }
            (lease, _) => lease,
        }
    }

    /// Drops what one source has found out, before the next is asked.
    pub fn reset(&mut self) {
        self.requester = self.request.requester;
        self.asked = None;
        self.lease = None;
    }

    /// If the response withdraws the page, no variant is served again unless it is confirmed. The
    /// bodies stay, since any client may be able to draw such an answer.
    pub fn heed_withdrawal<H: Host>(&self, cache: &mut Cache<H>, response: &Headers) {
        let Some(status) = response.status().filter(|&status| is_withdrawal(status)) else {
            return;
        };
        // The other statuses are often one variant's own, as when a language has a URL of its own.
        let is_for_all = matches!(status, 301 | 308 | 404 | 410) && !response.contains("vary");
        let has_others =
            self.miss.forward == Forward::VaryMiss && self.requester == Requester::Anonymous;
        if self.miss.stale.is_some() || self.miss.skips_stored || (is_for_all && has_others) {
            self.withdraw(cache);
        }
    }

    pub fn withdraw<H: Host>(&self, cache: &mut Cache<H>) {
        if let Err(error) = cache.store.doubt_resource(&self.ticket, self.requested) {
            log::warn!("a withdrawn page may still be served: {error}");
        }
    }

    /// Keeps the claim while the response makes progress, and hands it over when that stops.
    pub fn on_tick<H: Host>(&mut self, cache: &mut Cache<H>, now: Millis) {
        let Turn::Lead(claim) = self.turn else {
            return;
        };
        let timeout = cache.settings.collapse_timeout.0;
        if self.progress.has_stalled(timeout, now) {
            self.release(cache, Failure::Unfinished);
        } else if claim.lapses() < now + CLAIM_MARGIN {
            let renewed = cache.store.renew(claim, claim_until(cache, now));
            self.turn = renewed.map_or(Turn::Alone, Turn::Lead);
        }
    }

    /// Ends the claim of a fetch that stores nothing, and wakes those who wait for it.
    pub fn release<H: Host>(&mut self, cache: &mut Cache<H>, failure: Failure) {
        let class = match self.asking {
            Asking::Whole => self.request.class_of_whole(),
            _ => self.request.class(),
        };
        self.release_as(cache, failure, class);
    }

    /// The same, where a lasting failure concerns another class than the request's.
    pub fn release_as<H: Host>(&mut self, cache: &mut Cache<H>, failure: Failure, class: u32) {
        let claim = self.turn.claim();
        if claim.is_none() && failure != Failure::Lasting {
            return;
        }
        let now = cache.host.now();
        if self.turn.is_known_to_pass(now) {
            return;
        }
        let pass = (failure == Failure::Lasting).then_some(class);
        let waiting = cache.store.give_up(&self.ticket, claim, pass, now);
        self.turn = Turn::Alone;
        let wakeup = match failure {
            Failure::Unfinished => Wakeup::Handover,
            Failure::OriginError => Wakeup::OriginError,
            Failure::Lasting | Failure::Passing => Wakeup::Ended,
        };
        wakeup.send(&cache.host, &waiting, &self.ticket);
    }
}
