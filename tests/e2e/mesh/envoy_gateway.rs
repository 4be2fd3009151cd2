//! `examples/envoy-gateway` under Envoy Gateway in its standalone mode.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::registry::Registry;
use super::scenarios::{self, CANARY_WEIGHT, Deployment, SITES};
use super::{ENVOY_VERSION, envoy_path, program};
use crate::harness::filters::{bearer, jwks};
use crate::harness::*;

const PORT: u16 = 8082;
const PURGE_TOKEN: &str = "purge-token";

struct Gateway {
    process: Process,
    folder: Folder,
    plugin: Value,
    _registry: Registry,
    _versions: [Origin; 2],
}

fn resource(kind: &str, name: &str, spec: Value) -> Value {
    let version = match kind {
        "GatewayClass" | "Gateway" | "HTTPRoute" => "gateway.networking.k8s.io/v1",
        _ => "gateway.envoyproxy.io/v1alpha1",
    };
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": name, "namespace": "default"}, "spec": spec})
}

fn resources(versions: &[Origin; 2]) -> Vec<Value> {
    let class = json!({"controllerName": "gateway.envoyproxy.io/gatewayclass-controller"});
    let gateway = json!({
        "gatewayClassName": "eg",
        "listeners": [{"name": "http", "protocol": "HTTP", "port": PORT}],
        "infrastructure": {"parametersRef": {"group": "gateway.envoyproxy.io", "kind": "EnvoyProxy", "name": "tenure"}},
    });
    let backend = |name, origin: &Origin| {
        let endpoint = json!({"ip": {"address": "127.0.0.1", "port": origin.addr().port()}});
        resource("Backend", name, json!({"endpoints": [endpoint]}))
    };
    let to = |name, weight| json!({"group": "gateway.envoyproxy.io", "kind": "Backend", "name": name, "weight": weight});
    let route = |name: &str, backends: Value| {
        let path = format!("/{}", name.trim_start_matches("rest"));
        let rule = json!({"matches": [{"path": {"type": "PathPrefix", "value": path}}], "backendRefs": backends});
        resource(
            "HTTPRoute",
            name,
            json!({"parentRefs": [{"name": "eg"}], "rules": [rule]}),
        )
    };
    let mut beta = route("beta", json!([to("v1", 1)]));
    let greeting = json!({"set": [{"name": "x-greeting", "value": "beta"}]});
    beta["spec"]["rules"][0]["matches"] =
        json!([{"path": {"value": "/me"}, "headers": [{"name": "x-beta", "value": "1"}]}]);
    beta["spec"]["rules"][0]["filters"] =
        json!([{"type": "RequestHeaderModifier", "requestHeaderModifier": greeting}]);
    let target =
        |kind, name| json!([{"group": "gateway.networking.k8s.io", "kind": kind, "name": name}]);
    let provider = json!({"name": "main", "issuer": "issuer.test", "localJWKS": {"type": "Inline", "inline": jwks()}});
    let everywhere = json!({
        "targetRefs": target("Gateway", "eg"),
        "jwt": {"optional": true, "providers": [provider]},
        "cors": {"allowOrigins": SITES, "allowMethods": ["GET"]},
    });
    let mut admin = everywhere.clone();
    let alice =
        json!({"jwt": {"provider": "main", "claims": [{"name": "sub", "values": ["alice"]}]}});
    admin["targetRefs"] = target("HTTPRoute", "admin");
    admin["authorization"] =
        json!({"defaultAction": "Deny", "rules": [{"action": "Allow", "principal": alice}]});
    vec![
        resource("GatewayClass", "eg", class),
        resource("Gateway", "eg", gateway),
        example("envoy-gateway/proxy.yaml").remove(0),
        backend("v1", &versions[0]),
        backend("v2", &versions[1]),
        route(
            "canary",
            json!([to("v1", 100 - CANARY_WEIGHT), to("v2", CANARY_WEIGHT)]),
        ),
        beta,
        route("admin", json!([to("v1", 1)])),
        route("rest", json!([to("v1", 1)])),
        resource("SecurityPolicy", "everywhere", everywhere),
        resource("SecurityPolicy", "admin", admin),
    ]
}

/// Envoy fetches the module from Envoy Gateway, with certificates that are right only in a pod.
fn trust_outside_a_pod(config: &Path) -> Value {
    let file = |name| json!({"filename": config.join("certs/envoy").join(name)});
    let tls = json!({
        "validation_context": {"trusted_ca": file("ca.crt")},
        "tls_certificates": [{"certificate_chain": file("tls.crt"), "private_key": file("tls.key")}],
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
    });
    let operation = json!({"op": "replace", "path": "/transport_socket/typed_config/common_tls_context", "value": tls});
    let patch = json!({"type": "type.googleapis.com/envoy.config.cluster.v3.Cluster", "name": "wasm_cluster", "operation": operation});
    let gateway = json!({"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": "eg"});
    resource(
        "EnvoyPatchPolicy",
        "trust",
        json!({"targetRef": gateway, "type": "JSONPatch", "jsonPatches": [patch]}),
    )
}

