//! The tier: what nodes tell each other, with no I/O. Envoy does the hashing, retries and failover.

mod heat;
mod summary;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::heat::Heat;
pub use self::summary::Summary;
use crate::http::Url;
use crate::time::Millis;

/// Envoy routes a request with this field to the cluster of nodes that it names, or to [`ORIGIN`].
pub const TO_FIELD: &str = "tenure-to";
/// The origin, within the node's limit on requests in flight.
pub const ORIGIN: &str = ":origin";
/// Envoy hashes this field to choose the owner.
pub const HASH_FIELD: &str = "tenure-hash";
/// A sealed [`Hop`].
pub const HOP_FIELD: &str = "tenure-hop";
/// What every node answers by itself, for its peers' health checks.
pub(crate) const HEALTH_PATH: &str = "/.well-known/tenure/health";
/// Takes an [`Exchange`] and gives [`Summaries`].
pub const SUMMARIES_PATH: &str = "/v1/summaries";

/// The Envoy cluster that reaches the owners in a cluster of nodes, with no failover to others.
pub fn ring_cluster(cluster: &str) -> String {
    format!("ring-{cluster}")
}

/// One node's request to another. Whoever gets one sends it to no further owner, so none can loop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hop {
    /// As the client sent it. A probe's own `:authority` is the hash, since Envoy hashes calls by that.
    pub authority: String,
    /// The only URL that it is good for.
    pub url: Url,
    /// On the wall clock.
    pub expires: Millis,
}

/// A node's summary, and the nodes whose summaries it wants.
#[derive(Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub node: String,
    pub summary: Summary,
    pub wanted: Vec<String>,
}

/// By node.
pub type Summaries = BTreeMap<String, Summary>;
