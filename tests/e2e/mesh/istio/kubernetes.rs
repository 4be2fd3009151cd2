//! As much of Kubernetes' API as istiod needs: lists and watches.
//!
//! Since 1.30, istiod crashes without that API, and takes a WasmPlugin from nowhere else.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex};

use crate::harness::*;

/// istiod reads only the kinds that have a definition.
const DEFINITIONS: [&str; 11] = [
    "trafficextensions.extensions.istio.io",
    "wasmplugins.extensions.istio.io",
    "destinationrules.networking.istio.io",
    "envoyfilters.networking.istio.io",
    "gateways.networking.istio.io",
    "serviceentries.networking.istio.io",
    "sidecars.networking.istio.io",
    "virtualservices.networking.istio.io",
    "authorizationpolicies.security.istio.io",
    "peerauthentications.security.istio.io",
    "requestauthentications.security.istio.io",
];

/// Every change as a watch reports it. A resource version is a length of this list.
type History = (Mutex<Vec<Value>>, Condvar);

pub struct Kubernetes {
    server: Origin,
    history: Arc<History>,
}

/// Whether `path` is the collection that an event's object is in.
fn concerns(event: &Value, path: &str) -> bool {
    let [version, kind] = ["apiVersion", "kind"].map(|key| event["object"][key].as_str().unwrap());
    let plural = (kind.to_lowercase() + "s")
        .replace("entrys", "entries")
        .replace("policys", "policies");
    path.ends_with(&format!("/{version}/{plural}"))
}

fn list(history: &History, path: &str) -> Value {
    let (events, mut objects) = (history.0.lock().unwrap(), BTreeMap::new());
    for event in events.iter().filter(|event| concerns(event, path)) {
        let metadata = &event["object"]["metadata"];
        let name = format!("{}/{}", metadata["namespace"], metadata["name"]);
        objects.insert(
            name,
            (event["type"] != "DELETED").then_some(&event["object"]),
        );
    }
    let items = Vec::from_iter(objects.into_values().flatten());
    json!({"metadata": {"resourceVersion": events.len().to_string()}, "items": items})
}

/// Ends with the first news, after which the client watches again.
fn watch((events, changed): &History, path: &str, since: usize) -> String {
    let news = |events: &[Value]| {
        let later = events[since..].iter().filter(|event| concerns(event, path));
        later.map(|event| format!("{event}\n")).collect::<String>()
    };
    let waited = changed.wait_timeout_while(events.lock().unwrap(), PATIENCE, |events| {
        news(events).is_empty()
    });
    news(&waited.unwrap().0)
}

fn answer(history: &History, request: &Request) -> Reply {
    let (path, query) = request
        .target
        .split_once('?')
        .unwrap_or((&request.target, ""));
    let query: BTreeMap<_, _> = url::form_urlencoded::parse(query.as_bytes()).collect();
    let body = match path {
        "/version" => json!({"major": "1", "minor": "34", "gitVersion": "v1.34.0"}).to_string(),
        _ if request.method != "GET" || query.contains_key("sendInitialEvents") => {
            return Reply::status(400);
        }
        _ if query.is_empty() => return Reply::status(404),
        _ if query.contains_key("watch") => {
            watch(history, path, query["resourceVersion"].parse().unwrap())
        }
        _ if path.ends_with("/customresourcedefinitions") => json!({
            "apiVersion": "meta.k8s.io/v1",
            "kind": "PartialObjectMetadataList",
            "metadata": {"resourceVersion": "1"},
            "items": DEFINITIONS.map(|name| json!({"metadata": {"name": name}})),
        })
        .to_string(),
        _ => list(history, path).to_string(),
    };
    Reply::ok(body).header("content-type", "application/json")
}

impl Kubernetes {
    pub fn start(objects: &[Value]) -> Self {
        let kubernetes = Self {
            server: Origin::start(),
            history: Arc::default(),
        };
        objects
            .iter()
            .for_each(|object| kubernetes.report("ADDED", object));
        let history = kubernetes.history.clone();
        kubernetes.server.keep_no_record();
        kubernetes
            .server
            .handle(move |request| answer(&history, request));
        kubernetes
    }

    pub fn addr(&self) -> SocketAddr {
        self.server.addr()
    }

    /// A client takes `MODIFIED` for an object that it does not know as `ADDED`.
    pub fn report(&self, change: &str, object: &Value) {
        let (mut events, mut object) = (self.history.0.lock().unwrap(), object.clone());
        object["metadata"]["resourceVersion"] = (events.len() + 1).to_string().into();
        events.push(json!({"type": change, "object": object}));
        self.history.1.notify_all();
    }
}
