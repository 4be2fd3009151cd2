//! The authority: who holds which lease, and what each holder has yet to hear.
//!
//! Its state is soft. It is safe because of three rules:
//! 1. A volume lease is renewed only together with every notice logged so far.
//! 2. So a revocation is in force at a cache once the cache has acknowledged it, or once the volume
//!    lease that the cache had when it was logged has ended.
//! 3. A new authority confirms nothing until every volume lease of the one before has ended.

mod names;
mod sessions;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use lru::LruCache;
use serde::{Deserialize, Serialize};

pub use self::names::resource;
use self::sessions::Session;
use super::lengths::Updates;
use super::{Ask, CacheCensus, Delivery, Id, Notice, Poll, Report, Revocation, Terms, Version};
use crate::http::Purge;
use crate::time::{HOUR, MINUTE, Millis, SECOND};

/// A cache that has been silent for this long after its volume lease ended is forgotten.
const FORGET_AFTER: Millis = MINUTE;
/// How many resources' update times are remembered.
const MAX_HISTORIES: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
/// How many services one cache may hold leases from.
const MAX_SERVICES: usize = 256;
const MAX_NAME: usize = 64;
/// Each sweep visits this share of the leases, and at least this many.
const SWEEP_SHARE: usize = 100;
const MIN_SWEEP: usize = 1024;

/// What text of this length counts for against the quotas, so that they bound memory too.
fn weight(bytes: usize) -> u64 {
    1 + bytes as u64 / 128
}

/// The authority's bounds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limits {
    /// The length of a volume lease, which is the longest that a write waits.
    pub volume: Millis,
    pub min_length: Millis,
    pub max_length: Millis,
    /// Leases for each cache.
    pub quota: u64,
    /// Leases and undelivered notices in all.
    pub max_leases: u64,
    pub max_caches: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            volume: 4 * SECOND,
            min_length: 10 * SECOND,
            max_length: HOUR,
            quota: 100_000,
            max_leases: 1_000_000,
            max_caches: 4096,
        }
    }
}

/// Why a lease was declined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    /// The cache did not want one.
    Probe,
    /// The object is written more often than this cache reads it.
    Volatile,
    /// The cache has used its quota.
    Quota,
    /// The authority has as many leases or caches as it may.
    Full,
}

/// A registered lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promise {
    pub epoch: Id,
    pub length: Millis,
    /// Stays the same for as long as the lease is extended without being revoked.
    pub serial: u64,
}

/// What must happen before a revocation or a purge is confirmed.
#[derive(Clone, Debug, Default)]
pub struct Barrier {
    not_before: Millis,
    waits: Vec<Wait>,
    report: Report,
}

/// How far a [`Barrier`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Ask again when `cache` has polled, or at `until`.
    Waiting {
        cache: Option<Id>,
        until: Millis,
    },
    Settled(Report),
}

/// The authority's state in figures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Census {
    pub leases: u64,
    pub caches: u64,
    /// Notices that have not been acknowledged.
    pub notices: u64,
}

#[derive(Clone, Copy, Debug)]
struct Wait {
    cache: Id,
    epoch: Id,
    cursor: u64,
    deadline: Millis,
}

/// Ordered by resource first, so that a revocation is one range.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct LeaseKey {
    resource: u64,
    cache: Id,
    url: Box<str>,
}

#[derive(Clone, Copy, Debug)]
struct Held {
    epoch: Id,
    until: Millis,
    serial: u64,
}

pub struct Authority {
    limits: Limits,
    /// When the volume leases of an earlier authority have all ended.
    settled_at: Millis,
    /// Epochs and serials count up from a random start.
    last_serial: u64,
    sessions: BTreeMap<Id, Session>,
    leases: BTreeMap<LeaseKey, Held>,
    /// Revocations not yet in force. A second write to the resource must wait for them too.
    unsettled: BTreeMap<(u64, Id), Wait>,
    updates: LruCache<u64, Updates>,
    /// The weight of all leases and logs.
    load: u64,
    swept_to: Option<LeaseKey>,
    notified: BTreeSet<Id>,
}

