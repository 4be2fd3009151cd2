//! The Helm chart, for `make test-chart`.

use std::process::Command;

use crate::harness::*;
use crate::operators::run;

/// `helm ACTION` for a release in the examples' namespace, with these files of `tests/chart`.
fn helm(action: &str, values: &[&str]) -> Command {
    let mut command = Command::new("helm");
    command.args([action, "tenure", "charts/tenure", "--namespace=shop"]);
    command.args(
        values
            .iter()
            .map(|name| format!("--values=tests/chart/{name}.yaml")),
    );
    command.current_dir(checkout());
    command
}

fn rendered(command: &mut Command) -> Vec<Value> {
    documents(&run(command).exits(0).text)
}

fn all<'a>(resources: &'a [Value], kind: &Value) -> Vec<&'a Value> {
    Vec::from_iter(
        resources
            .iter()
            .filter(|resource| resource["kind"] == *kind),
    )
}

#[test]
#[ignore = "`make test-chart` runs it"]
fn it_makes_the_plugins_that_the_control_planes_are_tested_with() {
    for (kind, folder) in [
        ("TrafficExtension", "istio"),
        ("WasmPlugin", "istio/wasmplugin"),
    ] {
        let made =
            rendered(helm("template", &["examples"]).arg(format!("--set=istio.kind={kind}")));
        let files = ["gateway", "client-sidecar", "origin-sidecar"]
            .map(|name| format!("{folder}/{name}.yaml"));
        let others = ["envoy-gateway/cache.yaml", "envoy-gateway/proxy.yaml"];
        for file in files.iter().map(String::as_str).chain(others) {
            let mut expected = example(file).remove(0);
            // How the Envoy pods are run is the operator's to say.
            expected["spec"].as_object_mut().unwrap().remove("provider");
            let is_same = |resource: &&Value| {
                resource["spec"] == expected["spec"]
                    && resource["metadata"]["namespace"] == expected["metadata"]["namespace"]
            };
            assert!(
                all(&made, &expected["kind"]).iter().any(is_same),
                "{file} is not in {}",
                manifest(&made)
            );
        }
    }
}

#[test]
#[ignore = "`make test-chart` runs it"]
fn tenure_accepts_its_settings() {
    // Two of the options leave out mergeBackends.
    for (values, warnings) in [("examples", 0), ("options", 2)] {
        let (made, folder) = (rendered(&mut helm("template", &[values])), Folder::new());
        let checked = run(tenure()
            .arg("check")
            .arg(folder.write("all.yaml", manifest(&made))));
        assert_eq!(
            checked.exits(0).text.matches("warning").count(),
            warnings,
            "{}",
            checked.text
        );
        checked.says("ConfigMap/tenure: ok");
    }
}

#[test]
#[ignore = "`make test-chart` runs it"]
fn its_options_reach_the_resources() {
    let made = rendered(helm("template", &["options"]).arg("--set=sidecar.settings=null"));
    let named = |name: &str| {
        made.iter()
            .find(|resource| resource["metadata"]["name"] == name)
            .unwrap()
    };
    assert_eq!(
        named("tenure-orders")["spec"]["match"],
        json!([{"mode": "SERVER"}])
    );
    assert_eq!(named("tenure-legacy")["spec"]["match"], Value::Null);
    for part in ["870400MiB", "TENURE_SENTINEL_PASSWORD"] {
        assert!(manifest(&made).contains(part), "{part}");
    }
}

#[test]
#[ignore = "`make test-chart` runs it"]
fn it_refuses_values_that_would_break_a_promise_or_leak_a_password() {
    for (value, cause) in [
        ("sidecar.replicas=2", "needs redis.url"),
        ("sidecar.replica=2", "replica"),
        ("sidecar.enabled=false", "needs the sidecar"),
        ("sidecar.settings.token=a", "the chart's to set"),
        ("redis.url=redis://:secret@redis", "redis.passwordSecret"),
        (
            "redis.url=redis://me@corp:a/b@redis",
            "redis.passwordSecret",
        ),
        ("redis.url=redis://secret@redis", "redis.passwordSecret"),
        ("sidecar.podLabels.inject=false", "string"),
        ("filter.image=oci://registry/filter", "pattern"),
        ("filter.image=registry:5000/filter:2", "pattern"),
        (
            "envoyGateway.caches.more.gateway=eg,envoyGateway.caches.more.namespace=default",
            "two caches",
        ),
        (
            "istio.caches.gateway.settings.sidecar=a",
            "the chart's to set",
        ),
        ("redis.tlsSecret=tls", "rediss"),
        ("istio.caches.storefront.sidecar=false", "uses leases"),
        ("istio.caches.gateway.settings.role=origin", "istio.origins"),
        ("istio.caches.everywhere.namespace=shop", "selector"),
    ] {
        run(helm("template", &["examples"]).args(["--set", value]))
            .exits(1)
            .says(cause);
    }
}

/// A real API server, with no nodes.
struct Kubernetes {
    folder: Folder,
    _processes: [Process; 2],
}

