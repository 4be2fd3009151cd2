//! One test's Envoy configuration: a listener and its clusters.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Port, Proxy, Value, cluster_name, json, wasm_path};

/// Envoy Gateway's limit, the smallest in common use.
const BUFFER_LIMIT: u32 = 32 * 1024;

type Edit = Arc<dyn Fn(&mut Value) + Send + Sync>;

/// Describes a [`Proxy`]. Routes, clusters and filters are Envoy's own JSON.
#[derive(Clone)]
pub struct Setup {
    origin: SocketAddr,
    /// None leaves the filter out.
    pub(super) settings: Option<Value>,
    routes: Vec<Value>,
    pub(super) clusters: Vec<Value>,
    before: Vec<Value>,
    after: Vec<Value>,
    listener_filters: Vec<Value>,
    network_filters: Vec<Value>,
    buffer_limit: u32,
    edits: Vec<Edit>,
    pub(super) is_refreshing: bool,
    /// The extra arguments of an Envoy that is not shared.
    pub(super) own_envoy: Option<Vec<String>>,
}

impl Setup {
    /// Routes everything to `origin` through the filter with default settings.
    pub fn new(origin: SocketAddr) -> Self {
        let bare = Self {
            origin,
            settings: Some(json!({})),
            routes: Vec::new(),
            clusters: Vec::new(),
            before: Vec::new(),
            after: Vec::new(),
            listener_filters: Vec::new(),
            network_filters: Vec::new(),
            buffer_limit: BUFFER_LIMIT,
            edits: Vec::new(),
            is_refreshing: false,
            own_envoy: None,
        };
        bare.cluster(origin)
    }

    /// A JSON string is passed to the filter as it is. In the shared Envoy, an object with no `name` gets a unique one.
    pub fn settings(self, settings: Value) -> Self {
        Self {
            settings: Some(settings),
            ..self
        }
    }

    /// Sets `refresh.cluster` to a cluster that leads back into this listener.
    pub fn refreshing(self) -> Self {
        Self {
            is_refreshing: true,
            ..self
        }
    }

    /// The same listener with no filter, in the shared Envoy.
    pub fn uncached(self) -> Self {
        Self {
            settings: None,
            ..self
        }
    }

    /// Plain Envoy, in a process of its own.
    pub fn without_tenure(self) -> Self {
        self.uncached().own_envoy()
    }

    /// Starts an Envoy for this proxy alone, which costs seconds of CPU.
    pub fn own_envoy(self) -> Self {
        self.envoy_args(&[])
    }

    /// Implies [`Self::own_envoy`].
    pub fn envoy_args(mut self, args: &[&str]) -> Self {
        self.own_envoy
            .get_or_insert_default()
            .extend(args.iter().map(|&arg| arg.into()));
        self
    }

    /// Adds a route, tried before the one to the origin.
    pub fn route(mut self, route: Value) -> Self {
        self.routes.push(route);
        self
    }

