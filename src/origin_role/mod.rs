//! The origin role: it registers a lease before each read that asks for one, and revokes leases
//! after each write, so that the application need not know of either.

mod revoker;
mod write;

use std::rc::Rc;

use rustc_hash::FxHashMap;

use self::revoker::Revoker;
use self::write::Write;
use crate::config::Settings;
use crate::consistency::{
    Answer, Ask, FIELD, FieldKey, Id, REGISTER_PATH, Registered, Registration, Terms,
};
use crate::http::rules::{matching_rule, rule_at};
use crate::http::{Headers, Url};
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Filter, Flow, Host, Reply, Side, StreamId, edits, link};
use crate::store::{Contention, Queue};
use crate::time::{Millis, SECOND};

/// How long a read waits for its lease before it goes on without one.
const REGISTER_TIMEOUT: Millis = 250;
/// How long a worker declines leases by itself after the authority has failed to answer.
const REST: Millis = SECOND;

enum Stream {
    /// The value of `Cache-Lease` for its response.
    Reading(String),
    Writing(Write),
}

/// A read that waits for its lease.
struct Registering {
    stream: StreamId,
    ask: Id,
    max_lease: Option<Millis>,
}

pub struct Origin<H: Host> {
    host: H,
    settings: Rc<Settings>,
    key: FieldKey,
    streams: FxHashMap<StreamId, Stream>,
    registering: FxHashMap<CallId, Registering>,
    resting_until: Millis,
    /// Writes may be passing a failed worker, so no lease is granted.
    is_halted: bool,
    revoker: Revoker<H>,
}

impl<H: Host> Origin<H> {
    pub fn new(host: H, settings: Settings, queue: Queue) -> Self {
        let settings = Rc::new(settings);
        Self {
            key: link::field_key(&settings),
            streams: FxHashMap::default(),
            registering: FxHashMap::default(),
            resting_until: 0,
            is_halted: false,
            revoker: Revoker::new(host.clone(), settings.clone(), queue),
            settings,
            host,
        }
    }

    fn register(&mut self, id: StreamId, request: &Headers, field: &[u8]) -> Flow {
        // Even a cache with the wrong token is declined. With no answer it would take this for a
        // service that grants no leases, and serve it stale after a confirmed write.
        if let Some(ask) = Ask::id_in(field) {
            self.streams
                .insert(id, Stream::Reading(Answer::Declined.to_field(ask)));
        }
        let (Some(ask), Ok(url)) = (Ask::parse(field, &self.key), Url::of(request)) else {
            return Flow::Continue;
        };
        let Ok(position) = matching_rule(&self.settings.rules, request, &url) else {
            return Flow::Continue;
        };
        let max_lease = rule_at(&self.settings, position)
            .max_lease
            .map(Millis::from);
        if ask.terms == Terms::Probe
            || max_lease == Some(0)
            || self.is_halted
            || self.host.monotonic() < self.resting_until
        {
            return Flow::Continue;
        }
        let registration = Registration {
            service: self.settings.cache_name().to_owned(),
            target: url.target,
            host: url.host,
            field: String::from_utf8_lossy(field).into_owned(),
        };
        let Some(call) = link::post(
            &self.host,
            &self.settings,
            REGISTER_PATH,
            &registration,
            REGISTER_TIMEOUT,
        ) else {
            self.rest();
            return Flow::Continue;
        };
        self.registering.insert(
            call,
            Registering {
                stream: id,
                ask: ask.id,
                max_lease,
            },
        );
        Flow::Stop
    }

    fn rest(&mut self) {
        self.revoker.metrics.count(Metric::SidecarFailures);
        self.resting_until = self.host.monotonic() + REST;
    }

    fn on_registered(&mut self, registering: Registering, reply: Option<Reply>) {
        let Registering {
            stream: id,
            ask,
            max_lease,
        } = registering;
        match (link::read::<Registered>(reply), self.streams.get_mut(&id)) {
            (Some(Registered { field }), Some(Stream::Reading(answer))) => {
                *answer = match max_lease {
                    Some(longest) => {
                        let granted =
                            Answer::parse(field.as_bytes(), ask).unwrap_or(Answer::Declined);
                        granted
                            .at_most(longest)
                            .to_field_of(Answer::service_in(field.as_bytes()), ask)
                    }
                    None => field,
                };
            }
            (Some(_), _) => {}
            (None, _) => self.rest(),
        }
        if self.streams.contains_key(&id) && self.host.focus(id) {
            self.host.resume(Side::Request);
        }
    }
}

impl<H: Host> Filter for Origin<H> {
    fn on_request_headers(&mut self, id: StreamId, _has_body: bool) -> Flow {
        let request = self.host.headers(Side::Request);
        let field = request.get(FIELD);
        if field.is_some() && edits::is_safe_for(&self.host, &request, &self.settings) {
            self.host.remove_header(Side::Request, FIELD);
        }
        if let Some(write) = Write::of(&request, &self.settings) {
            self.streams.insert(id, Stream::Writing(write));
        } else if let (Some(b"GET" | b"HEAD"), Some(field)) = (request.get(":method"), field) {
            return self.register(id, &request, field);
        }
        Flow::Continue
    }

    fn on_response_headers(&mut self, id: StreamId, _field_count: usize, _has_body: bool) -> Flow {
        match self.streams.remove(&id) {
            Some(Stream::Reading(field)) => {
                self.host
                    .set_header(Side::Response, FIELD, field.as_bytes())
            }
            Some(Stream::Writing(write)) => return self.revoker.on_written(id, &write),
            None => {}
        }
        Flow::Continue
    }

    fn on_stream_end(&mut self, id: StreamId) {
        if let Some(Stream::Writing(write)) = self.streams.remove(&id) {
            self.revoker.on_write_lost(&write);
        }
    }

    fn on_call_reply(&mut self, id: CallId, reply: Option<Reply>) {
        match self.registering.remove(&id) {
            Some(registering) => self.on_registered(registering, reply),
            None => self.revoker.on_reply(id, reply),
        }
    }

    fn on_wake(&mut self, _key: u64) {
        self.revoker.release_unconfirmed();
    }

    fn on_tick(&mut self) {
        self.revoker.on_tick();
    }

    fn on_removal(&mut self) {
        self.revoker.metrics.report(&self.host);
    }

    fn on_failed_workers(&mut self, count: usize) {
        // If this fails, it is tried again at the next count.
        self.is_halted = count > 0 && (self.is_halted || self.on_missed_writes().is_ok());
        let metrics = &self.revoker.metrics;
        metrics.set(&self.host, Metric::FailedWorkers, count as u64);
    }

    fn on_missed_writes(&mut self) -> Result<(), Contention> {
        self.revoker.revoke_everything()
    }
}
