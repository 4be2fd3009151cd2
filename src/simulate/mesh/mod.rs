//! Caches, an origin and an authority on virtual time, all running the code that ships.
//!
//! ```text
//! client ─▶ caches ─▶ origin role ─▶ application
//!              └─▶ authority ◀─┘
//! ```

mod caller;
pub mod comparison;
#[cfg(test)]
mod faults;
mod host;
#[cfg(test)]
mod privacy;
mod proxy;
mod services;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use self::caller::{Caller, WorkerId, Written};
use self::host::{Clock, Message, Virtual};
use self::proxy::{Output, Proxy};
use self::services::{Item, Sidecar, object_of, path_of, version_of};
use crate::cache::TICK;
use crate::config::{Role, Settings};
use crate::consistency::{Limits, OUTCOME_FIELD};
use crate::http::Headers;
use crate::random::Random;
use crate::store::Memory;
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Site {
    Client,
    /// An Envoy, in either role.
    Node(usize),
    Authority,
    Application,
}

enum Event {
    Request {
        to: Site,
        caller: Caller,
        request: Message,
    },
    /// With no response, a time-out.
    Outcome {
        caller: Caller,
        response: Option<Message>,
    },
    Wake(WorkerId, u64),
    Tick(Site),
}

struct Node {
    settings: Settings,
    data: Memory,
    clock: Clock,
    workers: Vec<(u32, Proxy)>,
    frozen_until: Millis,
}

/// How the network treats each message.
#[derive(Default)]
struct Network {
    loss: f64,
    /// One message in ten takes up to this much longer than the usual few milliseconds.
    most_delay: Millis,
    /// Links that carry nothing, from the first site to the second, until a time.
    cuts: Vec<(Site, Site, Millis)>,
}

/// What a run has seen. Messages are those between a cache and the origin side.
#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    reads: u64,
    leased_reads: u64,
    stale_reads: u64,
    stale_leased_reads: u64,
    stale_time: Millis,
    confirmed_writes: u64,
    messages: u64,
    bytes: u64,
    file_transfers: u64,
    needless_validations: u64,
    /// Between the origin role and the authority.
    origin_side_messages: u64,
    most_leases: u64,
}

struct Mesh {
    time: Rc<Cell<Millis>>,
    random: Random,
    events: BTreeMap<(Millis, u64), Event>,
    scheduled: u64,
    /// The caches, and then the origin role if there is one.
    nodes: Vec<Node>,
    caches: usize,
    sidecar: Option<Sidecar>,
    sidecar_clock: Clock,
    items: Vec<Item>,
    written: Vec<Written>,
    network: Network,
    counts: Counts,
}

impl Mesh {
    /// Each clock's rate differs from true time by up to `drift`.
    fn new(
        seed: u64,
        cache: &Settings,
        (caches, workers): (usize, usize),
        items: Vec<Item>,
        drift: f64,
    ) -> Self {
        let (time, mut random) = (Rc::<Cell<Millis>>::default(), Random::new(seed));
        let mut clock = || Clock {
            time: time.clone(),
            rate: 1.0 + drift * (2.0 * random.fraction() - 1.0),
        };
        let origin = cache.consistency.uses_leases().then(|| Settings {
            role: Role::Origin,
            ..cache.clone()
        });
        let settings = std::iter::repeat_n(cache.clone(), caches).chain(origin);
        let node = |settings| Node {
            settings,
            data: Memory::default(),
            clock: clock(),
            workers: Vec::new(),
            frozen_until: 0,
        };
        let mut mesh = Self {
            nodes: settings.map(node).collect(),
            sidecar_clock: clock(),
            written: vec![Written::default(); items.len()],
            events: BTreeMap::new(),
            scheduled: 0,
            sidecar: None,
            network: Network::default(),
            counts: Counts::default(),
            time,
            random,
            caches,
            items,
        };
        for node in 0..mesh.nodes.len() {
            (0..workers).for_each(|worker| mesh.start_worker(node, worker));
            let phase = mesh.random.below(TICK);
            mesh.schedule(phase, Event::Tick(Site::Node(node)));
        }
        mesh.schedule(0, Event::Tick(Site::Authority));
        mesh
    }

    /// Starts a worker, in place of any with that number.
    fn start_worker(&mut self, node: usize, worker: usize) {
        let Node {
            settings,
            data,
            clock,
            workers,
            ..
        } = &mut self.nodes[node];
        let host = Virtual::new(data.clone(), clock.clone(), self.random.bits());
        let proxy = Proxy::new(host, settings.clone(), worker as u32);
        match workers.get_mut(worker) {
            Some(old) => *old = (old.0 + 1, proxy),
            None => workers.push((0, proxy)),
        }
    }

