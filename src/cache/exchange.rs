//! One request as a value: an event goes in, and the next state and an action come out. Every
//! transition is in this file.
//!
//! ```text
//! begin ─┬─ pass ───────────────────────────────▶ Passing
//!        ├─ write ─▶ Writing ─▶ Invalidating
//!        ├─ purge ─▶ Purging
//!        ├─ expected to be unstorable ─▶ Unkeyed
//!        └─ lookup ─┬─ hit ─▶ deliver
//!              ▲    └─ miss ─▶ each source in turn ─┬─ Asking ─▶ deliver, or the next source
//!              └────────── Waiting ◀── collapse ────┤
//!                                                   └─ Fetching ─▶ Receiving ─▶ store
//! ```

use super::fetch::{Failure, Fetch, claim_until};
use super::instance::Cache;
use super::lookup::{self, Hit, Lookup, Miss};
use super::purge::{self, Purging};
use super::ready::ReadyResponses;
use super::receive::{self, Received};
use super::redirects::Redirects;
use super::refresh::Refreshes;
use super::request::{Context, Request, Sender};
use super::sources::{self, OnReply, OnResponse, Progress, Source};
use super::transfer::Transfer;
use super::unkeyed::Unkeyed;
use super::waiters::{Wait, Wakeup};
use super::write::{self, Write, Written};
use super::{deliver, destination, response};
use crate::dedup::wire::RELAY_FIELD;
use crate::http::status::{CacheStatus, Forward};
use crate::http::{Headers, Reason};
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Host, Reply, Response, Side};
use crate::store::{Ticket, Turn};
use crate::time::Millis;

/// How often a lookup is repeated because the object changed just after it.
const MAX_LOOKS: u8 = 3;

pub enum State<H: Host> {
    /// Only `Cache-Status` remains to be added.
    Passing(CacheStatus),
    Writing(Box<Write>),
    /// A write's response is held while the tier's other nodes invalidate its URL.
    Invalidating,
    /// A PURGE request is held while they purge.
    Purging,
    /// Another request is fetching the object.
    Waiting(Box<(Request, Wait)>),
    /// A source has made a call on behalf of the miss.
    Asking(Box<Fetch>, Search, OnReply<H>),
    /// The request has been forwarded.
    Fetching(Box<Fetch>, OnResponse<H>),
    /// The same with no lookup, since its response is expected to be unstorable.
    Unkeyed(Box<Unkeyed>),
    Receiving(Box<Transfer>),
    /// Whatever else happens to the stream is no concern of the cache's.
    Done,
}

pub enum Event {
    Wakeup(Wakeup),
    Reply(Option<Reply>),
    Response { has_body: bool },
    Chunk { length: usize, is_last: bool },
    Trailers,
    Tick(Millis),
    End,
}

pub enum Action {
    None,
    /// Let the request's or the response's head go on.
    Proceed(Side),
    /// Hold it until this call's reply.
    Await(CallId),
    /// Hold it until a fetch of the key with this hash ends.
    Wait(u64),
    Respond(Response),
    /// Send this in place of the response, which may have a body.
    Replace(Response, bool),
    /// Answer in the cache's own name, with a status and a line of text.
    Say(u16, &'static str),
}

type Step<H> = (State<H>, Action);

/// How far a request has come in its search for a response.
#[derive(Clone, Copy, Default)]
pub struct Search {
    wait: Option<Wait>,
    looks: u8,
    /// The position of the source that has the miss.
    source: usize,
    has_turn: bool,
}

/// All that the exchanges of one worker share.
pub struct Exchanges<H: Host> {
    pub cache: Cache<H>,
    pub sources: Vec<Box<dyn Source<H>>>,
    pub refreshes: Refreshes,
    pub redirects: Redirects,
    ready: ReadyResponses,
}

impl<H: Host> State<H> {
    /// Whether it holds a claim, and so needs [`Event::Tick`].
    pub fn leads(&self) -> bool {
        let fetch = match self {
            Self::Asking(fetch, ..) | Self::Fetching(fetch, _) => fetch,
            Self::Receiving(transfer) => &transfer.fetch,
            _ => return false,
        };
        fetch.turn.claim().is_some()
    }

    pub fn is_patient(&self, now: Millis) -> bool {
        matches!(self, Self::Waiting(waiting) if now < waiting.1.timer)
    }
}

impl<H: Host + 'static> Exchanges<H> {
    pub fn new(cache: Cache<H>) -> Self {
        Self {
            cache,
            sources: sources::all(),
            refreshes: Refreshes::default(),
            redirects: Redirects::default(),
            ready: ReadyResponses::new(),
        }
    }

