//! Replacement policies. Each gives every object a rank, and the store evicts the lowest.

mod gdsp;
mod lfu;
mod recency;

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use crate::config::{Gdsp, PolicyName, Settings, Slru};

/// When something was used: milliseconds, with a fraction that orders uses within one.
pub type Moment = f64;

/// What a policy keeps for one object.
#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub struct Standing {
    pub rank: f64,
    pub history: History,
    /// 1 if the object is evicted only when no other is left.
    pub protected: u8,
}

/// What may be remembered of an object after its eviction.
#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub struct History {
    pub frequency: f32,
    /// [`Aging::turnover`] when the frequency was counted.
    pub counted_at: f32,
}

/// What a policy keeps for the whole cache. Both figures only ever grow.
#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub struct Aging {
    /// GDSP's `L`.
    pub inflation: f64,
    /// How many times the capacity has been evicted or refused: a clock that follows the load.
    pub turnover: f64,
}

impl Aging {
    pub fn merged(self, other: Self) -> Self {
        Self {
            inflation: f64::max(self.inflation, other.inflation),
            turnover: f64::max(self.turnover, other.turnover),
        }
    }
}

/// What keeping an object costs and saves.
#[repr(C, packed)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub struct Worth {
    pub size: u32,
    /// How long its fetch took, in milliseconds.
    pub fetch_time: u16,
}

/// The circumstances in which an object is ranked.
#[derive(Clone, Copy, Debug)]
pub struct Occasion {
    pub worth: Worth,
    pub moment: Moment,
    pub aging: Aging,
}

pub trait Policy {
    /// Ranks a newcomer, which may have been here before.
    fn enter(&self, remembered: Option<History>, occasion: Occasion) -> Standing;

    /// Ranks an object after one or more hits.
    fn hit(&self, standing: Standing, hits: u32, occasion: Occasion) -> Standing;

    fn admits(&self, _newcomer: Standing, _victim: Standing) -> bool {
        true
    }

    fn evicted(&self, _victim: Standing, _worth: Worth, _aging: &mut Aging) {}

    fn refused(&self, _victim: Standing, _newcomer: Worth, _aging: &mut Aging) {}

    /// Whether [`Policy::enter`] has a use for the history of evicted and refused objects.
    fn remembers(&self) -> bool {
        false
    }

    /// Whether a hit can only move its own object, and only away from eviction. Hits can then be
    /// ranked late, as long as the victim has none.
    fn hits_only_raise(&self) -> bool {
        true
    }

    /// The most bytes of protected objects. Beyond it, the lowest of them enter anew.
    fn protected_limit(&self) -> u64 {
        u64::MAX
    }
}

/// The settings that all users of one store must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    pub capacity: u64,
    pub policy: PolicyName,
    pub gdsp: Gdsp,
    pub slru: Slru,
}

impl Tuning {
    pub fn of(settings: &Settings) -> Self {
        Self {
            capacity: settings.capacity.0,
            policy: settings.policy,
            gdsp: settings.gdsp,
            slru: settings.slru,
        }
    }

    pub fn build(&self) -> Box<dyn Policy> {
        match self.policy {
            PolicyName::Gdsp => Box::new(gdsp::Gdsp::new(self.gdsp.cost, self.capacity)),
            PolicyName::Slru => Box::new(recency::Slru {
                protected_limit: (self.capacity as f64 * self.slru.protected_share) as u64,
            }),
            PolicyName::Lru => Box::new(recency::Lru),
            PolicyName::Lfu => Box::new(lfu::Lfu),
            PolicyName::Mru => Box::new(recency::Mru),
        }
    }

    /// Ranks can be compared only if they were given on the same scale.
    pub fn scale(&self) -> u8 {
        (self.policy as u8) << 4 | self.gdsp.cost as u8
    }
}

impl Standing {
    fn ranked(rank: f64) -> Self {
        Self {
            rank,
            ..Self::default()
        }
    }
}
