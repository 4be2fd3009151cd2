//! Telling neighbours what this node holds, and learning what they do, through the sidecar.

use crate::cache::instance::Cache;
use crate::config::Tier;
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Host, Reply, link};
use crate::store::{Place, Version};
use crate::tier::{Exchange, SUMMARIES_PATH, Summaries, Summary};
use crate::time::{Millis, SECOND};

/// When the next summary is due. The worker that moves it on makes that summary.
const DUE: &str = "summary-due";
const RECEIVED: &str = "summaries";
/// Written after [`RECEIVED`], which is too large to read on every tick.
const RECEIVED_STAMP: Place = Place::Record("summaries-stamp");
/// About a millisecond of work.
const PAGES_PER_TICK: u32 = 256;
const TIMEOUT: Millis = 5 * SECOND;

#[derive(Default)]
pub struct Summarising {
    /// A summary in the making, and the next page for it.
    building: Option<(Summary, u32)>,
    /// Exchanges with the sidecar that are under way.
    calls: Vec<CallId>,
    received: Summaries,
    stamp: Option<Version>,
}

impl Summarising {
    pub fn may_hold(&self, node: &str, key: u64) -> bool {
        self.received
            .get(node)
            .is_some_and(|summary| summary.may_hold(key))
    }

    pub fn on_tick<H: Host>(&mut self, cache: &Cache<H>) {
        let Cache { host, settings, .. } = cache;
        let Some(tier) = &settings.tier else {
            return;
        };
        if tier.neighbours.values().all(Vec::is_empty) {
            return;
        }
        self.reload(cache);
        let Some(summary) = self.build(cache, tier) else {
            return;
        };
        let exchange = Exchange {
            node: settings.cache_name().to_owned(),
            summary,
            wanted: tier.neighbours.values().flatten().cloned().collect(),
        };
        let call = link::post(host, settings, SUMMARIES_PATH, &exchange, TIMEOUT);
        self.calls.extend(call);
    }

    fn reload<H: Host>(&mut self, cache: &Cache<H>) {
        let host = &cache.host;
        let stamp = Some(host.read(RECEIVED_STAMP).1);
        if std::mem::replace(&mut self.stamp, stamp) != stamp {
            self.received = host.record(RECEIVED).unwrap_or_default();
            let bytes: usize = self.received.values().map(Summary::bytes).sum();
            cache.metrics.set(host, Metric::SummaryBytes, bytes as u64);
        }
    }

    /// Takes this node's summary a step further, if one is due, and gives it once it is whole.
    fn build<H: Host>(&mut self, cache: &Cache<H>, tier: &Tier) -> Option<Summary> {
        let (mut summary, first) = match self.building.take() {
            Some(building) => building,
            None if takes_turn(&cache.host, tier) => {
                (Summary::sized_for(cache.store.usage().objects), 0)
            }
            None => return None,
        };
        let next = first + PAGES_PER_TICK;
        let insert = |key| summary.insert(key);
        if cache.store.visit_keys(first..next, insert) {
            self.building = Some((summary, next));
            return None;
        }
        Some(summary)
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.calls.contains(&call)
    }

    /// After a failure the old summaries stay: an outdated match only costs a probe.
    pub fn on_reply<H: Host>(&mut self, cache: &mut Cache<H>, call: CallId, reply: Option<Reply>) {
        self.calls.retain(|&other| other != call);
        let summaries = link::read::<Summaries>(reply);
        match summaries.and_then(|summaries| postcard::to_allocvec(&summaries).ok()) {
            Some(bytes) => {
                cache.host.write(Place::Record(RECEIVED), &bytes, None);
                cache.host.write(RECEIVED_STAMP, &[], None);
            }
            None => cache.metrics.count(Metric::SidecarFailures),
        }
    }
}

fn takes_turn(host: &impl Host, tier: &Tier) -> bool {
    let now = host.monotonic();
    let take = |due: &mut Millis| {
        let is_due = *due <= now;
        if is_due {
            *due = now + tier.summary_interval.0;
        }
        is_due
    };
    host.update_record(DUE, || 0, take)
        .is_ok_and(|(_, is_taken)| is_taken)
}
