//! Fills `envoy/envoy.yaml` in for one Envoy.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Value, json};
use url::Host;

use super::fragments::{EXTENSIONS, address, health_checks, lua};
use super::origin::Upstream;
use super::peer::{Peer, endpoints};
use super::wiring::Wiring;
use crate::cli::check::variables_read;
use crate::config::Settings;
use crate::dedup::wire::DISK_FIELD;

const TEMPLATE: &str = include_str!("../../../envoy/envoy.yaml");
pub const SIDECAR_CLUSTER: &str = "tenure";
/// As the template names it.
const REFRESH_CLUSTER: &str = "tenure-refresh";
pub const TOKEN_VARIABLE: &str = "TENURE_TOKEN";

/// One Envoy of the stack.
#[derive(Clone)]
pub struct Node {
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    /// The filter's.
    pub settings: Value,
    pub wasm: PathBuf,
    pub upstream: Upstream,
    pub access_log: bool,
    pub sidecars: Vec<Peer>,
    /// Whether it grants the leases that it asks for, in a second filter, because the origin cannot.
    pub plays_origin_role: bool,
    pub wiring: Option<Wiring>,
}

impl Node {
    pub fn bootstrap(&self) -> anyhow::Result<Value> {
        let settings = Settings::parse(self.settings.to_string().as_bytes())?;
        let mut root: Value = serde_norway::from_str(TEMPLATE)?;
        root["admin"]["address"] = address(self.admin.ip(), self.admin.port());

        let clusters = &mut root["static_resources"]["clusters"];
        connect(&mut clusters[0], &self.upstream)?;
        let own = Peer::from(self.listen);
        clusters[1]["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] =
            own.address();
        let for_tier = self
            .wiring
            .iter()
            .flat_map(|wiring| wiring.clusters(&clusters[0]));
        *clusters = [
            clusters[0].clone(),
            clusters[1].clone(),
            self.sidecar_cluster(),
        ]
        .into_iter()
        .chain(for_tier)
        .collect();

        let listener = &mut root["static_resources"]["listeners"][0];
        listener["address"] = address(self.listen.ip(), self.listen.port());
        let manager = &mut listener["filter_chains"][0]["filters"][0]["typed_config"];
        if !self.access_log {
            manager["access_log"] = json!([]);
        } else if self.wiring.is_some() {
            manager["access_log"][0]["filter"] = json!({"not_health_check_filter": {}});
        }
        manager["http_filters"] = self.filters(&manager["http_filters"], &settings)?.into();
        let routes = &mut manager["route_config"]["virtual_hosts"][0]["routes"];
        let to_disk = (!settings.mirrors.is_empty()).then(|| {
            let on_order =
                json!({"prefix": "/", "headers": [{"name": DISK_FIELD, "present_match": true}]});
            json!({"match": on_order, "route": {"cluster": SIDECAR_CLUSTER, "timeout": "0s"}})
        });
        *routes = to_disk
            .into_iter()
            .chain(self.wiring.iter().flat_map(Wiring::routes))
            .chain([routes[0].clone()])
            .collect();
        Ok(root)
    }

    /// `template` has the cache and then the router.
    fn filters(&self, template: &Value, settings: &Settings) -> anyhow::Result<Vec<Value>> {
        let mut cache = template[0].clone();
        let plugin = &mut cache["typed_config"]["config"];
        plugin["vm_config"]["code"]["local"] = file(&self.wasm)?;
        plugin["vm_config"]["environment_variables"] =
            json!({"host_env_keys": variables_read(settings)});
        let mut own = self.settings.clone();
        if own.get("refresh").is_none() {
            own["refresh"] = json!({"cluster": REFRESH_CLUSTER});
        }
        plugin["configuration"]["value"] = serde_json::to_string_pretty(&own)?.into();
        let origin_role =
            (self.plays_origin_role && settings.consistency.uses_leases()).then(|| {
                let mut filter = cache.clone();
                let mut own = json!({"name": "origin", "role": "origin"});
                for key in ["sidecar", "leases", "rules"] {
                    self.settings
                        .get(key)
                        .inspect(|&value| own[key] = value.clone());
                }
                filter["typed_config"]["config"]["configuration"]["value"] = own.to_string().into();
                filter["typed_config"]["config"]["failure_policy"] = "FAIL_CLOSED".into();
                filter
            });
        let before = self.wiring.iter().flat_map(Wiring::filters);
        Ok(before
            .chain([cache])
            .chain(origin_role)
            .chain([template[1].clone()])
            .collect())
    }

    fn sidecar_cluster(&self) -> Value {
        json!({
            "name": SIDECAR_CLUSTER,
            "type": "STRICT_DNS",
            "dns_lookup_family": "V4_PREFERRED",
            "connect_timeout": "1s",
            "common_lb_config": {"update_merge_window": "0s"},
            "health_checks": health_checks("/healthz"),
            "load_assignment": {"cluster_name": SIDECAR_CLUSTER, "endpoints": [{"lb_endpoints": endpoints(&self.sidecars)}]},
        })
    }
}

fn file(path: &Path) -> anyhow::Result<Value> {
    let name = path
        .to_str()
        .with_context(|| format!("Envoy needs {} to be UTF-8", path.display()))?;
    Ok(json!({"filename": name}))
}

fn connect(cluster: &mut Value, upstream: &Upstream) -> anyhow::Result<()> {
    let host = &upstream.origin.host;
    let name = host.to_string();
    let name = name.trim_matches(['[', ']']);
    cluster["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] =
        address(name, upstream.origin.port);
    let is_name = matches!(host, Host::Domain(_));
    cluster["type"] = if is_name { "LOGICAL_DNS" } else { "STATIC" }.into();

    if let Some(authorities) = &upstream.authorities {
        let kind = if is_name { "DNS" } else { "IP_ADDRESS" };
        cluster["transport_socket"] = json!({
            "name": "envoy.transport_sockets.tls",
            "typed_config": {
                "@type": format!("{EXTENSIONS}.transport_sockets.tls.v3.UpstreamTlsContext"),
                "sni": if is_name { name } else { "" },
                "common_tls_context": {
                    "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
                    "validation_context": {
                        "trusted_ca": file(authorities)?,
                        "match_typed_subject_alt_names": [{"san_type": kind, "matcher": {"exact": name}}],
                    },
                },
            },
        });
    }
    if let Some(host) = &upstream.host_header {
        cluster["typed_extension_protocol_options"] = rewrite_host(host);
    }
    Ok(())
}

/// Rewrites Host in the cluster, so that the filter's own calls get it too.
fn rewrite_host(host: &str) -> Value {
    // `Origin` admits no character that means anything inside a Lua string.
    let script =
        format!("function envoy_on_request(r) r:headers():replace(':authority', '{host}') end");
    json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
        "@type": format!("{EXTENSIONS}.upstreams.http.v3.HttpProtocolOptions"),
        "explicit_http_config": {"http_protocol_options": {}},
        "http_filters": [
            lua("host", &script),
            {"name": "codec", "typed_config": {
                "@type": format!("{EXTENSIONS}.filters.http.upstream_codec.v3.UpstreamCodec"),
            }},
        ],
    }})
}
