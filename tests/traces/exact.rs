//! Each policy as a textbook would write it: one ordered set, and nothing batched, hashed or bounded.

use std::collections::{BTreeSet, HashMap};

use tenure::config::PolicyName;

/// Ranks are never negative here, so their bits sort as they do.
type Place = (u64, u64, usize);

pub struct Exact {
    policy: PolicyName,
    capacity: u64,
    /// For SLRU, probation and then the protected segment.
    segments: [BTreeSet<Place>; 2],
    bytes: [u64; 2],
    held: HashMap<usize, (usize, Place, u64)>,
    /// LFU's count while held; GDSP's frequency, and the turnover when it was counted, for good.
    counts: HashMap<usize, (f64, f64)>,
    clock: u64,
    inflation: f64,
    turnover: f64,
}

impl Exact {
    pub fn new(policy: PolicyName, capacity: u64) -> Self {
        let (segments, bytes, held, counts) = Default::default();
        Self {
            policy,
            capacity,
            segments,
            bytes,
            held,
            counts,
            clock: 0,
            inflation: 0.0,
            turnover: 0.0,
        }
    }

    pub fn request(&mut self, id: usize, size: u64) -> bool {
        if size > self.capacity {
            return false;
        }
        let is_hit = self.take(id).is_some();
        let count = self.count(id, is_hit);
        let value = count / size.max(1) as f64;
        let newcomer = self.inflation + value;
        while self.bytes[0] + self.bytes[1] + size > self.capacity {
            let (rank, _, victim) = *self.segments[0]
                .first()
                .or(self.segments[1].first())
                .unwrap();
            if self.policy == PolicyName::Gdsp && f64::from_bits(rank) > newcomer {
                self.turnover += size as f64 / self.capacity as f64;
                return false;
            }
            self.turnover += self.take(victim).unwrap() as f64 / self.capacity as f64;
            self.inflation = f64::from_bits(rank);
        }
        let rank = match self.policy {
            PolicyName::Gdsp => self.inflation + value,
            PolicyName::Lfu => count,
            PolicyName::Mru => 1e12 - self.clock as f64,
            PolicyName::Lru | PolicyName::Slru => 0.0,
        };
        self.put(
            id,
            usize::from(is_hit && self.policy == PolicyName::Slru),
            rank,
            size,
        );
        while self.bytes[1] as f64 > 0.8 * self.capacity as f64 {
            let demoted = self.segments[1].first().unwrap().2;
            let size = self.take(demoted).unwrap();
            self.put(demoted, 0, 0.0, size);
        }
        is_hit
    }

    fn count(&mut self, id: usize, is_hit: bool) -> f64 {
        let count = match (self.policy, self.counts.get(&id)) {
            (PolicyName::Gdsp, Some((count, at))) => {
                count * 0.5f64.powf((self.turnover - at) / 64.0) + 1.0
            }
            (PolicyName::Gdsp, None) => 0.5,
            (_, Some((count, _))) if is_hit => count + 1.0,
            _ => 1.0,
        };
        self.counts.insert(id, (count, self.turnover));
        count
    }

    fn put(&mut self, id: usize, segment: usize, rank: f64, size: u64) {
        self.clock += 1;
        let place = (rank.to_bits(), self.clock, id);
        self.segments[segment].insert(place);
        self.bytes[segment] += size;
        self.held.insert(id, (segment, place, size));
    }

    fn take(&mut self, id: usize) -> Option<u64> {
        let (segment, place, size) = self.held.remove(&id)?;
        self.segments[segment].remove(&place);
        self.bytes[segment] -= size;
        Some(size)
    }
}
