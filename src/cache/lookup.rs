//! Looking a request up, and then delivering, waiting or fetching (RFC 9111 section 4).

use super::fetch::Fetch;
use super::{Flow, Found, Host, Metric, Request, Side, Stream, StreamId, Worker};
use crate::http::freshness::{Freshness, Reuse};
use crate::http::status::{CacheStatus, Forward};
use crate::http::storable::has_unkeyed_cookies;
use crate::http::{Headers, Reason};
use crate::store::{Queue, Ticket, Turn};
use crate::time::Millis;

/// A first fetch may reveal that the URL has variants, and a second one's client may leave.
const MAX_WAITS: u8 = 3;
/// How often a lookup is repeated because the object changed just after it.
const MAX_LOOKS: usize = 3;

/// A request on its way through lookups.
pub struct Read {
    request: Request,
    waited: Option<Waited>,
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
        }
    }
}

/// Why the store cannot answer a request by itself.
pub struct Need {
    pub forward: Forward,
    pub reason: Option<Reason>,
    /// What the origin can confirm with a 304.
    pub stale: Option<Found>,
    /// Whether `stale` may stand in for an error, if its window allows.
    pub may_fall_back: bool,
    /// Whether a fetch that began before this request arrived could answer it.
    may_wait: bool,
}

impl Need {
    pub fn miss(forward: Forward, reason: Option<Reason>) -> Self {
        Self {
            forward,
            reason,
            stale: None,
            may_fall_back: false,
            may_wait: true,
        }
    }

