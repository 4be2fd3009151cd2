//! Finding a request's object, and what `reuse.rs` decides about it (RFC 9111 section 4).

use super::destination::{self, DESTINATION};
use super::instance::Cache;
use super::notes::{Found, Object, is_recoded, selecting};
use super::request::{Request, Sender};
use super::reuse::{self, Decision, Reader, Serving, Stored, Validation};
use super::routes::Fact;
use super::{key, leases};
use crate::config::Credentials;
use crate::consistency::{Lease, Verdict};
use crate::http::directives::RequestDirectives;
use crate::http::fields::is_of_one_hop;
use crate::http::freshness::Freshness;
use crate::http::sharing::{Requester, Terms};
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Reason, range, storable};
use crate::proxy::metrics::Metric;
use crate::proxy::{Evidence, Host, Shortcut};
use crate::store::Ticket;
use crate::time::Millis;

/// Vary fields that choose a format. A route that set one of them would not be naming a user.
const NEGOTIATED: [&str; 4] = ["accept", "accept-encoding", "accept-language", "origin"];

pub enum Lookup {
    Hit(Hit),
    Miss(Miss),
}

/// A stored response that answers a request as it is.
#[derive(Clone)]
pub struct Hit {
    pub found: Found,
    pub serving: Serving,
    pub verdict: Verdict,
    /// Why the request first had to wait for another's fetch, if it did.
    pub waited: Option<Forward>,
}

/// Why the store cannot answer a request by itself.
pub struct Miss {
    pub forward: Forward,
    pub reason: Option<Reason>,
    /// What the origin can confirm with a 304.
    pub stale: Option<Found>,
    /// A stored response was found, but is not in hand to be confirmed.
    pub skips_stored: bool,
    /// Who `stale` was fetched for. If that is not known, only its entity tag can confirm it.
    pub fetched_for: Option<Requester>,
    /// How `stale` may stand in for an error.
    pub fallback: Option<Freshness>,
    /// Whether a fetch that began before this request arrived could answer it.
    pub may_wait: bool,
    /// Other requests are served `stale` meanwhile.
    pub is_refresh: bool,
    /// A hit of which the store has only the head.
    pub without_body: Option<Box<Hit>>,
}

impl Hit {
    pub fn status(&self, request: &Request, now: Millis) -> CacheStatus {
        let warns_peer = request.is_from_peer() && self.serving.terms == Terms::StatedOnly;
        CacheStatus {
            hit: self.waited.is_none(),
            forward: self.waited,
            collapsed: self.waited.is_some(),
            ttl: self.serving.ttl_seconds(now),
            detail: if warns_peer {
                Some(Reason::StatedOnly)
            } else {
                self.serving.ground
            },
            ..CacheStatus::default()
        }
    }

    pub fn count<H: Host>(&self, cache: &mut Cache<H>, now: Millis) {
        let Object { head, body } = &*self.found.object;
        cache.store.note_hit(&self.found, now);
        cache.hits = cache.hits.wrapping_add(1);
        cache.metrics.count(Metric::Hits);
        if self.waited.is_some() {
            cache.metrics.count(Metric::Collapsed);
        }
        if let Some(leases) = &mut cache.leases {
            let size = head
                .notes
                .on_disk
                .map_or(body.len() as u64, |body| body.size);
            leases.count_read(Some(size), self.serving.ground == Some(Reason::Leased));
        }
    }
}

impl Miss {
    pub fn new(forward: Forward, reason: Option<Reason>) -> Self {
        Self {
            forward,
            reason,
            stale: None,
            skips_stored: false,
            fetched_for: None,
            fallback: None,
            may_wait: true,
            is_refresh: false,
            without_body: None,
        }
    }

    /// If the stored body cannot be kept in hand, the fetch is made as if there were none.
    pub fn validation<H: Host>(
        cache: &Cache<H>,
        request: &Request,
        found: Found,
        validation: Validation,
    ) -> Self {
        let forward = match validation.reason {
            Reason::ClientReload => Forward::Request,
            _ => Forward::Stale,
        };
        let mut miss = Self::new(forward, Some(validation.reason));
        miss.may_wait = validation.may_wait;
        if !hold_body(cache, &found.object) {
            miss.reason = Some(Reason::Busy);
            miss.skips_stored = true;
            return miss;
        }
        if validation.reason != Reason::Unverified {
            miss.fetched_for = fetched_for(cache, request, &found);
        }
        miss.fallback = validation.fallback;
        miss.stale = Some(found);
        miss
    }
}

fn hold_body<H: Host>(cache: &Cache<H>, Object { head, body }: &Object) -> bool {
    if head.notes.hold.get().is_some() {
        return true;
    }
    let hold = cache.allowances.validations.hold(body.len() as u64);
    hold.is_some_and(|hold| head.notes.hold.set(hold.into()).is_ok())
}

pub fn lookup<H: Host>(
    cache: &mut Cache<H>,
    request: &mut Request,
    now: Millis,
) -> (Lookup, Ticket) {
    prepare_verdict(cache);
    let (found, ticket) = find(cache, request);
    let verdict = verdict(cache, &request.directives, found.as_ref(), &ticket, now);
    let outcome = match found {
        Some(found) => match obstacle(cache, request, &found) {
            Some(miss) => Lookup::Miss(Miss {
                skips_stored: true,
                ..miss
            }),
            None => judge(cache, request, found, verdict, now),
        },
        None if ticket.has_variants() => Lookup::Miss(Miss::new(Forward::VaryMiss, None)),
        None => Lookup::Miss(Miss::new(Forward::UriMiss, None)),
    };
    (outcome, ticket)
}

