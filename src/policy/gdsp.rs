//! Greedy-Dual-Size-Popularity: the rank is `H = L + f * c / s`.
//!
//! `f` is a frequency that decays and outlives eviction, `c` the cost of a miss, `s` the size, and
//! `L` rises to each victim's `H`, so that what is no longer used is overtaken.

use super::ranking::Policy;
use super::standing::{Aging, History, Occasion, Standing, Worth};
use crate::config::Cost;

/// A frequency halves each time this many capacities have been evicted or refused.
const HALF_LIFE: f64 = 64.0;
/// What a first request counts for. Most objects never get a second.
const FIRST_REQUEST: f32 = 0.5;
/// Refusals raise no `L`, so a cache full of objects that were once popular would refuse newcomers
/// for ever. Each refused capacity therefore closes this share of the gap to the lowest rank.
const CREEP: f64 = 1.0;

pub struct Gdsp {
    cost: Cost,
    capacity: f64,
}

impl Gdsp {
    pub fn new(cost: Cost, capacity: u64) -> Self {
        Self {
            cost,
            capacity: capacity.max(1) as f64,
        }
    }

    fn counted(&self, history: History, requests: f32, occasion: Occasion) -> Standing {
        let Occasion { worth, aging, .. } = occasion;
        let elapsed = (aging.turnover - f64::from(history.counted_at)).max(0.0);
        let frequency = history.frequency * (-elapsed / HALF_LIFE).exp2() as f32 + requests;
        let size = f64::from(worth.size).max(1.0);
        let cost = match self.cost {
            Cost::Hits => 1.0,
            Cost::Bytes => size,
            Cost::Time => f64::from(worth.fetch_time).max(1.0),
        };
        Standing {
            rank: aging.inflation + f64::from(frequency) * cost / size,
            history: History {
                frequency,
                counted_at: aging.turnover as f32,
            },
            protected: 0,
        }
    }

    fn share_of(&self, worth: Worth) -> f64 {
        f64::from(worth.size) / self.capacity
    }
}

impl Policy for Gdsp {
    fn enter(&self, remembered: Option<History>, occasion: Occasion) -> Standing {
        match remembered {
            Some(history) => self.counted(history, 1.0, occasion),
            None => self.counted(History::default(), FIRST_REQUEST, occasion),
        }
    }

    fn hit(&self, standing: Standing, hits: u32, occasion: Occasion) -> Standing {
        self.counted(standing.history, hits as f32, occasion)
    }

    fn admits(&self, newcomer: Standing, victim: Standing) -> bool {
        newcomer.rank >= victim.rank
    }

    fn evicted(&self, victim: Standing, worth: Worth, aging: &mut Aging) {
        aging.inflation = f64::max(aging.inflation, victim.rank);
        aging.turnover += self.share_of(worth);
    }

    fn refused(&self, victim: Standing, newcomer: Worth, aging: &mut Aging) {
        let gap = (victim.rank - aging.inflation).max(0.0);
        aging.inflation += gap * (CREEP * self.share_of(newcomer)).min(1.0);
        aging.turnover += self.share_of(newcomer);
    }

    fn remembers(&self) -> bool {
        true
    }
}
