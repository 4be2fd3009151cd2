//! What the origin side knows of the authority's health, and so how long an unconfirmed write waits.
//!
//! An authority that has died renews no volume lease. One volume lease later, no cache trusts any
//! lease, so a write that is answered after that is followed by no stale read.

use serde::{Deserialize, Serialize};

use crate::time::{Millis, SECOND};

/// How often the authority is asked for its status, and how long it has to answer.
pub const CHECK_INTERVAL: Millis = SECOND;
const INTERVAL_WHILE_LOST: Millis = 250;

/// One is shared by all workers of a process.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Contact {
    volume: Option<Millis>,
    /// When the first call failed, of those since the last that succeeded.
    lost_since: Option<Millis>,
    /// The latest failure was a time-out, and not a refusal.
    is_silent: bool,
    next_check: Millis,
}

impl Contact {
    /// Whether the caller is to ask for the status now.
    pub fn claim_check(&mut self, now: Millis) -> bool {
        let is_due = now >= self.next_check;
        if is_due {
            self.next_check = now + CHECK_INTERVAL;
        }
        is_due
    }

    pub fn succeed(&mut self, volume: Option<Millis>) {
        self.volume = volume.or(self.volume);
        self.lost_since = None;
    }

    pub fn fail(&mut self, sent: Millis, now: Millis) {
        self.lost_since.get_or_insert(now);
        self.is_silent = now.saturating_sub(sent) > CHECK_INTERVAL / 2;
        self.next_check = self.next_check.min(now + INTERVAL_WHILE_LOST);
    }

    pub fn is_lost(&self) -> bool {
        self.lost_since.is_some()
    }

    /// Whether the authority has been lost for a volume lease. `longest` stands in for an unknown one.
    pub fn leases_have_run_out(&self, longest: Millis, now: Millis) -> bool {
        // The caches' clocks may be slower than this one.
        let volume = self
            .volume
            .map_or(longest, |volume| volume.saturating_add(volume / 50));
        self.lost_since
            .is_some_and(|since| now >= since.saturating_add(volume))
    }

    /// Whether a write would only wait for a call that times out, with no lease left to revoke.
    pub fn is_call_in_vain(&self, longest: Millis, now: Millis) -> bool {
        self.is_silent && self.leases_have_run_out(longest, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leases_run_out_one_volume_lease_after_the_first_failure_of_each_outage() {
        let mut contact = Contact::default();
        contact.fail(0, 0);
        assert!(
            !contact.leases_have_run_out(5000, 4999) && contact.leases_have_run_out(5000, 5000)
        );
        contact.succeed(Some(1000));
        assert!(!contact.leases_have_run_out(5000, 9000));
        contact.fail(9000, 9000);
        contact.fail(9500, 9500);
        assert!(
            !contact.leases_have_run_out(5000, 10_019) && contact.leases_have_run_out(5000, 10_020)
        );
    }

    #[test]
    fn only_a_silent_authority_is_not_called() {
        for (sent, is_in_vain) in [(0, true), (999, false)] {
            let mut contact = Contact::default();
            contact.fail(sent, 1000);
            assert!(!contact.is_call_in_vain(5000, 5999));
            assert_eq!(contact.is_call_in_vain(5000, 6000), is_in_vain);
        }
    }
}
