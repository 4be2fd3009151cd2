//! pilot-agent, and the Envoy that it runs.

use std::net::{IpAddr, SocketAddr};

use super::istiod::Istiod;
use crate::harness::*;
use crate::mesh::{envoy_path, page, program, programs};

pub struct Pod {
    pub process: Process,
    admin: Port,
    _folder: Folder,
}

pub struct Spec<'a> {
    /// `router` or `sidecar`.
    pub kind: &'a str,
    pub namespace: &'a str,
    pub labels: Value,
    pub ip: IpAddr,
    pub certificates: &'a Certificates,
    pub environment: &'a [(&'a str, &'a str)],
}

/// Istio's template of Envoy's bootstrap if it is with the programs, or else the least that does.
fn bootstrap(admin: SocketAddr) -> String {
    if let Ok(template) = std::fs::read_to_string(programs().join("envoy_bootstrap_tmpl.json")) {
        return template;
    }
    let agent = |name: &str, path: &str| {
        let endpoint = json!({"endpoint": {"address": {"pipe": {"path": path}}}});
        json!({
            "name": name,
            "http2_protocol_options": {},
            "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]},
        })
    };
    let ads = json!({"ads": {}, "initial_fetch_timeout": "0s"});
    let bootstrap = json!({
        "node": {"id": "{{ .nodeID }}", "cluster": "{{ .cluster }}", "metadata": "METADATA"},
        "admin": {"address": address(admin)},
        "stats_config": {"stats_tags": [{"tag_name": "cache", "regex": r"(cache\.(.+?)\.)"}]},
        "dynamic_resources": {"lds_config": ads, "cds_config": ads, "ads_config": {
            "api_type": "{{ .xds_type }}",
            "grpc_services": [{"envoy_grpc": {"cluster_name": "xds-grpc"}}],
        }},
        "static_resources": {"clusters": [
            agent("xds-grpc", "{{ .config.ConfigPath }}/XDS"),
            agent("sds-grpc", "var/run/secrets/workload-spiffe-uds/socket"),
        ]},
    });
    bootstrap
        .to_string()
        .replace("\"METADATA\"", "{{ .meta_json_str }}")
}

impl Pod {
    pub fn start(istiod: &Istiod, spec: Spec) -> Self {
        let folder = Folder::new();
        let [admin, status, health, prometheus] = [(); 4].map(|()| Port::reserve());
        // Envoy's own listeners could not share a reserved port.
        let [status, health, prometheus] =
            [status, health, prometheus].map(|port| port.addr().port());
        for (name, file) in [
            ("root-cert", "ca.crt"),
            ("cert-chain", "tls.crt"),
            ("key", "tls.key"),
        ] {
            let pem = std::fs::read(spec.certificates.path(file)).unwrap();
            folder.write(&format!("etc/certs/{name}.pem"), pem);
        }
        let config = json!({
            "discoveryAddress": istiod.addr(),
            "controlPlaneAuthPolicy": "NONE",
            "binaryPath": envoy_path(),
            "proxyBootstrapTemplatePath": folder.write("bootstrap.json", bootstrap(admin.addr())),
            "proxyAdminPort": admin.addr().port(),
            "statusPort": status,
            "concurrency": 2,
        });
        let mut command = program("pilot-agent", &folder);
        command
            .args(["proxy", spec.kind])
            .arg(format!("--domain={}.svc.cluster.local", spec.namespace))
            .env("PROXY_CONFIG", config.to_string())
            .env("POD_NAME", spec.ip.to_string().replace('.', "-"))
            .env("POD_NAMESPACE", spec.namespace)
            .env("INSTANCE_IP", spec.ip.to_string())
            .env("ISTIO_METAJSON_LABELS", spec.labels.to_string())
            .env("ISTIO_META_INTERCEPTION_MODE", "NONE")
            .env("FILE_MOUNTED_CERTS", "true")
            .env("ENVOY_STATUS_PORT", health.to_string())
            .env("ENVOY_PROMETHEUS_PORT", prometheus.to_string())
            .envs(spec.environment.iter().copied());
        let process = Process::spawn(&mut command);
        process.wait_until("Envoy is ready", || page(admin.addr(), "/ready").is_some());
        Self {
            process,
            admin,
            _folder: folder,
        }
    }

    pub fn admin(&self) -> SocketAddr {
        self.admin.addr()
    }
}
