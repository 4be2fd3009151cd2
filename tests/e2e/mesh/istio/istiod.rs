//! istiod, with no certificate authority.

use std::net::SocketAddr;

use super::kubernetes::Kubernetes;
use crate::harness::*;
use crate::mesh::{page, program};

pub struct Istiod {
    _process: Process,
    _folder: Folder,
    xds: Port,
    kubernetes: Kubernetes,
}

impl Istiod {
    pub fn start(resources: &[Value]) -> Self {
        let (folder, kubernetes) = (Folder::new(), Kubernetes::start(resources));
        let [xds, http] = [Port::reserve(), Port::reserve()];
        // Metrics, metadata exchange and the ALPN filter need Istio's own build of Envoy.
        folder.write("mesh.yaml", "defaultProviders: {metrics: []}");
        let cluster =
            json!({"name": "test", "cluster": {"server": format!("http://{}", kubernetes.addr())}});
        let context = json!({"name": "test", "context": {"cluster": "test"}});
        let kubeconfig =
            json!({"clusters": [cluster], "contexts": [context], "current-context": "test"});
        folder.write("kubeconfig", kubeconfig.to_string());
        let mut command = program("pilot-discovery", &folder);
        command
            .args([
                "discovery",
                "--meshConfig=mesh.yaml",
                "--kubeconfig=kubeconfig",
            ])
            .args([
                "--secureGRPCAddr=",
                "--httpsAddr=",
                "--monitoringAddr=",
                "--ctrlz_port=0",
            ])
            .arg(format!("--grpcAddr={}", xds.addr()))
            .arg(format!("--httpAddr={}", http.addr()))
            .env("PILOT_CERT_PROVIDER", "none");
        for feature in [
            "XDS_AUTH",
            "ENABLE_CA_SERVER",
            "INJECT_ENABLED",
            "ENABLE_LEADER_ELECTION",
            "PILOT_ENABLE_METADATA_EXCHANGE",
            "PILOT_ENABLE_ALPN_FILTER",
        ] {
            command.env(feature, "false");
        }
        let process = Process::spawn(&mut command);
        process.wait_until("istiod is ready", || page(http.addr(), "/ready").is_some());
        Self {
            _process: process,
            _folder: folder,
            xds,
            kubernetes,
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.xds.addr()
    }

    pub fn apply(&self, resource: &Value) {
        self.kubernetes.report("MODIFIED", resource);
    }

    /// Puts `successor` in the place of `resource`, or deletes that if there is none.
    pub fn replace(&self, resource: &Value, successor: Option<&Value>) {
        match successor {
            Some(successor) => self.apply(successor),
            None => self.kubernetes.report("DELETED", resource),
        }
    }
}
