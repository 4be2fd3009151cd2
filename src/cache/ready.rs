//! Replies that are ready to be sent again.
//!
//! A hit's time goes mostly on fetching code into the processor's caches, so the cheapest hit is the
//! one that runs the least code. Until its Age changes, the reply to a plain request is therefore
//! kept, and repeated for requests that agree in every field that a lookup reads.

use std::hash::BuildHasher;
use std::rc::Rc;

use rustc_hash::FxBuildHasher;

use super::deliver::Sent;
use super::{Found, Host, Notes, Route, Stream, StreamId, Worker, key};
use crate::consistency::Verdict;
use crate::http::directives::RequestDirectives;
use crate::http::{Headers, Reason};
use crate::store::{Proof, Ticket};
use crate::time::{Millis, SECOND};

const SLOTS: usize = 1024;

struct Ready {
    signature: Vec<u8>,
    proof: Proof<Notes>,
    ticket: Ticket,
    verdict: Verdict,
    during: std::ops::Range<Millis>,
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
    pub fn sign(&mut self, request: &Headers) -> bool {
        self.signature.clear();
        for (name, value) in request.iter() {
            let counts = match name {
                b":method" if value == b"GET" => continue,
                b":authority" | b":path" | b"accept-encoding" | b"forwarded" => value,
                b"cookie" => &[],
                b":method" | b"authorization" | b"cache-control" | b"cache-lease"
                | b"content-type" | b"range" | b"upgrade" => {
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

    pub fn drop_expired(&mut self, now: Millis) {
        for slot in &mut self.slots {
            slot.take_if(|ready| !ready.during.contains(&now));
        }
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
        let ready = slot.as_ref().filter(|ready| ready.signature == signature)?;
        let now = Some(self.host.now()).filter(|now| ready.during.contains(now))?;
        let found = self
            .store
            .confirm(&ready.proof)
            .filter(|found| found.object.head.selector.matches(request))?;
        let sent = Sent {
            fields: ready.fields.clone(),
            object: found.object.clone(),
            plain_count: ready.plain_count,
        };
        let (status, ticket, verdict) = (ready.status, ready.ticket, ready.verdict);
        if self.verdict(&RequestDirectives::default(), Some(&found), &ticket, now) != verdict {
            return None;
        }
        if verdict == Verdict::Leased {
            self.metrics.count_reason(Reason::Leased);
        }
        self.count_hit(&found, verdict == Verdict::Leased, now);
        self.metrics
            .add(super::Metric::ServedBytes, found.object.body.len() as u64);
        self.host.reply(status, &sent.fields, &found.object.body);
        self.streams.insert(id, Stream::Replied(sent));
        Some(())
    }

    /// Keeps the reply that the request in hand has just had, if it was plain.
    pub(super) fn keep_ready(
        &mut self,
        sent: &Sent,
        (found, ticket): (&Found, Ticket),
        verdict: Verdict,
        now: Millis,
    ) -> Option<()> {
        let head = &found.object.head;
        if self.ready.signature.is_empty() || found.stale_since().is_some() {
            return None;
        }
        let (proof, age) = (found.proof()?, head.freshness.age(now));
        let fresh_for = if verdict == Verdict::Leased {
            Millis::MAX
        } else {
            head.freshness.lifetime.saturating_sub(age)
        };
        let during = now..now + (SECOND - age % SECOND).min(fresh_for);
        let (status, fields, plain_count) = (
            head.headers.status()?,
            sent.fields.clone(),
            sent.plain_count,
        );
        let (slot, signature) = self.ready.slot()?;
        *slot = Some(Box::new(Ready {
            signature: signature.to_vec(),
            proof,
            ticket,
            verdict,
            during,
            status,
            fields,
            plain_count,
        }));
        Some(())
    }
}