/// Must come before the store is read for [`verdict`].
pub fn prepare_verdict<H: Host>(cache: &mut Cache<H>) {
    if let Some(leases) = &mut cache.leases {
        leases.prepare_verdict(&cache.host);
    }
}

pub fn verdict<H: Host>(
    cache: &mut Cache<H>,
    directives: &RequestDirectives,
    found: Option<&Found>,
    ticket: &Ticket,
    now: Millis,
) -> Verdict {
    match &mut cache.leases {
        Some(leases) => leases.verdict(&cache.host, directives, found, ticket, now),
        None => leases::verdict_without_leases(found),
    }
}

/// Also finds variants for a destination which only another worker knew of.
fn find<H: Host>(cache: &mut Cache<H>, request: &mut Request) -> (Option<Found>, Ticket) {
    let (found, ticket) = cache.store.lookup(&request.key, &request.headers);
    if found.is_some() || !ticket.has_variants() || request.headers.contains(DESTINATION) {
        return (found, ticket);
    }
    destination::add_to(&mut request.headers, &cache.host);
    let (found, ticket) = cache.store.lookup(&request.key, &request.headers);
    if let Some(found) = &found {
        cache.destinations.are_keyed |= found.object.head.selector.has(DESTINATION);
    }
    (found, ticket)
}

/// Why the route might give this request something else than it gave the one that stored `found`.
fn obstacle<H: Host>(cache: &Cache<H>, request: &Request, found: &Found) -> Option<Miss> {
    let head = &found.object.head;
    let holds = |fact| cache.routes.holds(&request.route, fact);
    if selecting(head).any(|name| holds(Fact::Sets(name))) {
        return Some(Miss::new(Forward::VaryMiss, Some(Reason::VaryRewritten)));
    }
    if holds(Fact::Reroutes) {
        return Some(Miss::new(Forward::Request, Some(Reason::Rerouted)));
    }
    // A server that compresses as it sends takes a range from the plain file.
    let is_coded = head.headers.contains("content-encoding") && !range::is_offered(&head.headers);
    let may_be_resized = || {
        head.notes.added_by_proxy.is_none()
            && cache.host.evidence(&request.route, Shortcut::TrustBody) == Evidence::Against
    };
    let is_of_other_bytes = if request.is_head() {
        is_recoded(head) || may_be_resized()
    } else {
        request.headers.contains("range") && (is_coded || is_recoded(head) || may_be_resized())
    };
    if is_of_other_bytes
        || cache.host.evidence(&request.route, Shortcut::Answer) == Evidence::Against
    {
        let mut miss = Miss::new(Forward::Request, Some(Reason::Chain));
        miss.may_wait = false;
        return Some(miss);
    }
    None
}

fn judge<H: Host>(
    cache: &Cache<H>,
    request: &Request,
    found: Found,
    verdict: Verdict,
    now: Millis,
) -> Lookup {
    let head = &found.object.head;
    let rule = request.rule(&cache.settings);
    let is_partition = rule.credentials == Credentials::Partition && key::is_users(&request.key);
    let mut reader = Reader {
        requester: request.requester,
        directives: request.directives,
        partition_life: is_partition.then(|| rule.partition_life()),
        max_lease: rule.max_lease.map(Millis::from),
    };
    reader.directives.no_cache |= request.sender == Sender::Refresh;
    let freshness = head.freshness;
    let stored = Stored {
        fetched_for: fetched_for(cache, request, &found),
        freshness,
        stated: &|| storable::stated(&head.headers, freshness.received, freshness.initial_age),
        verdict,
        had_lease: head.notes.lease.is_some_and(Lease::is_granted),
        stale_since: found.stale_since(),
        is_doubted: found.is_doubted(),
    };
    Lookup::Miss(match reuse::decide(&reader, &stored, now) {
        Decision::Serve(serving) => {
            return Lookup::Hit(Hit {
                found,
                serving,
                verdict,
                waited: None,
            });
        }
        Decision::Validate(validation) => Miss::validation(cache, request, found, validation),
        Decision::Fetch(reason @ Reason::Unverified) => Miss::new(Forward::Stale, Some(reason)),
        Decision::Fetch(reason) => {
            Miss::new(Forward::Request, Some(reason.for_request(&request.headers)))
        }
    })
}

/// None if that is not known well enough to share the response without the origin's word.
pub fn fetched_for<H: Host>(
    cache: &Cache<H>,
    request: &Request,
    found: &Found,
) -> Option<Requester> {
    let head = &found.object.head;
    let Some(provenance) = head.notes.provenance else {
        // The first release recorded nothing, so assume a user wherever that is the only doubt.
        let is_plain = head
            .selector
            .fields()
            .all(|name| NEGOTIATED.contains(&name))
            && !head.headers.iter().any(|(name, _)| is_of_one_hop(name))
            && cache.destinations.is_fixed(&request.route);
        return is_plain.then_some(Requester::Credentials);
    };
    let is_current = provenance.is_current(cache.fingerprints_for(request));
    is_current.then_some(provenance.requester)
}
