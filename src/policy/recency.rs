//! The policies that go by the last use: LRU, MRU and SLRU.

use super::ranking::Policy;
use super::standing::{History, Occasion, Standing};

pub struct Lru;

impl Policy for Lru {
    fn enter(&self, _: Option<History>, occasion: Occasion) -> Standing {
        Standing::ranked(occasion.moment)
    }

    fn hit(&self, _: Standing, _: u32, occasion: Occasion) -> Standing {
        self.enter(None, occasion)
    }
}

pub struct Mru;

impl Policy for Mru {
    fn enter(&self, _: Option<History>, occasion: Occasion) -> Standing {
        Standing::ranked(-occasion.moment)
    }

    fn hit(&self, _: Standing, _: u32, occasion: Occasion) -> Standing {
        self.enter(None, occasion)
    }

    fn hits_only_raise(&self) -> bool {
        false
    }
}

/// LRU in two segments: objects enter on probation, and a hit protects them.
pub struct Slru {
    pub protected_limit: u64,
}

impl Policy for Slru {
    fn enter(&self, _: Option<History>, occasion: Occasion) -> Standing {
        Standing::ranked(occasion.moment)
    }

    fn hit(&self, _: Standing, _: u32, occasion: Occasion) -> Standing {
        Standing {
            protected: 1,
            ..self.enter(None, occasion)
        }
    }

    fn hits_only_raise(&self) -> bool {
        false
    }

    fn protected_limit(&self) -> u64 {
        self.protected_limit
    }
}
