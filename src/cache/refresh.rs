//! Fetches that no client waits for: `stale-while-revalidate` (RFC 5861 section 3), a lease for a fresh
//! object, and the whole of an object of which a client has had a part.

use rustc_hash::FxHashMap;

use super::confirm::{self, Answer, Updates};
use super::fetch::{Failure, Fetch, Whole, claim_until};
use super::fill;
use super::instance::Cache;
use super::lookup::{Hit, Miss};
use super::loopback::{self, Outcome};
use super::request::Request;
use super::reuse::Validation;
use super::waiters::Wakeup;
use crate::config::MIB;
use crate::http::Reason;
use crate::http::status::Forward;
use crate::proxy::metrics::Metric;
use crate::proxy::{CallId, Evidence, Host, Reply, Shortcut};
use crate::store::{Ticket, Turn};
use crate::time::{Millis, SECOND};

const TIMEOUT: Millis = 30 * SECOND;
/// The most that one worker has under way before it puts refreshes off.
const MAX_CALLS: usize = 64;
/// Up to this size, a client's next range may wait for the whole object where no call can fetch it.
const MAX_FOREGROUND_WHOLE: u64 = 4 * MIB;

/// Joins a request's class in the store's marks: background fetches of the object are of no use.
const BACKGROUND: u32 = 1 << 31;
/// The same: the next request for a range should fetch the whole object.
pub const WHOLE_WANTED: u32 = 1 << 30;

#[derive(Clone, Copy)]
enum Way {
    Loopback,
    Confirmation,
}

#[derive(Default)]
pub struct Refreshes(FxHashMap<CallId, (Way, Fetch)>);

fn background_class(fetch: &Fetch) -> u32 {
    fetch.request.class_of_whole() | BACKGROUND
}

impl Refreshes {
    /// Has a hit's object refreshed. If that cannot be done in the background, and no other request
    /// is doing it, this gives the fetch that the request is to make instead of being served.
    pub fn refresh<H: Host>(
        &mut self,
        cache: &mut Cache<H>,
        request: &Request,
        hit: &Hit,
        ticket: Ticket,
        now: Millis,
    ) -> Option<Fetch> {
        // Whoever makes the fetch has as much right to the stored response as those who do not.
        let mut fallback = hit.serving.freshness;
        let window = fallback.stale_while_revalidate.max(1);
        fallback.stale_if_error = fallback.stale_if_error.max(window);
        let validation = Validation {
            reason: Reason::Expired,
            fallback: Some(fallback),
            may_wait: false,
        };
        let new_fetch = |cache: &Cache<H>| {
            let mut miss = Miss::validation(cache, request, hit.found.clone(), validation);
            miss.is_refresh = true;
            Fetch::new(request.clone(), miss, ticket, now)
        };
        let fetch = new_fetch(cache);
        fetch.miss.stale.as_ref()?;
        let length = hit.found.object.body.len() as u64;
        let is_in_hand = if loopback::is_possible(cache, &fetch, length) {
            self.start(cache, Way::Loopback, fetch)
        } else {
            confirm::is_possible(cache, &fetch) && self.start(cache, Way::Confirmation, fetch)
        };
        if is_in_hand || request.directives.only_if_cached || request.directives.no_store {
            return None;
        }
        let mut fetch = new_fetch(cache);
        let until = claim_until(cache, now);
        let queue = cache.inbox.queue();
        fetch.turn = cache
            .store
            .take_turn(&ticket, request.class(), queue, now, until);
        let is_stale = hit.serving.ground.is_some();
        match fetch.turn {
            Turn::Lead(_) => Some(fetch),
            Turn::Pass { .. } if is_stale => Some(fetch),
            _ => None,
        }
    }

    /// Follows a part that a client has had with the whole object.
    pub fn fetch_whole<H: Host>(&mut self, cache: &mut Cache<H>, part: &Fetch, whole: &Whole) {
        let now = cache.host.now();
        let ticket = cache.store.ticket(&part.request.key);
        let miss = Miss::new(Forward::UriMiss, None);
        let fetch = Fetch::new(part.request.clone(), miss, ticket, now);
        let is_in_hand = loopback::is_possible(cache, part, whole.length)
            && self.start(cache, Way::Loopback, fetch);
        let wanted = part.request.class_of_whole() | WHOLE_WANTED;
        // A client is to get its range out of that response, which must therefore have the same bytes.
        let can_be_cut = !whole.may_be_coded
            && cache
                .host
                .evidence(&part.request.route, Shortcut::TrustBody)
                == Evidence::For;
        if !is_in_hand && can_be_cut && whole.length <= MAX_FOREGROUND_WHOLE {
            let waiting = cache.store.give_up(&ticket, None, Some(wanted), now);
            Wakeup::Handover.send(&cache.host, &waiting, &ticket);
        }
    }

    /// False if the fetch has to be made in the foreground, and true if it is under way or can wait.
    fn start<H: Host>(&mut self, cache: &mut Cache<H>, way: Way, mut fetch: Fetch) -> bool {
        if self.0.len() >= MAX_CALLS {
            return true;
        }
        let now = fetch.requested;
        let class = background_class(&fetch);
        let until = now + TIMEOUT;
        let queue = cache.inbox.queue();
        fetch.turn = cache
            .store
            .take_turn(&fetch.ticket, class, queue, now, until);
        match fetch.turn {
            Turn::Lead(_) => {}
            Turn::Pass { .. } => return false,
            Turn::Wait | Turn::Alone | Turn::LookAgain => return true,
        }
        let call = match way {
            Way::Loopback => loopback::send(cache, &fetch, TIMEOUT),
            Way::Confirmation => confirm::ask(cache, &mut fetch, TIMEOUT),
        };
        let Some(call) = call else {
            fetch.release_as(cache, Failure::Lasting, class);
            return false;
        };
        cache.metrics.count(Metric::Refreshes);
        self.0.insert(call, (way, fetch));
        true
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.0.contains_key(&call)
    }

    pub fn on_reply<H: Host>(&mut self, cache: &mut Cache<H>, call: CallId, reply: Option<Reply>) {
        let Some((way, mut fetch)) = self.0.remove(&call) else {
            return;
        };
        let failure = match way {
            Way::Loopback => match loopback::outcome(reply) {
                Outcome::Stored => Failure::Passing,
                Outcome::Refused(reason) => failure_of(reason),
                // A stale response is tried again by its next hit; a part must not cause a download each.
                Outcome::OriginError if fetch.miss.stale.is_some() => Failure::Passing,
                Outcome::OriginError | Outcome::Other => Failure::Lasting,
            },
            Way::Confirmation => take_confirmation(cache, &mut fetch, reply),
        };
        let class = background_class(&fetch);
        fetch.release_as(cache, failure, class);
    }
}

/// A refresh that a write or a later fetch has overtaken says nothing of the next one.
fn failure_of(reason: Reason) -> Failure {
    match reason {
        Reason::Purged | Reason::Superseded => Failure::Passing,
        _ => Failure::Lasting,
    }
}

fn take_confirmation<H: Host>(
    cache: &mut Cache<H>,
    fetch: &mut Fetch,
    reply: Option<Reply>,
) -> Failure {
    match confirm::read(cache, fetch, reply, Updates::Dates) {
        Answer::Current(stale, update) => {
            match fill::freshen_now(cache, fetch, &stale, &update).1 {
                Ok(()) => return Failure::Passing,
                Err(reason) => {
                    cache.metrics.count_reason(reason);
                    return failure_of(reason);
                }
            }
        }
        Answer::Withdrawn => fetch.withdraw(cache),
        Answer::Unknown => {}
    }
    Failure::Lasting
}
