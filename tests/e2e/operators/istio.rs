//! Envoy as Istio configures it: plugins delivered by ECDS with no `vm_id`, a new VM for each change, Istio's rules
//! for statistics and its order of filters.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::Folder;
use crate::harness::*;

const EXTENSIONS: &str = "type.googleapis.com/envoy.extensions";
const CLUSTER: &str = "outbound|80||catalog.shop.svc.cluster.local";
const BUFFER_LIMIT: usize = 32 * 1024;
const OBJECT_SIZE: usize = 10_000;

/// One Envoy with two listeners, each with a plugin of its own.
struct Mesh {
    process: Process,
    folder: Folder,
    ports: [Port; 2],
    admin: Port,
    version: AtomicU64,
}

/// Istio puts the resource's version into the VM's environment, so that each change makes a new VM.
fn write_plugin(folder: &Folder, index: usize, settings: &Value, version: u64) {
    let mut filter = Setup::tenure_filter(settings)["typed_config"].take();
    filter["config"]["name"] = format!("shop.tenure-{index}").into();
    filter["config"]["failure_policy"] = "FAIL_OPEN".into();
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
            "http_filters": [plugin, router],
            "route_config": {"virtual_hosts": [{"name": "catalog:80", "domains": ["*"], "routes": [route]}]},
        }}]}],
    })
}

