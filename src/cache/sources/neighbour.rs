//! An owner asks the other clusters that may have an object, one after another, before the origin.

use super::peer;
use super::source::{Progress, Source};
use super::summaries::Summarising;
use crate::cache::envelope::Opened;
use crate::cache::fetch::Fetch;
use crate::cache::fill::{self, Pending};
use crate::cache::instance::Cache;
use crate::cache::notes::Object;
use crate::cache::rewrite::repeatable;
use crate::cache::{deliver, hop};
use crate::http::Reason;
use crate::http::status::CacheStatus;
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Host, Reply, Response};
use crate::store::Turn;
use crate::tier::{self, HOP_FIELD};
use crate::time::{Millis, SECOND};

const TIMEOUT: Millis = SECOND;

#[derive(Default)]
pub struct Neighbours {
    summaries: Summarising,
}

impl<H: Host + 'static> Source<H> for Neighbours {
    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
        let Some(tier) = &cache.settings.tier else {
            return Progress::Declined;
        };
        let key = fetch.ticket.key_hash();
        let may_hold =
            |nodes: &[String]| nodes.iter().any(|node| self.summaries.may_hold(node, key));
        let matching = tier.neighbours.iter().filter(|(_, nodes)| may_hold(nodes));
        let clusters = matching.map(|(cluster, _)| cluster).chain(&tier.farther);
        let clusters: Vec<String> = clusters.rev().cloned().collect();
        if clusters.is_empty() || !is_worth_asking(cache, fetch) {
            return Progress::Declined;
        }
        ask_next(cache, fetch, clusters)
    }

    fn on_tick(&mut self, cache: &mut Cache<H>) {
        self.summaries.on_tick(cache);
    }

    fn awaits(&self, call: CallId) -> bool {
        self.summaries.awaits(call)
    }

    fn on_reply(&mut self, cache: &mut Cache<H>, call: CallId, reply: Option<Reply>) {
        self.summaries.on_reply(cache, call, reply);
    }
}

fn is_worth_asking<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> bool {
    let request = &fetch.request;
    fetch.miss.may_wait
        && !matches!(fetch.turn, Turn::Pass { .. })
        && !request.directives.insists_on_origin()
        && !request.is_head()
        && peer::may_travel(cache, request)
        && peer::may_take_copies(cache, request)
}

/// `clusters` are those that are left to ask, last first.
fn ask_next<H: Host + 'static>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    mut clusters: Vec<String>,
) -> Progress<H> {
    let mut headers = repeatable(&fetch.request.headers);
    headers.set(":authority", peer::hash_of(&fetch.ticket));
    headers.push(":method", "GET");
    headers.push("cache-control", "only-if-cached, max-stale=0");
    let hop = hop::seal(&cache.settings, &fetch.request, fetch.requested);
    headers.extend(hop.map(|hop| (HOP_FIELD, hop)));
    while let Some(cluster) = clusters.pop() {
        let ring = tier::ring_cluster(&cluster);
        let Some(call) = cache.host.call(ring.as_bytes(), &headers, &[], TIMEOUT) else {
            continue;
        };
        cache.metrics.count(Metric::Probes);
        let on_reply = |cache: &mut Cache<H>, fetch: &mut Fetch, reply: Option<Reply>| {
            if let Some(response) = reply.and_then(|reply| take_copy(cache, fetch, reply)) {
                return Progress::Answered(response);
            }
            fetch.reset();
            ask_next(cache, fetch, clusters)
        };
        return Progress::Asking(call, Box::new(on_reply));
    }
    Progress::Declined
}

fn take_copy<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, reply: Reply) -> Option<Response> {
    let Reply {
        mut headers, body, ..
    } = reply;
    // Only a stored response has an Age; the refusal and Envoy's own errors have none.
    if peer::unwrap(cache, &fetch.request, &mut headers) == Opened::Damaged
        || !headers.contains("age")
    {
        return None;
    }
    let now = cache.host.now();
    fetch.requester = fetch.requester.max(peer::owners_word(&headers).ok()?);
    let head = fill::judge(cache, fetch, &headers, now).ok()?;
    if fetch.has_newer_than(&head) {
        return None;
    }
    cache.metrics.count(Metric::ProbeHits);
    let pending = Pending::downloaded(&cache.settings, head, body);
    let object = Object {
        head: pending.head.clone(),
        body: pending.body.clone(),
    };
    let status = CacheStatus {
        stored: fill::store(cache, fetch, pending).is_ok(),
        detail: Some(Reason::Neighbour),
        ..fetch.status(headers.status().unwrap_or_default())
    };
    fetch.count(cache);
    Some(deliver::answer(cache, &fetch.request, &object, status, now))
}
