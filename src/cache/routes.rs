//! What routes, and the filters after this one, have been seen to do to requests.
//!
//! That shows only once a request has been forwarded, and all workers then remember it for the route.
//! Otherwise a request that happens to be left alone would store a response for those that would not be.

use rustc_hash::FxHashMap;

use super::key;
use crate::proxy::{Host, Route};
use crate::time::{MINUTE, Millis};

const RECORD: &str = "rewritten";
/// How long after it was last seen a fact is taken to hold. A route can change without notice.
const MEMORY: Millis = 10 * MINUTE;
/// Beyond this many, the one that was seen longest ago is forgotten.
const MAX_FACTS: usize = 1024;

#[derive(Clone, Copy, Hash)]
pub enum Fact<'a> {
    /// This request field is set, so a response that varies on it cannot be keyed.
    Sets(&'a str),
    /// A header that names a user is added.
    NamesUser,
    /// Some requests leave for another route or subset.
    Reroutes,
    /// A later filter leaves metadata, as those that judge access do.
    Judges,
    /// A body was changed on its way from another node of the tier.
    EditsBodies,
    /// The origin has sent a range of another version than If-Range named.
    IgnoresIfRange,
}

/// Fingerprints of a route and a fact, each with when it is forgotten, soonest first.
type Record = Vec<(u32, Millis)>;

/// One worker's copy of the record.
#[derive(Default)]
pub struct RouteFacts {
    known: FxHashMap<u32, Millis>,
    /// Changes whenever this worker learns another fact.
    pub generation: u32,
}

fn fingerprint(route: &Route, fact: Fact) -> u32 {
    key::fingerprint((&route.name, &route.cluster, fact))
}

impl RouteFacts {
    /// Takes in what other workers have learnt.
    pub fn reload(&mut self, host: &impl Host) {
        let record: Record = host.record(RECORD).unwrap_or_default();
        if record.is_empty() && self.known.is_empty() {
            return;
        }
        let now = host.monotonic();
        let earlier = std::mem::take(&mut self.known);
        self.known
            .extend(record.into_iter().filter(|&(_, until)| now < until));
        if self.known.keys().any(|fact| !earlier.contains_key(fact)) {
            self.generation = self.generation.wrapping_add(1);
        }
    }

    pub fn holds(&self, route: &Route, fact: Fact) -> bool {
        !self.known.is_empty() && self.known.contains_key(&fingerprint(route, fact))
    }

    pub fn learn(&mut self, host: &impl Host, route: &Route, fact: Fact) {
        let fact = fingerprint(route, fact);
        let now = host.monotonic();
        if self.known.get(&fact) > Some(&(now + MEMORY / 2)) {
            return;
        }
        let _learnt_again_next_time = host.update_record(RECORD, Record::new, |record| {
            record.retain(|&(other, until)| other != fact && now < until);
            record.push((fact, now + MEMORY));
            record.drain(..record.len().saturating_sub(MAX_FACTS));
        });
        self.reload(host);
    }
}
