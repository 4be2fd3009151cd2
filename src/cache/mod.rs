//! One request's life, as a state machine with no I/O of its own.
//!
//! ```text
//! request ─┬─ pass ─▶ Passing
//!          ├─ write ─▶ Writing ─▶ invalidate
//!          └─ lookup ─┬─ deliver ─▶ Replied, or FromDisk
//!               ▲     ├─ to the owner in a tier ─▶ Passing
//!               └─────┼─ wait ─▶ Waiting
//!                     └─ ask neighbours, then mirrors ─▶ Consulting ─┬─ deliver
//!                                                                    ├─ ToDisk
//!             ┌───────────────────────── fetch ──────────────────────┘
//!             └▶ Fetching ─┬─ 304, or an error ─▶ deliver
//!                          ├─ storable ─▶ Capturing ─▶ store
//!                          └─ not storable
//! ```
//!
//! This file routes each event by the stream's state, and each step has a file of its own.

mod allowance;
mod capture;
mod deliver;
mod destination;
mod disk;
mod fetch;
mod fill;
mod host;
mod inbox;
mod key;
mod late_users;
mod leases;
mod link;
mod lookup;
pub mod metadata;
pub mod metrics;
mod mirrors;
mod notices;
mod origin;
mod peers;
mod provenance;
mod purge;
mod ready;
mod recent;
mod refresh;
mod replay;
mod request;
mod reuse;
mod rewritten;
mod route_fields;
mod rules;
mod summaries;
mod tuning;
mod waiters;
mod write;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use self::allowance::{Allowances, Hold};
use self::capture::Capture;
use self::destination::Destinations;
use self::disk::DiskHit;
use self::fetch::Fetch;
pub use self::host::{CallId, Filter, Flow, Host, Reply, Route, Side, StreamId};
use self::inbox::Inbox;
use self::leases::Leasing;
use self::lookup::Read;
use self::metrics::{Metric, Metrics};
use self::peers::Peering;
use self::provenance::{Fingerprints, Provenance};
use self::ready::ReadyReplies;
use self::refresh::Rewrite;
use self::replay::Sent;
pub use self::request::DEBUG_FIELD;
use self::request::{Context, Request};
use self::rewritten::Rewritten;
use self::route_fields::KnownRoutes;
use self::tuning::Tuner;
use self::waiters::Waiters;
use self::write::Write;
use crate::config::{Role, Settings};
use crate::consistency::{self, Lease};
use crate::dedup::wire::{DISK_FIELD, OnDisk};
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Reason, tags};
use crate::policy::Tuning;
use crate::store::{self, Contention, Queue, Store};
use crate::tier;
use crate::time::Millis;

/// How often [`Filter::on_tick`] is to be called.
pub const TICK: Millis = 100;

/// Request fields that a client must not be able to set.
const OWN_FIELDS: [&str; 5] = [
    consistency::FIELD,
    DISK_FIELD,
    tier::TO_FIELD,
    tier::HASH_FIELD,
    tier::HOP_FIELD,
];

/// What the cache keeps with a response, beside what HTTP needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Notes {
    lease: Option<Lease>,
    /// Its body was found by a mirror's digest, so only a digest can confirm it, and a 304 cannot.
    is_borrowed: bool,
    on_disk: Option<OnDisk>,
    /// How to ask for it in the background, if that may come to be needed.
    rewrite: Option<Rewrite>,
    /// The fields that Envoy added after the origin's, if they could be told apart.
    added_by_envoy: Option<Vec<String>>,
    #[serde(deserialize_with = "store::if_present")]
    provenance: Option<Provenance>,
    /// This worker has served it, and Envoy changed nothing.
    #[serde(skip)]
    replays_cleanly: Cell<bool>,
    /// What this worker's copy takes of its allowance, once a fetch has needed it.
    #[serde(skip)]
    hold: OnceCell<Rc<Hold>>,
}

type Found = store::Found<Notes>;
type Object = store::Object<Notes>;

