//! `gateway.yaml` on an ingress gateway.

use std::net::SocketAddr;

use super::istiod::Istiod;
use super::pod::{Pod, Spec};
use super::policies::{self, CATALOG, resource};
use crate::harness::*;
use crate::mesh::registry::Registry;
use crate::mesh::scenarios::{self, Deployment};

const PORT: u16 = 8081;

struct Gateway {
    pod: Pod,
    istiod: Istiod,
    plugin: Value,
    _registry: Registry,
    _versions: [Origin; 2],
}

impl Gateway {
    fn start(example: &str) -> Self {
        let versions = ["v1", "v2"].map(scenarios::application);
        let endpoints = [0, 1].map(|at| {
            let labels = json!({"version": format!("v{}", at + 1)});
            json!({"address": "127.0.0.1", "ports": {"http": versions[at].addr().port()}, "labels": labels})
        });
        let labels = json!({"istio": "ingressgateway"});
        let server =
            json!({"port": {"number": PORT, "name": "http", "protocol": "HTTP"}, "hosts": ["*"]});
        let mut resources = vec![resource(
            "Gateway",
            "shop",
            "edge",
            json!({"selector": labels, "servers": [server]}),
        )];
        resources.extend(policies::routing("edge", endpoints));
        resources.extend(policies::security("istio-system", labels.clone()));
        let (istiod, registry) = (Istiod::start(&resources), Registry::start());
        let spec = Spec {
            kind: "router",
            namespace: "istio-system",
            labels,
            ip: [10, 0, 0, 2].into(),
            certificates: &Certificates::new("spiffe://cluster.local/ns/istio-system/sa/default"),
            environment: &[],
        };
        let gateway = Self {
            pod: Pod::start(&istiod, spec),
            istiod,
            plugin: registry.example(example),
            _registry: registry,
            _versions: versions,
        };
        scenarios::wait_until_routed(&gateway);
        gateway
    }
}

impl Deployment for Gateway {
    fn addr(&self) -> SocketAddr {
        ([10, 0, 0, 2], PORT).into()
    }

    fn admin(&self) -> SocketAddr {
        self.pod.admin()
    }

    fn host(&self) -> &str {
        CATALOG
    }

    fn log(&self) -> String {
        self.pod.process.log()
    }

    fn plugin(&self) -> Value {
        self.plugin.clone()
    }

    fn apply(&self, plugin: Option<&Value>) {
        self.istiod.replace(&self.plugin, plugin);
    }
}

fn caches(example: &str) {
    let gateway = Gateway::start(example);
    scenarios::answers_equal_those_with_no_plugin(&gateway, || {});
    scenarios::changing_breaking_and_removing_the_plugin_fails_no_request(&gateway);
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn as_a_traffic_extension() {
    caches("istio/gateway.yaml");
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn as_a_wasm_plugin() {
    caches("istio/wasmplugin/gateway.yaml");
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn an_envoy_filter_guards_hits_only_where_tenure_check_says_that_it_does() {
    let gateway = Gateway::start("istio/gateway.yaml");
    gateway.apply(Some(&gateway.plugin));
    let header = json!({"name": "x-stranger", "present_match": true});
    let policy = json!({"permissions": [{"any": true}], "principals": [{"header": header}]});
    let rules = json!({"rules": {"action": "DENY", "policies": {"strangers": policy}}});
    let guard = |operation: &str| {
        let router = json!({"name": "envoy.filters.network.http_connection_manager", "subFilter": {"name": "envoy.filters.http.router"}});
        let mut filter = filters::http_filter("rbac.v3.RBAC", rules.clone());
        filter["name"] = json!("guard");
        let patch = json!({
            "applyTo": "HTTP_FILTER",
            "match": {"listener": {"filterChain": {"filter": router}}},
            "patch": {"operation": operation, "value": filter},
        });
        let mut guard = resource(
            "EnvoyFilter",
            "istio-system",
            "guard",
            json!({"configPatches": [patch]}),
        );
        guard["apiVersion"] = json!("networking.istio.io/v1alpha3");
        guard
    };
    let send = |request: Request| Connection::open(gateway.addr()).send(request.host(CATALOG));
    let stranger = |target| send(get(target).header("x-stranger", "1"));
    let (late, early) = (guard("INSERT_BEFORE"), guard("INSERT_FIRST"));

    gateway.istiod.apply(&late);
    eventually("a stranger gets only what is stored", || {
        send(get("/page")).hit() && stranger("/validated").status == 403 && stranger("/page").hit()
    });
    assert!(
        scenarios::warnings_of_its_config_dump(&gateway).contains("skips the later filter `guard`")
    );

    gateway.istiod.replace(&late, Some(&early));
    eventually("a stranger gets nothing", || {
        send(get("/page")).hit() && stranger("/page").status == 403
    });
    eventually("the old listener has gone", || {
        scenarios::warnings_of_its_config_dump(&gateway).is_empty()
    });
}
