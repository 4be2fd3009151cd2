//! Finds resources of Istio and Envoy Gateway that would lead a cache on their proxies astray.

use serde_json::{Value, json};

use super::plugins::{items, resource_name};

/// The resources of a file, with each list replaced by its items.
pub fn resources(documents: &[Value]) -> Vec<&Value> {
    let is_list = |document: &&Value| document["items"].is_array();
    let listed = documents.iter().flat_map(|list| items(&list["items"]));
    documents
        .iter()
        .filter(|document| !is_list(document))
        .chain(listed)
        .collect()
}

fn of_kind<'a>(resources: &[&'a Value], kind: &str) -> Vec<&'a Value> {
    let all = resources.iter().copied();
    all.filter(|resource| resource["kind"] == kind).collect()
}

/// The name and the warnings of each such resource.
pub fn check(resources: &[&Value]) -> Vec<(String, Vec<String>)> {
    let is_envoy_gateway = !of_kind(resources, "EnvoyExtensionPolicy").is_empty();
    let policies = of_kind(resources, "BackendTrafficPolicy");
    let judge = |resource: &&Value| {
        let spec = &resource["spec"];
        let warnings = match resource["kind"].as_str()? {
            "VirtualService" => of_routes(&Vec::from_iter(items(&spec["http"]))),
            "EnvoyProxy" => of_proxy(spec),
            "HTTPRoute" if is_envoy_gateway => of_weights(resource, &policies),
            _ => return None,
        };
        Some((resource_name(resource)?, warnings))
    };
    resources.iter().filter_map(judge).collect()
}

/// A key has the URL, the cluster and the route's name, and Istio names no route by itself.
fn of_routes(routes: &[&Value]) -> Vec<String> {
    let reads_headers = |condition: &Value| {
        condition["name"].is_null()
            && !(condition["headers"].is_null() && condition["withoutHeaders"].is_null())
    };
    let warning = |(at, route): (usize, &&Value)| {
        items(&route["match"]).find(|condition| reads_headers(condition))?;
        let is_alike = |other: &&Value| {
            let is_shared = |to: &Value| {
                items(&other["route"]).any(|own| own["destination"] == to["destination"])
            };
            other["name"] == route["name"] && items(&route["route"]).any(is_shared)
        };
        let other = at + 1 + routes[at + 1..].iter().position(is_alike)?;
        Some(format!(
            "a header chooses between http[{at}] and http[{other}], which lead to one destination, \
             so a cache would serve either's responses for both; give each a `name` of its own"
        ))
    };
    routes.iter().enumerate().filter_map(warning).collect()
}

fn of_proxy(spec: &Value) -> Vec<String> {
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

/// In spite of mergeBackends, some features make one cluster of a rule's backends, unless one of those has a filter.
fn of_weights(route: &Value, policies: &[&Value]) -> Vec<String> {
    let joins_backends = |policy: &&Value| {
        let spec = &policy["spec"];
        let is_below_gateway = |target: &Value| match target["kind"].as_str() {
            Some("HTTPRoute") => {
                target["name"].is_null() || target["name"] == route["metadata"]["name"]
            }
            Some("Gateway") => {
                target["sectionName"].is_string()
                    || spec["loadBalancer"]["type"] == "ConsistentHash"
            }
            kind => kind == Some("ListenerSet"),
        };
        let targets = items(&spec["targetRefs"]).chain(items(&spec["targetSelectors"]));
        targets.chain([&spec["targetRef"]]).any(is_below_gateway)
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
