//! The split cache's choice: which objects are worth a lease.
//!
//! An object's utility is GDSP's `f * c / s`, with `f` its recent rate of reads. While the quota has
//! room, most objects that are read again get a lease. As it fills, an object must outrank a growing
//! share of the recent candidates. Leases end by themselves, and then their objects compete anew.

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use lru::LruCache;

use super::found::Found;
use crate::time::Millis;

/// How many objects' reads one worker follows: about 1 MiB.
const MAX_FOLLOWED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// How many recent candidates set the bar.
const RIVALS: usize = 64;
/// The share of the quota that is handed out without competition.
const UNCONTESTED: f32 = 0.5;
/// From this many reads, an object gets a lease with its next fetch.
const POPULAR: u32 = 2;
/// One repeat is weak evidence, so on that alone an object must outrank this share of the candidates.
const BAR_FOR_NEWCOMERS: f32 = 0.33;
/// From this many reads, a lease is worth a validation of its own.
const HOT: u32 = 16;
/// The weight of the newest sample in moving averages.
const SMOOTHING: f32 = 0.25;

#[derive(Clone, Copy, Debug)]
struct Followed {
    reads: u32,
    last_read: Millis,
    /// The moving average of the time between this worker's reads.
    gap: f32,
    cost_per_byte: f32,
    /// When a cache with no leases would next validate it.
    fresh_until: Millis,
}

impl Followed {
    fn utility(&self) -> f32 {
        self.cost_per_byte / self.gap.max(1.0)
    }
}

/// What one read says about its object.
pub(super) struct Interest {
    /// A lease saves this read a validation, or would have.
    pub saving: bool,
    pub hot: bool,
}

pub(super) struct Split {
    followed: LruCache<u64, Followed>,
    rivals: VecDeque<f32>,
    /// The share of the process's reads that this worker sees.
    share: f32,
    all_reads: u64,
}

impl Split {
    pub fn new() -> Self {
        let followed = LruCache::sparse(MAX_FOLLOWED);
        Self {
            followed,
            rivals: VecDeque::new(),
            share: 1.0,
            all_reads: 0,
        }
    }

    /// Learns this worker's share from its reads since the last call and the process's total.
    pub fn calibrate(&mut self, own_reads: u64, all_reads: u64) {
        let all = all_reads.saturating_sub(std::mem::replace(&mut self.all_reads, all_reads));
        if (1..=all).contains(&own_reads) {
            self.share += SMOOTHING * (own_reads as f32 / all as f32 - self.share);
        }
    }

    pub fn read(&mut self, object: u64, found: Option<&Found>, now: Millis) -> Interest {
        let unseen = || Followed {
            reads: 0,
            last_read: now,
            gap: 0.0,
            cost_per_byte: 0.0,
            fresh_until: 0,
        };
        let followed = self.followed.get_or_insert_mut(object, unseen);
        let gap = now.saturating_sub(followed.last_read) as f32;
        followed.gap += (gap - followed.gap) * if followed.reads <= 1 { 1.0 } else { SMOOTHING };
        followed.last_read = now;
        followed.reads = followed.reads.saturating_add(1);

        let mut saving = false;
        if let Some(found) = found {
            followed.cost_per_byte = found.cost_per_byte;
            if !found.fresh && now >= followed.fresh_until {
                // The first validation is not saved: it is the one that brings the lease.
                saving = found.lease.is_some() && followed.fresh_until > 0;
                followed.fresh_until = now.saturating_add(found.lifetime).max(1);
            }
        }
        Interest {
            saving,
            hot: followed.reads >= HOT,
        }
    }

    /// The time between the process's reads of `object`, if it deserves a lease at this `fill`.
    pub fn deserves(&self, object: u64, fill: f32) -> Option<Millis> {
        let followed = self
            .followed
            .peek(&object)
            .filter(|followed| followed.reads >= POPULAR)?;
        let least = if followed.reads == POPULAR {
            BAR_FOR_NEWCOMERS
        } else {
            0.0
        };
        let contest = ((fill - UNCONTESTED) / (1.0 - UNCONTESTED)).clamp(least, 1.0);
        let outranked = self
            .rivals
            .iter()
            .filter(|&&rival| rival <= followed.utility())
            .count();
        let wins = outranked as f32 >= contest * self.rivals.len() as f32;
        wins.then_some((followed.gap * self.share) as Millis)
    }

    /// Like [`Split::deserves`], and enters `object` among the candidates that others must outrank.
    pub fn compete(&mut self, object: u64, fill: f32) -> Option<Millis> {
        let outcome = self.deserves(object, fill);
        let followed = self
            .followed
            .peek(&object)
            .filter(|followed| followed.reads >= POPULAR)?;
        self.rivals.truncate(RIVALS - 1);
        self.rivals.push_front(followed.utility());
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consistency::Lease;

    fn read_every(split: &mut Split, object: u64, gap: Millis, size: f32, start: Millis) -> usize {
        let lease = Some(Lease::Declined { ask_again: 0 });
        let found = Found {
            lease,
            fresh: false,
            lifetime: 250,
            cost_per_byte: 1.0 / size,
        };
        (0..30)
            .filter(|n| split.read(object, Some(&found), start + n * gap).saving)
            .count()
    }

    fn winners(split: &Split, fill: f32) -> Vec<u64> {
        (1..=8)
            .filter(|&object| split.deserves(object, fill).is_some())
            .collect()
    }

    #[test]
    fn a_filling_quota_goes_to_the_highest_utility_and_follows_popularity() {
        let mut split = Split::new();
        for object in 1..=8 {
            read_every(&mut split, object, 100 * object, 1000.0, 0);
            split.compete(object, 0.0);
        }
        assert_eq!(winners(&split, 0.5), [1, 2, 3, 4, 5, 6, 7, 8]);
        assert_eq!(winners(&split, 0.85), [1, 2, 3]);

        read_every(&mut split, 1, 5000, 1000.0, 30_000);
        read_every(&mut split, 8, 10, 1000.0, 30_000);
        read_every(&mut split, 2, 200, 1_000_000.0, 30_000);
        assert_eq!(winners(&split, 0.85), [3, 8]);
    }

    #[test]
    fn one_validation_is_saved_for_each_lifetime_not_for_each_read() {
        assert_eq!(read_every(&mut Split::new(), 1, 100, 1.0, 0), 9);
    }

    #[test]
    fn a_worker_allows_for_the_reads_that_others_see() {
        let mut split = Split::new();
        read_every(&mut split, 1, 1000, 1.0, 0);
        for round in 1..=40 {
            split.calibrate(10, 40 * round);
        }
        assert_eq!(split.deserves(1, 0.0), Some(250));
    }

    #[test]
    fn the_reads_of_16384_objects_are_followed() {
        let mut split = Split::new();
        read_every(&mut split, 0, 100, 1.0, 0);
        (1..16_384).for_each(|object| _ = split.read(object, None, 0));
        assert!(split.deserves(0, 0.0).is_some());
        split.read(16_384, None, 0);
        assert!(split.deserves(0, 0.0).is_none());
    }
}
