//! What the authority keeps for one cache.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::quota::weight;
use crate::consistency::{Concern, Counters, Id, Notice};
use crate::http::Scope;
use crate::time::Millis;

/// A longer log is replaced by one notice to validate all that it concerns, when a broadcast adds to it.
const MAX_LOG: usize = 1024;
/// That notice says to validate everything if it would name more services and hosts, or a longer host.
const MAX_CONCERNS: usize = 512;
const MAX_HOST: usize = 261;
/// One delivery holds at most this many notices, and stops at the first that passes this weight.
const MAX_BATCH: usize = 256;
const MAX_BATCH_WEIGHT: u64 = 2048;

/// One epoch of one cache. When it is forgotten, its leases are void.
#[derive(Debug)]
pub(super) struct Session {
    pub epoch: Id,
    pub name: String,
    pub counters: Counters,
    /// The cache trusts no lease beyond this, unless it has been renewed since.
    pub volume_until: Millis,
    pub last_heard: Millis,
    /// The weight of its leases.
    pub leased: u64,
    /// The services that it has leases from.
    pub services: BTreeMap<Id, Term>,
    pub log: Log,
}

/// The leases that one cache has had from one service since that was last revoked as a whole.
#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    /// The serial of the term's first lease. A lease with a lower one is void.
    pub serial: u64,
    /// When the last of them ends.
    pub until: Millis,
}

impl Session {
    pub fn new(epoch: Id, now: Millis) -> Self {
        Self {
            epoch,
            name: String::new(),
            counters: Counters::default(),
            volume_until: 0,
            last_heard: now,
            leased: 0,
            services: BTreeMap::new(),
            log: Log::default(),
        }
    }
}

#[derive(Debug)]
struct Entry {
    cursor: u64,
    notice: Arc<Notice>,
    /// Whose leases it concerns, unless it is a fleet purge.
    service: Option<Id>,
}

impl Entry {
    fn concerns(&self) -> Vec<Concern> {
        let concern = match (&*self.notice, self.service) {
            (Notice::Validate(concerns), _) => return concerns.clone(),
            (Notice::Update(_), _) => return Vec::new(),
            (_, Some(service)) => Concern::Service(service),
            (Notice::Purge(purge), None) => match &purge.scope {
                Scope::Url(url) | Scope::Prefix(url) => Concern::Host(url.host.clone()),
                Scope::Host(host) => Concern::Host(host.clone()),
                Scope::Tag { .. } => Concern::Tagged,
                Scope::All => Concern::All,
            },
            (Notice::Revoke(_), None) => Concern::All,
        };
        vec![concern]
    }
}

/// The notices that a cache has not acknowledged.
#[derive(Debug, Default)]
pub(super) struct Log {
    entries: VecDeque<Entry>,
    head: u64,
    acknowledged: u64,
    weight: u64,
}

impl Log {
    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn push(&mut self, notice: Arc<Notice>, service: Option<Id>) {
        self.head += 1;
        self.weight += weight(notice.size());
        self.entries.push_back(Entry {
            cursor: self.head,
            notice,
            service,
        });
    }

    /// Adds a notice that no lease has paid for, so that it needs a bound of its own.
    pub fn push_broadcast(&mut self, notice: Arc<Notice>, service: Option<Id>) {
        self.push(notice, service);
        if self.entries.len() <= MAX_LOG {
            return;
        }
        let entries = std::mem::take(&mut self.entries);
        let mut concerns: BTreeSet<_> = entries.iter().flat_map(Entry::concerns).collect();
        let is_too_long =
            |concern: &Concern| matches!(concern, Concern::Host(host) if host.len() > MAX_HOST);
        if concerns.len() > MAX_CONCERNS || concerns.iter().any(is_too_long) {
            concerns = BTreeSet::from([Concern::All]);
        }
        self.weight = 0;
        self.push(
            Arc::new(Notice::Validate(concerns.into_iter().collect())),
            None,
        );
    }

    pub fn acknowledge(&mut self, cursor: u64) {
        if !(self.acknowledged..=self.head).contains(&cursor) {
            return;
        }
        self.acknowledged = cursor;
        let applied = self.entries.partition_point(|entry| entry.cursor <= cursor);
        let freed = self
            .entries
            .drain(..applied)
            .map(|entry| weight(entry.notice.size()));
        self.weight -= freed.sum::<u64>();
        self.entries.shrink_to(2 * self.entries.len() + 8);
    }

    /// The oldest notices, and the cursor that acknowledges them.
    pub fn batch(&self) -> (Vec<Arc<Notice>>, u64) {
        let (mut notices, mut cursor, mut total) = (Vec::new(), self.acknowledged, 0);
        for entry in self.entries.iter().take(MAX_BATCH) {
            notices.push(entry.notice.clone());
            cursor = entry.cursor;
            total += weight(entry.notice.size());
            if total >= MAX_BATCH_WEIGHT {
                break;
            }
        }
        (notices, cursor)
    }
}
