//! A tier of real Envoys, each running what `tenure tier` wrote for it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use tempfile::TempDir;

use crate::harness::*;

pub struct Node {
    port: Port,
    admin: Port,
    process: Option<Process>,
}

pub struct Fleet {
    pub sidecars: Vec<Sidecar>,
    nodes: BTreeMap<String, Node>,
    topology: Value,
    folder: TempDir,
}

impl Fleet {
    /// In `topology`, each cluster's `nodes` is their number.
    pub fn start(origin: SocketAddr, sidecars: Vec<Sidecar>, mut topology: Value) -> Self {
        topology["origin"] = format!("http://{origin}").into();
        topology["sidecars"] = json!(Vec::from_iter(sidecars.iter().map(Sidecar::addr)));
        let sizes = topology["clusters"].as_object_mut().unwrap().iter_mut();
        let sizes: Vec<_> = sizes
            .map(|(name, cluster)| {
                (
                    name.clone(),
                    std::mem::replace(&mut cluster["nodes"], json!([])),
                )
            })
            .collect();
        let mut fleet = Self {
            sidecars,
            nodes: BTreeMap::new(),
            topology,
            folder: tempfile::tempdir().unwrap(),
        };
        for (cluster, size) in sizes {
            (0..size.as_u64().unwrap()).for_each(|_| fleet.add_node(&cluster));
        }
        let names: Vec<_> = fleet.nodes.keys().cloned().collect();
        fleet.restart(&Vec::from_iter(names.iter().map(String::as_str)));
        fleet
    }

    /// Adds to the topology. Nodes hear of it when they are restarted.
    pub fn add_node(&mut self, cluster: &str) {
        let node = Node {
            port: Port::reserve(),
            admin: Port::reserve(),
            process: None,
        };
        let nodes = self.topology["clusters"][cluster]["nodes"]
            .as_array_mut()
            .unwrap();
        nodes.push(json!(node.port.addr()));
        self.nodes
            .insert(format!("{cluster}-{}", nodes.len()), node);
    }

    /// Returns once every running node sees all its peers and sidecars as healthy.
    pub fn restart(&mut self, names: &[&str]) {
        std::fs::write(
            self.folder.path().join("topology"),
            self.topology.to_string(),
        )
        .unwrap();
        let mut generate = tenure();
        generate
            .current_dir(&self.folder)
            .args(["tier", "topology", "--output", ".", "--wasm"])
            .arg(wasm_path());
        let output = generate.output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        for name in names {
            let node = self.nodes.get_mut(*name).unwrap();
            node.process = None;
            let mut envoy = envoy_command();
            envoy
                .current_dir(&self.folder)
                .env("TENURE_TOKEN", SIDECAR_TOKEN);
            envoy.args([
                "--config-path",
                &format!("{name}.yaml"),
                "--config-yaml",
                &json!({"admin": {"address": address(node.admin.addr())}}).to_string(),
            ]);
            node.process = Some(Process::spawn(envoy.args([
                "--concurrency",
                "2",
                "--disable-hot-restart",
                "--log-level",
                "error",
            ])));
        }
        self.nodes.values().for_each(|node| {
            node.process
                .iter()
                .for_each(|process| process.wait_for_port(node.admin.addr()))
        });
        for name in self.nodes.keys() {
            eventually(&format!("{name} sees all as healthy"), || {
                self.admin(name, "/ready").status == 200
                    && !self
                        .admin(name, "/clusters")
                        .text()
                        .contains("failed_active_hc")
            });
        }
    }

    pub fn kill(&mut self, name: &str) {
        self.nodes.get_mut(name).unwrap().process = None;
    }

    pub fn addr(&self, name: &str) -> SocketAddr {
        self.nodes[name].port.addr()
    }

    pub fn send(&self, name: &str, request: Request) -> Response {
        Connection::open(self.addr(name)).send(request)
    }

    fn admin(&self, name: &str, target: &str) -> Response {
        Connection::open(self.nodes[name].admin.addr()).send(get(target))
    }

    /// One of the filter's metrics.
    pub fn stat(&self, name: &str, metric: &str) -> u64 {
        let page = self
            .admin(name, &format!("/stats?filter=cache.{name}.{metric}$"))
            .text();
        page.trim().rsplit(' ').next().unwrap().parse().unwrap()
    }

    pub fn total(&self, metric: &str) -> u64 {
        self.nodes.keys().map(|name| self.stat(name, metric)).sum()
    }
}

/// The nodes that a response passed, from the first to have it.
pub fn path_of(response: &Response) -> Vec<String> {
    let field = response.headers.get("cache-status").unwrap_or_default();
    field
        .split(',')
        .map(|member| member.split(';').next().unwrap().trim().to_owned())
        .collect()
}
