//! A storefront with `client-sidecar.yaml`, which calls two catalog pods with `origin-sidecar.yaml` over mutual TLS.

use std::net::SocketAddr;

use super::istiod::Istiod;
use super::pod::{Pod, Spec};
use super::policies::{self, CATALOG, resource};
use crate::harness::*;
use crate::history::{self, let_it_run};
use crate::mesh::metric;
use crate::mesh::registry::Registry;
use crate::mesh::scenarios::{self, Deployment, with_setting};

/// With no iptables to take a pod's calls, each client has an address at which its proxy listens for them.
const CLIENTS: [[u8; 4]; 2] = [[10, 0, 0, 21], [10, 0, 0, 22]];
const SERVERS: [[u8; 4]; 2] = [[10, 0, 0, 11], [10, 0, 0, 12]];

struct Shop {
    /// Only the first is a storefront, with a cache.
    clients: [Pod; 2],
    servers: [Pod; 2],
    istiod: Istiod,
    sidecar: Sidecar,
    cache: Value,
    origin_role: Value,
    _registry: Registry,
}

/// The example's Service, with `sidecar` as its endpoint.
fn sidecars_service(sidecar: &Sidecar) -> Vec<Value> {
    let mut service = example("istio/sidecar.yaml").remove(1);
    service["spec"]["clusterIP"] = "10.0.0.100".into();
    let mut port = service["spec"]["ports"][0].clone();
    port["port"] = sidecar.addr().port().into();
    let mut metadata = service["metadata"].clone();
    metadata["labels"] = json!({"kubernetes.io/service-name": metadata["name"]});
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": metadata,
        "addressType": "IPv4",
        "endpoints": [{"addresses": [sidecar.addr().ip()]}],
        "ports": [port],
    });
    vec![service, slice]
}

impl Shop {
    fn start(folder: &str, versions: [&Origin; 2]) -> Self {
        let (sidecar, registry) = (
            Sidecar::start(json!({"leases": {"volume": "2s"}})),
            Registry::start(),
        );
        let client_labels = ["storefront", "backoffice"].map(|app| json!({"app": app}));
        let server_labels = ["v1", "v2"].map(|version| json!({"app": "catalog", "version": version, "security.istio.io/tlsMode": "istio"}));
        let ip = |octets: [u8; 4]| std::net::IpAddr::from(octets);
        let endpoints = [0, 1].map(|at| json!({"address": ip(SERVERS[at]), "labels": server_labels[at], "serviceAccount": "default"}));
        let mut resources = vec![resource(
            "PeerAuthentication",
            "shop",
            "strict",
            json!({"mtls": {"mode": "STRICT"}}),
        )];
        resources.extend(policies::routing("mesh", endpoints));
        resources.extend(policies::security("shop", json!({"app": "catalog"})));
        let port = json!({"number": 8080, "name": "http", "protocol": "HTTP"});
        // The proxy needs the sidecar's cluster, and no listener for it but this one.
        let to_sidecar = |octets| json!({"bind": ip(octets), "port": {"number": 7234, "name": "tenure", "protocol": "HTTP"}, "hosts": ["./tenure.shop.svc.cluster.local"]});
        for at in [0, 1] {
            let egress = json!([{"bind": ip(CLIENTS[at]), "port": port, "hosts": [format!("./{CATALOG}")]}, to_sidecar(CLIENTS[at])]);
            let client =
                json!({"workloadSelector": {"labels": client_labels[at]}, "egress": egress});
            let ingress = json!([{"bind": ip(SERVERS[at]), "port": port, "defaultEndpoint": versions[at].addr()}]);
            let server = json!({"workloadSelector": {"labels": server_labels[at]}, "ingress": ingress, "egress": [to_sidecar(SERVERS[at])]});
            resources.push(resource("Sidecar", "shop", &format!("client-{at}"), client));
            resources.push(resource("Sidecar", "shop", &format!("server-{at}"), server));
        }
        resources.extend(sidecars_service(&sidecar));
        let istiod = Istiod::start(&resources);
        let certificates = Certificates::new("spiffe://cluster.local/ns/shop/sa/default");
        let patch = example("istio/token-patch.yaml").remove(0);
        let variable = patch
            .pointer("/spec/template/spec/containers/0/env/0/name")
            .unwrap();
        let pod = |labels: &Value, octets| {
            let spec = Spec {
                kind: "sidecar",
                namespace: "shop",
                labels: labels.clone(),
                ip: ip(octets),
                certificates: &certificates,
                environment: &[(variable.as_str().unwrap(), SIDECAR_TOKEN)],
            };
            Pod::start(&istiod, spec)
        };
        Self {
            clients: [0, 1].map(|at| pod(&client_labels[at], CLIENTS[at])),
            servers: [0, 1].map(|at| pod(&server_labels[at], SERVERS[at])),
            cache: registry.example(&format!("{folder}/client-sidecar.yaml")),
            origin_role: registry.example(&format!("{folder}/origin-sidecar.yaml")),
            istiod,
            sidecar,
            _registry: registry,
        }
    }

