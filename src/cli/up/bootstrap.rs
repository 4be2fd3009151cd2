//! Fills `envoy/envoy.yaml` in for one Envoy.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Value, json};
use url::Host;

use super::origin::Upstream;
use crate::cli::check::variables_read;
use crate::config::Settings;

const TEMPLATE: &str = include_str!("../../../envoy/envoy.yaml");
const EXTENSIONS: &str = "type.googleapis.com/envoy.extensions";

/// One Envoy of the stack.
#[derive(Clone)]
pub struct Node {
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    /// The filter's settings; none keeps the template's.
    pub settings: Option<Value>,
    pub wasm: PathBuf,
    pub upstream: Upstream,
    pub access_log: bool,
}

impl Node {
    pub fn bootstrap(&self) -> anyhow::Result<Value> {
        let mut root: Value = serde_norway::from_str(TEMPLATE)?;
        root["admin"]["address"] = address(self.admin.ip(), self.admin.port());
        connect(&mut root["static_resources"]["clusters"][0], &self.upstream)?;

        let listener = &mut root["static_resources"]["listeners"][0];
        listener["address"] = address(self.listen.ip(), self.listen.port());
        let manager = &mut listener["filter_chains"][0]["filters"][0]["typed_config"];
        if !self.access_log {
            manager["access_log"] = json!([]);
        }

        let plugin = &mut manager["http_filters"][0]["typed_config"]["config"];
        plugin["vm_config"]["code"]["local"] = file(&self.wasm)?;
        if let Some(settings) = &self.settings {
            let json = settings.to_string();
            let variables = variables_read(&Settings::parse(json.as_bytes())?);
            plugin["vm_config"]["environment_variables"] = json!({"host_env_keys": variables});
            plugin["configuration"]["value"] = json.into();
        }
        Ok(root)
    }
}

fn address(host: impl ToString, port: u16) -> Value {
    json!({"socket_address": {"address": host.to_string(), "port_value": port}})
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

/// Rewrites Host in the cluster, because the filter's background requests skip a route's rewrites.
fn rewrite_host(host: &str) -> Value {
    // `Origin` admits no character that means anything inside a Lua string.
    let script =
        format!("function envoy_on_request(r) r:headers():replace(':authority', '{host}') end");
    json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
        "@type": format!("{EXTENSIONS}.upstreams.http.v3.HttpProtocolOptions"),
        "explicit_http_config": {"http_protocol_options": {}},
        "http_filters": [
            {"name": "host", "typed_config": {
                "@type": format!("{EXTENSIONS}.filters.http.lua.v3.Lua"),
                "default_source_code": {"inline_string": script},
            }},
            {"name": "codec", "typed_config": {
                "@type": format!("{EXTENSIONS}.filters.http.upstream_codec.v3.UpstreamCodec"),
            }},
        ],
    }})
}
