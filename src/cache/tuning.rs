//! Whose capacity and policy are in force, of the filters that share a store.
//!
//! Envoy starts a filter before it knows whether it will accept the update that brought it, and goes
//! back to one that is still draining without telling it. So only requests show which filters count.

use serde::{Deserialize, Serialize};

use crate::policy::Tuning;
use crate::proxy::Host;
use crate::time::{Millis, SECOND};

const RECORD: &str = "tuning";
/// How often the filters whose tuning is in force say that they are still there.
const RENEWAL: Millis = 250;
const GONE_AFTER: Millis = 3 * SECOND;
const IDLE_AFTER: Millis = SECOND;

/// Times are on the monotonic clock.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Claim {
    tuning: Tuning,
    configured: Millis,
    seen: Millis,
    used: Millis,
}

impl Claim {
    /// The latest settings win. Older ones come back when those have gone, or if they have more
    /// capacity and get all the requests, as after a rollback.
    fn displaces(&self, other: &Self) -> bool {
        let capacity = |claim: &Self| claim.tuning.capacity;
        (self.configured, capacity(self)) > (other.configured, capacity(other))
            || self.seen > other.seen + GONE_AFTER
            || (capacity(self) > capacity(other) && self.used > other.used + IDLE_AFTER)
    }
}

pub struct Tuner {
    own: Claim,
    has_had_requests: bool,
    has_new_requests: bool,
}

impl Tuner {
    pub fn new(tuning: Tuning, now: Millis) -> Self {
        Self {
            own: Claim {
                tuning,
                configured: now,
                seen: now,
                used: now,
            },
            has_had_requests: false,
            has_new_requests: false,
        }
    }

    /// Counts a request, and says whether it is this filter's first.
    pub fn count_request(&mut self) -> bool {
        self.has_new_requests = true;
        !std::mem::replace(&mut self.has_had_requests, true)
    }

    /// This filter's tuning, if that is to be in force.
    pub fn claim(&mut self, host: &impl Host) -> Option<Tuning> {
        if !self.has_had_requests {
            return None;
        }
        let is_used = std::mem::take(&mut self.has_new_requests);
        self.own.seen = host.monotonic() / RENEWAL * RENEWAL;
        if is_used {
            self.own.used = self.own.seen;
        }
        let own = self.own;
        let contend = |claim: &mut Claim| {
            if claim.tuning == own.tuning {
                claim.configured = claim.configured.max(own.configured);
                claim.seen = claim.seen.max(own.seen);
                claim.used = claim.used.max(own.used);
            } else if is_used && own.displaces(claim) {
                *claim = own;
            }
        };
        let (claim, ()) = host.update_record(RECORD, || own, contend).ok()?;
        (claim.tuning == own.tuning).then_some(own.tuning)
    }
}
