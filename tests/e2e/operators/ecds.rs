//! Envoy as Istio configures it: plugins delivered by ECDS with no `vm_id`, a new VM for each change, and Istio's
//! rules for statistics.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::harness::*;

pub const EXTENSIONS: &str = "type.googleapis.com/envoy.extensions";
const CLUSTER: &str = "outbound|80||catalog.shop.svc.cluster.local";
pub const BUFFER_LIMIT: usize = 32 * 1024;

pub struct Plugin {
    pub module: PathBuf,
    pub failure_policy: &'static str,
}

/// One Envoy with two listeners, each with a plugin of its own.
pub struct Mesh {
    plugin: Plugin,
    pub process: Process,
    folder: Folder,
    ports: [Port; 2],
    admin: Port,
    version: AtomicU64,
}

/// Istio puts the resource's version into the VM's environment, so that each change makes a new VM.
fn write_plugin(plugin: &Plugin, folder: &Folder, index: usize, settings: &Value, version: u64) {
    let mut filter = Setup::tenure_filter(settings)["typed_config"].take();
    filter["config"]["name"] = format!("shop.tenure-{index}").into();
    filter["config"]["failure_policy"] = plugin.failure_policy.into();
    filter["config"]["vm_config"]["code"]["local"]["filename"] = json!(plugin.module);
    filter["config"]["vm_config"]["environment_variables"] =
        json!({"key_values": {"ISTIO_META_WASM_PLUGIN_RESOURCE_VERSION": version.to_string()}});
    let resource = json!({
        "@type": "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig",
        "name": format!("plugin-{index}"),
        "typed_config": filter,
    });
    let update = json!({"version_info": version.to_string(), "resources": [resource]});
    folder.write(&format!("plugin-{index}.json"), update.to_string());
}

fn listener(folder: &Folder, index: usize, port: &Port) -> Value {
    let plugin = json!({"name": format!("plugin-{index}"), "config_discovery": {
        "config_source": {"path_config_source": {"path": folder.path().join(format!("plugin-{index}.json"))}},
        "type_urls": [format!("{EXTENSIONS}.filters.http.wasm.v3.Wasm")],
    }});
    let router = json!({"name": "router", "typed_config": {"@type": format!("{EXTENSIONS}.filters.http.router.v3.Router")}});
    let route = json!({"name": "default", "match": {"prefix": "/"}, "route": {"cluster": CLUSTER, "timeout": "0s"}});
    json!({
        "address": address(port.addr()),
        "enable_reuse_port": false,
        "connection_balance_config": {"exact_balance": {}},
        "per_connection_buffer_limit_bytes": BUFFER_LIMIT,
        "filter_chains": [{"filters": [{"name": "http", "typed_config": {
            "@type": format!("{EXTENSIONS}.filters.network.http_connection_manager.v3.HttpConnectionManager"),
            "stat_prefix": "outbound_0.0.0.0_80",
            "normalize_path": true,
            "http_protocol_options": {"enable_trailers": true},
            "http_filters": [plugin, router],
            "route_config": {"virtual_hosts": [{"name": "catalog:80", "domains": ["*"], "routes": [route]}]},
        }}]}],
    })
}

impl Mesh {
    pub fn start(origin: &Origin, settings: [Value; 2]) -> Self {
        let plugin = Plugin {
            module: wasm_path(),
            failure_policy: "FAIL_OPEN",
        };
        Self::start_with(plugin, origin, settings)
    }

    pub fn start_with(plugin: Plugin, origin: &Origin, settings: [Value; 2]) -> Self {
        let (folder, ports, admin) = (
            Folder::new(),
            [Port::reserve(), Port::reserve()],
            Port::reserve(),
        );
        let listeners = [0, 1].map(|index| {
            write_plugin(&plugin, &folder, index, &settings[index], index as u64);
            listener(&folder, index, &ports[index])
        });
        let tags = [
            ("cache", r"(cache\.(.+?)\.)"),
            ("component", r"(component\.(.+?)\.)"),
            ("tag", r"(tag\.(.+?);\.)"),
            ("wasm_filter", r"(wasm_filter\.(.+?)\.)"),
            ("response_code", r"_rq(_(\d{3}))$"),
        ];
        let bootstrap = json!({
            "node": {"id": "sidecar", "cluster": "storefront.shop"},
            "admin": {"address": address(admin.addr())},
            "stats_config": {
                "use_all_default_tags": false,
                "stats_tags": tags.map(|(name, regex)| json!({"tag_name": name, "regex": regex})),
                // Istio keeps the first two; the third tells this test that an update is in.
                "stats_matcher": {"inclusion_list": {"patterns": [
                    {"prefix": "wasm"}, {"prefix": "listener_manager"}, {"prefix": "extension_config_discovery"},
                ]}},
            },
            "static_resources": {"listeners": listeners, "clusters": [{
                "name": CLUSTER,
                "per_connection_buffer_limit_bytes": BUFFER_LIMIT,
                "load_assignment": load_assignment(CLUSTER, &[origin.addr()]),
            }]},
        });
        let mut envoy = envoy_command();
        envoy.args([
            "--disable-hot-restart",
            "--concurrency",
            "2",
            "--log-level",
            "warn",
        ]);
        let process = Process::spawn(envoy.args(["--config-yaml", &bootstrap.to_string()]));
        process.wait_for_port(admin.addr());
        let mesh = Self {
            plugin,
            process,
            folder,
            ports,
            admin,
            version: 2.into(),
        };
        mesh.wait_for_line("/stats", "listener_manager.workers_started: 1");
        mesh
    }

    fn page(&self, target: &str) -> String {
        Connection::open(self.admin.addr()).send(get(target)).text()
    }

    #[track_caller]
    pub fn wait_for_line(&self, target: &str, line: &str) {
        self.process.wait_until(line, || {
            self.page(target).lines().any(|found| found == line)
        });
    }

    pub fn stat(&self, name: &str) -> u64 {
        let page = self.page("/stats");
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value
            .unwrap_or_else(|| panic!("no {name} in:\n{page}"))
            .parse()
            .unwrap()
    }

    pub fn connect(&self, index: usize) -> Connection {
        Connection::open(self.ports[index].addr())
    }

    pub fn get(&self, index: usize, target: &str) -> Response {
        self.connect(index).send(get(target))
    }

    pub fn update(&self, index: usize, settings: Value) {
        let reloads =
            format!("extension_config_discovery.http_filter.plugin-{index}.config_reload");
        let before = self.stat(&reloads);
        write_plugin(
            &self.plugin,
            &self.folder,
            index,
            &settings,
            self.version.fetch_add(1, Ordering::Relaxed),
        );
        self.process
            .wait_until("the update is in", || self.stat(&reloads) > before);
    }
}
