//! `tenure check` on the resources of Istio and Envoy Gateway.

use super::check::{bundled, check};
use crate::harness::*;

#[test]
fn it_warns_of_what_a_control_plane_would_make_of_a_resource() {
    for (file, from, to, warning) in [
        (
            "istio/gateway.yaml",
            "on_invalid_settings",
            "# ",
            "would fail every request",
        ),
        (
            "envoy-gateway/cache.yaml",
            "on_invalid_settings",
            "# ",
            "would fail every request",
        ),
        (
            "istio/origin-sidecar.yaml",
            "FAIL_RELOAD",
            "FAIL_OPEN",
            "leave leases standing",
        ),
        (
            "envoy-gateway/proxy.yaml",
            "http.rbac",
            "http.cors",
            "skips authorization",
        ),
        ("envoy-gateway/proxy.yaml", "mergeBackends:", "# ", "canary"),
    ] {
        check(bundled(&format!("examples/{file}")).replace(from, to))
            .exits(0)
            .says(warning);
    }
    let by_header = json!([{"headers": {"x-beta": {"exact": "1"}}}]);
    for (condition, name, subset, is_ambiguous) in [
        (&by_header, None, "v1", true),
        (&by_header, Some("beta"), "v1", false),
        (&by_header, None, "v2", false),
        (&json!([{"uri": {"prefix": "/beta"}}]), None, "v1", false),
    ] {
        let to = |subset| json!([{"destination": {"host": "catalog", "subset": subset}}]);
        let routes =
            json!([{"name": name, "match": condition, "route": to(subset)}, {"route": to("v1")}]);
        let service =
            json!({"kind": "VirtualService", "metadata": {"name": "a"}, "spec": {"http": routes}});
        let ran = check(json!({"apiVersion": "v1", "items": [service]}).to_string());
        assert_eq!(
            ran.exits(0).text.contains("http[0] and http[1]"),
            is_ambiguous,
            "{routes}"
        );
    }
}

#[test]
fn it_reads_the_routes_and_policies_beside_a_cache_in_envoy_gateway() {
    let resource = |kind, spec| json!({"kind": kind, "metadata": {"name": "a"}, "spec": spec});
    let said = |more: &[Value], known: Value| {
        let mut cache = example("envoy-gateway/cache.yaml");
        cache[0]["spec"]["wasm"][0]["config"]["credential_headers"] = known;
        check(manifest(&[&cache, more].concat()))
            .exits(0)
            .text
            .clone()
    };
    for (target, filters, loses_share) in [
        (json!({"kind": "HTTPRoute", "name": "a"}), json!([]), true),
        (
            json!({"kind": "HTTPRoute", "name": "a"}),
            json!([{}]),
            false,
        ),
        (json!({"kind": "HTTPRoute", "name": "b"}), json!([]), false),
        (json!({"kind": "Gateway", "name": "eg"}), json!([]), false),
    ] {
        let route = json!({"rules": [{"backendRefs": [{"name": "v1"}, {"name": "v2", "filters": filters}]}]});
        let policy = json!({"targetRefs": [target], "retry": {}});
        let more = [
            resource("HTTPRoute", route),
            resource("BackendTrafficPolicy", policy),
        ];
        assert_eq!(
            said(&more, json!([])).contains("canary"),
            loses_share,
            "{target} {filters}"
        );
    }
    for spec in [
        json!({"apiKeyAuth": {"extractFrom": [{"headers": ["x-api-key"]}], "forwardClientIDHeader": "x-who", "sanitize": true}}),
        json!({"apiKeyAuth": {"extractFrom": [{"headers": ["X-Who"]}]}}),
        json!({"extAuth": {"http": {"headersToBackend": ["x-who"]}}}),
    ] {
        let policy = [resource("SecurityPolicy", spec)];
        assert!(
            said(&policy, json!([])).contains("if `x-who` names the user"),
            "{policy:?}"
        );
        assert!(
            !said(&policy, json!(["x-who"])).contains("warning"),
            "{policy:?}"
        );
    }
}

/// The warnings for an example with these resources beside it.
fn warnings(example_file: &str, more: &[Value]) -> String {
    let ran = check(manifest(&[&example(example_file), more].concat()));
    ran.exits(0).warnings()
}

#[track_caller]
fn warns_if(is_expected: bool, said: &str, part: &str) {
    assert!(
        if is_expected {
            said.contains(part)
        } else {
            said.is_empty()
        },
        "{is_expected}: {part:?} in {said:?}"
    );
}

fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"kind": kind, "metadata": {"name": name, "namespace": "shop"}, "spec": spec})
}

fn authorization() -> Value {
    filters::http_filter("ext_authz.v3.ExtAuthz", json!({}))
}