    fn start_sidecar(&mut self, limits: Limits, waits_for_acknowledgements: bool) {
        let (seed, now) = (self.random.bits(), self.sidecar_clock.read());
        self.sidecar = Some(Sidecar::new(limits, seed, now, waits_for_acknowledgements));
    }

    fn schedule(&mut self, delay: Millis, event: Event) {
        self.scheduled += 1;
        self.events
            .insert((self.time.get() + delay, self.scheduled), event);
    }

    fn upstream_of(&self, from: Site) -> Site {
        let is_origin_role = from == Site::Node(self.caches);
        if self.nodes.len() > self.caches && !is_origin_role {
            Site::Node(self.caches)
        } else {
            Site::Application
        }
    }

    fn ask(&mut self, method: &str, object: usize, to: Site, caller: Caller) {
        let path = path_of(object);
        let headers = Headers::from([
            (":method", method),
            (":scheme", "http"),
            (":authority", "site"),
            (":path", &path),
        ]);
        self.schedule(
            0,
            Event::Request {
                to,
                caller,
                request: Message {
                    headers,
                    body: Vec::new(),
                },
            },
        );
    }

    fn read_at(&mut self, cache: usize, object: usize) {
        self.ask(
            "GET",
            object,
            Site::Node(cache),
            Caller::Reader {
                floor: self.written[object],
            },
        );
    }

    fn write(&mut self, object: usize) {
        self.ask(
            "PUT",
            object,
            self.upstream_of(Site::Client),
            Caller::Writer { object },
        );
    }