    pub fn validation(found: Found, reason: Reason) -> Self {
        let freshness = found.object.head.freshness;
        let is_clients_doing = matches!(reason, Reason::ClientReload | Reason::Cookie);
        Self {
            forward: if is_clients_doing {
                Forward::Request
            } else {
                Forward::Stale
            },
            reason: Some(reason),
            stale: Some(found),
            may_fall_back: reason != Reason::Cookie,
            may_wait: !is_clients_doing && !freshness.no_cache && freshness.lifetime > 0,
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
    pub(super) fn lookup(&mut self, id: StreamId, read: Read) -> Flow {
        let (now, Read { request, waited }) = (self.host.now(), read);
        let mut looks = 1..;
        loop {
            let (found, ticket) = self.store.lookup(&request.key, &request.headers);
            let need = match found.map(|found| self.judge_reuse(&request, found, now)) {
                Some(Ok((found, staleness))) => {
                    return self.hit(id, request, waited, (found, ticket), staleness, now);
                }
                Some(Err(need)) => need,
                None if ticket.has_variants() => Need::miss(Forward::VaryMiss, None),
                None => Need::miss(Forward::UriMiss, None),
            };
            if request.directives.only_if_cached {
                let detail = Some(Reason::OnlyIfCached);
                let status = CacheStatus {
                    detail,
                    key: request.shown_key(),
                    ..CacheStatus::default()
                };
                return self.answer(id, 504, Headers::new(), "nothing usable is stored", status);
            }
            let deadline = waited.map_or(now + self.settings.collapse_timeout.0, |waited| {
                waited.deadline
            });
            let turn = if now < deadline && may_wait(&request, &need, waited) {
                self.store.take_turn(
                    &ticket,
                    request.class(&self.settings),
                    self.queue,
                    now,
                    deadline,
                )
            } else {
                Turn::Alone
            };
            match turn {
                Turn::LookAgain if looks.next() < Some(MAX_LOOKS) => {}
                Turn::Wait => {
                    let times = waited.map_or(1, |waited| waited.times + 1);
                    let waited = Some(Waited {
                        why: need.forward,
                        times,
                        deadline,
                    });
                    self.waiters.entry(ticket.key_hash()).or_default().push(id);
                    self.streams
                        .insert(id, Stream::Waiting(Box::new(Read { request, waited })));
                    return Flow::Stop;
                }
                turn => return self.fetch(id, Fetch::new(request, need, ticket, turn, now)),
            }
        }
    }

    /// Whether `found` answers the request as it is, and if it does so stale, on what ground.
    fn judge_reuse(
        &mut self,
        request: &Request,
        found: Found,
        now: Millis,
    ) -> Result<(Found, Option<Reason>), Need> {
        let freshness = freshness_of(&found);
        if !freshness.for_authorized && request.headers.contains("authorization") {
            return Err(Need::miss(Forward::Request, Some(Reason::Authorization)));
        }
        if freshness.assumed && has_unkeyed_cookies(&request.headers, request.rule(&self.settings))
        {
            return Err(Need::validation(found, Reason::Cookie));
        }
        let expiry = if found.stale_since().is_some() {
            Reason::SoftPurged
        } else {
            Reason::Expired
        };
        match freshness.reuse(&request.directives, now) {
            Reuse::Fresh => Ok((found, None)),
            Reuse::Stale(Reason::StaleWhileRevalidate) if !self.can_refresh(&found.object) => {
                Err(Need::validation(found, expiry))
            }
            Reuse::Stale(reason) => Ok((found, Some(reason))),
            Reuse::Validate(Reason::Expired) => Err(Need::validation(found, expiry)),
            Reuse::Validate(reason) => Err(Need::validation(found, reason)),
        }
    }

    fn hit(
        &mut self,
        id: StreamId,
        request: Request,
        waited: Option<Waited>,
        (found, ticket): (Found, Ticket),
        staleness: Option<Reason>,
        now: Millis,
    ) -> Flow {
        self.store.note_hit(&found, now);
        self.metrics.count(Metric::Hits);
        self.metrics.add(Metric::Collapsed, waited.is_some().into());
        let status = CacheStatus {
            hit: waited.is_none(),
            forward: waited.map(|waited| waited.why),
            collapsed: waited.is_some(),
            ttl: Some(freshness_of(&found).ttl_seconds(now)),
            detail: staleness,
            ..CacheStatus::default()
        };
        self.deliver(id, &request, &found.object, status, now);
        if staleness == Some(Reason::StaleWhileRevalidate) {
            self.refresh(request, found, ticket, now);
        }
        Flow::Stop
    }

    pub(super) fn wake(&self, queues: &[Queue], ticket: &Ticket) {
        queues
            .iter()
            .for_each(|&queue| self.host.wake(queue, ticket.key_hash()));
    }

    /// A fetch of this key has ended, on this worker or another.
    pub fn on_wake(&mut self, key: u64) {
        for id in self.waiters.remove(&key).unwrap_or_default() {
            self.look_again(id);
        }
    }

    pub(super) fn release_overdue_waiters(&mut self, now: Millis) {
        let mut overdue = Vec::new();
        self.waiters.retain(|_, ids| {
            let is_patient = |id: &StreamId| match self.streams.get(id) {
                Some(Stream::Waiting(read)) => {
                    read.waited.is_some_and(|waited| now < waited.deadline)
                }
                _ => false,
            };
            overdue.extend(ids.extract_if(.., |id| !is_patient(id)));
            !ids.is_empty()
        });
        overdue.into_iter().for_each(|id| self.look_again(id));
    }

    fn look_again(&mut self, id: StreamId) {
        match self.streams.remove(&id) {
            Some(Stream::Waiting(read)) => {
                if self.host.focus(id) && self.lookup(id, *read) == Flow::Continue {
                    self.host.resume(Side::Request);
                }
            }
            Some(other) => drop(self.streams.insert(id, other)),
            None => {}
        }
    }
}

fn may_wait(request: &Request, need: &Need, waited: Option<Waited>) -> bool {
    let directives = &request.directives;
    let insists = directives.no_cache || directives.no_store || directives.max_age == Some(0);
    // If a wait has left the object stale, the next would too, and requests would go in single file.
    let is_in_vain = |waited: Waited| waited.times >= MAX_WAITS || need.stale.is_some();
    need.may_wait && !insists && !waited.is_some_and(is_in_vain)
}
