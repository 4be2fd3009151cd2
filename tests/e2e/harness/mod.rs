//! Runs the built filter in real Envoy, between a scripted origin and a client.
//!
//! ```ignore
//! let (origin, cache) = start(json!({"capacity": "8MiB"}));
//! origin.on("/page", Reply::fresh("hello"));
//! cache.get("/page").is_stored();
//! cache.get("/page").is_hit().has_body("hello");
//! assert_eq!(origin.count("/page"), 1);
//! ```
//!
//! Compiling the filter takes Envoy seconds, so tests share one Envoy process with two workers. Each [`Proxy`] is
//! a listener there with its own settings and cache name, and consecutive requests go to alternate workers.
//! [`Setup::own_envoy`] is for a test that must freeze, kill or measure the process.
//!
//! Order events with a [`Gate`] or [`eventually`], and age responses with `Age` or `Date`: do not sleep.

mod browser;
mod certificates;
mod client;
mod envoy;
pub mod filters;
mod folder;
mod http2;
mod manifests;
mod message;
mod origin;
mod port;
mod process;
mod proxy;
mod redis;
mod reply;
mod response;
mod setup;
mod sidecar;
mod wait;
mod wire;

pub use browser::in_browser;
pub use certificates::Certificates;
pub use client::{Connection, allow_many_connections};
pub use envoy::{Envoy, envoy_command, wasm_path};
pub use folder::{Folder, checkout};
pub use http2::Http2;
pub use manifests::{documents, example, manifest};
pub use message::{HOST, Headers, Request, date, get, head, noise, request};
pub use origin::Origin;
pub use port::{Port, cluster_name};
pub use process::{Process, Signal};
pub use proxy::Proxy;
pub use redis::Redis;
pub use reply::Reply;
pub use response::Response;
pub use serde_json::{Value, json};
pub use setup::{Setup, address, load_assignment};
pub use sidecar::{SIDECAR_TOKEN, Sidecar, tenure};
pub use wait::{Gate, PATIENCE, eventually};

/// Like [`start`], with whole fetches in the background.
pub fn start_refreshing(settings: Value) -> (Origin, Proxy) {
    let origin = Origin::start();
    let setup = Setup::new(origin.addr()).settings(settings);
    (origin, setup.refreshing().start())
}

/// Like [`start`], where even the first validation goes by the route, for scripts whose 304 needs that.
pub fn start_trusting(mut settings: Value) -> (Origin, Proxy) {
    settings["shortcuts"] = "assume".into();
    start(settings)
}

/// An origin, and a cache with these settings in front of it.
pub fn start(settings: Value) -> (Origin, Proxy) {
    let origin = Origin::start();
    let cache = Setup::new(origin.addr()).settings(settings).start();
    (origin, cache)
}
