//! The cache's end of the protocol.
//!
//! One [`Holder`] is shared by all workers of a process, and each change to it is one
//! compare-and-swap. Any worker can vanish between two changes, so the poll is claimed, with an
//! expiry, and nothing else belongs to one worker.

use serde::{Deserialize, Serialize};

use super::{Answer, Counters, Delivery, Id, Poll, Terms, Version};
use crate::time::{MINUTE, Millis, SECOND};

/// The time allowed for a poll's journey, on top of the time that the authority may hold it.
const POLL_SLACK: Millis = SECOND;
/// The pause after a failed poll: well under a volume lease, so that every cache is back before a
/// restarted authority confirms anything.
const POLL_BACKOFF: Millis = 250;
/// How long a declined object is left in the general part before it is promoted again.
const DECLINED_FOR: Millis = MINUTE;

/// The poll starts once leases would have saved this many more exchanges than it would have cost.
const CREDIT_TO_START: f32 = 8.0;
/// The most heartbeats that past savings pay for once the traffic has gone.
const MAX_CREDIT: f32 = 20.0;
/// Assumed until the authority has told its own.
const USUAL_VOLUME: Millis = 4 * SECOND;

/// What a stored response keeps of the origin side's answer. Times are on the holder's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lease {
    Granted {
        epoch: u64,
        until: Millis,
    },
    /// The origin grants leases, but there is none on this response.
    Declined {
        ask_again: Millis,
    },
}

impl Lease {
    pub(crate) fn is_granted(self) -> bool {
        matches!(self, Self::Granted { .. })
    }

    /// Records the answer to a request that was sent at `asked` on these `terms`.
    pub fn new(answer: Answer, terms: Terms, asked: Millis) -> Self {
        match (answer, terms) {
            (Answer::Granted { epoch, length }, _) => Self::Granted {
                epoch: epoch.0,
                until: end_of(length, asked),
            },
            (Answer::Declined, Terms::Probe) => Self::Declined { ask_again: asked },
            (Answer::Declined, _) => Self::Declined {
                ask_again: asked + DECLINED_FOR,
            },
        }
    }
}

/// When a time that the authority counts from no earlier than `start` is sure to be still running.
/// The two clocks may differ in rate by 1%, and each rounds to a millisecond.
fn end_of(length: Millis, start: Millis) -> Millis {
    start.saturating_add(length.saturating_sub(length.div_ceil(100) + 2))
}

/// The volume lease. A copy stays true for as long as it says, so workers may keep one.
///
/// Take the copy *before* looking a response up: a renewal vouches only for what is stored after
/// the notices that came with it were applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    epoch: Option<u64>,
    until: Millis,
}

impl Volume {
    pub fn holds(&self, now: Millis) -> bool {
        now < self.until
    }

    /// Whether a response with this lease may be served without asking the origin.
    pub fn vouches_for(&self, lease: Lease, now: Millis) -> bool {
        matches!(lease, Lease::Granted { epoch, until } if Some(epoch) == self.epoch && now < until)
            && self.holds(now)
    }
}

/// What one worker has seen since it last told the holder.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    pub counters: Counters,
    /// Validations that a lease saved, or would have saved.
    pub savings: u32,
    grants: u64,
    leases_until: Millis,
}

impl Tally {
    pub fn count_lease(&mut self, lease: Lease) {
        if let Lease::Granted { until, .. } = lease {
            self.grants += 1;
            self.leases_until = self.leases_until.max(until);
        }
    }
}

/// The right to have the process's one poll under way.
#[derive(Clone, Debug)]
pub struct Claim {
    serial: u64,
    sent: Millis,
    pub poll: Poll,
}

impl Claim {
    /// How long to wait for the reply.
    pub fn timeout(&self) -> Millis {
        self.poll.wait_ms + POLL_SLACK
    }

    /// The lease that comes with an update in this poll's delivery.
    pub fn lease_on(&self, version: &Version, delivery: &Delivery) -> Lease {
        Lease::Granted {
            epoch: delivery.epoch.0,
            until: self.translate(delivery, version.until_ms),
        }
    }

