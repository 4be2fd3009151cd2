//! Following one response from this filter to the client, to see what the earlier filters do to it.

use super::evidence::{Fault, Features, Findings, RouteId};
use super::restore;
use crate::http::Headers;
use crate::http::fields::{self, is_of_one_hop, is_one_of};

/// A filter that edits a body without changing its length shows only by holding the head until it has
/// the body. Envoy records a response's status anew as the head leaves, so a stand-in that has this
/// status and becomes a 200 tells whether that has happened.
pub const TRACED_STATUS: u16 = 203;

/// What the connection manager does to these it does to any response, and the cache sets the last two.
const NOT_COMPARED: [&str; 14] = [
    "alt-svc",
    "connection",
    "date",
    "keep-alive",
    "proxy-connection",
    "proxy-status",
    "server",
    "transfer-encoding",
    "upgrade",
    "via",
    "x-envoy-decorator-operation",
    "x-request-id",
    "age",
    "cache-status",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Trace {
    Off,
    /// Only a response whose status this filter changes can be traced.
    Wanted,
    /// The first chunk is to show whether the head has left.
    Begun,
    Done,
}

pub struct Inspection {
    pub route: RouteId,
    /// As it left this filter.
    pub head: Headers,
    pub features: Features,
    pub names_user: bool,
    pub trace: Trace,
    pub findings: Findings,
    /// The response is a local reply that skips the earlier filters.
    pub is_direct: bool,
    pub has_begun: bool,
    bytes: u64,
    is_complete: bool,
}

impl Inspection {
    pub fn new(route: RouteId, head: &Headers) -> Self {
        let mut findings = Findings::default();
        let is_added = |wanted: &str| {
            let mut added = fields::added_by_proxy(head).into_iter().flatten();
            added.any(|(name, _)| name == wanted.as_bytes())
        };
        if is_added("content-length") && !is_added("content-encoding") {
            findings.faults.push(Fault::EditsBodies);
        }
        Self {
            route,
            head: head.clone(),
            features: Features::default(),
            names_user: false,
            trace: Trace::Off,
            findings,
            is_direct: false,
            has_begun: false,
            bytes: 0,
            is_complete: false,
        }
    }

    pub fn count_chunk(&mut self, length: usize, is_last: bool) {
        self.has_begun = true;
        self.bytes += length as u64;
        self.is_complete = is_last;
    }

    /// `sent` is the head that the client got, and `size` the length of its body.
    pub fn finish(mut self, sent: &Headers, size: Option<u64>) -> Findings {
        let is_whole = self.is_complete && self.head.status() == Some(200);
        let is_resized = is_whole && size != Some(self.bytes);
        if self.is_direct {
            return self.finish_direct(sent, is_resized);
        }
        let faults = &mut self.findings.faults;
        if is_resized || !is_same(&self.head, sent) {
            faults.push(Fault::ChangesResponses);
        }
        let is_same_field = |name| self.head.get(name) == sent.get(name);
        if is_resized && is_same_field("content-encoding") && is_same_field(":status") {
            faults.push(Fault::EditsBodies);
        }
        if is_whole && self.bytes > 0 {
            self.findings.features = Some(self.features);
        }
        if self.trace == Trace::Done {
            self.findings.traced = Features::of_type(&self.head);
        }
        self.findings
    }

    /// Evidence can be out of date, and then the reply that relied on it shows what has changed.
    fn finish_direct(mut self, sent: &Headers, is_resized: bool) -> Findings {
        if is_resized || sent.status() != self.head.status() {
            self.findings.faults.push(Fault::ChangesReplies);
        }
        for name in restore::names(&self.head) {
            let own = self.head.lines(name).count();
            let more = sent.lines(name).count().saturating_sub(own);
            if !is_one_of(name.as_bytes(), &NOT_COMPARED) {
                let lines = sent.lines(name).take(more).map(|line| (name, line));
                self.findings.route_fields.extend(lines);
            }
        }
        self.findings
    }
}

/// Fields that are one Envoy's word to the next are never stored, so it does not matter if they are removed.
fn is_same(passed: &Headers, sent: &Headers) -> bool {
    let is_compared = |&(name, _): &(&[u8], &[u8])| !is_one_of(name, &NOT_COMPARED);
    let mut kept = sent.iter().filter(is_compared).peekable();
    for field in passed.iter().filter(is_compared) {
        if kept.next_if_eq(&field).is_none() && !is_of_one_hop(field.0) {
            return false;
        }
    }
    kept.next().is_none()
}
