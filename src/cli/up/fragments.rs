//! Pieces of Envoy configuration that several parts of a bootstrap use.

use serde_json::{Value, json};

pub const EXTENSIONS: &str = "type.googleapis.com/envoy.extensions";

pub fn address(host: impl ToString, port: u16) -> Value {
    json!({"socket_address": {"address": host.to_string(), "port_value": port}})
}

pub fn lua(name: &str, script: &str) -> Value {
    json!({"name": name, "typed_config": {
        "@type": format!("{EXTENSIONS}.filters.http.lua.v3.Lua"),
        "default_source_code": {"inline_string": script},
    }})
}

pub fn health_checks(path: &str) -> Value {
    json!([{
        "http_health_check": {"path": path},
        "interval": "1s",
        "no_traffic_interval": "1s",
        "unhealthy_interval": "0.25s",
        "timeout": "3s",
        "unhealthy_threshold": 2,
        "healthy_threshold": 1,
    }])
}
