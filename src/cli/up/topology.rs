//! A topology file, and the Envoy that each of its nodes is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::bootstrap::{Node, SIDECAR_CLUSTER, TOKEN_VARIABLE};
use super::origin::{Origin, Upstream};
use super::peer::Peer;
use super::wiring::{Members, Wiring};
use crate::cli::file::read_text;
use crate::config::Settings;

const MAX_NODES: usize = 64;
const MAX_CLUSTERS: usize = 1024;
const MAX_NEIGHBOURS: usize = 4;
const FIRST_ADMIN_PORT: u16 = 9901;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Topology {
    pub origin: Origin,
    /// Replicas of one sidecar.
    pub sidecars: Vec<Peer>,
    /// The filter's, for every node.
    #[serde(default)]
    pub settings: Map<String, Value>,
    /// The most requests that one node, and one cluster, has under way at the origin.
    #[serde(default = "Topology::node_limit")]
    pub node_limit: u32,
    #[serde(default = "Topology::cluster_limit")]
    pub cluster_limit: u32,
    /// How many clusters beyond its neighbours a miss is asked of.
    #[serde(default)]
    pub probe: usize,
    #[serde(default)]
    pub summary_interval: Option<Value>,
    pub clusters: BTreeMap<String, Cluster>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    pub nodes: Vec<Peer>,
    #[serde(default)]
    pub neighbours: Vec<String>,
    /// Requests that match one of these come to this cluster, wherever they arrive.
    #[serde(default)]
    pub topics: Vec<Value>,
}

fn node_names(name: &str, cluster: &Cluster) -> Vec<String> {
    (1..=cluster.nodes.len())
        .map(|number| format!("{name}-{number}"))
        .collect()
}

impl Topology {
    pub fn node_limit() -> u32 {
        80
    }

