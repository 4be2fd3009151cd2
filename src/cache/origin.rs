//! The origin role: it registers a lease before each read that asks for one, and revokes leases
//! after each write, so that the application need not know of either.

use rustc_hash::FxHashMap;

use super::{CallId, Filter, Flow, Host, Metric, Metrics, Reply, Side, StreamId, key, link};
use crate::config::Settings;
use crate::consistency::{
    Answer, Ask, Backlog, FIELD, FieldKey, OUTCOME_FIELD, Outcome, REGISTER_PATH, REVOKE_PATH,
    Registered, Registration, Report, Revocation, Terms,
};
use crate::http::{Headers, Url, tags};
use crate::time::{Millis, SECOND};

const RECORD: &str = "backlog";
/// How long a read waits for its lease before it goes on without one.
const REGISTER_TIMEOUT: Millis = 250;
/// How long a worker declines leases by itself after the authority has failed to answer.
const REST: Millis = SECOND;

enum Stream {
    /// The value of `Cache-Lease` for its response.
    Reading(String),
    Writing {
        scheme: String,
        url: Url,
    },
}

enum Call {
    Register(StreamId),
    /// A write's response is being held.
    Revoke {
        stream: StreamId,
        revocation: Revocation,
        is_final: bool,
    },
    /// An attempt at the backlog.
    Repeat(u64),
}

pub struct Origin<H> {
    host: H,
    settings: Settings,
    key: FieldKey,
    streams: FxHashMap<StreamId, Stream>,
    calls: FxHashMap<CallId, Call>,
    resting_until: Millis,
    metrics: Metrics,
}

impl<H: Host> Origin<H> {
    pub fn new(host: H, settings: Settings) -> Self {
        Self {
            key: link::field_key(&settings),
            streams: FxHashMap::default(),
            calls: FxHashMap::default(),
            resting_until: 0,
            metrics: Metrics::new(&host, settings.cache_name()),
            settings,
            host,
        }
    }

    fn register(&mut self, id: StreamId, request: &Headers, field: &[u8]) -> Flow {
        let Some(ask) = Ask::parse(field, &self.key) else {
            return Flow::Continue;
        };
        self.streams
            .insert(id, Stream::Reading(Answer::Declined.to_field(ask.id)));
        let Ok(url) = key::url(request) else {
            return Flow::Continue;
        };
        if ask.terms == Terms::Probe || self.host.monotonic() < self.resting_until {
            return Flow::Continue;
        }
        let registration = Registration {
            service: self.settings.cache_name().to_owned(),
            target: url.target,
            host: url.host,
            field: String::from_utf8_lossy(field).into_owned(),
        };
        match link::post(
            &self.host,
            &self.settings,
            REGISTER_PATH,
            &registration,
            REGISTER_TIMEOUT,
        ) {
            Some(call) => {
                self.calls.insert(call, Call::Register(id));
                Flow::Stop
            }
            None => {
                self.rest();
                Flow::Continue
            }
        }
    }

    fn rest(&mut self) {
        self.metrics.count(Metric::SidecarFailures);
        self.resting_until = self.host.monotonic() + REST;
    }

    fn on_registered(&mut self, id: StreamId, reply: Option<Reply>) {
        match (link::read::<Registered>(reply), self.streams.get_mut(&id)) {
            (Some(registered), Some(Stream::Reading(field))) => *field = registered.field,
            (Some(_), _) => {}
            (None, _) => self.rest(),
        }
        if self.streams.contains_key(&id) && self.host.focus(id) {
            self.host.resume(Side::Request);
        }
    }

    fn on_written(&mut self, id: StreamId, outcome: Outcome) -> Flow {
        let (revocation, is_final) = match outcome {
            Outcome::Refused => return Flow::Continue,
            Outcome::Done(revocation) => (revocation, true),
            Outcome::Unknown(revocation) => {
                self.owe(|backlog, now| backlog.echo(&revocation, now));
                (revocation, false)
            }
        };
        match link::post(
            &self.host,
            &self.settings,
            REVOKE_PATH,
            &revocation,
            self.settings.leases.write_timeout.0,
        ) {
            Some(call) => {
                self.calls.insert(
                    call,
                    Call::Revoke {
                        stream: id,
                        revocation,
                        is_final,
                    },
                );
                Flow::Stop
            }
            None => {
                self.owe(|backlog, now| backlog.retry(&revocation, now));
                self.say_outcome(false);
                Flow::Continue
            }
        }
    }

