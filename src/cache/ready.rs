//! Replies that are ready to be sent again.
//!
//! A hit's time goes mostly on fetching code into the processor's caches, so the cheapest hit is the
//! one that runs the least code. The reply to a plain request is therefore kept, and repeated for
//! requests that agree in every field that a lookup reads.

use std::hash::BuildHasher;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxBuildHasher;

use super::deliver::reply_fields;
use super::destination::DESTINATION;
use super::replay::Sent;
use super::reuse::Serving;
use super::{Found, Host, Metric, Notes, Route, StreamId, Worker, key, rules};
use crate::config::Settings;
use crate::consistency::Verdict;
use crate::http::credentials::is_credential;
use crate::http::directives::RequestDirectives;
use crate::http::status::CacheStatus;
use crate::http::{Headers, Reason};
use crate::store::{Proof, Ticket};
use crate::time::{Millis, SECOND};

const SLOTS: usize = 8192;
/// The most that a signature and its fields take together.
const MAX_BYTES: usize = 4096;

struct Ready {
    signature: Vec<u8>,
    proof: Proof<Notes>,
    ticket: Ticket,
    verdict: Verdict,
    serving: Serving,
    /// When the fields have the right Age.
    during: Range<Millis>,
    status: u16,
    fields: Rc<Vec<u8>>,
    plain_count: Option<usize>,
}

pub struct ReadyReplies {
    /// Each signature has one slot, which the latest takes.
    slots: Vec<Option<Box<Ready>>>,
    /// Of the request in hand; empty unless it is plain.
    signature: Vec<u8>,
}

impl ReadyReplies {
    pub fn new() -> Self {
        Self {
            slots: std::iter::repeat_with(|| None).take(SLOTS).collect(),
            signature: Vec::new(),
        }
    }

    /// Takes a new request in hand, and says whether it is a GET with no conditions, directives or
    /// credentials.
    pub fn sign(&mut self, request: &Headers, settings: &Settings) -> bool {
        self.signature.clear();
        for (name, value) in request.iter() {
            let counts = match name {
                _ if is_credential(name, &settings.credential_headers) => return self.put_down(),
                b":method" if value == b"GET" => continue,
                b":authority" | b":path" | b"accept-encoding" | b"forwarded" => value,
                _ if name == DESTINATION.as_bytes() => value,
                b"cookie" => &[],
                b":method" | b"cache-control" | b"cache-lease" | b"content-type" | b"range"
                | b"upgrade" => {
                    return self.put_down();
                }
                [b'i', b'f', b'-', ..] | [b't', b'e', b'n', b'u', b'r', b'e', b'-', ..] => {
                    return self.put_down();
                }
                _ if key::is_always_keyed(name) => value,
                _ => continue,
            };
            key::push_line(&mut self.signature, name, counts);
        }
        for rule in settings
            .rules
            .iter()
            .filter(|rule| rule.matching.reads_fields())
        {
            self.signature
                .push(rules::has_fields(&rule.matching, request).into());
        }
        true
    }

    pub fn put_down(&mut self) -> bool {
        self.signature.clear();
        false
    }

    fn slot(&mut self) -> Option<(&mut Option<Box<Ready>>, &[u8])> {
        let at = FxBuildHasher.hash_one(self.signature.as_slice()) as usize % SLOTS;
        Some((self.slots.get_mut(at)?, &self.signature))
    }
}

/// From now until the object's Age changes or the decision to serve it ends, unless it has.
fn span_of_age(serving: &Serving, now: Millis) -> Option<Range<Millis>> {
    let next_second = now + SECOND - serving.freshness.age(now) % SECOND;
    (now < serving.until).then(|| now..next_second.min(serving.until))
}

impl Ready {
    #[inline(never)]
    fn update_age(&mut self, found: &Found, cache_name: &str, now: Millis) -> Option<()> {
        self.during = span_of_age(&self.serving, now)?;
        let head = &found.object.head;
        let status = CacheStatus {
            ttl: self.serving.ttl_seconds(now),
            detail: self.serving.ground,
            ..CacheStatus::hit()
        };
        self.fields = reply_fields(
            &head.headers,
            head.freshness.age(now),
            &status.render(cache_name),
        );
        Some(())
    }
}

impl<H: Host> Worker<H> {
    /// Answers the plain request in hand, if its reply is ready.
    pub(super) fn repeat_reply(
        &mut self,
        id: StreamId,
        request: &Headers,
        route: &Route,
    ) -> Option<()> {
        key::push_line(&mut self.ready.signature, &route.name, &route.cluster);
        self.prepare_verdict();
        let (slot, signature) = self.ready.slot()?;
        let ready = slot.as_mut().filter(|ready| ready.signature == signature)?;
        let found = self
            .store
            .confirm(&ready.proof)
            .filter(|found| found.object.head.selector.matches(request))?;
        let now = self.host.now();
        if !ready.during.contains(&now) {
            ready.update_age(&found, self.settings.cache_name(), now)?;
        }
        let sent = Sent {
            fields: ready.fields.clone(),
            object: found.object.clone(),
            plain_count: ready.plain_count,
        };
        let is_leased = ready.serving.ground == Some(Reason::Leased);
        let (status, ticket, verdict) = (ready.status, ready.ticket, ready.verdict);
        if self.verdict(&RequestDirectives::default(), Some(&found), &ticket, now) != verdict {
            return None;
        }
        if is_leased {
            self.metrics.count_reason(Reason::Leased);
        }
        self.count_hit(&found, is_leased, now);
        self.metrics
            .add(Metric::ServedBytes, found.object.body.len() as u64);
        self.replay(id, status, sent);
        Some(())
    }

    /// Keeps the reply that the request in hand has just had, if it was plain.
    pub(super) fn keep_ready(
        &mut self,
        sent: &Sent,
        (found, ticket): (&Found, Ticket),
        (serving, verdict): (Serving, Verdict),
        now: Millis,
    ) -> Option<()> {
        let length = self.ready.signature.len();
        if length == 0 || length + sent.fields.len() > MAX_BYTES || found.stale_since().is_some() {
            return None;
        }
        let ready = Ready {
            proof: found.proof()?,
            during: span_of_age(&serving, now)?,
            status: found.object.head.headers.status()?,
            signature: self.ready.signature.clone(),
            ticket,
            verdict,
            serving,
            fields: sent.fields.clone(),
            plain_count: sent.plain_count,
        };
        *self.ready.slot()?.0 = Some(Box::new(ready));
        Some(())
    }
}
