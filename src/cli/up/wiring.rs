//! What Envoy needs to be a node of a tier: routes on the filter's headers, and a cluster for each
//! set of peers, with hashing, health checks, retries and a limit on the origin.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::fragments::{EXTENSIONS, health_checks, lua};
use super::peer::{Peer, endpoints};
use crate::tier::{HASH_FIELD, HEALTH_PATH, HOP_FIELD, ORIGIN, TO_FIELD, ring_cluster};

const LIMITED_ORIGIN: &str = "origin-limited";
/// The same for any number of nodes, so that one more moves only its own share of the keys.
const RING_POINTS_PER_NODE: usize = 1024;
/// Peers limit themselves, so the way to them must not.
const UNLIMITED: u32 = 1_000_000;

#[derive(Clone)]
pub struct Members {
    pub name: String,
    pub nodes: Vec<Peer>,
}

#[derive(Clone)]
pub struct Wiring {
    pub own: Members,
    pub neighbours: Vec<Members>,
    pub farther: Vec<Members>,
    /// The other clusters that have topics.
    pub specialists: Vec<Members>,
    /// On this node's requests under way at the origin.
    pub limit: u32,
    /// Those that any node of the tier listens on.
    pub ports: BTreeSet<u16>,
}

fn sent_to(name: &str) -> Value {
    json!({"prefix": "/", "headers": [{"name": TO_FIELD, "string_match": {"exact": name}}]})
}

impl Wiring {
    /// For each cluster that a miss may be sent to: it, and then those that take its overflow.
    fn chains(&self) -> impl Iterator<Item = Vec<&Members>> {
        let own = std::iter::once(&self.own).chain(&self.neighbours).collect();
        std::iter::once(own).chain(
            self.specialists
                .iter()
                .map(|specialist| vec![specialist, &self.own]),
        )
    }

    pub fn clusters(&self, origin: &Value) -> Vec<Value> {
        let mut limited = origin.clone();
        limited["name"] = LIMITED_ORIGIN.into();
        limited["load_assignment"]["cluster_name"] = LIMITED_ORIGIN.into();
        limited["circuit_breakers"] = json!({"thresholds": [{"max_requests": self.limit}]});
        let known = [
            std::slice::from_ref(&self.own),
            &self.neighbours,
            &self.farther,
            &self.specialists,
        ];
        let rings: BTreeMap<_, _> = known
            .into_iter()
            .flatten()
            .map(|members| (&members.name, ring(members)))
            .collect();
        std::iter::once(limited)
            .chain(rings.into_values())
            .chain(self.chains().map(|chain| failover(&chain)))
            .collect()
    }

    pub fn routes(&self) -> Vec<Value> {
        let to_origin = json!({
            "match": sent_to(ORIGIN),
            "route": {"cluster": LIMITED_ORIGIN, "timeout": "0s"},
            "request_headers_to_remove": [TO_FIELD, HASH_FIELD, HOP_FIELD],
        });
        self.chains()
            .map(|chain| route_to_owner(&chain))
            .chain([to_origin])
            .collect()
    }

    /// The filters that go before the cache.
    pub fn filters(&self) -> Vec<Value> {
        let health = json!({"name": "envoy.filters.http.health_check", "typed_config": {
            "@type": format!("{EXTENSIONS}.filters.http.health_check.v3.HealthCheck"),
            "pass_through_mode": false,
            "headers": [{"name": ":path", "string_match": {"exact": HEALTH_PATH}}],
        }});
        std::iter::once(health).chain(self.one_port()).collect()
    }

    /// Nodes on one machine differ in port, and so would the Host of their clients' URLs.
    fn one_port(&self) -> Option<Value> {
        let first = self.ports.first().filter(|_| self.ports.len() > 1)?;
        let others: String = self
            .ports
            .iter()
            .skip(1)
            .map(|port| format!("['{port}'] = ':{first}', "))
            .collect();
        Some(lua(
            "one-port",
            &format!(
                "local ports = {{ {others}}}\n\
                 function envoy_on_request(request)\n  \
                   local host = request:headers():get(':authority')\n  \
                   request:headers():replace(':authority', (host:gsub(':(%d+)$', ports)))\n\
                 end\n"
            ),
        ))
    }
}

/// The owner first, then each of its siblings, and then the next cluster's nodes.
fn route_to_owner(chain: &[&Members]) -> Value {
    let widest = chain
        .iter()
        .map(|members| members.nodes.len())
        .max()
        .unwrap_or(1);
    json!({
        "match": sent_to(&chain[0].name),
        "route": {
            "cluster": format!("tier-{}", chain[0].name),
            "timeout": "0s",
            "hash_policy": [{"header": {"header_name": HASH_FIELD}}],
            "retry_policy": {
                "retry_on": "connect-failure,reset,refused-stream,retriable-headers",
                "retriable_headers": [{"name": "x-envoy-overloaded", "present_match": true}],
                // One more than there are other nodes, for a kept-alive connection that had been closed.
                "num_retries": widest * chain.len(),
                "retry_back_off": {"base_interval": "0.001s", "max_interval": "0.010s"},
                "host_selection_retry_max_attempts": 32 * widest,
                "retry_host_predicate": [{"name": "previous_hosts", "typed_config": {
                    "@type": format!("{EXTENSIONS}.retry.host.previous_hosts.v3.PreviousHostsPredicate"),
                }}],
                "retry_priority": {"name": "previous_priorities", "typed_config": {
                    "@type": format!("{EXTENSIONS}.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig"),
                    "update_frequency": widest,
                }},
            },
        },
        // Without this, nodes whose filter has failed open would pass a request round for ever.
        "request_headers_to_remove": [TO_FIELD],
    })
}

fn unlimited() -> Value {
    let limits = [
        "max_connections",
        "max_pending_requests",
        "max_requests",
        "max_retries",
    ]
    .map(|limit| (limit.to_owned(), UNLIMITED.into()));
    json!({"thresholds": [serde_json::Map::from_iter(limits)]})
}

/// A hashing cluster ignores the priority that a retry asks for, and an aggregate of several does not.
fn failover(chain: &[&Members]) -> Value {
    json!({
        "name": format!("tier-{}", chain[0].name),
        "lb_policy": "CLUSTER_PROVIDED",
        "circuit_breakers": unlimited(),
        "cluster_type": {"name": "envoy.clusters.aggregate", "typed_config": {
            "@type": format!("{EXTENSIONS}.clusters.aggregate.v3.ClusterConfig"),
            "clusters": Vec::from_iter(chain.iter().map(|members| ring_cluster(&members.name))),
        }},
    })
}

fn ring(Members { name, nodes }: &Members) -> Value {
    json!({
        "name": ring_cluster(name),
        "type": "STRICT_DNS",
        "dns_lookup_family": "V4_PREFERRED",
        "connect_timeout": "1s",
        "lb_policy": "RING_HASH",
        "ring_hash_lb_config": {"minimum_ring_size": RING_POINTS_PER_NODE * nodes.len()},
        "common_lb_config": {"healthy_panic_threshold": {"value": 0}, "update_merge_window": "0s"},
        "circuit_breakers": unlimited(),
        "close_connections_on_host_health_failure": true,
        "health_checks": health_checks(HEALTH_PATH),
        "load_assignment": {
            "cluster_name": ring_cluster(name),
            // One healthy node is enough for a cluster to keep all its keys.
            "policy": {"overprovisioning_factor": 200 * nodes.len()},
            "endpoints": [{"lb_endpoints": endpoints(nodes)}],
        },
    })
}
