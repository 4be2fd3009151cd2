//! A node's place in a tier. `tenure tier` writes these settings, with the routes that they need.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::error::within;
use super::{ConfigError, Duration, Match};
use crate::time::{MINUTE, SECOND};

const MAX_NEIGHBOUR_NODES: usize = 64;
const MAX_FARTHER: usize = 4;
const MAX_TOPICS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Tier {
    /// The cluster that this node belongs to. The node itself is called by `name`.
    pub cluster: String,
    /// The nodes of each neighbouring cluster.
    #[serde(default)]
    pub neighbours: BTreeMap<String, Vec<String>>,
    /// Clusters that are asked, without a summary, before the origin is.
    #[serde(default)]
    pub farther: Vec<String>,
    /// The first that matches a request sends it to its cluster.
    #[serde(default)]
    pub topics: Vec<Topic>,
    /// How often summaries are exchanged.
    #[serde(default = "usual_summary_interval")]
    pub summary_interval: Duration,
}

fn usual_summary_interval() -> Duration {
    Duration(10 * SECOND)
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(not(target_arch = "wasm32"), derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct Topic {
    #[serde(rename = "match")]
    pub matching: Match,
    pub cluster: String,
}

impl Tier {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        within(
            "tier.summary_interval",
            self.summary_interval,
            Duration(100),
            Duration(MINUTE),
        )?;
        within(
            "tier.neighbours (nodes)",
            self.neighbours.values().flatten().count(),
            0,
            MAX_NEIGHBOUR_NODES,
        )?;
        within(
            "tier.farther (clusters)",
            self.farther.len(),
            0,
            MAX_FARTHER,
        )?;
        if self
            .topics
            .iter()
            .any(|topic| topic.matching.reads_fields())
        {
            return Err(ConfigError::new(
                "tier.topics",
                "cannot match on cookies or headers, since a URL has one owner",
            ));
        }
        within("tier.topics (entries)", self.topics.len(), 0, MAX_TOPICS)
    }
}
