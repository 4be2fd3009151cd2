//! Looking a request up, and then delivering, waiting or fetching (RFC 9111 section 4).

use super::fetch::Fetch;
use super::peers::Errand;
use super::reuse::{self, Decision, Reader, Serving, Stored, Validation};
use super::rewritten::ROUTE;
use super::{
    Flow, Found, Host, Metric, Object, Request, Side, Stream, StreamId, Worker, key, rewritten,
};
use crate::config::Credentials;
use crate::consistency::{Lease, Verdict};
use crate::dedup::wire::{OnDisk, RELAY_FIELD};
use crate::http::freshness::Freshness;
use crate::http::sharing::{Requester, Terms};
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Reason, storable};
use crate::store::{Ticket, Turn};
use crate::time::Millis;

/// A first fetch may reveal that the URL has variants, and a second one's client may leave.
const MAX_WAITS: u8 = 3;
/// How often a lookup is repeated because the object changed just after it.
const MAX_LOOKS: usize = 3;

/// A request on its way through lookups.
pub struct Read {
    request: Request,
    waited: Option<Waited>,
    disk: Disk,
}

/// What the sidecar has said, during this request, of a body on its disk.
#[derive(Clone, Copy, PartialEq)]
enum Disk {
    NotAsked,
    Has(OnDisk),
    Lacks,
}

#[derive(Clone, Copy)]
struct Waited {
    why: Forward,
    times: u8,
    deadline: Millis,
}

impl Read {
    pub fn new(request: Request) -> Self {
        Self {
            request,
            waited: None,
            disk: Disk::NotAsked,
        }
    }

    pub fn is_patient(&self, now: Millis) -> bool {
        self.waited.is_some_and(|waited| now < waited.deadline)
    }

    pub fn with_disk(self, body: Option<OnDisk>) -> Self {
        Self {
            disk: body.map_or(Disk::Lacks, Disk::Has),
            ..self
        }
    }
}

/// A stored response that answers a request as it is.
struct Hit {
    found: Found,
    serving: Serving,
    verdict: Verdict,
}

enum Judgement {
    Hit(Hit),
    Need(Need),
}

/// Why the store cannot answer a request by itself.
pub struct Need {
    pub forward: Forward,
    pub reason: Option<Reason>,
    /// What the origin can confirm with a 304.
    pub stale: Option<Found>,
    /// Who `stale` was fetched for. If that is not known, only its entity tag can confirm it.
    pub fetched_for: Option<Requester>,
    /// How `stale` may stand in for an error.
    pub fallback: Option<Freshness>,
    /// Whether a fetch that began before this request arrived could answer it.
    pub may_wait: bool,
}

impl Need {
    pub fn miss(forward: Forward, reason: Option<Reason>) -> Self {
        Self {
            forward,
            reason,
            stale: None,
            fetched_for: None,
            fallback: None,
            may_wait: true,
        }
    }

    pub fn validation(
        found: Found,
        fetched_for: Option<Requester>,
        validation: Validation,
    ) -> Self {
        let Validation {
            reason,
            fallback,
            may_wait,
        } = validation;
        Self {
            forward: match reason {
                Reason::ClientReload => Forward::Request,
                _ => Forward::Stale,
            },
            reason: Some(reason),
            stale: Some(found),
            fetched_for: fetched_for.filter(|_| reason != Reason::Unverified),
            fallback,
            may_wait,
        }
    }
}

/// A stored response's freshness, as a soft purge has left it.
pub fn freshness_of(found: &Found) -> Freshness {
    let freshness = found.object.head.freshness;
    found
        .stale_since()
        .map_or(freshness, |since| freshness.expired_at(since))
}