enum Stream {
    /// Only `Cache-Status` remains to be added.
    Passing(CacheStatus),
    Writing(Box<Write>),
    Waiting(Box<Read>),
    /// A neighbour or the sidecar has been asked whether the fetch is needed.
    Consulting(Box<Fetch>),
    Fetching(Box<Fetch>),
    ToDisk(Box<Fetch>),
    FromDisk(Box<DiskHit>),
    Capturing(Box<Capture>),
    /// The cache has answered, and that answer will come by as a response.
    Replied(Sent),
    /// The same, with a stand-in for its body.
    RepliedInPart(Sent),
    /// This is to take the stand-in's place.
    SendingLate(Rc<Vec<u8>>),
    /// The cache has answered in place of the origin, with these fields, and that will not come by.
    Replaced(Box<(Route, Rc<Vec<u8>>)>),
}

/// What a call of the cache's own is for.
enum Call {
    Refresh(Box<Fetch>),
    Poll(Box<consistency::Claim>),
    Inquiry(StreamId),
    /// Whether the disk has this object's body.
    Body(StreamId, Found),
    /// With the clusters that are left to ask, last first.
    Probe(StreamId, Vec<String>),
    Summaries,
    /// A PURGE request waits for the other nodes of the tier.
    Purge(StreamId),
    /// So does a write's response.
    Invalidation(StreamId),
}

/// One cache, as one worker sees it.
struct Worker<H: Host> {
    host: H,
    settings: Settings,
    fingerprints: Vec<Fingerprints>,
    store: Store<H, Notes>,
    tuner: Tuner,
    inbox: Inbox<H>,
    streams: FxHashMap<StreamId, Stream>,
    /// Fetches that have a sequel, for when their streams end and Envoy shows the forwarded request.
    settling: FxHashMap<StreamId, Fetch>,
    calls: FxHashMap<CallId, Call>,
    waiters: Waiters,
    allowances: Allowances,
    late_body_size: u64,
    known_routes: KnownRoutes,
    destinations: Destinations,
    rewritten: Rewritten,
    ready: ReadyReplies,
    leasing: Option<Leasing>,
    peering: Option<Peering>,
    metrics: Metrics,
}

/// What the nodes of a tier hash keys with, so that they agree on owners and understand summaries.
/// A store that was founded with another secret is of no use to them.
pub fn tier_secret(settings: &Settings) -> Option<u128> {
    settings
        .tier
        .as_ref()
        .map(|_| link::field_key(settings).sign(b"index"))
}

/// The filter that `settings` describe. `queue` is where [`Host::wake`] reaches it, unless the
/// host has [`Host::open_queue`].
pub fn start<H: Host + 'static>(
    host: H,
    settings: Settings,
    queue: Queue,
) -> Result<Box<dyn Filter>, Contention> {
    Ok(match settings.role {
        Role::Cache => Box::new(Worker::new(host, settings, queue)?),
        Role::Origin => Box::new(origin::Origin::new(host, settings, queue)),
    })
}

impl<H: Host> Worker<H> {
    fn new(host: H, settings: Settings, queue: Queue) -> Result<Self, Contention> {
        let random = tier_secret(&settings)
            .unwrap_or_else(|| u128::from(host.random()) << 64 | u128::from(host.random()));
        let mut worker = Self {
            store: Store::join(host.clone(), Tuning::of(&settings), random.to_le_bytes())?,
            tuner: Tuner::new(Tuning::of(&settings), host.monotonic()),
            metrics: Metrics::new(&host, settings.cache_name()),
            leasing: Leasing::new(&settings),
            fingerprints: Fingerprints::of_rules(&settings),
            allowances: Allowances::new(&settings),
            late_body_size: if H::REPLACES_CHUNKS {
                settings.late_body_size.0
            } else {
                u64::MAX
            },
            peering: settings
                .tier
                .as_ref()
                .map(|_| Peering::new(link::field_key(&settings))),
            settings,
            inbox: Inbox::new(host.clone(), queue),
            streams: FxHashMap::default(),
            settling: FxHashMap::default(),
            calls: FxHashMap::default(),
            waiters: Waiters::default(),
            known_routes: KnownRoutes::new(),
            destinations: Destinations::default(),
            rewritten: Rewritten::default(),
            ready: ReadyReplies::new(),
            host,
        };
        worker.join_holder()?;
        Ok(worker)
    }

