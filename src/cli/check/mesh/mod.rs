//! Finds resources of Istio and Envoy Gateway that would lead a cache on their proxies astray.

mod envoy_gateway;
mod istio_filters;
mod istio_routes;
mod resources;

use serde_json::Value;

use super::plugins::resource_name;
pub use envoy_gateway::security_filters;
pub use istio_filters::{add_envoy_filters, of_custom_policies};
use resources::of_kind;
pub use resources::resources;

/// The name and the warnings of each such resource.
pub fn check(resources: &[&Value]) -> Vec<(String, Vec<String>)> {
    let is_envoy_gateway = !of_kind(resources, "EnvoyExtensionPolicy").is_empty();
    let policies = of_kind(resources, "BackendTrafficPolicy");
    let services = of_kind(resources, "VirtualService");
    let judge = |resource: &&Value| {
        let warnings = match resource["kind"].as_str()? {
            "VirtualService" => istio_routes::warnings(resource, &services),
            "EnvoyProxy" => envoy_gateway::of_proxy(&resource["spec"]),
            "Gateway" if is_envoy_gateway => envoy_gateway::of_gateway(resource, resources),
            "HTTPRoute" if is_envoy_gateway => envoy_gateway::of_weights(resource, &policies),
            _ => return None,
        };
        Some((resource_name(resource)?, warnings))
    };
    resources.iter().filter_map(judge).collect()
}
