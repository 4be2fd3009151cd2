//! One cache as one worker sees it: what every step of every request works with.

use super::allowance::Allowances;
use super::destination::Destinations;
use super::leases::Leases;
use super::notes::Notes;
use super::provenance::Fingerprints;
use super::request::Request;
use super::routes::RouteFacts;
use super::unstorable::Unstorable;
use crate::config::Settings;
use crate::http::status::CacheStatus;
use crate::policy::Tuning;
use crate::proxy::metrics::Metrics;
use crate::proxy::{Host, Inbox, Side, link};
use crate::store::{Contention, Queue, Store};

pub struct Cache<H: Host> {
    pub host: H,
    pub settings: Settings,
    pub store: Store<H, Notes>,
    pub inbox: Inbox<H>,
    pub allowances: Allowances,
    pub routes: RouteFacts,
    pub destinations: Destinations,
    pub unstorable: Unstorable,
    pub leases: Option<Leases>,
    pub metrics: Metrics,
    /// Counts this worker's hits, and wraps around.
    pub hits: u32,
    /// Writes may be passing a failed worker, so nothing is served or stored.
    pub is_halted: bool,
    fingerprints: Vec<Fingerprints>,
}

/// What the nodes of a tier hash keys with, so that they agree on owners and understand summaries.
/// A store that was founded with another secret is of no use to them.
pub fn tier_secret(settings: &Settings) -> Option<u128> {
    settings
        .tier
        .as_ref()
        .map(|_| link::field_key(settings).sign(b"index"))
}

impl<H: Host> Cache<H> {
    pub fn new(host: H, settings: Settings, queue: Queue) -> Result<Self, Contention> {
        let secret = tier_secret(&settings)
            .unwrap_or_else(|| u128::from(host.random()) << 64 | u128::from(host.random()));
        Ok(Self {
            store: Store::join(host.clone(), Tuning::of(&settings), secret.to_le_bytes())?,
            inbox: Inbox::new(host.clone(), queue),
            allowances: Allowances::new(&settings),
            routes: RouteFacts::default(),
            destinations: Destinations::default(),
            unstorable: Unstorable::default(),
            leases: Leases::join(&host, &settings)?,
            metrics: Metrics::new(&host, settings.cache_name()),
            hits: 0,
            is_halted: false,
            fingerprints: Fingerprints::of_rules(&settings),
            settings,
            host,
        })
    }

    pub fn fingerprints_for(&self, request: &Request) -> Fingerprints {
        let position = request.rule.unwrap_or(self.settings.rules.len());
        self.fingerprints.get(position).copied().unwrap_or_default()
    }

    pub fn largest_body(&self) -> u64 {
        let by_settings = self.settings.max_object_size.0;
        by_settings.min(self.store.largest_body())
    }

    /// This cache's member of `Cache-Status`. Its reason is counted here, once for each response.
    pub fn render(&mut self, status: &CacheStatus) -> String {
        if let Some(reason) = status.detail {
            self.metrics.count_reason(reason);
        }
        status.render(self.settings.cache_name())
    }

    /// Adds `Cache-Status` to a response that goes on to the client.
    pub fn annotate(&mut self, status: &CacheStatus) {
        let member = self.render(status);
        self.host
            .add_header(Side::Response, "cache-status", member.as_bytes());
    }
}
