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
