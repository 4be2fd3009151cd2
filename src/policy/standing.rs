//! What a policy keeps for an object and for the cache, and what it ranks by.

use bytemuck::{Pod, Zeroable};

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

impl Standing {
    pub(super) fn ranked(rank: f64) -> Self {
        Self {
            rank,
            ..Self::default()
        }
    }
}