impl<H: Host> Worker<H> {
    pub(super) fn lookup(&mut self, id: StreamId, mut read: Read) -> Flow {
        let (now, mut looks) = (self.host.now(), 1..);
        loop {
            self.prepare_verdict();
            let (found, ticket) = self.find(&mut read.request);
            let request = &read.request;
            let verdict = self.verdict(&request.directives, found.as_ref(), &ticket, now);
            let need = match found.map(|found| self.judge_reuse(request, found, verdict, now)) {
                Some(Judgement::Hit(hit)) => match hit
                    .found
                    .object
                    .head
                    .notes
                    .on_disk
                    .filter(|&body| read.disk != Disk::Has(body))
                {
                    None => return self.hit(id, read, hit, ticket, now),
                    Some(body) if read.disk == Disk::NotAsked && !self.sidecar_rests() => {
                        return self.check_disk(id, read, hit.found, body);
                    }
                    Some(_) => Need::miss(Forward::UriMiss, None),
                },
                Some(Judgement::Need(need)) => need,
                None if ticket.has_variants() => Need::miss(Forward::VaryMiss, None),
                None => Need::miss(Forward::UriMiss, None),
            };
            let need = self.within_allowance(need);
            // A client's only-if-cached concerns the whole cluster, so the owner has the last word.
            match self.errand(request, &ticket) {
                Errand::Own => {}
                errand => {
                    return self.send_to_owner(
                        id,
                        errand,
                        Fetch::new(read.request, need, ticket, Turn::Alone, now),
                    );
                }
            }
            if request.directives.only_if_cached {
                let status = CacheStatus {
                    detail: Some(Reason::OnlyIfCached),
                    key: request.shown_key(),
                    ..CacheStatus::default()
                };
                return self.answer(id, 504, Headers::new(), "nothing usable is stored", status);
            }
            if !read.request.is_allowed(&self.allowances.requests) {
                return self.pass(id, Forward::Bypass, Reason::Busy);
            }
            let request = &read.request;
            let deadline = read
                .waited
                .map_or(now + self.settings.collapse_timeout.0, |waited| {
                    waited.deadline
                });
            let turn = if now < deadline && may_wait(request, &need, read.waited) {
                self.store
                    .take_turn(&ticket, request.class(), self.inbox.queue(), now, deadline)
            } else {
                Turn::Alone
            };
            match turn {
                Turn::LookAgain if looks.next() < Some(MAX_LOOKS) => {}
                Turn::Wait => {
                    let times = read.waited.map_or(1, |waited| waited.times + 1);
                    read.waited = Some(Waited {
                        why: need.forward,
                        times,
                        deadline,
                    });
                    self.waiters.add(&ticket, id);
                    self.streams.insert(id, Stream::Waiting(Box::new(read)));
                    return Flow::Stop;
                }
                turn => {
                    return self
                        .ask_neighbours(id, Fetch::new(read.request, need, ticket, turn, now));
                }
            }
        }
    }

    /// A fetch for which the stored body cannot be kept in hand is made as if there were none.
    pub(super) fn within_allowance(&self, need: Need) -> Need {
        let Some(Object { head, body }) = need.stale.as_ref().map(|stale| &*stale.object) else {
            return need;
        };
        let take = || self.allowances.validations.hold(body.len() as u64);
        if head.notes.hold.get().is_some()
            || take().is_some_and(|hold| head.notes.hold.set(hold.into()).is_ok())
        {
            return need;
        }
        Need {
            stale: None,
            reason: Some(Reason::Busy),
            ..need
        }
    }