impl Authority {
    /// `seed` must be random, so that no epoch of an earlier authority comes back.
    pub fn new(limits: Limits, seed: u64, now: Millis) -> Self {
        Self {
            limits,
            // The earlier authority's clock may have been slower than this one.
            settled_at: now + limits.volume + limits.volume / 50,
            last_serial: seed,
            sessions: BTreeMap::new(),
            leases: BTreeMap::new(),
            unsettled: BTreeMap::new(),
            updates: LruCache::sparse(MAX_HISTORIES),
            load: 0,
            swept_to: None,
            notified: BTreeSet::new(),
        }
    }

    /// When every cache that is running will have found this authority.
    pub fn settled_at(&self) -> Millis {
        self.settled_at
    }

    /// Registers a lease on what `service` is about to read for `target`.
    pub fn register(
        &mut self,
        ask: &Ask,
        service: &str,
        target: &str,
        now: Millis,
    ) -> Result<Promise, Refusal> {
        let resource = names::resource(service, target);
        let length = self.length(resource, ask.terms, now)?;
        let (limits, load, fresh_serial) = (self.limits, self.load, self.next_serial());
        let key = LeaseKey {
            resource,
            cache: ask.cache,
            url: ask.url.as_str().into(),
        };
        let epoch = self.session(ask.cache, now)?.epoch;
        if self
            .leases
            .get(&key)
            .is_some_and(|held| held.epoch != epoch)
        {
            self.release(&key);
        }
        let session = self.sessions.get_mut(&ask.cache).ok_or(Refusal::Full)?;
        let added = if self.leases.contains_key(&key) {
            0
        } else {
            weight(key.url.len())
        };
        let service = names::service(service);
        if added > 0 && load + added > limits.max_leases {
            return Err(Refusal::Full);
        }
        let new_service = !session.services.contains_key(&service);
        if session.leased + added > limits.quota
            || (new_service && session.services.len() >= MAX_SERVICES)
        {
            return Err(Refusal::Quota);
        }
        session.leased += added;
        self.load += added;
        let until = now + length;
        let last = session.services.entry(service).or_default();
        *last = until.max(*last);
        // Variants share one lease, so an extension must not cut an earlier grant short.
        let held = self.leases.entry(key).or_insert(Held {
            epoch,
            until,
            serial: fresh_serial,
        });
        held.until = held.until.max(until);
        Ok(Promise {
            epoch,
            length,
            serial: held.serial,
        })
    }

    fn length(&self, resource: u64, terms: Terms, now: Millis) -> Result<Millis, Refusal> {
        let Terms::IfStableFor(read_gap) = terms else {
            return Err(Refusal::Probe);
        };
        let Limits {
            min_length,
            max_length,
            ..
        } = self.limits;
        let expected = self
            .updates
            .peek(&resource)
            .and_then(|updates| updates.expected(now));
        match expected.unwrap_or(max_length) {
            expected if expected < read_gap => Err(Refusal::Volatile),
            expected => Ok(expected.max(min_length).min(max_length)),
        }
    }

    /// Revokes the leases on what a write changed.
    pub fn revoke(&mut self, revocation: &Revocation, now: Millis) -> Barrier {
        let Revocation {
            service,
            targets,
            groups,
            everything,
            repeat,
        } = revocation;
        let mut waits = BTreeMap::new();
        let resources: BTreeSet<_> = targets
            .iter()
            .map(|t| names::resource(service, t))
            .collect();
        for resource in resources {
            if !repeat {
                self.record_update(resource, now);
            }
            self.revoke_resource(resource, now);
            let unsettled = self
                .unsettled
                .range((resource, Id(0))..=(resource, Id(u64::MAX)));
            for (_, wait) in unsettled {
                let latest: &mut Wait = waits.entry(wait.cache).or_insert(*wait);
                if latest.cursor < wait.cursor {
                    *latest = *wait;
                }
            }
        }
        // A response's groups are not known when its lease is registered, so all must hear.
        let service = names::service(service);
        let concerned = |session: &Session| session.services.get(&service) > Some(&now);
        let notices = groups.iter().map(|group| Notice::group(group));
        for notice in notices.chain(everything.then(Notice::everything)) {
            waits.extend(
                self.broadcast(notice, concerned)
                    .into_iter()
                    .map(|w| (w.cache, w)),
            );
        }
        let waits = waits.into_values().collect();
        Barrier {
            not_before: self.settled_at,
            waits,
            report: Report::default(),
        }
    }

