//! An Envoy process whose listeners and clusters come and go through watched files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::{env, fs};

use super::setup::address;
use super::{Connection, Port, Process, Setup, Value, get, json};

pub(super) const WORKERS: usize = 2;

/// The filter under test: `$TENURE_WASM`, or what `make build` wrote.
pub fn wasm_path() -> PathBuf {
    let built = || Path::new(env!("CARGO_MANIFEST_DIR")).join("dist/tenure.wasm");
    let path = env::var_os("TENURE_WASM").map_or_else(built, PathBuf::from);
    assert!(
        path.is_file(),
        "{} is missing; `make test` builds it",
        path.display()
    );
    path
}

/// Runs `$ENVOY`, or the `envoy` on the PATH.
pub fn envoy_command() -> Command {
    Command::new(env::var_os("ENVOY").unwrap_or_else(|| "envoy".into()))
}

/// The start of a bootstrap. Before 1.38, Envoy can crash if its first module comes after its workers have started.
fn base_bootstrap() -> Value {
    let output = envoy_command().arg("--version").output().unwrap();
    let version = String::from_utf8_lossy(&output.stdout);
    let minor = version
        .rsplit_once("/1.")
        .and_then(|(_, rest)| rest.split('.').next()?.parse::<u32>().ok());
    if minor.is_some_and(|minor| minor < 38) {
        serde_norway::from_str(include_str!("../../../envoy/early-wasm.yaml")).unwrap()
    } else {
        json!({})
    }
}

/// One of the two kinds of resource, each with a file that lists all of its kind.
struct Kind {
    file: &'static str,
    type_url: &'static str,
    stats: &'static str,
}

const CLUSTERS: Kind = Kind {
    file: "clusters.json",
    type_url: "type.googleapis.com/envoy.config.cluster.v3.Cluster",
    stats: "cluster_manager.cds",
};

const LISTENERS: Kind = Kind {
    file: "listeners.json",
    type_url: "type.googleapis.com/envoy.config.listener.v3.Listener",
    stats: "listener_manager.lds",
};

impl Kind {
    /// Envoy notices a file that is moved into place, not one that is written.
    fn write<'a>(&self, dir: &Path, resources: impl Iterator<Item = &'a Value>) {
        let mut by_name: BTreeMap<_, _> = resources
            .map(|value| (value["name"].as_str(), value.clone()))
            .collect();
        by_name
            .values_mut()
            .for_each(|resource| resource["@type"] = self.type_url.into());
        let draft = dir.join("draft");
        fs::write(
            &draft,
            json!({"resources": Vec::from_iter(by_name.values())}).to_string(),
        )
        .unwrap();
        fs::rename(draft, dir.join(self.file)).unwrap();
    }
}

/// What one proxy adds to an Envoy.
#[derive(Clone)]
pub(super) struct Tenant {
    pub listener: Value,
    pub clusters: Vec<Value>,
}

pub struct Envoy {
    pub process: Process,
    dir: PathBuf,
    admin: Port,
    tenants: Mutex<BTreeMap<String, Tenant>>,
}

impl Envoy {
    /// The Envoy that tests share. It ends with the test binary.
    pub(super) fn shared() -> Arc<Self> {
        static SHARED: OnceLock<(Arc<Envoy>, Port)> = OnceLock::new();
        let (envoy, _) = SHARED.get_or_init(|| {
            // Envoy keeps a compiled module only while some listener uses it.
            let envoy = Self::start(&["--drain-time-s", "10"].map(String::from));
            let port = Port::reserve();
            let setup = Setup::new(port.addr()).settings(json!({"name": "anchor"}));
            let anchor = Tenant {
                listener: setup.listener("anchor", port.addr()),
                clusters: setup.clusters,
            };
            envoy
                .set("anchor", anchor)
                .unwrap_or_else(|log| panic!("Envoy refused the filter:\n{log}"));
            (Arc::new(envoy), port)
        });
        envoy.clone()
    }

