//! The settings that decide when a stored response may be reused.

use serde::Deserialize;

use super::Duration;
use crate::time::SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Stores responses and answers from them.
    #[default]
    Cache,
    /// Stands in front of an application, stores nothing, and grants and revokes leases for it.
    Origin,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Consistency {
    /// A response is reused while it is fresh.
    #[default]
    Ttl,
    /// A response is validated on every read.
    Poll,
    /// Every response is leased, and reused until it changes.
    Invalidate,
    /// Popular responses are leased, and the rest follow `leases.unleased`.
    Split,
}

impl Consistency {
    pub fn uses_leases(self) -> bool {
        matches!(self, Self::Invalidate | Self::Split)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object")]
pub struct Leases {
    /// How a response without a lease is treated.
    pub unleased: Unleased,
    /// Stays connected to the sidecar to hear of purges. By default on, except under `split`.
    pub fleet_purges: Option<bool>,
    /// How long the origin role holds a write's response. It must exceed the sidecar's volume lease.
    pub write_timeout: Duration,
    /// In the origin role, which leases a write revokes unless something narrower is known.
    pub revoke: Revoke,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Revoke {
    /// All of the service's.
    #[default]
    Service,
    /// Those in the collection that it was sent to, and on the paths above that.
    Collection,
    /// Those on its own path.
    Url,
}

impl Default for Leases {
    fn default() -> Self {
        Self {
            unleased: Unleased::Ttl,
            fleet_purges: None,
            write_timeout: Duration(5 * SECOND),
            revoke: Revoke::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Unleased {
    /// It is reused while it is fresh.
    Ttl,
    /// It is validated on every read, so that no read is ever stale.
    Poll,
}