    fn say_outcome(&mut self, is_confirmed: bool) {
        let (word, metric) = match is_confirmed {
            true => ("confirmed", Metric::WritesConfirmed),
            false => ("unconfirmed", Metric::WritesUnconfirmed),
        };
        self.metrics.count(metric);
        self.host
            .set_header(Side::Response, OUTCOME_FIELD, word.as_bytes());
    }

    fn owe<T>(&self, mut change: impl FnMut(&mut Backlog, Millis) -> T) -> Option<T> {
        let now = self.host.monotonic();
        let updated = self
            .host
            .update_record(RECORD, Backlog::default, |backlog| change(backlog, now));
        updated
            .inspect_err(|error| log::warn!("a revocation was not queued: {error}"))
            .ok()
            .map(|(_, outcome)| outcome)
    }
}

impl<H: Host> Filter for Origin<H> {
    fn on_request_headers(&mut self, id: StreamId, _has_body: bool) -> Flow {
        let request = self.host.headers(Side::Request);
        let field = request.get(FIELD);
        if field.is_some() {
            self.host.remove_header(Side::Request, FIELD);
        }
        match (request.get(":method").unwrap_or_default(), field) {
            (b"GET" | b"HEAD", Some(field)) => return self.register(id, &request, field),
            (method, _) if tags::is_safe(method) || method == b"CONNECT" => {}
            _ => {
                let text = |name| String::from_utf8_lossy(request.get(name).unwrap_or_default());
                let scheme = key::scheme(&request).to_owned();
                let url = Url::new(&scheme, &text(":authority"), &text(":path"));
                self.streams.insert(id, Stream::Writing { scheme, url });
            }
        }
        Flow::Continue
    }

    fn on_response_headers(&mut self, id: StreamId, _field_count: usize, _has_body: bool) -> Flow {
        match self.streams.remove(&id) {
            Some(Stream::Reading(field)) => {
                self.host
                    .set_header(Side::Response, FIELD, field.as_bytes())
            }
            Some(Stream::Writing { scheme, url }) => {
                let response = self.host.headers(Side::Response);
                return self.on_written(
                    id,
                    Outcome::of(self.settings.cache_name(), &scheme, &url, Some(&response)),
                );
            }
            None => {}
        }
        Flow::Continue
    }

    fn on_stream_end(&mut self, id: StreamId) {
        if let Some(Stream::Writing { scheme, url }) = self.streams.remove(&id)
            && let Outcome::Unknown(revocation) =
                Outcome::of(self.settings.cache_name(), &scheme, &url, None)
        {
            self.owe(|backlog, now| {
                backlog.owe(&revocation, now);
                backlog.echo(&revocation, now);
            });
        }
    }

    fn on_call_reply(&mut self, id: CallId, reply: Option<Reply>) {
        match self.calls.remove(&id) {
            Some(Call::Register(stream)) => self.on_registered(stream, reply),
            Some(Call::Revoke {
                stream,
                revocation,
                is_final,
            }) => {
                let is_revoked = link::read::<Report>(reply).is_some();
                if !is_revoked {
                    self.metrics.count(Metric::SidecarFailures);
                    self.owe(|backlog, now| backlog.retry(&revocation, now));
                }
                if self.host.focus(stream) {
                    self.say_outcome(is_revoked && is_final);
                    self.host.resume(Side::Response);
                }
            }
            Some(Call::Repeat(attempt)) => {
                let is_revoked = link::read::<Report>(reply).is_some();
                self.owe(|backlog, now| backlog.settle(attempt, is_revoked, now));
            }
            None => {}
        }
    }

    fn on_tick(&mut self) {
        self.metrics.report(&self.host);
        let timeout = self.settings.leases.write_timeout.0;
        let due = self.owe(|backlog, now| backlog.claim(self.settings.cache_name(), timeout, now));
        let Some((attempt, revocation)) = due.flatten() else {
            return;
        };
        match link::post(
            &self.host,
            &self.settings,
            REVOKE_PATH,
            &revocation,
            timeout,
        ) {
            Some(call) => drop(self.calls.insert(call, Call::Repeat(attempt))),
            None => drop(self.owe(|backlog, now| backlog.settle(attempt, false, now))),
        }
    }
}