    pub fn cluster_limit() -> u32 {
        240
    }

    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let read = || {
            let topology: Self = serde_norway::from_str(&read_text(path)?)?;
            topology.check().map(|()| topology)
        };
        read().with_context(|| format!("cannot use the topology in {}", path.display()))
    }

    fn check(&self) -> anyhow::Result<()> {
        ensure!(
            (1..=MAX_CLUSTERS).contains(&self.clusters.len()),
            "there must be 1 to {MAX_CLUSTERS} clusters"
        );
        ensure!(
            !self.sidecars.is_empty(),
            "sidecars must list at least one address"
        );
        ensure!(
            self.node_limit > 0 && self.cluster_limit > 0,
            "node_limit and cluster_limit must be above 0"
        );
        let mut addresses = BTreeSet::new();
        for (
            name,
            Cluster {
                nodes, neighbours, ..
            },
        ) in &self.clusters
        {
            let is_name = name.starts_with(|c: char| c.is_ascii_lowercase())
                && name.len() <= 32
                && name
                    .bytes()
                    .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
            ensure!(
                is_name,
                "the cluster name {name:?} is not a lower-case letter, then up to 31 more, digits or '-'"
            );
            ensure!(
                (1..=MAX_NODES).contains(&nodes.len()),
                "{name} must have 1 to {MAX_NODES} nodes"
            );
            ensure!(
                neighbours.len() <= MAX_NEIGHBOURS,
                "{name} may have at most {MAX_NEIGHBOURS} neighbours"
            );
            ensure!(
                BTreeSet::from_iter(neighbours).len() == neighbours.len(),
                "{name} lists a neighbour twice"
            );
            for neighbour in neighbours {
                ensure!(
                    neighbour != name && self.clusters.contains_key(neighbour),
                    "{name}'s neighbour {neighbour} is not another cluster"
                );
            }
            for node in nodes {
                ensure!(
                    addresses.insert(node.to_string()),
                    "the node {node} is listed twice"
                );
            }
        }
        Ok(())
    }

    /// The nearest clusters that are not neighbours, found through the neighbours' neighbours.
    fn farther<'a>(&'a self, name: &'a String) -> Vec<&'a String> {
        let mut reached = vec![name];
        let known = 1 + self.clusters[name].neighbours.len();
        for at in 0.. {
            let Some(&next) = reached
                .get(at)
                .filter(|_| reached.len() < known + self.probe)
            else {
                break;
            };
            let new: Vec<_> = self.clusters[next]
                .neighbours
                .iter()
                .filter(|cluster| !reached.contains(cluster))
                .collect();
            reached.extend(new);
        }
        reached.into_iter().skip(known).take(self.probe).collect()
    }

    /// The filter's `tier` setting for a cluster's nodes, and what Envoy needs for it.
    fn place(&self, name: &String) -> (Value, Wiring) {
        let members = |name: &String| Members {
            name: name.clone(),
            nodes: self.clusters[name].nodes.clone(),
        };
        let (cluster, farther) = (&self.clusters[name], self.farther(name));
        let specialists = self
            .clusters
            .iter()
            .filter(|(_, cluster)| !cluster.topics.is_empty());
        let topics = specialists.clone().flat_map(|(name, cluster)| {
            cluster
                .topics
                .iter()
                .map(move |topic| json!({"match": topic, "cluster": name}))
        });
        let neighbours = cluster
            .neighbours
            .iter()
            .map(|name| (name, node_names(name, &self.clusters[name])));
        let mut setting = json!({"cluster": name, "neighbours": BTreeMap::from_iter(neighbours), "farther": farther, "topics": Vec::from_iter(topics)});
        if let Some(interval) = &self.summary_interval {
            setting["summary_interval"] = interval.clone();
        }
        let wiring = Wiring {
            own: members(name),
            neighbours: cluster.neighbours.iter().map(members).collect(),
            farther: farther.into_iter().map(members).collect(),
            specialists: specialists
                .map(|(name, _)| name)
                .filter(|other| *other != name)
                .map(members)
                .collect(),
            ports: self
                .clusters
                .values()
                .flat_map(|cluster| &cluster.nodes)
                .map(|node| node.port)
                .collect(),
            // Envoys share no counter, so each takes an even part of its cluster's limit.
            limit: self
                .node_limit
                .min((self.cluster_limit / cluster.nodes.len() as u32).max(1)),
        };
        (setting, wiring)
    }

    /// Each node with its name. `wasm` is the filter's path as Envoy is to see it.
    pub fn nodes(&self, upstream: &Upstream, wasm: &Path) -> anyhow::Result<Vec<(String, Node)>> {
        let mut nodes = Vec::new();
        for (name, cluster) in &self.clusters {
            let (tier, wiring) = self.place(name);
            for (name, peer) in node_names(name, cluster).into_iter().zip(&cluster.nodes) {
                let mut settings = Value::Object(self.settings.clone());
                settings["name"] = name.as_str().into();
                settings["sidecar"] =
                    json!({"cluster": SIDECAR_CLUSTER, "token": {"env": TOKEN_VARIABLE}});
                settings["tier"] = tier.clone();
                // The chain that is written here changes no response, so a node need not find that out first.
                if settings.get("shortcuts").is_none() {
                    settings["shortcuts"] = "assume".into();
                }
                Settings::parse(settings.to_string().as_bytes())
                    .with_context(|| format!("the settings of {name} are wrong"))?;
                let node = Node {
                    listen: peer.listen_address(),
                    admin: SocketAddr::from((
                        Ipv4Addr::LOCALHOST,
                        FIRST_ADMIN_PORT + (nodes.len() % 1000) as u16,
                    )),
                    settings,
                    wasm: wasm.to_owned(),
                    upstream: upstream.clone(),
                    access_log: true,
                    sidecars: self.sidecars.clone(),
                    plays_origin_role: false,
                    wiring: Some(wiring.clone()),
                };
                nodes.push((name, node));
            }
        }
        Ok(nodes)
    }
}
