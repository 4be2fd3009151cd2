//! LFU: the fewest uses since entering, and of those the least recent.

use super::ranking::Policy;
use super::standing::{History, Moment, Occasion, Standing};

/// Later than any moment, so that a moment divided by it only breaks ties.
const END_OF_TIME: Moment = (1u64 << 42) as f64;

pub struct Lfu;

impl Policy for Lfu {
    fn enter(&self, _: Option<History>, occasion: Occasion) -> Standing {
        self.hit(Standing::default(), 1, occasion)
    }

    fn hit(&self, standing: Standing, hits: u32, occasion: Occasion) -> Standing {
        let uses = standing.rank.floor() + f64::from(hits);
        Standing::ranked(uses + occasion.moment / END_OF_TIME)
    }
}
