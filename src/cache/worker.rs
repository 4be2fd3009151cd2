//! The cache role's filter: it hands each event to its exchange, and carries out the action.

use rustc_hash::FxHashMap;

use super::exchange::{Action, Event, Exchanges, State};
use super::instance::Cache;
use super::poll::Polls;
use super::purge;
use super::tuning::Tuner;
use super::waiters::Waiters;
use crate::config::Settings;
use crate::http::{Headers, Scope};
use crate::policy::Tuning;
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Filter, Flow, Host, Reply, StreamId};
use crate::store::{Contention, Queue};
use crate::time::Millis;

pub struct Worker<H: Host> {
    exchanges: Exchanges<H>,
    /// No stream that is [`State::Done`] is here.
    states: FxHashMap<StreamId, State<H>>,
    /// The calls that streams are held for.
    calls: FxHashMap<CallId, StreamId>,
    waiters: Waiters,
    polls: Polls,
    tuner: Tuner,
}

impl<H: Host + 'static> Worker<H> {
    pub fn new(host: H, settings: Settings, queue: Queue) -> Result<Self, Contention> {
        Ok(Self {
            tuner: Tuner::new(Tuning::of(&settings), host.monotonic()),
            exchanges: Exchanges::new(Cache::new(host, settings, queue)?),
            states: FxHashMap::default(),
            calls: FxHashMap::default(),
            waiters: Waiters::default(),
            polls: Polls::default(),
        })
    }

    fn keep(&mut self, id: StreamId, state: State<H>) {
        if !matches!(state, State::Done) {
            self.states.insert(id, state);
        }
    }

    #[inline(never)]
    fn step(&mut self, id: StreamId, state: State<H>, event: Event) -> Action {
        let (state, action) = self.exchanges.step(state, event);
        self.keep(id, state);
        action
    }

    fn perform(&mut self, id: StreamId, action: Action) -> Flow {
        let host = &self.exchanges.cache.host;
        match action {
            Action::None | Action::Proceed(_) => return Flow::Continue,
            Action::Await(call) => {
                self.calls.insert(call, id);
            }
            Action::Wait(key_hash) => self.waiters.add(key_hash, id),
            Action::Respond(response) => host.respond(response),
            Action::Replace(response, has_body) => return host.respond_instead(response, has_body),
            Action::Say(code, text) => {
                let mut fields = Headers::from([("cache-control", "no-store")]);
                if code == 401 {
                    fields.push("www-authenticate", "Bearer");
                }
                host.reply(code, &fields.encode(), format!("{text}\n").as_bytes());
            }
        }
        Flow::Stop
    }

    /// For an event of the stream's own.
    fn handle(&mut self, id: StreamId, event: Event) -> Flow {
        let Some(state) = self.states.remove(&id) else {
            return Flow::Continue;
        };
        let action = self.step(id, state, event);
        self.perform(id, action)
    }

    /// For an event that concerns a stream which is held, unless that has gone or been answered meanwhile.
    fn handle_held(&mut self, id: StreamId, event: Event) {
        if !self.exchanges.cache.host.focus(id) {
            return;
        }
        let Some(state) = self.states.remove(&id) else {
            return;
        };
        match self.step(id, state, event) {
            Action::Proceed(side) => self.exchanges.cache.host.resume(side),
            action => {
                self.perform(id, action);
            }
        }
    }

    fn serve_due_waiters(&mut self) {
        for _ in 0..H::MAX_RESUMED {
            let Some((id, wakeup)) = self.waiters.next_due() else {
                return;
            };
            self.handle_held(id, Event::Wakeup(wakeup));
        }
        self.exchanges.cache.inbox.wake_self();
    }

    fn tick_exchanges(&mut self, now: Millis) {
        let leaders = self.states.iter().filter(|(_, state)| state.leads());
        for id in Vec::from_iter(leaders.map(|(&id, _)| id)) {
            self.handle(id, Event::Tick(now));
        }
        let is_patient = |state: &State<H>| state.is_patient(now);
        self.waiters
            .wake_overdue(|id| !self.states.get(&id).is_some_and(is_patient));
        self.serve_due_waiters();
    }

    /// Only a request shows that Envoy has accepted this filter's settings.
    #[inline(never)]
    fn on_first_request(&mut self) {
        self.reload();
        let cache = &self.exchanges.cache;
        purge::declare_keys(&cache.host, &cache.settings);
    }

    /// Takes in what other workers and filters have changed.
    fn reload(&mut self) {
        let cache = &mut self.exchanges.cache;
        if let Some(tuning) = self.tuner.claim(&cache.host) {
            let _tried_again_next_tick = cache.store.retune(tuning);
        }
        cache.routes.reload(&cache.host);
    }

    fn report(&mut self) {
        let Cache {
            host,
            store,
            metrics,
            ..
        } = &mut self.exchanges.cache;
        let usage = store.usage();
        metrics.set(host, Metric::Objects, usage.objects);
        metrics.set(host, Metric::StoredBytes, usage.bytes);
        metrics.set(host, Metric::CapacityBytes, usage.capacity);
        metrics.add(Metric::Evictions, store.take_evictions());
        metrics.report(host);
    }
}