    fn record_update(&mut self, resource: u64, now: Millis) {
        match self.updates.get_mut(&resource) {
            Some(updates) => updates.record(now),
            None => drop(self.updates.put(resource, Updates::first(now))),
        }
    }

    fn revoke_resource(&mut self, resource: u64, now: Millis) {
        let first = LeaseKey {
            resource,
            cache: Id(0),
            url: "".into(),
        };
        let keys = self.leases.range(first..).map(|(key, _)| key);
        let keys: Vec<_> = keys
            .take_while(|key| key.resource == resource)
            .cloned()
            .collect();
        for key in keys {
            if self.release(&key).is_some_and(|held| held.until > now) {
                let notice = Arc::new(Notice::Revoke(key.url.into()));
                let wait = self.notify(key.cache, |log| log.push(notice));
                self.unsettled
                    .extend(wait.map(|wait| ((resource, key.cache), wait)));
            }
        }
    }

    /// Removes a lease, and gives it back unless its epoch is over.
    fn release(&mut self, key: &LeaseKey) -> Option<Held> {
        let held = self.leases.remove(key)?;
        let weight = weight(key.url.len());
        self.load -= weight;
        let session = self
            .sessions
            .get_mut(&key.cache)
            .filter(|s| s.epoch == held.epoch)?;
        session.leased -= weight;
        Some(held)
    }

    /// Sends a purge to every cache, whatever it holds.
    pub fn purge(&mut self, purge: Purge) -> Barrier {
        let waits = self.broadcast(Notice::Purge(purge), |_| true);
        Barrier {
            waits,
            ..Barrier::default()
        }
    }

    /// Hands a new version to a cache, unless the lease registered before it was read is gone.
    pub fn update(&mut self, cache: Id, service: &str, target: &str, serial: u64, new: Version) {
        let resource = names::resource(service, target);
        let key = LeaseKey {
            resource,
            cache,
            url: new.url.as_str().into(),
        };
        let epoch = self.sessions.get(&cache).map(|session| session.epoch);
        let held = self.leases.get(&key);
        let intact = held.is_some_and(|held| held.serial == serial && Some(held.epoch) == epoch);
        let notice = Arc::new(Notice::Update(Box::new(new)));
        if intact && self.load + weight(notice.size()) <= self.limits.max_leases {
            self.notify(cache, |log| log.push(notice));
        }
    }

    fn broadcast(&mut self, notice: Notice, concerned: impl Fn(&Session) -> bool) -> Vec<Wait> {
        let notice = Arc::new(notice);
        let sessions = self
            .sessions
            .iter()
            .filter(|(_, session)| concerned(session));
        let caches: Vec<Id> = sessions.map(|(&cache, _)| cache).collect();
        let notify = |cache| self.notify(cache, |log| log.push_broadcast(notice.clone()));
        caches.into_iter().filter_map(notify).collect()
    }

    fn notify(&mut self, cache: Id, append: impl FnOnce(&mut sessions::Log)) -> Option<Wait> {
        let session = self.sessions.get_mut(&cache)?;
        self.load -= session.log.weight();
        append(&mut session.log);
        self.load += session.log.weight();
        self.notified.insert(cache);
        let (epoch, cursor, deadline) = (session.epoch, session.log.head(), session.volume_until);
        Some(Wait {
            cache,
            epoch,
            cursor,
            deadline,
        })
    }

    /// The caches that have had a notice since the last call, and whose polls should be answered.
    pub fn take_notified(&mut self) -> BTreeSet<Id> {
        std::mem::take(&mut self.notified)
    }

    /// Moves `barrier` past every cache that has acknowledged or lapsed.
    pub fn progress(&self, barrier: &mut Barrier, now: Millis) -> Progress {
        while let Some(wait) = barrier.waits.last() {
            if self.is_acknowledged(wait) {
                barrier.report.confirmed += 1;
            } else if now >= wait.deadline {
                barrier.report.lapsed += 1;
            } else {
                return Progress::Waiting {
                    cache: Some(wait.cache),
                    until: wait.deadline,
                };
            }
            barrier.waits.pop();
        }
        if now < barrier.not_before {
            return Progress::Waiting {
                cache: None,
                until: barrier.not_before,
            };
        }
        Progress::Settled(barrier.report)
    }

