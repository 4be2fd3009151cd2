//! The `leases` and `watch` keys of the sidecar's settings.

use anyhow::ensure;
use serde::Deserialize;
use url::Url;

use crate::config::Duration;
use crate::consistency::Limits;
use crate::time::{DAY, MINUTE, SECOND};

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LeaseSettings {
    /// How long a cache trusts its leases without hearing from the authority, and so the longest
    /// that a write waits.
    pub volume: Duration,
    pub min_length: Duration,
    pub max_length: Duration,
    /// Leases for each cache.
    pub quota: u64,
    pub max_leases: u64,
    pub max_caches: usize,
}

impl Default for LeaseSettings {
    fn default() -> Self {
        let Limits {
            volume,
            min_length,
            max_length,
            quota,
            max_leases,
            max_caches,
        } = Limits::default();
        let [volume, min_length, max_length] = [volume, min_length, max_length].map(Duration);
        Self {
            volume,
            min_length,
            max_length,
            quota,
            max_leases,
            max_caches,
        }
    }
}

impl LeaseSettings {
    pub fn limits(&self) -> anyhow::Result<Limits> {
        let Self {
            volume,
            min_length,
            max_length,
            quota,
            max_leases,
            max_caches,
        } = *self;
        let [volume, min_length, max_length] = [volume.0, min_length.0, max_length.0];
        ensure!(
            (SECOND / 2..=MINUTE).contains(&volume),
            "leases.volume must be from 500ms to 1m"
        );
        ensure!(
            min_length <= max_length,
            "leases.min_length is above leases.max_length"
        );
        ensure!(
            max_length <= 30 * DAY,
            "leases.max_length must be at most 30d"
        );
        Ok(Limits {
            volume,
            min_length,
            max_length,
            quota,
            max_leases,
            max_caches,
        })
    }
}

/// A service whose objects may change without a write through its origin role.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Watch {
    /// The `name` of its filter in the origin role.
    pub service: String,
    /// Where the sidecar reaches it, such as `http://catalog:8080`.
    pub origin: Url,
    #[serde(default = "usual_interval")]
    pub interval: Duration,
    /// Hands holders each new version, after the notice.
    #[serde(default)]
    pub update: bool,
}

fn usual_interval() -> Duration {
    Duration(3 * SECOND)
}

impl Watch {
    pub fn check(&self) -> anyhow::Result<()> {
        let is_bare = self.origin.path() == "/"
            && self.origin.query().is_none()
            && self.origin.username().is_empty();
        let is_http = ["http", "https"].contains(&self.origin.scheme());
        ensure!(
            is_http && is_bare,
            "watch: the origin of {} must be http://HOST[:PORT] or https://HOST[:PORT]",
            self.service
        );
        ensure!(
            self.interval.0 >= 100,
            "watch: the interval of {} must be at least 100ms",
            self.service
        );
        Ok(())
    }
}
