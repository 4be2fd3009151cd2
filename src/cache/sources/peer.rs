//! A miss in a tier goes to the node that owns its object.

use super::origin;
use super::source::{Progress, Source};
use crate::cache::envelope::{self, Opened};
use crate::cache::fetch::Fetch;
use crate::cache::instance::Cache;
use crate::cache::request::{Request, Sender};
use crate::cache::response::{self, Handling};
use crate::cache::routes::Fact;
use crate::cache::{hop, recent};
use crate::config::Tier;
use crate::http::fields::split;
use crate::http::rules::Place;
use crate::http::sharing::Requester;
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason};
use crate::proxy::metrics::Metric;
use crate::proxy::{Evidence, Host, Shortcut, Side};
use crate::store::Ticket;
use crate::tier::{self, HASH_FIELD, HEALTH_PATH, HOP_FIELD, Heat, TO_FIELD};
use crate::time::{MINUTE, Millis, SECOND};

/// The longest that a fleet purge takes to reach every node. Until then no peer's copy is taken.
const PURGE_TRAVEL: Millis = MINUTE;
/// How long the node's own cluster is taken to have a healthy member, once it has had one.
const HEALTH_MEMORY: Millis = SECOND;

#[derive(Default)]
pub struct Peer {
    heat: Heat,
    /// How many of the worker's hits `heat` has been told of.
    hits: u32,
    healthy_until: Millis,
}

impl<H: Host + 'static> Source<H> for Peer {
    /// The owner may be this very node, so a request must hold no claim when it goes there.
    fn collapses(&self) -> bool {
        false
    }

    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
        let request = &fetch.request;
        let Some(tier) = &cache.settings.tier else {
            return Progress::Declined;
        };
        let is_own = request.sender != Sender::Client || fetch.miss.is_refresh;
        if is_own || !may_travel(cache, request) {
            return Progress::Declined;
        }
        let hits = std::mem::replace(&mut self.hits, cache.hits);
        self.heat.count_hits(cache.hits.wrapping_sub(hits));
        let is_hot = self.heat.count_miss(fetch.ticket.key_hash());
        // A copy could have no lease, so a hot object is fetched as if this node were its owner.
        if is_hot && cache.settings.consistency.uses_leases() {
            return Progress::Declined;
        }
        if !self.has_healthy_node(&cache.host, tier, fetch.requested) {
            return Progress::Declined;
        }
        let Some(hop) = hop::seal(&cache.settings, request, fetch.requested) else {
            return Progress::Declined;
        };
        for (name, value) in [
            (TO_FIELD, cluster_for(tier, request)),
            (HASH_FIELD, &hash_of(&fetch.ticket)),
            (HOP_FIELD, &hop),
        ] {
            cache.host.steer(name, Some(value.as_bytes()));
        }
        cache.metrics.count(Metric::PeerRequests);
        if is_hot && may_take_copies(cache, request) {
            origin::prepare(cache, fetch, true);
            return Progress::Forwarded(Box::new(copy));
        }
        Progress::Forwarded(Box::new(relay))
    }
}

impl Peer {
    /// Just after a node starts, its health checks have passed no peer, not even itself. The proxy
    /// then refuses a call at once, whereas a request that was steered there would be lost.
    fn has_healthy_node(&mut self, host: &impl Host, tier: &Tier, now: Millis) -> bool {
        if now < self.healthy_until {
            return true;
        }
        let check = Headers::from([
            (":method", "GET"),
            (":path", HEALTH_PATH),
            (":authority", "tenure"),
        ]);
        let ring = tier::ring_cluster(&tier.cluster);
        if host.call(ring.as_bytes(), &check, &[], SECOND).is_some() {
            self.healthy_until = now + HEALTH_MEMORY;
        }
        now < self.healthy_until
    }
}

