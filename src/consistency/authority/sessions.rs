//! What the authority keeps for one cache.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::weight;
use crate::consistency::{Counters, Id, Notice};
use crate::time::Millis;

/// A longer log is replaced by one notice to drop everything, when a broadcast would add to it.
const MAX_LOG: usize = 1024;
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
    /// When its last lease ends, for each service that has granted it one.
    pub services: BTreeMap<u64, Millis>,
    pub log: Log,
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

/// The notices that a cache has not acknowledged, each with its cursor.
#[derive(Debug, Default)]
pub(super) struct Log {
    entries: VecDeque<(u64, Arc<Notice>)>,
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

    pub fn push(&mut self, notice: Arc<Notice>) {
        self.head += 1;
        self.weight += weight(notice.size());
        self.entries.push_back((self.head, notice));
    }

    /// Adds a notice that no lease has paid for, so that it needs a bound of its own.
    pub fn push_broadcast(&mut self, notice: Arc<Notice>) {
        if self.entries.len() < MAX_LOG {
            return self.push(notice);
        }
        self.entries = VecDeque::new();
        self.weight = 0;
        self.push(Arc::new(Notice::everything()));
    }

    pub fn acknowledge(&mut self, cursor: u64) {
        if !(self.acknowledged..=self.head).contains(&cursor) {
            return;
        }
        self.acknowledged = cursor;
        let applied = self.entries.partition_point(|&(at, _)| at <= cursor);
        let freed = self
            .entries
            .drain(..applied)
            .map(|(_, notice)| weight(notice.size()));
        self.weight -= freed.sum::<u64>();
        self.entries.shrink_to(2 * self.entries.len() + 8);
    }

    /// The oldest notices, and the cursor that acknowledges them.
    pub fn batch(&self) -> (Vec<Arc<Notice>>, u64) {
        let (mut notices, mut cursor, mut total) = (Vec::new(), self.acknowledged, 0);
        for (at, notice) in self.entries.iter().take(MAX_BATCH) {
            notices.push(notice.clone());
            cursor = *at;
            total += weight(notice.size());
            if total >= MAX_BATCH_WEIGHT {
                break;
            }
        }
        (notices, cursor)
    }
}