    pub fn step(&mut self, state: State<H>, event: Event) -> Step<H> {
        let cache = &mut self.cache;
        match (state, event) {
            (State::Waiting(waiting), Event::Wakeup(wakeup)) => {
                let (request, mut wait) = *waiting;
                wait.count(wakeup);
                let search = Search {
                    wait: Some(wait),
                    ..Search::default()
                };
                self.lookup(request, search, false)
            }

            (State::Asking(mut fetch, search, on_reply), Event::Reply(reply)) => {
                let progress = on_reply(cache, &mut fetch, reply);
                self.follow(fetch, search, progress)
            }
            (State::Purging, Event::Reply(reply)) => self.answer_purge(purge::on_broadcast(reply)),
            (State::Invalidating, Event::Reply(reply)) => {
                write::on_broadcast(&cache.host, reply);
                (State::Done, Action::Proceed(Side::Response))
            }

            (State::Fetching(fetch, on_response), Event::Response { has_body }) => {
                self.receive_response(fetch, on_response, has_body)
            }
            (State::Unkeyed(unkeyed), Event::Response { has_body }) => {
                let head = cache.host.headers(Side::Response);
                match unkeyed.into_fetch(cache, &head) {
                    Ok(fetch) => {
                        let handle = |cache: &mut Cache<H>, fetch: &mut Fetch, has_body| {
                            response::handle(cache, fetch, head, has_body)
                        };
                        self.receive_response(Box::new(fetch), Box::new(handle), has_body)
                    }
                    Err(status) => {
                        cache.annotate(&status);
                        (State::Done, Action::None)
                    }
                }
            }
            (State::Writing(write), Event::Response { has_body }) => {
                match write.on_response(cache, has_body) {
                    Written::Done => (State::Done, Action::None),
                    Written::Broadcast(call) => (State::Invalidating, Action::Await(call)),
                    Written::Storing(transfer) => (receiving(transfer), Action::None),
                }
            }
            (State::Passing(status), Event::Response { .. }) => {
                cache.annotate(&status);
                (State::Done, Action::None)
            }
            // The proxy has answered by itself, as after a time-out.
            (State::Asking(mut fetch, ..), Event::Response { .. }) => {
                fetch.release(cache, Failure::Unfinished);
                cache.annotate(&CacheStatus::default());
                (State::Done, Action::None)
            }
            (State::Waiting(_) | State::Purging, Event::Response { .. }) => {
                cache.annotate(&CacheStatus::default());
                (State::Done, Action::None)
            }

            (State::Receiving(mut transfer), Event::Chunk { length, is_last }) => {
                transfer.on_chunk(cache, length, is_last);
                (State::Receiving(transfer), Action::None)
            }
            (State::Receiving(mut transfer), Event::Trailers) => {
                transfer.on_trailers(cache);
                (State::Receiving(transfer), Action::None)
            }

            (mut state, Event::Tick(now)) => {
                match &mut state {
                    State::Asking(fetch, ..) | State::Fetching(fetch, _) => {
                        fetch.on_tick(cache, now)
                    }
                    State::Receiving(transfer) => transfer.fetch.on_tick(cache, now),
                    _ => {}
                }
                (state, Action::None)
            }
            (state, Event::End) => {
                self.end(state);
                (State::Done, Action::None)
            }
            (state, _) => (state, Action::None),
        }
    }

    /// The first transition, for a request that has just arrived.
    pub fn begin(&mut self, has_body: bool) -> Step<H> {
        let cache = &mut self.cache;
        let mut headers = cache.host.headers(Side::Request);
        // Envoy's router names the first URL. A filter that redirects, as to an error page, does not,
        // and may change the response on its way back to the cache.
        if self.redirects.undo(&cache.host, &mut headers)
            && !headers.contains("x-envoy-original-url")
        {
            return self.pass(Forward::Bypass, Reason::Chain);
        }
        if cache.destinations.are_keyed {
            destination::add_to(&mut headers, &cache.host);
        }
        if has_body || cache.is_halted || !self.ready.sign(&headers, &cache.settings) {
            return self.receive(headers, has_body, None);
        }
        if cache.unstorable.is_expected(&headers) {
            headers = match Unkeyed::begin(cache, headers) {
                Ok(unkeyed) => {
                    let state = State::Unkeyed(Box::new(unkeyed));
                    return (state, Action::Proceed(Side::Request));
                }
                Err(headers) => headers,
            };
        }
        let context = Context::read(&cache.host);
        if context.is_plain()
            && let Some(response) = self.ready.repeat(cache, &headers, &context.route)
        {
            return (State::Done, Action::Respond(response));
        }
        self.receive(headers, has_body, Some(context))
    }

