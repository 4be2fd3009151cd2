//! The settings of the replacement policies.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum PolicyName {
    /// Evicts what saves the least per byte, by frequency, size and cost.
    #[default]
    Gdsp,
    /// Evicts the least recently used of the objects that have not been hit.
    Slru,
    /// Evicts the least recently used.
    Lru,
    /// Evicts the least frequently used.
    Lfu,
    /// Evicts the most recently used.
    Mru,
}

/// Settings for the `gdsp` policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Gdsp {
    pub cost: Cost,
}

/// What a miss costs, and so what the cache tries to save.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Cost {
    /// Every miss costs the same: the most hits.
    #[default]
    Hits,
    /// A miss costs its size: the fewest bytes from the origin.
    Bytes,
    /// A miss costs the time its fetch took: the least waiting for the origin.
    Time,
}

/// Settings for the `slru` policy.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Slru {
    /// The share of the capacity for objects that have been hit, from 0 to 1.
    pub protected_share: f64,
}

impl Default for Slru {
    fn default() -> Self {
        Self {
            protected_share: 0.8,
        }
    }
}
