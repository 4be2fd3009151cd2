//! The origin role: it registers a lease before each read that asks for one, and revokes leases
//! after each write, so that the application need not know of either.

mod writes;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use self::writes::{Held, Write};
use super::inbox::Inbox;
use super::rules::{matching_rule, rule_at};
use super::{CallId, Filter, Flow, Host, Metric, Metrics, Reply, Side, StreamId, key, link};
use crate::config::Settings;
use crate::consistency::{
    Answer, Ask, FIELD, FieldKey, Id, REGISTER_PATH, Registered, Registration, Terms,
};
use crate::http::Headers;
use crate::store::Queue;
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

enum Call {
    Register {
        stream: StreamId,
        ask: Id,
        max_lease: Option<Millis>,
    },
    /// With when it was sent.
    Revoke(Held, Millis),
    /// An attempt at the backlog.
    Repeat(u64),
    /// With when it was sent.
    Status(Millis),
}

pub struct Origin<H: Host> {
    host: H,
    settings: Settings,
    key: FieldKey,
    inbox: Inbox<H>,
    streams: FxHashMap<StreamId, Stream>,
    calls: FxHashMap<CallId, Call>,
    /// Writes whose revocation has failed, oldest first.
    unconfirmed: VecDeque<Held>,
    resting_until: Millis,
    metrics: Metrics,
}

impl<H: Host> Origin<H> {
    pub fn new(host: H, settings: Settings, queue: Queue) -> Self {
        Self {
            key: link::field_key(&settings),
            inbox: Inbox::new(host.clone(), queue),
            streams: FxHashMap::default(),
            calls: FxHashMap::default(),
            unconfirmed: VecDeque::new(),
            resting_until: 0,
            metrics: Metrics::new(&host, settings.cache_name()),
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
        let (Some(ask), Ok(url)) = (Ask::parse(field, &self.key), key::url(request)) else {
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
        self.calls.insert(
            call,
            Call::Register {
                stream: id,
                ask: ask.id,
                max_lease,
            },
        );
        Flow::Stop
    }

    fn rest(&mut self) {
        self.metrics.count(Metric::SidecarFailures);
        self.resting_until = self.host.monotonic() + REST;
    }

    fn on_registered(
        &mut self,
        id: StreamId,
        ask: Id,
        max_lease: Option<Millis>,
        reply: Option<Reply>,
    ) {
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
        if field.is_some() {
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
            Some(Stream::Writing(write)) => return self.on_written(id, &write),
            None => {}
        }
        Flow::Continue
    }

    fn on_stream_end(&mut self, id: StreamId) {
        if let Some(Stream::Writing(write)) = self.streams.remove(&id) {
            self.on_write_lost(&write);
        }
    }

    fn on_call_reply(&mut self, id: CallId, reply: Option<Reply>) {
        match self.calls.remove(&id) {
            Some(Call::Register {
                stream,
                ask,
                max_lease,
            }) => self.on_registered(stream, ask, max_lease, reply),
            Some(Call::Revoke(held, sent)) => self.on_revoked(held, sent, reply),
            Some(Call::Repeat(attempt)) => self.on_repeated(attempt, reply),
            Some(Call::Status(sent)) => self.on_status(sent, reply),
            None => {}
        }
    }

    fn on_wake(&mut self, _key: u64) {
        self.release_unconfirmed();
    }

    fn on_tick(&mut self) {
        self.metrics.report(&self.host);
        self.check_status();
        self.release_unconfirmed();
        self.retry_unconfirmed();
        self.repeat_backlog();
    }
}