    fn is_acknowledged(&self, wait: &Wait) -> bool {
        let session = self.sessions.get(&wait.cache);
        session.is_some_and(|s| s.epoch == wait.epoch && s.log.acknowledged() >= wait.cursor)
    }

    /// Takes in a poll's acknowledgement, and says until when its answer may wait for news.
    pub fn receive(&mut self, poll: &Poll, now: Millis) -> Result<Millis, Refusal> {
        let longest = self.limits.volume;
        let session = self.session(poll.cache, now)?;
        session.name = poll.name.chars().take(MAX_NAME).collect();
        session.counters = poll.counters;
        if poll.epoch != Some(session.epoch) {
            return Ok(now);
        }
        let before = session.log.weight();
        session.log.acknowledge(poll.cursor);
        let freed = before - session.log.weight();
        self.load -= freed;
        Ok(now + poll.wait_ms.min(longest))
    }

    /// Whether a poll from `cache` has something to carry.
    pub fn has_news(&self, cache: Id) -> bool {
        self.sessions
            .get(&cache)
            .is_none_or(|s| s.log.head() > s.log.acknowledged())
    }

    /// Answers the poll that came from `cache` at `received`.
    pub fn answer(
        &mut self,
        cache: Id,
        received: Millis,
        now: Millis,
    ) -> Result<Delivery, Refusal> {
        let Limits { volume, quota, .. } = self.limits;
        let session = self.session(cache, now)?;
        let (notices, cursor) = session.log.batch();
        let complete = cursor == session.log.head();
        if complete {
            session.volume_until = now + volume;
        }
        Ok(Delivery {
            epoch: session.epoch,
            cursor,
            notices,
            received_ms: received,
            volume_until_ms: complete.then_some(now + volume),
            volume_ms: volume,
            leases: session.leased,
            quota,
        })
    }

    fn session(&mut self, cache: Id, now: Millis) -> Result<&mut Session, Refusal> {
        if self.sessions.len() >= self.limits.max_caches && !self.sessions.contains_key(&cache) {
            return Err(Refusal::Full);
        }
        let epoch = Id(self.next_serial());
        let session = self
            .sessions
            .entry(cache)
            .or_insert_with(|| Session::new(epoch, now));
        session.last_heard = now;
        Ok(session)
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial = self.last_serial.wrapping_add(1);
        self.last_serial
    }

    /// Frees what has run out, a part at a time. Call it about ten times a second.
    pub fn sweep(&mut self, now: Millis) {
        self.unsettled.retain(|_, wait| now < wait.deadline);
        self.sessions.retain(|_, session| {
            session.services.retain(|_, until| now < *until);
            let keep = now < session.volume_until.max(session.last_heard) + FORGET_AFTER;
            self.load -= if keep { 0 } else { session.log.weight() };
            keep
        });

        let start = self.swept_to.take().map_or(Unbounded, Excluded);
        let share = (self.leases.len() / SWEEP_SHARE).max(MIN_SWEEP);
        let mut over = Vec::new();
        for (visited, (key, held)) in self
            .leases
            .range((start, Unbounded))
            .take(share)
            .enumerate()
        {
            let epoch = self.sessions.get(&key.cache).map(|session| session.epoch);
            if held.until <= now || epoch != Some(held.epoch) {
                over.push(key.clone());
            }
            if visited + 1 == share {
                self.swept_to = Some(key.clone());
            }
        }
        for key in over {
            self.release(&key);
        }
    }

    pub fn census(&self) -> Census {
        let unacknowledged = |s: &Session| s.log.head() - s.log.acknowledged();
        Census {
            leases: self.leases.len() as u64,
            caches: self.sessions.len() as u64,
            notices: self.sessions.values().map(unacknowledged).sum(),
        }
    }

    /// Each known cache, as it last described itself.
    pub fn caches(&self, now: Millis) -> Vec<CacheCensus> {
        let describe = |(&id, session): (&Id, &Session)| CacheCensus {
            id,
            name: session.name.clone(),
            connected: now < session.volume_until,
            leases: session.leased,
            counters: session.counters,
        };
        self.sessions.iter().map(describe).collect()
    }
}
