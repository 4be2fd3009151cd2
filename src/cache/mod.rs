//! The cache role, with no I/O of its own. `exchange.rs` takes one request through its steps.

mod allowance;
mod confirm;
mod deliver;
mod destination;
mod digests;
mod envelope;
mod exchange;
mod fetch;
mod fill;
mod hop;
mod instance;
mod key;
mod leases;
mod lookup;
mod loopback;
mod notes;
mod notices;
mod poll;
mod provenance;
mod purge;
mod ready;
mod receive;
mod recent;
mod redirects;
mod refresh;
mod request;
mod response;
mod reuse;
mod rewrite;
mod routes;
mod sources;
mod transfer;
mod tuning;
mod unkeyed;
mod unstorable;
mod waiters;
mod worker;
mod write;

pub use self::instance::tier_secret;
pub use self::request::DEBUG_FIELD;
use self::worker::Worker;
use crate::config::{Role, Settings};
use crate::origin_role::Origin;
pub use crate::proxy::{
    Body, CallId, Evidence, Filter, Flow, Host, Reply, Response, Route, Shortcut, Side, StreamId,
    metadata, metrics,
};
use crate::store::{Contention, Queue};
use crate::time::Millis;

/// How often [`Filter::on_tick`] is to be called.
pub const TICK: Millis = 100;

/// The filter that `settings` describe. `queue` is where [`Host::wake`] reaches it, unless the
/// host has [`Host::open_queue`].
pub fn start<H: Host + 'static>(
    host: H,
    settings: Settings,
    queue: Queue,
) -> Result<Box<dyn Filter>, Contention> {
    Ok(match settings.role {
        Role::Cache => Box::new(Worker::new(host, settings, queue)?),
        Role::Origin => Box::new(Origin::new(host, settings, queue)),
    })
}
