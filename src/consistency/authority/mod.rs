//! The authority: who holds which lease, and what each holder has yet to hear.
//!
//! Its state is soft. It is safe because of three rules:
//! 1. A volume lease is renewed only together with every notice logged so far.
//! 2. So a revocation is in force at a cache once the cache has acknowledged it, or once the volume
//!    lease that the cache had when it was logged has ended.
//! 3. A new authority confirms nothing until every volume lease of the one before has ended.

mod names;
mod quota;
mod revoke;
mod sessions;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use lru::LruCache;
use serde::{Deserialize, Serialize};

use self::names::LeaseKey;
pub use self::names::{canonical_path, resource, service_id};
use self::quota::weight;
use self::sessions::{Session, Term};
use super::lengths::Updates;
use super::{Ask, CacheCensus, Delivery, Id, Notice, Poll, Report, Terms, Version};
use crate::time::{HOUR, MINUTE, Millis, SECOND};

/// A cache that has been silent for this long after its volume lease ended is forgotten.
const FORGET_AFTER: Millis = MINUTE;
/// How many resources' update times are remembered, and how many services.
const MAX_HISTORIES: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
/// How many services one cache may hold leases from.
const MAX_SERVICES: usize = 256;
const MAX_NAME: usize = 64;
/// Each sweep visits this share of the leases, and at least this many.
const SWEEP_SHARE: usize = 100;
const MIN_SWEEP: usize = 1024;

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

#[derive(Clone, Copy, Debug)]
struct Held {
    until: Millis,
    /// Serials count up, so this also tells whether the lease predates its cache's epoch or [`Term`].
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
    /// By service and cache, the latest revocation not yet in force. Later writes wait for it too,
    /// since they no longer find the leases that it took.
    unsettled: BTreeMap<(Id, Id), Wait>,
    /// By resource, and by service for the writes that revoke all of it.
    updates: LruCache<u64, Updates>,
    /// The services that every cache has been told of.
    introduced: LruCache<Id, ()>,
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
            // Half of the range is left to count in, so that a later serial is always greater.
            last_serial: seed % (1 << 63),
            sessions: BTreeMap::new(),
            leases: BTreeMap::new(),
            unsettled: BTreeMap::new(),
            updates: LruCache::sparse(MAX_HISTORIES),
            introduced: LruCache::sparse(MAX_HISTORIES),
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
        let length = self.length(service, target, ask.terms, now)?;
        let key = LeaseKey::new(service, target, ask.cache, &ask.url);
        let epoch = self.session(ask.cache, now)?.epoch;
        let (limits, fresh_serial) = (self.limits, self.next_serial());
        if self
            .leases
            .get(&key)
            .is_some_and(|held| !self.is_in_force(&key, held, now))
        {
            self.release(&key);
        }
        let session = self.sessions.get_mut(&ask.cache).ok_or(Refusal::Full)?;
        let added = if self.leases.contains_key(&key) {
            0
        } else {
            weight(key.url().len())
        };
        if added > 0 && self.load + added > limits.max_leases {
            return Err(Refusal::Full);
        }
        let new_service = !session.services.contains_key(&key.service);
        if session.leased + added > limits.quota
            || (new_service && session.services.len() >= MAX_SERVICES)
        {
            return Err(Refusal::Quota);
        }
        session.leased += added;
        self.load += added;
        let until = now + length;
        let term = session.services.entry(key.service).or_insert(Term {
            serial: fresh_serial,
            until,
        });
        term.until = term.until.max(until);
        // Variants share one lease, so an extension must not cut an earlier grant short.
        let held = self.leases.entry(key).or_insert(Held {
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

    fn is_in_force(&self, key: &LeaseKey, held: &Held, now: Millis) -> bool {
        let term = self
            .sessions
            .get(&key.cache)
            .and_then(|session| session.services.get(&key.service));
        now < held.until && term.is_some_and(|term| term.serial <= held.serial)
    }

    fn length(
        &self,
        service: &str,
        target: &str,
        terms: Terms,
        now: Millis,
    ) -> Result<Millis, Refusal> {
        let Terms::IfStableFor(read_gap) = terms else {
            return Err(Refusal::Probe);
        };
        let Limits {
            min_length,
            max_length,
            ..
        } = self.limits;
        let expected = |name: u64| self.updates.peek(&name)?.expected(now);
        if expected(service_id(service).0).is_some_and(|expected| expected < read_gap) {
            return Err(Refusal::Volatile);
        }
        match expected(resource(service, target)).unwrap_or(max_length) {
            expected if expected < read_gap => Err(Refusal::Volatile),
            expected => Ok(expected.max(min_length).min(max_length)),
        }
    }

    fn release(&mut self, key: &LeaseKey) {
        let Some(held) = self.leases.remove(key) else {
            return;
        };
        let weight = weight(key.url().len());
        self.load -= weight;
        let session = self.sessions.get_mut(&key.cache);
        if let Some(session) = session.filter(|session| session.epoch.0 <= held.serial) {
            session.leased -= weight;
        }
    }

    /// Hands a new version to a cache, unless the lease registered before it was read is gone.
    pub fn update(&mut self, cache: Id, service: &str, target: &str, serial: u64, new: Version) {
        let key = LeaseKey::new(service, target, cache, &new.url);
        // The cache itself sees whether the lease has run out.
        let is_intact = |held: &Held| held.serial == serial && self.is_in_force(&key, held, 0);
        let notice = Arc::new(Notice::Update(Box::new(new)));
        if self.leases.get(&key).is_some_and(is_intact)
            && self.load + weight(notice.size()) <= self.limits.max_leases
        {
            self.notify(cache, |log| log.push(notice, Some(key.service)));
        }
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
        self.last_serial += 1;
        self.last_serial
    }

    /// Frees what has run out, a part at a time. Call it about ten times a second.
    pub fn sweep(&mut self, now: Millis) {
        self.unsettled.retain(|_, wait| now < wait.deadline);
        self.sessions.retain(|_, session| {
            session.services.retain(|_, term| now < term.until);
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
            if !self.is_in_force(key, held, now) {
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