    /// `context` is given for a request that `ready` has signed.
    #[inline(never)]
    fn receive(&mut self, headers: Headers, has_body: bool, context: Option<Context>) -> Step<H> {
        let is_signed = context.as_ref().is_some_and(Context::is_plain);
        match receive::receive(&self.cache, headers, has_body, context) {
            Received::Read(request) => self.lookup(request, Search::default(), is_signed),
            Received::Pass(forward, reason) => self.pass(forward, reason),
            Received::Write(write) => {
                self.cache.metrics.count(Metric::Bypasses);
                let state = State::Writing(Box::new(write));
                (state, Action::Proceed(Side::Request))
            }
            Received::Purge(request) => match purge::on_request(&mut self.cache, &request) {
                Purging::Answered(answer) => self.answer_purge(answer),
                Purging::Broadcast(call) => (State::Purging, Action::Await(call)),
            },
            Received::Refused((code, reason, text)) => refuse(code, reason, text, None),
        }
    }

    #[cold]
    fn pass(&mut self, forward: Forward, reason: Reason) -> Step<H> {
        self.cache.metrics.count(Metric::Bypasses);
        let status = CacheStatus::forwarded(forward, Some(reason));
        (State::Passing(status), Action::Proceed(Side::Request))
    }

    fn answer_purge(&mut self, (code, text): purge::Answer) -> Step<H> {
        self.cache.metrics.count(match code {
            200 => Metric::Purges,
            _ => Metric::PurgesRefused,
        });
        let state = State::Passing(CacheStatus::default());
        (state, Action::Say(code, text))
    }

    fn lookup(&mut self, mut request: Request, mut search: Search, is_signed: bool) -> Step<H> {
        let cache = &mut self.cache;
        let now = cache.host.now();
        let (outcome, ticket) = lookup::lookup(cache, &mut request, now);
        let miss = match outcome {
            Lookup::Miss(miss) => miss,
            Lookup::Hit(mut hit) => {
                hit.waited = search.wait.map(|wait| wait.why);
                if hit.serving.needs_refresh
                    && let Some(fetch) = self.refreshes.refresh(cache, &request, &hit, ticket, now)
                {
                    search.has_turn = true;
                    return self.offer(Box::new(fetch), search);
                }
                if hit.found.object.head.notes.on_disk.is_none() {
                    return self.deliver(&request, (&hit, ticket), is_signed, now);
                }
                let mut miss = Miss::new(Forward::UriMiss, None);
                miss.without_body = Some(Box::new(hit));
                miss
            }
        };
        if !request.is_allowed(&cache.allowances.requests) {
            return self.pass(Forward::Bypass, Reason::Busy);
        }
        let mut fetch = Box::new(Fetch::new(request, miss, ticket, now));
        fetch.progress.handovers = search.wait.map_or(0, |wait| wait.handovers);
        // The call that this request came by holds the claim.
        if fetch.request.sender == Sender::Refresh {
            fetch.miss.is_refresh = true;
            fetch.miss.may_wait = false;
        }
        self.offer(fetch, search)
    }

    fn deliver(
        &mut self,
        request: &Request,
        (hit, ticket): (&Hit, Ticket),
        is_signed: bool,
        now: Millis,
    ) -> Step<H> {
        let cache = &mut self.cache;
        hit.count(cache, now);
        let status = hit.status(request, now);
        let object = &hit.found.object;
        let is_watched = deliver::show(cache, request, object);
        let response = deliver::compose(cache, request, object, status, now);
        if is_signed && !is_watched {
            self.ready
                .keep(cache, request, (hit, ticket), &response, now);
        }
        (State::Done, Action::Respond(response))
    }

    /// Offers a miss to the source that the search has come to.
    fn offer(&mut self, mut fetch: Box<Fetch>, search: Search) -> Step<H> {
        let Some(source) = self.sources.get_mut(search.source) else {
            fetch.release(&mut self.cache, Failure::Passing);
            return self.pass(fetch.miss.forward, Reason::NoRoute);
        };
        if source.collapses() && !search.has_turn {
            return self.collapse(fetch, search);
        }
        let progress = source.offer(&mut self.cache, &mut fetch);
        self.follow(fetch, search, progress)
    }