impl Mesh {
    fn start(origin: &Origin, settings: [Value; 2]) -> Self {
        let (folder, ports, admin) = (
            Folder::new(),
            [Port::reserve(), Port::reserve()],
            Port::reserve(),
        );
        let listeners = [0, 1].map(|index| {
            write_plugin(&folder, index, &settings[index], index as u64);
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
                "load_assignment": {
                    "cluster_name": CLUSTER,
                    "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(origin.addr())}}]}],
                },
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
    fn wait_for_line(&self, target: &str, line: &str) {
        self.process.wait_until(line, || {
            self.page(target).lines().any(|found| found == line)
        });
    }

    fn stat(&self, name: &str) -> u64 {
        let page = self.page("/stats");
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value
            .unwrap_or_else(|| panic!("no {name} in:\n{page}"))
            .parse()
            .unwrap()
    }

    fn connect(&self, index: usize) -> Connection {
        Connection::open(self.ports[index].addr())
    }

    fn get(&self, index: usize, target: &str) -> Response {
        self.connect(index).send(get(target))
    }

    fn update(&self, index: usize, settings: Value) {
        let reloads =
            format!("extension_config_discovery.http_filter.plugin-{index}.config_reload");
        let before = self.stat(&reloads);
        write_plugin(
            &self.folder,
            index,
            &settings,
            self.version.fetch_add(1, Ordering::Relaxed),
        );
        self.process
            .wait_until("the update is in", || self.stat(&reloads) > before);
    }
}

/// Each `/N` has a body of its own.
fn numbered_origin() -> Origin {
    let origin = Origin::start();
    origin.handle(|request| Reply::fresh(noise(request.path()[1..].parse().unwrap(), OBJECT_SIZE)));
    origin
}

#[test]
fn two_plugins_in_one_process_keep_to_themselves() {
    let origin = numbered_origin();
    let mesh = Mesh::start(
        &origin,
        [
            json!({"name": "edge-cache", "capacity": "8MiB", "purge_token": "one"}),
            json!({"name": "component", "capacity": "256KiB", "policy": "lru", "set_cookie": "strip", "purge_token": "two"}),
        ],
    );
    origin.on("/large", Reply::fresh(noise(0, 32 * BUFFER_LIMIT)));
    origin.on("/cookie", Reply::fresh("x").header("set-cookie", "a=b"));

    mesh.get(0, "/large").is_stored();
    mesh.get(0, "/1").is_stored();
    mesh.get(1, "/1").is_stored();
    mesh.get(0, "/cookie").is_not_stored();
    mesh.get(1, "/cookie").is_stored();

    let purge = |index, token| {
        mesh.connect(index)
            .send(request("PURGE", "/1").header("authorization", token))
    };
    assert_ne!(purge(1, "Bearer one").status, 200);
    purge(1, "Bearer two").has_status(200);
    mesh.get(1, "/1").is_stored();
    for number in 2..100 {
        mesh.get(1, &format!("/{number}"));
    }
    mesh.get(0, "/1").is_hit().has_body(noise(1, OBJECT_SIZE));
    mesh.get(0, "/large")
        .is_hit()
        .has_body(noise(0, 32 * BUFFER_LIMIT));

    // Istio's rules lift the name into a label, even a name that those rules themselves look for.
    for line in [
        r#"tenure_hits{cache="edge-cache"} 2"#,
        r#"tenure_evictions{cache="edge-cache"} 0"#,
        r#"tenure_hits{cache="component"} 0"#,
    ] {
        mesh.wait_for_line("/stats/prometheus", line);
    }
    assert!(mesh.stat("wasmcustom.tenure.cache.component.evictions") > 0);
}

/// Ends the load even when the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn a_settings_change_under_load_fails_no_request_and_keeps_what_fits() {
    const HOT: u64 = 20;
    const ALL: u64 = 300;
    let origin = numbered_origin();
    let settings =
        |capacity, policy| json!({"name": "shop", "capacity": capacity, "policy": policy});
    let mesh = Mesh::start(
        &origin,
        [settings("8MiB", "gdsp"), json!({"name": "other"})],
    );
    let ask = |connection: &mut Connection, number: u64| {
        let response = connection.send(get(&format!("/{number}")));
        response
            .has_status(200)
            .has_body(noise(number, OBJECT_SIZE));
        response.check(response.headers.has("cache-status"), "that the filter ran");
        response
    };
    let hits = |numbers: std::ops::Range<u64>| {
        let only_if_cached =
            |number| get(&format!("/{number}")).header("cache-control", "only-if-cached");
        let mut connection = mesh.connect(0);
        numbers
            .filter(|&number| connection.send(only_if_cached(number)).hit())
            .count() as u64
    };
    let mut filling = mesh.connect(0);
    for number in 0..ALL {
        ask(&mut filling, number).is_stored();
    }

    let (stop, answered) = (AtomicBool::new(false), AtomicU64::new(0));
    let load = || {
        let mut connection = mesh.connect(0);
        for number in (0..HOT)
            .cycle()
            .take_while(|_| !stop.load(Ordering::Relaxed))
        {
            ask(&mut connection, number);
            answered.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    };
    let change = |settings| {
        mesh.update(0, settings);
        let before = answered.load(Ordering::Relaxed);
        eventually("the load goes on", || {
            answered.load(Ordering::Relaxed) > before + 8 * HOT
        });
    };
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for _ in 0..4 {
            scope.spawn(load);
        }
        change(settings("8MiB", "slru"));
        assert_eq!(hits(0..ALL), ALL, "another policy lost objects");

        change(settings("1MiB", "slru"));
        eventually("the cache has shrunk", || {
            mesh.stat("wasmcustom.tenure.cache.shop.stored_bytes") <= 1 << 20
        });
        let kept = hits(0..ALL);
        assert!(
            (70..=104).contains(&kept),
            "{kept} objects of {OBJECT_SIZE} bytes are in 1 MiB"
        );
    });
}

/// Istio's CORS filter comes after every plugin, so what it adds for one Origin is stored, with no Vary.
#[test]
fn cors_after_the_cache_answers_each_origin_with_its_own() {
    let origin = Origin::start();
    origin.on("/page", Reply::fresh("x"));
    let cors = format!("{EXTENSIONS}.filters.http.cors.v3");
    let cache = Setup::new(origin.addr())
        .filter_after(json!({"name": "cors", "typed_config": {"@type": format!("{cors}.Cors")}}))
        .route(json!({
            "match": {"prefix": "/"},
            "route": {"cluster": cluster_name(origin.addr())},

            "typed_per_filter_config": {"cors": {
                "@type": format!("{cors}.CorsPolicy"),
                "allow_origin_string_match": [{"suffix": ".test"}],
            }},
        }))
        .start();
    cache
        .get("/page")
        .is_stored()
        .lacks_header("access-control-allow-origin");
    for hit in [false, true] {
        for site in ["https://a.test", "https://b.test"] {
            let response = cache.send(get("/page").header("origin", site));
            response
                .has_header("access-control-allow-origin", site)
                .check(response.hit() == hit, "a miss, then a hit");
        }
    }
}