fn find(folder: &Path, name: &str) -> Option<PathBuf> {
    let mut paths = folder.read_dir().ok()?.flatten().map(|entry| entry.path());
    paths.find_map(|path| {
        if path.ends_with(name) {
            Some(path)
        } else {
            find(&path, name)
        }
    })
}

impl Gateway {
    fn start() -> Self {
        let versions = ["v1", "v2"].map(scenarios::application);
        let (folder, registry) = (Folder::new(), Registry::start());
        let place = |name| folder.path().join(name);
        let homes = json!({"configHome": place("config"), "dataHome": place("data"), "stateHome": place("state"), "runtimeDir": place("run")});
        let settings = json!({
            "apiVersion": "gateway.envoyproxy.io/v1alpha1",
            "kind": "EnvoyGateway",
            "gateway": {"controllerName": "gateway.envoyproxy.io/gatewayclass-controller"},
            "provider": {"type": "Custom", "custom": {
                "resource": {"type": "File", "file": {"paths": [place("resources")]}},
                "infrastructure": {"type": "Host", "host": homes},
            }},
            "logging": {"level": {"default": "warn"}},
            "extensionApis": {"enableBackend": true, "enableEnvoyPatchPolicy": true},
        });
        folder.write("settings.yaml", settings.to_string());
        folder.write("resources/gateway.yaml", manifest(&resources(&versions)));
        folder.write(
            "resources/trust.yaml",
            manifest(&[trust_outside_a_pod(&place("config"))]),
        );
        let versions_used = program("envoy-gateway", &folder)
            .args(["version", "--output=json"])
            .output();
        let versions_used: Value = serde_json::from_slice(&versions_used.unwrap().stdout).unwrap();
        let image = versions_used["envoyProxyVersion"].as_str().unwrap();
        // It runs what func-e has downloaded: the version of its own image, or else that of $ENVOY_VERSION.
        for version in [image.split(['v', '@']).nth(1).unwrap(), ENVOY_VERSION] {
            let bin = place("data")
                .join("envoy-versions")
                .join(version)
                .join("bin");
            std::fs::create_dir_all(&bin).unwrap();
            let _may_be_the_same = std::os::unix::fs::symlink(envoy_path(), bin.join("envoy"));
        }
        let mut certgen = program("envoy-gateway", &folder);
        certgen
            .args(["certgen", "--local", "--config-home"])
            .arg(place("config"));
        assert!(Process::spawn(&mut certgen).wait_for_exit().success());
        let mut command = program("envoy-gateway", &folder);
        command
            .args(["server", "--config-path=settings.yaml"])
            .env("ENVOY_VERSION", ENVOY_VERSION)
            .env("TENURE_PURGE_TOKEN", PURGE_TOKEN);
        let gateway = Self {
            process: Process::spawn(&mut command),
            folder,
            plugin: registry.example("envoy-gateway/cache.yaml"),
            _registry: registry,
            _versions: versions,
        };
        scenarios::wait_until_routed(&gateway);
        gateway
    }
}

impl Deployment for Gateway {
    fn addr(&self) -> SocketAddr {
        ([127, 0, 0, 1], PORT).into()
    }

    fn admin(&self) -> SocketAddr {
        let file = find(&self.folder.path().join("run"), "admin-address.txt").unwrap();
        std::fs::read_to_string(file)
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    }

    fn host(&self) -> &str {
        HOST
    }

    fn log(&self) -> String {
        self.process.log()
    }

    fn plugin(&self) -> Value {
        self.plugin.clone()
    }

    fn apply(&self, plugin: Option<&Value>) {
        let resources = Vec::from_iter(plugin.cloned());
        self.folder
            .write("resources/cache.yaml", manifest(&resources));
    }
}

#[test]
#[ignore = "`make test-mesh` runs it"]
fn caches_behind_a_security_policy() {
    let gateway = Gateway::start();
    scenarios::answers_equal_those_with_no_plugin(&gateway, || {});
    let send = |request| Connection::open(gateway.addr()).send(request);
    send(get("/admin").header("authorization", bearer("alice"))).is_hit();
    send(request("PURGE", "/page").header("purge-token", PURGE_TOKEN)).has_status(200);
    send(get("/page")).is_stored();
    scenarios::changing_breaking_and_removing_the_plugin_fails_no_request(&gateway);
}