    /// Has a miss lead the fetch of its object, wait for another's, or go on alone.
    fn collapse(&mut self, mut fetch: Box<Fetch>, mut search: Search) -> Step<H> {
        let cache = &mut self.cache;
        let request = &fetch.request;
        if request.directives.only_if_cached {
            let text = "nothing usable is stored";
            return refuse(504, Reason::OnlyIfCached, text, request.shown_key());
        }
        let now = fetch.requested;
        if search.wait.is_some_and(|wait| wait.saw_error)
            && let Some(response) = deliver::stale_for_waiter(cache, &fetch, now)
        {
            return (State::Done, Action::Respond(response));
        }
        let timeout = cache.settings.collapse_timeout.0;
        if timeout > 0 && may_wait(&fetch, search.wait) {
            let until = claim_until(cache, now);
            let queue = cache.inbox.queue();
            fetch.turn = cache
                .store
                .take_turn(&fetch.ticket, request.class(), queue, now, until);
        }
        match fetch.turn {
            Turn::Wait => {
                let mut wait = search.wait.unwrap_or(Wait::new(fetch.miss.forward, now));
                wait.timer = claim_until(cache, now);
                let action = Action::Wait(fetch.ticket.key_hash());
                (State::Waiting(Box::new((fetch.request, wait))), action)
            }
            Turn::LookAgain if search.looks + 1 < MAX_LOOKS => {
                search.looks += 1;
                search.source = 0;
                self.lookup(fetch.request, search, false)
            }
            _ => {
                search.has_turn = true;
                self.offer(fetch, search)
            }
        }
    }

    fn follow(
        &mut self,
        mut fetch: Box<Fetch>,
        mut search: Search,
        progress: Progress<H>,
    ) -> Step<H> {
        match progress {
            Progress::Declined => {
                fetch.reset();
                search.source += 1;
                self.offer(fetch, search)
            }
            Progress::Asking(call, on_reply) => {
                (State::Asking(fetch, search, on_reply), Action::Await(call))
            }
            Progress::Answered(response) => {
                fetch.release(&mut self.cache, Failure::Passing);
                (State::Done, Action::Respond(response))
            }
            Progress::Forwarded(on_response) => (
                State::Fetching(fetch, on_response),
                Action::Proceed(Side::Request),
            ),
        }
    }

    fn receive_response(
        &mut self,
        mut fetch: Box<Fetch>,
        on_response: OnResponse<H>,
        has_body: bool,
    ) -> Step<H> {
        let cache = &mut self.cache;
        fetch.progress.advance(0, !has_body);
        let handling = on_response(cache, &mut fetch, has_body);
        if let Some(whole) = &fetch.part_of {
            self.refreshes.fetch_whole(cache, &fetch, whole);
        }
        let action = match handling.replacement {
            Some(response) => Action::Replace(response, has_body),
            None => Action::None,
        };
        let transfer = Transfer {
            fetch,
            filling: handling.filling,
            cut: handling.cut,
        };
        (receiving(transfer), action)
    }

    /// The stream is over, whether or not it got a whole response.
    fn end(&mut self, state: State<H>) {
        let cache = &mut self.cache;
        match state {
            State::Receiving(transfer) => {
                // An earlier filter may have redirected the response, as to an error page.
                let is_redirected = transfer.may_be_redirected() && cache.host.is_redirected();
                if is_redirected {
                    self.redirects.note(&cache.host, transfer.fetch.unedited());
                }
                transfer.on_end(cache, is_redirected);
            }
            // The router or a later filter may have taken the response, and the cache never saw it.
            State::Fetching(mut fetch, _) => {
                if cache.host.is_redirected() {
                    self.redirects.note(&cache.host, fetch.unedited());
                }
                let sent = cache.host.headers(Side::Response);
                fetch.heed_withdrawal(cache, &sent);
                let failure = match sent.status() {
                    Some(_) => Failure::Lasting,
                    None => Failure::Unfinished,
                };
                fetch.release(cache, failure);
            }
            State::Asking(mut fetch, ..) => fetch.release(cache, Failure::Unfinished),
            State::Writing(_) | State::Passing(_) | State::Unkeyed(_) => {
                if cache.host.is_redirected() {
                    self.redirects.note(&cache.host, None);
                }
                if let State::Writing(write) = state {
                    write.on_lost(cache);
                }
            }
            State::Invalidating | State::Purging | State::Waiting(_) | State::Done => {}
        }
    }
}

fn receiving<H: Host>(transfer: Transfer) -> State<H> {
    if transfer.is_idle() {
        State::Done
    } else {
        State::Receiving(Box::new(transfer))
    }
}

fn refuse<H: Host>(code: u16, reason: Reason, text: &'static str, key: Option<String>) -> Step<H> {
    let status = CacheStatus {
        detail: Some(reason),
        key,
        ..CacheStatus::default()
    };
    (State::Passing(status), Action::Say(code, text))
}

fn may_wait(fetch: &Fetch, wait: Option<Wait>) -> bool {
    let Fetch { request, miss, .. } = fetch;
    let insists = request.directives.insists_on_origin() || request.directives.no_store;
    // The sidecar's own request may be on behalf of the very fetch that it would wait for.
    let is_relayed = request.headers.contains(RELAY_FIELD);
    let is_in_vain = |wait: Wait| wait.is_in_vain(miss.stale.is_some(), fetch.requested);
    miss.may_wait && !insists && !is_relayed && !wait.is_some_and(is_in_vain)
}