    fn run_until(&mut self, end: Millis) {
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), event) = next.remove_entry();
            self.time.set(time);
            self.handle(event);
        }
        self.time.set(end);
    }

    fn handle(&mut self, event: Event) {
        let node = match &event {
            Event::Request {
                to: Site::Node(node),
                ..
            }
            | Event::Tick(Site::Node(node)) => Some(*node),
            Event::Outcome {
                caller: Caller::Worker(id, _),
                ..
            }
            | Event::Wake(id, _) => Some(id.node),
            _ => None,
        };
        let frozen_for = node.map_or(0, |node| {
            self.nodes[node]
                .frozen_until
                .saturating_sub(self.time.get())
        });
        if frozen_for > 0 {
            // On thawing, a process meets what has piled up in no particular order.
            let delay = frozen_for + self.random.below(3);
            return self.schedule(delay, event);
        }
        match event {
            Event::Request {
                to: Site::Node(node),
                caller,
                request,
            } => {
                let worker = self.random.below(self.nodes[node].workers.len() as u64) as usize;
                self.drive(self.worker_id(node, worker), |proxy| {
                    proxy.on_request(caller, request)
                });
            }
            Event::Request {
                to: Site::Authority,
                caller,
                request,
            } => self.drive_sidecar(Some((caller, request))),
            Event::Request {
                caller, request, ..
            } => {
                let item =
                    object_of(&request.headers).and_then(|object| self.items.get_mut(object));
                let response = item.map_or_else(
                    || Message::with_status(404),
                    |item| item.serve(&request.headers, self.time.get()),
                );
                self.respond(Site::Application, caller, response);
            }
            Event::Outcome {
                caller: Caller::Worker(id, exchange),
                response,
            } => self.drive(id, |proxy| proxy.on_outcome(exchange, response)),
            Event::Outcome { caller, response } => {
                self.observe(caller, &response.unwrap_or_default())
            }
            Event::Wake(id, key) => self.drive(id, |proxy| proxy.filter().on_wake(key)),
            Event::Tick(site) => {
                self.schedule(TICK, Event::Tick(site));
                let Site::Node(node) = site else {
                    return self.drive_sidecar(None);
                };
                for worker in 0..self.nodes[node].workers.len() {
                    self.drive(self.worker_id(node, worker), |proxy| {
                        proxy.filter().on_tick()
                    });
                }
            }
        }
    }

    fn worker_id(&self, node: usize, worker: usize) -> WorkerId {
        WorkerId {
            node,
            worker,
            life: self.nodes[node].workers[worker].0,
        }
    }

    fn drive(&mut self, id: WorkerId, event: impl FnOnce(&mut Proxy)) {
        let (life, proxy) = &mut self.nodes[id.node].workers[id.worker];
        if *life != id.life {
            return;
        }
        event(proxy);
        let here = Site::Node(id.node);
        for output in proxy.take_outputs() {
            match output {
                Output::Send {
                    exchange,
                    is_upstream,
                    request,
                    timeout,
                } => {
                    let (caller, to) = (
                        Caller::Worker(id, exchange),
                        if is_upstream {
                            self.upstream_of(here)
                        } else {
                            Site::Authority
                        },
                    );
                    self.schedule(
                        timeout,
                        Event::Outcome {
                            caller,
                            response: None,
                        },
                    );
                    if let Some(delay) = self.carry(here, to, &request) {
                        self.schedule(
                            delay,
                            Event::Request {
                                to,
                                caller,
                                request,
                            },
                        );
                    }
                }
                Output::Respond(caller, response) => self.respond(here, caller, response),
                Output::Wake(queue, key) => {
                    self.schedule(0, Event::Wake(self.worker_id(id.node, queue as usize), key))
                }
            }
        }
    }

    /// Hands the sidecar a request, or else a tick.
    fn drive_sidecar(&mut self, request: Option<(Caller, Message)>) {
        let (Some(sidecar), now) = (&mut self.sidecar, self.sidecar_clock.read()) else {
            return;
        };
        let mut answers = Vec::new();
        match request {
            Some((caller, request)) => answers.extend(
                sidecar
                    .on_request(caller, &request, now)
                    .map(|answer| (caller, answer)),
            ),
            None => sidecar.authority.sweep(now),
        }
        answers.extend(sidecar.advance(now));
        self.counts.most_leases = self
            .counts
            .most_leases
            .max(sidecar.authority.census().leases);
        answers
            .into_iter()
            .for_each(|(caller, answer)| self.respond(Site::Authority, caller, answer));
    }

    fn respond(&mut self, from: Site, caller: Caller, response: Message) {
        let delay = match caller {
            Caller::Worker(id, _) => self.carry(from, Site::Node(id.node), &response),
            Caller::Reader { .. } | Caller::Writer { .. } => Some(0),
        };
        if let Some(delay) = delay {
            self.schedule(
                delay,
                Event::Outcome {
                    caller,
                    response: Some(response),
                },
            );
        }
    }

    /// Counts a message, and says how long it takes if it arrives.
    fn carry(&mut self, from: Site, to: Site, message: &Message) -> Option<Millis> {
        let ends = [from, to];
        if ends
            .iter()
            .any(|&site| matches!(site, Site::Node(node) if node < self.caches))
        {
            let size = message.headers.number("x-size");
            self.counts.messages += 1;
            self.counts.bytes +=
                message.headers.byte_size() as u64 + size.unwrap_or(message.body.len() as u64);
            self.counts.file_transfers += u64::from(size.is_some());
            self.counts.needless_validations += u64::from(message.headers.status() == Some(304));
        } else if ends.contains(&Site::Authority) {
            self.counts.origin_side_messages += 1;
        }
        let Network {
            loss,
            most_delay,
            cuts,
        } = &self.network;
        let is_cut = cuts
            .iter()
            .any(|&(a, b, until)| (a, b) == (from, to) && self.time.get() < until);
        let late = if self.random.chance(0.1) {
            self.random.below(*most_delay)
        } else {
            0
        };
        (!is_cut && !self.random.chance(*loss)).then(|| 1 + self.random.below(4) + late)
    }

    /// What a client makes of its response.
    fn observe(&mut self, caller: Caller, response: &Message) {
        let (Some(version), now) = (version_of(response), self.time.get()) else {
            return;
        };
        match caller {
            Caller::Writer { object }
                if response.headers.get(OUTCOME_FIELD) != Some(b"unconfirmed") =>
            {
                self.counts.confirmed_writes += 1;
                if version > self.written[object].version {
                    self.written[object] = Written { version, time: now };
                }
            }
            Caller::Reader { floor } => {
                let is_leased = response
                    .headers
                    .text("cache-status")
                    .is_some_and(|status| status.ends_with("detail=leased"));
                let is_stale = version < floor.version;
                self.counts.reads += 1;
                self.counts.leased_reads += u64::from(is_leased);
                self.counts.stale_reads += u64::from(is_stale);
                self.counts.stale_leased_reads += u64::from(is_stale && is_leased);
                self.counts.stale_time += if is_stale { now - floor.time } else { 0 };
            }
            Caller::Writer { .. } | Caller::Worker(..) => {}
        }
    }
}
