//! Replacement policies. Each gives every object a rank, and the store evicts the lowest.

mod gdsp;
mod lfu;
mod ranking;
mod recency;
mod standing;

use serde::{Deserialize, Serialize};

pub use self::ranking::Policy;
pub use self::standing::{Aging, History, Moment, Occasion, Standing, Worth};
use crate::config::{Gdsp, PolicyName, Settings, Slru};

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
