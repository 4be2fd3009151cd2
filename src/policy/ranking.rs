//! What the store asks of a replacement policy.

use super::standing::{Aging, History, Occasion, Standing, Worth};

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