fn cluster_for<'a>(tier: &'a Tier, request: &Request) -> &'a String {
    let Ok(place) = Place::of(b"GET", &request.key.url) else {
        return &tier.cluster;
    };
    let mut topics = tier.topics.iter();
    let topic = topics.find(|topic| place.matches(&topic.matching));
    topic.map_or(&tier.cluster, |topic| &topic.cluster)
}

pub fn hash_of(ticket: &Ticket) -> String {
    format!("{:016x}", ticket.key_hash())
}

/// Whether another node would give the request what this one would. On the way there and back, it
/// and its response pass every filter twice.
pub fn may_travel<H: Host>(cache: &Cache<H>, request: &Request) -> bool {
    let route = &request.route;
    let obstacles = [Fact::EditsBodies, Fact::Judges, Fact::Reroutes];
    request.can_travel(&cache.settings)
        && !obstacles
            .iter()
            .any(|&fact| cache.routes.holds(route, fact))
        && cache.host.evidence(route, Shortcut::Relay) == Evidence::For
}

/// A copy has no lease, and one that a purge is on its way to could bring back what that removed.
pub fn may_take_copies<H: Host>(cache: &Cache<H>, request: &Request) -> bool {
    if cache.settings.consistency.uses_leases() {
        return false;
    }
    let recent = recent::concerning(&cache.host, &request.key.url, cache.host.monotonic());
    let ages = recent.purges.iter().map(|&(_, ago)| ago);
    ages.chain(recent.forgotten_ago)
        .all(|ago| ago > PURGE_TRAVEL)
}

/// Who a copy of another node's response is for, by that node's member of `Cache-Status`. It alone saw
/// the exchange with the origin, so a copy is taken only of what it has accepted itself.
pub fn owners_word(response: &Headers) -> Result<Requester, Reason> {
    let member = response.list("cache-status").last().unwrap_or_default();
    let says = |parameter: &str| split(member, b';').any(|said| said == parameter.as_bytes());
    // `stored` is written before the fields that Vary names are checked.
    let is_accepted =
        says("hit") || says("collapsed") || (says("stored") && !response.contains("vary"));
    if !is_accepted || says(&format!("detail={}", Reason::StaleIfError.token())) {
        return Err(Reason::Peer);
    }
    let is_personal = says(&format!("detail={}", Reason::StatedOnly.token()));
    Ok(if is_personal {
        Requester::Cookies
    } else {
        Requester::Anonymous
    })
}

/// Restores the head that another node sent, and says whether its body is as that node sent it too.
pub fn unwrap<H: Host>(cache: &mut Cache<H>, request: &Request, head: &mut Headers) -> Opened {
    let opened = envelope::open(&cache.settings, &request.headers, head);
    if opened == Opened::Damaged {
        cache
            .routes
            .learn(&cache.host, &request.route, Fact::EditsBodies);
    }
    opened
}

fn take_head<H: Host>(cache: &mut Cache<H>, request: &Request) -> (Headers, Opened) {
    let mut head = cache.host.headers(Side::Response);
    let opened = unwrap(cache, request, &mut head);
    if opened != Opened::Absent {
        cache.host.set_headers(Side::Response, &head);
    }
    (head, opened)
}

fn relay<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, _has_body: bool) -> Handling {
    let (head, _) = take_head(cache, &fetch.request);
    fetch.heed_withdrawal(cache, &head);
    response::advise_retry(cache, &head);
    let status = CacheStatus::forwarded(fetch.miss.forward, Some(Reason::Peer));
    cache.annotate(&status);
    Handling::NONE
}

fn copy<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, has_body: bool) -> Handling {
    let (head, opened) = take_head(cache, &fetch.request);
    match owners_word(&head) {
        Ok(_) if opened == Opened::Damaged => fetch.refusal = Some(Reason::Chain),
        Ok(requester) => fetch.requester = fetch.requester.max(requester),
        Err(reason) => fetch.refusal = Some(reason),
    }
    response::handle(cache, fetch, head, has_body)
}