#[test]
fn it_finds_routes_that_share_a_key_and_not_a_response() {
    let to = |destination| json!([{"destination": destination}]);
    let catalog = to(json!({"host": "catalog"}));
    let said = |services: &[(&str, &str, Value)]| {
        let service = |(gateway, host, routes): &(&str, &str, Value)| {
            let spec = json!({"hosts": [host], "gateways": [gateway], "http": routes});
            resource("VirtualService", gateway, spec)
        };
        warnings(
            "istio/gateway.yaml",
            &Vec::from_iter(services.iter().map(service)),
        )
    };
    let plain = json!({"route": catalog});
    let inner = json!({"rewrite": {"uri": "/internal/"}, "route": catalog});
    let with = |route: &Value, key: &str, value: Value| {
        let mut route = route.clone();
        route[key] = value;
        route
    };

    let beta = with(&plain, "match", json!([{"headers": {"x-beta": {}}}]));
    for (destination, is_same) in [
        (json!({"host": "catalog", "port": {"number": 80}}), true),
        (json!({"host": "catalog.shop.svc.cluster.local"}), true),
        (json!({"host": "catalogue"}), false),
    ] {
        let routes = json!([beta, {"route": to(destination)}]);
        warns_if(
            is_same,
            &said(&[("edge", "a.test", routes)]),
            "a header chooses",
        );
    }
    for (route, differs) in [(&inner, true), (&plain, false)] {
        let routes = json!([with(route, "match", json!([{"port": 81}])), plain]);
        warns_if(
            differs,
            &said(&[("edge", "a.test", routes)]),
            "the listener chooses",
        );
    }
    for (host, route, collides) in [
        ("a.test", inner.clone(), true),
        ("*.test", inner.clone(), true),
        ("b.test", inner.clone(), false),
        ("a.test", with(&inner, "name", json!("internal")), false),
        ("a.test", plain.clone(), false),
    ] {
        let both = [
            ("public", "a.test", json!([plain])),
            ("internal", host, json!([route])),
        ];
        warns_if(collides, &said(&both), "http[0] of VirtualService/internal");
    }
    for (subset, collides) in [("a", true), ("b", false)] {
        let arm = |subset, plan| json!({"destination": {"host": "catalog", "subset": subset}, "headers": {"request": {"set": {"x-plan": plan}}}});
        let routes = json!([{"name": "split", "route": [arm("a", "a"), arm(subset, "b")]}]);
        warns_if(
            collides,
            &said(&[("edge", "a.test", routes)]),
            "a subset of its own",
        );
    }
}

#[test]
fn it_finds_authorization_that_an_envoy_filter_puts_after_the_cache() {
    let (router, rbac) = (
        Some("envoy.filters.http.router"),
        Some("envoy.filters.http.rbac"),
    );
    for (operation, anchor, gateway, is_later) in [
        ("INSERT_BEFORE", router, "ingressgateway", true),
        ("INSERT_AFTER", None, "ingressgateway", true),
        ("INSERT_BEFORE", router, "egressgateway", false),
        ("INSERT_AFTER", rbac, "ingressgateway", false),
        ("INSERT_BEFORE", None, "ingressgateway", false),
        ("INSERT_FIRST", router, "ingressgateway", false),
    ] {
        let patch = json!({
            "applyTo": "HTTP_FILTER",
            "match": {"listener": {"filterChain": {"filter": {"subFilter": {"name": anchor}}}}},
            "patch": {"operation": operation, "value": authorization()},
        });
        let spec =
            json!({"workloadSelector": {"labels": {"istio": gateway}}, "configPatches": [patch]});
        let said = warnings("istio/gateway.yaml", &[resource("EnvoyFilter", "a", spec)]);
        warns_if(is_later, &said, "a hit skips the later filter");
    }
}

#[test]
fn it_asks_how_a_custom_policy_names_its_users() {
    for (action, namespace, is_asked) in [
        ("CUSTOM", "shop", true),
        ("CUSTOM", "istio-system", true),
        ("CUSTOM", "other", false),
        ("ALLOW", "shop", false),
    ] {
        let mut policy = resource("AuthorizationPolicy", "a", json!({"action": action}));
        policy["metadata"]["namespace"] = json!(namespace);
        let said = warnings("istio/client-sidecar.yaml", &[policy]);
        warns_if(is_asked, &said, "provider of AuthorizationPolicy/a");
    }
}

#[test]
fn it_finds_a_gateway_that_does_not_name_its_envoy_proxy() {
    let reference = json!({"parametersRef": {"name": "tenure"}});
    for (name, infrastructure, class, is_unsafe) in [
        ("eg", &json!({}), &json!({}), true),
        ("eg", &reference, &json!({}), false),
        ("eg", &json!({}), &reference, false),
        ("uncached", &json!({}), &json!({}), false),
    ] {
        let spec = json!({"gatewayClassName": "class", "infrastructure": infrastructure});
        let more = [
            resource("Gateway", name, spec),
            resource("GatewayClass", "class", class.clone()),
        ];
        warns_if(
            is_unsafe,
            &warnings("envoy-gateway/cache.yaml", &more),
            "names no EnvoyProxy",
        );
    }
}

#[test]
fn in_a_config_dump_it_follows_a_chain_to_the_filters_that_it_only_names() {
    let tenure = Setup::tenure_filter(&json!({}));
    let named = json!({"name": tenure["name"], "config_discovery": {"config_source": {"ads": {}}}});
    for (chain, is_later) in [
        ([&named, &authorization()], true),
        ([&authorization(), &named], false),
    ] {
        let dump = json!({"configs": [
            {"dynamic_listeners": [{"http_filters": chain}]},
            {"ecds_filters": [{"ecds_filter": tenure}]},
        ]});
        let ran = check(dump.to_string());
        assert_eq!(
            ran.exits(0).text.contains("a hit skips"),
            is_later,
            "{}",
            ran.text
        );
    }
}