    #[inline(never)]
    fn receive(
        &mut self,
        id: StreamId,
        mut headers: Headers,
        has_body: bool,
        context: Option<Context>,
    ) -> Flow {
        let is_from_peer = self.accept_hop(&mut headers);
        for name in OWN_FIELDS {
            if headers.contains(name) {
                headers.remove(name);
                self.host.remove_header(Side::Request, name);
            }
        }
        match headers.get(":method").unwrap_or_default() {
            b"GET" | b"HEAD" => {}
            b"PURGE" => return self.on_purge(id, &headers),
            method if tags::is_safe(method) => {
                return self.pass(id, Forward::Method, Reason::Method);
            }
            _ => return self.begin_write(id, headers),
        }
        let request = match request::obstacle(&headers, has_body) {
            Some(reason) => Err(reason),
            None => {
                let context = context.unwrap_or_else(|| Context::read(&self.host));
                Request::new(headers, context, &self.settings)
            }
        };
        match request {
            Ok(mut request) => {
                request.is_from_peer = is_from_peer;
                self.expect_late_user(&mut request);
                self.lookup(id, Read::new(request))
            }
            Err(reason) => self.pass(id, Forward::Bypass, reason),
        }
    }

    /// Only a request shows that Envoy has accepted this filter's settings.
    #[inline(never)]
    fn on_first_request(&mut self) {
        self.claim_tuning();
        self.declare_keys();
        self.refresh_rewritten();
    }

    fn claim_tuning(&mut self) {
        if let Some(tuning) = self.tuner.claim(&self.host) {
            let _tried_again_next_tick = self.store.retune(tuning);
        }
    }

    fn refresh_rewritten(&mut self) {
        if self.rewritten.refresh(&self.host) {
            self.ready = ReadyReplies::new();
        }
    }

    fn pass(&mut self, id: StreamId, forward: Forward, reason: Reason) -> Flow {
        self.metrics.count(Metric::Bypasses);
        self.streams.insert(
            id,
            Stream::Passing(CacheStatus::forwarded(forward, Some(reason))),
        );
        Flow::Continue
    }

    /// Also brings the stream into focus.
    fn take_consulting(&mut self, id: StreamId) -> Option<Fetch> {
        match self.streams.remove(&id)? {
            Stream::Consulting(fetch) => self.host.focus(id).then_some(*fetch),
            other => self.streams.insert(id, other).and(None),
        }
    }

    /// This cache's member of `Cache-Status`. Its reason is counted here, once for each response.
    fn render(&mut self, status: &CacheStatus) -> String {
        if let Some(reason) = status.detail {
            self.metrics.count_reason(reason);
        }
        status.render(self.settings.cache_name())
    }

    /// Adds `Cache-Status` to a response that goes on to the client.
    fn annotate(&mut self, status: &CacheStatus) {
        let member = self.render(status);
        self.host
            .add_header(Side::Response, "cache-status", member.as_bytes());
    }

    /// Answers with a line of text.
    fn answer(
        &mut self,
        id: StreamId,
        code: u16,
        mut fields: Headers,
        text: &str,
        status: CacheStatus,
    ) -> Flow {
        fields.push("cache-control", "no-store");
        self.host
            .reply(code, &fields.encode(), format!("{text}\n").as_bytes());
        self.streams.insert(id, Stream::Passing(status));
        Flow::Stop
    }
}

impl<H: Host> Filter for Worker<H> {
    fn on_request_headers(&mut self, id: StreamId, has_body: bool) -> Flow {
        if self.tuner.count_request() {
            self.on_first_request();
        }
        let mut headers = self.host.headers(Side::Request);
        if self.destinations.are_keyed {
            self.add_destination(&mut headers);
        }
        if has_body || !self.ready.sign(&headers, &self.settings) {
            self.ready.put_down();
            return self.receive(id, headers, has_body, None);
        }
        let context = Context::read(&self.host);
        if !context.is_plain() {
            self.ready.put_down();
        } else if self.repeat_reply(id, &headers, &context.route).is_some() {
            self.ready.put_down();
            return Flow::Stop;
        }
        let flow = self.receive(id, headers, has_body, Some(context));
        // A hit of some request that had to wait must not be kept under this one's signature.
        self.ready.put_down();
        flow
    }

