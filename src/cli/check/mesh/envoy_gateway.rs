//! Envoy Gateway's resources.

use serde_json::{Value, json};

use super::resources::of_kind;
use crate::cli::check::plugins::{self, items, resource_name};

pub fn of_proxy(spec: &Value) -> Vec<String> {
    const WASM: &str = "envoy.filters.http.wasm";
    let comes_first = |guard: &str| {
        items(&spec["filterOrder"]).any(|order| {
            (order["name"] == guard && order["before"] == WASM)
                || (order["name"] == WASM && order["after"] == guard)
        })
    };
    let mut warnings = Vec::new();
    if !comes_first("envoy.filters.http.rbac") {
        warnings.push(format!(
            "a hit skips authorization; in filterOrder, put envoy.filters.http.rbac before {WASM}"
        ));
    }
    if spec["mergeBackends"].is_null() {
        warnings.push("without mergeBackends, a rule's weighted backends share their copies, so a canary loses its share".into());
    }
    warnings
}

/// An EnvoyProxy does nothing for a Gateway unless that or its class names it.
pub fn of_gateway(gateway: &Value, resources: &[&Value]) -> Vec<String> {
    let spec = &gateway["spec"];
    let is_its_class = |class: &Value| class["metadata"]["name"] == spec["gatewayClassName"];
    let classes = of_kind(resources, "GatewayClass");
    let class = classes.into_iter().find(|class| is_its_class(class));
    let names_one = spec["infrastructure"]["parametersRef"].is_object()
        || class.is_some_and(|class| class["spec"]["parametersRef"].is_object());
    let warning = "it names no EnvoyProxy, so a hit skips authorization and rate limits; name Tenure's in infrastructure.parametersRef";
    Vec::from_iter((!names_one && has_a_cache(gateway, resources)).then(|| warning.into()))
}

/// Whether a policy with Tenure is for this Gateway, or for one of its routes.
fn has_a_cache(gateway: &Value, resources: &[&Value]) -> bool {
    let is_its_route = |route: &&Value| {
        items(&route["spec"]["parentRefs"])
            .any(|parent| parent["name"] == gateway["metadata"]["name"])
    };
    let mut covered = of_kind(resources, "HTTPRoute");
    covered.retain(is_its_route);
    covered.push(gateway);
    of_kind(resources, "EnvoyExtensionPolicy")
        .into_iter()
        .filter(|policy| plugins::find(policy).iter().any(|plugin| plugin.is_tenure))
        .flat_map(targets)
        .any(|target| covered.iter().any(|resource| aims_at(target, resource)))
}

fn targets(policy: &Value) -> impl Iterator<Item = &Value> {
    let spec = &policy["spec"];
    items(&spec["targetRefs"])
        .chain(items(&spec["targetSelectors"]))
        .chain([&spec["targetRef"]])
}

/// A target with no name selects by labels, and is taken to select all of its kind.
fn aims_at(target: &Value, resource: &Value) -> bool {
    target["kind"] == resource["kind"]
        && (target["name"].is_null() || target["name"] == resource["metadata"]["name"])
}

/// In spite of mergeBackends, some features make one cluster of a rule's backends, unless one of those has a filter.
pub fn of_weights(route: &Value, policies: &[&Value]) -> Vec<String> {
    let joins_backends = |policy: &&Value| {
        let spec = &policy["spec"];
        let is_below_gateway = |target: &Value| match target["kind"].as_str() {
            Some("HTTPRoute") => aims_at(target, route),
            Some("Gateway") => {
                target["sectionName"].is_string()
                    || spec["loadBalancer"]["type"] == "ConsistentHash"
            }
            kind => kind == Some("ListenerSet"),
        };
        targets(policy).any(is_below_gateway)
    };
    let policy = policies
        .iter()
        .copied()
        .find(joins_backends)
        .and_then(resource_name);
    let warning = |(at, rule): (usize, &Value)| {
        let backends = || items(&rule["backendRefs"]);
        let is_split = backends().filter(|backend| backend["weight"] != 0).count() > 1;
        let is_apart = backends().any(|backend| items(&backend["filters"]).next().is_some());
        let persistence = rule["sessionPersistence"]
            .is_object()
            .then_some("sessionPersistence");
        let cause = persistence
            .or(policy.as_deref())
            .filter(|_| is_split && !is_apart)?;
        Some(format!(
            "with {}, the backends of rules[{at}] may share their copies, so a canary loses its share; give one backendRef a filter",
            cause.escape_debug()
        ))
    };
    items(&route["spec"]["rules"])
        .enumerate()
        .filter_map(warning)
        .collect()
}

/// For each of Envoy Gateway's SecurityPolicies, the filters that it makes and that can hide a user.
pub fn security_filters(resources: &[&Value]) -> Vec<Vec<Value>> {
    let filters = |policy: &Value| {
        let (name, keys) = (resource_name(policy), &policy["spec"]["apiKeyAuth"]);
        let places = [
            ("headers", "header"),
            ("params", "query"),
            ("cookies", "cookie"),
        ];
        let sources = items(&keys["extractFrom"]).flat_map(|from| {
            places
                .into_iter()
                .flat_map(|(list, place)| items(&from[list]).map(move |name| json!({place: name})))
        });
        let added = items(&policy["spec"]["extAuth"]["http"]["headersToBackend"]);
        let patterns = Vec::from_iter(added.map(|name| json!({"exact": name})));
        let configs = [
            json!({
                "@type": "ExtAuthz",
                "http_service": {"authorization_response": {"allowed_upstream_headers": {"patterns": patterns}}},
            }),
            json!({
                "@type": "ApiKeyAuth",
                "key_sources": Vec::from_iter(sources),
                "forwarding": {"header": keys["forwardClientIDHeader"], "hide_credentials": keys["sanitize"]},
            }),
        ];
        Vec::from(configs.map(|config| json!({"name": name, "typed_config": config})))
    };
    of_kind(resources, "SecurityPolicy")
        .into_iter()
        .map(filters)
        .collect()
}
