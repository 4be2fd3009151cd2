//! Validating by a call, while the host lacks the evidence to validate by the route.
//!
//! A confirmed response is then answered like a hit, which shows the host what it needs to know.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::rc::Rc;

use lru::LruCache;

use super::origin;
use super::source::{Progress, Source};
use crate::cache::confirm::{self, Answer, Updates};
use crate::cache::fetch::{Fetch, is_origin_error};
use crate::cache::instance::Cache;
use crate::cache::notes::Object;
use crate::cache::request::Sender;
use crate::cache::{deliver, fill};
use crate::http::status::CacheStatus;
use crate::proxy::{Evidence, Host, Reply, Shortcut};
use crate::time::{MINUTE, Millis, SECOND};

/// The route's own time-out does not count a call, so a client must not wait long for one.
const TIMEOUT: Millis = 2 * SECOND;
/// A call that does not confirm is followed by the real request. After this many in a row, an
/// object gets no call for [`REST`].
const MAX_FAILURES: u8 = 2;
const REST: Millis = MINUTE;
const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// By the hash of an object's key: how many of its calls have failed, and when the last was made.
type Failures = LruCache<u64, (u8, Millis)>;

pub struct Call(Rc<RefCell<Failures>>);

impl Default for Call {
    fn default() -> Self {
        Self(Rc::new(RefCell::new(LruCache::sparse(MAX_OBJECTS))))
    }
}

impl<H: Host> Source<H> for Call {
    fn offer(&mut self, cache: &mut Cache<H>, fetch: &mut Fetch) -> Progress<H> {
        if !lacks_evidence(cache, fetch) || !confirm::is_possible(cache, fetch) {
            return Progress::Declined;
        }
        let key = fetch.ticket.key_hash();
        let (failures, last) = self.0.borrow().peek(&key).copied().unwrap_or_default();
        if failures >= MAX_FAILURES && fetch.requested < last + REST {
            return Progress::Declined;
        }
        let Some(call) = confirm::ask(cache, fetch, TIMEOUT) else {
            return Progress::Declined;
        };
        let record = self.0.clone();
        let on_reply = move |cache: &mut Cache<H>, fetch: &mut Fetch, reply| {
            let progress = on_reply(cache, fetch, reply);
            let mut record = record.borrow_mut();
            match progress {
                Progress::Declined => {
                    record.put(key, (failures.saturating_add(1), fetch.requested))
                }
                _ => record.pop(&key),
            };
            progress
        };
        Progress::Asking(call, Box::new(on_reply))
    }
}

fn lacks_evidence<H: Host>(cache: &Cache<H>, fetch: &Fetch) -> bool {
    let request = &fetch.request;
    // A peer's request must keep within the limit of the tier's own route.
    if request.sender != Sender::Client {
        return false;
    }
    let edit = Shortcut::EditRequest { names_user: true };
    match origin::evidence_for_304(cache, fetch) {
        Some(Evidence::Lacking) => true,
        Some(_) => {
            !origin::may_edit(cache, fetch)
                && cache.host.evidence(&request.route, edit) == Evidence::Lacking
        }
        None => false,
    }
}

fn on_reply<H: Host>(cache: &mut Cache<H>, fetch: &mut Fetch, reply: Option<Reply>) -> Progress<H> {
    let now = cache.host.now();
    // The real request would get the same error, and the host could not yet put a body in its place.
    if let Some(Reply { headers, body, .. }) = &reply
        && let Some(code) = headers.status()
        && is_origin_error(code)
        && body.is_empty()
        && let Some((stale, ttl)) = fetch.fallback(now)
    {
        let status = fetch.fall_back(cache, (&stale, ttl), code, now);
        return answer(cache, fetch, &stale.object, status, now);
    }
    let Answer::Current(stale, update) = confirm::read(cache, fetch, reply, Updates::OriginsFields)
    else {
        return Progress::Declined;
    };
    let (object, outcome) = fill::freshen_now(cache, fetch, &stale, &update);
    let status = fetch.status(304);
    let refusal = outcome.err();
    let status = CacheStatus {
        stored: refusal.is_none(),
        detail: refusal.or(status.detail),
        ..status
    };
    answer(cache, fetch, &object, status, now)
}

fn answer<H: Host>(
    cache: &mut Cache<H>,
    fetch: &Fetch,
    object: &Object,
    status: CacheStatus,
    now: Millis,
) -> Progress<H> {
    fetch.count(cache);
    Progress::Answered(deliver::answer(cache, &fetch.request, object, status, now))
}
