//! A cache with two workers, the origin role and the authority, whose messages arrive in any order.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;

use super::model::{Visit, World};
use super::site;
use crate::cache::{StreamId, TICK};
use crate::config::{Role, Settings};
use crate::consistency::Limits;
use crate::random::Random;
use crate::simulate::mesh::caller::{Caller, Exchange, WorkerId};
use crate::simulate::mesh::host::{Clock, Message, Virtual};
use crate::simulate::mesh::proxy::{Output, Proxy};
use crate::simulate::mesh::services::Sidecar;
use crate::store::Memory;
use crate::time::Millis;

/// The workers before it are the cache's.
const ORIGIN_ROLE: usize = 2;
/// Stands for a write where a visit has its number.
const NO_VISIT: usize = usize::MAX;

struct Worker {
    host: Virtual,
    proxy: Proxy,
    streams: StreamId,
    /// What the route adds to each stream's request.
    added: HashMap<StreamId, String>,
}

pub struct Stack {
    clock: Clock,
    random: Random,
    stores: [Memory; 2],
    workers: Vec<Worker>,
    /// Counts the changes of settings, which start every worker anew.
    life: u32,
    sidecar: Sidecar,
    under_way: Vec<(usize, Output)>,
    responses: Vec<(usize, Message)>,
}

impl Stack {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let mut stack = Self {
            clock: Clock {
                time: Rc::new(Cell::new(0)),
                rate: 1.0,
            },
            random: Random::new(seed),
            stores: Default::default(),
            workers: Vec::new(),
            life: 0,
            sidecar: Sidecar::new(Limits::default(), seed, 0, true),
            under_way: Vec::new(),
            responses: Vec::new(),
        };
        stack.reconfigure(settings);
        stack
    }

    pub fn now(&self) -> Millis {
        self.clock.read()
    }

    /// The store stays, and requests under way are lost.
    pub fn reconfigure(&mut self, settings: &Settings) {
        self.life += 1;
        self.under_way.clear();
        self.workers.clear();
        for (number, role) in [Role::Cache, Role::Cache, Role::Origin]
            .into_iter()
            .enumerate()
        {
            let store = self.stores[usize::from(role == Role::Origin)].clone();
            let host = Virtual::new(store, self.clock.clone(), self.random.bits());
            let settings = Settings {
                role,
                ..settings.clone()
            };
            self.workers.push(Worker {
                proxy: Proxy::new(host.clone(), settings, number as u32),
                host,
                streams: 0,
                added: HashMap::new(),
            });
        }
    }

    pub fn read(&mut self, number: usize, visit: &Visit) {
        let (headers, metadata, added) = site::request(visit);
        let at = self.random.below(2) as usize;
        let worker = &mut self.workers[at];
        let stream = worker.streams + 1;
        worker.host.0.metadata.borrow_mut().insert(stream, metadata);
        worker.added.extend(added.map(|value| (stream, value)));
        let request = Message {
            headers,
            body: Vec::new(),
        };
        self.request(at, Caller::Writer { object: number }, request);
    }

    pub fn write(&mut self, page: usize) {
        let request = Message {
            headers: site::request_for("PUT", page),
            body: Vec::new(),
        };
        let at = self.random.below(3) as usize;
        self.request(at, Caller::Writer { object: NO_VISIT }, request);
    }

    fn request(&mut self, at: usize, caller: Caller, request: Message) {
        self.workers[at].streams += 1;
        self.drive(at, |proxy| proxy.on_request(caller, request));
    }

    fn drive(&mut self, at: usize, event: impl FnOnce(&mut Proxy)) {
        event(&mut self.workers[at].proxy);
        for output in self.workers[at].proxy.take_outputs() {
            match output {
                Output::Respond(Caller::Writer { object: NO_VISIT }, _) => {}
                Output::Respond(Caller::Writer { object }, response) => {
                    self.responses.push((object, response))
                }
                other => self.under_way.push((at, other)),
            }
        }
    }

    /// All that is under way arrives first, so that no response is older than the origin said.
    pub fn pass_time(&mut self, length: Millis, world: &World) {
        for _ in 0..=length / TICK {
            self.deliver(u64::MAX, world);
            self.clock.time.set(self.now() + TICK);
            (0..self.workers.len()).for_each(|at| self.drive(at, |proxy| proxy.filter().on_tick()));
            self.advance_sidecar();
        }
    }

    pub fn deliver(&mut self, most: u64, world: &World) {
        for _ in 0..most {
            if self.under_way.is_empty() {
                return;
            }
            let next = self.random.below(self.under_way.len() as u64) as usize;
            match self.under_way.swap_remove(next) {
                (
                    from,
                    Output::Send {
                        exchange,
                        is_upstream,
                        request,
                        ..
                    },
                ) => self.send(from, exchange, is_upstream, request, world),
                (_, Output::Respond(Caller::Worker(id, exchange), response))
                    if id.life == self.life =>
                {
                    self.drive(id.worker, |proxy| {
                        proxy.on_outcome(exchange, Some(response))
                    });
                }
                (_, Output::Respond(..)) => {}
                (_, Output::Wake(queue, key)) => {
                    self.drive(queue as usize, |proxy| proxy.filter().on_wake(key))
                }
            }
        }
    }

    fn send(
        &mut self,
        from: usize,
        exchange: Exchange,
        is_upstream: bool,
        mut request: Message,
        world: &World,
    ) {
        let id = WorkerId {
            node: 0,
            worker: from,
            life: self.life,
        };
        let (caller, now) = (Caller::Worker(id, exchange), self.now());
        if !is_upstream {
            let answer = self.sidecar.on_request(caller, &request, now);
            self.under_way
                .extend(answer.map(|answer| (from, Output::Respond(caller, answer))));
            return self.advance_sidecar();
        }
        if from == ORIGIN_ROLE {
            let response = match self.random.chance(0.05) {
                true => Message::with_status(503),
                false => site::answer(&request.headers, world, now),
            };
            return self
                .under_way
                .push((from, Output::Respond(caller, response)));
        }
        let worker = &self.workers[from];
        if let Exchange::Stream(stream) = exchange
            && let Some(value) = worker.added.get(&stream)
        {
            request.headers.push(site::SET_BY_ROUTE, value);
            worker.host.0.streams.borrow_mut().get_mut(&stream).unwrap()[0] = request.clone();
        }
        self.request(ORIGIN_ROLE, caller, request);
    }

    fn advance_sidecar(&mut self) {
        let answers = self.sidecar.advance(self.now()).into_iter();
        self.under_way
            .extend(answers.map(|(caller, answer)| (0, Output::Respond(caller, answer))));
    }

    /// Each with the number of its visit.
    pub fn take_responses(&mut self) -> Vec<(usize, Message)> {
        std::mem::take(&mut self.responses)
    }
}