    fn on_response_headers(&mut self, id: StreamId, field_count: usize, has_body: bool) -> Flow {
        match self.streams.remove(&id) {
            Some(Stream::Replied(sent)) => self.mend_reply(&sent, field_count),
            Some(Stream::RepliedInPart(sent)) => self.announce_late_body(id, &sent),
            Some(Stream::Passing(status)) => {
                if status.detail == Some(Reason::Peer) {
                    self.note_overload();
                }
                self.annotate(&status);
            }
            Some(Stream::FromDisk(hit)) => self.on_disk_response(*hit),
            Some(Stream::ToDisk(fetch)) => self.on_relayed_response(id, fetch),
            Some(Stream::Fetching(fetch)) => return self.on_fetched(id, *fetch, has_body),
            Some(Stream::Writing(write)) => return self.on_written(id, *write, has_body),
            // Envoy has answered by itself, as after a time-out.
            Some(Stream::Waiting(_)) => self.annotate(&CacheStatus::default()),
            Some(Stream::Consulting(fetch)) => {
                self.release(&fetch, false);
                self.annotate(&CacheStatus::default());
            }
            Some(state @ (Stream::Capturing(_) | Stream::Replaced(_) | Stream::SendingLate(_))) => {
                drop(self.streams.insert(id, state))
            }
            None => {}
        }
        Flow::Continue
    }

    fn on_response_body(&mut self, id: StreamId, length: usize, is_last: bool) {
        match self.streams.remove(&id) {
            Some(Stream::Capturing(capture)) => self.capture_chunk(id, capture, length, is_last),
            Some(Stream::SendingLate(body)) => self.send_late_body(id, &body, length, is_last),
            Some(other) => drop(self.streams.insert(id, other)),
            None => {}
        }
    }

    fn on_response_trailers(&mut self, id: StreamId) {
        match self.streams.remove(&id) {
            Some(Stream::Capturing(capture)) => self.abandon_capture(&capture, Reason::Trailers),
            Some(other) => drop(self.streams.insert(id, other)),
            None => {}
        }
    }

    fn on_stream_end(&mut self, id: StreamId) {
        if !self.settling.is_empty()
            && let Some(fetch) = self.settling.remove(&id)
        {
            self.settle(fetch);
        }
        match self.streams.remove(&id) {
            Some(Stream::Fetching(fetch) | Stream::Consulting(fetch) | Stream::ToDisk(fetch)) => {
                self.release(&fetch, false)
            }
            Some(Stream::Capturing(capture)) => self.abandon_capture(&capture, Reason::Incomplete),
            Some(Stream::RepliedInPart(_)) => self.on_stand_in_lost(),
            Some(Stream::Writing(write)) => self.on_write_lost(&write),
            Some(Stream::Replaced(replaced)) => {
                self.learn_from_replacement(&replaced.0, &replaced.1)
            }
            Some(
                Stream::Passing(_)
                | Stream::Waiting(_)
                | Stream::Replied(_)
                | Stream::SendingLate(_)
                | Stream::FromDisk(_),
            )
            | None => {}
        }
    }

    fn on_call_reply(&mut self, id: CallId, reply: Option<Reply>) {
        match self.calls.remove(&id) {
            Some(Call::Refresh(fetch)) => self.on_refreshed(*fetch, reply),
            Some(Call::Inquiry(stream)) => self.on_offer(stream, reply),
            Some(Call::Body(stream, found)) => self.on_disk_checked(stream, &found, reply),
            Some(Call::Probe(stream, clusters)) => self.on_probe_reply(stream, clusters, reply),
            Some(Call::Summaries) => self.on_summaries(reply),
            Some(Call::Purge(stream)) => self.on_purge_broadcast(stream, reply),
            Some(Call::Invalidation(stream)) => self.on_invalidation_broadcast(stream, reply),
            Some(Call::Poll(claim)) => self.on_poll_reply(&claim, reply),
            None => {}
        }
    }

    fn on_wake(&mut self, key: u64) {
        self.wake_waiters(key);
    }

    fn on_tick(&mut self) {
        let now = self.host.now();
        self.release_overdue_waiters(now);
        self.update_holder(|_| {});
        self.tend_summaries();
        self.claim_tuning();
        self.refresh_rewritten();
        if let Err(error) = self.store.tick(now) {
            log::debug!("upkeep is put off: {error}");
        }
        let usage = self.store.usage();
        self.metrics.set(&self.host, Metric::Objects, usage.objects);
        self.metrics
            .set(&self.host, Metric::StoredBytes, usage.bytes);
        self.metrics
            .set(&self.host, Metric::CapacityBytes, usage.capacity);
        self.metrics
            .add(Metric::Evictions, self.store.take_evictions());
        self.metrics.report(&self.host);
    }
}