impl Kubernetes {
    fn start() -> Self {
        let (folder, certificates) = (Folder::new(), Certificates::new("localhost"));
        let [clients, peers, api] = [(); 3].map(|()| Port::reserve().addr());
        let etcd = Process::spawn(Command::new("etcd").current_dir(folder.path()).args([
            format!("--listen-client-urls=http://{clients}"),
            format!("--advertise-client-urls=http://{clients}"),
            format!("--listen-peer-urls=http://{peers}"),
        ]));
        etcd.wait_for_port(clients);
        let [ca, certificate, key] =
            ["ca.crt", "tls.crt", "tls.key"].map(|name| certificates.path(name));
        folder.write("tokens.csv", "token,admin,1,system:masters");
        let server = Process::spawn(
            Command::new("kube-apiserver")
                .current_dir(folder.path())
                .args([
                    "--bind-address=127.0.0.1",
                    "--advertise-address=10.0.0.1",
                    "--token-auth-file=tokens.csv",
                ])
                .args([
                    "--service-account-issuer=test",
                    "--service-cluster-ip-range=10.1.0.0/24",
                ])
                .args([
                    "--service-account-key-file",
                    &certificate,
                    "--service-account-signing-key-file",
                    &key,
                ])
                .args([
                    "--tls-cert-file",
                    &certificate,
                    "--tls-private-key-file",
                    &key,
                ])
                .args([
                    format!("--etcd-servers=http://{clients}"),
                    format!("--secure-port={}", api.port()),
                ]),
        );
        let ca = folder.write("ca.crt", std::fs::read(ca).unwrap());
        let kubeconfig = json!({
            "clusters": [{"name": "test", "cluster": {"server": format!("https://localhost:{}", api.port()), "certificate-authority": ca}}],
            "users": [{"name": "test", "user": {"token": "token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        });
        folder.write("kubeconfig", kubeconfig.to_string());
        let kubernetes = Self {
            folder,
            _processes: [server, etcd],
        };
        eventually("the API server is ready", || {
            kubernetes
                .kubectl("get namespace default")
                .output()
                .unwrap()
                .status
                .success()
        });
        for command in [
            "create namespace shop",
            "create namespace istio-system",
            "label namespace shop pod-security.kubernetes.io/warn=restricted",
        ] {
            run(&mut kubernetes.kubectl(command)).exits(0);
        }
        kubernetes
    }

    fn aim(&self, mut command: Command) -> Command {
        command.env("KUBECONFIG", self.folder.path().join("kubeconfig"));
        command.env("HOME", self.folder.path());
        command
    }

    fn kubectl(&self, arguments: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.args(arguments.split(' ')).current_dir(checkout());
        self.aim(command)
    }

    fn token(&self, namespace: &str) -> String {
        let mut command =
            self.kubectl("get secret tenure --output=jsonpath={.data.token} --namespace");
        run(command.arg(namespace)).exits(0).text.clone()
    }
}

#[test]
#[ignore = "`make test-chart` runs it"]
fn kubernetes_accepts_it_and_the_examples_and_an_upgrade_keeps_the_token() {
    let kubernetes = Kubernetes::start();
    let crds = std::env::var("CRDS")
        .ok()
        .filter(|folder| !folder.is_empty());
    let strictly = "apply --dry-run=server --validate=strict --warnings-as-errors --filename";
    let mut bare = helm("template", &["options"]);
    bare.args([
        "--show-only=templates/sidecar.yaml",
        "--show-only=templates/token.yaml",
    ]);
    let file = kubernetes
        .folder
        .write("all.yaml", manifest(&rendered(&mut bare)));
    run(kubernetes.kubectl(strictly).arg(file))
        .exits(0)
        .says("statefulset");
    run(kubernetes
        .kubectl(strictly)
        .arg("examples/istio/sidecar.yaml"))
    .exits(0);
    run(&mut kubernetes.aim(helm("install", &[])))
        .exits(0)
        .says("No proxy has a cache");
    let token = kubernetes.token("shop");
    run(kubernetes
        .aim(helm("upgrade", &[]))
        .arg("--set=sidecar.tag=0.2.0"))
    .exits(0);
    assert_eq!(kubernetes.token("shop"), token);

    let Some(crds) = crds else {
        return println!(
            "SKIPPED: the plugins' schemas, since CRDS names no folder of their definitions"
        );
    };
    run(kubernetes
        .kubectl("create --recursive --filename")
        .arg(crds))
    .exits(0);
    run(&mut kubernetes.kubectl("wait crd --all --for=condition=established")).exits(0);
    for values in ["examples", "options"] {
        let made = rendered(helm("template", &[values]).args([
            "--show-only=templates/istio.yaml",
            "--show-only=templates/envoy-gateway.yaml",
        ]));
        run(kubernetes
            .kubectl(strictly)
            .arg(kubernetes.folder.write("all.yaml", manifest(&made))))
        .exits(0);
    }
    for path in [
        "istio/gateway.yaml",
        "istio/client-sidecar.yaml",
        "istio/origin-sidecar.yaml",
        "istio/wasmplugin",
        "envoy-gateway",
    ] {
        run(kubernetes.kubectl(strictly).arg(format!("examples/{path}"))).exits(0);
    }
    let elsewhere = ["--set=istio.caches.gateway.sidecar=true"];
    run(kubernetes
        .aim(helm("upgrade", &["examples"]))
        .args(elsewhere))
    .exits(0)
    .says("patch deployment");
    assert_eq!(kubernetes.token("istio-system"), token);
    run(kubernetes
        .aim(Command::new("helm"))
        .args(["uninstall", "tenure", "--namespace=shop"]))
    .exits(0);
    run(&mut kubernetes.aim(helm("install", &[]))).exits(0);
    assert_eq!(kubernetes.token("shop"), token);
}