    pub(super) fn start(args: &[String]) -> Self {
        let (temporary, admin) = (tempfile::tempdir().unwrap(), Port::reserve());
        let dir = temporary.path().to_owned();
        let source = |kind: &Kind| {
            kind.write(&dir, [].iter());
            json!({"path_config_source": {"path": dir.join(kind.file)}})
        };
        let mut bootstrap = base_bootstrap();
        bootstrap["node"] = json!({"id": "test", "cluster": "test"});
        bootstrap["admin"] = json!({"address": address(admin.addr())});
        bootstrap["dynamic_resources"] =
            json!({"cds_config": source(&CLUSTERS), "lds_config": source(&LISTENERS)});
        let mut command = envoy_command();
        command
            .args([
                "--config-yaml",
                &bootstrap.to_string(),
                "--concurrency",
                &WORKERS.to_string(),
            ])
            .args(["--disable-hot-restart", "--drain-strategy", "immediate"])
            .args(["--log-level", "warn"])
            .args(args);
        // The time that Envoy takes to compile a new module is counted against the old one's drain.
        if !args.iter().any(|arg| arg == "--drain-time-s") {
            command.args(["--drain-time-s", "60"]);
        }
        let process = Process::spawn_with(temporary, &mut command);
        process.wait_for_port(admin.addr());
        let envoy = Self {
            process,
            dir,
            admin,
            tenants: Mutex::default(),
        };
        envoy.wait_for_stat("listener_manager.workers_started", 1);
        envoy
    }

    /// The text of an admin page.
    pub fn admin(&self, target: &str) -> String {
        Connection::open(self.admin.addr())
            .send(get(target))
            .has_status(200)
            .text()
    }

    /// The counters and gauges whose names start with `prefix`, by the rest of their names.
    pub fn stats(&self, prefix: &str) -> BTreeMap<String, u64> {
        self.read_stats(prefix, "")
    }

    /// Like [`Self::stats`], without those that were never set. Envoy never frees a filter's metrics,
    /// and searching them all at each poll would keep its main thread busy.
    pub(super) fn used_stats(&self, prefix: &str) -> BTreeMap<String, u64> {
        self.read_stats(prefix, "&usedonly")
    }

    fn read_stats(&self, prefix: &str, options: &str) -> BTreeMap<String, u64> {
        let pattern: String = prefix
            .chars()
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '.' })
            .collect();
        let page = self.admin(&format!("/stats?filter=%5E{pattern}{options}"));
        let pairs = page
            .lines()
            .filter_map(|line| line.strip_prefix(prefix)?.rsplit_once(": "));
        pairs
            .filter_map(|(name, value)| Some((name.to_owned(), value.parse().ok()?)))
            .collect()
    }

    pub(super) fn stat(&self, name: &str) -> u64 {
        self.used_stats(name).remove("").unwrap_or(0)
    }

    #[track_caller]
    pub fn wait_for_stat(&self, name: &str, at_least: u64) {
        self.process
            .wait_until(&format!("{name} reaches {at_least}"), || {
                self.stat(name) >= at_least
            });
    }

    /// Adds or replaces a tenant, and waits until every worker has it. An error is what Envoy logged as it refused.
    pub(super) fn set(&self, name: &str, tenant: Tenant) -> Result<(), String> {
        const CREATED: &str = "listener_manager.listener_create_success";
        let mut tenants = self.tenants.lock().unwrap_or_else(PoisonError::into_inner);
        let mut wanted = tenants.clone();
        wanted.insert(name.into(), tenant.clone());
        let unchanged = tenants
            .get(name)
            .is_some_and(|old| old.listener == tenant.listener);
        let created = self.stat(CREATED) + if unchanged { 0 } else { WORKERS as u64 };
        self.publish(
            &CLUSTERS,
            wanted.values().flat_map(|tenant| &tenant.clusters),
        )?;
        self.publish(&LISTENERS, wanted.values().map(|tenant| &tenant.listener))?;
        self.wait_for_stat(CREATED, created);
        *tenants = wanted;
        Ok(())
    }

    /// Envoy hears of it with the next tenant's arrival, which saves an update.
    pub(super) fn remove(&self, name: &str) {
        self.tenants
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .remove(name);
    }

    fn publish<'a>(
        &self,
        kind: &Kind,
        resources: impl Iterator<Item = &'a Value>,
    ) -> Result<(), String> {
        let outcomes = || {
            let stats = self.used_stats(&format!("{}.update_", kind.stats));
            let count = |name| stats.get(name).copied().unwrap_or(0);
            (count("success"), count("rejected") + count("failure"))
        };
        let (before, logged) = (outcomes(), self.process.log().len());
        kind.write(&self.dir, resources);
        let mut after = before;
        self.process
            .wait_until("Envoy has read its configuration", || {
                after = outcomes();
                after != before
            });
        if after.1 == before.1 {
            Ok(())
        } else {
            Err(self.process.log().split_off(logged))
        }
    }
}