    /// Whether `found` answers the request as it is.
    fn judge_reuse(
        &self,
        request: &Request,
        found: Found,
        verdict: Verdict,
        now: Millis,
    ) -> Judgement {
        let head = &found.object.head;
        if rewritten::selecting(head).any(|name| self.rewritten.has(&request.route, name)) {
            return Judgement::Need(Need::miss(Forward::VaryMiss, Some(Reason::VaryRewritten)));
        }
        if self.rewritten.has(&request.route, ROUTE) {
            return Judgement::Need(Need::miss(Forward::Request, Some(Reason::Rerouted)));
        }
        let rule = request.rule(&self.settings);
        let reader = Reader {
            requester: request.requester,
            directives: request.directives,
            partition_life: (rule.credentials == Credentials::Partition
                && key::is_users(&request.key))
            .then(|| rule.partition_life()),
            max_lease: rule.max_lease.map(Millis::from),
        };
        let fetched_for = self.fetched_for(request, &found);
        let stored = Stored {
            fetched_for,
            freshness: head.freshness,
            stated: &|| {
                storable::stated(
                    &head.headers,
                    head.freshness.received,
                    head.freshness.initial_age,
                )
            },
            verdict,
            had_lease: head.notes.lease.is_some_and(Lease::is_granted),
            stale_since: found.stale_since(),
            is_doubted: found.is_doubted(),
            can_refresh: self.can_refresh(&found.object),
        };
        match reuse::decide(&reader, &stored, now) {
            Decision::Serve(serving) => Judgement::Hit(Hit {
                found,
                serving,
                verdict,
            }),
            Decision::Validate(validation) => {
                Judgement::Need(Need::validation(found, fetched_for, validation))
            }
            Decision::Fetch(reason @ Reason::Unverified) => {
                Judgement::Need(Need::miss(Forward::Stale, Some(reason)))
            }
            Decision::Fetch(reason) => Judgement::Need(Need::miss(
                Forward::Request,
                Some(reason.for_request(&request.headers)),
            )),
        }
    }

    fn hit(&mut self, id: StreamId, read: Read, hit: Hit, ticket: Ticket, now: Millis) -> Flow {
        let Read {
            request, waited, ..
        } = read;
        let Hit {
            found,
            serving,
            verdict,
        } = hit;
        self.count_hit(&found, serving.ground == Some(Reason::Leased), now);
        self.metrics.add(Metric::Collapsed, waited.is_some().into());

        let warns_peer = request.is_from_peer && serving.terms == Terms::StatedOnly;
        let status = CacheStatus {
            hit: waited.is_none(),
            forward: waited.map(|waited| waited.why),
            collapsed: waited.is_some(),
            ttl: serving.ttl_seconds(now),
            detail: if warns_peer {
                Some(Reason::StatedOnly)
            } else {
                serving.ground
            },
            ..CacheStatus::default()
        };
        if found.object.head.notes.on_disk.is_some() {
            return self.deliver_from_disk(id, &request, &found.object, status, now);
        }
        let sent = self.deliver(id, &request, &found.object, status, now);
        if serving.needs_refresh {
            self.refresh(request, found, ticket, now);
        } else if waited.is_none()
            && request.key.extras.is_empty()
            && !key::has_extras(request.rule(&self.settings))
        {
            self.keep_ready(&sent, (&found, ticket), (serving, verdict), now);
        }
        Flow::Stop
    }

    pub(super) fn count_hit(&mut self, found: &Found, is_leased: bool, now: Millis) {
        self.store.note_hit(found, now);
        self.metrics.count(Metric::Hits);
        if let Some(leasing) = &mut self.leasing {
            let on_disk = found.object.head.notes.on_disk.map(|body| body.size);
            leasing.count_read(on_disk.or(Some(found.object.body.len() as u64)), is_leased);
        }
        if let Some(peering) = &mut self.peering {
            peering.heat.count_hit();
        }
    }

    pub(super) fn look_again(&mut self, id: StreamId, change: impl FnOnce(Read) -> Read) {
        match self.streams.remove(&id) {
            Some(Stream::Waiting(read)) => {
                let flow = self.host.focus(id).then(|| self.lookup(id, change(*read)));
                if flow == Some(Flow::Continue) {
                    self.host.resume(Side::Request);
                }
            }
            Some(other) => drop(self.streams.insert(id, other)),
            None => {}
        }
    }
}

fn may_wait(request: &Request, need: &Need, waited: Option<Waited>) -> bool {
    let insists = request.directives.insists_on_origin() || request.directives.no_store;
    // If a wait has left the object stale, the next would too, and requests would go in single file.
    let is_in_vain = |waited: Waited| waited.times >= MAX_WAITS || need.stale.is_some();
    // The sidecar's own request may be on behalf of the very fetch that it would wait for.
    let is_relayed = request.headers.contains(RELAY_FIELD);
    need.may_wait && !insists && !is_relayed && !waited.is_some_and(is_in_vain)
}