    /// Brings an instant from the authority's clock to this one, erring early: the poll was sent
    /// before it was received.
    fn translate(&self, delivery: &Delivery, instant: Millis) -> Millis {
        end_of(instant.saturating_sub(delivery.received_ms), self.sent)
    }
}

/// One cache's standing with the authority.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    id: u64,
    volume: Volume,
    /// The last notice of the volume's epoch that has been applied to the store.
    cursor: u64,
    /// The latest claim, which excludes others until `claimed_until`.
    serial: u64,
    claimed_until: Millis,
    /// When the last object lease ends.
    leases_until: Millis,
    leases: u64,
    quota: u64,
    payoff: Payoff,
    counters: Counters,
}

impl Holder {
    /// `id` must be random, and must not outlive the store's contents.
    pub fn new(id: Id) -> Self {
        Self {
            id: id.0,
            volume: Volume::default(),
            cursor: 0,
            serial: 0,
            claimed_until: 0,
            leases_until: 0,
            leases: 0,
            quota: u64::MAX,
            payoff: Payoff {
                credit: 0.0,
                as_of: 0,
                heartbeat: wait_for(USUAL_VOLUME),
                pays: false,
            },
            counters: Counters::default(),
        }
    }

    pub fn id(&self) -> Id {
        Id(self.id)
    }

    pub fn volume(&self) -> Volume {
        self.volume
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The share of the quota that is in use.
    pub fn fill(&self) -> f32 {
        self.leases as f32 / self.quota.max(1) as f32
    }

    /// Whether some stored response may have a lease that has not run out.
    pub fn has_leases(&self, now: Millis) -> bool {
        now < self.leases_until
    }

    /// Whether leases save more validations than the poll's heartbeats cost.
    pub fn poll_pays(&self, now: Millis) -> bool {
        self.payoff.pays && self.payoff.credit_at(now) > 0.0
    }

    pub fn absorb(&mut self, tally: &Tally, now: Millis) {
        self.counters.add(&tally.counters);
        self.leases = self.leases.saturating_add(tally.grants);
        self.leases_until = self.leases_until.max(tally.leases_until);
        let credit = (self.payoff.credit_at(now) + tally.savings as f32).min(MAX_CREDIT);
        let pays = self.poll_pays(now) || credit >= CREDIT_TO_START;
        self.payoff = Payoff {
            credit,
            as_of: now,
            pays,
            ..self.payoff
        };
    }

    /// Whether no poll is under way and no pause is being kept.
    pub fn may_poll(&self, now: Millis) -> bool {
        now >= self.claimed_until
    }

    /// Claims the next poll. Send it only once the changed holder has been saved.
    pub fn claim_poll(&mut self, name: &str, now: Millis) -> Option<Claim> {
        if !self.may_poll(now) {
            return None;
        }
        self.serial += 1;
        let poll = Poll {
            cache: self.id(),
            name: name.to_owned(),
            epoch: self.volume.epoch.map(Id),
            cursor: self.cursor,
            wait_ms: wait_for(self.volume.until.saturating_sub(now)),
            counters: self.counters,
        };
        let claim = Claim {
            serial: self.serial,
            sent: now,
            poll,
        };
        self.claimed_until = now + claim.timeout();
        Some(claim)
    }

    /// Whether no other worker has polled since `claim` was made.
    pub fn honours(&self, claim: &Claim) -> bool {
        claim.serial == self.serial && claim.poll.cache == self.id()
    }

    /// Renews the volume lease. Every notice in `delivery` must have been applied to the store.
    pub fn complete(&mut self, claim: &Claim, delivery: &Delivery) {
        if !self.honours(claim) {
            return;
        }
        let epoch = Some(delivery.epoch.0);
        let earlier = if epoch == self.volume.epoch {
            self.volume.until
        } else {
            0
        };
        let renewed = delivery
            .volume_until_ms
            .map_or(0, |until| claim.translate(delivery, until));
        self.volume = Volume {
            epoch,
            until: renewed.max(earlier),
        };
        self.cursor = delivery.cursor;
        self.claimed_until = 0;
        self.leases = delivery.leases;
        self.quota = delivery.quota;
        self.payoff.heartbeat = wait_for(delivery.volume_ms).max(1);
    }

    /// Gives the poll up, after it failed or its notices could not all be applied.
    pub fn abandon(&mut self, claim: &Claim, now: Millis) {
        if self.honours(claim) {
            self.claimed_until = now + POLL_BACKOFF;
        }
    }
}

/// How long the authority may hold a poll: the last quarter of the volume lease is for the reply.
fn wait_for(volume_left: Millis) -> Millis {
    (volume_left - volume_left / 4).min(MINUTE)
}

/// An account that each saved validation pays into and each heartbeat, sent or not, draws on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Payoff {
    credit: f32,
    as_of: Millis,
    heartbeat: Millis,
    pays: bool,
}