    /// Hands over the origin role, and waits until a write's response says `outcome`.
    fn apply_origin_role(&self, plugin: Option<&Value>, outcome: Option<&str>) {
        self.istiod.replace(&self.origin_role, plugin);
        eventually(&format!("writes are {outcome:?}"), || {
            let response =
                Connection::open(self.backoffice()).send(request("POST", "/0").host(CATALOG));
            response
                .has_status(200)
                .headers
                .get("cache-invalidation")
                .as_deref()
                == outcome
        });
    }

    fn backoffice(&self) -> SocketAddr {
        (CLIENTS[1], 8080).into()
    }
}

impl Deployment for Shop {
    fn addr(&self) -> SocketAddr {
        (CLIENTS[0], 8080).into()
    }

    fn admin(&self) -> SocketAddr {
        self.clients[0].admin()
    }

    fn host(&self) -> &str {
        CATALOG
    }

    fn log(&self) -> String {
        self.clients[0].process.log()
    }

    fn plugin(&self) -> Value {
        self.cache.clone()
    }

    fn apply(&self, plugin: Option<&Value>) {
        self.istiod.replace(&self.cache, plugin);
    }
}

fn are_transparent(folder: &str) {
    let versions = ["v1", "v2"].map(scenarios::application);
    let shop = Shop::start(folder, versions.each_ref());
    scenarios::wait_until_routed(&shop);
    let install = || shop.apply_origin_role(Some(&shop.origin_role), Some("confirmed"));
    scenarios::answers_equal_those_with_no_plugin(&shop, install);
    scenarios::changing_breaking_and_removing_the_plugin_fails_no_request(&shop);
    scenarios::under_load(&shop, || {
        let tokenless = json!({"cluster": "outbound|7234||tenure.shop.svc.cluster.local", "token": {"env": "ABSENT"}});
        shop.apply_origin_role(
            Some(&with_setting(&shop.origin_role, "sidecar", tokenless)),
            Some("unconfirmed"),
        );
        shop.apply_origin_role(
            Some(&with_setting(&shop.origin_role, "rulez", json!([]))),
            Some("confirmed"),
        );
        assert!(metric(shop.servers[0].admin(), "tenure_reason_invalid_settings") > 0);
        shop.apply_origin_role(None, None);
        install();
    });
}

fn keep_the_lease_promise(folder: &str) {
    let application = history::application();
    application.keep_no_record();
    let shop = Shop::start(folder, [&application; 2]);
    shop.apply_origin_role(Some(&shop.origin_role), Some("confirmed"));
    shop.apply(Some(&shop.cache));
    eventually("it holds a lease", || {
        let response = Connection::open(shop.addr()).send(get("/1").host(CATALOG));
        response.cache_status("detail").as_deref() == Some("leased")
    });
    let mut capacities = (32..).map(|size| format!("{size}MiB"));
    let disturb = || {
        let_it_run();
        shop.apply(Some(&with_setting(
            &shop.cache,
            "capacity",
            capacities.next().into(),
        )));
        let_it_run();
        shop.istiod.apply(&with_setting(
            &shop.origin_role,
            "capacity",
            capacities.next().into(),
        ));
        let_it_run();
    };
    let workload = history::Workload {
        host: CATALOG,
        // The example's `split` leases only what is read much more often than it is written.
        write_pause: std::time::Duration::from_millis(500),
    };
    history::record_with(workload, &[shop.addr()], shop.backoffice(), 30_000, disturb)
        .keep_the_promise();
    shop.sidecar.wait_for_caches(1);
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn as_traffic_extensions_are_transparent() {
    are_transparent("istio");
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn as_wasm_plugins_are_transparent() {
    are_transparent("istio/wasmplugin");
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn as_traffic_extensions_keep_the_lease_promise() {
    keep_the_lease_promise("istio");
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn as_wasm_plugins_keep_the_lease_promise() {
    keep_the_lease_promise("istio/wasmplugin");
}
