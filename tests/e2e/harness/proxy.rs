//! A running listener with the filter: what a test sends its requests to.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::envoy::{Tenant, WORKERS};
use super::process::show_log;
use super::{
    Connection, Envoy, Http2, Port, Request, Response, Setup, Value, cluster_name, eventually, get,
    json,
};

/// What Envoy logs when a VM panics or traps.
const VM_FAILURES: [&str; 3] = ["panicked at", "Function: proxy_", "Uncaught RuntimeError"];

/// Dropping it fails the test if a VM failed meanwhile.
pub struct Proxy {
    envoy: Arc<Envoy>,
    /// Names the listener and its statistics, and in the shared Envoy the cache.
    id: String,
    setup: Mutex<Setup>,
    port: Port,
    log_start: usize,
    /// One idle connection for each worker; the first is used next.
    connections: Mutex<Vec<Connection>>,
}

impl Proxy {
    #[track_caller]
    pub(super) fn launch(setup: Setup, port: Port) -> Self {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let envoy = match &setup.own_envoy {
            Some(args) => Arc::new(Envoy::start(args)),
            None => Envoy::shared(),
        };
        let proxy = Self {
            id: format!("t{}", STARTED.fetch_add(1, Ordering::Relaxed)),
            log_start: envoy.process.log().len(),
            envoy,
            setup: Mutex::new(setup.clone()),
            port,
            connections: Mutex::default(),
        };
        assert!(
            proxy.reconfigure(setup).is_ok(),
            "Envoy refused the configuration"
        );
        proxy
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// Other tests use it too, unless this one asked for [`Setup::own_envoy`].
    pub fn envoy(&self) -> &Envoy {
        &self.envoy
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.send(get(target))
    }

    /// Polls until the request is a fresh hit with this body, as after a background refresh.
    #[track_caller]
    pub fn wait_for_fresh(&self, request: Request, body: &str) {
        eventually(
            &format!("{} is fresh with the body {body}", request.target),
            || {
                let response = self.send(request.clone());
                response.hit()
                    && response.cache_status("detail").is_none()
                    && response.text() == body
            },
        );
    }

    /// Sends a request to the worker that did not get the last one, and waits for the whole response.
    #[track_caller]
    pub fn send(&self, request: Request) -> Response {
        let mut connections = self.connections.lock().unwrap();
        if connections.is_empty() || connections.iter().any(Connection::is_closed) {
            *connections = self.connect_to_each_worker().into();
        }
        connections.rotate_left(1);
        connections[0].send(request)
    }

    /// Sends a request on a new connection, without waiting. Envoy spreads open connections evenly over its workers.
    pub fn start(&self, request: Request) -> Connection {
        let mut connection = Connection::open(self.addr());
        connection.start(request);
        connection
    }

    /// Like [`Self::start`] for each request, returning once Envoy has received them all.
    #[track_caller]
    pub fn start_all(&self, requests: impl IntoIterator<Item = Request>) -> Vec<Connection> {
        let received = format!("http.{}.downstream_rq_total", self.id);
        let before = self.envoy.stat(&received);
        let connections: Vec<_> = requests
            .into_iter()
            .map(|request| self.start(request))
            .collect();
        self.envoy
            .wait_for_stat(&received, before + connections.len() as u64);
        connections
    }

    /// Waits until Envoy has exactly `count` requests in progress, as after a client has disconnected.
    #[track_caller]
    pub fn wait_for_active(&self, count: u64) {
        let active = format!("http.{}.downstream_rq_active", self.id);
        eventually(&format!("{count} requests are active"), || {
            self.envoy.stat(&active) == count
        });
    }

    pub fn http2(&self) -> Http2 {
        Http2::open(self.addr())
    }

    /// A connection to each worker, as Envoy's own counters confirm. Nothing else may connect meanwhile.
    pub fn connect_to_each_worker(&self) -> [Connection; WORKERS] {
        let mut found = [const { None }; WORKERS];
        // Each connection goes to the worker with the fewest, so the spare ones must stay open.
        let mut spare = Vec::new();
        let mut before = self.connections_by_worker();
        while found.iter().any(Option::is_none) {
            assert!(spare.len() < 500, "one worker takes every connection");
            let connection = Connection::open(self.addr());
            let mut after = before;
            eventually("a worker has accepted the connection", || {
                after = self.connections_by_worker();
                after != before
            });
            let worker = (0..WORKERS)
                .find(|&worker| after[worker] > before[worker])
                .unwrap();
            spare.extend(found[worker].replace(connection));
            before = after;
        }
        found.map(Option::unwrap)
    }

    /// How many connections each worker has accepted in all.
    pub fn connections_by_worker(&self) -> [u64; WORKERS] {
        let mut stats = self
            .envoy
            .used_stats(&format!("listener.{}.worker_", self.id));
        std::array::from_fn(|worker| {
            stats
                .remove(&format!("{worker}.downstream_cx_total"))
                .unwrap_or(0)
        })
    }

    /// The cache's name, which starts its metrics.
    pub fn name(&self) -> String {
        let settings = self
            .completed(self.setup.lock().unwrap().clone())
            .settings
            .unwrap_or_default();
        settings["name"].as_str().unwrap_or("tenure").to_owned()
    }

    /// The filter's counters and gauges, without their common prefix.
    pub fn stats(&self) -> BTreeMap<String, u64> {
        self.envoy.stats(&self.stat_prefix())
    }

    fn stat_prefix(&self) -> String {
        format!("wasmcustom.tenure.cache.{}.", self.name())
    }

    #[track_caller]
    pub fn stat(&self, name: &str) -> u64 {
        if let Some(value) = self.envoy.used_stats(&self.stat_prefix()).remove(name) {
            return value;
        }
        let stats = self.stats();
        *stats
            .get(name)
            .unwrap_or_else(|| panic!("no metric {name} in {stats:#?}"))
    }

    /// What Envoy has logged since this proxy started.
    pub fn log(&self) -> String {
        self.envoy.process.log().split_off(self.log_start)
    }

    /// Changes the settings by a listener update. The cache keeps its name. An error is Envoy's log of the refusal.
    pub fn reload(&self, settings: Value) -> Result<(), String> {
        let setup = self.setup.lock().unwrap().clone();
        self.reconfigure(setup.settings(settings))
    }

    /// Like [`Self::reload`], for routes, clusters and filters too. Older connections keep the older filter.
    pub fn reconfigure(&self, setup: Setup) -> Result<(), String> {
        let complete = self.completed(setup.clone());
        self.envoy.set(
            &self.id,
            Tenant {
                listener: complete.listener(&self.id, self.addr()),
                clusters: complete.clusters,
            },
        )?;
        *self.setup.lock().unwrap() = setup;
        self.connections.lock().unwrap().clear();
        Ok(())
    }

    fn completed(&self, mut setup: Setup) -> Setup {
        if let (Some(Value::Object(settings)), None) = (&mut setup.settings, &setup.own_envoy) {
            settings.entry("name").or_insert(self.id.as_str().into());
        }
        if let (Some(settings), true) = (&mut setup.settings, setup.is_refreshing) {
            settings["refresh"] = json!({"cluster": cluster_name(self.addr())});
            return setup.cluster(self.addr());
        }
        setup
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.envoy.remove(&self.id);
        let log = self.log();
        if !std::thread::panicking() {
            assert!(
                !VM_FAILURES.iter().any(|sign| log.contains(sign)),
                "a Wasm VM failed:\n{log}"
            );
        } else if Arc::strong_count(&self.envoy) > 1 {
            show_log("the shared Envoy", &log);
        }
    }
}