impl Payoff {
    fn credit_at(&self, now: Millis) -> f32 {
        let heartbeats = now.saturating_sub(self.as_of) as f32 / self.heartbeat as f32;
        (self.credit - heartbeats).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::HOUR;

    const LEASE: Lease = Lease::Granted {
        epoch: 7,
        until: HOUR,
    };

    fn delivery(epoch: u64, held_ms: Millis, volume_ms: Option<Millis>) -> Delivery {
        Delivery {
            epoch: Id(epoch),
            cursor: 3,
            notices: vec![],
            received_ms: 90_000,
            volume_until_ms: volume_ms.map(|volume| 90_000 + held_ms + volume),
            volume_ms: 4000,
            leases: 1,
            quota: 4,
        }
    }

    fn renewed_at(now: Millis) -> Holder {
        let mut holder = Holder::new(Id(1));
        let claim = holder.claim_poll("", now).unwrap();
        assert_eq!(
            claim.poll.wait_ms, 0,
            "a lapsed holder wants its answer at once"
        );
        holder.complete(&claim, &delivery(7, 0, Some(4000)));
        holder
    }

    #[test]
    fn the_volume_lease_runs_from_when_the_poll_was_sent_less_the_drift() {
        let mut holder = renewed_at(1000);
        assert!(holder.volume().vouches_for(LEASE, 4957));
        assert!(!holder.volume().vouches_for(LEASE, 4958));

        let claim = holder.claim_poll("", 1000).unwrap();
        assert_eq!((claim.poll.cursor, claim.poll.wait_ms), (3, 2969));
        holder.complete(&claim, &delivery(7, 3000, Some(4000)));
        assert!(holder.volume().holds(7927) && !holder.volume().holds(7928));
    }

    #[test]
    fn a_new_epoch_voids_old_leases_and_inherits_no_time() {
        let mut holder = renewed_at(1000);
        let claim = holder.claim_poll("", 1001).unwrap();
        holder.complete(&claim, &delivery(8, 0, None));
        assert!(!holder.volume().holds(1002));
        let claim = holder.claim_poll("", 1002).unwrap();
        holder.complete(&claim, &delivery(8, 0, Some(4000)));
        assert!(holder.volume().holds(1003) && !holder.volume().vouches_for(LEASE, 1003));
    }

    #[test]
    fn a_vanished_poller_is_replaced_and_its_late_reply_ignored() {
        let mut holder = Holder::new(Id(1));
        let vanished = holder.claim_poll("", 0).unwrap();
        assert!(holder.claim_poll("", vanished.timeout() - 1).is_none());
        assert!(holder.claim_poll("", vanished.timeout()).is_some());
        let before = holder.clone();
        holder.complete(&vanished, &delivery(7, 0, Some(4000)));
        holder.abandon(&vanished, 0);
        assert_eq!(holder, before);
    }

    #[test]
    fn the_poll_pays_only_while_savings_outrun_heartbeats() {
        let one_saving = Tally {
            savings: 1,
            ..Tally::default()
        };
        let mut holder = Holder::new(Id(1));
        for now in (0..HOUR).step_by(4000) {
            holder.absorb(&one_saving, now);
            assert!(!holder.poll_pays(now));
        }
        for second in 0..100 {
            holder.absorb(&one_saving, HOUR + second * SECOND);
        }
        assert!(holder.poll_pays(HOUR + 130 * SECOND));
        assert!(!holder.poll_pays(HOUR + 160 * SECOND));
    }
}
