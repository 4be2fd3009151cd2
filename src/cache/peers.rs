//! A miss in a tier: it goes to the object's owner, who asks its neighbours and then the origin.

use std::rc::Rc;

use super::fetch::{Fetch, Way};
use super::refresh::repeatable;
use super::rules::Place;
use super::summaries::Summarising;
use super::{
    Call, Flow, Host, Metric, Object, Reply, Request, Side, Stream, StreamId, Worker, key, link,
    recent,
};
use crate::config::Tier;
use crate::consistency::{BROADCAST_PATH, FieldKey};
use crate::http::fields::split;
use crate::http::sharing::Requester;
use crate::http::status::CacheStatus;
use crate::http::{Headers, Purge, Reason};
use crate::store::Ticket;
use crate::tier::{self, HASH_FIELD, HOP_FIELD, Heat, Hop, TO_FIELD};
use crate::time::{MINUTE, Millis, SECOND};

/// How long a hop is good for, which allows for two nodes' clocks to differ.
const HOP_LIFETIME: Millis = 5 * MINUTE;
const PROBE_TIMEOUT: Millis = SECOND;
/// The longest that a fleet purge takes to reach every node. Until then no peer's copy is taken.
const PURGE_TRAVEL: Millis = MINUTE;

pub struct Peering {
    key: FieldKey,
    pub heat: Heat,
    pub summarising: Summarising,
}

impl Peering {
    pub fn new(key: FieldKey) -> Self {
        Self {
            key,
            heat: Heat::default(),
            summarising: Summarising::default(),
        }
    }
}

/// What a node does with a client's request that it cannot answer.
pub enum Errand {
    /// Pass it to the owner, and the response back.
    Relay,
    /// Fetch from the owner, and keep a copy.
    Copy,
    /// Act as the owner.
    Own,
}

fn hash_of(ticket: &Ticket) -> String {
    format!("{:016x}", ticket.key_hash())
}

/// Who a copy of another node's response is for, by that node's member of `Cache-Status`. It alone saw
/// the exchange with the origin, so a copy is taken only of what it has accepted itself.
pub fn owners_word(response: &Headers) -> Result<Requester, Reason> {
    let member = response.list("cache-status").last().unwrap_or_default();
    let says = |parameter: &str| split(member, b';').any(|said| said == parameter.as_bytes());
    // `stored` is written before the fields that Vary names are checked.
    if !(says("hit") || says("collapsed") || (says("stored") && !response.contains("vary"))) {
        return Err(Reason::Peer);
    }
    let is_personal = says(&format!("detail={}", Reason::StatedOnly.token()));
    Ok(if is_personal {
        Requester::Cookies
    } else {
        Requester::Anonymous
    })
}

impl<H: Host> Worker<H> {
    /// Whether a request comes from another node. If so, its authority is made the client's again.
    pub(super) fn accept_hop(&self, headers: &mut Headers) -> bool {
        let open = |peering: &Peering| peering.key.open::<Hop>(HOP_FIELD, headers.get(HOP_FIELD)?);
        let is_valid = |hop: &Hop| {
            self.host.now() < hop.expires && headers.text(":path") == Some(&hop.url.target)
        };
        let Some(hop) = self.peering.as_ref().and_then(open).filter(is_valid) else {
            return false;
        };
        if headers.text(":authority") != Some(&hop.authority) {
            headers.set(":authority", &hop.authority);
            self.host
                .set_header(Side::Request, ":authority", hop.authority.as_bytes());
        }
        true
    }

    fn hop(&self, request: &Request, now: Millis) -> Option<String> {
        let authority = request.headers.text(":authority")?.to_owned();
        let hop = Hop {
            authority,
            url: key::url(&request.headers).ok()?,
            expires: now + HOP_LIFETIME,
        };
        Some(self.peering.as_ref()?.key.seal(HOP_FIELD, &hop))
    }

    /// A copy has no lease, and one that a purge is on its way to could bring back what that removed.
    fn may_take_copies(&self, request: &Request) -> bool {
        if self.settings.consistency.uses_leases() || !request.can_travel(&self.settings) {
            return false;
        }
        let recent = recent::concerning(&self.host, &request.key.url, self.host.monotonic());
        let mut ages = recent
            .purges
            .iter()
            .map(|&(_, ago)| ago)
            .chain(recent.forgotten_ago);
        ages.all(|ago| ago > PURGE_TRAVEL)
    }

    pub(super) fn errand(&mut self, request: &Request, ticket: &Ticket) -> Errand {
        let Some(peering) = self
            .peering
            .as_mut()
            .filter(|_| !request.is_from_peer && request.can_travel(&self.settings))
        else {
            return Errand::Own;
        };
        match peering.heat.count_miss(ticket.key_hash()) {
            true if self.settings.consistency.uses_leases() => Errand::Own,
            true if self.may_take_copies(request) => Errand::Copy,
            _ => Errand::Relay,
        }
    }

    /// Has Envoy route a request to its owner. That may be this node, so it must hold no claim.
    pub(super) fn send_to_owner(&mut self, id: StreamId, errand: Errand, fetch: Fetch) -> Flow {
        self.steer_to_owner(&fetch.request, &fetch.ticket, fetch.requested);
        if matches!(errand, Errand::Copy) {
            return self.fetch(
                id,
                Fetch {
                    way: Way::Owner,
                    ..fetch
                },
            );
        }
        self.streams.insert(
            id,
            Stream::Passing(CacheStatus::forwarded(
                fetch.need.forward,
                Some(Reason::Peer),
            )),
        );
        Flow::Continue
    }

