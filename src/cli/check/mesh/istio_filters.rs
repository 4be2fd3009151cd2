//! The filters that Istio's other resources put around a plugin.

use serde_json::Value;

use super::resources::of_kind;
use crate::cli::check::plugins::{Plugin, items, resource_name};
use crate::cli::check::workloads::Workloads;
use crate::config::Settings;

/// The filters of Istio's own that come before the phase STATS.
const EARLY: [&str; 4] = [
    "istio.metadata_exchange",
    "envoy.filters.http.ext_authz",
    "envoy.filters.http.jwt_authn",
    "envoy.filters.http.rbac",
];

/// Gives a plugin the HTTP filters that EnvoyFilters may put before it and after it.
pub fn add_envoy_filters(plugin: &mut Plugin, resources: &[&Value]) {
    for resource in beside(plugin.workloads.as_ref(), resources, "EnvoyFilter") {
        let patches = items(&resource["spec"]["configPatches"]);
        for patch in patches.filter(|patch| patch["applyTo"] == "HTTP_FILTER") {
            let anchor = &patch["match"]["listener"]["filterChain"]["filter"]["subFilter"]["name"];
            let is_early = EARLY.iter().any(|name| anchor == name);
            let side = match patch["patch"]["operation"].as_str() {
                Some("INSERT_FIRST") => &mut plugin.earlier_filters,
                Some("INSERT_BEFORE") if anchor.is_null() => &mut plugin.earlier_filters,
                Some("INSERT_BEFORE" | "INSERT_AFTER") if is_early => &mut plugin.earlier_filters,
                Some("INSERT_BEFORE" | "INSERT_AFTER" | "ADD") => &mut plugin.later_filters,
                _ => continue,
            };
            side.push(patch["patch"]["value"].clone());
        }
    }
}

/// Which headers a provider adds is in the mesh's configuration, so any listed header is taken for the answer.
pub fn of_custom_policies(
    workloads: Option<&Workloads>,
    resources: &[&Value],
    settings: &Settings,
) -> Vec<String> {
    let warning = |policy: &Value| {
        Some(format!(
            "if the provider of {} names the user in a header, add that to `credential_headers`, or one user's response could reach another",
            resource_name(policy)?.escape_debug()
        ))
    };
    beside(workloads, resources, "AuthorizationPolicy")
        .into_iter()
        .filter(|policy| {
            policy["spec"]["action"] == "CUSTOM" && settings.credential_headers.is_empty()
        })
        .filter_map(warning)
        .collect()
}

/// The resources of a kind that may apply to one of these proxies.
fn beside<'a>(
    workloads: Option<&Workloads>,
    resources: &[&'a Value],
    kind: &str,
) -> Vec<&'a Value> {
    let mut found = of_kind(resources, kind);
    found.retain(|resource| workloads.is_some_and(|own| own.may_overlap(&Workloads::of(resource))));
    found
}
