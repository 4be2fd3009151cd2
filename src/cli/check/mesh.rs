//! Finds resources of Istio and Envoy Gateway that would lead a cache on their proxies astray.

use serde_json::Value;

use super::plugins::{items, resource_name};

/// The name and the warnings of each such resource in a document, which may be a list.
pub fn check(document: &Value) -> Vec<(String, Vec<String>)> {
    let spec = &document["spec"];
    let warnings = match document["kind"].as_str() {
        Some("VirtualService") => of_routes(&Vec::from_iter(items(&spec["http"]))),
        Some("EnvoyProxy") => of_proxy(spec),
        _ => return items(&document["items"]).flat_map(check).collect(),
    };
    vec![(resource_name(document).unwrap_or_default(), warnings)]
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
