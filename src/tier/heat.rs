//! Which objects are asked for so often that a node keeps them although it is not their owner.

use rustc_hash::FxHashMap;

const WINDOW: u32 = 1600;
/// 1% of a window, so that copies take little of the room that a cluster gains by sharing.
const HOT: u32 = 16;

/// Counts one worker's reads, a window at a time.
#[derive(Default)]
pub struct Heat {
    reads: u32,
    misses: FxHashMap<u64, u32>,
}

impl Heat {
    pub fn count_hit(&mut self) {
        self.count_hits(1);
    }

    pub(crate) fn count_hits(&mut self, hits: u32) {
        self.reads = self.reads.saturating_add(hits);
    }

    /// Counts a miss, and says whether its object is hot.
    pub fn count_miss(&mut self, key: u64) -> bool {
        if self.reads >= WINDOW {
            *self = Self::default();
        }
        self.reads += 1;
        let misses = self.misses.entry(key).or_default();
        *misses += 1;
        *misses >= HOT
    }
}
