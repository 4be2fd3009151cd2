//! Finds routes of VirtualServices that a cache cannot tell apart.
//!
//! A key has the URL, the cluster and the route's name. It has no listener, and Istio names no route by itself.

use serde_json::Value;

use crate::cli::check::plugins::{items, resource_name};

const REMEDY: &str =
    "so a cache would serve either's responses for both; give each a `name` of its own";

pub fn warnings(service: &Value, all: &[&Value]) -> Vec<String> {
    let mut neighbours = all.to_vec();
    neighbours.retain(|other| serves_a_host_elsewhere(service, other));
    let routes = Vec::from_iter(items(&service["spec"]["http"]));
    let mut warnings = Vec::new();
    for (at, route) in routes.iter().enumerate() {
        let rival = routes.iter().enumerate().skip(at + 1).find_map(|(other, later)| {
            let chooser = chooser(route, later).filter(|_| are_keyed_alike(route, later))?;
            Some(format!(
                "{chooser} chooses between http[{at}] and http[{other}], which lead to one destination, {REMEDY}"
            ))
        });
        let neighbour = neighbours.iter().find_map(|neighbour| {
            let other = items(&neighbour["spec"]["http"])
                .position(|other| are_keyed_alike(route, other) && !edit_alike(route, other))?;
            Some(format!(
                "if one proxy serves both, http[{at}] and http[{other}] of {} lead to one destination, {REMEDY}",
                resource_name(neighbour)?.escape_debug()
            ))
        });
        let split = has_arms_alike(route).then(|| {
            format!("http[{at}] splits requests to one destination, so its arms share their copies; give each a subset of its own")
        });
        warnings.extend([rival, neighbour, split].into_iter().flatten());
    }
    warnings
}

/// What, apart from the URL, sends a request down `route` and not down `later`.
fn chooser(route: &Value, later: &Value) -> Option<&'static str> {
    // A condition's name becomes part of the route's.
    let reads = |key: &str| {
        items(&route["match"])
            .any(|condition| condition["name"].is_null() && !condition[key].is_null())
    };
    if reads("headers") || reads("withoutHeaders") {
        return Some("a header");
    }
    ((reads("port") || reads("gateways")) && !edit_alike(route, later)).then_some("the listener")
}

/// Whether `other` has one of the service's hosts on other Gateways, which may be other ports of one proxy.
fn serves_a_host_elsewhere(service: &Value, other: &Value) -> bool {
    let (own, other) = (&service["spec"], &other["spec"]);
    let is_on_a_gateway = |spec: &Value| items(&spec["gateways"]).any(|name| name != "mesh");
    let covers = |pattern: &Value, host: &Value| {
        let suffix = pattern.as_str().and_then(|text| text.strip_prefix('*'));
        pattern == host
            || suffix
                .zip(host.as_str())
                .is_some_and(|(suffix, host)| host.ends_with(suffix))
    };
    let is_shared = |host: &Value| {
        items(&other["hosts"]).any(|theirs| covers(host, theirs) || covers(theirs, host))
    };
    own["gateways"] != other["gateways"]
        && is_on_a_gateway(own)
        && is_on_a_gateway(other)
        && items(&own["hosts"]).any(is_shared)
}

fn are_keyed_alike(one: &Value, other: &Value) -> bool {
    let is_shared = |arm| items(&other["route"]).any(|theirs| share_a_cluster(arm, theirs));
    one["name"] == other["name"] && items(&one["route"]).any(is_shared)
}

/// Whether the origin gets the same request by both routes.
fn edit_alike(one: &Value, other: &Value) -> bool {
    let of_arms = |route| {
        let edits = items(route).map(|arm| &arm["headers"]["request"]);
        Vec::from_iter(edits.filter(|edit| !edit.is_null()))
    };
    one["rewrite"] == other["rewrite"]
        && one["headers"]["request"] == other["headers"]["request"]
        && of_arms(&one["route"]) == of_arms(&other["route"])
}

fn has_arms_alike(route: &Value) -> bool {
    let arms = || items(&route["route"]);
    let differ =
        |one: &Value, other: &Value| one["headers"]["request"] != other["headers"]["request"];
    arms().any(|one| arms().any(|other| share_a_cluster(one, other) && differ(one, other)))
}

/// A destination may leave out its service's only port, and shorten its host.
fn share_a_cluster(one: &Value, other: &Value) -> bool {
    let (one, other) = (&one["destination"], &other["destination"]);
    let is_short_for = |short: &Value, full: &Value| {
        let names = short.as_str().zip(full.as_str());
        names.is_some_and(|(short, full)| full.split('.').next() == Some(short))
    };
    let (host, theirs) = (&one["host"], &other["host"]);
    (host == theirs || is_short_for(host, theirs) || is_short_for(theirs, host))
        && one["subset"] == other["subset"]
        && (one["port"] == other["port"] || one["port"].is_null() || other["port"].is_null())
}