    fn steer_to_owner(&mut self, request: &Request, ticket: &Ticket, now: Millis) {
        let (
            Some(Tier {
                cluster, topics, ..
            }),
            Some(hop),
        ) = (&self.settings.tier, self.hop(request, now))
        else {
            return;
        };
        let place = Place::of(b"GET", &request.key.url).ok();
        let topic =
            place.and_then(|place| topics.iter().find(|topic| place.matches(&topic.matching)));
        let cluster = topic.map_or(cluster, |topic| &topic.cluster);
        for (name, value) in [
            (TO_FIELD, cluster),
            (HASH_FIELD, &hash_of(ticket)),
            (HOP_FIELD, &hop),
        ] {
            self.host.set_header(Side::Request, name, value.as_bytes());
        }
        self.metrics.count(Metric::PeerRequests);
    }

    /// Asks the clusters that may have the object, one after another, before the origin.
    pub(super) fn ask_neighbours(&mut self, id: StreamId, fetch: Fetch) -> Flow {
        let mut clusters = Vec::new();
        if let Some((tier, peering)) = self.settings.tier.as_ref().zip(self.peering.as_ref()) {
            let matches = |nodes: &[String]| {
                nodes
                    .iter()
                    .any(|node| peering.summarising.may_hold(node, fetch.ticket.key_hash()))
            };
            let matching = tier
                .neighbours
                .iter()
                .filter(|(_, nodes)| matches(nodes))
                .map(|(cluster, _)| cluster);
            clusters.extend(matching.chain(&tier.farther).rev().cloned());
        }
        let request = &fetch.request;
        let is_worth_it = |_: &String| {
            fetch.need.may_wait
                && !request.directives.insists_on_origin()
                && !request.is_head()
                && self.may_take_copies(request)
        };
        if !clusters.first().is_some_and(is_worth_it)
            || matches!(fetch.turn, crate::store::Turn::Pass { .. })
        {
            clusters.clear();
        }
        self.probe_next(id, fetch, clusters)
    }

    fn probe_next(&mut self, id: StreamId, fetch: Fetch, mut clusters: Vec<String>) -> Flow {
        while let Some(cluster) = clusters.pop() {
            let mut headers = repeatable(&fetch.request.headers);
            headers.set(":authority", hash_of(&fetch.ticket));

            headers.extend([
                (":method", "GET"),
                ("cache-control", "only-if-cached, max-stale=0"),
            ]);
            headers.extend(
                self.hop(&fetch.request, fetch.requested)
                    .map(|hop| (HOP_FIELD, hop)),
            );
            if let Some(call) = self.host.call(
                tier::ring_cluster(&cluster).as_bytes(),
                &headers,
                &[],
                PROBE_TIMEOUT,
            ) {
                self.metrics.count(Metric::Probes);
                self.calls.insert(call, Call::Probe(id, clusters));
                self.streams.insert(id, Stream::Consulting(Box::new(fetch)));
                return Flow::Stop;
            }
        }
        self.inquire(id, fetch)
    }

    pub(super) fn on_probe_reply(
        &mut self,
        id: StreamId,
        clusters: Vec<String>,
        reply: Option<Reply>,
    ) {
        let Some(mut fetch) = self.take_consulting(id) else {
            return;
        };
        let now = self.host.now();
        // Only a stored response has an Age; the refusal and Envoy's own errors have none.
        let reply = reply.filter(|reply| reply.headers.contains("age"));
        let asker = fetch.requester;
        let head = reply.as_ref().and_then(|reply| {
            fetch.requester = asker.max(owners_word(&reply.headers).ok()?);
            self.judge(&mut fetch, &reply.headers, now).ok()
        });
        let Some((reply, head)) = reply.zip(head.filter(|head| !fetch.has_newer_than(head))) else {
            fetch.requester = asker;
            if self.probe_next(id, fetch, clusters) == Flow::Continue {
                self.host.resume(Side::Request);
            }
            return;
        };
        self.metrics.count(Metric::ProbeHits);
        let status = fetch.status(reply.headers.status().unwrap_or_default());
        let object = Rc::new(Object {
            head: head.clone(),
            body: Rc::new(reply.body.clone()),
        });
        let mut body = self.body_for(&head);
        body.append(reply.body);
        let stored = self.store_whole(&fetch, head, body, now).is_ok();
        self.deliver_unforwarded(
            id,
            &fetch,
            &object,
            CacheStatus {
                stored,
                detail: Some(Reason::Neighbour),
                ..status
            },
            now,
        );
    }

    /// Has the sidecar carry purges to every node, and says whether it could be asked to.
    pub(super) fn broadcast(&mut self, purges: &[Purge], then: Option<Call>) -> bool {
        let timeout = self.settings.leases.write_timeout.0;
        let call = link::post(&self.host, &self.settings, BROADCAST_PATH, &purges, timeout);
        self.calls.extend(call.zip(then));
        call.is_some()
    }

    /// Tells a client when to come back, once every node that Envoy tried was full.
    pub(super) fn note_overload(&mut self) {
        if self.peering.is_some()
            && self
                .host
                .headers(Side::Response)
                .contains("x-envoy-overloaded")
        {
            self.host.set_header(Side::Response, "retry-after", b"1");
        }
    }
}