impl<H: Host + 'static> Filter for Worker<H> {
    fn on_request_headers(&mut self, id: StreamId, has_body: bool) -> Flow {
        if self.tuner.count_request() {
            self.on_first_request();
        }
        match self.exchanges.begin(has_body) {
            (State::Done, Action::Respond(response)) => {
                self.exchanges.cache.host.respond(response);
                Flow::Stop
            }
            (state, action) => {
                self.keep(id, state);
                self.perform(id, action)
            }
        }
    }

    fn on_response_headers(&mut self, id: StreamId, _field_count: usize, has_body: bool) -> Flow {
        self.handle(id, Event::Response { has_body })
    }

    fn on_response_body(&mut self, id: StreamId, length: usize, is_last: bool) {
        self.handle(id, Event::Chunk { length, is_last });
    }

    fn on_response_trailers(&mut self, id: StreamId) {
        self.handle(id, Event::Trailers);
    }

    fn on_stream_end(&mut self, id: StreamId) {
        if !self.states.is_empty() {
            self.handle(id, Event::End);
        }
    }

    fn on_call_reply(&mut self, call: CallId, reply: Option<Reply>) {
        if let Some(id) = self.calls.remove(&call) {
            return self.handle_held(id, Event::Reply(reply));
        }
        let Exchanges {
            cache,
            sources,
            refreshes,
            ..
        } = &mut self.exchanges;
        if self.polls.awaits(call) {
            self.polls.on_reply(cache, call, reply);
        } else if refreshes.awaits(call) {
            refreshes.on_reply(cache, call, reply);
        } else if let Some(source) = sources.iter_mut().find(|source| source.awaits(call)) {
            source.on_reply(cache, call, reply);
        }
    }

    fn on_wake(&mut self, message: u64) {
        self.waiters.wake(message);
        self.serve_due_waiters();
    }

    fn on_tick(&mut self) {
        let now = self.exchanges.cache.host.now();
        self.tick_exchanges(now);
        self.reload();
        let Exchanges {
            cache,
            sources,
            redirects,
            ..
        } = &mut self.exchanges;
        self.polls.on_tick(cache);
        sources.iter_mut().for_each(|source| source.on_tick(cache));
        redirects.on_tick(&cache.host);
        if let Err(error) = cache.store.tick(now) {
            log::debug!("upkeep is put off: {error}");
        }
        self.report();
    }

    fn on_removal(&mut self) {
        let cache = &mut self.exchanges.cache;
        self.polls.give_up(cache);
        cache.metrics.report(&cache.host);
    }

    fn on_failed_workers(&mut self, count: usize) {
        let cache = &mut self.exchanges.cache;
        cache.is_halted = count > 0;
        cache
            .metrics
            .set(&cache.host, Metric::FailedWorkers, count as u64);
    }

    fn set_spare(&mut self, is_spare: bool) {
        self.polls.is_spare = is_spare;
    }

    fn on_missed_writes(&mut self) -> Result<(), Contention> {
        purge::doubt_within(&mut self.exchanges.cache, &Scope::All)
    }
}