    /// Adds an HTTP/1.1 cluster called [`cluster_name`]`(addr)`.
    pub fn cluster(self, addr: SocketAddr) -> Self {
        self.raw_cluster(json!({
            "name": cluster_name(addr),
            "connect_timeout": "30s",
            "per_connection_buffer_limit_bytes": BUFFER_LIMIT,
            "load_assignment": load_assignment(&cluster_name(addr), &[addr]),
            "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
                "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
                "explicit_http_config": {"http_protocol_options": {"enable_trailers": true}},
            }},
        }))
    }

    /// Adds any cluster. In the shared Envoy its name must be unique to the test.
    pub fn raw_cluster(mut self, cluster: Value) -> Self {
        self.clusters.push(cluster);
        self
    }

    /// Changes the origin's cluster.
    pub fn edit_cluster(mut self, edit: impl FnOnce(&mut Value)) -> Self {
        edit(&mut self.clusters[0]);
        self
    }

    /// Adds an HTTP filter on the client's side of Tenure.
    pub fn filter_before(mut self, filter: Value) -> Self {
        self.before.push(filter);
        self
    }

    /// Adds an HTTP filter on the origin's side of Tenure.
    pub fn filter_after(mut self, filter: Value) -> Self {
        self.after.push(filter);
        self
    }

    /// For filters that hold a whole body.
    pub fn buffer_limit(self, buffer_limit: u32) -> Self {
        Self {
            buffer_limit,
            ..self
        }
    }

    /// Adds a network filter before the HTTP connection manager.
    pub fn network_filter(mut self, filter: Value) -> Self {
        self.network_filters.push(filter);
        self
    }

    pub fn listener_filter(mut self, filter: Value) -> Self {
        self.listener_filters.push(filter);
        self
    }

    /// Changes anything else in the HTTP connection manager.
    pub fn edit_manager(mut self, edit: impl Fn(&mut Value) + Send + Sync + 'static) -> Self {
        self.edits.push(Arc::new(edit));
        self
    }

    #[track_caller]
    pub fn start(self) -> Proxy {
        self.start_on(Port::reserve())
    }

    /// For proxies that must know each other's addresses beforehand.
    #[track_caller]
    pub fn start_on(self, port: Port) -> Proxy {
        Proxy::launch(self, port)
    }

    /// The filter with these settings, for a second instance in [`Self::filter_before`] or [`Self::filter_after`].
    pub fn tenure_filter(settings: &Value) -> Value {
        let text = settings
            .as_str()
            .map_or_else(|| settings.to_string(), String::from);
        json!({"name": "tenure", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm",
            "config": {
                "name": "tenure",
                "configuration": {"@type": "type.googleapis.com/google.protobuf.StringValue", "value": text},
                "vm_config": {"runtime": "envoy.wasm.runtime.v8", "code": {"local": {"filename": wasm_path()}}},
            },
        }})
    }

    pub(super) fn listener(&self, name: &str, addr: SocketAddr) -> Value {
        let mut filters = self.network_filters.clone();
        filters.push(json!({"name": "http", "typed_config": self.manager(name)}));
        json!({
            "name": name,
            "stat_prefix": name,
            "address": address(addr),
            "enable_reuse_port": false,
            "connection_balance_config": {"exact_balance": {}},
            "per_connection_buffer_limit_bytes": self.buffer_limit,
            "listener_filters": self.listener_filters,
            "filter_chains": [{"filters": filters}],
        })
    }

    fn manager(&self, name: &str) -> Value {
        let router = json!({"name": "router", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router",
        }});
        let tenure = self.settings.iter().map(Self::tenure_filter).collect();
        let filters = [
            self.before.clone(),
            tenure,
            self.after.clone(),
            vec![router],
        ]
        .concat();
        let mut routes = self.routes.clone();
        routes.push(json!({"match": {"prefix": "/"}, "route": {"cluster": cluster_name(self.origin), "timeout": "0s"}}));
        let mut manager = json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
            "stat_prefix": name,
            "proxy_100_continue": true,
            "http_protocol_options": {"enable_trailers": true, "allow_custom_methods": true},
            "upgrade_configs": [{"upgrade_type": "websocket"}],
            "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
            "http_filters": filters,
        });
        self.edits.iter().for_each(|edit| edit(&mut manager));
        manager
    }
}

pub fn address(addr: SocketAddr) -> Value {
    json!({"socket_address": {"address": addr.ip(), "port_value": addr.port()}})
}

pub fn load_assignment(cluster: &str, hosts: &[SocketAddr]) -> Value {
    let endpoint = |&addr: &SocketAddr| json!({"endpoint": {"address": address(addr)}});
    let endpoints = Vec::from_iter(hosts.iter().map(endpoint));
    json!({"cluster_name": cluster, "endpoints": [{"lb_endpoints": endpoints}]})
}
