//! Request fields that a route, or a filter after this one, sets on the way to the origin.
//!
//! A response that varies on one cannot be keyed, since the cache sees the field only before it is set.
//! That shows when a stream ends, and all workers then remember it for the route. Otherwise a request
//! that happens to be left alone would store a response for all those that would not be.
//! The same record marks routes that name a user late, or that requests leave for another.

use rustc_hash::FxHashMap;

use super::destination::DESTINATION;
use super::{Host, Notes, Route, key};
use crate::http::Headers;
use crate::store::Head;
use crate::time::{MINUTE, Millis};

/// Stands in place of a field's name for a route whose requests Envoy has sent down another route.
pub const ROUTE: &str = ":route";

const RECORD: &str = "rewritten";
/// How long after it was last seen a field is taken to be set. A route can change without notice.
const MEMORY: Millis = 10 * MINUTE;
/// Beyond this many, the one that was seen longest ago is forgotten.
const MAX_FIELDS: usize = 1024;

/// Fingerprints of a route and a field, each with when it is forgotten, soonest first.
type Record = Vec<(u32, Millis)>;

/// One worker's copy of the record.
#[derive(Default)]
pub struct Rewritten(FxHashMap<u32, Millis>);

fn fingerprint(route: &Route, name: &str) -> u32 {
    key::fingerprint((&route.name, &route.cluster, name))
}

/// The fields that select a response and must reach the origin as the cache saw them. Any client can
/// take a response with no content coding, whatever became of its Accept-Encoding.
pub fn selecting(head: &Head<Notes>) -> impl Iterator<Item = &str> {
    let matters = |name: &&str| match *name {
        DESTINATION => false,
        "accept-encoding" => head.headers.contains("content-encoding"),
        _ => true,
    };
    head.selector.fields().filter(matters)
}

/// A compressor after this filter may remove Accept-Encoding, and then does the encoding itself.
pub fn differs(name: &str, received: &Headers, forwarded: &Headers) -> bool {
    let is_taken_over = name == "accept-encoding" && !forwarded.contains(name);
    !is_taken_over && received.joined(name) != forwarded.joined(name)
}

impl Rewritten {
    /// Says whether it has learnt of another field.
    pub fn refresh(&mut self, host: &impl Host) -> bool {
        let record: Record = host.record(RECORD).unwrap_or_default();
        if record.is_empty() && self.0.is_empty() {
            return false;
        }
        let now = host.monotonic();
        let known = std::mem::take(&mut self.0);
        self.0
            .extend(record.into_iter().filter(|&(_, until)| now < until));
        self.0.keys().any(|field| !known.contains_key(field))
    }

    pub fn has(&self, route: &Route, name: &str) -> bool {
        !self.0.is_empty() && self.0.contains_key(&fingerprint(route, name))
    }

    /// Tells all workers, which hear of it on their next [`Rewritten::refresh`].
    pub fn learn(&self, host: &impl Host, route: &Route, name: &str) {
        let (field, now) = (fingerprint(route, name), host.monotonic());
        if self
            .0
            .get(&field)
            .is_some_and(|&until| until > now + MEMORY / 2)
        {
            return;
        }
        let _learnt_again_next_time = host.update_record(RECORD, Record::new, |record| {
            record.retain(|&(other, until)| other != field && now < until);
            record.push((field, now + MEMORY));
            record.drain(..record.len().saturating_sub(MAX_FIELDS));
        });
    }
}
